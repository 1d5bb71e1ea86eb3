"""What real back ends refuse, or compute differently, as profiles for the second device.

Sources, in PyTorch 2.6 and 2.14: the documentation of `torch.use_deterministic_algorithms`;
`native_functions.yaml`, for the operations without an MPS kernel; and
`torch/testing/_internal/common_mps.py`, for those that fail on MPS with some arguments.
"""

import torch
from torch.utils._pytree import tree_leaves

from tests.device.backend import name_of

# CUDA raises on these in deterministic mode.
NONDETERMINISTIC = {
    *("put", "histc", "kthvalue", "max_unpool2d", "max_unpool3d", "nll_loss2d_forward"),
}
NONDETERMINISTIC_BACKWARD = {
    f"{name}_backward"
    for name in (
        *("avg_pool3d", "_adaptive_avg_pool2d", "_adaptive_avg_pool3d", "adaptive_max_pool2d"),
        *("fractional_max_pool2d", "fractional_max_pool3d", "_ctc_loss"),
        *("upsample_linear1d", "upsample_bilinear2d", "upsample_bicubic2d", "upsample_trilinear3d"),
        *(
            "_upsample_bilinear2d_aa",
            "_upsample_bicubic2d_aa",
            "grid_sampler_2d",
            "grid_sampler_3d",
        ),
        *("reflection_pad1d", "reflection_pad2d", "reflection_pad3d"),
    )
}
# A CUDA kernel for these loops over matrices or channels.
UNBATCHED = {"linalg_eig", "_linalg_eigvals", "upsample_linear1d"}

MPS_MISSING = {
    *("take", "put", "linalg_eig", "_linalg_eigvals", "logspace", "frexp", "heaviside", "mode"),
    *("ormqr", "linalg_ldl_factor_ex", "linalg_ldl_solve", "_pdist_forward", "_pdist_backward"),
    *("special_ndtri", "special_log_ndtr", "_adaptive_avg_pool3d", "adaptive_max_pool3d"),
    *("fractional_max_pool2d", "fractional_max_pool3d", "segment_reduce", "channel_shuffle"),
}
MPS_REAL_ONLY = {
    *("linalg_solve_triangular", "triangular_solve", "cholesky_solve", "cholesky_inverse"),
    *("linalg_inv_ex", "_linalg_solve_ex", "linalg_lu", "linalg_lu_factor_ex", "linalg_lu_solve"),
    *("_linalg_det", "_linalg_slogdet", "linalg_qr", "var", "std", "nansum"),
}


def cuda(op, args, kwargs):
    """Sum in a random order, divide by reciprocals, and refuse what is slow or undefined."""
    name = name_of(op)
    if name in UNBATCHED:
        raise RuntimeError(f"{op} is not batched on CUDA")
    if name == "_fft_c2r":
        _check_hermitian(*args[:4])
    if name == "div" and hasattr(args[1], "is_python_number") and args[1].is_floating_point():
        if kwargs.pop("rounding_mode", None) is None:
            return _multiply(op, args[0], 1 / args[1], kwargs)
        raise NotImplementedError("this profile has no rounded division of floats")
    if not torch.are_deterministic_algorithms_enabled() and _is_inexact(args[0]):
        args = _shuffled(name, args)
    result = op(*args, **kwargs)
    if name in ("index_put", "_index_put_impl") and not any(args[3:4]):
        _check_no_race(result, *args[1:3])
    return result


def deterministic_cuda(op, args, kwargs):
    name = name_of(op)
    with_indices = name in ("median", "nanmedian") and len(args) > 1
    weighted = name == "bincount" and len(args) > 1 and args[1] is not None
    # The last is refused by PyTorch 2.6 only.
    if (
        name in NONDETERMINISTIC | NONDETERMINISTIC_BACKWARD
        or with_indices
        or weighted
        or (name == "scatter_reduce" and "prod" in args)
        or (name == "cumsum" and _is_inexact(args[0]))
    ):
        raise RuntimeError(f"{name} does not have a deterministic implementation")
    return cuda(op, args, kwargs)


def mps(op, args, kwargs):
    name, leaves = name_of(op), tree_leaves((args, kwargs))
    # The source of a copy may be on the host, and a number is converted before it is sent.
    on_device = [x for x in leaves if not hasattr(x, "is_python_number")] * (name != "copy")
    dtypes = {getattr(leaf, "dtype", leaf) for leaf in on_device if torch.is_tensor(leaf)}
    if {*dtypes, kwargs.get("dtype")} & {torch.float64, torch.complex128}:
        raise TypeError(f"{op}: the MPS framework doesn't support float64")
    if name in MPS_MISSING or (name in MPS_REAL_ONLY and args[0].is_complex()):
        raise NotImplementedError(f"{op} is not implemented for the MPS device")
    if name == "_adaptive_avg_pool2d":
        sizes = zip(args[0].shape[-2:], args[1], strict=True)
        if any(old % new for old, new in sizes):
            raise RuntimeError("Adaptive pool MPS: input sizes must be divisible by output sizes")
    if name == "random" and args[1:2] == [-(2**63)]:
        raise RuntimeError("random_ on MPS does not cover the full range of int64")
    return op(*args, **kwargs)


def _is_inexact(x):
    return torch.is_tensor(x) and (x.is_floating_point() or x.is_complex())


def _multiply(op, x, factor, kwargs):
    if op.overloadpacket.__name__.endswith("_"):
        return x.mul_(factor)
    return torch.mul(x, factor, **kwargs)


_order = torch.Generator()


def _shuffled(name, args):
    """Reorder the terms of an accumulation, as atomic additions do."""
    if name not in ("index_add", "scatter_add"):
        return args
    target, dim, index, source = args[:4]
    along = 0 if name == "index_add" else dim
    order = torch.randperm(index.shape[along], generator=_order, device="cpu")
    return [target, dim, index.index_select(along, order), source.index_select(dim, order)]


def _check_no_race(result, indices, values):
    """Of several values that are written to one place, CUDA keeps any."""
    written = torch.ops.aten.index(result, indices)
    if not torch.isclose(written, values.to(written), rtol=0, atol=0, equal_nan=True).all():
        raise RuntimeError("different values are written to one place")


def _check_hermitian(spectrum, dims, _, width):
    """cuFFT's inverse real transform is undefined for a spectrum that is not Hermitian."""
    *others, last = dims
    for column in {0, width // 2 if width % 2 == 0 else 0}:
        edge = mirrored = spectrum.narrow(last, column, 1)
        for dim in others:
            mirrored = mirrored.flip(dim).roll(1, dim)
        if (edge - mirrored.conj()).norm() > 1e-4 * spectrum.norm():
            raise RuntimeError("the input of an inverse real FFT is not Hermitian")

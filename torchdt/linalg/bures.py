"""Optimal transport between centred Gaussians: the Bures geometry of their covariances.

Every function accepts Hermitian positive semi-definite matrices of any size and rank, real or
complex. They compute in double precision if the device supports it, and use no absolute epsilon, so
accuracy does not depend on the scale of the input.
"""

from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchdt._core.tracing import Primitive, require
from torchdt.checks import check_count, check_finite, check_positive, check_weights
from torchdt.linalg.barycenter import MAX_ITERATIONS, barycenter_factor
from torchdt.linalg.matrices import abs_squared, check_square, cholesky, identity_like, trace
from torchdt.linalg.planes import matmul
from torchdt.linalg.polar import polar
from torchdt.linalg.roots import sqrtm
from torchdt.tensors import full_precision, map_matrices, real_dtype, safe_sqrt, widened

FACTOR_EPSILONS = 32  # of the trace, added to a diagonal so that rounding leaves it definite


@full_precision()
def bures_distance(a: Tensor, b: Tensor, squared: bool = False) -> Tensor:
    r"""Return the distance :math:`d`, where :math:`d^2 = tr(A + B - 2 (B^{1/2} A B^{1/2})^{1/2})`.

    This is (6.1) of Xia et al. (2014), computed as the distance between two aligned square roots,
    which avoids cancellation for nearly equal matrices. Differentiable in both arguments; at zero
    distance the gradient is zero.

    Args:
        a: The first covariances, ``(..., d, d)``.
        b: The second covariances, ``(..., d, d)``; the batch axes broadcast.
        squared: Return :math:`d^2` instead of :math:`d`.

    Example:
        >>> dt.functional.bures_distance(torch.tensor([[1.0]]), torch.tensor([[9.0]]))
        tensor(2.)

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """
    dtype, roots = _roots(a=a, b=b)
    result = squared_factor_distance(*roots)
    return (result if squared else safe_sqrt(result)).to(real_dtype(dtype))


@full_precision()
def bures_geodesic(a: Tensor, b: Tensor, t: float | Tensor) -> Tensor:
    """Return the matrix a fraction ``t`` of the way from ``a`` to ``b`` (Xia et al., 2014, 6.5).

    Differentiable in all three arguments.

    Args:
        a: The covariances at ``t = 0``, ``(..., d, d)``.
        b: The covariances at ``t = 1``, ``(..., d, d)``.
        t: The position on the geodesic, in [0, 1]; a tensor broadcasts against the batch axes.

    Example:
        >>> dt.functional.bures_geodesic(torch.tensor([[1.0]]), torch.tensor([[9.0]]), 0.5)
        tensor([[4.]])

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """
    dtype, roots = _roots(a=a, b=b)
    t = torch.as_tensor(t, dtype=roots[0].real.dtype, device=a.device)
    require((t >= 0) & (t <= 1), "t must lie in [0, 1]")
    _check_batches(a=a.shape[:-2], b=b.shape[:-2], t=t.shape)
    factor = barycenter_factor(roots, torch.stack([1 - t, t], -1), tolerance=0)
    return (factor @ factor.mH).to(dtype)


@full_precision()
def bures_barycenter(
    matrices: Tensor,
    weights: Tensor,
    *,
    tolerance: float = 1e-6,
    iterations: int = MAX_ITERATIONS,
) -> Tensor:
    r"""Return the :math:`C` that minimises :math:`\sum_i \rho_i d(C_i, C)^2`.

    This is (7.1) of Xia et al. (2014). Differentiable in the matrices and the weights. It emits a
    ``RuntimeWarning`` if it does not converge within ``iterations``.

    Args:
        matrices: The covariances to average, ``(K, ..., d, d)``.
        weights: Shape ``(K,)``, or ``(K, ...)`` broadcasting against the batch axes. They must not
            be negative, and are normalised.
        tolerance: Stop when a step changes a matrix by less than this, relative to its norm. For
            singular matrices, rounding may make a tolerance below 1e-7 unattainable.
        iterations: The maximum number of iterations.

    Returns:
        Shape ``(..., d, d)``.

    Example:
        >>> variances = torch.tensor([1.0, 4, 36]).view(3, 1, 1)
        >>> dt.functional.bures_barycenter(variances, torch.ones(3))
        tensor([[9.]])

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """
    dtype, (roots,) = _roots(matrices=matrices)
    if matrices.ndim < 3:
        raise ValueError(f"matrices must have shape (K, ..., d, d), got {tuple(matrices.shape)}")
    weights = check_weights(weights, len(matrices), matrices, dim=0)
    _check_batches(matrices=matrices.shape[1:-2], weights=weights.shape[1:])
    tolerance = check_positive(tolerance, "tolerance")
    iterations = check_count(iterations, "iterations")
    factor = barycenter_factor(list(roots), weights.movedim(0, -1), tolerance, iterations)
    return (factor @ factor.mH).to(dtype)


def any_factor(a: Tensor) -> Tensor:
    """Return a factor ``K`` with ``K K* = a``, to within rounding. It costs less than the root."""
    total = trace(a)[..., None, None]
    shift = (FACTOR_EPSILONS * torch.finfo(total.dtype).eps * total).where(total > 0, 1)
    return cholesky(a + shift * identity_like(a)) * (total > 0)


def squared_factor_distance(a: Tensor, b: Tensor) -> Tensor:
    """Return the squared distance ``(...)`` between ``a a*`` and ``b b*``, both ``(..., d, r)``."""

    def distance(a: Tensor, b: Tensor) -> Tensor:
        a, b = widened(a), widened(b)
        return _distance(a, b, polar(matmul(b.detach().mH, a.detach())))

    return map_matrices(distance, *torch.broadcast_tensors(a, b))


class _Distance(Primitive):
    """The squared distance between two factors, given the rotation of one that minimises it.

    By the envelope theorem, the gradient can treat that rotation as a constant.
    """

    @staticmethod
    @full_precision()
    def forward(a: Tensor, b: Tensor, rotation: Tensor) -> Tensor:
        return abs_squared(a - matmul(b, rotation)).sum((-2, -1))

    @staticmethod
    @full_precision()
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        (first, second), gain = _offsets(*ctx.saved_tensors[1:]), 2 * gradient[..., None, None]
        return gain * first, gain * second, None

    @staticmethod
    def jvp(ctx: Any, d_a: Tensor, d_b: Tensor, _: Tensor) -> Tensor:
        first, second = _offsets(*ctx.saved_tensors[1:])
        return 2 * (first.conj() * d_a + second.conj() * d_b).real.sum((-2, -1))


def _offsets(a: Tensor, b: Tensor, rotation: Tensor) -> tuple[Tensor, Tensor]:
    """Return each factor minus the other, after aligning the other with it."""
    if torch.is_grad_enabled() or forward_ad._current_level >= 0:  # for a second derivative
        rotation = polar(matmul(b.mH, a))
    return a - matmul(b, rotation), b - matmul(a, rotation.mH)


_distance = _Distance.operator(
    "factor_distance(Tensor a, Tensor b, Tensor rotation)",
    lambda a, *_: a.new_empty(a.shape[:-2], dtype=a.dtype.to_real()),
)


def _roots(**matrices: Tensor) -> tuple[torch.dtype, list[Tensor]]:
    """Check the arguments, and return the result's dtype and their upcast square roots."""
    for name, matrix in matrices.items():
        check_square(matrix, name)
        check_finite(matrix, name)
    if len({matrix.shape[-1] for matrix in matrices.values()}) > 1:
        shapes = " and ".join(str(tuple(matrix.shape)) for matrix in matrices.values())
        raise ValueError(f"{' and '.join(matrices)} must hold matrices of one size, got {shapes}")
    _check_batches(**{name: matrix.shape[:-2] for name, matrix in matrices.items()})
    dtype = reduce(torch.promote_types, [m.dtype for m in matrices.values()], torch.float32)
    return dtype, [sqrtm(widened(matrix.to(dtype))) for matrix in matrices.values()]


def _check_batches(**shapes: torch.Size) -> None:
    try:
        torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        found = ", ".join(f"{tuple(shape)} in {name}" for name, shape in shapes.items())
        raise ValueError(f"the batch axes must broadcast, got {found}") from None

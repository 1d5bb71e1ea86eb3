"""Reading stored loops at fractional times and places, in a number of kernels that is fixed."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, embedding_bag, grid_sample

from torchdt._core.tracing import Primitive, is_plain, on_host
from torchdt.tensors import divide

LEVELS = 3  # halvings of a frame, which keep it from aliasing when it is reduced up to eightfold
MAX_BOOST = 0.13  # of `frames_at`; what frames need that have no detail in common


def frames_at(loops: Tensor, index: Tensor, times: Tensor, boost: Tensor) -> Tensor:
    """Interpolate loops ``(K, L, C, H, W)`` in time, by cubic convolution (Keys, 1981).

    Args:
        loops: Floats or bytes.
        index: The loop of each clip, ``(B,)``.
        times: The time of each frame, ``(B, T)``. It wraps around.
        boost: Extra weight ``(B, 1)`` on the differences from the two outer frames, halfway between
            real frames. It makes up for the detail that interpolation loses; see :func:`boost_for`.

    Returns:
        Shape ``(B × T, C, H, W)``.
    """
    length, earlier = loops.shape[1], times.detach().floor()
    after = times - earlier
    linear = torch.stack([1 - after, after]).flatten(1)
    spread = linear[0] * linear[1]
    outer = torch.addcmul(linear / -2, boost.expand_as(times).flatten(), spread, value=-16) * spread
    inner = linear.add(outer, alpha=-2) + outer.flip(0)  # so that a ramp is kept
    weights = torch.stack([outer[0], *inner, outer[1]], -1)
    taps = earlier.long().unsqueeze(-1) + torch.arange(-1, 3, device=times.device)
    rows = (taps % length + length * index.view(-1, 1, 1)).flatten(0, 1)
    return weighted_rows(loops.flatten(2).flatten(0, 1), rows, weights).unflatten(
        1, loops.shape[2:]
    )


def weighted_rows(table: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """Return ``(N, D)``: the sums of the ``rows`` ``(N, K)`` of a table, times their weights."""
    if table.dtype == weights.dtype and is_plain(weights):  # in one pass
        return embedding_bag(rows, table, per_sample_weights=weights, mode="sum")
    weights = (weights / 255 if table.dtype == torch.uint8 else weights).T.unsqueeze(-1)
    total = table.index_select(0, rows[:, 0]) * weights[0]
    for row, weight in zip(rows.T[1:], weights[1:], strict=True):
        total = total.addcmul(table.index_select(0, row), weight)
    return total


def boost_for(loop: Tensor) -> Tensor:
    """Return the boost that keeps a loop ``(L, C, H, W)`` as sharp halfway between its frames."""
    edges = torch.cat([loop.diff(dim=dim).flatten(1) for dim in (2, 3)], 1)
    products = [(edges * edges.roll(lag, 0)).sum() for lag in (0, 1, 2, 3)]
    one, two, three = divide(torch.stack(products[1:]), products[0])
    # The taps (-k, 1/2 + k, 1/2 + k, -k) keep a fraction of the energy that is quadratic in k.
    outer = torch.linspace(1 / 16, 1 / 16 + MAX_BOOST, 64, device=loop.device).to(loop)
    inner = 1 / 2 + outer
    kept = 2 * (inner**2 * (1 + one) + outer**2 * (1 + three) - 2 * inner * outer * (one + two))
    return MAX_BOOST * (kept < 1).to(loop).mean()


def sampled(frames: Tensor, grid: Tensor, reduction: Tensor) -> Tensor:
    """Return a bicubic ``grid_sample`` that does not alias, by a mipmap (Williams, 1983).

    Args:
        frames: Shape ``(N, C, H, W)``, with sides that can be halved ``LEVELS`` times.
        grid: Shape ``(N, h, w, 2)``.
        reduction: The distance between the grid's points in pixels, ``(N,)``.
    """
    result = _bicubic(frames, grid)
    scales = torch.arange(LEVELS, dtype=grid.dtype, device=grid.device).exp2().unsqueeze(1)
    shares = (reduction / scales - 1).clamp(0, 1)
    for share in shares.square() * (3 - 2 * shares):  # smooth, so that the gradient is continuous
        if on_host(share) and not share.any():
            break
        frames = avg_pool2d(frames, 2)
        coarser = _bicubic(frames, grid)
        result = result.lerp(coarser, share.view(-1, 1, 1, 1))
    return result


def _bicubic(frames: Tensor, grid: Tensor) -> Tensor:
    # The compiler's own kernel is ten times slower on a CPU, and takes minutes to build for a GPU.
    is_compiled = torch.compiler.is_dynamo_compiling()
    return (_bicubic_operator if is_compiled else _Bicubic.forward)(frames, grid)


class _Bicubic(Primitive):
    @staticmethod
    def forward(frames: Tensor, grid: Tensor) -> Tensor:
        return grid_sample(frames, grid, "bicubic", "border", False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        modes = 2, 1, False  # those of `forward`, as PyTorch numbers them
        backward = torch.ops.aten.grid_sampler_2d_backward
        return backward(gradient, *ctx.saved_tensors[1:], *modes, [True, True])


_bicubic_operator = _Bicubic.operator(
    "bicubic(Tensor frames, Tensor grid)",
    lambda frames, grid: frames.new_empty(*frames.shape[:2], *grid.shape[1:3]),
)

"""A smooth flow from a few arrows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdt._core.tracing import eager_only
from torchdt.checks import check_finite, check_mask
from torchdt.ops.flow import pixel_centres
from torchdt.ops.morphology import connected_components
from torchdt.tensors import as_float, full_precision

# Arrows that are nearly in line say little about the trend across that line.
TREND_REGULARISER = 0.01  # fraction of the variance of their positions


@eager_only
@full_precision()
def flow_from_arrows(arrows: Tensor | Sequence[Sequence[float]], mask: Tensor) -> Tensor:
    """Interpolate arrows into a smooth flow inside a mask. Differentiable in their vectors.

    Each connected region of the mask follows its own arrows, and a region without any follows them
    all. The flow is their linear trend, which gives perspective, plus the rest interpolated by
    inverse distance (Shepard, 1968). It stays within the range of the arrows.

    Args:
        arrows: Rows of ``(x, y, dx, dy)``: a pixel of the mask, and its motion per frame.
        mask: Shape ``(H, W)``, boolean or in [0, 1].

    Returns:
        Shape ``(2, H, W)``, zero outside the mask.

    Example:
        >>> mask = torch.ones(32, 48, dtype=torch.bool)
        >>> dt.functional.flow_from_arrows([[20, 4, 0.5, 0], [20, 28, 2, 0]], mask)[:, 16, 5]
        tensor([1.2500, 0.0000])
    """
    if not isinstance(mask, Tensor) or mask.ndim != 2:
        raise TypeError("mask must be a tensor of shape (H, W)")
    inside = check_mask(mask, mask) > 0
    arrows = _checked(arrows, inside)
    labels = connected_components(inside.cpu())
    owners = torch.stack([labels[y, x] for x, y in _starts(arrows)])
    flow = arrows.new_zeros(2, *inside.shape)
    for label in owners.unique():
        own = arrows[(owners == label).nonzero().flatten().tolist()]
        flow = _interpolated(own, inside.shape).where((labels == label).to(inside.device), flow)
    orphans = inside & ~torch.isin(labels, owners).to(inside.device)
    return _interpolated(arrows, inside.shape).where(orphans, flow) if orphans.any() else flow


def _interpolated(arrows: Tensor, size: torch.Size) -> Tensor:
    points, vectors = arrows.split(2, 1)
    centre, mean = points.mean(0), vectors.mean(0)
    offsets = points - centre
    gram = offsets.T @ offsets
    ridge = (TREND_REGULARISER * gram.diagonal().sum() + 1e-6) * torch.eye(2, device=gram.device)
    slopes = torch.linalg.solve(gram + ridge, offsets.T @ (vectors - mean))
    xs, ys = pixel_centres(size, arrows)
    trend = slopes[0].view(2, 1, 1) * (xs - centre[0]) + slopes[1].view(2, 1, 1) * (ys - centre[1])
    total, weights = arrows.new_zeros(()), arrows.new_zeros(())
    for (x, y), residual in zip(points, vectors - offsets @ slopes, strict=True):
        weight = 1 / ((xs - x).square() + (ys - y).square() + 0.01)
        total, weights = total + weight * residual.view(2, 1, 1), weights + weight
    low, high = (x.view(2, 1, 1) for x in (vectors.amin(0), vectors.amax(0)))
    return (trend + total / weights).clamp(low, high)


def _starts(arrows: Tensor) -> list[list[int]]:
    return (arrows[:, :2].detach() + 0.5).floor().long().tolist()


def _checked(given: Tensor | Sequence[Sequence[float]], inside: Tensor) -> Tensor:
    form = "arrows must be one or more rows of four numbers (x, y, dx, dy)"
    try:
        arrows = torch.as_tensor(given, device=inside.device)
    except (RuntimeError, TypeError, ValueError):
        raise TypeError(f"{form}; got {given!r:.80}") from None
    if arrows.ndim != 2 or arrows.shape[1] != 4 or not len(arrows):
        raise ValueError(f"{form}; got shape {tuple(arrows.shape)}")
    arrows = as_float(arrows) if arrows.is_floating_point() else arrows.float()
    check_finite(arrows, "arrows")
    height, width = inside.shape
    for x, y in _starts(arrows):
        if not (0 <= x < width and 0 <= y < height):
            raise ValueError(
                f"an arrow starts at ({x}, {y}), outside the picture, which is {width}x{height}"
            )
        if not inside[y, x]:
            raise ValueError(f"an arrow starts at ({x}, {y}), outside the mask")
    return arrows

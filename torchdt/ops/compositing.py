"""Placing one clip over another, with the alpha that labels it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdt._core.tracing import require
from torchdt.checks import check_numbers, check_video
from torchdt.ops.layering import layered
from torchdt.tensors import as_float, divide, full_precision

BLACK_LEVEL = 0.04  # keyed out entirely: filmed and compressed black is never quite 0
FEATHER = 0.4  # width of the fade toward a box's edge, as a fraction of its half-side
ROUNDNESS = 3  # exponent of the superellipse that the fade follows; 2 is an ellipse


@full_precision()
def composite(
    background: Tensor,
    foreground: Tensor,
    boxes: Tensor | Sequence[float] | Sequence[Sequence[float]],
    opacity: float | Tensor = 1,
) -> tuple[Tensor, Tensor]:
    """Scale a foreground into a box, and lay it over a background.

    A foreground that reaches the border of its own frame is eroded toward the box's edge, faintest
    parts first, so that it ends in its own shapes and no rectangle shows. Outside the box the
    background is unchanged. Differentiable in both clips and the opacity.

    Args:
        background: Grey or RGB, ``([B,] T, C, H, W)``.
        foreground: Shape ``([B,] T, C, h, w)``; either clip may be a still, with ``T`` = 1. A
            fourth channel is alpha, not premultiplied. Otherwise the clip is taken as light on
            black, and its brightest channel gives the alpha.
        boxes: ``(x0, y0, x1, y1)`` in pixels, ``([B,] 4)``. A box may reach outside the frame.
        opacity: A factor in [0, 1] on the alpha: one number, or ``(B,)``.

    Returns:
        The video ``([B,] T, C, H, W)``, and the foreground's alpha in it, ``([B,] T, H, W)``.

    Example:
        >>> fire = dt.examples.fire(10, (32, 32))
        >>> video, alpha = dt.functional.composite(dt.examples.flag(10), fire, (40, 30, 90, 80))
        >>> video.shape, alpha.shape
        (torch.Size([10, 3, 96, 128]), torch.Size([10, 96, 128]))
    """
    check_video(background, "background")
    check_video(foreground, "foreground")
    background = as_float(background.as_subclass(Tensor))
    boxes = check_numbers(boxes, "boxes", background.device).as_subclass(Tensor).to(background)
    opacity = check_numbers(opacity, "opacity", background.device).to(background)
    _check_arguments(background, foreground, boxes, opacity)
    colours, alpha = _premultiplied(as_float(foreground.as_subclass(Tensor)).to(background))
    if background.shape[-3] == 1:
        colours = colours.mean(-3, keepdim=True)
    border = torch.cat([alpha[..., [0, -1], :].flatten(-4), alpha[..., [0, -1]].flatten(-4)], -1)

    x0, y0, x1, y1 = boxes[..., None, None, None, None].unbind(-5)
    down = _positions(background.shape[-2], y0, y1)  # ([B,] 1, 1, H, 1)
    across = _positions(background.shape[-1], x0, x1)
    rows, columns = (
        _resampling(down, y1 - y0, alpha.shape[-2]),
        _resampling(across, x1 - x0, alpha.shape[-1]),
    )
    if boxes.ndim == 1:  # plain matrices multiply all frames at once, without being copied
        rows, columns = rows[0, 0], columns[0, 0]
    colours, alpha = (rows @ (layer @ columns.mT) for layer in (colours, alpha))

    erosion = border.amax(-1)[..., None, None, None, None] * _edge_ramp(down, across.mT)
    shown = (alpha - erosion).clamp(0, 1) * opacity[..., None, None, None, None]
    video = layered(background, colours / alpha.where(alpha > 0, 1), shown)
    return video, shown.squeeze(-3).expand(*video.shape[:-3], -1, -1).contiguous()


def _premultiplied(foreground: Tensor) -> tuple[Tensor, Tensor]:
    """Return the colours times the alpha, and the alpha ``(..., 1, h, w)``."""
    foreground = foreground.clamp(0, 1)
    if foreground.shape[-3] == 4:
        colours, alpha = foreground.split(3, -3)
        return colours * alpha, alpha
    brightest = foreground.amax(-3, keepdim=True)
    alpha = (brightest - BLACK_LEVEL).relu() / (1 - BLACK_LEVEL)
    return foreground * (alpha / brightest.clamp_min(BLACK_LEVEL)), alpha


def _positions(length: int, low: Tensor, high: Tensor) -> Tensor:
    """Return each pixel's centre ``(..., length, 1)``, as a fraction of the way across the box."""
    centres = torch.arange(length, device=low.device).to(low).unsqueeze(1) + 0.5
    return (centres - low) / (high - low)


def _resampling(positions: Tensor, extent: Tensor, length: int) -> Tensor:
    """Return the antialiased linear weights of ``length`` source pixels; 0 outside the box."""
    centres = torch.arange(length, device=positions.device).to(positions) + 0.5
    weights = (1 - (positions * length - centres).abs() / (length / extent).clamp_min(1)).relu()
    return divide(weights, weights.sum(-1, keepdim=True)) * ((positions > 0) & (positions < 1))


def _edge_ramp(down: Tensor, across: Tensor) -> Tensor:
    """Return a map that rises smoothly from 0 in the middle of the box to 1 at its edge."""
    power = (2 * down - 1).abs() ** ROUNDNESS + (2 * across - 1).abs() ** ROUNDNESS
    radius = power.clamp((1 - FEATHER) ** ROUNDNESS / 2, 1) ** (1 / ROUNDNESS)
    ramp = ((radius - 1) / FEATHER + 1).relu()
    return ramp.square() * (3 - 2 * ramp)


def _check_arguments(
    background: Tensor, foreground: Tensor, boxes: Tensor, opacity: Tensor
) -> None:
    shapes = f"{tuple(background.shape)} and {tuple(foreground.shape)}"
    if background.shape[-3] not in (1, 3) or foreground.shape[-3] not in (1, 3, 4):
        raise ValueError(
            f"background must have 1 or 3 channels, and foreground 1, 3 or 4; got shapes {shapes}"
        )
    if len({background.shape[-4], foreground.shape[-4]} - {1}) > 1:
        raise ValueError(
            f"background and foreground must have the same number of frames, or one of them a "
            f"single frame; got shapes {shapes}"
        )
    if background.device != foreground.device:
        raise ValueError(
            f"background and foreground are on {background.device} and {foreground.device}; "
            "move them to one device"
        )
    if boxes.ndim not in (1, 2) or boxes.shape[-1] != 4 or not boxes.numel():
        raise ValueError(f"boxes must be (x0, y0, x1, y1), or (B, 4); got {tuple(boxes.shape)}")
    batches = background.shape[:-4], foreground.shape[:-4], boxes.shape[:-1], opacity.shape
    if opacity.ndim > 1 or len({tuple(batch) for batch in batches} - {(), (1,)}) > 1:
        raise ValueError(
            "background, foreground, boxes and opacity must share one batch size, or have no "
            f"batch axis; got {', '.join(str(tuple(batch)) for batch in batches)}"
        )
    require(boxes.isfinite(), "boxes holds NaN or infinite values")
    require(
        boxes[..., 2:] > boxes[..., :2],
        "a box is empty or inverted; boxes are (x0, y0, x1, y1), with x0 < x1 and y0 < y1",
    )
    require((opacity >= 0) & (opacity <= 1), "opacity must lie between 0 and 1")

"""Placing one clip over another, with the alpha that labels it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdt._core.tracing import require
from torchdt.checks import check_amount, check_numbers, check_unit_range, check_video
from torchdt.ops.blur import blurred
from torchdt.ops.enlarging import enlarged
from torchdt.ops.layering import layered
from torchdt.ops.srgb import linear_to_srgb, srgb_to_linear
from torchdt.ops.thumbnails import area_means, reduced_size
from torchdt.tensors import as_float, divide, full_precision

BLACK_LEVEL = 0.04  # keyed out entirely: filmed and compressed black is never quite 0
FEATHER = 0.4  # width of the fade toward a box's edge, as a fraction of its half-side
ROUNDNESS = 3  # exponent of the superellipse that the fade follows; 2 is an ellipse
GLOW_SIDE = 32  # pixels along the shorter side, at which a glow is computed
GLOW_WIDTHS = 0.04, 0.15  # deviations of its two blurs, as fractions of that side
HAZE = 0.15  # the part of a glow that shows even on black


@full_precision()
def composite(
    background: Tensor,
    foreground: Tensor,
    boxes: Tensor | Sequence[float] | Sequence[Sequence[float]],
    opacity: float | Tensor = 1,
    *,
    exposure: float | Tensor | None = None,
    tint: float | Sequence[float] | Tensor | None = None,
    glow: float | Tensor = 0,
) -> tuple[Tensor, Tensor]:
    """Scale a foreground into a box, and lay it over a background.

    A foreground that reaches the border of its own frame is eroded toward the box's edge, faintest
    parts first, so that it ends in its own shapes and no rectangle shows. Outside the box the
    background is unchanged, unless there is a glow. Differentiable in every argument.

    Args:
        background: Grey or RGB, ``([B,] T, C, H, W)``, as bytes or in [0, 1].
        foreground: Shape ``([B,] T, C, h, w)``; either clip may be a still, with ``T`` = 1. A
            fourth channel is alpha, not premultiplied. Otherwise the clip is taken as light on
            black, and its brightest channel gives the alpha.
        boxes: ``(x0, y0, x1, y1)`` in pixels, ``([B,] 4)``. A box may reach outside the frame.
        opacity: A factor in [0, 1] on the alpha: one number, or ``(B,)``.
        exposure: If given, the foreground is emitted light, as fire is. It is scaled by this number
            or ``(B,)``, added in linear light, and clipped. Otherwise it hides the background.
        tint: A factor on its colours: one number, or ``([B,] 3)``. At 0.1, white smoke is black.
        glow: How strongly it lights its surroundings: one number, or ``(B,)``.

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
    given = {"opacity": opacity, "exposure": 1 if exposure is None else exposure, "glow": glow}
    amounts = {k: check_numbers(x, k, background.device).to(background) for k, x in given.items()}
    gains = check_numbers(1 if tint is None else tint, "tint", background.device).to(background)
    _check_arguments(background, foreground, boxes, amounts, gains)
    opacity, gain, spill = (x[..., None, None, None, None] for x in amounts.values())
    colours, alpha = premultiplied(as_float(foreground.as_subclass(Tensor)).to(background))
    border = torch.cat([alpha[..., [0, -1], :].flatten(-4), alpha[..., [0, -1]].flatten(-4)], -1)

    x0, y0, x1, y1 = boxes[..., None, None, None, None].unbind(-5)
    height, width = background.shape[-2:]
    rows = box_weights(height, y0, y1, alpha.shape[-2])  # ([B,] 1, 1, H, h)
    columns = box_weights(width, x0, x1, alpha.shape[-1])
    if boxes.ndim == 1:  # plain matrices multiply all frames at once, without being copied
        rows, columns = rows[0, 0], columns[0, 0]
    colours, alpha = (rows @ (layer @ columns.mT) for layer in (colours, alpha))
    ramp = edge_ramp(positions_across(height, y0, y1), positions_across(width, x0, x1).mT)
    shown = (alpha - border.amax(-1)[..., None, None, None, None] * ramp).clamp(0, 1) * opacity
    colours = colours / alpha.where(alpha > 0, 1)

    def tinted(values: Tensor) -> Tensor:
        values = values * torch.atleast_1d(gains)[..., None, :, None, None]
        return values.mean(-3, keepdim=True) if background.shape[-3] == 1 else values

    video = background if exposure is not None else layered(background, tinted(colours), shown)
    has_glow = isinstance(glow, Tensor) or bool(glow)
    if exposure is not None or has_glow:
        linear, light = srgb_to_linear(video), gain * tinted(srgb_to_linear(colours * shown))
        lit = linear if exposure is None else linear + light
        lit = lit + glow_of(spill * light, linear) if has_glow else lit
        video = video + (linear_to_srgb(lit) - linear_to_srgb(linear))  # exact where they agree
    return video, shown.squeeze(-3).expand(*video.shape[:-3], -1, -1).contiguous()


def glow_of(light: Tensor, surfaces: Tensor) -> Tensor:
    """Return what light ``(..., C, H, W)`` adds around it, on surfaces and in the air."""
    size = light.shape[-2:]
    small = area_means(light.flatten(0, -4), reduced_size(size, GLOW_SIDE))
    spread = sum(blurred(small, width * min(small.shape[-2:])) for width in GLOW_WIDTHS)
    assert isinstance(spread, Tensor)
    return enlarged(spread, size).view(light.shape) * (HAZE + surfaces)


def premultiplied(foreground: Tensor, black: float | Tensor = BLACK_LEVEL) -> tuple[Tensor, Tensor]:
    """Return the colours times the alpha, and the alpha ``(..., 1, h, w)``."""
    foreground = foreground.clamp(0, 1)
    if foreground.shape[-3] == 4:
        colours, alpha = foreground.split(3, -3)
        return colours * alpha, alpha
    brightest = foreground.amax(-3, keepdim=True)
    alpha = (brightest - black).relu() / (1 - black)
    return foreground * (alpha / brightest.clamp_min(BLACK_LEVEL)), alpha


def positions_across(length: int, low: Tensor, high: Tensor) -> Tensor:
    """Return each pixel's centre ``(..., length, 1)``, as a fraction of the way across the box."""
    centres = torch.arange(length, device=low.device).to(low).unsqueeze(1) + 0.5
    return (centres - low) / (high - low)


def box_weights(pixels: int, low: Tensor, high: Tensor, length: int) -> Tensor:
    """Return antialiased weights ``(..., pixels, length)`` that fit an axis into a box."""
    positions, extent = positions_across(pixels, low, high), high - low
    centres = torch.arange(length, device=positions.device).to(positions) + 0.5
    weights = (1 - (positions * length - centres).abs() / (length / extent).clamp_min(1)).relu()
    return divide(weights, weights.sum(-1, keepdim=True)) * ((positions > 0) & (positions < 1))


def edge_ramp(down: Tensor, across: Tensor) -> Tensor:
    """Return a map that rises smoothly from 0 in the middle of the box to 1 at its edge."""
    power = (2 * down - 1).abs() ** ROUNDNESS + (2 * across - 1).abs() ** ROUNDNESS
    radius = power.clamp((1 - FEATHER) ** ROUNDNESS / 2, 1) ** (1 / ROUNDNESS)
    ramp = ((radius - 1) / FEATHER + 1).relu()
    return ramp.square() * (3 - 2 * ramp)


def _check_arguments(
    background: Tensor, foreground: Tensor, boxes: Tensor, amounts: dict[str, Tensor], tint: Tensor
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
    if tint.ndim > 2 or tint.shape[-1:] not in ((), (1,), (3,)):
        raise ValueError(f"tint must be one number, or ([B,] 3); got shape {tuple(tint.shape)}")
    batches = [background.shape[:-4], foreground.shape[:-4], boxes.shape[:-1], tint.shape[:-1]]
    batches += [x.shape for x in amounts.values()]
    if max(map(len, batches)) > 1 or len({tuple(batch) for batch in batches} - {(), (1,)}) > 1:
        raise ValueError(
            "background, foreground, boxes, tint, opacity, exposure and glow must share one batch "
            f"size, or have no batch axis; got {', '.join(str(tuple(batch)) for batch in batches)}"
        )
    check_unit_range(background, "background")
    for name, amount in (*amounts.items(), ("tint", tint)):
        check_amount(amount, name)
    require(boxes.isfinite(), "boxes holds NaN or infinite values")
    require(
        boxes[..., 2:] > boxes[..., :2],
        "a box is empty or inverted; boxes are (x0, y0, x1, y1), with x0 < x1 and y0 < y1",
    )
    require(amounts["opacity"] <= 1, "opacity must lie between 0 and 1")

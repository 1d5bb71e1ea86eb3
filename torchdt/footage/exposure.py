"""Slow changes of light over the whole picture, which would pulse once in every loop."""

import math

import torch
from torch import Tensor

from torchdt.ops.blur import blur_matrix
from torchdt.ops.thumbnails import grey_thumbnails, thumbnails

# Light is measured at about so many pixels a side, in this many regions along each.
SIDE, REGIONS = 32, 4
# In fewer frames, or pixels a side, one passing wave cannot be told from the light.
SHORTEST, SMALLEST = 50, 64
# A pixel shows the light if its mean lies in this range, and this share of the frame must do so.
LIT, LIT_AREA = (0.06, 0.94), 0.4
# The trend is smoothed over this share of the clip, and at least so many frames.
SMOOTHING, LEAST_FRAMES = 1 / 16, 4
# It counts if it spans this much, and so many times its flicker, and if half of the regions
# correlate with it this well.
NOTICEABLE, OVER_FLICKER, AGREEING = 0.05, 12, 0.6
# A change of over twofold is more likely a fire that flares up or dies down.
MOST = math.log(2)


@torch.no_grad()
def light_trend(clip: Tensor) -> Tensor | None:
    """Return each frame's light over the clip's mean, ``(T, C)``, if that drifts noticeably.

    A median over pixels ignores things that pass, and a fire that flares is no slow trend.
    """
    if len(clip) < SHORTEST or min(clip.shape[-2:]) < SMALLEST:
        return None
    small = thumbnails(clip, (SIDE, SIDE))
    mean = small.mean(0)
    lit = (mean.mean(0) > LIT[0]) & (mean.mean(0) < LIT[1])
    if lit.float().mean() < LIT_AREA:
        return None
    logs = ((small + 0.02) / (mean + 0.02)).log()
    levels = logs[..., lit].median(-1).values
    trend = _smoothed(levels)
    overall, flicker = trend.mean(1), (levels - trend).mean(1).std()
    if not max(NOTICEABLE, OVER_FLICKER * float(flicker)) < overall.max() - overall.min() < MOST:
        return None
    regions = grey_thumbnails(logs * lit, REGIONS / SIDE).flatten(1)
    correlations = torch.corrcoef(torch.cat([overall.unsqueeze(0), regions.T]))[0, 1:]
    if not correlations.nanmedian() > AGREEING:
        return None
    return (trend - trend.mean(0)).exp()


def relit(frame: Tensor, light: Tensor) -> Tensor:
    """Divide a frame ``(C, H, W)`` by its light ``(C,)``. What was burnt out stays white."""
    gain = 1 / light[..., None, None].to(frame)
    return frame * torch.addcmul(gain, (1 - gain).relu(), frame.square().square_())


def _smoothed(levels: Tensor) -> Tensor:
    """Fit a line around each frame of ``(T, C)``: a plain blur would flatten a ramp at its ends."""
    times = torch.arange(len(levels), device=levels.device).to(levels)
    offsets = times - times.unsqueeze(1)
    weights = blur_matrix(len(levels), max(LEAST_FRAMES, SMOOTHING * len(levels)), levels)
    centre = (weights * offsets).sum(1, keepdim=True)
    variance = (weights * (offsets - centre).square()).sum(1, keepdim=True)
    return (weights * (1 - centre * (offsets - centre) / variance)) @ levels

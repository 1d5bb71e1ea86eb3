"""Removing slow changes of exposure, which would make a loop pulse once per cycle."""

import math

import torch
from torch import Tensor

from torchdt.analysis.light import SIDE, cell_colours, is_shared
from torchdt.analysis.tracks import NOISE
from torchdt.ops.blur import blur_matrix
from torchdt.ops.thumbnails import thumbnails

MIN_FRAMES = 50  # in a shorter clip, one passing wave looks like a change of exposure
SMOOTHING = 1 / 16  # deviation of the window that smooths the trend, as a fraction of the length
MAX_CHANGE = math.log(2)  # in log brightness; more is a fade, which dividing would not undo


@torch.no_grad()
def exposure_trend(clip: Tensor) -> Tensor | None:
    """Return each frame's relative exposure ``(T, C)``, or ``None`` if it has no clear trend.

    The median over cells ignores passing objects, and smoothing in time ignores brief flares.
    """
    if len(clip) < MIN_FRAMES or min(clip.shape[-2:]) < SIDE:
        return None
    logs = (cell_colours(thumbnails(clip, (SIDE, SIDE))) + NOISE).log()
    logs = logs - logs.mean(0)
    trend = _smoothed(logs.median(-1).values)
    overall, cells = trend.mean(1), _smoothed(logs.mean(1))
    # A flash would leak into the trend, and is dealt with whole when the model is fitted.
    is_slow = (logs.mean(1).median(-1).values - overall).abs().max() < overall.max() - overall.min()
    if not (is_slow and overall.max() - overall.min() < MAX_CHANGE):
        return None
    return (trend - trend.mean(0)).exp() if is_shared(cells - cells[overall.argmin()]) else None


def correct_exposure(frame: Tensor, light: Tensor) -> Tensor:
    """Divide a frame ``(C, H, W)`` by its exposure ``(C,)``. Clipped highlights stay white."""
    gain = 1 / light[..., None, None].to(frame)
    return frame * torch.addcmul(gain, (1 - gain).relu(), frame.square().square_())


def _smoothed(levels: Tensor) -> Tensor:
    """Smooth ``(T, C)`` by local linear regression; a blur would flatten a ramp at its ends."""
    times = torch.arange(len(levels), device=levels.device).to(levels)
    offsets = times - times.unsqueeze(1)
    weights = blur_matrix(len(levels), SMOOTHING * len(levels), levels)
    centre = (weights * offsets).sum(1, keepdim=True)
    variance = (weights * (offsets - centre).square()).sum(1, keepdim=True)
    return (weights * (1 - centre * (offsets - centre) / variance)) @ levels

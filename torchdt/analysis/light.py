"""Changes of light over the whole frame, such as lightning, a strobe, a fade or drifting exposure.

A frame is modelled as ``(1 + contrast * level) * steady + level * glow``: ``steady`` is the frame
in the clip's usual light, and only ``steady`` and the number ``level`` change with time.
:func:`find_light` fits all of the model to each frame. :func:`find_exposure` fits only a slow gain,
which a loop would show as a pulse.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchdt.analysis.tracks import BLACK, NOISE
from torchdt.ops.blur import blur_matrix
from torchdt.ops.thumbnails import area_means, thumbnails, white_level
from torchdt.tensors import divide

SIDE = 32  # pixels along each side, at which contrast is measured
CELLS = 4  # along each side, whose brightness is compared
MIN_CHANGE = 0.05  # in log brightness, shared by three quarters of the cells
MIN_SHARED_RATIO = 3  # that change, over the usual spread between the cells' changes
MIN_GAIN = 1 / 3  # dividing by less would mostly amplify noise

MIN_EXPOSURE_SECONDS = 2  # in a shorter clip, one passing wave looks like a change of exposure
EXPOSURE_SMOOTHING = 1 / 16  # deviation of the smoothing window, as a fraction of the clip's length


class Light(NamedTuple):
    """The light of a clip, or of a batch of clips."""

    levels: Tensor
    """Each frame's brightness above the usual, ``([B,] T)``."""
    contrast: Tensor
    """Shape ``([B],)``."""
    glow: Tensor
    """Shape ``([B,] C, h, w)``, at a low resolution."""

    def resized(self, size: tuple[int, ...]) -> "Light":
        """Return the light with its ``glow`` at the size of a frame, ready to apply or remove."""
        glow = interpolate(self.glow.reshape(-1, *self.glow.shape[-3:]), size, mode="bilinear")
        return self._replace(glow=glow.view(*self.glow.shape[:-2], *size))

    def gains(self) -> Tensor:
        """Return each frame's contrast, relative to the usual."""
        return (1 + self.contrast.unsqueeze(-1) * self.levels).relu()

    def applied(self, steady: Tensor, times: Tensor) -> Tensor:
        """Return frames ``([B,] t, C, H, W)`` in the light of ``times`` ``(t,)``."""
        gain, level = (x[..., times, None, None, None] for x in (self.gains(), self.levels))
        return torch.addcmul(gain * steady, level, self.glow.unsqueeze(-4))

    def removed(self, frame: Tensor, time: int) -> Tensor:
        """Return the frame ``([B,] C, H, W)`` of ``time`` as it would be in the usual light."""
        gain, level = (x[..., time, None, None, None] for x in (self.gains(), self.levels))
        return (frame - level * self.glow) / gain.clamp_min(MIN_GAIN)


def find_light(video: Tensor) -> Light | None:
    """Return the light of ``([B,] T, C, H, W)``, or ``None`` if it is steady in every clip."""
    if video.shape[-4] < 2 * CELLS or min(video.shape[-2:]) < SIDE:
        return None  # one wave would pass for a change of light
    small = thumbnails(video.detach(), (SIDE, SIDE)).cpu()
    found = [_light_of(clip) for clip in small.view(-1, *small.shape[-4:])]
    fields = (torch.stack(field).to(video.device) for field in zip(*found, strict=True))
    light = Light(*(x.view((*video.shape[:-4], *x.shape[1:])) for x in fields))
    return light if light.levels.any() else None


def _light_of(clip: Tensor) -> Light:
    cells = _cell_colours(clip).mean(1)
    logs = (cells + NOISE * white_level(clip)).log()
    changes = _is_shared(logs - logs.median(0).values) or _is_shared(logs.diff(dim=0))
    levels = (cells - cells.median(0).values).quantile(0.5, 1) * changes
    steps = levels.diff()

    def slope(values: Tensor) -> Tensor:
        # Regressing on differences lets a flash outweigh the slow changes of the scene itself.
        return divide(values.diff(dim=0).movedim(0, -1) @ steps, steps @ steps)

    edges = torch.cat([clip.diff(dim=dim).flatten(1) for dim in (2, 3)], 1).std(1)
    contrast = divide(slope(edges), edges.median()).relu()
    colours = area_means(clip, (2 * CELLS, 2 * CELLS))
    return Light(levels, contrast, slope(colours) - contrast * colours.median(0).values)


@torch.no_grad()
def find_exposure(clip: Tensor, fps: float = 25) -> Light | None:
    """Return the slow drift in the exposure of ``(T, C, H, W)``, or ``None`` if it has none.

    The white balance may drift too, so the channels are a batch of grey clips, each with its light.
    The median over cells ignores passing objects, and smoothing in time ignores brief flares.
    """
    if len(clip) < MIN_EXPOSURE_SECONDS * fps or min(clip.shape[-2:]) < SIDE:
        return None
    small = thumbnails(clip, (SIDE, SIDE))
    logs = (_cell_colours(small) + NOISE * white_level(small)).log()
    logs = logs - logs.mean(0)
    trend = _smoothed(logs.median(-1).values)
    overall, cells = trend.mean(1), _smoothed(logs.mean(1))
    # A flash would leak into the trend, and is left whole to `find_light`.
    flashes = (logs.mean(1).median(-1).values - overall).abs().max()
    is_drift = flashes < overall.max() - overall.min() < -math.log(MIN_GAIN)  # more is a fade
    if not (is_drift and _is_shared(cells - cells[overall.argmin()])):
        return None
    levels = (trend - trend.mean(0)).expm1().T
    return Light(levels, levels.new_ones(len(levels)), levels.new_zeros(len(levels), 1, 1, 1))


def correct_exposure(frame: Tensor, exposure: Light, time: int) -> Tensor:
    """Divide a frame ``(C, H, W)`` by the gain of ``time``. Clipped highlights stay white."""
    gain = 1 / exposure.gains()[:, time, None, None].to(frame)
    return frame * torch.addcmul(gain, (1 - gain).relu(), frame.square().square_())


def _cell_colours(clip: Tensor) -> Tensor:
    """Return the mean colours ``(T, C, N)`` of a clip's cells, without those that are white."""
    cells = area_means(clip, (CELLS, CELLS)).relu().flatten(2)
    responds = cells.mean((0, 1)) < 1 - BLACK
    return cells[..., responds] if responds.sum() > CELLS else cells


def _is_shared(changes: Tensor) -> bool:
    """Tell whether, at some time, most cells ``(T, N)`` change far more than they do alone."""
    low, high = changes.quantile(changes.new_tensor([0.25, 0.75]), 1)
    spread = (high - low).median()
    return bool(low.maximum(-high).max() > max(MIN_CHANGE, MIN_SHARED_RATIO * spread))


def _smoothed(levels: Tensor) -> Tensor:
    """Smooth ``(T, C)`` by local linear regression; a blur would flatten a ramp at its ends."""
    times = torch.arange(len(levels), device=levels.device).to(levels)
    offsets = times - times.unsqueeze(1)
    weights = blur_matrix(len(levels), EXPOSURE_SMOOTHING * len(levels), levels)
    centre = (weights * offsets).sum(1, keepdim=True)
    variance = (weights * (offsets - centre).square()).sum(1, keepdim=True)
    return (weights * (1 - centre * (offsets - centre) / variance)) @ levels

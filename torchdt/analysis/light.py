"""Changes of light over the whole frame, such as lightning, a strobe or a fade.

A frame is modelled as ``(1 + contrast * level) * steady + level * glow``: ``steady`` is the frame
in the clip's usual light, and only ``steady`` and the number ``level`` change with time.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchdt.analysis.tracks import BLACK, MIN_RATIO, NOISE
from torchdt.ops.thumbnails import area_means, thumbnails
from torchdt.tensors import divide

SIDE = 32  # pixels along each side, at which contrast is measured
CELLS = 4  # along each side, whose brightness is compared
MIN_CHANGE = 0.05  # in log brightness, shared by three quarters of the cells


class Light(NamedTuple):
    """The light of a clip, or of a batch of clips."""

    levels: Tensor
    """Each frame's brightness above the usual, ``([B,] T)``."""
    contrast: Tensor
    """Shape ``([B],)``."""
    glow: Tensor
    """Shape ``([B,] C, h, w)``, at a low resolution."""

    def glow_at(self, size: tuple[int, ...]) -> Tensor:
        """Return ``glow`` at the size of a frame."""
        glow = interpolate(self.glow.reshape(-1, *self.glow.shape[-3:]), size, mode="bilinear")
        return glow.view(*self.glow.shape[:-2], *size)

    def gains(self) -> Tensor:
        """Return each frame's contrast, relative to the usual."""
        return (1 + self.contrast.unsqueeze(-1) * self.levels).relu()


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
    cells = cell_colours(clip).mean(1)
    logs = (cells + NOISE).log()
    changes = is_shared(logs - logs.median(0).values) or is_shared(logs.diff(dim=0))
    levels = (cells - cells.median(0).values).quantile(0.5, 1) * changes
    steps = levels.diff()

    def slope(values: Tensor) -> Tensor:
        # Regressing on differences lets a flash outweigh the slow changes of the scene itself.
        return divide(values.diff(dim=0).movedim(0, -1) @ steps, steps @ steps)

    edges = torch.cat([clip.diff(dim=dim).flatten(1) for dim in (2, 3)], 1).std(1)
    contrast = divide(slope(edges), edges.median()).relu()
    colours = area_means(clip, (2 * CELLS, 2 * CELLS))
    return Light(levels, contrast, slope(colours) - contrast * colours.median(0).values)


def cell_colours(clip: Tensor) -> Tensor:
    """Return the mean colours ``(T, C, N)`` of a clip's cells, without those that are white."""
    cells = area_means(clip, (CELLS, CELLS)).relu().flatten(2)
    responds = cells.mean((0, 1)) < 1 - BLACK
    return cells[..., responds] if responds.sum() > CELLS else cells


def is_shared(changes: Tensor) -> bool:
    """Tell whether, at some time, most cells ``(T, N)`` change far more than they do alone."""
    low, high = changes.quantile(changes.new_tensor([0.25, 0.75]), 1)
    return bool(low.maximum(-high).max() > max(MIN_CHANGE, MIN_RATIO * (high - low).median()))

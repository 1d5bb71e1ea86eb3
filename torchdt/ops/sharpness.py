"""Telling sharp frames from blurred ones."""

import torch
from torch import Tensor

from torchdt.ops.thumbnails import area_means
from torchdt.tensors import as_float, nan_median

MEASURED_ROWS = 96  # pairs of adjacent rows in a frame, roughly
CANDIDATES = 32  # evenly spaced frames among which the sharpest is sought
COARSE_LAG = 6  # pixels


def detail_energies(frame: Tensor, cells: int) -> Tensor:
    """Return the energies of fine and of coarse detail in ``(C, H, W)``, as ``(2, cells²)``."""
    rows = as_float(frame[:, :: max(1, frame.shape[1] // MEASURED_ROWS)]).mean(0)
    if rows.shape[1] <= COARSE_LAG:
        return rows.new_zeros(2, cells**2)
    details = rows.diff(2), rows[:, COARSE_LAG:] - rows[:, :-COARSE_LAG]
    return torch.stack(
        [area_means(x.square()[None, None], (cells, cells)) for x in details]
    ).flatten(1)


def sharpest_frame(video: Tensor, where: Tensor) -> Tensor:
    """Copy the frame of ``([B,] T, C, H, W)`` that has the most edge energy in a mask ``(H, W)``.

    Frames of unusual brightness are passed over, since a flash has the strongest edges of all.
    """
    step = -(-video.shape[-4] // CANDIDATES)
    skip = max(1, video.shape[-2] // MEASURED_ROWS)
    upper, lower = (
        as_float(video.detach()[..., ::step, :, rows, :]).mean(-3)
        for rows in (slice(None, -1, skip), slice(1, None, skip))
    )
    weight = where[:-1:skip].to(upper)
    edges = (lower - upper).square() + (upper.roll(1, -1) - upper).square()
    energy, light = ((x * weight).sum((-2, -1)) for x in (edges, upper))
    usual = nan_median(light)
    typical = (light - usual).abs() <= usual.abs() / 8
    times = (step * energy.where(typical, -1).argmax(-1)).flatten().tolist()
    clips = video.reshape(-1, *video.shape[-4:])
    frames = torch.stack([clip[time] for clip, time in zip(clips, times, strict=True)])
    return frames.view(*video.shape[:-4], *video.shape[-3:])

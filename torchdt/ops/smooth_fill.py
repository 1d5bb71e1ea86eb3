"""Spreading known values smoothly into their surroundings."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from torchdt.tensors import divide

# Frames over which a known value fades into a hole in time.
FADE = 6
# Pixels within which a known neighbour counts as a rim.
RIM = 2


def spread(values: Tensor, known: Tensor, reach: int | None = None) -> Tensor:
    """Extend a video from its known pixels, by averaging down a pyramid and blending back up.

    Each frame is extended on its own; a frame with nothing known draws on its neighbours in time.

    Args:
        values: Shape ``(T, C, H, W)``.
        known: Boolean ``(T, 1, H, W)``.
        reach: Fade to zero about this many pixels, or frames, from what is known; by default never.
    """
    weight = known.to(values.dtype)
    frames = _pull_push(values * weight, weight, reach)
    seen = weight.amax((1, 2, 3))
    if seen.all():
        return frames
    # The same pyramid, with time in the place of the rows and every pixel as a channel.
    columns = frames.flatten(1).T[None, :, :, None]
    return _pull_push(columns, seen.view(1, 1, -1, 1), reach)[0, :, :, 0].T.reshape(frames.shape)


def carry(values: Tensor, known: Tensor) -> Tensor:
    """Fade each pixel's known values into a hole that opens or closes over it all at once.

    Where a hole only moves, its rim passes over the pixel, and :func:`spread` has done the job.
    """
    if (known == known[0]).all():
        return values
    sudden = 1 - spread(torch.ones_like(values[:, :1]), known, RIM)
    times = torch.arange(len(values), device=values.device).view(-1, 1, 1, 1)
    for _ in ("forward", "backward"):
        last = times.where(known, -1).cummax(0).values
        weight = (1 - (times - last) / FADE).relu() * ((last >= 0) & ~known)
        weight = weight * sudden.gather(0, (last + 1).clamp_max(len(values) - 1))
        values = values.lerp(values.take_along_dim(last.relu(), 0), weight)
        values, known, sudden = values.flip(0), known.flip(0), sudden.flip(0)
    return values


def _pull_push(weighted: Tensor, weight: Tensor, reach: int | None) -> Tensor:
    mean = divide(weighted, weight)
    if max(weight.shape[-2:]) == 1:
        return mean
    if reach is not None and reach <= 1:
        return weighted
    halves = (avg_pool2d(x, 2, ceil_mode=True) for x in (weighted, weight))
    coarse, support = halves
    # A coarse pixel is as good as known once a quarter of it is.
    trust = (4 * support).clamp_max(1)
    filled = _pull_push(divide(coarse, support) * trust, trust, reach and reach // 2)
    size = weight.shape[-2:]
    filled = interpolate(filled, scale_factor=2, mode="bilinear")[..., : size[0], : size[1]]
    return filled.lerp(mean, weight)

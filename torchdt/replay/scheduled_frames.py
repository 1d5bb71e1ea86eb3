"""Rendering a playback schedule: gathering the clip's frames, and cross-fading during jumps."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import cycle, islice, tee

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchdt._core.request import Request
from torchdt._core.tracing import has_values, is_transforming, on_host
from torchdt.replay.jump_schedule import FrameBlend
from torchdt.tensors import as_float, block_length, grouped

STAGGER_OVERLAP = 0.2  # fraction of the frame's longer side over which its two halves are blended

Fade = Callable[[Tensor, Tensor, Tensor], Tensor]


def plain_fade(old: Tensor, new: Tensor, weight: Tensor) -> Tensor:
    """Return the weighted mean of frames ``(N, C, H, W)``."""
    return old.lerp(new, weight.view(-1, 1, 1, 1))


def render_frames(
    clip: Tensor, schedule: Iterable[FrameBlend], lead: tuple[int, ...], fade: Fade = plain_fade
) -> Iterator[Tensor]:
    """Yield one frame ``(*lead, C, H, W)`` for each entry of a schedule from ``play``."""
    table = clip.flatten(0, -4)
    first = torch.arange(0, len(table), clip.shape[-4], device=clip.device).view(clip.shape[:-4])
    # Frames are gathered in groups, since each gather's backward pass allocates a whole clip.
    for group in grouped(schedule, block_length(math.prod(lead) * table[0].numel(), clip.device)):
        leaving, entering, weight = (torch.stack(part) for part in zip(*group, strict=True))
        indices = (first + leaving).flatten(), (first + entering).flatten()
        mixed = _blend_frames(table, *indices, weight.flatten(), fade)
        yield from mixed.view(len(group), *lead, *table.shape[1:]).unbind()


def _blend_frames(
    table: Tensor, leaving: Tensor, entering: Tensor, weight: Tensor, fade: Fade
) -> Tensor:
    """Fade from the frames ``table[leaving]`` to ``table[entering]``."""
    old = as_float(_gathered(table, leaving))
    # Optical flow costs far more than waiting for a device to say whether it is needed.
    may_read = on_host(weight) if fade is plain_fade else has_values(weight)
    if may_read and not weight.any():
        return old
    new, weight = as_float(_gathered(table, entering)), weight.to(old)
    if fade is plain_fade:
        return fade(old, new, weight)
    # Optical flow would save many times the frames' memory for the backward pass, so it is
    # checkpointed. torch.func does not support checkpointing.
    if old.requires_grad and not is_transforming():
        return checkpoint(_where_fading, old, new, weight, fade, use_reentrant=False)
    return _where_fading(old, new, weight, fade)


def _gathered(table: Tensor, times: Tensor) -> Tensor:
    # `index_select` is faster, but would first copy the whole of a crop.
    return table.index_select(0, times) if table.is_contiguous() else table[times]


def _where_fading(old: Tensor, new: Tensor, weight: Tensor, fade: Fade) -> Tensor:
    """Fade the frames whose weight is above 0, and return the others unchanged."""
    if not has_values(weight):
        return fade(old, new, weight).where((weight > 0).view(-1, 1, 1, 1), old)
    fading = weight.nonzero().squeeze(1)
    return old.index_copy(0, fading, fade(old[fading], new[fading], weight[fading]))


def render_staggered(
    clip: Tensor, schedule: Iterable[FrameBlend], request: Request
) -> Iterator[Tensor]:
    """Yield new frames, whose two halves show the clip at different times."""
    ahead, behind = tee(schedule)
    lag = clip.shape[-4] // 3
    if request.loop and request.frames:
        ahead = cycle(ahead)
        lag = min(lag, request.frames // 2)
    dim = -1 if clip.shape[-1] >= clip.shape[-2] else -2
    mean = as_float(clip).mean(-4)
    positions = torch.linspace(-0.5, 0.5, clip.shape[dim], dtype=mean.dtype, device=mean.device)
    ramp = (positions / STAGGER_OVERLAP + 0.5).clamp(0, 1).view(-1, *[1] * (-1 - dim))
    # The halves are uncorrelated, and for these weights `ops.blending` would find a gain of 1.
    first, second = (ramp * math.pi / 2).cos(), (ramp * math.pi / 2).sin()
    rest = mean * (1 - first - second)
    halves = (
        render_frames(clip, part, request.lead) for part in (islice(ahead, lag, None), behind)
    )
    for one, other in zip(*halves, strict=False):
        yield rest.addcmul(one, first).addcmul(other, second)

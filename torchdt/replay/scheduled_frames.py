"""Rendering a playback schedule: gathering the clip's frames, and cross-fading during jumps."""

import math
from collections.abc import Iterable, Iterator
from itertools import cycle, islice, tee
from typing import Literal

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchdt._core.request import Request
from torchdt._core.tracing import has_values, is_transforming, on_host
from torchdt.ops.crossfade import crossfade
from torchdt.ops.flow import COARSEST_SIDE, trusted_flow
from torchdt.replay.jump_schedule import FrameBlend
from torchdt.tensors import as_float, block_length, grouped

STAGGER_OVERLAP = 0.2  # fraction of the frame's longer side over which its two halves are blended
MAX_FLOW_CHANGE = 1  # pixels of the reduced flow, from one frame of a fade to the next

Fade = Literal["plain", "sharp", "aligned"]
"""A weighted mean; one that keeps the contrast; or one that also follows the optical flow."""
Latest = tuple[Tensor, Tensor] | None
"""The flow and the weight of the frame before, in each item."""


def render_frames(
    clip: Tensor, schedule: Iterable[FrameBlend], lead: tuple[int, ...], fade: Fade = "plain"
) -> Iterator[Tensor]:
    """Yield one frame ``(*lead, C, H, W)`` for each entry of a schedule from ``play``."""
    table, latest = clip.flatten(0, -4), None
    first = torch.arange(0, len(table), clip.shape[-4], device=clip.device).view(clip.shape[:-4])
    fade = "plain" if min(clip.shape[-2:]) < COARSEST_SIDE else fade
    # Frames are gathered in groups, since each gather's backward pass allocates a whole clip.
    for group in grouped(schedule, block_length(math.prod(lead) * table[0].numel(), clip.device)):
        leaving, entering, weight = (torch.stack(part) for part in zip(*group, strict=True))
        frames = _gathered(table, first + leaving)
        # Optical flow costs far more than waiting for a device to say whether it is needed.
        may_read = on_host(weight) if fade == "plain" else has_values(weight)
        if not may_read or weight.any():
            new, weight = _gathered(table, first + entering), weight.to(frames).view(len(group), -1)
            arguments = frames, new, weight, fade == "aligned", latest
            if fade == "plain":
                frames = frames.lerp(new, weight.view(-1, 1, 1, 1))
            elif frames.requires_grad and not is_transforming():  # torch.func cannot checkpoint
                # Optical flow would save many times the frames' memory for the backward pass.
                frames, latest = checkpoint(_faded, *arguments, use_reentrant=False)
            else:
                frames, latest = _faded(*arguments)
        yield from frames.view(len(group), *lead, *table.shape[1:]).unbind()


def _gathered(table: Tensor, times: Tensor) -> Tensor:
    # `index_select` is faster, but would first copy the whole of a crop.
    rows = times.flatten()
    return as_float(table.index_select(0, rows) if table.is_contiguous() else table[rows])


def _faded(
    old: Tensor, new: Tensor, weights: Tensor, align: bool, latest: Latest
) -> tuple[Tensor, Latest]:
    """Fade those of the frames ``(t × N, C, H, W)`` whose weight ``(t, N)`` is above 0."""
    progress = weights.flatten()
    may_read = has_values(progress)
    rows = progress.nonzero()[:, 0] if may_read else torch.arange(len(old), device=old.device)
    is_all = len(rows) == len(old)  # then copies would only add to the peak of memory
    (a, b), flow = (old, new) if is_all else (old[rows], new[rows]), None
    if align:
        flow = trusted_flow(a, b)
        flows = flow.new_zeros(len(old), *flow.shape[1:]).index_copy(0, rows, flow)
        flows, latest = _steadied(flows.unflatten(0, weights.shape), weights, latest)
        flow = flows[rows]
    faded = crossfade(a, b, progress[rows], flow)
    faded = faded if may_read else faded.where(progress.view(-1, 1, 1, 1) > 0, old)
    return faded if is_all else old.index_copy(0, rows, faded), latest


def _steadied(flows: Tensor, weights: Tensor, latest: Latest) -> tuple[Tensor, Latest]:
    """Limit how fast flows ``(t, N, 2, h, w)`` change within a fade, and flatten the first axes.

    On a repeating pattern, each frame's own flow may slip by a period, which would show as a jerk.
    """
    steady = []
    for flow, weight in zip(flows, weights[..., None, None, None], strict=True):
        before, earlier = latest or (flow, weight)
        limited = before + (flow - before).clamp(-MAX_FLOW_CHANGE, MAX_FLOW_CHANGE)
        latest = limited.where((earlier > 0) & (earlier <= weight), flow), weight
        steady.append(latest[0])
    return torch.cat(steady), latest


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

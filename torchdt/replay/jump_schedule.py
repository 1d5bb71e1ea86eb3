"""Playback schedules: which frames of a clip to show, endlessly or as an exact loop.

A schedule is planned in blocks of consecutive frames. A loop consists of *laps*, which all start
and end at the same *home* frame. See :mod:`torchdt.ops.jumps` for jumps and their costs.
"""

import math
from collections.abc import Iterator
from itertools import pairwise, repeat
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchdt._core.request import Request
from torchdt._core.tracing import on_host
from torchdt.ops.jumps import (
    MAX_SCORE_RATIO,
    jump_costs,
    jump_lengths,
    jump_scores,
    with_jump_penalty,
)
from torchdt.randomness import index_at, uniform
from torchdt.tensors import chunk_length, cumulative_sum

SCORE_EXPONENT = 6  # a jump's probability is proportional to its score to minus this power
BLOCK_FRAMES = 64  # frames of endless playback that are planned at a time
MAX_LAP_CLIPS = 3  # maximum length of a lap, in lengths of the clip; it bounds memory
COST_JITTER = 0.3  # maximum random fraction added to each cost, so that laps and seeds differ


class FrameBlend(NamedTuple):
    """Output frames, each a blend of two frames of the clip.

    ``leaving`` and ``entering`` are frame indices, and ``weight`` is the weight of ``entering``.
    It is 0 outside a jump.
    """

    leaving: Tensor
    entering: Tensor
    weight: Tensor


def play(distances: Tensor, blend: int, request: Request) -> Iterator[FrameBlend]:
    """Yield the schedule frame by frame: endlessly, or for one loop. A still image is repeated.

    Each field of a result has the shape ``request.lead``.

    Args:
        distances: The distances between the clip's frames, ``([B,] T, T)``, in steps.
        blend: The length of a jump's cross-fade in frames, at most a third of ``T``.
        request: The sampling request, which gives the batch shape, length and generator.
    """
    for block in play_blocks(distances, blend, request):
        yield from map(FrameBlend, *(field.unbind() for field in block))


def play_blocks(distances: Tensor, blend: int, request: Request) -> Iterator[FrameBlend]:
    """Yield the schedule of :func:`play` in blocks, whose fields have the shape ``(t, *lead)``."""
    frames = distances.shape[-1]
    flat = distances.detach().float().expand(*request.lead, -1, -1).reshape(-1, frames, frames)
    if frames == 1:
        zero = flat.new_zeros(len(flat), BLOCK_FRAMES)
        blocks: Iterator[FrameBlend] = repeat(FrameBlend(zero.long(), zero.long(), zero))
    elif request.loop and request.frames:
        blocks = _loop(flat, min(blend, request.frames), request.frames, request.generator)
    else:
        blocks = _random_walk(jump_costs(flat, blend), blend, request.generator)
    return (FrameBlend(*(field.T.reshape(-1, *request.lead) for field in b)) for b in blocks)


def _random_walk(costs: Tensor, blend: int, generator: Generator | None) -> Iterator[FrameBlend]:
    """After each landing, draw the next jump from those still ahead, favouring low scores."""
    score = jump_scores(costs, blend)
    score = score / score.amin((1, 2), keepdim=True)
    targets = score.pow(-SCORE_EXPONENT).where(score < MAX_SCORE_RATIO, 0)
    weight = targets.sum(2)
    ahead = cumulative_sum(weight.flip(1)).flip(1)
    # The probability of jumping at each frame, once reached. It is 1 at the last possible jump.
    hazard = pad(weight / ahead, (0, BLOCK_FRAMES))

    # Each block is planned `blend` frames past its end, so that a fade can continue into the next.
    rows, times = (torch.arange(n, device=costs.device) for n in (len(costs), BLOCK_FRAMES + blend))
    start = (uniform(rows.shape, costs, generator, 0) * (ahead > 0).sum(1)).long()
    leaving = entering = start.unsqueeze(1) + times
    phase = torch.zeros_like(leaving)
    while True:
        draws = uniform((BLOCK_FRAMES, 2, len(rows)), costs, generator, 0)
        chances, choices = draws.permute(1, 2, 0)
        for _ in range(math.ceil(BLOCK_FRAMES / blend)):
            # Draws before the latest jump were all above their hazard, so this finds the next one.
            free = phase[:, :BLOCK_FRAMES] == 0
            found, first = (free & (chances < hazard.gather(1, leaving[:, :BLOCK_FRAMES]))).max(
                1, True
            )
            if on_host(found) and not found.any():
                break
            origin = leaving.gather(1, first).squeeze(1).clamp_max(costs.shape[1] - 1)
            target = index_at(targets[rows, origin], choices.gather(1, first)).unsqueeze(1)
            since = (times - first).where(found, -1)
            entering = (target + since).where(since >= 0, entering)
            leaving = entering.where(since >= blend, leaving)
            phase = (since + 1).where((since >= 0) & (since < blend), phase)
        yield FrameBlend(
            leaving[:, :BLOCK_FRAMES],
            entering[:, :BLOCK_FRAMES],
            phase[:, :BLOCK_FRAMES] / (blend + 1),
        )
        phase = pad(phase[:, BLOCK_FRAMES:], (0, BLOCK_FRAMES))
        entering = entering[:, BLOCK_FRAMES, None] + times
        leaving = (leaving[:, BLOCK_FRAMES, None] + times).where(phase > 0, entering)


def _loop(
    distances: Tensor, blend: int, period: int, generator: Generator | None
) -> Iterator[FrameBlend]:
    """Yield laps that start and end at one home frame, chosen within the span of a good jump."""
    costs = jump_costs(distances, blend)
    frames = distances.shape[-1]

    def jittered_costs() -> Tensor:
        return with_jump_penalty(costs) * (1 + COST_JITTER * uniform(costs.shape, costs, generator))

    positions = torch.arange(1, frames, device=costs.device)
    if period <= frames - blend:
        last = frames
        ranking = jittered_costs().where(jump_lengths(costs) == period, torch.inf)
    else:  # up to `last`, jumps of one to two fade lengths fit, and can sum to any length
        last = frames - 2 * blend
        ranking = jump_scores(jittered_costs(), blend - 1)
        ranking[..., last - blend + 1 :] = torch.inf
    best = ranking.flatten(1).argmin(1, keepdim=True)
    inside = (positions >= best % frames + blend) & (positions <= (best // frames).clamp_max(last))
    # Video players often stall when a file restarts, so the motion there should be typical.
    steps = distances.diagonal(1, 1, 2)
    atypicality = (steps - steps.square().mean(1, keepdim=True).sqrt()).abs()
    atypicality = atypicality + COST_JITTER * uniform(steps.shape, steps, generator)
    home = positions[atypicality.where(inside, torch.inf).argmin(1)]

    laps = math.ceil(period / (MAX_LAP_CLIPS * frames))
    for start, stop in pairwise(period * lap // laps for lap in range(laps + 1)):
        yield _lap(jittered_costs(), blend, home, stop - start)


def _lap(costs: Tensor, blend: int, home: Tensor, length: int) -> FrameBlend:
    """Find the lowest-cost path from ``home`` back to ``home`` in exactly ``length`` frames."""
    origins = _jump_origins(costs, blend, home, length)
    times = torch.arange(length, device=costs.device)
    leaving = entering = home.unsqueeze(1) + times - length
    phase = torch.zeros_like(leaving)
    # Backtrack from the end, one jump at a time. `end` is the start of the earliest jump found yet.
    end = torch.full_like(home, length).unsqueeze(1)
    for _ in range(length // blend):
        shown_next = (leaving + 1).clamp(0, costs.shape[-1] - 1)
        origin = origins.gather(2, shown_next.unsqueeze(2)).squeeze(2)
        last = times.where((origin >= 0) & (times < end), -1).amax(1, keepdim=True)
        if on_host(last) and (last < 0).all():
            break
        end = last + 1 - blend
        earlier = origin.gather(1, last.relu()) + times - end
        leaving = earlier.where(times <= last, leaving)
        entering = earlier.where(times < end, entering)
        phase = (times - end + 1).relu().where(times <= last, phase)
    return FrameBlend(leaving, entering, phase / (blend + 1))


def _jump_origins(costs: Tensor, blend: int, home: Tensor, length: int) -> Tensor:
    """Return the back-pointers ``(N, length, T)`` of the dynamic programme for a lap.

    Each is the frame from which the best path to that time and frame has just jumped, or -1 if the
    path played forward. A jump lasts ``blend`` frames, so up to ``blend`` consecutive times depend
    only on earlier ones, and are computed together.
    """
    count, frames = costs.shape[:2]
    chunk = min(blend, chunk_length(costs.numel(), costs.device))
    # The minimum cost of a path about to show each frame, at each of the last `blend` times.
    totals = costs.new_full((count, blend, frames), torch.inf)
    totals[:, -1].scatter_(1, home.unsqueeze(1), 0.0)
    # Playing forward costs nothing, and in these sheared coordinates it stays in one column.
    lags, positions = (torch.arange(n, device=costs.device) for n in (chunk + 1, frames + chunk))
    shear = (positions + lags.unsqueeze(1)).expand(count, -1, -1)
    unshear = (positions[:frames] + chunk - lags[1:, None]).expand(count, -1, -1)
    origins = []
    for _ in range(math.ceil(length / chunk)):
        jumped, origin = (totals[:, :chunk, :, None] + costs.unsqueeze(1)).min(2)
        jumped = pad(jumped, (blend, -blend), value=torch.inf)
        arrivals = pad(torch.cat([totals[:, -1:], jumped], 1), (chunk, chunk), value=torch.inf)
        best = arrivals.gather(2, shear).cummin(1).values
        played = best[:, :-1].gather(2, unshear)
        origins.append(origin.roll(blend, 2).where(jumped < played, -1))
        totals = torch.cat([totals[:, chunk:], played.minimum(jumped)], 1)
    return torch.cat(origins, 1)[:, :length]

"""Endless play and exact loops of a clip, by blended jumps between runs of frames that match.

A jump from ``i`` back to ``j`` shows ``blend`` frames that fade from ``i, i + 1, ...`` into
``j, j + 1, ...``. It lands before its own start, so play can never reach a dead end.
"""

import math
import warnings
from collections.abc import Iterator
from itertools import pairwise, repeat
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchdt.checks import check_count
from torchdt.limits import check_compared
from torchdt.randomness import draw_index, uniform
from torchdt.tensors import divide
from torchdt.texture import Request
from torchdt.tracing import is_placeholder

# Jumps that score this many times worse than the best are never taken.
MAX_SCORE_RATIO = 1.5
# A held frame or a black leader matches itself perfectly, and would freeze play. So a jump costs
# IDLE_COST more if the frames that it repeats move at under IDLE_PACE times the clip's pace.
IDLE_PACE = 0.5
IDLE_COST = 100
# The chance of a jump falls as this power of its score.
SCORE_EXPONENT = 6
# A loop is planned in laps of at most this many lengths of the clip, to bound memory.
MAX_LAP_CLIPS = 3
# Each lap sees the costs raised by random shares up to this, so that laps and seeds differ.
COST_JITTER = 0.3
# A shorter clip is played to and fro until it has this many frames.
MIN_FRAMES = 6
# A blend takes a third of a second if the clip can spare it, and longer until its fade moves by at
# most MAX_FADE_RATE typical steps a frame. Longer fades only show double images for longer.
DEFAULT_BLEND = 8
MAX_FADE_RATE = 0.65
# Where two frames cover more steps than this, motion is smooth. A fade then adds to it in full,
# where it would mask some of a rough motion, and so it must be gentler.
SMOOTH_MOTION = 1.7


class FrameBlend(NamedTuple):
    """One frame of output for each sample: a frame of the clip, giving way to another."""

    leaving: Tensor
    entering: Tensor
    share: Tensor


def to_and_fro(time: Tensor, frames: int) -> Tensor:
    """Return the frame at each time of a clip that plays forward and backward in turn."""
    last = frames - 1
    return last - (time % max(1, 2 * last) - last).abs()


def ping_pong_order(frames: int, device: torch.device) -> Tensor:
    """Return the order in which to take a clip's frames, so that it has room for a jump."""
    check_compared(frames)
    times = torch.arange(frames if frames == 1 else max(frames, MIN_FRAMES), device=device)
    return to_and_fro(times, frames)


def distances_in_steps(squared: Tensor) -> Tensor:
    """Turn squared distances between frames ``(..., T, T)`` into distances in RMS steps."""
    step = squared.diagonal(1, -2, -1).sum(-1)[..., None, None] / max(1, squared.shape[-1] - 1)
    return divide(squared.detach(), step.detach()).sqrt()


def jump_lengths(costs: Tensor) -> Tensor:
    """Return how many frames each jump ``(i, j)`` goes back."""
    index = torch.arange(costs.shape[-1], device=costs.device)
    return index.unsqueeze(1) - index


def jump_costs(distances: Tensor, blend: int) -> Tensor:
    """Return each jump's RMS distance over its ``blend`` frames; runs make direction count.

    Jumps that go back less than ``blend`` frames, or run past the end, cost infinity.
    """
    count = distances.shape[-1] - blend + 1
    total = torch.zeros_like(distances[..., :count, :count])
    for k in range(blend):
        total += distances[..., k : k + count, k : k + count].square()
    steps = distances.diagonal(1, -2, -1)
    back = jump_lengths(total)
    travelled = pad(steps, (1, 0)).cumsum(-1)[..., :count]
    pace = (travelled.unsqueeze(-1) - travelled.unsqueeze(-2)) / back.clamp_min(1)
    idle = pace < IDLE_PACE * steps.mean(-1)[..., None, None]
    costs = ((total / blend).sqrt() + IDLE_COST * idle).where(back >= blend, torch.inf)
    return pad(costs, (0, blend - 1, 0, blend - 1), value=torch.inf)


def _with_jump_penalty(costs: Tensor) -> Tensor:
    """Add a price for jumping at all, so that one lucky match does not trap play in its span."""
    return costs + 2 * costs.amin((-2, -1), keepdim=True) + 0.1


def jump_scores(costs: Tensor, blend: int) -> Tensor:
    """Rank jumps for endless play: by their cost for each frame of play that they gain."""
    back = jump_lengths(costs)
    return (_with_jump_penalty(costs) / back.clamp_min(1)).where(back > blend, torch.inf)


def choose_blend(distances: Tensor) -> int:
    """Return the frames that a jump should take, with a warning if no length hides it."""
    frames = distances.shape[-1]
    longest = max(1, frames // 5)  # or a short clip would be little but fades
    blend = min(max(2, frames // 16), DEFAULT_BLEND, longest)
    if frames == 1 or is_placeholder(distances):
        return blend
    smooth = distances.diagonal(2, -2, -1).square().mean().sqrt() > SMOOTH_MOTION
    limit = MAX_FADE_RATE / 3 if smooth else MAX_FADE_RATE
    fade = _fade_rate(distances, blend)
    while fade > limit and blend < longest:
        blend = min(blend + max(1, blend // 2), longest)
        fade = _fade_rate(distances, blend)
    if fade > 1.4 * MAX_FADE_RATE:
        warnings.warn(
            f"the clip has no usable jump, so it will cross-fade visibly (blend={blend}); "
            "a longer clip, or one that returns to an earlier look, plays better",
            stacklevel=2,
        )
    return blend


def _fade_rate(distances: Tensor, blend: int) -> float:
    """Return the typical steps a frame by which the best jump fades, in the worst of a batch."""
    costs = jump_costs(distances, blend)
    best = jump_scores(costs, blend).flatten(-2).argmin(-1, keepdim=True)
    return float(costs.flatten(-2).gather(-1, best).max()) / (blend + 1)


def check_blend(blend: int, frames: int) -> int:
    """Return ``blend`` if a clip of ``frames`` frames has room for it."""
    if check_count(blend, "blend") > max(1, frames // 3):
        raise ValueError(f"blend must be at most {frames // 3}, a third of the clip; got {blend}")
    return int(blend)


def play(distances: Tensor, blend: int, request: Request) -> Iterator[FrameBlend]:
    """Yield which frames to show: for ever, or for one loop. A still stays as it is.

    Each field of a result has the shape ``request.lead``.

    Args:
        distances: The distances between the clip's frames, ``([B,] T, T)``, in typical steps.
        blend: How many frames a jump takes, at most a third of ``T``.
        request: What is asked of the model.
    """
    frames = distances.shape[-1]
    flat = distances.detach().float().expand(*request.lead, -1, -1).reshape(-1, frames, frames)
    if frames == 1:
        zero = flat.new_zeros(len(flat))
        moments: Iterator[FrameBlend] = repeat(FrameBlend(zero.long(), zero.long(), zero))
    elif request.loop and request.frames:
        moments = _loop(flat, min(blend, request.frames), request.frames, request.generator)
    else:
        moments = _random_walk(jump_costs(flat, blend), blend, request.generator)
    return (FrameBlend(*(field.view(request.lead) for field in moment)) for moment in moments)


def _random_walk(costs: Tensor, blend: int, generator: Generator | None) -> Iterator[FrameBlend]:
    """From wherever play lands, take one of the jumps still ahead, by its weight."""
    score = jump_scores(costs, blend)
    score = score / score.amin((1, 2), keepdim=True)
    targets = score.pow(-SCORE_EXPONENT).where(score < MAX_SCORE_RATIO, 0)
    weight = targets.sum(2)
    ahead = weight.flip(1).cumsum(1).flip(1)
    hazard = weight / ahead  # 1 at the last jump, which play never passes

    rows = torch.arange(len(costs), device=costs.device)
    leaving = (uniform(rows.shape, costs, generator) * (ahead > 0).sum(1)).long()
    entering = leaving
    phase = torch.zeros_like(leaving)
    while True:
        starting = (phase == 0) & (uniform(rows.shape, costs, generator) < hazard[rows, leaving])
        entering = draw_index(targets[rows, leaving], generator).where(starting, entering)
        phase = phase + (starting | (phase > 0))
        yield FrameBlend(leaving, entering, phase / (blend + 1))
        leaving = entering.where(phase == blend, leaving) + 1
        entering = entering + 1
        phase = phase % blend


def _loop(
    distances: Tensor, blend: int, period: int, generator: Generator | None
) -> Iterator[FrameBlend]:
    """Chain laps that all begin and end at one frame, inside a good jump's span."""
    costs = jump_costs(distances, blend)
    frames = distances.shape[-1]

    def jittered_costs() -> Tensor:
        return _with_jump_penalty(costs) * (
            1 + COST_JITTER * uniform(costs.shape, costs, generator)
        )

    places = torch.arange(1, frames, device=costs.device)
    if period <= frames - blend:
        last = frames
        ranking = jittered_costs().where(jump_lengths(costs) == period, torch.inf)
    else:  # up to this frame, jumps of one to two blends are at hand, and add up to any length
        last = frames - 2 * blend
        ranking = jump_scores(jittered_costs(), blend - 1)
        ranking[..., last - blend + 1 :] = torch.inf
    best = ranking.flatten(1).argmin(1, keepdim=True)
    inside = (places >= best % frames + blend) & (places <= (best // frames).clamp_max(last))
    # Players often hesitate where a file starts over, so that step should be an ordinary one.
    steps = distances.diagonal(1, 1, 2)
    oddness = (steps - steps.square().mean(1, keepdim=True).sqrt()).abs()
    oddness = oddness + COST_JITTER * uniform(steps.shape, steps, generator)
    home = places[oddness.where(inside, torch.inf).argmin(1)]

    laps = math.ceil(period / (MAX_LAP_CLIPS * frames))
    for start, stop in pairwise(period * lap // laps for lap in range(laps + 1)):
        yield from _lap(jittered_costs(), blend, home, stop - start)


def _lap(costs: Tensor, blend: int, home: Tensor, length: int) -> list[FrameBlend]:
    """Find the cheapest way from ``home`` back to it in exactly ``length`` frames."""
    rows = torch.arange(len(costs), device=costs.device)
    # totals[t][:, p] is the least cost of being about to show frame p at time t.
    totals = [torch.full_like(costs[:, 0], torch.inf).scatter(1, home.unsqueeze(1), 0.0)]
    sources = []
    for time in range(1, length + 1):
        played = pad(totals[-1], (1, -1), value=torch.inf)
        source = torch.full_like(played, -1, dtype=torch.long)
        if time >= blend:
            jumped, origin = (totals[time - blend].unsqueeze(2) + costs).min(1)
            jumped = pad(jumped, (blend, -blend), value=torch.inf)
            source = origin.roll(blend, 1).where(jumped < played, source)
            played = played.minimum(jumped)
        totals.append(played)
        sources.append(source)

    moments = []
    leaving, entering = home, home
    phase = torch.zeros_like(home)
    for source in reversed(sources):
        # Backward in time, a jump is met at its landing and left at its start.
        entering = leaving.where(phase == 0, entering)
        origin = source[rows, entering]
        landing = (phase == 0) & (origin >= 0)
        leaving = (origin + blend).where(landing, leaving) - 1
        entering = entering - 1
        phase = phase.masked_fill(landing, blend)
        moments.append(FrameBlend(leaving, entering, phase / (blend + 1)))
        phase = (phase - 1).clamp_min(0)
    return moments[::-1]

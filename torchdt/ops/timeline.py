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

from torchdt.checks import check_count
from torchdt.limits import check_compared
from torchdt.randomness import draw_index, uniform
from torchdt.tensors import divide, has_values
from torchdt.texture import Request

# Jumps that score this many times worse than the best are never taken.
WORST = 1.5
# A held frame or a black leader matches itself perfectly, and would freeze play. So a jump costs
# IDLE_COST more if the frames that it repeats move at under IDLE times the clip's pace.
IDLE, IDLE_COST = 0.5, 100
# The chance of a jump falls as this power of its score.
CHOOSINESS = 6
# A loop is planned in laps of at most so many lengths of the clip, to bound memory.
LAP = 3
# Each lap sees the costs raised by random shares up to this, so that laps and seeds differ.
VARIETY = 0.3
# A shorter clip is played to and fro until it has so many frames.
LEAST_FRAMES = 6
# A blend takes a third of a second if the clip can spare it, and longer until its fade moves by at
# most GENTLE typical steps a frame. Longer fades than that only show double images for longer.
USUAL_BLEND, GENTLE = 8, 0.65
# Where two frames cover more steps than this, motion is smooth. A fade then adds to it in full,
# where it would mask some of a rough motion, and so it must be gentler.
SMOOTH = 1.7


class Moment(NamedTuple):
    """One frame of output for each sample: a frame of the clip, giving way to another."""

    leaving: Tensor
    entering: Tensor
    share: Tensor


def to_and_fro(frames: int, device: torch.device) -> Tensor:
    """Return the order in which to take a clip's frames, so that it has room for a jump."""
    check_compared(frames)
    order = torch.arange(frames if frames == 1 else max(frames, LEAST_FRAMES), device=device)
    return frames - 1 - (order % max(1, 2 * frames - 2) - (frames - 1)).abs()


def in_steps(squared: Tensor) -> Tensor:
    """Turn squared distances between frames ``(..., T, T)`` into distances in RMS steps."""
    step = squared.diagonal(1, -2, -1).sum(-1)[..., None, None] / max(1, squared.shape[-1] - 1)
    return divide(squared.detach(), step.detach()).sqrt()


def gaps(costs: Tensor) -> Tensor:
    """Return how many frames each jump ``(i, j)`` goes back."""
    index = torch.arange(costs.shape[-1], device=costs.device)
    return index.unsqueeze(1) - index


def run_costs(distances: Tensor, blend: int) -> Tensor:
    """Return each jump's RMS distance over its ``blend`` frames; runs make direction count.

    Jumps that go back less than ``blend`` frames, or run past the end, cost infinity.
    """
    count = distances.shape[-1] - blend + 1
    total = torch.zeros_like(distances[..., :count, :count])
    for k in range(blend):
        total += distances[..., k : k + count, k : k + count].square()
    steps, back = distances.diagonal(1, -2, -1), gaps(total)
    travelled = torch.nn.functional.pad(steps, (1, 0)).cumsum(-1)[..., :count]
    pace = (travelled.unsqueeze(-1) - travelled.unsqueeze(-2)) / back.clamp_min(1)
    idle = pace < IDLE * steps.mean(-1)[..., None, None]
    costs = ((total / blend).sqrt() + IDLE_COST * idle).where(back >= blend, torch.inf)
    return torch.nn.functional.pad(costs, (0, blend - 1, 0, blend - 1), value=torch.inf)


def _handicapped(costs: Tensor) -> Tensor:
    """Add a price for jumping at all, so that one lucky match does not trap play in its span."""
    return costs + 2 * costs.amin((-2, -1), keepdim=True) + 0.1


def scores(costs: Tensor, blend: int) -> Tensor:
    """Rank jumps for endless play: by their cost for each frame of play that they gain."""
    back = gaps(costs)
    return (_handicapped(costs) / back.clamp_min(1)).where(back > blend, torch.inf)


def choose_blend(distances: Tensor) -> int:
    """Return the frames that a jump should take, with a warning if no length hides it."""
    frames = distances.shape[-1]
    longest = max(1, frames // 5)  # or a short clip would be little but fades
    blend = min(max(2, frames // 16), USUAL_BLEND, longest)
    if frames == 1 or not has_values(distances):
        return blend
    smooth = distances.diagonal(2, -2, -1).square().mean().sqrt() > SMOOTH
    while (fade := _fade(distances, blend)) > (
        GENTLE / 3 if smooth else GENTLE
    ) and blend < longest:
        blend = min(blend + max(1, blend // 2), longest)
    if fade > 1.4 * GENTLE:
        warnings.warn(
            f"the clip has no usable jump, so it will cross-fade visibly (blend={blend}); "
            "a longer clip, or one that returns to an earlier look, plays better",
            stacklevel=2,
        )
    return blend


def _fade(distances: Tensor, blend: int) -> float:
    """Return the typical steps a frame by which the best jump fades, in the worst of a batch."""
    costs = run_costs(distances, blend)
    best = scores(costs, blend).flatten(-2).argmin(-1, keepdim=True)
    return float(costs.flatten(-2).gather(-1, best).max()) / (blend + 1)


def check_blend(blend: int, frames: int) -> int:
    """Return ``blend`` if a clip of so many frames has room for it."""
    if check_count(blend, "blend") > max(1, frames // 3):
        raise ValueError(f"blend must be at most {frames // 3}, a third of the clip; got {blend}")
    return int(blend)


def play(distances: Tensor, blend: int, request: Request) -> Iterator[Moment]:
    """Yield moments, each field of shape ``lead``: for ever, or one loop. A still stays as it is.

    Args:
        distances: Between the clip's frames, ``([B,] T, T)``, in typical steps.
        blend: Frames that a jump takes, at most a third of ``T``.
        request: What is asked of the model.
    """
    frames = distances.shape[-1]
    flat = distances.detach().float().expand(*request.lead, -1, -1).reshape(-1, frames, frames)
    if frames == 1:
        zero = flat.new_zeros(len(flat))
        moments: Iterator[Moment] = repeat(Moment(zero.long(), zero.long(), zero))
    elif request.loop and request.frames:
        moments = _circle(flat, min(blend, request.frames), request.frames, request.generator)
    else:
        moments = _wander(run_costs(flat, blend), blend, request.generator)
    return (Moment(*(field.view(request.lead) for field in moment)) for moment in moments)


def _wander(costs: Tensor, blend: int, generator: Generator | None) -> Iterator[Moment]:
    """From wherever play lands, take one of the jumps still ahead, by its weight."""
    score = scores(costs, blend)
    score = score / score.amin((1, 2), keepdim=True)
    targets = score.pow(-CHOOSINESS).where(score < WORST, 0)
    weight = targets.sum(2)
    ahead = weight.flip(1).cumsum(1).flip(1)
    hazard = weight / ahead  # 1 at the last jump, which play never passes

    rows = torch.arange(len(costs), device=costs.device)
    leaving = (uniform(rows.shape, costs, generator) * (ahead > 0).sum(1)).long()
    entering, phase = leaving, torch.zeros_like(leaving)
    while True:
        starting = (phase == 0) & (uniform(rows.shape, costs, generator) < hazard[rows, leaving])
        entering = draw_index(targets[rows, leaving], generator).where(starting, entering)
        phase = phase + (starting | (phase > 0))
        yield Moment(leaving, entering, phase / (blend + 1))
        leaving, entering = entering.where(phase == blend, leaving) + 1, entering + 1
        phase = phase % blend


def _circle(
    distances: Tensor, blend: int, period: int, generator: Generator | None
) -> Iterator[Moment]:
    """Chain laps that all begin and end at one frame, inside a good jump's span."""
    costs, frames = run_costs(distances, blend), distances.shape[-1]

    def varied() -> Tensor:
        return _handicapped(costs) * (1 + VARIETY * uniform(costs.shape, costs, generator))

    places = torch.arange(1, frames, device=costs.device)
    if period <= frames - blend:
        last, ranking = frames, varied().where(gaps(costs) == period, torch.inf)
    else:  # up to this frame, jumps of one to two blends are at hand, and add up to any length
        last = frames - 2 * blend
        ranking = scores(varied(), blend - 1)
        ranking[..., last - blend + 1 :] = torch.inf
    best = ranking.flatten(1).argmin(1, keepdim=True)
    inside = (places >= best % frames + blend) & (places <= (best // frames).clamp_max(last))
    # Players often hesitate where a file starts over, so that step should be an ordinary one.
    steps = distances.diagonal(1, 1, 2)
    oddness = (steps - steps.square().mean(1, keepdim=True).sqrt()).abs()
    oddness = oddness + VARIETY * uniform(steps.shape, steps, generator)
    home = places[oddness.where(inside, torch.inf).argmin(1)]

    laps = math.ceil(period / (LAP * frames))
    for start, stop in pairwise(period * lap // laps for lap in range(laps + 1)):
        yield from _lap(varied(), blend, home, stop - start)


def _lap(costs: Tensor, blend: int, home: Tensor, length: int) -> list[Moment]:
    """Find the cheapest way from ``home`` back to it in exactly ``length`` frames."""
    pad, rows = torch.nn.functional.pad, torch.arange(len(costs), device=costs.device)
    # totals[t][:, p] is the least cost of being about to show frame p at time t.
    totals = [torch.full_like(costs[:, 0], torch.inf).scatter(1, home.unsqueeze(1), 0.0)]
    sources = []
    for time in range(1, length + 1):
        played = pad(totals[-1], (1, -1), value=torch.inf)
        source = torch.full_like(played, -1, dtype=torch.long)
        if time >= blend:
            jumped, origin = (totals[time - blend].unsqueeze(2) + costs).min(1)
            jumped, origin = pad(jumped, (blend, -blend), value=torch.inf), origin.roll(blend, 1)
            played, source = played.minimum(jumped), origin.where(jumped < played, source)
        totals.append(played)
        sources.append(source)

    moments = []
    leaving, entering, phase = home, home, torch.zeros_like(home)
    for source in reversed(sources):
        # Backward in time, a jump is met at its landing and left at its start.
        entering = leaving.where(phase == 0, entering)
        origin = source[rows, entering]
        landing = (phase == 0) & (origin >= 0)
        leaving, entering = (origin + blend).where(landing, leaving) - 1, entering - 1
        phase = phase.masked_fill(landing, blend)
        moments.append(Moment(leaving, entering, phase / (blend + 1)))
        phase = (phase - 1).clamp_min(0)
    return moments[::-1]

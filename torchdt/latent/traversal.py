"""A random walk along the embedded clip's trajectory (Liu et al., 2006, algorithm 1).

A move is three consecutive states: previous, current and next. A bridge is a cross-fade from one
segment of the clip to an earlier one, whose moves let the walk continue indefinitely.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, ClassVar, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchdt._core.limits import check_elements
from torchdt._core.request import Request
from torchdt._core.tracing import uncompiled
from torchdt.checks import check_count, check_positive
from torchdt.latent.parts import Dynamics, check_sequence, combine, gather_rows, prepare_states
from torchdt.ops.jumps import MAX_SCORE_RATIO, check_blend, choose_blend, jump_costs, jump_scores
from torchdt.randomness import draw_index, normal, uniform
from torchdt.tensors import MAX_BLOCK, as_float, divide, full_precision, nan_median, safe_sqrt

SMOOTHNESS = 12  # default of the paper's α
NEIGHBOURS = 5  # moves that are tried at each step
PERTURBATIONS = 16  # noise samples that are tried with each move
UNUSABLE_PENALTY = 1e4  # steps; added to the distance to an unusable move, so it is never chosen
LOOP_WALKS = 4  # independent walks that are searched for the segment that loops best

# A loop may be played faster or slower (time-warped) if its ends then match clearly better.
MAX_WARP = 0.2  # change in length, as a fraction of the period
WARP_PENALTY = 2.5  # steps by which a warp must at least reduce the gap between the ends

# `cdist`'s default, a matrix product, loses small distances to rounding.
EXACT_CDIST = "donot_use_mm_for_euclid_dist"


def choose_bridges(distances: Tensor, blend: int, count: int) -> tuple[Tensor, Tensor]:
    """Return the start and end frames ``(..., count)`` of the best jumps, or -1 for poor ones."""
    score = jump_scores(jump_costs(distances, blend), blend)
    frames = distances.shape[-1]
    limit = MAX_SCORE_RATIO * score.amin((-2, -1))
    index = torch.arange(frames, device=distances.device)
    starts, ends = [], []
    for _ in range(count):
        best_score, best = score.flatten(-2).min(-1)
        starts.append((best // frames).where(best_score < limit, -1))
        ends.append((best % frames).where(best_score < limit, -1))
        # Non-maximum suppression: nearby jumps would duplicate this bridge.
        near_start = (index - starts[-1].unsqueeze(-1)).abs() <= blend
        near_end = (index - ends[-1].unsqueeze(-1)).abs() <= blend
        score = score.masked_fill(near_start.unsqueeze(-1) & near_end.unsqueeze(-2), torch.inf)
    return torch.stack(starts, -1), torch.stack(ends, -1)


def moves_with_bridges(
    states: Tensor, distances: Tensor, blend: int, count: int
) -> tuple[Tensor, Tensor]:
    """Return the moves ``(..., M, 3, d)`` of the clip and its bridges, and a mask of usable ones.

    Frames after the start of the last bridge are a dead end, so their moves are unusable. With
    ``count=0``, the last frame cuts back to the first instead.
    """
    frames = states.shape[-2]
    index = torch.arange(frames, device=states.device)
    moves = states[..., torch.stack([(index - 1).relu(), index, (index + 1) % frames], -1), :]
    usable = torch.ones_like(states[..., 0], dtype=torch.bool)
    if count:
        starts, ends = choose_bridges(distances, blend, min(count, frames))
        offsets = torch.arange(-2, blend + 1, device=states.device)

        def segments_from(first: Tensor) -> Tensor:
            times = (first[..., None] + offsets).clamp(0, frames - 1)
            return states.unsqueeze(-3).take_along_dim(times[..., None], -2)

        leaving, entering = segments_from(starts), segments_from(ends)
        progress = (offsets + 1).relu().to(states) / (blend + 1)
        paths = leaving.lerp(entering, progress.unsqueeze(-1))
        moves = torch.cat([moves, paths.unfold(-2, 3, 1).mT.flatten(-4, -3)], -3)
        before_last = index < starts.amax(-1, keepdim=True) - 1
        usable = torch.cat([before_last, (starts >= 0).repeat_interleave(blend + 1, -1)], -1)
    # A repeated frame gives a move of zero length, on which the walk would get stuck.
    return moves, usable & (moves[..., 2, :] != moves[..., 1, :]).any(-1)


def best_loop_segment(
    walks: Tensor, unit: Tensor, starts: int, period: int, slack: int, blend: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the walk index, start and length of the segment whose end best matches its start.

    Args:
        walks: Several walks, ``(..., W, L, d)``.
        unit: The median step length, ``([B,] 1)``.
        starts: The segment must begin within the first ``starts`` states.
        period: The desired length of the segment.
        slack: The largest allowed difference from ``period``. Any difference is penalised.
        blend: The number of states over which the two ends are compared.
    """
    warps = torch.arange(-slack, slack + 1, device=walks.device)
    heads = starts + blend - 1
    tails = walks.narrow(-2, period - slack, heads + 2 * slack)
    squared = torch.cdist(walks[..., :heads, :], tails).square()
    columns = torch.arange(heads, device=walks.device).unsqueeze(1) + warps + slack
    squared = squared.gather(-1, columns.expand(*squared.shape[:-1], -1))
    gaps = squared.unfold(-2, blend, 1).mean(-1).sqrt()
    penalties = WARP_PENALTY * ((warps != 0) + warps.abs() / period)
    best = (divide(gaps, unit[..., None, None]) + penalties).flatten(-3).argmin(-1, True)
    row = best // len(warps)
    return row // starts, row % starts, period - slack + best % len(warps)


def _perturbations(
    like: Tensor, std: Tensor, generator: Generator | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each step's perturbations and Gumbel noise indefinitely, drawing them in blocks."""
    *lead, dimensions = like.shape
    while True:
        noise = std * normal((MAX_BLOCK, *lead, PERTURBATIONS, dimensions), like, generator, 2)
        draws = uniform((MAX_BLOCK, *lead, NEIGHBOURS * PERTURBATIONS), like, generator)
        gumbel = -(-draws.log()).log()
        yield from zip(noise, gumbel, strict=True)


class Traversal(Dynamics):
    """A random walk that copies each step from a nearby frame that moves in a similar direction.

    A loop is a segment of such a walk that returns close to its start, closed by a cross-fade. If
    none of the requested length does, as with a gait, one is played slightly faster or slower.

    Nothing is trainable. The model stores the clip's ``states``, the ``distances`` between frames,
    its ``moves`` (triples of consecutive states), a mask of the ``usable`` moves, and the options
    of :meth:`fit`.

    Example:
        >>> pair = {"embedding": dt.latent.PCA.fit, "dynamics": dt.latent.Traversal.fit}
        >>> model = dt.LatentTexture.fit(dt.examples.flag(60, (24, 32)), **pair)
        >>> model.sample(100).shape
        torch.Size([100, 3, 24, 32])

    References:
        Liu, Lin, Ahuja and Yang (2006), British Machine Vision Conference.
    """

    axes: ClassVar = {"states": "T d", "distances": "T T", "moves": "M 3 d", "usable": "M"}

    states: Tensor
    distances: Tensor
    moves: Tensor
    usable: Tensor
    blend: int
    neighbour_width: float
    noise_width: float
    window_width: float
    smoothness: float

    def __init__(self, *, blend: int, **fields: Any) -> None:
        for name in ("neighbour_width", "noise_width", "window_width", "smoothness"):
            fields[name] = check_positive(fields[name], name, or_zero=name != "window_width")
        super().__init__(blend=check_blend(blend, fields["states"].shape[-2]), **fields)

    @classmethod
    @uncompiled
    @full_precision()
    def fit(
        cls,
        states: Tensor,
        frames: Tensor | None = None,
        *,
        neighbour_width: float = 0.3,
        noise_width: float = 0.15,
        window_width: float = 0.1,
        smoothness: float = SMOOTHNESS,
        bridges: int = 4,
    ) -> Self:
        """Fit states ``([B,] T, d)``. Widths are in units of the median non-zero step.

        With ``neighbour_width=0`` and ``noise_width=0``, the walk replays the states up to the last
        bridge.

        Args:
            states: The clip's states, two or more.
            frames: The flattened frames, ``([B,] T, D)``, which are compared to find bridges. By
                default the states are compared.
            neighbour_width: The paper's σ_h: how far away a frame may be for its step to be copied.
            noise_width: The length of a typical perturbation, which is the paper's σ_p times √d.
            window_width: The paper's h: how far a state may drift from the clip's trajectory.
            smoothness: The paper's α: how strongly the walk prefers to keep its direction.
            bridges: The maximum number of bridges: cross-fades back to earlier frames, which keep
                the walk from stopping at the clip's end.
        """
        if neighbour_width == 0 and smoothness != SMOOTHNESS:
            warnings.warn(
                "neighbour_width=0 uses only the nearest frame: smoothness has no effect",
                stacklevel=2,
            )
        states, distances = prepare_states(check_sequence(states, "states"), frames)
        blend = choose_blend(distances)
        moves, usable = moves_with_bridges(
            states, distances, blend, check_count(bridges, "bridges", least=0)
        )
        return cls(
            states=states,
            distances=distances,
            moves=moves,
            usable=usable,
            blend=blend,
            neighbour_width=neighbour_width,
            noise_width=noise_width,
            window_width=window_width,
            smoothness=smoothness,
        )

    def _states(self, request: Request) -> Iterator[Tensor]:
        steps = safe_sqrt(as_float(self.states).diff(dim=-2).square().sum(-1))
        unit = nan_median(steps.where(steps > 0, torch.nan)).nan_to_num(0)
        return self._loop(request, unit) if request.loop else self._walk(request, unit)

    def _walk(self, request: Request, unit: Tensor) -> Iterator[Tensor]:
        lead, generator = request.lead, request.generator
        moves = as_float(self.moves)
        positions = moves[..., 1, :]
        arrivals = positions - moves[..., 0, :]
        departures = moves[..., 2, :] - positions
        penalty = torch.where(self.usable, 0.0, UNUSABLE_PENALTY)
        scale = divide(1, unit.detach())
        std = (self.noise_width * unit / math.sqrt(moves.shape[-1])).unsqueeze(-1)
        # Precompute the factors that are the same at every step.
        directions = self.smoothness * normalize(arrivals.detach(), dim=-1, eps=1e-8).mT
        neighbour_factor, window_factor = (
            math.sqrt(0.5) / (w or 1) for w in (self.neighbour_width, self.window_width)
        )
        neighbour_scale, neighbour_penalty = neighbour_factor * scale, neighbour_factor * penalty
        window_scale = window_factor * scale.unsqueeze(-1)
        window_penalty = window_factor * penalty.unsqueeze(-2)

        start = draw_index((-penalty.expand(*lead, -1)).softmax(-1), generator)
        if not (self.neighbour_width or self.noise_width):  # a replay starts at the first frame
            start = torch.zeros_like(start)
        state, velocity = gather_rows(positions, start), gather_rows(arrivals, start)
        for noise, gumbel in _perturbations(state, std, generator):
            yield state
            with torch.no_grad():
                distance = torch.cdist(state.unsqueeze(-2), positions, compute_mode=EXACT_CDIST)
                distance = torch.addcmul(neighbour_penalty, distance.squeeze(-2), neighbour_scale)
                if self.neighbour_width:  # algorithm 1, steps 1 and 2: weight nearby moves
                    heading = normalize(velocity, dim=-1, eps=1e-8)
                    agreement = combine(heading.unsqueeze(-2), directions).squeeze(-2)
                    logits, index = agreement.addcmul(distance, distance, value=-1).topk(NEIGHBOURS)
                else:
                    logits, index = distance.min(-1, keepdim=True)
            # Steps 3 and 4: perturb each motion, and weight it by a Parzen window on the clip.
            motions = gather_rows(departures, index.movedim(-1, 0)).movedim(0, -2)
            motions = (motions.unsqueeze(-2) + noise.unsqueeze(-3)).flatten(-3, -2)
            with torch.no_grad():
                drift = torch.cdist(state.unsqueeze(-2) + motions, positions)
                drift = torch.addcmul(window_penalty, drift, window_scale)
                window = drift.square_().neg_().logsumexp(-1).unflatten(-1, (-1, PERTURBATIONS))
                # Steps 5 and 6: sample one candidate by the Gumbel-max trick.
                scores = (window + logits.unsqueeze(-1)).flatten(-2)
                choice = (scores + gumbel[..., : scores.shape[-1]]).argmax(-1, keepdim=True)
            row = choice.unsqueeze(-1).expand_as(noise[..., :1, :])
            velocity = motions.gather(-2, row).squeeze(-2)
            state = state + velocity

    def _loop(self, request: Request, unit: Tensor) -> Iterator[Tensor]:
        assert request.frames is not None
        period, (starts, d) = request.frames, self.states.shape[-2:]
        blend, lead = min(self.blend, period), (LOOP_WALKS, *request.lead)
        slack = min(starts // 2, int(MAX_WARP * period))
        length = starts + period + slack + 2 * blend
        check_elements(length * d * math.prod(lead), "the loop", "ask for a shorter one")
        walks = torch.stack(list(islice(self._walk(replace(request, lead=lead), unit), length)), -2)

        walks = walks.movedim(0, -3)
        walk, start, span = best_loop_segment(
            walks.detach(), unit.detach(), starts, period, slack, blend
        )
        steps = torch.arange(period + blend, device=walks.device)
        index = (walk * length + start + steps * span // period).unsqueeze(-1)
        before, after = (walks.flatten(-3, -2).take_along_dim(index + k, -2) for k in (0, 1))
        segment = before.lerp(after, ((steps * span % period).to(walks) / period).unsqueeze(-1))
        weights = ((steps[:blend] + 1).to(segment) / (blend + 1)).unsqueeze(-1)
        fade = segment[..., period:, :].lerp(segment[..., :blend, :], weights)
        # Put the cross-fade in the middle, since video players often stall when a file restarts.
        loop = torch.cat([fade, segment[..., blend:period, :]], -2).roll((period - blend) // 2, -2)
        yield from loop.unbind(-2)

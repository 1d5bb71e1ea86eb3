"""Keeping solid objects whole, by showing one time of the clip throughout each of their regions.

References:
    Liao, Joshi and Hoppe (2013), ACM Transactions on Graphics.
    https://doi.org/10.1145/2461912.2461950
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchdt._core.properties import Properties
from torchdt._core.request import Request, frames_of
from torchdt.analysis.solids import MARGIN, Region, blend_length
from torchdt.checks import check_positive
from torchdt.effects.effect import Effect, Stage
from torchdt.ops.jumps import check_blend
from torchdt.ops.layering import layered
from torchdt.ops.morphology import bounding_box, feathered
from torchdt.randomness import uniform
from torchdt.replay.jump_schedule import FrameBlend
from torchdt.replay.scheduled_frames import render_frames
from torchdt.tensors import as_float, with_precision_of

# At a `length_weight` of 1, a change of speed by 1% counts as this many per cent more mismatch. It
# drops or repeats frames, so it pays only for an object whose motion is periodic.
STRETCH_COST = 12


class Replay(Effect):
    """Replay each region of solid objects, from the clip that the source stores.

    Args:
        weights: Each region's weight, at any resolution, ``([B,] K, h, w)``.
        costs: For each region, the mismatch of its best loop of each length, ``([B,] K, T)``.
        starts: The first frames of those loops.
        held: For each region, a frame at which it stands still instead, or -1, ``([B,] K)``.
        length_weight: A loop's mismatch is divided by this power of its length. At 1, a region
            repeats within a loop of the output only if that halves the mismatch.
        blend: The length of a cross-fade in frames; by default that for 25 frames a second.

    Example:
        >>> model = dt.VideoTexture.fit(dt.examples.flag(60, (24, 32)))
        >>> costs = torch.ones(1, 60)
        >>> model = with_effect(model, Replay(torch.eye(2)[None], costs, 0 * costs))
    """

    stage = Stage.REPLAY
    axes: ClassVar = {"weights": "K h w", "costs": "K T", "starts": "K T", "held": "K"}

    weights: Tensor
    costs: Tensor
    starts: Tensor
    held: Tensor | None
    length_weight: float
    blend: int

    def __init__(
        self,
        weights: Tensor,
        costs: Tensor,
        starts: Tensor,
        held: Tensor | None = None,
        length_weight: float = 1,
        blend: int | None = None,
    ) -> None:
        frames = costs.shape[-1]
        super().__init__(
            weights=weights,
            costs=costs,
            starts=starts,
            held=held,
            length_weight=min(1, check_positive(length_weight, "length_weight")),
            blend=blend_length(frames) if blend is None else check_blend(blend, frames),
        )

    @classmethod
    def of(cls, video: Tensor, regions: Sequence[Sequence[Region]], fps: float) -> Self:
        """Prepare the regions of each clip in ``([B,] T, C, H, W)``."""
        longest, like = max(regions, key=len), as_float(video.new_zeros(()))
        absent = longest[0]._replace(mask=torch.zeros_like(longest[0].mask))
        padded = (x for own in regions for x in (*own, *[absent] * (len(longest) - len(own))))
        rows = [
            (feathered(region.mask, MARGIN - 2), region.costs, region.starts) for region in padded
        ]
        fields = (torch.stack(field).to(like) for field in zip(*rows, strict=True))
        weights, costs, starts = (x.view(*video.shape[:-4], -1, *x.shape[1:]) for x in fields)
        return cls(weights, costs, starts, blend=blend_length(costs.shape[-1], fps))

    @property
    def changes_look(self) -> bool:
        return False

    def properties(self, inner: Properties) -> Properties:
        if inner.clip is None or inner.clip.shape[-4] != self.costs.shape[-1]:
            raise ValueError("the regions need a model that keeps their clip, and its layout")
        return replace(inner, any_width=False)

    def edit(
        self, blocks: Iterator[Tensor], request: Request, inner: Properties
    ) -> Iterator[Tensor]:
        assert inner.clip is not None
        weights = as_float(self.weights).reshape(-1, *self.weights.shape[-3:])
        phases = uniform((*request.lead, self.costs.shape[-2]), weights, request.generator)
        weights = interpolate(weights, request.size, mode="bilinear")
        layers = []
        for index, weight in enumerate(weights.unbind(1)):
            if weight.any():
                box = bounding_box(weight > 0)
                weight = weight.view(*self.batch_shape, 1, *request.size)[..., *box]
                clip = with_precision_of(inner.clip[..., *box], weights)
                layers.append((box, weight, self._replayed(index, clip, phases, request)))
        for frame in frames_of(blocks):
            for box, weight, replayed in layers:
                frame = layered(frame, next(replayed), weight, box)
            yield frame.unsqueeze(-4)

    def _replayed(
        self, index: int, clip: Tensor, phases: Tensor, request: Request
    ) -> Iterator[Tensor]:
        """Yield the frames of the box around one region, which repeats its best loop."""
        frames = self.costs.shape[-1]
        wanted, blend = request.frames if request.loop else None, self.blend
        length, laps = _best_loop(as_float(self.costs[..., index, :]), wanted, self.length_weight)
        start = self.starts[..., index, :].gather(-1, length.unsqueeze(-1)).squeeze(-1).long()
        held = -torch.ones_like(start) if self.held is None else self.held[..., index].long()
        offset = (phases[..., index] * length).long()

        def entry(time: int) -> FrameBlend:
            age = (offset + (time * laps * length // wanted if wanted else time)) % length
            fading = (age < blend) & (held < 0)
            entering = (start + age).where(held < 0, held).clamp(0, frames - 1)
            leaving = (entering + length * fading).clamp_max(frames - 1)
            return FrameBlend(leaving, entering, fading * (age + 1) / (blend + 1))

        return render_frames(clip, map(entry, count()), request.lead, "aligned")


def _best_loop(costs: Tensor, frames: int | None, power: float) -> tuple[Tensor, Tensor]:
    """Return the length of the loop to play, and how often it fits into ``frames``.

    A jump that matches matters more than the exact speed, so the loop is stretched to fit.
    """
    lengths = torch.arange(costs.shape[-1], device=costs.device).clamp_min(1)
    laps = ((frames or 1) / lengths).round().clamp_min(1)
    stretch = (laps * lengths / frames).log().abs() if frames else 0
    scores = (costs + 0.5) * (1 + STRETCH_COST * power * stretch) / lengths**power
    shortest = min(costs.shape[-1] // 4, (frames or costs.shape[-1]) // 2)
    best = scores.masked_fill(lengths < max(2, shortest), torch.inf).argmin(-1)
    return best, laps.long()[best]

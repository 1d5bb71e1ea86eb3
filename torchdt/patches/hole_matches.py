"""Finding the part of a video that best continues what lies around a hole."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import max_pool3d, pad

from torchdt.ops.template_matching import TemplateMatcher
from torchdt.patches.matching import PLANES, choose, equalise_spread, lbp_features
from torchdt.randomness import uniform
from torchdt.tensors import divide

COMPARED_FRAMES = 8  # maximum number of frames on which a block is compared
TIME_SHIFTS = 12  # maximum number of start times that are tried for a source
SEARCH_RADIUS = 4  # in blocks, around the known pixel that is nearest to the area being filled


class Window(NamedTuple):
    """A box in a video."""

    frames: slice
    rows: slice
    columns: slice

    def of(self, video: Tensor) -> Tensor:
        return video[self.frames, :, self.rows, self.columns]

    def within(self, outer: "Window") -> "Window":
        """Return this box in the coordinates of another that overlaps it."""
        pairs = zip(self, outer, strict=True)
        return Window(*(slice(max(0, a.start - b.start), a.stop - b.start) for a, b in pairs))


class SourceFinder:
    """Searches a clip ``(T, C, H, W)``, outside its ``hole``, for blocks to fill the hole with."""

    def __init__(self, video: Tensor, hole: Tensor, match: str, tolerance: float) -> None:
        self.video, self.hole, self.match, self.tolerance = video.detach(), hole, match, tolerance
        # The budget of feature planes is divided among the compared frames.
        self.planes_per_frame = math.ceil(PLANES / min(len(video), COMPARED_FRAMES))
        self._features: dict[int, Tensor] = {}

    def find(
        self, output: Tensor, empty: Tensor, window: Window, block: int, generator: Generator | None
    ) -> Window:
        """Return a close match to a window of the output, from among the least masked boxes."""
        region = _neighbourhood(self.hole, window, block)
        video, hole = region.of(self.video), region.of(self.hole)
        length, _, *shape = window.of(empty).shape
        times = _evenly_spaced(length, COMPARED_FRAMES)
        starts = _evenly_spaced(len(video) - length + 1, TIME_SHIFTS)

        def compare(segments: Iterable[Tensor], target: Tensor, weight: Tensor) -> Tensor:
            maps = (TemplateMatcher(frames).distances(target, weight) for frames in segments)
            return torch.stack([per_frame.sum(0) for per_frame in maps])

        distances, compared = [], [[start + time for time in times] for start in starts]
        if self.match != "pixels":
            target, weight = self._target_features(output, empty, window, times)
            if weight.any():  # the known border may be too thin or ragged for a complete code
                features = (self._source_features(frames, region) for frames in compared)
                distances.append(compare(features, target, weight))
        if self.match in ("pixels", "both") or not distances:
            target, weight = window.of(output)[times], (~window.of(empty)[times, 0]).to(video)
            distances.append(compare((video[frames] for frames in compared), target, weight))

        footprint = window.of(empty).any(0).to(video)
        missing = (hole[start : start + length].sum(0).to(video) for start in starts)
        overlap = torch.stack([TemplateMatcher(x).products(footprint).round() for x in missing])
        allowed = (overlap <= overlap.min() * 1.01 + 0.5).nonzero()
        per_criterion = torch.stack([maps[allowed.unbind(1)] for maps in distances]).sqrt()
        relative = divide(per_criterion, per_criterion.mean(1, keepdim=True))
        distance = equalise_spread(relative).mean(0)
        level = uniform((1,), distance.new_empty(0, dtype=torch.float32), generator)
        shift, y, x = map(int, allowed[choose(distance, self.tolerance, level)])
        corner = starts[shift], region.rows.start + y, region.columns.start + x
        return Window(*(slice(c, c + n) for c, n in zip(corner, (length, *shape), strict=True)))

    def _source_features(self, times: list[int], region: Window) -> Tensor:
        """Return the LBP-TOP features of a region at ``times``, caching each frame's."""
        for time in set(times) - self._features.keys():
            self._features[time] = lbp_features(
                self.video, self.match, [time], self.planes_per_frame
            )[0]
        return torch.stack([self._features[t][:, region.rows, region.columns] for t in times])

    def _target_features(
        self, output: Tensor, empty: Tensor, window: Window, times: list[int]
    ) -> tuple[Tensor, Tensor]:
        """Return a window's LBP-TOP features at ``times``, and their weights.

        The weight is 0 where a code depends on an empty pixel, and 1 elsewhere.
        """
        halo = Window(*(slice(max(0, part.start - 1), part.stop + 1) for part in window))
        first, rows, columns = window.within(halo)
        times = [first.start + time for time in times]
        features = lbp_features(halo.of(output), self.match, times, self.planes_per_frame)
        gaps = pad(halo.of(empty).transpose(0, 1).to(features), [1] * 6)
        touches_empty = max_pool3d(gaps, 3, 1)[0]
        return features[..., rows, columns], 1 - touches_empty[times][..., rows, columns]


def _neighbourhood(hole: Tensor, window: Window, block: int) -> Window:
    """Return the region to search: around the known pixel nearest to the window."""
    height, width = hole.shape[-2:]
    ys, xs = (torch.arange(n, device=hole.device) for n in (height, width))
    y, x = ((part.start + part.stop) // 2 for part in (window.rows, window.columns))
    distance = ((ys.unsqueeze(1) - y).square() + (xs - x).square()).float()
    y, x = divmod(int(distance.masked_fill(hole.all(0)[0], torch.inf).argmin()), width)
    reach = SEARCH_RADIUS * max(block, 3)
    return Window(slice(None), *(slice(max(0, c - reach), c + reach) for c in (y, x)))


def _evenly_spaced(length: int, max_count: int) -> list[int]:
    """Return up to ``max_count`` indices, evenly spaced from 0 to ``length - 1``."""
    n = min(length, max_count)
    return [round(index * (length - 1) / max(1, n - 1)) for index in range(n)]

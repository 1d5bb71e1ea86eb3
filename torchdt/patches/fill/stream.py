"""Planning a fill, and applying it to frames as they arrive."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice, pairwise

import torch
from torch import Generator, Tensor

from torchdt.ops.enlarging import enlarged
from torchdt.ops.layering import layered
from torchdt.ops.mirroring import Mirror
from torchdt.ops.morphology import (
    bounding_box,
    connected_components,
    dilate,
    feathered,
    reduced,
    resized,
)
from torchdt.ops.smooth_fill import FADE_FRAMES
from torchdt.patches.fill.collage import SURROUNDINGS, Collage
from torchdt.patches.fill.plate import Plate, fault_of
from torchdt.patches.fill.reveal import BLEND, Reveal
from torchdt.patches.fill.rim import RING, joined_to_moving, joined_to_static
from torchdt.tensors import as_float, block_length, divide

PLAN_SIDE = 128  # pixels along the shorter side, at most, at which moving holes are followed
SAMPLED_PAIRS = 16  # of consecutive frames, evenly spaced, from which a fill is planned
GROUPING = 0.05  # fraction of the shorter side; holes that are closer are filled together

# A frame ``(C, H, W)``, and its hole ``(H, W)``.
Masked = tuple[Tensor, Tensor]


def sampled_times(frames: int) -> list[int]:
    """Return the frames that :class:`Fill` needs for its plan: pairs of consecutive ones."""
    starts = range(0, max(1, frames - 1), -(-frames // SAMPLED_PAIRS))
    return [min(start + k, frames - 1) for start in starts for k in (0, 1)]


class Fill:
    """The plan for one clip. Iterate over it for the filled frames.

    Args:
        holes: One hole ``(1, H, W)``, or that of each frame ``(T, h, w)`` at any resolution.
        samples: The frames at :func:`sampled_times`.
        frames: Gives all the frames. They are read twice if the lags leave part of a hole hidden.
        sample_from: Where to copy from, ``(H, W)``; by default anywhere.
        max_lag: How many frames away a place may be copied from, which bounds the memory.
        generator: The source of randomness.
    """

    def __init__(
        self,
        holes: Tensor,
        samples: Iterable[Masked],
        frames: Callable[[], Iterable[Masked]],
        sample_from: Tensor | None,
        max_lag: int,
        generator: Generator | None,
    ) -> None:
        pictures, masks = zip(*((x.detach().cpu(), hole.cpu()) for x, hole in samples), strict=True)
        size, holes = masks[0].shape, holes.cpu()
        allowed = torch.ones_like(masks[0]) if sample_from is None else sample_from.cpu()
        self.reach = None if sample_from is None else 2 * RING
        self.frames = frames
        self.reveal: Reveal | None = None
        self.plate: Plate | None = None
        if len(holes) > 1 and (holes != holes[0]).any():
            cells = reduced(holes, PLAN_SIDE)
            # The margin holds an object's fringe, and the cells that straddle its outline.
            wider = dilate(cells, 1 + round(RING * cells.shape[1] / size[0] / 2))
            cells = wider if 2 * (~wider).sum() > (~cells).sum() else cells
            self.reveal = Reveal(cells, ~resized(~allowed, cells.shape[1:]), max_lag)
            unseen = self.reveal.hidden
            if unseen.any():
                self.plate = Plate(frames(), resized(dilate(unseen, BLEND), size) & allowed)
                unseen = unseen & reduced(~self.plate.used, PLAN_SIDE)
            self.collage_weight = feathered(dilate(unseen, BLEND), BLEND)
            areas = torch.stack([cells.any(0), unseen, self.collage_weight > 0])
            anywhere, hidden, covered = resized(areas, size)
            self.context = FADE_FRAMES * _changes_suddenly(cells)
        else:
            anywhere = hidden = covered = resized(holes[0], size)
            self.context = 0

        self.parts: list[Part] = []
        coarse = reduced(anywhere, PLAN_SIDE)
        groups = connected_components(dilate(coarse, 1 + round(GROUPING * min(coarse.shape) / 2)))
        pairs, known = _completed_samples(torch.stack(pictures), torch.stack(masks))
        known = known & ~hidden
        for group in range(1, int(groups.max()) + 1):
            own = resized(groups == group, size)
            collage = None
            if (hidden & own).any():
                wanted = dilate(covered & own, RING)
                collage = Collage(pairs, known, wanted, known & allowed, generator)
                if sample_from is None:  # or else other colours are asked for
                    self._check(collage, pairs[:, 0], known, hidden & own)
            self.parts.append(Part(anywhere & own, collage))

    def _check(self, collage: Collage, samples: Tensor, known: Tensor, hole: Tensor) -> None:
        """Try a collage on one frame, and if it is wrong, fall back to the plain background."""
        if collage.shift_map is None or not (near := known & dilate(hole, SURROUNDINGS)).any():
            return
        trial = collage(as_float(samples[len(samples) // 2, None]), known[None, None])[0]
        if fault := fault_of(trial, hole, samples[..., near], self.plate):
            warnings.warn(
                f"patches copied into a hole would {fault}, so it gets a plain background; "
                "`sample_from` says where to copy from",
                stacklevel=1,
            )
            collage.shift_map = None
            if self.plate:
                self.plate.used |= self.plate.seen & dilate(hole, SURROUNDINGS)

    def __iter__(self) -> Iterator[Tensor]:
        """Yield the filled frames in their own dtype, holding only those that are still needed."""
        lags = [0, *(self.reveal.lags if self.reveal else ())]
        behind, ahead = self.context + 2 * BLEND - min(lags), self.context + 2 * BLEND + max(lags)
        source, held, start = enumerate(self.frames()), dict[int, Masked](), 0
        held.update(islice(source, 1))
        largest = max((held[0][0][..., *part.outer].numel() for part in self.parts), default=1)
        length = max(self.context, block_length(largest // 4, held[0][0].device))
        while True:
            held.update(islice(source, start + length + ahead - 1 - max(held)))
            chunk = range(start, min(start + length, max(held) + 1))
            if not chunk:
                return
            times = [t for t in range(start - self.context, chunk.stop + self.context) if t in held]
            results = [held[time][0].clone() for time in chunk]
            for part in self.parts:
                self._paste(part, times, held, dict(zip(chunk, results, strict=True)))
            yield from results
            start = chunk.stop
            for time in [time for time in held if time < min(start - behind, max(held))]:
                del held[time]

    def _paste(
        self, part: "Part", times: list[int], held: Mapping[int, Masked], results: dict[int, Tensor]
    ) -> None:
        """Fill a part in some frames, given the ``times`` that also hold their context."""
        if part.collage is None:  # only where the hole is now costs time
            area = torch.zeros_like(held[times[0]][1], device="cpu")
            area[part.box] = (
                part.area & torch.stack([held[t][1][part.box] for t in results]).any(0).cpu()
            )
            if not area.any():
                return
            part = Part(area, None)
        holes = torch.stack([held[time][1][part.box] for time in times]).unsqueeze(1)
        own = holes & part.area.to(holes.device)
        for time, pixels, hole in zip(
            times, self._filled(part, times, held, holes), own, strict=True
        ):
            if time in results:
                inside = results[time][..., *part.box]
                inside.copy_(layered(inside.clone(), pixels, hole))

    def _filled(
        self, part: "Part", times: list[int], held: Mapping[int, Masked], holes: Tensor
    ) -> Tensor:
        """Return the fill of a part's box at some times."""
        known = ~torch.stack([held[time][1][part.outer] for time in times]).unsqueeze(1)
        frames = as_float(torch.stack([held[time][0][..., *part.outer] for time in times]))
        frames = frames.where(known, 0)
        own = frames[..., *part.inner]
        if self.reveal is None:
            assert part.collage is not None
            fill = part.collage(frames, known)[..., *part.inner]
            ring = dilate(holes[:1], RING) & ~holes[:1]
            fill = joined_to_static(own, fill, ring, part.mirror(~holes[:1]), self.reach)
            # The renderer's gain and the rim's correction can overshoot.
            low, high = (frames.masked_fill(~known, x) for x in (torch.inf, -torch.inf))
            return fill.clamp(low.amin((2, 3), True), high.amax((2, 3), True))
        revealed, weight = self._revealed(part, times, held, frames)
        fill, valid = revealed[..., *part.inner], (weight > 0)[..., *part.inner]
        mix = None
        if part.collage is not None:
            around = part.collage(frames.where(known, revealed), known | (weight > 0))
            share = _enlarged(self.collage_weight, held[times[0]][1].shape)[part.outer].to(frames)
            mix = divide((1 - weight) * share, weight + (1 - weight) * share)[..., *part.inner]
            fill, valid = fill.lerp(around[..., *part.inner], mix), valid | (mix > 0)
        ring = ~holes & valid & dilate(holes.any(0) if self.context else holes, RING)
        return joined_to_moving(own, fill, ring, None if self.reach else mix)

    def _revealed(
        self, part: "Part", times: list[int], held: Mapping[int, Masked], like: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return what other times show of a part's surroundings, and its total weight."""
        assert self.reveal is not None
        pictures, totals, size = [], [], held[times[0]][1].shape
        for time in times:
            nearby = self.reveal.holes[max(0, time - self.context) : time + self.context + 1]
            picture, total = torch.zeros_like(like[0]), torch.zeros_like(like[0, :1])
            for source, cells in self.reveal.weights(time, dilate(nearby.any(0), RING)):
                frame, hole = held[source]
                seen = ~hole[part.outer]
                weight = _enlarged(cells, size)[part.outer].to(like) * seen
                picture = picture + as_float(frame[..., *part.outer]).where(seen, 0) * weight
                total = total + weight
            if self.plate:
                rest = (1 - total).relu() * self.plate.used[part.outer].to(like)
                picture, total = picture + rest * self.plate.image[..., *part.outer], total + rest
            pictures.append(divide(picture, total))
            totals.append(total.clamp_max(1))
        return torch.stack(pictures), torch.stack(totals)


class Part:
    """A group of nearby holes: its ``box``, and the ``outer`` box that also holds its sources."""

    def __init__(self, area: Tensor, collage: Collage | None) -> None:
        self.box, self.collage = bounding_box(dilate(area, RING)), collage
        self.area = area[self.box]
        boxes = [self.box, *([collage.box] if collage else [])]
        rows, columns = (
            slice(min(s.start for s in sides), max(s.stop for s in sides))
            for sides in zip(*boxes, strict=True)
        )
        self.outer = rows, columns
        self.inner = _within(self.box, self.outer)
        if collage is not None:
            collage.box = _within(collage.box, self.outer)
        self._mirror: Mirror | None = None

    def mirror(self, known: Tensor) -> Mirror:
        """Return the mirror of a static hole, which is computed once."""
        self._mirror = self._mirror or Mirror.of(known)
        return self._mirror


def _within(box: tuple[slice, slice], outer: tuple[slice, slice]) -> tuple[slice, slice]:
    rows, columns = (
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True)
    )
    return rows, columns


def _enlarged(cells: Tensor, size: torch.Size) -> Tensor:
    return enlarged(cells[None, None], size)[0, 0]


def _changes_suddenly(holes: Tensor) -> bool:
    """Tell whether most of a hole appears or vanishes, rather than moves."""
    changes = (pair for a, b in pairwise(holes) for pair in ((a, b), (b, a)))
    return any(2 * (a & ~dilate(b, 2 * BLEND)).sum() > a.sum() for a, b in changes)


def _completed_samples(frames: Tensor, holes: Tensor) -> tuple[Tensor, Tensor]:
    """Return pairs of frames in which a moving hole shows another pair, and where that worked."""
    pairs, hidden = frames.unflatten(0, (-1, 2)), holes.unflatten(0, (-1, 2)).any(1)
    if (hidden != hidden[0]).any():
        first_seen = (~hidden).byte().argmax(0).expand(1, *pairs.shape[1:])
        pairs = pairs.gather(0, first_seen).where(hidden[:, None, None], pairs)
    known = ~hidden.all(0)
    return pairs.where(known, 0), known

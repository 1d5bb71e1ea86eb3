"""The circular neighbourhoods that hard and soft LBP codes compare with the centre pixel."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchdt._core.limits import check_elements
from torchdt.checks import (
    check_channels_first,
    check_count,
    check_finite,
    check_positive,
    check_tensor,
)
from torchdt.tensors import as_float, chunk_length

Points = int | Sequence[int]
Radius = float | Sequence[float]
Offset = tuple[int, int, int]

MAX_POINTS = 63  # one bit each in an int64, excluding its sign bit
# The (row, column) axes of the planes XY, XT and YT, as indices into (time, height, width).
PLANES = ((1, 2), (0, 2), (0, 1))
TEMPORARIES = 2  # approximate number of chunk-sized tensors in memory at once


@dataclass(frozen=True)
class Circles:
    """The number of points on each plane, and the radii along time, height and width."""

    points: tuple[int, ...]
    radii: tuple[float, ...]

    @classmethod
    def of_image(cls, image: Tensor, points: int, radius: float) -> tuple["Circles", Tensor]:
        """Check the arguments, and view ``(..., H, W)`` as videos ``(N, 1, 1, H, W)``."""
        check_tensor(image, "image", "H, W")
        check_finite(image, "image")
        radius = check_positive(radius, "radius")
        circles = cls((_check_points(points),), (0, radius, radius))
        return circles, _flatten_batch(image[..., None, None, :, :])

    @classmethod
    def of_video(cls, video: Tensor, points: Points, radius: Radius) -> tuple["Circles", Tensor]:
        """Check the arguments, and view ``(..., T, C, H, W)`` as ``(N, T, C, H, W)``."""
        check_tensor(video, "video", "T, C, H, W")
        check_channels_first(video, "video")
        check_finite(video, "video")
        return cls.in_three_planes(points, radius), _flatten_batch(video)

    @classmethod
    def in_three_planes(cls, points: Points, radius: Radius) -> "Circles":
        """Check the points and radii of LBP-TOP."""
        counts = tuple(map(_check_points, _as_triple(points, "points", "XY, XT, YT")))
        radii = (check_positive(r, "radius") for r in _as_triple(radius, "radius", "T, H, W"))
        return cls(counts, tuple(radii))

    @property
    def halo(self) -> list[int]:
        """The padding that the circles need along time, height and width."""
        return [math.ceil(radius) for radius in self.radii]

    def taps(self, plane: int) -> list[list[tuple[Offset, float]]]:
        """Return the pixels and weights that interpolate each point of a plane.

        The centre pixel is omitted, since its difference from itself is zero.
        """
        row_axis, column_axis = PLANES[plane]
        circle = []
        for point in range(self.points[plane]):
            angle = 2 * math.pi * point / self.points[plane]
            rows = _linear_taps(-self.radii[row_axis] * math.sin(angle))
            columns = _linear_taps(self.radii[column_axis] * math.cos(angle))
            taps = []
            for (row, row_weight), (column, column_weight) in product(rows, columns):
                t, y, x = ({row_axis: row, column_axis: column}.get(axis, 0) for axis in range(3))
                if row or column:
                    taps.append(((t, y, x), row_weight * column_weight))
            circle.append(taps or [((0, 0, 0), 1.0)])
        return circle

    def padded(self, videos: Tensor) -> Tensor:
        """Convert videos ``(N, T, C, H, W)`` to floats, and replicate-pad them by :attr:`halo`."""
        self._check_padding(videos.shape)
        padded = as_float(videos)
        # Compiled, `cat` fills one buffer, whereas `pad` would clamp an index on every read.
        for axis, halo in zip((4, 3, 1), reversed(self.halo), strict=True):
            first, last = padded.narrow(axis, 0, 1), padded.narrow(axis, -1, 1)
            padded = torch.cat([first] * halo + [padded] + [last] * halo, axis)
        return padded

    def chunks(self, videos: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield each chunk's batch slice, frame slice, and frames padded by :attr:`halo`."""
        count, frames = videos.shape[:2]
        length = chunk_length(TEMPORARIES * math.prod(videos.shape[2:]), videos.device)
        items = max(1, length // frames)
        self._check_padding((min(items, count), min(length, frames), *videos.shape[2:]))
        t, y, x = self.halo
        for first in range(0, count, items):
            for start in range(0, frames, length):
                stop = min(start + length, frames)
                part = videos[first : first + items, max(0, start - t) : stop + t]
                pads = (x, x, y, y, max(0, t - start), max(0, stop + t - frames))
                padded = torch.nn.functional.pad(as_float(part).transpose(1, 2), pads, "replicate")
                yield slice(first, first + items), slice(start, stop), padded.transpose(1, 2)

    def _check_padding(self, shape: Sequence[int]) -> None:
        (count, frames, channels, height, width), (t, y, x) = shape, self.halo
        voxels = (frames + 2 * t) * (height + 2 * y) * (width + 2 * x)
        check_elements(count * channels * voxels, "the padded video", "lower radius")

    def differences(self, padded: Tensor, plane: int) -> Iterator[tuple[Tensor, float]]:
        """Yield each point's value minus the centre's, as a tensor and a positive factor to apply.

        Interpolating differences rather than values makes a flat region give exactly zero.
        """
        t, y, x = self.halo
        _, frames, _, height, width = padded.shape

        def shifted(dt: int, dy: int, dx: int) -> Tensor:
            return padded[
                :, t + dt : frames - t + dt, :, y + dy : height - y + dy, x + dx : width - x + dx
            ]

        centre = shifted(0, 0, 0)
        cache: dict[Offset, Tensor] = {}
        for taps in self.taps(plane):
            for offset, _ in taps:
                if offset not in cache:
                    cache[offset] = shifted(*offset) - centre
            (offset, factor), *others = taps
            total = cache[offset]
            for count, (offset, weight) in enumerate(others):
                add = total.add_ if count else total.add  # the first must spare the cache
                total = add(cache[offset], alpha=weight / factor)
            yield total, factor


def _linear_taps(position: float) -> list[tuple[int, float]]:
    """Return the pixels on either side of a position and their weights, omitting zero weights."""
    position = round(position, 5)  # as scikit-image does, so points on the axes are exact
    floor = math.floor(position)
    pairs = (floor, 1 - (position - floor)), (floor + 1, position - floor)
    return [(pixel, weight) for pixel, weight in pairs if weight > 0]


def _check_points(points: int) -> int:
    if check_count(points, "points") > MAX_POINTS:
        raise ValueError(f"points must be at most {MAX_POINTS}, to fit an int64; got {points}")
    return int(points)


def _as_triple(value: Any, name: str, meaning: str) -> Sequence[Any]:
    if isinstance(value, Sequence) and len(value) != 3:
        raise ValueError(f"{name} must be one number, or three for ({meaning}); got {value!r}")
    return value if isinstance(value, Sequence) else [value] * 3


def _flatten_batch(videos: Tensor) -> Tensor:
    if videos.numel() == 0:
        raise ValueError("the input is empty; patterns need at least one pixel")
    return videos.reshape(-1, *videos.shape[-4:])

"""Rendering patches from the clip's own YUV planes: half the values, and no conversion.

The planes are decoded in a second pass, once the model is fitted. Holding them beside the RGB
frames from the start would be no faster, and would take half as much memory again.
"""

import warnings
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchdt.io.read import Reader
from torchdt.io.yuv import FROM_RGB, Planes

YUV_SUFFIXES = ".mp4", ".mov", ".webm"


class Originals(NamedTuple):
    """Where a clip's planes are stored. They stand for the clip until it is edited."""

    path: Path
    numbers: range
    """The numbers of the clip's frames in the file."""
    identity: tuple[Any, ...]
    may_overwrite: bool = False
    """Whether the model is sampled only once, so that the planes may take its clip's memory."""

    @classmethod
    def of(cls, clip: Tensor, path: Path, numbers: range) -> Self:
        return cls(path, numbers, _identity(clip))

    def match(self, clip: Tensor) -> bool:
        return not clip.is_inference() and _identity(clip) == self.identity

    def frames(
        self,
        model: Any,
        count: int,
        size: tuple[int, int] | None,
        loop: bool,
        generator: torch.Generator,
    ) -> Iterator[Planes] | None:
        """Return the frames of a sample, if the model only rearranges patches in time."""
        if not hasattr(model, "_companion_frames") or not self.match(clip := model._stored):
            return None
        if size not in (None, model.frame_shape[1:]) or model._properties.is_still:
            return None
        if model.layout != "fixed" or model.stride < 2:
            return None
        planes = Planes.in_place_of(clip if self.may_overwrite else torch.empty_like(clip))
        views = [(planes.luma, FROM_RGB[:1]), (planes.chroma, FROM_RGB[1:])]
        frames = model._companion_frames(views, count, loop, generator)
        self._decode(planes)
        return _beside_encoder(frames)

    def _decode(self, planes: Planes) -> None:
        reader = Reader(self.path, self.numbers.start, len(self.numbers))
        with warnings.catch_warnings(action="ignore"), closing(reader.decode()) as frames:
            for index, frame in enumerate(frames):
                planes.put(index, frame.planes)
        if len(reader.times) != len(self.numbers):
            raise ValueError(f"{self.path} changed while it was being read")


def _identity(clip: Tensor) -> tuple[Any, ...]:
    return clip.data_ptr(), clip.shape, clip.is_inference() or clip._version


def _beside_encoder(frames: Iterator[tuple[Tensor, ...]]) -> Iterator[Planes]:
    """Render on half of the threads. Encoding costs as much, and threads that wait cost more."""
    threads = torch.get_num_threads()
    torch.set_num_threads(max(1, threads // 2))
    try:
        yield from (Planes(*parts) for parts in frames)
    finally:
        torch.set_num_threads(threads)

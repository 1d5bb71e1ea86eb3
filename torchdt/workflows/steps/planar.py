"""Rendering a movie from the clip's own YUV planes: half the values, and no conversion."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchdt.io.yuv import FROM_RGB, Planes
from torchdt.patches.patch_texture import PatchTexture
from torchdt.patches.video_texture import VideoTexture
from torchdt.texture import Texture

YUV_SUFFIXES = ".mp4", ".mov", ".webm"
# The clip is held in both forms, beside the encoder's own frames.
MAX_BYTES = 1_850_000_000
ENCODER_BYTES_PER_PIXEL = 200


def may_use_planes(output: Path, method: str) -> bool:
    return output.suffix.lower() in YUV_SUFFIXES and method in ("auto", "patch", "videotexture")


def planes_fit(frames: int, size: tuple[int, int]) -> bool:
    """Tell whether a clip of RGB bytes leaves room for its planes too."""
    return (4.5 * frames + ENCODER_BYTES_PER_PIXEL) * size[0] * size[1] <= MAX_BYTES


class Originals(NamedTuple):
    """The planes that a clip was decoded from. They stand for it until it is edited."""

    planes: Planes
    identity: tuple[Any, ...]

    @classmethod
    def of(cls, clip: Tensor, planes: Planes) -> Self:
        return cls(planes, _identity(clip))

    def match(self, clip: Tensor) -> bool:
        return not clip.is_inference() and _identity(clip) == self.identity

    def frames(
        self,
        model: Texture,
        count: int,
        size: tuple[int, int] | None,
        loop: bool,
        generator: torch.Generator,
    ) -> Iterator[Planes | Tensor] | None:
        """Return the frames of a sample, if the model only rearranges the clip in time."""
        if not isinstance(model, PatchTexture | VideoTexture) or not self.match(model._stored):
            return None
        if size not in (None, model.frame_shape[1:]) or model._is_still:
            return None
        if isinstance(model, VideoTexture):
            stored = [Planes(*frame) for frame in zip(*self.planes, strict=True)]
            return model._played(stored, count, size, loop, generator)
        if model.layout != "fixed" or model.stride < 2:
            return None
        views = [(self.planes.luma, FROM_RGB[:1]), (self.planes.chroma, FROM_RGB[1:])]
        return _beside_encoder(model._companion_frames(views, count, loop, generator))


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

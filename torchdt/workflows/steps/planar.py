"""Rendering patches from the clip's own YUV planes: half the values, and no conversion.

The planes are decoded in a second pass, once the model is fitted. Holding them beside the RGB
frames from the start would be no faster, and would take half as much memory again.
"""

import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from torchdt._core.request import Request
from torchdt.auto.fitting import Fit
from torchdt.io.files import PathLike
from torchdt.io.read import Reader
from torchdt.io.yuv import FROM_RGB, Planes, siting_of
from torchdt.texture import source_and_effects

YUV_SUFFIXES = ".mp4", ".mov", ".webm"


def planar_frames(fit: Fit, request: Request, may_overwrite: bool) -> Iterator[Planes] | None:
    """Return the frames of a sample, if the model only rearranges its file's patches in time.

    With ``may_overwrite`` the planes take the memory of the model's clip, which is then lost.
    """
    model: Any = fit.model
    if fit.planes is None or fit.method != "patch" or source_and_effects(model)[1]:
        return None
    if model.layout != "fixed" or model.stride < 2 or model._properties.is_still:
        return None
    if not (clip := model._stored).is_cpu:
        return None
    planes = Planes.in_place_of(clip if may_overwrite else torch.empty_like(clip))
    views = [(planes.luma, FROM_RGB[:1]), (planes.chroma, FROM_RGB[1:])]
    frames = model._companion_frames(views, request.frames, request.loop, request.generator)
    siting = _decode(*fit.planes, planes)
    return _beside_encoder(frames, siting)


def _decode(path: PathLike, numbers: range, planes: Planes) -> str:
    """Fill the planes, and return the siting of their chroma."""
    reader = Reader(path, numbers.start, len(numbers))
    with warnings.catch_warnings(action="ignore"), closing(reader.decode()) as frames:
        for index, frame in enumerate(frames):
            planes.put(index, frame.planes)
    if len(reader.times) != len(numbers):
        raise ValueError(f"{path} changed while it was being read")
    return siting_of(frame.planes)


def _beside_encoder(frames: Iterator[tuple[Tensor, ...]], siting: str) -> Iterator[Planes]:
    """Render on half of the threads. Encoding costs as much, and threads that wait cost more."""
    threads = torch.get_num_threads()
    torch.set_num_threads(max(1, threads // 2))
    try:
        yield from (Planes(luma, chroma, siting) for luma, chroma in frames)
    finally:
        torch.set_num_threads(threads)

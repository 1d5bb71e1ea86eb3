"""Opening a workflow's input: a saved model, or as much of a clip as suits a fit."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from torchdt.checks import check_size
from torchdt.io.files import Playback
from torchdt.io.models import is_model, read_model
from torchdt.io.read import count_frames, read_clip, resampled
from torchdt.limits import usual_part
from torchdt.texture import Texture
from torchdt.workflows.settings import Excerpt


class Source(NamedTuple):
    """An input: a clip or a saved model."""

    path: Path
    content: Tensor | Texture
    playback: Playback


def edit(excerpt: Excerpt, frame: Tensor) -> Tensor:
    """Crop and rescale one frame."""
    height, width = frame.shape[-2:]
    if box := excerpt.crop:
        top = (height - box.height) // 2 if box.top is None else box.top
        left = (width - box.width) // 2 if box.left is None else box.left
        if not (0 <= top <= height - box.height and 0 <= left <= width - box.width):
            raise ValueError(f"`crop` reaches outside the frame, which is {width}x{height}")
        frame = frame[:, top : top + box.height, left : left + box.width].clone()
    if excerpt.scale is None or isinstance(excerpt.scale, tuple):
        return resampled(frame, excerpt.scale)
    size = [max(1, round(length * excerpt.scale)) for length in frame.shape[-2:]]
    return resampled(frame, check_size(size, "`scale`"))


def read_excerpt(path: Path, excerpt: Excerpt) -> tuple[Tensor, Playback]:
    """Read exactly what the flags select."""
    return read_clip(path, excerpt.start, excerpt.length, partial(edit, excerpt))


def open_source(path: Path, excerpt: Excerpt, values: int) -> Source:
    """Read a saved model, or a clip of at most so many numbers unless the flags insist."""
    if path.suffix.lower() == ".bvh":
        raise ValueError(f"{path} is motion capture, which only synth takes")
    if not is_model(path):
        return Source(path, *read_excerpt(path, _usual_part(path, excerpt, values)))
    if excerpt != Excerpt():
        raise ValueError(
            f"{path} is a model; `start`, `length`, `crop` and `scale` apply to clips only"
        )
    model, playback = read_model(path)
    if model.batch_shape:
        raise ValueError(f"{path} holds a batch of models; sample it from Python")
    return Source(path, model, playback)


def _usual_part(path: Path, excerpt: Excerpt, values: int) -> Excerpt:
    """Choose whichever of the scale and the length the flags leave open, with a notice."""
    with warnings.catch_warnings(action="ignore"):  # the reading proper gives them
        channels, height, width = read_excerpt(path, replace(excerpt, length=1))[0].shape[1:]

    def frames_up_to(most: int) -> int:
        return count_frames(path, excerpt.start + most) - excerpt.start

    size, length = usual_part(
        (channels, height, width),
        frames_up_to,
        values,
        rescale=excerpt.scale is None,
        length=excerpt.length,
    )
    limits = []
    if size != (height, width):
        excerpt = replace(excerpt, scale=size)
        limits.append(f"at {size[1]}x{size[0]} (see `scale`)")
    if length != excerpt.length:
        excerpt = replace(excerpt, length=length)
        limits.append(f"for {length} frames (see `start` and `length`)")
    if limits:
        warnings.warn(f"{path} is large, so it is read {' and '.join(limits)}", stacklevel=1)
    return excerpt

"""What a decoder hands to the reader."""

import sys
from collections.abc import Callable, Generator
from contextlib import closing
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdt.tensors import stored_as

EVERY_FRAME = range(sys.maxsize)


class StartPastEndError(ValueError):
    """The first frame asked for does not exist."""


class Frame(NamedTuple):
    """One frame of a file, converted on demand. Only a movie's outlives the next frame's read."""

    array: Callable[[], NDArray[Any]]
    """Returns ``(H, W[, C])``, integer or float: grey or RGB, then any alpha."""
    time: Fraction | None = None
    """When it is shown, in seconds."""
    duration: Fraction = Fraction(0)
    rate: Fraction | None = None
    """The frame rate that the file claims."""
    aspect: Fraction = Fraction(1)
    opaque: bool = False
    """Whether it is known to have no alpha, without converting its pixels."""
    bits: int | None = None
    """The precision of its values, where that is less than the array's."""
    thumbnail: Callable[[int], NDArray[Any]] | None = None
    """Returns the array with the given shorter side; present if that is cheaper than ``array``."""
    hdr: bool = False
    """Whether it is tone-mapped from HDR."""
    first_size: tuple[int, int] | None = None
    """The ``(H, W)`` of a movie's first frame, to which a frame of another size is scaled."""
    planes: Any = None
    """PyAV's frame, if it is shown as stored, and is already in the form of ``io.yuv``."""
    stamp: Fraction | None = None
    """Its timestamp, which unlike ``time`` is also given after frames were lost."""
    origin: Any = None
    """A movie's ``Picture``, or the path of a folder's file."""


def selected(
    frames: Generator[Frame], wanted: range, on_end: Callable[[int], None]
) -> Generator[Frame]:
    """Yield the frames whose numbers are wanted, and pass ``on_end`` the number decoded."""
    if not wanted:
        return
    count = 0
    with closing(frames):
        for count, frame in enumerate(islice(frames, wanted[-1] + 1), 1):
            if count - 1 in wanted:
                yield frame
    on_end(count)


def check_start(path: Path, start: int, frames: int) -> None:
    """Refuse a start that lies past the end of a clip of ``frames`` frames."""
    if not frames:
        raise ValueError(f"{path} holds no frame that decodes")
    if start >= frames:
        raise StartPastEndError(f"start is {start}, but {path} has only {frames} frames")


def to_tensor(
    array: NDArray[Any], dtype: torch.dtype = torch.float32, *, alpha: bool = False
) -> Tensor:
    """Turn ``(H, W[, C])`` into ``(1 or 3, H, W)`` in [0, 1] over black, or into RGBA."""
    planes = np.atleast_3d(array).transpose(2, 0, 1)
    has_alpha = len(planes) in (2, 4)
    if alpha and len(planes) != 4:
        colours = np.broadcast_to(planes[:-1] if has_alpha else planes, (3, *planes.shape[1:]))
        last = planes[-1:] if has_alpha else np.full_like(planes[:1], peak_of(array))
        planes = np.concatenate([colours, last])
    over_black = has_alpha and not alpha
    if dtype == torch.uint8 and array.dtype == np.uint8 and not over_black:
        return torch.from_numpy(np.require(planes, requirements=["C", "W"]))
    frame = torch.from_numpy(planes.astype(np.float32, order="C")).div_(peak_of(array))
    return stored_as(frame[:-1] * frame[-1] if over_black else frame, dtype)


def is_transparent(array: NDArray[Any]) -> bool:
    """Tell whether any pixel of a frame's array is less than opaque, at 8 bits."""
    planes = np.atleast_3d(array)
    return planes.shape[2] in (2, 4) and bool(planes[..., -1].min() < peak_of(array) * 0.998)


def split_alpha(array: NDArray[Any]) -> list[NDArray[Any]]:
    """Return the colours and the alpha of ``(H, W[, C])``. Without alpha, that has no channels."""
    planes = np.atleast_3d(array)
    return np.split(planes, [3 if planes.shape[2] > 2 else 1], 2)


def upright(array: NDArray[Any], orientation: int | None) -> NDArray[Any]:
    """Apply an EXIF orientation to ``(H, W[, C])``."""
    array = array.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else array
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return array[::down, ::across]


def peak_of(array: NDArray[Any]) -> int:
    """Return the value that stands for white."""
    return np.iinfo(array.dtype).max if array.dtype.kind == "u" else 1

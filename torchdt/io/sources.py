"""What a decoder hands to the reader."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdt.tensors import stored_as


class Frame(NamedTuple):
    """One frame of a file. Its pixels are converted on demand, before the next frame is read."""

    array: Callable[[], NDArray[Any]]
    """Returns ``(H, W[, C])``, integer or float: grey or RGB, then any alpha."""
    time: Fraction | None = None
    """When it is shown, in seconds."""
    duration: Fraction = Fraction(0)
    rate: Fraction | None = None
    """The frame rate that the file claims."""
    aspect: Fraction = Fraction(1)
    opaque: bool = False
    """Whether it is known to have no alpha, without a look at its pixels."""
    bits: int | None = None
    """The precision of its values, where that is less than the array's."""
    thumbnail: Callable[[int], NDArray[Any]] | None = None
    """Returns the array at a shorter side of so many pixels, if that costs less than all of it."""


def to_frame(array: NDArray[Any], dtype: torch.dtype = torch.float32) -> Tensor:
    """Turn ``(H, W[, C])``, integer or float, into ``(1 or 3, H, W)`` in [0, 1], over black."""
    planes = np.atleast_3d(array).transpose(2, 0, 1)
    if dtype == torch.uint8 and array.dtype == np.uint8 and len(planes) in (1, 3):
        return torch.from_numpy(np.require(planes, requirements=["C", "W"]))
    planes = planes.astype(np.float32, order="C")
    frame = torch.from_numpy(planes).div_(_peak(array))
    return stored_as(frame[:-1] * frame[-1] if len(frame) in (2, 4) else frame, dtype)


def is_transparent(array: NDArray[Any]) -> bool:
    """Tell whether any pixel of a frame's array is less than opaque."""
    planes = np.atleast_3d(array)
    return planes.shape[2] in (2, 4) and bool(planes[..., -1].min() < _peak(array))


def _peak(array: NDArray[Any]) -> int:
    return np.iinfo(array.dtype).max if array.dtype.kind == "u" else 1

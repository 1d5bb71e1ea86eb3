"""The kinds of value that flags have: how each is typed, and how it is checked."""

import math
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from torchdt._core.limits import MAX_SEED
from torchdt._core.scalars import check_count, check_positive, check_rate, check_size, check_switch
from torchdt.registry import REGISTRY

METHOD_NAMES = ("auto", *REGISTRY)

_SIZE = r"0*([1-9]\d*)[xX×]0*([1-9]\d*)"
_NAMED_SIZE = r"[1-9]\d*[pP]|[48][kK]"
_SECONDS = r"(\d+\.?\d*|\.\d+)s"


class Kind(NamedTuple):
    """A kind of value."""

    parse: Callable[[str], Any]
    """A type, or a function that converts the typed text and raises ``ValueError``."""
    check: Callable[[Any, str], Any] | None = None
    """Given a value, typed or from Python, and the flag's name, returns the value to use."""
    metavar: str | None = None
    repeatable: bool = False


class Box(NamedTuple):
    """A rectangle of pixels; without a corner it is centred."""

    height: int
    width: int
    top: int | None = None
    left: int | None = None


def seconds_of(time: Any) -> float | None:
    """Return the seconds in a text such as ``"2.5s"``, and ``None`` for anything else."""
    found = re.fullmatch(_SECONDS, time) if isinstance(time, str) else None
    return float(found[1]) if found else None


def named_size(name: str) -> tuple[int, int]:
    """Return the shorter and the longer side of ``"1080p"`` or ``"4k"``, at 16:9."""
    lines = int(name[:-1]) * (540 if name[-1] in "kK" else 1)
    return lines, 2 * round(lines * 8 / 9)


def as_path(path: Any, name: str) -> Path:
    """Return an argument as a path, or refuse it by name."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"{name} must be a path, got {type(path).__name__}; a workflow goes from file to file, "
            "and functions such as torchdt.fit, mix, complete and inbetween accept tensors"
        )
    return Path(path)


def _parse_size(text: str) -> tuple[int, int] | str:
    """Read ``WIDTHxHEIGHT`` as ``(H, W)``. A name such as ``1080p`` stays as it is."""
    if re.fullmatch(_NAMED_SIZE, text):
        return text
    if not (match := re.fullmatch(_SIZE, text)):
        raise ValueError(
            f"expected a positive WIDTHxHEIGHT such as 1280x720, or 720p; got {text!r}"
        )
    return int(match[2]), int(match[1])


def _check_frame_size(size: Any, name: str) -> tuple[int, int] | str:
    if isinstance(size, str) and re.fullmatch(_NAMED_SIZE, size):
        check_size(named_size(size), size)
        return size
    return check_size(size, name)


def _parse_sheet(text: str) -> tuple[int, int]:
    """Read ``COLUMNSxROWS`` as ``(rows, columns)``."""
    if not (match := re.fullmatch(_SIZE, text)):
        raise ValueError(f"expected COLUMNSxROWS, such as 8x8; got {text!r}")
    return int(match[2]), int(match[1])


def _parse_crop(text: str) -> tuple[int, ...]:
    """Read ``WIDTHxHEIGHT`` or ``WIDTHxHEIGHT+LEFT+TOP`` as ``(H, W[, top, left])``."""
    if not (match := re.fullmatch(_SIZE + r"(?:\+(\d+)\+(\d+))?", text)):
        raise ValueError(f"expected WIDTHxHEIGHT[+LEFT+TOP], such as 256x128+10+40, got {text!r}")
    corner = () if match[3] is None else (int(match[4]), int(match[3]))
    return int(match[2]), int(match[1]), *corner


def _check_crop(crop: Any, name: str) -> Box:
    if not isinstance(crop, Sequence) or len(crop) not in (2, 4):
        raise TypeError(f"{name} must be (H, W) or (H, W, top, left), got {crop!r}")
    corner = [
        None if n is None else check_count(n, f"the corner of {name}", least=0) for n in crop[2:]
    ]
    return Box(*check_size(crop[:2], name), *corner)


def _parse_scale(text: str) -> float | tuple[int, int] | str:
    """Read a factor or a size."""
    with suppress(ValueError):
        return float(text)
    return _parse_size(text)


def _check_scale(scale: Any, name: str) -> float | tuple[int, int] | str:
    return (check_positive if isinstance(scale, Real) else _check_frame_size)(scale, name)


def _parse_time(text: str) -> int | str:
    """Read a number of frames. Seconds, such as ``2.5s``, stay as they are."""
    with suppress(ValueError):
        return text if seconds_of(text) is not None else int(text)
    raise ValueError(f"expected frames such as 60, or seconds such as 2.5s; got {text!r}")


def _check_time(time: Any, name: str, *, or_zero: bool = False) -> int | str:
    if (seconds := seconds_of(time)) is None:
        return check_count(time, name, least=0 if or_zero else 1)
    check_positive(seconds, name, or_zero=or_zero)
    return time


def _parse_rate(text: str) -> Fraction:
    """Read ``29.97`` or ``30000/1001``."""
    with suppress(ValueError, ZeroDivisionError):
        return Fraction(text)
    raise ValueError(f"expected a rate such as 25 or 30000/1001, got {text!r}")


def _parse_method(text: str) -> str:
    if text not in METHOD_NAMES:
        raise ValueError(f"expected one of {', '.join(METHOD_NAMES)}, got {text!r}")
    return text


def _parse_numbers(text: str) -> list[float]:
    """Read ``0.7,0.3``; integers stay integers."""
    with suppress(ValueError):
        return [int(part) if part.isdecimal() else float(part) for part in text.split(",")]
    raise ValueError(f"expected numbers such as 0.7,0.3, got {text!r}")


def _check_number(number: Any, name: str) -> float:
    with suppress(TypeError):
        if math.isfinite(number):
            return float(number)
    raise ValueError(f"{name} must be a finite number, got {number!r}")


def _check_vector(vector: Any, name: str) -> list[float]:
    with suppress(TypeError, ValueError):
        x, y = vector
        return [_check_number(x, name), _check_number(y, name)]
    raise ValueError(f"{name} must be two numbers, x and y; got {vector!r}")


def _check_arrows(arrows: Any, name: str) -> list[list[float]]:
    with suppress(TypeError, ValueError, LookupError):
        rows = arrows.tolist() if hasattr(arrows, "tolist") else arrows
        rows = [rows] if isinstance(rows[0], Real) else rows
        return [[_check_number(n, name) for n in (x0, y0, x1, y1)] for x0, y0, x1, y1 in rows]
    raise ValueError(f"expected four numbers X0,Y0,X1,Y1 for each {name}, got {arrows!r}")


def _check_seed(seed: Any, name: str) -> int:
    if check_count(seed, name, least=0) > MAX_SEED:
        raise ValueError(f"{name} must be at most {MAX_SEED}, got {seed}")
    return int(seed)


SWITCH = Kind(bool, check_switch)
COUNT = Kind(int, check_count)
SEED = Kind(int, _check_seed)
NUMBER = Kind(float, _check_number)
POSITIVE = Kind(float, check_positive)
RATE = Kind(_parse_rate, check_rate, "RATE")
NUMBERS = Kind(_parse_numbers, None, "A,B,...")
VECTOR = Kind(_parse_numbers, _check_vector, "X,Y")
ARROWS = Kind(_parse_numbers, _check_arrows, "X0,Y0,X1,Y1", repeatable=True)
SIZE = Kind(_parse_size, _check_frame_size, "WxH|1080p")
SCALE = Kind(_parse_scale, _check_scale, "FACTOR|WxH|720p")
CROP = Kind(_parse_crop, _check_crop, "WxH[+X+Y]")
SHEET = Kind(_parse_sheet, check_size, "COLUMNSxROWS")
DURATION = Kind(_parse_time, _check_time, "FRAMES|2.5s")
TIME = DURATION._replace(check=partial(_check_time, or_zero=True))
FILE = Kind(str, lambda path, name: str(as_path(path, name)), "FILE")
FILE_OR_AUTO = FILE._replace(metavar="FILE|auto")
METHOD = Kind(_parse_method, None, "NAME")

"""Parsers of the flags' values, as people type them. Each raises ``ValueError``."""

import math
import re
from contextlib import suppress
from fractions import Fraction
from typing import Any

from torchdt.registry import REGISTRY

METHOD_NAMES = ("auto", *REGISTRY)

_SIZE = r"0*([1-9]\d*)[xX×]0*([1-9]\d*)"
_SECONDS = r"(\d+\.?\d*|\.\d+)s"
NAMED_SIZE = r"[1-9]\d*[pP]|[48][kK]"


def seconds_of(time: Any) -> float | None:
    """Return the seconds in a text such as ``"2.5s"``, and ``None`` for anything else."""
    found = re.fullmatch(_SECONDS, time) if isinstance(time, str) else None
    return float(found[1]) if found else None


def named_size(name: str) -> tuple[int, int]:
    """Return the shorter and the longer side of ``"1080p"`` or ``"4k"``, at 16:9."""
    lines = int(name[:-1]) * (540 if name[-1] in "kK" else 1)
    return lines, 2 * round(lines * 8 / 9)


def parse_size(text: str) -> tuple[int, int] | str:
    """Read ``WIDTHxHEIGHT`` as ``(H, W)``. A name such as ``1080p`` stays as it is."""
    if re.fullmatch(NAMED_SIZE, text.strip()):
        return text.strip()
    if not (match := re.fullmatch(_SIZE, text.strip())):
        raise ValueError(
            f"expected a positive WIDTHxHEIGHT such as 1280x720, or 720p; got {text!r}"
        )
    return int(match[2]), int(match[1])


def parse_sheet(text: str) -> tuple[int, int]:
    """Read ``COLUMNSxROWS`` as ``(rows, columns)``."""
    if not (match := re.fullmatch(_SIZE, text.strip())):
        raise ValueError(f"expected COLUMNSxROWS, such as 8x8; got {text!r}")
    return int(match[2]), int(match[1])


def parse_crop(text: str) -> tuple[int, ...]:
    """Read ``WIDTHxHEIGHT`` or ``WIDTHxHEIGHT+LEFT+TOP`` as ``(H, W[, top, left])``."""
    if not (match := re.fullmatch(_SIZE + r"(?:\+(\d+)\+(\d+))?", text.strip())):
        raise ValueError(f"expected WIDTHxHEIGHT[+LEFT+TOP], such as 256x128+10+40, got {text!r}")
    corner = () if match[3] is None else (int(match[4]), int(match[3]))
    return int(match[2]), int(match[1]), *corner


def parse_scale(text: str) -> float | tuple[int, int] | str:
    """Read a factor or ``WIDTHxHEIGHT``."""
    try:
        factor = float(text)
    except ValueError:
        return parse_size(text)
    if not 0 < factor < math.inf:
        raise ValueError(f"expected a positive factor, such as 0.5, got {text!r}")
    return factor


def parse_time(text: str) -> int | str:
    """Read a number of frames. Seconds, such as ``2.5s``, stay as they are."""
    if seconds_of(text.strip()) is not None:
        return text.strip()
    try:
        return int(text)
    except ValueError:
        raise ValueError(
            f"expected frames such as 60, or seconds such as 2.5s; got {text!r}"
        ) from None


def parse_rate(text: str) -> Fraction:
    """Read ``29.97`` or ``30000/1001``."""
    try:
        return Fraction(text)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"expected a rate such as 25 or 30000/1001, got {text!r}") from None


def parse_method(text: str) -> str:
    """Require a known method."""
    if text not in METHOD_NAMES:
        raise ValueError(f"expected one of {', '.join(METHOD_NAMES)}, got {text!r}")
    return text


def parse_arrow(text: str) -> list[float]:
    """Read ``X0,Y0,X1,Y1``."""
    with suppress(ValueError):
        if len(numbers := parse_numbers(text)) == 4 and all(map(math.isfinite, numbers)):
            return numbers
    raise ValueError(f"expected four numbers X0,Y0,X1,Y1, such as 400,800,440,805; got {text!r}")


def parse_numbers(text: str) -> list[float]:
    """Read ``0.7,0.3``; integers stay integers."""
    try:
        return [int(part) if part.isdecimal() else float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"expected numbers such as 0.7,0.3, got {text!r}") from None

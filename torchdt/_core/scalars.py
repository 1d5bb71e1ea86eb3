"""The checks that flags share with functions. Unlike ``torchdt.checks``, this needs no PyTorch."""

import math
from collections.abc import Sequence
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

from torchdt._core.limits import MAX_FPS, check_pixels


def check_count(value: Any, name: str, *, least: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if int(value) >= 2**63:
        raise ValueError(f"{name} is over the limit of a 64-bit integer")
    return int(value)


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Return ``value`` if it is a finite positive number, or zero with ``or_zero``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (0 < float(value) < math.inf or (or_zero and value == 0)):
        expected = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be {expected} and finite, got {value}")
    return float(value)


def check_switch(value: Any, name: str) -> bool:
    """Return ``value`` if it is ``True`` or ``False``."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def check_size(size: Any, name: str = "size") -> tuple[int, int]:
    """Return ``size`` as a pair ``(height, width)``."""
    if isinstance(size, str) or not isinstance(size, Sequence) or len(size) != 2:
        raise TypeError(f"{name} must be a pair (height, width), such as (720, 1280); got {size!r}")
    height = check_count(size[0], f"the height in {name}")
    width = check_count(size[1], f"the width in {name}")
    check_pixels(height, width, f"{name} asks for", "choose a smaller size")
    return height, width


def check_rate(fps: Any, name: str = "fps") -> Fraction:
    """Return a frame rate as a fraction."""
    if not isinstance(fps, Real):
        raise TypeError(f"{name} must be a number, got {fps!r}")
    if not 1 / MAX_FPS <= float(fps) <= MAX_FPS:
        raise ValueError(f"{name} must lie between {1 / MAX_FPS} and {MAX_FPS}, got {fps}")
    return Fraction(float(fps)).limit_denominator(1001)

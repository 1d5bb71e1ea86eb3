"""The groups of flags as a workflow uses them: each checks its own values.

A message names a flag in backticks, such as `force`, which the command line shows as ``--force``.
"""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, Self

import torch

from torchdt._core.controls import NEUTRAL, Controls
from torchdt._core.devices import choose_device
from torchdt._core.limits import MAX_SEED
from torchdt.checks import check_count, check_positive, check_size, check_switch
from torchdt.flags.groups import Box, ExcerptFlags, RunFlags, TargetFlags
from torchdt.flags.parsers import NAMED_SIZE, named_size, seconds_of
from torchdt.io.files import check_input
from torchdt.io.read import TIMESTAMP_TOLERANCE, Span, frames_within
from torchdt.io.write import Encoding, exact_rate
from torchdt.registry import check_method


@dataclass
class Group:
    """The base of the groups."""

    @classmethod
    def pop_from(cls, flags: dict[str, Any]) -> Self:
        """Remove the group's flags from ``flags``. A value of ``None`` stands for the default."""
        taken = {field.name: flags.pop(field.name, None) for field in fields(cls)}
        for field in fields(cls):
            if field.type in (bool, bool | None) and taken[field.name] is not None:
                check_switch(taken[field.name], f"`{field.name}`")
        return cls(**without_none(taken))


@dataclass
class Target(TargetFlags, Group):
    """The video to make."""

    def __post_init__(self) -> None:
        if self.sheet is not None:
            self.sheet = check_size(self.sheet, "`sheet`")
            cells = self.sheet[0] * self.sheet[1]
            if self.seconds is not None or self.frames not in (None, cells):
                raise ValueError(f"`sheet` makes {cells} frames; leave out `frames` and `seconds`")
            self.frames, self.loop = cells, True
        for name in ("speed", "zoom"):
            if getattr(self, name) is not None:
                check_positive(getattr(self, name), f"`{name}`")
        if self.drift is not None and (
            not isinstance(self.drift, Sequence) or len(self.drift) != 2
        ):
            raise ValueError(f"`drift` must be two numbers, x and y; got {self.drift!r}")
        Controls.checked(torch.empty(1), **NEUTRAL | self.controls)
        if self.guide is not None:
            self.guide = os.fspath(self.guide)
        if self.size is not None and not _is_named_size(self.size):
            self.size = check_size(self.size, "`size`")
        if self.frames is not None:
            self.frames = check_count(self.frames, "`frames`")
        if self.seconds is not None:
            self.seconds = check_positive(self.seconds, "`seconds`")
            if self.frames is not None:
                raise ValueError("`frames` and `seconds` both give the length; pass one")

    @property
    def controls(self) -> dict[str, Any]:
        """The arguments of ``steered`` that are given."""
        return without_none({k: getattr(self, k) for k in ("speed", "drift", "angle", "zoom")})

    def check_no_controls(self, what: str) -> None:
        """Refuse controls for an output that cannot follow them."""
        if self.controls:
            raise ValueError(f"`{min(self.controls)}` cannot steer {what}")

    def check_guidable(self, method: str) -> None:
        """Refuse a guide that is missing, or a method that cannot follow one."""
        if self.guide is not None:
            check_input(self.guide)
            self.check_no_controls("a video that follows `guide`")
            if method not in ("auto", "patch"):
                raise ValueError(f"`guide` needs `method` patch, not {method}")

    def size_for(self, shape: Sequence[int]) -> tuple[int, int] | None:
        """Return the ``(H, W)`` to make. A named size follows the orientation of ``shape``."""
        if not isinstance(self.size, str):
            return self.size
        short, long = named_size(self.size)
        return (long, short) if shape[-2] > shape[-1] else (short, long)

    def frames_at(self, fps: Fraction) -> int | None:
        """Return the frames to make at a rate, if a length is given."""
        return self.frames if self.seconds is None else max(1, round(self.seconds * fps))


@dataclass
class Excerpt(ExcerptFlags, Group):
    """The part of an input to read."""

    def __post_init__(self) -> None:
        if self.start is not None and seconds_of(self.start) is None:
            self.start = check_count(self.start, "`start`", least=0)
        if (seconds := seconds_of(self.length)) is not None:
            check_positive(seconds, "`length`")
        elif self.length is not None:
            self.length = check_count(self.length, "`length`")
        if self.mask is not None:
            self.mask = os.fspath(check_input(as_path(self.mask, "`mask`")))
        if self.exclude is not None and self.exclude != "auto":
            self.exclude = os.fspath(check_input(as_path(self.exclude, "`exclude`")))
        if self.arrow is not None:
            self.arrow = _check_arrows(self.arrow)
        if self.crop is not None:
            self.crop = _check_crop(self.crop)
        if isinstance(self.scale, Real):
            self.scale = check_positive(self.scale, "`scale`")
        elif self.scale is not None and not _is_named_size(self.scale):
            self.scale = check_size(self.scale, "`scale`")

    @property
    def files(self) -> list[str | None]:
        """The files that its flags name."""
        return [self.mask, None if self.exclude == "auto" else self.exclude]

    def frames_of(self, path: Path) -> tuple[int, int | None]:
        """Return the first frame of a file to read, and the number of frames if it is given."""
        return self.to_frames(path, partial(frames_within, path))

    def in_frames_of(self, path: Path) -> Self:
        """Return the same excerpt, with any times in seconds converted to frames of a file."""
        start, length = self.frames_of(path)
        return replace(self, start=None if self.start is None else start, length=length)

    def to_frames(self, path: Path, span: Callable[[int, float], Span]) -> tuple[int, int | None]:
        """Return the start and the length in frames, using ``span(first frame, seconds)``."""
        start, length = self.start or 0, self.length
        if isinstance(start, str):
            seconds = seconds_of(start) or 0
            start, clip_seconds = span(0, seconds)
            if clip_seconds is not None:  # no frame begins that late
                if seconds >= clip_seconds - TIMESTAMP_TOLERANCE:
                    duration = f"{round(clip_seconds, 2):g} s"
                    raise ValueError(f"`start` is {self.start}, but {path} is only {duration} long")
                start -= 1
        if isinstance(length, str):
            length = max(1, span(start, seconds_of(length) or 0).frames)
        return start, length


@dataclass
class Run(RunFlags, Group):
    """How a workflow runs."""

    def __post_init__(self) -> None:
        if self.fps is not None:
            self.fps = exact_rate(self.fps)
        if self.seed is not None:
            self.seed = check_count(self.seed, "`seed`", least=0)
            if self.seed > MAX_SEED:
                raise ValueError(f"`seed` must be at most {MAX_SEED}, got {self.seed}")
        self.device = str(choose_device(self.device))

    def encoding(self, target: Target | None = None) -> Encoding:
        """Return how to encode the output."""
        return Encoding(self.alpha, self.bits, target.sheet if target else None)


def pop_method(flags: dict[str, Any], target: Target) -> tuple[str, dict[str, Any]]:
    """Return the method and its options, which are the flags that no group has taken."""
    options = without_none(flags)
    method = options.pop("method", "auto")
    target.check_guidable(method)
    if target.guide is not None:
        method = "patch"
    check_method(method, options)
    return method, options


def pop_sound(flags: dict[str, Any]) -> bool | None:
    """Remove and return `sound`, which is ``None`` if it was not given."""
    if (sound := flags.pop("sound", None)) is not None:
        check_switch(sound, "`sound`")
    return sound


def tiling_method(method: str, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return what `tileable` stands for with ``"auto"``: the patch model's free layout."""
    if method == "auto" and options == {"tileable": True}:
        return "patch", {"layout": "free"}
    return method, options


def as_path(path: Any, name: str) -> Path:
    """Return an argument as a path, or refuse it by name."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"{name} must be a path, got {type(path).__name__}; a workflow goes from file to file, "
            "and functions such as torchdt.fit, mix, complete and inbetween accept tensors"
        )
    return Path(path)


def as_paths(paths: Any, name: str) -> list[Path]:
    """Return a list of paths. One path alone would be split into its letters."""
    if isinstance(paths, str | os.PathLike):
        raise TypeError(f"{name} must be a list of two or more paths, got {paths!r}")
    return [as_path(path, f"each of {name}") for path in paths]


def without_none(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags that have a value."""
    return {name: value for name, value in flags.items() if value is not None}


def _is_named_size(size: Any) -> bool:
    if not (isinstance(size, str) and re.fullmatch(NAMED_SIZE, size)):
        return False
    check_size(named_size(size), size)
    return True


def _check_arrows(arrows: Any) -> list[list[float]]:
    try:
        points = torch.as_tensor(arrows, dtype=torch.float64, device="cpu")
    except (RuntimeError, TypeError, ValueError):
        points = torch.empty(0)
    if points.ndim > 2 or points.shape[-1:] != (4,) or not points.isfinite().all():
        raise ValueError(f"`arrow` must be a list of (x0, y0, x1, y1), got {arrows!r}")
    return points.view(-1, 4).tolist()


def _check_crop(crop: Any) -> Box:
    if not isinstance(crop, Sequence) or len(crop) not in (2, 4):
        raise TypeError(f"`crop` must be (H, W) or (H, W, top, left), got {crop!r}")
    corner = [
        None if n is None else check_count(n, "the corner of `crop`", least=0) for n in crop[2:]
    ]
    return Box(*check_size(crop[:2], "`crop`"), *corner)

"""The flags that several commands share. One field declares a flag.

The field gives the flag its help, its keyword in Python, its check, and its place in a batch's
records. A message names a flag in backticks, such as `force`; the command line shows ``--force``.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

from torchdt._core.limits import DEFAULT_FRAMES
from torchdt._core.scalars import check_count
from torchdt.flags import kinds
from torchdt.flags.kinds import Box, Kind


class Flag(NamedTuple):
    """A flag of a command, which is also a keyword of its workflow."""

    kind: Kind
    help: str
    default: Any = None


def _flag(kind: Kind, help: str, default: Any = None, *, only: str | None = None) -> Any:
    """Declare a flag of all the commands that have its group, or ``only`` of the named ones."""
    return field(default=default, metadata={"flag": Flag(kind, help, default), "only": only})


@dataclass
class Group:
    """The checked values of some flags."""

    def __post_init__(self) -> None:
        for name, flag in self.flags().items():
            if flag.kind.check and (value := getattr(self, name)) is not None:
                setattr(self, name, flag.kind.check(value, f"`{name}`"))

    @classmethod
    def flags(cls, command: str | None = None) -> dict[str, Flag]:
        """Return the group's flags by name: all of them, or those that a command accepts."""
        return {
            f.name: f.metadata["flag"]
            for f in fields(cls)
            if not (command and f.metadata["only"]) or command in f.metadata["only"].split()
        }

    def given(self) -> list[str]:
        """Return the names of the flags that differ from their defaults."""
        return [f.name for f in fields(self) if getattr(self, f.name) != f.default]


@dataclass
class Target(Group):
    """The video to make."""

    size: tuple[int, int] | str | None = _flag(
        kinds.SIZE,
        "Frame size; by default the input's, or any guide's. A scene is scaled and cropped.",
    )
    frames: int | None = _flag(
        kinds.COUNT, f"Length; by default {DEFAULT_FRAMES}, or 1 for an image."
    )
    seconds: float | None = _flag(kinds.POSITIVE, "Length in seconds, instead of --frames.")
    loop: bool = _flag(kinds.SWITCH, "Make the last frame lead into the first.", False)
    guide: str | None = _flag(
        Kind(str, lambda path, _: os.fspath(path), "FILE"),  # batches record it as it was typed
        "A drawing or a video to rebuild from the clip's patches.",
        only="synth",
    )
    speed: float | None = _flag(kinds.POSITIVE, "Multiply the speed of the motion by this factor.")
    drift: Sequence[float] | None = _flag(
        kinds.VECTOR, "Add this velocity, in pixels per frame, rightward and downward."
    )
    angle: float | None = _flag(kinds.NUMBER, "Rotate the texture anticlockwise, in degrees.")
    zoom: float | None = _flag(kinds.POSITIVE, "Enlarge the texture's features by this factor.")
    sheet: tuple[int, int] | None = _flag(
        kinds.SHEET, "Lay a loop's frames out in one image, as a flipbook for game engines."
    )
    sound: bool | None = _flag(
        kinds.SWITCH,
        "Extend the clip's sound to the output's length; by default drop it.",
        only="synth",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sheet is not None:
            cells = self.sheet[0] * self.sheet[1]
            if self.seconds is not None or self.frames not in (None, cells):
                raise ValueError(f"`sheet` makes {cells} frames; leave out `frames` and `seconds`")
            self.frames, self.loop = cells, True
        if self.frames is not None and self.seconds is not None:
            raise ValueError("`frames` and `seconds` both give the length; pass one")

    @property
    def controls(self) -> dict[str, Any]:
        """The arguments of ``steered`` that are given."""
        names = "speed", "drift", "angle", "zoom"
        return {name: getattr(self, name) for name in self.given() if name in names}

    def check_no_controls(self, what: str) -> None:
        """Refuse controls for an output that cannot follow them."""
        if self.controls:
            raise ValueError(f"`{min(self.controls)}` cannot steer {what}")

    def check_guidable(self, method: str) -> None:
        """Refuse a guide for a method that cannot follow one."""
        if self.guide is not None:
            self.check_no_controls("a video that follows `guide`")
            if method not in ("auto", "patch"):
                raise ValueError(f"`guide` needs `method` patch, not {method}")

    def size_for(self, shape: Sequence[int]) -> tuple[int, int] | None:
        """Return the ``(H, W)`` to make. A named size follows the orientation of ``shape``."""
        if not isinstance(self.size, str):
            return self.size
        short, long = kinds.named_size(self.size)
        return (long, short) if shape[-2] > shape[-1] else (short, long)

    def frames_at(self, fps: Fraction) -> int | None:
        """Return the frames to make at a rate, if a length is given."""
        return self.frames if self.seconds is None else max(1, round(self.seconds * fps))


@dataclass
class Excerpt(Group):
    """The part of an input to read. A time is a number of frames, or a text such as ``"2.5s"``."""

    start: int | str | None = _flag(kinds.TIME, "Read the input from here.")
    length: int | str | None = _flag(kinds.DURATION, "The most to read.")
    crop: Box | None = _flag(kinds.CROP, "Read this rectangle; centred without +X+Y.")
    scale: float | tuple[int, int] | str | None = _flag(
        kinds.SCALE, "Rescale the input, after any crop."
    )
    stabilise: bool | None = _flag(
        kinds.SWITCH,
        "Remove the camera's motion; by default if it shakes.",
        only="synth fit mix compare",
    )
    crop_bars: bool | None = _flag(
        kinds.SWITCH, "Crop any black bars (default).", only="synth fit mix compare"
    )
    even_exposure: bool | None = _flag(
        kinds.SWITCH, "Correct any slow drift in exposure (default).", only="synth fit mix compare"
    )
    mask: str | None = _flag(
        kinds.FILE, "An image that is white where to move; the rest stands still.", only="synth fit"
    )
    exclude: str | None = _flag(
        kinds.FILE_OR_AUTO,
        "An image or a video that is white on what to remove; auto detects transient objects.",
        only="synth fit",
    )
    arrow: Sequence[Sequence[float]] | None = _flag(
        kinds.ARROWS,
        "Animate a picture: what is at the first point reaches the second in one second. "
        "Repeatable.",
        only="synth fit",
    )

    @property
    def files(self) -> list[str | None]:
        """The files that its flags name."""
        return [self.mask, None if self.exclude == "auto" else self.exclude]


@dataclass
class Run(Group):
    """How a command runs, and how it encodes its output."""

    fps: Fraction | None = _flag(kinds.RATE, "Frames per second; by default the input's, or 25.")
    seed: int | None = _flag(
        kinds.SEED, "Reproduces a result; by default a random one, which is printed."
    )
    device: str | None = _flag(
        Kind(str), "cpu, cuda, cuda:N, mps, ...; by default cuda if it works."
    )
    force: bool = _flag(kinds.SWITCH, "Replace an existing output.", False)
    quiet: bool = _flag(kinds.SWITCH, "Show no progress.", False)
    alpha: bool = _flag(
        kinds.SWITCH, "Keep transparency.", False, only="synth fit mix between fill"
    )
    bits: int = _flag(
        Kind(int, metavar="8|10|16"),
        "The bit depth: 10 for .mp4, .mov (ProRes) and .mkv; 16 for .mkv, .apng and PNGs.",
        8,
        only="synth mix between fill compare demo",
    )
    crf: int | None = _flag(
        Kind(int, partial(check_count, least=0), "N"),
        "The quality of H.264 (16) or VP9 (20), as in ffmpeg; lower is better.",
        only="synth mix between fill compare demo",
    )

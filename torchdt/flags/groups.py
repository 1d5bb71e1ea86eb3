"""The flags that several commands share, in groups. ``workflows.steps.settings`` checks them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from fractions import Fraction
from typing import Any, NamedTuple

from torchdt._core.limits import DEFAULT_FRAMES
from torchdt.flags import parsers


class Flag(NamedTuple):
    """A flag of a command, which is also a keyword of its workflow."""

    kind: Any
    """The type of its value."""
    help: str
    metavar: str | None = None
    parse: Callable[[str], Any] | None = None
    """Converts the typed text, if ``kind`` cannot."""
    default: Any = None
    repeatable: bool = False


class Box(NamedTuple):
    """A rectangle of pixels; without a corner it is centred."""

    height: int
    width: int
    top: int | None = None
    left: int | None = None


def flags_of(group: type) -> dict[str, Flag]:
    """Return a group's flags by name."""
    return {f.name: Flag(f.type, **f.metadata, default=f.default) for f in fields(group)}


def _flag(
    help: str,
    metavar: str | None = None,
    parse: Callable[[str], Any] | None = None,
    default: Any = None,
) -> Any:
    return field(default=default, metadata={"help": help, "metavar": metavar, "parse": parse})


@dataclass
class TargetFlags:
    """The video to make."""

    size: tuple[int, int] | str | None = _flag(
        "Frame size; by default the input's, or any guide's. A scene is scaled and cropped.",
        "WxH|1080p",
        parsers.parse_size,
    )
    frames: int | None = _flag(f"Length; by default {DEFAULT_FRAMES}, or 1 for an image.")
    seconds: float | None = _flag("Length in seconds, instead of --frames.")
    loop: bool = _flag("Make the last frame lead into the first.", default=False)
    guide: str | None = _flag("A drawing or a video to rebuild from the clip's patches.", "FILE")
    speed: float | None = _flag("Multiply the speed of the motion by this factor.")
    drift: Sequence[float] | None = _flag(
        "Add this velocity, in pixels per frame, rightward and downward.",
        "X,Y",
        parsers.parse_numbers,
    )
    angle: float | None = _flag("Rotate the texture anticlockwise, in degrees.")
    zoom: float | None = _flag("Enlarge the texture's features by this factor.")
    sheet: tuple[int, int] | None = _flag(
        "Lay a loop's frames out in one image, as a flipbook for game engines.",
        "COLUMNSxROWS",
        parsers.parse_sheet,
    )


@dataclass
class ExcerptFlags:
    """The part of an input to read. A time is a number of frames, or a text such as ``"2.5s"``."""

    start: int | str | None = _flag("Read the input from here.", "FRAMES|2.5s", parsers.parse_time)
    length: int | str | None = _flag("The most to read.", "FRAMES|2.5s", parsers.parse_time)
    crop: Box | None = _flag(
        "Read this rectangle; centred without +X+Y.", "WxH[+X+Y]", parsers.parse_crop
    )
    scale: float | tuple[int, int] | str | None = _flag(
        "Rescale the input, after any crop.", "FACTOR|WxH|720p", parsers.parse_scale
    )
    stabilise: bool | None = _flag("Remove the camera's motion; by default if it shakes.")
    mask: str | None = _flag("An image that is white where to move; the rest stands still.", "FILE")
    exclude: str | None = _flag(
        "An image or a video that is white on what to remove; auto finds what passes through.",
        "FILE|auto",
    )
    arrow: Sequence[Sequence[float]] | None = _flag(
        "Animate a picture: what is at the first point reaches the second in one second. "
        "Repeatable.",
        "X0,Y0,X1,Y1",
        parsers.parse_arrow,
    )


@dataclass
class RunFlags:
    """How a command runs, and how it encodes its output."""

    fps: Fraction | None = _flag(
        "Frames per second; by default the input's, or 25.", "RATE", parsers.parse_rate
    )
    seed: int | None = _flag("Reproduces a result; by default a random one, which is printed.")
    device: str | None = _flag("cpu, cuda, cuda:N, mps, ...; by default cuda if it works.")
    force: bool = _flag("Replace an existing output.", default=False)
    quiet: bool = _flag("Show no progress.", default=False)
    alpha: bool = _flag("Keep transparency.", default=False)
    bits: int = _flag("The bit depth of a PNG, or of a folder of them.", "8|16", default=8)

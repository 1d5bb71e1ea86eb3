"""The flags that commands share, and their parsers."""

import math
import re
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import BadParameter, Option

METHOD_NAMES = ("auto", "ar", "spot", "quilt", "videotexture", "mppca", "lle", "lds")
DEFAULT_FRAMES = 250

_SIZE = r"0*([1-9]\d*)[xX×]0*([1-9]\d*)"


class Box(NamedTuple):
    """A rectangle of pixels; without a corner it is centred."""

    height: int
    width: int
    top: int | None = None
    left: int | None = None


def parse_size(text: str) -> tuple[int, int]:
    """Read ``WIDTHxHEIGHT`` as ``(H, W)``."""
    if not (match := re.fullmatch(_SIZE, text.strip())):
        raise BadParameter(f"expected a positive WIDTHxHEIGHT, such as 1280x720, got {text!r}")
    return int(match[2]), int(match[1])


def parse_crop(text: str) -> Box:
    """Read ``WIDTHxHEIGHT`` or ``WIDTHxHEIGHT+LEFT+TOP``."""
    if not (match := re.fullmatch(_SIZE + r"(?:\+(\d+)\+(\d+))?", text.strip())):
        raise BadParameter(f"expected WIDTHxHEIGHT[+LEFT+TOP], such as 256x128+10+40, got {text!r}")
    corner = () if match[3] is None else (int(match[4]), int(match[3]))
    return Box(int(match[2]), int(match[1]), *corner)


def parse_scale(text: str) -> float | tuple[int, int]:
    """Read a factor or ``WIDTHxHEIGHT``."""
    try:
        factor = float(text)
    except ValueError:
        return parse_size(text)
    if not 0 < factor < math.inf:
        raise BadParameter(f"expected a positive factor, such as 0.5, got {text!r}")
    return factor


def parse_rate(text: str) -> Fraction:
    """Read ``29.97`` or ``30000/1001``."""
    try:
        return Fraction(text)
    except (ValueError, ZeroDivisionError):
        raise BadParameter(f"expected a rate such as 25 or 30000/1001, got {text!r}") from None


def parse_method(text: str) -> str:
    """Require a known method."""
    if text not in METHOD_NAMES:
        raise BadParameter(f"expected one of {', '.join(METHOD_NAMES)}, got {text!r}")
    return text


Output = Annotated[
    Path,
    Option(
        "--output", "-o", help="A .mp4, .webm, .mkv (lossless), .gif or .png file, or a folder."
    ),
]
Method = Annotated[
    str, Option(parser=parse_method, metavar="NAME", help=f"One of {', '.join(METHOD_NAMES)}.")
]
Size = Annotated[
    Any, Option(parser=parse_size, metavar="WxH", help="Frame size; by default the input's.")
]
Frames = Annotated[
    int | None, Option(min=1, help=f"Length; by default {DEFAULT_FRAMES}, or 1 for an image.")
]
Loop = Annotated[bool, Option("--loop", help="Make the last frame lead into the first.")]
MatchColours = Annotated[
    bool | None,
    Option(
        "--match-colours/--no-match-colours",
        help="Give a Gaussian model the clip's histogram; by default only where it would clip.",
        show_default=False,
    ),
]
Block = Annotated[
    int | None,
    Option(min=1, help="The side of a copied block in pixels; by default from the clip."),
]
Tileable = Annotated[bool, Option("--tileable", help="Make the opposite borders of a quilt meet.")]
Fps = Annotated[
    Fraction | None,
    Option(parser=parse_rate, metavar="RATE", help="Frames a second; by default the input's."),
]
Seed = Annotated[
    int | None, Option(min=0, max=2**32 - 1, help="Repeats a result; printed when not given.")
]
Device = Annotated[str | None, Option(help="cpu, cuda or cuda:N; by default the best one present.")]
Force = Annotated[bool, Option("--force", help="Replace an existing output.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
Start = Annotated[int, Option(min=0, help="Skip this many frames of the input.")]
Length = Annotated[int | None, Option(min=1, help="Read at most this many frames of the input.")]
Crop = Annotated[
    Any,
    Option(parser=parse_crop, metavar="WxH[+X+Y]", help="Read this part; centred without +X+Y."),
]
Scale = Annotated[
    Any, Option(parser=parse_scale, metavar="FACTOR|WxH", help="Rescale the input, after any crop.")
]

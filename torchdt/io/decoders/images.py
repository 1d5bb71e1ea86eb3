"""Choosing the decoder of a still or an animation, and reporting damage alike for all."""

import re
import struct
import warnings
from collections.abc import Generator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

from PIL import Image, UnidentifiedImageError

from torchdt.io.decoders.exr import exr_frames
from torchdt.io.decoders.frame import Frame
from torchdt.io.decoders.heif import heic_frames
from torchdt.io.decoders.pillow import open_image, pillow_frames
from torchdt.io.decoders.tiff import tiff_frames, tiff_pages
from torchdt.io.files import AppendedVideo

# How the formats with a library of their own begin.
SIGNATURES = re.compile(
    rb"(?P<exr>v/1\x01)|(?P<tiff>II[*+]\0|MM\0[*+])|(?P<heic>....ftyp(hei[cxms]|mif1.*hei[cx]))",
    re.S,
)
# JPEGs in a row. In any other file, what follows the first is a preview or a gain map.
MOTION_JPEG_SUFFIXES = ".mjpeg", ".mjpg"
# What the decoders raise on a damaged file.
DAMAGE = (
    *(ArithmeticError, EOFError, LookupError, OSError, RuntimeError, SyntaxError, TypeError),
    *(ValueError, struct.error, Image.DecompressionBombError),
)


def is_image(path: Path) -> bool:
    """Tell whether :func:`image_frames` reads the file, and not FFmpeg."""
    if isinstance(path, AppendedVideo) or path.suffix.lower() in MOTION_JPEG_SUFFIXES:
        return False
    try:
        if not image_format(path):
            open_image(path).close()
    except DAMAGE as error:  # `image_frames` reports it
        return not isinstance(error, UnidentifiedImageError)
    return True


def is_animation(path: Path) -> bool:
    """Tell whether an image file holds several frames."""
    with suppress(*DAMAGE):  # it is reported when the file is read
        if image_format(path) == "tiff":
            with closing(tiff_pages(path)) as pages:
                return len(list(islice(pages, 2))) == 2
        with Image.open(path, formats=("PNG", "WEBP", "AVIF")) as image:
            return getattr(image, "is_animated", False)
    return False


def image_frames(
    path: Path, *, alpha: bool = False, rolled_off: bool = False, in_srgb: bool = True
) -> Generator[Frame]:
    """Yield the intact frames of a still or an animation, as a viewer shows them.

    Args:
        path: The file.
        alpha: Whether alpha will be kept. If not, the frames are only to be shown over black.
        rolled_off: Treat linear light as HDR, because other frames of its sequence are.
        in_srgb: Whether to convert the colours of a TIFF, or of a format that Pillow reads.
    """
    match image_format(path):
        case "exr":
            frames = exr_frames(path, alpha=alpha, rolled_off=rolled_off)
        case "tiff":
            frames = tiff_frames(path, in_srgb)
        case "heic":
            frames = heic_frames(path)
        case _:
            frames = pillow_frames(path, in_srgb)
    count = 0
    try:
        with closing(frames):
            for frame in frames:
                count += 1
                yield frame
    except DAMAGE as error:
        if isinstance(error, ValueError) and str(error).startswith(str(path)):  # raised by us
            raise
        if not count:
            raise ValueError(f"{path} is not a readable image: {error}") from error
        warnings.warn(
            f"{path} is truncated or damaged, and {count} frames are read: {error}", stacklevel=2
        )


def image_format(path: Path) -> str | None:
    """Return "exr", "tiff" or "heic", by the content, or ``None`` for any other format."""
    with path.open("rb") as file:
        found = SIGNATURES.match(file.read(32))
    return found.lastgroup if found else None

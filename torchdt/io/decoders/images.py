"""Decoding stills and animations with Pillow."""

import struct
import warnings
from collections.abc import Generator
from contextlib import suppress
from fractions import Fraction
from functools import partial
from io import BytesIO
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError

from torchdt._core.limits import check_pixels
from torchdt.io.decoders.colour import ColourSpace
from torchdt.io.decoders.floats import check_range
from torchdt.io.decoders.frame import Frame
from torchdt.io.decoders.headers import (
    colour_space,
    is_deep_colour,
    is_motion_jpeg,
    without_long_text,
)
from torchdt.io.decoders.movies import movie_frames
from torchdt.io.files import AppendedVideo

# Pillow also recognises files that it cannot decode, such as MPEG video.
FORMATS = ("PNG", "JPEG", "GIF", "WEBP", "BMP", "TIFF", "PPM", "AVIF")
SHORT_DELAY = 10  # milliseconds; browsers ignore a frame's delay if it is no longer than this
DEFAULT_DELAY = 100  # milliseconds, which browsers use instead
# What Pillow's decoders raise on a damaged file.
DAMAGE = (
    OSError,
    SyntaxError,
    IndexError,
    RuntimeError,
    TypeError,
    ValueError,
    struct.error,
    Image.DecompressionBombError,
)


def is_image(path: Path) -> bool:
    """Tell by its content whether Pillow should read the file."""
    if isinstance(path, AppendedVideo):
        return False
    try:
        with _open(path) as image:
            return not is_motion_jpeg(image, path)
    except UnidentifiedImageError:
        return False
    except DAMAGE:
        return True  # `image_frames` reports it


def image_frames(path: Path) -> Generator[Frame]:
    """Yield the frames of a still or an animation, as a viewer shows them."""
    index, time = 0, Fraction(0)
    try:
        with _open(path) as image:
            space = colour_space(image, path)
            if is_deep_colour(image, path):
                if not getattr(image, "is_animated", False):
                    yield from (f._replace(rate=None) for f in movie_frames(path, space=space))
                    return
                if image.format == "AVIF":
                    yield from movie_frames(path, space=space)
                    return
                warnings.warn(f"{path} has several 16-bit frames, read at 8 bits", stacklevel=2)
            poster = bool(getattr(image, "default_image", False))  # an APNG's fallback still
            # Further pictures in a camera's JPEG are previews and depth maps.
            for index in range(1) if image.format == "MPO" else count():
                try:
                    image.seek(index + poster)
                except EOFError:
                    return
                check_pixels(image.height, image.width, f"{path} has", "rescale it first")
                image.load()
                if index == 0:
                    size = image.size
                elif image.size != size:  # a viewer shows one page, and these are no animation
                    warnings.warn(
                        f"{path} has pages of different sizes; the first {index} are read",
                        stacklevel=2,
                    )
                    return
                frame = Frame(partial(_pixels, image, space, path), hdr=space.is_hdr)
                timed = "duration" in image.info and getattr(image, "is_animated", False)
                if not timed and image.format != "GIF":
                    yield frame
                    continue
                delay = Fraction(image.info.get("duration", 0)).limit_denominator(1000)
                seconds = (delay if delay > SHORT_DELAY else Fraction(DEFAULT_DELAY)) / 1000
                # Delays are rounded, so only their mean tells the rate of more than one frame.
                rate = None if index else 1 / seconds
                yield frame._replace(time=time, duration=seconds, rate=rate)
                time += seconds
    except DAMAGE as error:
        if isinstance(error, ValueError) and str(error).startswith(str(path)):  # raised by us
            raise
        if not index:
            raise ValueError(f"{path} is not a readable image: {error}") from error
        warnings.warn(
            f"{path} is truncated or damaged, and {index} frames are read: {error}", stacklevel=2
        )


def _open(path: Path) -> Image.Image:
    # TGA has no signature, so only its suffix tells it from noise.
    formats = (*FORMATS, "TGA") if path.suffix.lower() == ".tga" else FORMATS
    return Image.open(without_long_text(path), formats=formats)


def _pixels(image: Image.Image, space: ColourSpace, path: Path) -> NDArray[Any]:
    # A GIF may turn from grey to colour in any frame.
    grey = Image.getmodebase(image.mode) == "L" and image.mode != "P" and image.format != "GIF"
    image = ImageOps.exif_transpose(image)
    if image.mode == "F" or image.mode.startswith("I"):
        values, peak = np.asarray(image), 1 if image.mode == "F" else 2**16 - 1
        check_range(values, peak, path)
        return space.to_srgb(values / peak)
    if image.mode == "CMYK":
        return np.asarray(_from_cmyk(image, space.profile))
    mode = ("L" if grey else "RGB") + ("A" if image.has_transparency_data else "")
    return space.to_srgb(np.asarray(image.convert(mode)))


def _from_cmyk(image: Image.Image, profile: bytes | None) -> Image.Image:
    with suppress(ImageCms.PyCMSError):  # a missing or broken profile
        source, target = (
            ImageCms.getOpenProfile(BytesIO(profile or b"")),
            ImageCms.createProfile("sRGB"),
        )
        image = ImageCms.profileToProfile(image, source, target, outputMode="RGB") or image
    return image.convert("RGB")

"""Decoding common stills and animations with Pillow."""

import re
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
from PIL import ExifTags, Image, ImageCms, ImageOps, PngImagePlugin

from torchdt._core.limits import check_pixels
from torchdt.io.decoders.colour import ColourSpace
from torchdt.io.decoders.floats import normalised
from torchdt.io.decoders.frame import Frame, upright
from torchdt.io.decoders.heif import open_heif
from torchdt.io.decoders.movies import movie_frames

# Pillow also recognises files that it cannot decode, such as MPEG video.
FORMATS = ("PNG", "JPEG", "GIF", "WEBP", "BMP", "PPM", "AVIF")
SHORT_DELAY = 10  # milliseconds; browsers ignore a frame's delay if it is no longer than this
DEFAULT_DELAY = 100  # milliseconds, which browsers use instead
PNG_HEADER_BYTES = 2**18  # enough to contain the colour tags

# An edit history can take megabytes. One chunk may use all that Pillow allows for a file's text.
PngImagePlugin.MAX_TEXT_CHUNK = max(PngImagePlugin.MAX_TEXT_CHUNK, PngImagePlugin.MAX_TEXT_MEMORY)


def open_image(path: Path) -> Image.Image:
    """Open a file, by its content. TGA has no signature, so only its suffix tells it from noise."""
    return Image.open(path, formats=(*FORMATS, "TGA") if path.suffix.lower() == ".tga" else FORMATS)


def pillow_frames(path: Path, in_srgb: bool) -> Generator[Frame]:
    """Yield the frames of a still or an animation, as a viewer shows them."""
    with open_image(path) as image:
        check_pixels(image.height, image.width, f"{path} has", "rescale it first")
        space, bits = _space_and_bits(image, path)
        space = space if in_srgb else ColourSpace()
        if bits > 8 and not getattr(image, "is_animated", False):
            yield _deep_still(image, space, bits, path)
        elif bits > 8 and image.format == "AVIF" and not image.has_transparency_data:
            yield from movie_frames(path)
        else:
            if bits > 8 and not image.mode.startswith("I"):
                warnings.warn(f"{path} has several {bits}-bit frames, read at 8 bits", stacklevel=2)
            yield from _frames(image, space, path)


def pillow_pixels(image: Image.Image, space: ColourSpace, path: Path) -> NDArray[Any]:
    """Convert an image's current frame to upright sRGB."""
    # A GIF may turn from grey to colour in any frame.
    grey = Image.getmodebase(image.mode) == "L" and image.mode != "P" and image.format != "GIF"
    image = ImageOps.exif_transpose(image)
    if image.mode == "F" or image.mode.startswith("I"):
        peak = 1 if image.mode == "F" else 2**16 - 1
        return space.to_srgb(normalised(np.asarray(image), peak, path))
    if image.mode == "CMYK":
        return np.asarray(_from_cmyk(image, space.profile))
    mode = ("L" if grey else "RGB") + ("A" if image.has_transparency_data else "")
    return space.to_srgb(np.asarray(image.convert(mode)))


def _frames(image: Image.Image, space: ColourSpace, path: Path) -> Generator[Frame]:
    poster = bool(getattr(image, "default_image", False))  # an APNG's fallback still
    time = Fraction(0)
    # Further pictures in a camera's JPEG are previews, gain maps and depth maps.
    for index in range(1) if image.format == "MPO" else count():
        try:
            image.seek(index + poster)
        except EOFError:
            if index + poster < getattr(image, "n_frames", 1):
                raise
            return
        check_pixels(image.height, image.width, f"{path} has", "rescale it first")
        image.load()
        bits = {"I": 16, "F": 32}.get(image.mode[0], 8)
        frame = Frame(partial(pillow_pixels, image, space, path), bits=bits, hdr=space.is_hdr)
        timed = "duration" in image.info and getattr(image, "is_animated", False)
        if not timed and image.format != "GIF":
            yield frame
            continue
        delay = Fraction(image.info.get("duration", 0)).limit_denominator(1000)
        seconds = (delay if delay > SHORT_DELAY else Fraction(DEFAULT_DELAY)) / 1000
        # Delays are rounded, so only their mean tells the rate of more than one frame.
        yield frame._replace(time=time, duration=seconds, rate=None if index else 1 / seconds)
        time += seconds


def _space_and_bits(image: Image.Image, path: Path) -> tuple[ColourSpace, int]:
    """Return the colour tags and the depth, which Pillow does not report."""
    space = ColourSpace(profile=image.info.get("icc_profile") or None)
    if image.format == "AVIF":
        with suppress(ValueError):  # an animation may have no primary image
            primary, space = open_heif(path)
            return space, primary.info["bit_depth"]
    if image.format != "PNG":
        return space, 8
    with path.open("rb") as file:
        header = file.read(PNG_HEADER_BYTES)
    if tags := re.search(rb"\0\0\0\x04cICP(.)(.)", header, re.S):
        space = space._replace(primaries=ord(tags[1]), transfer=ord(tags[2]))
    return space, header[24]


def _deep_still(image: Image.Image, space: ColourSpace, bits: int, path: Path) -> Frame:
    """Decode a PNG or an AVIF of over 8 bits, which Pillow would round."""
    import imagecodecs

    decode = imagecodecs.png_decode if image.format == "PNG" else imagecodecs.avif_decode
    values = normalised(decode(path.read_bytes()), 2**bits - 1, path)
    # The PNG class's own method would decode the image again.
    values = upright(values, Image.Image.getexif(image).get(ExifTags.Base.Orientation))
    return Frame(partial(space.to_srgb, values), bits=bits, hdr=space.is_hdr)


def _from_cmyk(image: Image.Image, profile: bytes | None) -> Image.Image:
    with suppress(ImageCms.PyCMSError):  # a missing or broken profile
        source = ImageCms.getOpenProfile(BytesIO(profile or b""))
        target = ImageCms.createProfile("sRGB")
        image = ImageCms.profileToProfile(image, source, target, outputMode="RGB") or image
    return image.convert("RGB")

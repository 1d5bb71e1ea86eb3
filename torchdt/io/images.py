"""Decoding stills, animations and folders of frames with Pillow."""

import re
import struct
import warnings
from collections.abc import Generator
from contextlib import closing
from fractions import Fraction
from functools import partial
from io import BytesIO
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError

from torchdt.io.folders import STILL_SUFFIXES, is_animation, visible
from torchdt.io.movies import movie_frames
from torchdt.io.sources import Frame
from torchdt.limits import check_pixels

# Pillow also recognises files that it cannot decode, such as MPEG video.
FORMATS = ("PNG", "JPEG", "GIF", "WEBP", "BMP", "TIFF", "PPM")
# Browsers show a frame whose delay is at most SHORT_DELAY for DEFAULT_DELAY milliseconds.
SHORT_DELAY, DEFAULT_DELAY = 10, 100
# What Pillow's decoders raise on a damaged file.
DAMAGE = (OSError, SyntaxError, IndexError, struct.error, Image.DecompressionBombError)


def is_image(path: Path) -> bool:
    """Tell by its content whether Pillow should read the file."""
    with path.open("rb") as file:
        try:
            Image.open(file, formats=FORMATS)
        except UnidentifiedImageError:
            return False
        except DAMAGE:
            pass  # `image_frames` reports it
    return True


def image_frames(path: Path) -> Generator[Frame]:
    """Yield the frames of a still or an animation, as a viewer shows them."""
    index, time = 0, Fraction(0)
    try:
        with Image.open(path, formats=FORMATS) as image:
            if _is_deep_colour(image):
                if not getattr(image, "is_animated", False):
                    yield from movie_frames(path)
                    return
                warnings.warn(f"{path} has several 16-bit pages, read at 8 bits", stacklevel=2)
            poster = bool(getattr(image, "default_image", False))  # no part of a PNG's animation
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
                if "duration" not in image.info and image.format != "GIF":
                    yield Frame(partial(_pixels, image))
                    continue
                delay = round(image.info.get("duration", 0))
                seconds = Fraction(delay if delay > SHORT_DELAY else DEFAULT_DELAY, 1000)
                yield Frame(partial(_pixels, image), time, seconds, 1 / seconds)
                time += seconds
    except DAMAGE as error:
        if not index:
            raise ValueError(f"{path} is not a readable image: {error}") from error
        warnings.warn(f"{path} is truncated or damaged after {index} frames: {error}", stacklevel=2)


def folder_frames(folder: Path) -> Generator[Frame]:
    """Yield a folder's images in natural order, so that 2.png precedes 10.png."""
    paths = [p for p in visible(folder) if p.suffix.lower() in STILL_SUFFIXES and p.is_file()]
    if not paths:
        raise ValueError(f"{folder} holds no images ({', '.join(STILL_SUFFIXES)})")
    sizes: dict[tuple[int, ...], Path] = {}

    def pixels(path: Path) -> NDArray[Any]:
        with closing(image_frames(path)) as frames:
            frame = next(frames).array()
        if is_animation(path):
            warnings.warn(f"{folder} holds animations; each gives its first frame", stacklevel=2)
        sizes.setdefault(frame.shape[:2], path)
        if len(sizes) > 1:
            found = " but ".join(f"{p.name} is {w}x{h}" for (h, w), p in sizes.items())
            raise ValueError(f"frames in {folder} differ in size: {found}")
        return frame

    for path in paths:
        yield Frame(partial(pixels, path))


def _is_deep_colour(image: Image.Image) -> bool:
    """Tell a 16-bit colour still, which Pillow would cut to 8 bits."""
    tiles = getattr(image, "tile", [])
    return image.mode in ("RGB", "RGBA") and any(re.search(";16[BLN]", str(t.args)) for t in tiles)


def _pixels(image: Image.Image) -> NDArray[Any]:
    # A GIF may turn from grey to colour in any frame.
    grey = Image.getmodebase(image.mode) == "L" and image.mode != "P" and image.format != "GIF"
    image = ImageOps.exif_transpose(image)
    if image.mode == "F" or image.mode.startswith("I"):
        values, peak = np.asarray(image), 1 if image.mode == "F" else 2**16 - 1
        if not 0 <= values.min() <= values.max() <= peak:
            raise ValueError(
                f"an image holds values from {values.min()} to {values.max()}, where 0 to {peak} "
                "is expected of its type; rescale it"
            )
        return values / peak
    mode = ("L" if grey else "RGB") + ("A" if image.has_transparency_data else "")
    return np.asarray(_in_srgb(image).convert(mode))


def _in_srgb(image: Image.Image) -> Image.Image:
    """Follow a colour profile, such as the Display P3 of phones. A broken one is ignored."""
    if image.mode not in ("RGB", "RGBA", "CMYK") or not (profile := image.info.get("icc_profile")):
        return image
    target = ImageCms.createProfile("sRGB")
    try:
        mode = "RGBA" if image.mode == "RGBA" else "RGB"
        source = ImageCms.getOpenProfile(BytesIO(profile))
        return ImageCms.profileToProfile(image, source, target, outputMode=mode) or image
    except ImageCms.PyCMSError:
        return image

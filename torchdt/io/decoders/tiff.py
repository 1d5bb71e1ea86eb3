"""Decoding the pages of a TIFF, with tifffile."""

import math
import warnings
from collections.abc import Generator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

from torchdt._core.limits import check_elements, check_pixels
from torchdt.io.decoders.colour import ColourSpace
from torchdt.io.decoders.floats import normalised, unpremultiplied
from torchdt.io.decoders.frame import Frame, peak_of, split_alpha, upright
from torchdt.io.decoders.pillow import pillow_pixels

if TYPE_CHECKING:
    from tifffile import TiffPage

# Values of the tags PhotometricInterpretation and ExtraSamples.
MIN_IS_WHITE, MIN_IS_BLACK, RGB, PALETTE = range(4)
UNSPECIFIED, PREMULTIPLIED, STRAIGHT = range(3)


def tiff_pages(path: Path) -> Generator["TiffPage"]:
    """Yield a file's pages, without their thumbnails and masks. Nothing is decoded."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        for page in (page.aspage() for page in tiff.pages):
            if page.index == 0 or not (page.is_reduced or page.is_mask):
                yield page
        # tifffile stops at a broken link, and only logs it.
        tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
        if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
            raise EOFError("a page is missing")


def tiff_frames(path: Path, in_srgb: bool) -> Generator[Frame]:
    """Yield a frame for each page, until their size changes."""
    sizes = set()
    for index, page in enumerate(tiff_pages(path)):
        sizes.add((page.imagelength, page.imagewidth))
        if len(sizes) > 1:  # a viewer shows one page, and these are no animation
            warnings.warn(
                f"{path} has pages of different sizes; the first {index} are read", stacklevel=2
            )
            return
        _check(page, path)
        space = ColourSpace(profile=page.iccprofile if in_srgb else None)
        if page.photometric <= PALETTE and page.bitspersample > 1:
            pixels = partial(_pixels, page.asarray(squeeze=False), page, space, path)
            yield Frame(pixels, bits=page.bitspersample)
            continue
        # tifffile does not interpret CMYK, Lab or YCbCr, nor every kind of fax.
        with Image.open(path, formats=["TIFF"]) as image:
            image.seek(page.index)
            image.load()
            yield Frame(partial(pillow_pixels, image, space, path))


def _check(page: "TiffPage", path: Path) -> None:
    """Refuse a page that is too large, or has gaps, which tifffile would fill with black."""
    check_pixels(page.imagelength, page.imagewidth, f"{path} has", "rescale it first")
    check_elements(max(page.size, math.prod(page.chunks)), str(path), "save fewer channels")
    end = page.parent.filehandle.size
    segments = zip(page.dataoffsets, page.databytecounts, strict=False)
    present = sum(0 < start < start + length <= end for start, length in segments)
    if not page.size or page.dtype is None or present < math.prod(page.chunked):
        raise EOFError("some of its pixels are missing")


def _pixels(values: NDArray[Any], page: "TiffPage", space: ColourSpace, path: Path) -> NDArray[Any]:
    """Convert a page's values to upright sRGB."""
    values = np.moveaxis(values, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
    # Samples after the colours and alpha are spot colours or selections.
    alpha_kind = (*page.extrasamples, STRAIGHT)[0]
    values = values[..., : (3 if page.photometric == RGB else 1) + (alpha_kind != UNSPECIFIED)]
    if page.photometric == PALETTE and page.colormap is not None:
        palette = (page.colormap.T >> 8).astype(np.uint8)
        values = np.dstack([palette.take(values[..., 0], 0, mode="clip"), values[..., 1:]])
    else:
        values = normalised(values, _white(values.dtype, page.bitspersample), path)
    colours, alpha = split_alpha(values)
    if page.photometric == MIN_IS_WHITE:
        values = np.dstack([colours := peak_of(colours) - colours, alpha])
    if alpha.size and alpha_kind == PREMULTIPLIED:
        values = np.dstack(unpremultiplied(colours, alpha))
    return upright(space.to_srgb(values), page.tags.valueof(ExifTags.Base.Orientation))


def _white(dtype: np.dtype[Any], bits: int) -> int:
    if dtype.kind == "i":  # Pillow stores 16-bit images as signed 32-bit integers
        return min(2 ** (bits - 1), 2**16) - 1
    return 2**bits - 1 if dtype.kind == "u" else 1

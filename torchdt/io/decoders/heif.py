"""Decoding HEIC photographs with pi-heif, which also reads the colour tags of an AVIF."""

from collections.abc import Generator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdt._core.limits import check_pixels
from torchdt.io.decoders.colour import UNSPECIFIED, ColourSpace
from torchdt.io.decoders.floats import normalised, unpremultiplied
from torchdt.io.decoders.frame import Frame, split_alpha


def open_heif(path: Path) -> tuple[Any, ColourSpace]:
    """Return a file's primary image, which is not yet decoded, and its colour space."""
    import pi_heif

    image = pi_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    tags = image.info.get("nclx_profile", {})
    return image, ColourSpace(
        tags.get("color_primaries", UNSPECIFIED),
        tags.get("transfer_characteristics", UNSPECIFIED),
        image.info.get("icc_profile") or None,
    )


def heic_frames(path: Path) -> Generator[Frame]:
    """Yield the primary image, which the library assembles from its tiles and turns upright."""
    image, space = open_heif(path)
    check_pixels(image.size[1], image.size[0], f"{path} has", "rescale it first")
    bits = image.info["bit_depth"]
    values = normalised(np.atleast_3d(image), 2**bits - 1, path)
    if image.premultiplied_alpha:
        values = np.dstack(unpremultiplied(*split_alpha(values)))
    yield Frame(partial(space.to_srgb, values), bits=bits, hdr=space.is_hdr)

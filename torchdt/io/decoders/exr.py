"""Decoding OpenEXR images, with the format's own library."""

import warnings
from collections import defaultdict
from collections.abc import Generator
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdt._core.limits import check_elements, check_pixels
from torchdt.io.decoders.colour import LINEAR, SRGB, ColourSpace, to_srgb_gamut
from torchdt.io.decoders.floats import MAX_HALF, exceeds_white, shown
from torchdt.io.decoders.frame import Frame

# What renderers call the finished picture, among its passes. The first is the format's own rule.
MAIN_LAYERS = ("", "rgba", "rgb", "combined", "beauty", "c")
LONG_NAMES = {"RED": "R", "GREEN": "G", "BLUE": "B", "ALPHA": "A"}


class Layer(NamedTuple):
    """The picture in an EXR file."""

    values: NDArray[Any]
    """The display window ``(H, W, C)`` as stored: grey or RGB, then any alpha."""
    names: list[str]
    """The channels that hold it."""
    part: int
    header: dict[str, Any]


def read_layer(path: Path) -> Layer:
    """Return a file's picture, in its own type, range and primaries."""
    import OpenEXR

    with path.open("rb") as file:
        parts = OpenEXR.File(file, header_only=True).parts
        for part in parts:
            for name in ("dataWindow", "displayWindow"):
                height, width = _size(part.header[name])
                check_pixels(height, width, f"{path} has", "rescale it first")
                count = height * width * len(part.header["channels"])
                check_elements(count, str(path), "save fewer layers")
        index, names = _main_layer(parts, path)
        file.seek(0)
        decoded = OpenEXR.File(file, separate_channels=True).parts
    if len(decoded) < len(parts):  # the library leaves out a part that it cannot read
        raise EOFError("it is truncated or damaged")
    header, channels = decoded[index].header, decoded[index].channels
    if header["type"] in (OpenEXR.deepscanline, OpenEXR.deeptile):
        raise ValueError("it holds deep samples; flatten it first")
    planes = np.stack([channels[name].pixels for name in names])
    return Layer(_displayed(planes, header).transpose(1, 2, 0), names, index, header)


def exr_frames(path: Path, *, alpha: bool = False, rolled_off: bool = False) -> Generator[Frame]:
    """Yield a file's frame. ``rolled_off`` treats it as HDR, even if it has no highlights."""
    layer = read_layer(path)
    light = _in_srgb_gamut(layer)
    space = ColourSpace(transfer=LINEAR, exceeds_white=rolled_off or exceeds_white(light))
    aspect = Fraction(layer.header["pixelAspectRatio"]).limit_denominator(255) or Fraction(1)
    array = partial(shown, light, space, path, over_black=not alpha)
    yield Frame(array, aspect=aspect, hdr=space.is_hdr)


def _main_layer(parts: list[Any], path: Path) -> tuple[int, list[str]]:
    """Return the number of the part that holds the picture, and the names of its channels."""
    layers: dict[tuple[int, str], dict[str, str]] = defaultdict(dict)
    for index, part in enumerate(parts):
        for channel in part.header["channels"]:
            layer, _, role = channel.name.upper().rpartition(".")
            layers[index, layer.lower()][LONG_NAMES.get(role, role)] = channel.name

    pictures = {}
    for key, names in layers.items():
        if names.keys() >= set("RGB"):
            pictures[key] = [names[role] for role in "RGBA" if role in names]
        elif "Y" in names and not names.keys() & {"X", "RY"}:  # no vector, and no chroma
            pictures[key] = [names[role] for role in "YA" if role in names]
        elif len(layers) == len(names) == 1:  # a matte
            pictures[key] = list(names.values())
    if not pictures:
        raise ValueError("it has no RGB or grey layer; save it as RGB")

    for main in MAIN_LAYERS:
        for (index, layer), channels in pictures.items():
            if layer.rpartition(".")[2] == main:
                return index, channels
    (index, layer), channels = next(iter(pictures.items()))
    if len(pictures) > 1:
        warnings.warn(f"{path.parent} holds EXR layers, of which {layer!r} is read", stacklevel=1)
    return index, channels


def _size(window: tuple[NDArray[Any], NDArray[Any]]) -> tuple[int, int]:
    width, height = (window[1].astype(int) - window[0] + 1).tolist()
    return height, width


def common_window(header: dict[str, Any]) -> list[tuple[Any, ...]]:
    """Index the pixels that are both stored and shown: in the data and in the display window."""
    data, display = header["dataWindow"], header["displayWindow"]
    start = np.maximum(data[0], display[0])
    stop = np.maximum(start, np.minimum(data[1], display[1]) + 1)
    return [(..., *map(slice, (start - x[0])[::-1], (stop - x[0])[::-1])) for x in (data, display)]


def _displayed(planes: NDArray[Any], header: dict[str, Any]) -> NDArray[Any]:
    """Crop the data window ``(C, H, W)`` to the display window, or pad it with empty pixels."""
    canvas = np.zeros((len(planes), *_size(header["displayWindow"])), planes.dtype)
    source, target = common_window(header)
    canvas[target] = planes[source]
    return canvas


def _in_srgb_gamut(layer: Layer) -> NDArray[np.float32]:
    import OpenEXR

    named = OpenEXR.colorInteropIDToChromaticities(layer.header.get("colorInteropID", ""))
    gamut = np.reshape(layer.header.get("chromaticities") or named or SRGB, (4, 2))
    if not np.isfinite(gamut).all():
        raise ValueError("its chromaticities are damaged")
    light = layer.values.astype(np.float32)
    if light.shape[2] > 2 and not np.allclose(gamut, SRGB, atol=1e-3):
        finite = np.nan_to_num(light[..., :3], posinf=MAX_HALF, neginf=0).clip(-MAX_HALF, MAX_HALF)
        converted = finite @ to_srgb_gamut(gamut).numpy().T
        # Rounding must not turn white into a highlight.
        light[..., :3] = np.where(np.isclose(converted, 1, atol=1e-3), 1, converted)
    return light

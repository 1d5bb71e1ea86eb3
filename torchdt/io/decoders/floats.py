"""Showing floating-point values, and colours that are premultiplied by alpha."""

from pathlib import Path
from typing import Any

import av
import numpy as np
from numpy.typing import NDArray

from torchdt.io.decoders.colour import DISPLAY_GAMMA, LINEAR, ColourSpace, light_to_srgb
from torchdt.io.decoders.frame import peak_of, split_alpha

MAX_HALF = 65504.0  # stands in for infinity
TINY = 1e-12  # stands in for a divisor of 0


def float_values(frame: av.VideoFrame) -> NDArray[np.float32] | None:
    """Return ``(H, W, C)``: grey or RGB, then any alpha. Return ``None`` for integer frames."""
    return np.atleast_3d(frame.to_ndarray()) if "f32" in frame.format.name else None


def exceeds_white(values: NDArray[Any]) -> bool:
    """Tell whether any colour is above 1."""
    return bool((split_alpha(values)[0] > 1).any())


def shown(
    values: NDArray[Any], space: ColourSpace, path: Path, *, over_black: bool = True
) -> NDArray[Any]:
    """Convert floats ``(H, W, C)`` to sRGB, with straight alpha.

    Linear light is premultiplied, and adds to its background in linear light. No pair of sRGB
    colour and alpha does the same over every background. With ``over_black`` the pair is exact over
    black; without, it is the object's own colour and coverage.
    """
    if space.transfer != LINEAR:
        return space.to_srgb(normalised(values, 1, path))
    light, alpha = split_alpha(np.fmin(np.fmax(values, 0, dtype=np.float32), MAX_HALF))
    if not alpha.size:
        return light_to_srgb(light, space)
    if over_black:
        return np.dstack(unpremultiplied(light_to_srgb(light, space), alpha))
    light, coverage = unpremultiplied(light, alpha)
    # The share of coverage that stands for emitted light is a brightness, and is encoded as one.
    emitted = 1 - alpha.clip(max=1) / coverage.clip(TINY)
    coverage += emitted * (coverage ** (1 / DISPLAY_GAMMA) - coverage)
    return np.dstack([light_to_srgb(light, space), coverage])


def unpremultiplied(colours: NDArray[Any], alpha: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    """Return straight colours and alpha, raising alpha to any colour that exceeds it."""
    colours, alpha = (x.astype(np.float32, copy=False) / peak_of(x) for x in (colours, alpha))
    alpha = np.maximum(alpha, colours.max(2, keepdims=True)).clip(max=1)
    return colours / alpha.clip(TINY), alpha


def normalised(values: NDArray[Any], peak: int, path: Path) -> NDArray[Any]:
    """Return display values as bytes, 16-bit integers or floats, whose whole range they span."""
    if values.dtype in (np.uint8, np.uint16) and peak == peak_of(values):
        return values
    low, high = float(values.min()), float(values.max())
    if not 0 <= low <= high <= peak:
        raise ValueError(
            f"{path} holds values from {low:g} to {high:g}, where 0 to {peak} is expected of its "
            "type; rescale it"
        )
    return values.astype(np.float32) / np.float32(peak)

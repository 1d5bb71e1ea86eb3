"""Frames of floating-point values, as OpenEXR and TIFF files hold them."""

import re
from pathlib import Path

import av
import numpy as np
from numpy.typing import NDArray

from torchdt.io.decoders.colour import LINEAR, ColourSpace, light_to_srgb

# FFmpeg's names for them: the channels, whether each has a plane, their bits and their byte order.
FLOAT_FORMAT = re.compile(r"(gray|ya|rgba?|gbra?)(p?)f(16|32)([bl])e")
MAX_HALF = 65504.0  # stands in for infinity


def float_values(frame: av.VideoFrame) -> NDArray[np.float32] | None:
    """Return ``(H, W, C)``: grey or RGB, then any alpha. Return ``None`` for integer frames."""
    if not (found := FLOAT_FORMAT.fullmatch(frame.format.name)):
        return None
    names, _, bits, order = found.groups()
    dtype = np.dtype(f"{'>' if order == 'b' else '<'}f{int(bits) // 8}")
    per_plane = len(frame.format.components) // len(frame.planes)
    rows = (np.frombuffer(memoryview(x), dtype).reshape(frame.height, -1) for x in frame.planes)
    planes = [x[:, : frame.width * per_plane].reshape(frame.height, -1, per_plane) for x in rows]
    if names.startswith("gbr"):
        planes[:3] = planes[2], planes[0], planes[1]
    return np.concatenate(planes, 2, dtype=np.float32)


def exceeds_white(values: NDArray[np.float32]) -> bool:
    """Tell whether any colour is above 1."""
    return bool((values[..., : 3 if values.shape[2] > 2 else 1] > 1).any())


def shown(values: NDArray[np.float32], space: ColourSpace, path: Path) -> NDArray[np.float32]:
    """Convert :func:`float_values` to sRGB. Linear light is premultiplied, as OpenEXR's is."""
    if space.transfer != LINEAR:
        check_range(values, 1, path)
        return space.to_srgb(values)
    values = np.nan_to_num(values, posinf=MAX_HALF).clip(0, MAX_HALF)
    light, alpha = np.split(values, [3 if values.shape[2] > 2 else 1], 2)
    if alpha.size:
        alpha = alpha.clip(0, 1)
        light = np.divide(light, alpha, out=np.zeros_like(light), where=alpha > 1 / MAX_HALF)
    return np.concatenate([light_to_srgb(light, space), alpha], 2)


def check_range(values: NDArray[np.generic], peak: int, path: Path) -> None:
    """Refuse display values that lie outside their type's range, or are NaN."""
    low, high = float(values.min()), float(values.max())
    if not 0 <= low <= high <= peak:
        raise ValueError(
            f"{path} holds values from {low:g} to {high:g}, where 0 to {peak} is expected of its "
            "type; rescale it"
        )

"""How much of a clip is fitted by default, so that memory and time stay bounded."""

import math
from collections.abc import Callable

MAX_FRAMES = 400  # more add little variety

# For methods that work on the clip as floats.
MAX_FLOATS = 2**28  # elements: 1 GiB
MAX_FLOAT_PIXELS = 2_500_000  # per frame: a little over 1080p
TARGET_FRAMES = 100  # frames are scaled down until this many fit; fewer leave few good jumps

# For methods that copy from the clip as it is stored, usually as bytes.
MAX_STORED_BYTES = 1_100_000_000
WORKING_BYTES_PER_PIXEL = 100  # kept free for rendering and encoding, for each pixel beyond 720p
MAX_STORED_PIXELS = 4096 * 2304  # per frame: 4K
MIN_STORED_FRAMES = 72  # frames over 1080p may exceed the bytes to keep this many


def budget_for(
    copies: int,
    shape: tuple[int, int, int],
    element_bytes: int,
    frames_up_to: Callable[[int], int],
    *,
    rescale: bool = True,
    length: int | None = None,
) -> tuple[tuple[int, int], int]:
    """Return the size at which a method reads a clip, and the most frames.

    Args:
        copies: How many float copies of the clip it holds, or 0 if it uses the clip as stored.
        shape: The clip's ``(C, H, W)``.
        element_bytes: The size of a value as stored.
        frames_up_to: Counts its frames, up to a limit. That may be slow, so it is called only if
            the size depends on it.
        rescale: Whether the size may change.
        length: The number of frames, if the user has chosen it.
    """
    if not copies:
        size = _shrunk(shape, MAX_STORED_PIXELS) if rescale else shape[1:]
        return size, _stored_frames(math.prod(size), element_bytes * shape[0])
    elements, size, target = MAX_FLOATS // copies, shape[1:], length or TARGET_FRAMES
    if rescale and _size_to_fit(shape, target, elements) != size:
        size = _size_to_fit(shape, frames_up_to(target), elements)
    return size, max(2, min(MAX_FRAMES, elements // (shape[0] * math.prod(size))))


def _stored_frames(pixels: int, pixel_bytes: int) -> int:
    reserved = WORKING_BYTES_PER_PIXEL * max(0, pixels - 1280 * 720)
    frames = (MAX_STORED_BYTES - reserved) // (pixel_bytes * pixels)
    least = MIN_STORED_FRAMES if pixels > MAX_FLOAT_PIXELS else 2
    return min(MAX_FRAMES, max(least, frames))


def _size_to_fit(shape: tuple[int, ...], frames: int, elements: int) -> tuple[int, int]:
    return _shrunk(shape, min(MAX_FLOAT_PIXELS, elements / shape[0] / frames))


def _shrunk(shape: tuple[int, ...], pixels: float) -> tuple[int, int]:
    """Return the ``(H, W)`` of at most ``pixels`` pixels. If it shrinks it is even, for players."""
    _, height, width = shape
    factor = math.sqrt(pixels / (height * width))
    if factor >= 1:
        return height, width
    return max(2, int(height * factor) // 2 * 2), max(2, int(width * factor) // 2 * 2)

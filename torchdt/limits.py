"""How large a job usually is, and may be. A refusal comes before anything is allocated."""

import math
import os
from collections.abc import Callable

# A little over an 8K frame. Past it a size is far more often a slip than a wish.
MAX_PIXELS = 8192 * 4352
# Numbers held at once by a clip, a sample, or a model at work: 16 GiB of float32.
MAX_VALUES = 2**32
# The longest clip whose frames are all compared with each other.
MAX_COMPARED_FRAMES = 5000
# The longest output: over four days at 25 frames a second.
MAX_FRAMES = 10**7
# A mask may grow across an 8K frame.
MAX_GROW = 8192
# A human skeleton with fingers and a face has some 200 joints, 15 deep.
MAX_JOINTS, MAX_JOINT_DEPTH = 10_000, 1000
# A saved model's description takes a few hundred characters, nested up to 6 deep.
MAX_METADATA, MAX_NESTING = 100_000, 32
# The length of a workflow's output, unless it is given.
DEFAULT_FRAMES = 250

# Unless told otherwise, a fit takes at most so many numbers (1 GiB), frames and pixels a frame.
USUAL_VALUES, USUAL_FRAMES, USUAL_PIXELS = 2**28, 400, 2_500_000
# Frames shrink until so many fit: fewer would leave little choice of jumps.
ENOUGH_FRAMES = 100
# A method that takes a clip as it is gets so many bytes of it, but at least so many frames, of at
# most so many pixels: a 4K frame.
FULL_SIZE_BYTES, LEAST_FRAMES, FULL_SIZE_PIXELS = 1_100_000_000, 72, 4096 * 2304


def usual_part(
    shape: tuple[int, int, int],
    frames_up_to: Callable[[int], int],
    values: int,
    *,
    rescale: bool = True,
    length: int | None = None,
) -> tuple[tuple[int, int], int | None]:
    """Return the ``(H, W)`` to fit a clip at, and the frames to cut it to if it has too many.

    Args:
        shape: The clip's ``(C, H, W)``.
        frames_up_to: Counts its frames, up to a limit. That may be slow, so it is asked sparingly.
        values: The caller's budget of numbers.
        rescale: Whether the size may change.
        length: The length, if the caller has fixed it.
    """
    size, wanted = shape[1:], length or ENOUGH_FRAMES
    if rescale and usual_size(shape, wanted, values) != size:
        size = usual_size(shape, frames_up_to(wanted), values)
    if length is None:
        most = max(2, min(USUAL_FRAMES, values // (shape[0] * math.prod(size))))
        if frames_up_to(most + 1) > most:
            length = most
    return size, length


def full_size_part(
    shape: tuple[int, int, int], value_bytes: int, *, rescale: bool = True
) -> tuple[tuple[int, int], int]:
    """Return the ``(H, W)`` and the most frames for a method that takes a clip as it is."""
    size = _shrunk(shape, FULL_SIZE_PIXELS) if rescale else shape[1:]
    frames = FULL_SIZE_BYTES // (value_bytes * shape[0] * math.prod(size))
    # Only frames over 1080p may pass the budget.
    least = LEAST_FRAMES if math.prod(size) > USUAL_PIXELS else 2
    return size, min(USUAL_FRAMES, max(least, frames))


def usual_size(shape: tuple[int, ...], frames: int, values: int) -> tuple[int, int]:
    """Return the ``(H, W)`` at which so many frames ``(C, H, W)`` fit within the usual bounds."""
    return _shrunk(shape, min(USUAL_PIXELS, values / shape[0] / frames))


def _shrunk(shape: tuple[int, ...], pixels: float) -> tuple[int, int]:
    _, height, width = shape
    factor = math.sqrt(pixels / (height * width))
    if factor >= 1:
        return height, width
    # Even, as players want.
    return max(2, int(height * factor) // 2 * 2), max(2, int(width * factor) // 2 * 2)


def most_values() -> int:
    """Return the limit on numbers held at once, which ``TORCHDT_MAX_VALUES`` may set."""
    text = os.environ.get("TORCHDT_MAX_VALUES")
    try:
        return int(float(text)) if text else MAX_VALUES
    except (ValueError, OverflowError):
        raise ValueError(
            f"TORCHDT_MAX_VALUES must be a number, such as 2e10; got {text!r}"
        ) from None


def check_values(count: int, what: str, remedy: str) -> None:
    """Refuse work that would hold more numbers at once than the limit."""
    if count > (most := most_values()):
        raise ValueError(
            f"{what} would hold {count:,} numbers at once, over the limit of {most:,}; {remedy}, "
            "or raise the limit with the environment variable TORCHDT_MAX_VALUES"
        )


def check_pixels(height: int, width: int, what: str, remedy: str) -> None:
    """Refuse a frame of more pixels than the limit."""
    if height * width > MAX_PIXELS:
        raise ValueError(
            f"{what} {width}x{height} pixels, over the limit of {MAX_PIXELS:,} a frame; {remedy}"
        )


def check_compared(frames: int) -> None:
    """Refuse to compare every pair among too many frames."""
    if frames > MAX_COMPARED_FRAMES:
        raise ValueError(
            f"this method compares all pairs of frames, and {frames:,} are over its limit of "
            f"{MAX_COMPARED_FRAMES:,}; fit a part of the clip"
        )


def check_frames(frames: int) -> int:
    """Return the length of an output, if it is within the limit."""
    if frames > MAX_FRAMES:
        raise ValueError(
            f"{frames:,} frames are over the limit of {MAX_FRAMES:,}; make a loop and repeat it, "
            "or stream without frames="
        )
    return frames

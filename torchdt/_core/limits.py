"""Limits on the size of a job, which are checked before anything is allocated."""

import os

# Pixels in a frame: a little over 8K. A larger size is usually a mistake.
MAX_PIXELS = 8192 * 4352
# Tensor elements in memory at once, for a clip, a sample or a running model: 16 GiB of float32.
MAX_VALUES = 2**32
# Frames in a clip, for methods that compare all pairs of frames.
MAX_COMPARED_FRAMES = 5000
# Frames in an output: over four days at 25 frames per second.
MAX_FRAMES = 10**7
# Pixels by which a mask may be dilated: enough to cross an 8K frame.
MAX_GROW = 8192
# Joints in a skeleton. A human one with fingers and a face has about 200.
MAX_JOINTS = 10_000
# Levels in a skeleton's hierarchy. A human one has about 15.
MAX_JOINT_DEPTH = 1000
# Characters in a saved model's JSON description. A real one has a few hundred.
MAX_METADATA = 100_000
# Nesting depth of a saved model's JSON description. Each mix or pipeline adds two levels.
MAX_NESTING = 128
# Effects on one model. Steering by plain values counts once, however often it is repeated.
MAX_EFFECTS = 64
# Factor by which motion may be sped up. A resampled model makes this many frames for each shown.
MAX_SPEED = 1000
MAX_FPS = 1000
MAX_SEED = 2**32 - 1
# Frames in a workflow's output, if no length is given.
DEFAULT_FRAMES = 250


def max_elements() -> int:
    """Return the limit on elements in memory, which ``TORCHDT_MAX_VALUES`` may override."""
    text = os.environ.get("TORCHDT_MAX_VALUES")
    try:
        return int(float(text)) if text else MAX_VALUES
    except (ValueError, OverflowError):
        raise ValueError(
            f"TORCHDT_MAX_VALUES must be a number, such as 2e10; got {text!r}"
        ) from None


def check_elements(count: int, what: str, remedy: str) -> None:
    """Reject work that would hold more tensor elements at once than the limit."""
    if count > (limit := max_elements()):
        raise ValueError(
            f"{what} would hold {count:,} elements at once, over the limit of {limit:,}; {remedy}, "
            "or raise the limit with the environment variable TORCHDT_MAX_VALUES"
        )


def check_pixels(height: int, width: int, what: str, remedy: str) -> None:
    """Reject a frame with more pixels than the limit."""
    if height * width > MAX_PIXELS:
        raise ValueError(
            f"{what} {width}x{height} pixels, over the limit of {MAX_PIXELS:,} per frame; {remedy}"
        )


def check_compared(frames: int) -> None:
    """Reject a clip that is too long to compare all pairs of its frames."""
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

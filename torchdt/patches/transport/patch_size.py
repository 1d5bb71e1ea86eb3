"""The default size and duration of a patch, from the clip's correlation in space and time."""

import math

from torchdt.analysis.stats import ClipStats
from torchdt.checks import check_count
from torchdt.ops.jumps import MIN_FRAMES
from torchdt.patches.transport.grid import BLOCK_SAMPLES

# The side of a block, in correlation lengths. Patches that stay in place match their neighbours
# more easily than patches that move, so they can be smaller.
MOVING_CORRELATION_LENGTHS = 3.5
FIXED_CORRELATION_LENGTHS = 1.6

# Limits on the side of a block, as fractions of the frame's shorter side.
MIN_FRACTION = 1 / 10
MAX_MOVING_FRACTION = 1 / 6
MAX_FIXED_FRACTION = 1 / 5
MIN_STRIDE = 12  # pixels; a smaller block is mostly seams
MAX_STRIP_BLOCKS = 64  # along a frame, before its blocks grow beyond those fractions
GRAINS_PER_BLOCK = 24  # along its side

DECORRELATION_TIMES = 3  # length of a period, and so of a fade, in the clip's decorrelation times
MIN_PERIOD = 4  # frames
MAX_PERIOD = 48  # frames


def choose_stride(stats: ClipStats, layout: str, patch_size: int | None) -> int:
    """Return the side of a block in pixels, which is half that of a patch."""
    side = min(stats.size)
    if patch_size is not None:
        if check_count(patch_size, "patch_size", least=2) > side:
            raise ValueError(
                f"patch_size must be at most {side}, the frame's shorter side; got {patch_size}"
            )
        return patch_size // 2
    lengths = FIXED_CORRELATION_LENGTHS if layout == "fixed" else MOVING_CORRELATION_LENGTHS
    max_fraction = MAX_FIXED_FRACTION if layout == "fixed" else MAX_MOVING_FRACTION
    stride = min(max(lengths * stats.correlation_length, MIN_FRACTION * side), max_fraction * side)
    # In a thin strip, tiny blocks would make planning cost far more than the pixels do.
    for_strip = min(MIN_STRIDE, side, max(stats.size) // MAX_STRIP_BLOCKS)
    return max(1, round(stride), min(MIN_STRIDE, side // 4), for_strip)


def choose_grain(stride: int) -> int:
    """Return ``Geometry.grain``. It is never 1, which sharpens ghosts and gains nothing."""
    grain = stride // GRAINS_PER_BLOCK
    return grain if grain > 1 else 0


def choose_period(stats: ClipStats, patch_frames: int | None) -> int:
    """Return the duration of a block in frames, which is half that of a patch.

    It is rounded down to a whole number of the reduced clip's frames.
    """
    frames = stats.frames
    # A patch and its staggered fades span three periods. Three more leave a choice of source times.
    longest = max(frames, MIN_FRAMES) // 6
    if patch_frames is not None:
        longest = max(frames, MIN_FRAMES) // 4
        if check_count(patch_frames, "patch_frames", least=2) > 2 * longest:
            raise ValueError(
                f"patch_frames must be at most {2 * longest}, half of the clip; got {patch_frames}"
            )
        period = patch_frames // 2
    else:
        wanted = round(DECORRELATION_TIMES * stats.decorrelation_time)
        period = min(max(wanted, MIN_PERIOD), MAX_PERIOD, longest)
    return period - period % math.ceil(period / BLOCK_SAMPLES)

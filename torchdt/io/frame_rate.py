"""A clip's frame rate, from its timestamps."""

import warnings
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from statistics import median

from torchdt.analysis.clip import Playback
from torchdt.io.decoders.frame import Frame

MAX_JITTER = Fraction(1, 100)  # seconds; GIF rounds its timestamps to this
MIN_HOLD = 2  # usual frame durations; a frame that lasts longer is held on purpose
MAX_RATE_ERROR = Fraction(1, 50)  # fraction of the length by which the claimed rate may be off
MAX_IRREGULAR = Fraction(1, 20)  # fraction of the length; a few dropped frames stay below it


def frame_rate(path: Path, times: list[Fraction | None], last: Frame) -> Fraction:
    """Return the rate that the file claims if the timestamps confirm it, and else their mean."""
    known, claimed = sorted(time for time in times if time is not None), last.rate
    if len(known) < max(2, len(times)) or known[-1] <= known[0]:
        return claimed or Playback().fps
    steps = [later - earlier for earlier, later in pairwise(known)]
    usual, final = median(steps), last.duration
    # An animation may rest on its first or its last frame, which says nothing about its rate.
    if len(steps) > 2 and _is_constant(steps[1:]):
        steps = steps[1:] if steps[0] > MIN_HOLD * usual else steps
        final = Fraction(0) if final > MIN_HOLD * usual else final
    span = sum(steps, Fraction(0))
    rate = ((len(steps) + 1) / (span + (final or span / len(steps)))).limit_denominator(1001)
    if not _is_constant(steps):
        warnings.warn(
            f"{path} has a variable frame rate; its mean is {float(rate):.4g} frames per second",
            stacklevel=2,
        )
    elif claimed and abs(len(steps) / claimed - span) <= max(MAX_JITTER, MAX_RATE_ERROR * span):
        return claimed
    return rate


def _is_constant(steps: list[Fraction]) -> bool:
    usual = median(steps)
    deviation = sum(abs(step - usual) for step in steps if abs(step - usual) > MAX_JITTER)
    return usual > 0 and deviation <= MAX_IRREGULAR * sum(steps)

"""When an edited clip shows its frames."""

import re
from fractions import Fraction
from itertools import pairwise

PRECISION = Fraction(1, 1000)  # seconds; Matroska rounds its timestamps to this


def frame_times(stamps: list[Fraction | None], last: Fraction, fps: Fraction) -> list[Fraction]:
    """Return when each frame begins, and when the last ends, which lasts ``last`` seconds.

    Timestamps that are missing, repeated, or only rounded from ``fps`` give way to that rate.
    """
    known = sorted(stamp for stamp in stamps if stamp is not None) or [Fraction(0)]
    times = [*known, known[-1] + (last if last >= PRECISION else 1 / fps)]
    is_usable = len(known) == len(stamps) and all(b - a >= PRECISION for a, b in pairwise(times))
    if is_usable and not is_even(times, fps):
        return times
    return [times[0] + number / fps for number in range(len(stamps) + 1)]


def is_even(times: list[Fraction], fps: Fraction) -> bool:
    """Tell whether a constant rate gives the times, to within their rounding."""
    return all(abs(time - times[0] - n / fps) <= 2 * PRECISION for n, time in enumerate(times))


def advanced(timecode: str, frames: int, rate: int) -> str:
    """Add frames to an SMPTE timecode. With a semicolon, nine minutes in ten skip some numbers."""
    if not (frames and rate and (found := re.fullmatch(r"(\d+):(\d+):(\d+)([:;])(\d+)", timecode))):
        return timecode
    minutes, skip = 60 * int(found[1]) + int(found[2]), rate // 15 * (found[4] == ";")
    frames += (60 * minutes + int(found[3])) * rate + int(found[5])
    frames -= skip * (minutes - minutes // 10)
    tens, rest = divmod(frames, 600 * rate - 9 * skip)
    frames += skip * (9 * tens + max(0, rest - skip) // (60 * rate - skip))
    seconds, frame = divmod(frames, rate)
    minutes, second = divmod(seconds, 60)
    return f"{minutes // 60 % 24:02}:{minutes % 60:02}:{second:02}{found[4]}{frame:02}"

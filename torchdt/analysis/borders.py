"""Detecting black bars around the frames. A *line* is a row or a column of pixels."""

from torch import Tensor

from torchdt.ops.thumbnails import TYPICAL_FRAMES, evenly_spaced, white_level
from torchdt.tensors import as_float

MAX_BLACK = 0.1  # fraction of the clip's white, with room for a codec's ringing
# Fraction of the line beside a bar that must not be black. With less, it is just a dark scene.
MIN_LIT_FRACTION = 0.7
EDGE_LINES = 2  # lines next to a bar that its edge may blur


def picture_within_bars(clip: Tensor) -> tuple[slice, slice]:
    """Return the rows and the columns of ``(T, C, H, W)`` that lie inside any black bars."""
    brightest = as_float(evenly_spaced(clip, TYPICAL_FRAMES).amax(0)).mean(0) / white_level(clip)
    lit = brightest > MAX_BLACK
    if not lit.any():
        return slice(0, lit.shape[0]), slice(0, lit.shape[1])
    # Side bars would darken every row, so rows are tested on the lit columns only, and vice versa.
    rows = _inside(brightest[:, lit.any(0)])
    columns = _inside(brightest[lit.any(1)].T)
    return rows, columns


def _inside(lines: Tensor) -> slice:
    """Return the range of lines that remains once the bars at both ends are removed."""
    ends = lines, lines.flip(0)
    bars = [_bar_width(end) for end in ends]
    # Letterboxing is symmetric, so black lines opposite a bar are one too, even beside a dark sky.
    first, after = (
        bar or (other if _black_lines(end) >= max(1, other - EDGE_LINES) else 0)
        for end, bar, other in zip(ends, bars, reversed(bars), strict=True)
    )
    last = len(lines) - after
    if (last - first) % 2 and len(lines) % 2 == 0:  # video players need an even size
        first, last = (first + 1, last) if first else (first, last - 1)
    return slice(first, last)


def _bar_width(lines: Tensor) -> int:
    """Return how many leading lines form a bar, including its blurred edge."""
    count, lit = _black_lines(lines), (lines > MAX_BLACK).float().mean(1)
    beside = count + EDGE_LINES
    if count == 0 or beside + EDGE_LINES >= len(lines) or lit[beside] < MIN_LIT_FRACTION:
        return 0
    levels = lines.mean(1)
    if levels[beside] < 3 * levels[:count].mean():  # a dark sky that brightens, not an edge
        return 0
    return count + int((levels[count:beside] < 0.8 * levels[beside]).cumprod(0).sum())


def _black_lines(lines: Tensor) -> int:
    """Return how many leading lines are black."""
    return int(((lines > MAX_BLACK).float().mean(1) < 0.01).cumprod(0).sum())

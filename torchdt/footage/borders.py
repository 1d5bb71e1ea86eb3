"""Black bars around a picture."""

from torch import Tensor

from torchdt.ops.thumbnails import evenly_spaced
from torchdt.tensors import as_float

# Bars are sought in so many frames. Nothing in one is brighter than this, ringing included.
FRAMES, BLACK = 16, 0.1
# The picture must begin at once, in this share of the line beside a bar, or it is a dark scene.
LIT = 0.7
# Lines this close to the edge of a bar are blurred by it.
BLURRED = 2


def picture_within_bars(clip: Tensor) -> tuple[slice, slice]:
    """Return the rows and the columns of ``(T, C, H, W)`` that lie inside any black bars."""
    brightest = as_float(evenly_spaced(clip, FRAMES).amax(0)).mean(0)
    lit = brightest > BLACK
    if not lit.any():
        return slice(0, lit.shape[0]), slice(0, lit.shape[1])
    # Bars above and below say nothing of those at the sides, so each is judged between the others.
    rows = _inside(brightest[:, lit.any(0)])
    columns = _inside(brightest[lit.any(1)].T)
    return rows, columns


def _inside(lines: Tensor) -> slice:
    ends = lines, lines.flip(0)
    bars = [_bar(end) for end in ends]
    # A letterbox is symmetric, so black opposite a bar is one too, even beside a night sky.
    first, after = (
        bar or (other if _black(end) >= max(1, other - BLURRED) else 0)
        for end, bar, other in zip(ends, bars, reversed(bars), strict=True)
    )
    last = len(lines) - after
    if (last - first) % 2 and len(lines) % 2 == 0:  # players want an even size
        first, last = (first + 1, last) if first else (first, last - 1)
    return slice(first, last)


def _bar(lines: Tensor) -> int:
    """Return how many of the first lines are a bar."""
    count, lit = _black(lines), (lines > BLACK).float().mean(1)
    beside = count + BLURRED
    if count == 0 or beside + BLURRED >= len(lines) or lit[beside] < LIT:
        return 0
    levels = lines.mean(1)
    if levels[beside] < 3 * levels[:count].mean():  # a dark sky that brightens, not an edge
        return 0
    return count + int((levels[count:beside] < 0.8 * levels[beside]).cumprod(0).sum())


def _black(lines: Tensor) -> int:
    """Return how many of the first lines are black."""
    return int(((lines > BLACK).float().mean(1) < 0.01).cumprod(0).sum())

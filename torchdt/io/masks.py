"""Finding what a mask file marks, however its tool saved it."""

import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from torch import Tensor

from torchdt.io.read import Reader

Marking = Callable[[Tensor], Tensor]

# A mask no brighter than this holds labels, such as 0 and 1, and not light.
LABELS = 16 / 255
# A pixel is in colour if its channels differ by so much, which a codec's noise does not reach.
COLOURED = 0.2
# Two pictures are alike, and one is flat, within this mean difference.
ALIKE = 0.1
# It is in doubt what a mask means if it marks more than this share of the frame, or if it leaves
# out greys that cover this share of what it marks.
MOST, GREYS = 0.5, 0.5


def marking_of(path: Path, start: int, frames: int | None, picture: Tensor) -> Marking:
    """Return the rule that turns a mask's frame ``(4, H, W)`` into its hole ``(H, W)``.

    Args:
        path: The mask's file. One rule holds for all its frames.
        start: The first of them that is used.
        frames: How many are.
        picture: A frame of the video, from which the mask may have been made by erasing.
    """
    frame = _most_telling(Reader(path, start, frames, alpha=True))
    opaque = frame[3] > frame[3].max() / 2
    paint = frame[:3, opaque]
    if opaque.all() or not opaque.any() or (_is_two_tone(paint) and not _shows(frame, picture)):
        return _paint_on_black(path, frame)

    threshold, share = frame[3].max() / 2, float(opaque.float().mean())
    flat = (paint - paint.mean(1, keepdim=True)).abs().mean() < ALIKE / 10
    if not flat and _shows(frame, picture):
        erased = True
    else:
        # White paint is a mark however much it covers. Otherwise the smaller part is the hole.
        erased = share > MOST and not (flat and paint.mean() > 0.5)
        if share > MOST or not flat:
            part = "transparent" if erased else "opaque"
            _doubt(path, f"either of its parts could be the hole, and the {part} one is filled")
    return lambda frame: (frame[3] > threshold) != erased


def _paint_on_black(path: Path, frame: Tensor) -> Marking:
    level = _level(frame)
    floor, top = float(level.min()), float(level.max())
    threshold = floor if top <= LABELS else top / 2
    if top == floor:  # nothing stands out
        threshold = 0.5

    def marks(frame: Tensor) -> Tensor:
        colours = frame[:3] * frame[3]
        return (colours.amax(0) > threshold) | (colours.amax(0) - colours.amin(0) > COLOURED)

    hole = marks(frame)
    if MOST < (share := float(hole.float().mean())) < 1:
        _doubt(
            path,
            f"its bright part, {share:.0%} of the frame, is filled; invert it if that is wrong",
        )
    elif (~hole & (level > max(top / 8, floor))).sum() > GREYS * hole.sum():
        _doubt(path, f"it has greys, and those up to level {255 * threshold:.0f} are not filled")
    return marks


def _most_telling(reader: Reader) -> Tensor:
    """Return the frame of most contrast: a moving mask may begin empty."""
    with warnings.catch_warnings(action="ignore"), closing(iter(reader)) as source:
        frames = (reader.pixels(frame) for frame in source)
        return max(frames, key=lambda frame: float(_level(frame).std() + frame[3].std()))


def _level(frame: Tensor) -> Tensor:
    return frame[:3].amax(0) * frame[3]


def _is_two_tone(paint: Tensor) -> bool:
    """Tell whether pixels ``(3, N)`` are black and bright, and so a mask in themselves."""
    level = paint.amax(0)
    black, bright = level < ALIKE, level > 0.5
    return bool(black.any() and bright.any() and (black | bright).float().mean() > 0.95)


def _shows(frame: Tensor, picture: Tensor) -> bool:
    """Tell whether a mask's opaque part is the video's picture."""
    opaque = frame[3] > 0.5
    return bool((frame[:3] - picture)[:, opaque].abs().mean() < ALIKE)


def _doubt(path: Path, text: str) -> None:
    warnings.warn(f"the mask {path} is ambiguous: {text}", stacklevel=2)

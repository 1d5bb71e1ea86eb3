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
# So few levels were each chosen; more come from soft edges, or from a codec.
FEW_LEVELS = 8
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
        start: The first frame of the mask that is used.
        frames: How many of its frames are used.
        picture: The video's first frame ``(4, H, W)``, on which the mask may have been made.
    """
    frame = _most_telling(Reader(path, start, frames, alpha=True))
    solid = frame[3].max()
    opaque = frame[3] > solid / 2
    if opaque.all() or not opaque.any():
        return _paint_on_black(path, frame, picture)

    paint, share = frame[:3, opaque], float(opaque.float().mean())
    shows_picture = (paint - picture[:3, opaque]).abs().mean() < ALIKE
    if shows_picture and picture[3].min() < 0.5:
        _doubt(
            path, "the video is transparent too, so only what was erased from its frame is filled"
        )
        return lambda frame: frame[3] < picture[3] / 2
    flat = (paint - paint.mean(1, keepdim=True)).abs().mean() < ALIKE / 10
    erased = bool(shows_picture and not flat)
    if not erased and _is_black_and_white(paint):
        _doubt(path, "it is black, white and transparent, and the white is filled")
        return _paint_on_black(path, frame, picture)
    if not erased and (share > MOST or not flat):
        # White paint is a mark however much it covers. Otherwise the smaller part is the hole.
        erased = share > MOST and not (flat and paint.mean() > 0.5)
        part = "transparent" if erased else "opaque"
        _doubt(path, f"either of its parts could be the hole, and the {part} one is filled")
    return lambda frame: frame[3] <= solid / 2 if erased else frame[3] > solid / 8


def _paint_on_black(path: Path, frame: Tensor, picture: Tensor) -> Marking:
    level = _level(frame)
    floor, top = float(level.min()), float(level.max())
    threshold = floor if top <= LABELS else top / 2
    if top == floor:  # nothing stands out
        threshold = 0.5

    def marks(frame: Tensor) -> Tensor:
        colours = frame[:3] * frame[3]
        return (colours.amax(0) > threshold) | (colours.amax(0) - colours.amin(0) > COLOURED)

    hole = marks(frame)
    share = float(hole.float().mean())
    if share > MOST:
        # There may be no black at all, but the video's frame or another colour in its place.
        ground = frame[:3].flatten(1).median(1).values.view(3, 1, 1)
        on_picture = (
            _differs(frame, picture[:3]).float().mean()
            < MOST
            < _differs(frame, ground, ALIKE / 5).float().mean()
        )
        ground = picture[:3] if on_picture else ground
        if (on_picture or share == 1) and _differs(frame, ground).any():
            _doubt(path, "it is not on black, so what stands out from its background is filled")
            return lambda frame: _differs(frame, ground)
        _doubt(
            path, f"its bright part, {share:.0%} of the frame, is filled; you may need to invert it"
        )
        return marks
    chosen = len(level.unique()) <= FEW_LEVELS
    greys = (~hole & (level > (floor if chosen else max(top / 8, floor)))).sum()
    if greys > GREYS * hole.sum():
        _doubt(path, f"it has greys, and those up to level {255 * threshold:.0f} are not filled")
    return marks


def _most_telling(reader: Reader) -> Tensor:
    """Return the frame of most contrast: a moving mask may begin empty."""
    with warnings.catch_warnings(action="ignore"), closing(iter(reader)) as source:
        frames = (reader.pixels(frame) for frame in source)
        return max(frames, key=lambda frame: float(_level(frame).std() + frame[3].std()))


def _level(frame: Tensor) -> Tensor:
    return frame[:3].amax(0) * frame[3]


def _is_black_and_white(paint: Tensor) -> bool:
    """Tell whether pixels ``(3, N)`` are a mask in themselves."""
    black, white = paint.amax(0) < ALIKE, paint.amin(0) > 0.5
    return bool(black.any() and white.any() and (black | white).float().mean() > 0.95)


def _differs(frame: Tensor, colours: Tensor, by: float = COLOURED) -> Tensor:
    return (frame[:3] - colours).abs().amax(0) > by


def _doubt(path: Path, text: str) -> None:
    warnings.warn(f"the mask {path} is ambiguous: {text}", stacklevel=2)

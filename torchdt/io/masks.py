"""Working out which pixels a mask file marks as the hole, since editors save masks in many ways."""

import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from torch import Tensor

from torchdt.io.read import Reader

Marking = Callable[[Tensor], Tensor]

# Levels are in [0, 1].
MAX_LABEL_LEVEL = 16 / 255  # a mask no brighter than this holds class labels, such as 0 and 1
# With this few distinct levels, each is deliberate. More come from soft edges or compression.
MAX_DELIBERATE_LEVELS = 8
MIN_COLOUR_DIFFERENCE = 0.2  # between channels or colours; larger than compression noise
SIMILARITY_TOLERANCE = 0.1  # mean absolute difference, within which two images match

# Beyond these limits a mask is ambiguous, and the user gets a warning.
MAX_HOLE_AREA = 0.5  # fraction of the frame
MAX_UNMARKED_GREY = 0.5  # area of the grey pixels outside the hole, as a fraction of the hole's


def hole_detector(path: Path, start: int, frames: int | None, image: Tensor, use: str) -> Marking:
    """Return a function that maps a frame ``(4, H, W)`` of the mask to its hole ``(H, W)``.

    Args:
        path: The mask's file. The same function applies to all its frames.
        start: The first frame of the mask that is used.
        frames: The number of its frames that are used.
        image: The video's first frame ``(4, H, W)``, which the mask may have been painted on.
        use: What happens to the marked part, such as ``"filled"``, for notices.
    """
    frame = _highest_contrast_frame(Reader(path, start, frames, alpha=True))
    max_alpha = frame[3].max()
    opaque = frame[3] > max_alpha / 2
    if opaque.all() or not opaque.any():
        return _paint_on_black(path, frame, image, use)

    paint, area = frame[:3, opaque], float(opaque.float().mean())
    shows_image = (paint - image[:3, opaque]).abs().mean() < SIMILARITY_TOLERANCE
    if shows_image and image[3].min() < 0.5:
        _warn_ambiguous(
            path, f"the video is transparent too, so only what was erased from its frame is {use}"
        )
        return lambda frame: frame[3] < image[3] / 2
    flat = (paint - paint.mean(1, keepdim=True)).abs().mean() < SIMILARITY_TOLERANCE / 10
    erased = bool(shows_image and not flat)
    if not erased and _is_black_and_white(paint):
        _warn_ambiguous(path, f"it is black, white and transparent, and the white is {use}")
        return _paint_on_black(path, frame, image, use)
    if not erased and (area > MAX_HOLE_AREA or not flat):
        # White paint marks the hole, whatever its area. Otherwise the smaller part is the hole.
        erased = area > MAX_HOLE_AREA and not (flat and paint.mean() > 0.5)
        part = "transparent" if erased else "opaque"
        _warn_ambiguous(path, f"either of its parts could be meant, and the {part} one is {use}")
    return lambda frame: frame[3] <= max_alpha / 2 if erased else frame[3] > max_alpha / 8


def _paint_on_black(path: Path, frame: Tensor, image: Tensor, use: str) -> Marking:
    """Interpret a mask by its colours: normally, bright or coloured paint on a black background."""
    not_on_black = f"it is not on black, so what stands out from its background is {use}"
    if (least := _paint_on_image(frame, image)) is not None:
        _warn_ambiguous(path, not_on_black)
        return lambda frame: _differs(frame, image[:3], least)
    level = _brightness(frame)
    floor, top = float(level.min()), float(level.max())
    threshold = floor if top <= MAX_LABEL_LEVEL else top / 2
    if top == floor:  # a uniform mask
        threshold = 0.5

    def marks(frame: Tensor) -> Tensor:
        colours = frame[:3] * frame[3]
        return (colours.amax(0) > threshold) | (
            colours.amax(0) - colours.amin(0) > MIN_COLOUR_DIFFERENCE
        )

    hole = marks(frame)
    area = float(hole.float().mean())
    if area > MAX_HOLE_AREA:
        # The background may not be black, but the video's frame or another colour.
        background = frame[:3].flatten(1).median(1).values.view(3, 1, 1)
        on_image = (
            _differs(frame, image[:3]).float().mean()
            < MAX_HOLE_AREA
            < _differs(frame, background, SIMILARITY_TOLERANCE / 5).float().mean()
        )
        background = image[:3] if on_image else background
        if (on_image or area == 1) and _differs(frame, background).any():
            _warn_ambiguous(path, not_on_black)
            return lambda frame: _differs(frame, background)
        if use != "used":  # most of a picture may well move, or be copied from
            advice = "you may need to invert it"
            _warn_ambiguous(path, f"its bright part, {area:.0%} of the frame, is {use}; {advice}")
        return marks
    deliberate = len(level.unique()) <= MAX_DELIBERATE_LEVELS
    greys = (~hole & (level > (floor if deliberate else max(top / 8, floor)))).sum()
    if greys > MAX_UNMARKED_GREY * hole.sum():
        _warn_ambiguous(
            path, f"it has greys, and those up to level {255 * threshold:.0f} are not {use}"
        )
    return marks


def _paint_on_image(frame: Tensor, image: Tensor) -> float | None:
    """If the mask is the video's frame with paint on it, return the least difference of paint."""
    painted = _differs(frame, image[:3])
    rest, behind = frame[:3, ~painted], image[:3, ~painted]
    if not (painted.any() and rest.numel()):
        return None
    # A black-and-white mask may resemble a picture too, but it is nearer still to black and white.
    errors = (rest - behind).abs()
    if errors.mean() >= (rest.minimum(1 - rest).mean() / 4).clamp_max(SIMILARITY_TOLERANCE / 5):
        return None
    is_lossless = (errors < 1 / 510).float().mean() > 3 / 4
    return SIMILARITY_TOLERANCE / 2 if is_lossless else MIN_COLOUR_DIFFERENCE


def _highest_contrast_frame(reader: Reader) -> Tensor:
    """Return the frame with the most contrast, since an animated mask may begin empty."""
    with closing(reader.images()) as frames:
        return max(frames, key=lambda frame: float(_brightness(frame).std() + frame[3].std()))


def _brightness(frame: Tensor) -> Tensor:
    return frame[:3].amax(0) * frame[3]


def _is_black_and_white(paint: Tensor) -> bool:
    """Tell whether pixels ``(3, N)`` form a black-and-white mask on their own, without alpha."""
    black, white = paint.amax(0) < SIMILARITY_TOLERANCE, paint.amin(0) > 0.5
    return bool(black.any() and white.any() and (black | white).float().mean() > 0.95)


def _differs(frame: Tensor, colours: Tensor, by: float = MIN_COLOUR_DIFFERENCE) -> Tensor:
    return (frame[:3] - colours).abs().amax(0) > by


def _warn_ambiguous(path: Path, text: str) -> None:
    warnings.warn(f"the mask {path} is ambiguous: {text}", stacklevel=2)

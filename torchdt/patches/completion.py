"""Filling holes and extending borders from the rest of a video (Lizarraga-Morales et al., 2014)."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from torchdt._core.limits import MAX_GROW, check_elements
from torchdt._core.tracing import eager_only
from torchdt.checks import (
    check_choice,
    check_count,
    check_finite,
    check_hole,
    check_positive,
    check_size,
    check_video,
)
from torchdt.ops.morphology import dilate
from torchdt.ops.smooth_fill import extrapolate, extrapolate_in_time
from torchdt.patches.hole_matches import SourceFinder, Window
from torchdt.patches.matching import CRITERIA, TOLERANCE, block_size
from torchdt.tensors import as_float, divide, full_precision

TIME_MARGIN = 2  # frames before and after a moving hole that its source must also match
# The distance over which a pasted block is corrected toward its surroundings. A shorter one would
# show as an edge.
CORRECTION_REACH = 4  # in multiples of the margin, which is a sixth of the block


@eager_only
@full_precision()
def complete(
    video: Tensor,
    mask: Tensor | None = None,
    *,
    size: tuple[int, int] | None = None,
    grow: int = 0,
    block: int | None = None,
    match: str = "pixels",
    tolerance: float = TOLERANCE,
    generator: Generator | None = None,
) -> Tensor:
    """Fill holes, and extend borders, with blocks from elsewhere in the video.

    A static hole is filled from other positions, and a moving hole also from other times. Known
    pixels are returned unchanged. Masked pixels are never read, so they may be NaN. Differentiable
    in the known pixels.

    Args:
        video: The video to complete, ``([B,] T, C, H, W)``.
        mask: A boolean mask ``(H, W)`` or ``(T, H, W)``, true where to fill.
        size: A larger ``(H, W)`` to extend the frames to, equally on all sides.
        grow: Pixels by which to dilate the mask, to cover an object's blurred edge and shadow.
        block: The side of a block in pixels. The default depends on the size of the video's shapes.
        match: How a block is compared with the known pixels around a hole, as in ``Quilt.fit``.
            Where those are too few to compute an LBP-TOP code, ``"pixels"`` is used.
        tolerance: A block is drawn at random from those whose distance exceeds the best by at most
            this fraction.
        generator: The source of randomness.

    Example:
        >>> hole = torch.zeros(48, 48, dtype=torch.bool)
        >>> hole[20:28, 20:28] = True
        >>> dt.complete(dt.examples.water(10, (48, 48)), hole, size=(48, 64)).shape
        torch.Size([10, 3, 48, 64])

    References:
        Lizarraga-Morales, Guo, Zhao, Pietikäinen and Sanchez-Yanez (2014), EURASIP Journal on Image
        and Video Processing. https://doi.org/10.1186/1687-5281-2014-17
    """
    check_video(video, finite=False)
    hole = _check_mask(mask, check_count(grow, "grow", least=0), video)
    video = as_float(video).masked_fill(hole, 0)
    check_finite(video, "video, outside the mask,")
    check_choice(match, "match", CRITERIA)
    check_positive(tolerance, "tolerance", or_zero=True)
    if hole.all():
        raise ValueError("mask covers the whole video, so there is nothing to fill it from")
    known_mean = divide(video.sum((-4, -2, -1), True), (~hole).sum().to(video.dtype))
    if block is None:  # half a quilt's default, since source blocks must fit between the holes
        block = max(1, block_size(video + hole * known_mean, None) // 2)
    block = block_size(video, block)
    if size is not None:
        borders = _padding(check_size(size), video.shape[-2:])
        count = 3 * video[..., 0, 0].numel() * size[0] * size[1]
        check_elements(count, "the extended video", "ask for fewer or smaller frames")
        video, hole = pad(video, borders), pad(hole, borders, value=True)
    clips = [
        _fill(clip, SourceFinder(clip, hole, match, tolerance), block, generator)
        for clip in video.view(-1, *video.shape[-4:])
    ]
    return torch.stack(clips).view(video.shape)


def _fill(video: Tensor, sources: SourceFinder, block: int, generator: Generator | None) -> Tensor:
    """Fill one clip's holes from the boundary inward, halving the block wherever none fits."""
    hole = sources.hole
    output, empty = video.clone(), hole.clone()
    while empty.any():
        margin = max(1, round(block / 6))
        for tile in _tiles(empty, max(1, block - 2 * margin)):
            window = _bounding_box(tile, empty, margin)
            source = sources.find(output.detach(), empty, window, block, generator)
            todo = torch.zeros_like(window.of(empty))
            inner = _relative(tile, window)
            inner.of(todo).copy_(inner.of(window.of(empty)))
            _paste(
                window.of(output), window.of(empty), source.of(video), source.of(hole), todo, margin
            )
        if block < 8:
            break
        block //= 2
    # Whatever no block could reach gets a smooth fill.
    return extrapolate(output, ~empty).where(empty, output) if empty.any() else output


def _paste(
    target: Tensor, empty: Tensor, source: Tensor, source_hole: Tensor, todo: Tensor, margin: int
) -> None:
    """Copy a source into the empty pixels, with a smooth correction to match those around them.

    Known pixels must not change, so they cannot be feathered. Instead, their difference from the
    source is extrapolated inward. That hides the edge and, unlike averaging, does not blur.
    """
    todo = todo & ~source_hole
    difference, known = target - source, ~empty & ~source_hole
    fitted = source + extrapolate_in_time(
        extrapolate(difference, known, CORRECTION_REACH * margin), known
    )
    target.copy_(fitted.where(todo, target))
    empty &= ~todo


def _tiles(empty: Tensor, step: int) -> Iterator[Window]:
    """Yield each square that holds empty pixels, those with most known neighbours first."""
    pending = max_pool2d(empty.any(0).float(), step, ceil_mode=True).cpu()
    while pending.any():
        known_neighbours = avg_pool2d(1 - pending, 3, stride=1, padding=1)
        row, column = divmod(int(((1 + known_neighbours) * pending).argmax()), pending.shape[-1])
        pending[0, row, column] = 0
        rows = slice(row * step, (row + 1) * step)
        columns = slice(column * step, (column + 1) * step)
        yield Window(slice(None), rows, columns)


def _bounding_box(tile: Window, empty: Tensor, margin: int) -> Window:
    """Return the bounding box of a tile's empty pixels, plus a margin, clipped to the video."""
    inside = tile.of(empty)[:, 0]
    bounds = []
    for dim, (part, extra) in enumerate(zip(tile, (TIME_MARGIN, margin, margin), strict=True)):
        found = inside.any([d for d in range(3) if d != dim]).nonzero() + (part.start or 0)
        length = empty[:, 0].shape[dim]
        bounds.append(slice(max(0, int(found[0]) - extra), min(length, int(found[-1]) + 1 + extra)))
    return Window(*bounds)


def _relative(tile: Window, window: Window) -> Window:
    """Return a tile in the coordinates of a window that overlaps it."""

    def within(inner: slice, outer: slice) -> slice:
        return slice(max(0, inner.start - outer.start), inner.stop - outer.start)

    return Window(slice(None), within(tile.rows, window.rows), within(tile.columns, window.columns))


def _padding(size: tuple[int, int], own: torch.Size) -> list[int]:
    """Return the padding (left, right, top, bottom) that extends frames to ``size``."""
    if size[0] < own[0] or size[1] < own[1]:
        raise ValueError(
            f"size must be at least the video's {own[1]}x{own[0]} to extend it, "
            f"got {size[1]}x{size[0]}"
        )
    extra = size[1] - own[1], size[0] - own[0]
    return [side for total in extra for side in (total // 2, total - total // 2)]


def _check_mask(mask: Any, grow: int, video: Tensor) -> Tensor:
    """Return the mask, grown, as ``(T, 1, H, W)`` on the video's device."""
    if grow > MAX_GROW:
        raise ValueError(f"grow is {grow:,} pixels, over the limit of {MAX_GROW:,}")
    if mask is None:
        mask = video.new_zeros(video.shape[-2:], dtype=torch.bool)
    return dilate(check_hole(mask, "mask", video), grow).unsqueeze(1)

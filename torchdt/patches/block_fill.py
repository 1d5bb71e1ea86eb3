"""Filling holes with blocks from the rest of a video (Lizarraga-Morales et al., 2014)."""

from collections.abc import Iterator

import torch
from torch import Generator, Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from torchdt.checks import check_choice, check_positive
from torchdt.ops.smooth_fill import extrapolate, extrapolate_in_time
from torchdt.patches.hole_matches import SourceFinder, Window
from torchdt.patches.matching import CRITERIA, TOLERANCE, block_size
from torchdt.tensors import divide

TIME_MARGIN = 2  # frames before and after a moving hole that its source must also match
# The distance over which a pasted block is corrected toward its surroundings. A shorter one would
# show as an edge.
CORRECTION_REACH = 4  # in multiples of the margin, which is a sixth of the block


def fill_with_blocks(
    video: Tensor,
    hole: Tensor,
    borders: list[int],
    generator: Generator | None,
    block: int | None = None,
    match: str = "pixels",
    tolerance: float = TOLERANCE,
) -> Tensor:
    """Fill a hole ``([B,] T, 1, H, W)`` in ``([B,] T, C, H, W)``, and the padding ``borders``."""
    check_choice(match, "match", CRITERIA)
    check_positive(tolerance, "tolerance", or_zero=True)
    known_mean = divide(
        video.sum((-4, -2, -1), True), (~hole).sum((-4, -2, -1), True).to(video.dtype)
    )
    if block is None:  # half a quilt's default, since source blocks must fit between the holes
        block = max(1, block_size(video + hole * known_mean, None) // 2)
    block = block_size(video, block)
    video, hole = pad(video, borders), pad(hole, borders, value=True)
    clips = video.view(-1, *video.shape[-4:])
    filled = [
        _fill(clip, SourceFinder(clip, own, match, tolerance), block, generator)
        for clip, own in zip(clips, hole.expand(len(clips), -1, -1, -1, -1), strict=True)
    ]
    return torch.stack(filled).view(video.shape)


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
            inner = tile.within(window)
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
        yield Window(slice(0, len(empty)), rows, columns)


def _bounding_box(tile: Window, empty: Tensor, margin: int) -> Window:
    """Return the bounding box of a tile's empty pixels, plus a margin, clipped to the video."""
    inside = tile.of(empty)[:, 0]
    bounds = []
    for dim, (part, extra) in enumerate(zip(tile, (TIME_MARGIN, margin, margin), strict=True)):
        found = inside.any([d for d in range(3) if d != dim]).nonzero() + part.start
        length = empty[:, 0].shape[dim]
        bounds.append(slice(max(0, int(found[0]) - extra), min(length, int(found[-1]) + 1 + extra)))
    return Window(*bounds)

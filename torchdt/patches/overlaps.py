"""The distance between each candidate block and the blocks already placed around it in a quilt."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdt.ops.template_matching import TemplateMatcher
from torchdt.patches.plan import QuiltAxis

Cell = tuple[int, int]


class Side(NamedTuple):
    """An overlap with a neighbour: its axis, and its offset in our block and in the neighbour's."""

    dim: int
    ours: int
    theirs: int


# For each placed neighbour, the flat index ``([n,] [B])`` of its source's top-left corner, and the
# overlap with it. Left and right neighbours come last.
PlacedNeighbours = list[tuple[Tensor, Side]]


def neighbours(cell: Cell, grid: tuple[QuiltAxis, QuiltAxis]) -> Iterator[tuple[Cell, Side]]:
    """Yield each adjacent cell, and the overlap with it."""
    for dim, axis in enumerate(grid):
        own, count = cell[dim], len(axis.steps)
        for other in (own - 1, own + 1):
            if axis.wraps or 0 <= other < count:
                adjacent = (cell[0], other % count) if dim else (other % count, cell[1])
                step = axis.steps[min(own, other)]
                yield adjacent, Side(dim, 0, step) if other < own else Side(dim, step, 0)


def crop(planes: Tensor, corner: Tensor, height: int, width: int) -> Tensor:
    """Crop ``(..., F, height, width)`` from ``([B,] F, H, W)`` at flat corners ``(..., [B])``."""
    ys, xs = (torch.arange(length, device=planes.device) for length in (height, width))
    index = corner[..., None, None] + (ys.unsqueeze(1) * planes.shape[-1] + xs).flatten()
    if planes.ndim == 4 and planes.stride(1) == 1:  # channels last, so whole pixels are gathered
        clips = torch.arange(len(planes), device=planes.device).view(-1, 1, 1)
        index = (index + clips * planes[0, 0].numel()).flatten()
        pixels = planes.movedim(1, -1).flatten(0, 2).index_select(0, index)
        return pixels.view(*corner.shape, height, width, planes.shape[1]).movedim(-1, -3)
    table = planes.flatten(-2).expand(*corner.shape, -1, -1)
    return table.gather(-1, index.expand(*table.shape[:-1], -1)).unflatten(-1, (height, width))


class Overlaps:
    """Computes the mean squared distance over a block's overlaps, for every source position.

    Args:
        cues: The planes on which blocks are compared, ``([B,] F, H, W)``.
        grid: The quilt's rows and columns of blocks.
        by_strips: Whether to match each overlap on its own, which is faster for many samples.
    """

    def __init__(self, cues: Tensor, grid: tuple[QuiltAxis, QuiltAxis], by_strips: bool) -> None:
        cues = cues.reshape(-1, *cues.shape[-3:])
        self.matcher, self.grid, self.by_strips = TemplateMatcher(cues), grid, by_strips
        self.cues = cues.contiguous(memory_format=torch.channels_last) if by_strips else cues

    def __call__(self, known: PlacedNeighbours) -> Tensor:
        strips, weight = self._strips(known)
        if self.by_strips:
            total = self.matcher.energies(weight)
            for strip, (dim, ours, _) in strips:
                products = self.matcher.strip_products(strip, dim - 2, ours, total.shape[dim - 2])
                energy = torch.linalg.vector_norm(strip, dim=(2, 3, 4)).square()
                total = (total + energy[..., None, None]).sub(products, alpha=2)
        else:
            target = weight.new_zeros(*strips[0][0].shape[:3], *weight.shape)
            for strip, (dim, ours, _) in strips:
                target.narrow(dim - 2, ours, self.grid[dim].overlap).add_(strip)
            total = self.matcher.distances(target, weight)
        total = total.reshape(*known[0][0].shape, *total.shape[2:])
        return total.clamp_min(0) / weight.sum().clamp_min(1)

    def _strips(self, known: PlacedNeighbours) -> tuple[list[tuple[Tensor, Side]], Tensor]:
        """Return what each neighbour shows in its overlap, and a mask of the block's overlaps.

        A strip is ``(n, B, F, h, w)``. A corner counts once, in the left or right overlap.
        """
        covered, strips = self.cues.new_zeros([axis.extent for axis in self.grid]), []
        for corner, side in reversed(known):
            overlap = covered.narrow(side.dim, side.ours, self.grid[side.dim].overlap)
            corner = corner + side.theirs * (1 if side.dim else self.cues.shape[-1])
            strip = crop(self.cues, corner.view(-1, len(self.cues)), *overlap.shape)
            strips.append((strip if side.dim else strip.mul_(1 - overlap), side))
            overlap.fill_(1)
        return strips, covered

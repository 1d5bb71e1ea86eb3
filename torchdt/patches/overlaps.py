"""The distance between each candidate block and the blocks already placed around it in a quilt."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdt.ops.template_matching import TemplateMatcher
from torchdt.patches.plan import QuiltAxis
from torchdt.tensors import chunk_length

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
    table = planes.flatten(-2).expand(*corner.shape, -1, -1)
    return table.gather(-1, index.expand(*table.shape[:-1], -1)).unflatten(-1, (height, width))


class Overlaps:
    """Computes the mean squared distance over a block's overlaps, for every source position."""

    def __init__(self, cues: Tensor, grid: tuple[QuiltAxis, QuiltAxis]) -> None:
        self.cues, self.grid, self.search = cues, grid, TemplateMatcher(cues)

    def __call__(self, known: PlacedNeighbours) -> Tensor:
        extent = [axis.extent for axis in self.grid]
        target = self.cues.new_zeros(*known[0][0].shape, self.cues.shape[-3], *extent)
        for corner, (dim, ours, theirs) in known:
            strip = crop(self.cues, corner, *extent).narrow(dim - 2, theirs, self.grid[dim].overlap)
            target.narrow(dim - 2, ours, self.grid[dim].overlap).copy_(strip)
        weight = _covered(known, self.grid, target)
        return self.search(target, weight) / weight.sum().clamp_min(1)


class StripOverlaps:
    """Computes the distances of :class:`Overlaps` strip by strip: faster for many samples."""

    def __init__(self, cues: Tensor, grid: tuple[QuiltAxis, QuiltAxis]) -> None:
        planes, self.grid = cues.reshape(-1, *cues.shape[-3:]), grid
        self.searches = StripSearch(planes.mT, grid[1].extent), StripSearch(planes, grid[0].extent)
        self.energy = TemplateMatcher(planes.square().sum(1, keepdim=True))
        self.size = planes.shape[-2:]
        self.batch = len(planes)

    def __call__(self, known: PlacedNeighbours) -> Tensor:
        weight = _covered(known, self.grid, self.energy.spectra.real)
        total = self.energy.products(weight.unsqueeze(0)).unsqueeze(1)
        for corner, (dim, ours, theirs) in known:
            flat, search = corner.reshape(-1, self.batch).T, self.searches[dim]
            position = flat // self.size[1], flat % self.size[1]
            strips = search.strips(
                position[1 - dim], position[dim] + theirs, self.grid[dim].overlap
            )
            for _, side in known:
                if side.dim > dim:  # count a corner once, in the left or right overlap
                    strips.narrow(1, side.ours, self.grid[1].overlap).zero_()
            products = search.products(strips, ours, self.size[dim] - self.grid[dim].extent + 1)
            energies = torch.linalg.vector_norm(strips.flatten(3), dim=3).square().sum(1)
            total = (total + energies[..., None, None]).sub(
                products if dim else products.mT, alpha=2
            )
        total = total.transpose(0, 1).reshape(*known[0][0].shape, *total.shape[2:])
        return total.clamp_min(0) / weight.sum()


def _covered(known: PlacedNeighbours, grid: tuple[QuiltAxis, QuiltAxis], like: Tensor) -> Tensor:
    """Return 1 at the pixels of a block that its neighbours cover, and 0 elsewhere."""
    weight = like.new_zeros(grid[0].extent, grid[1].extent)
    for _, (dim, ours, _) in known:
        weight.narrow(dim, ours, grid[dim].overlap).fill_(1)
    return weight


class StripSearch:
    """Cross-correlates thin vertical strips with feature planes ``(B, F, H, W)``.

    Only the vertical axis is Fourier transformed. The sum over a strip's planes and columns is then
    one matrix product per frequency for all samples, which is much cheaper than a 2D FFT for each.
    """

    def __init__(self, planes: Tensor, length: int) -> None:
        self.height, self.width = planes.shape[-2:]
        self.pixels = planes.flatten(-2).mT.flatten(0, 1).contiguous()
        spectra = torch.view_as_real(torch.fft.rfft(planes, dim=-2))
        self.spectra = spectra.transpose(1, 2).flatten(0, 1).flatten(-2).contiguous()  # (Bf, F, 2W)
        self.rows = torch.arange(length, device=planes.device)
        phases = torch.arange(self.height // 2 + 1, device=planes.device).outer(self.rows)
        angles = (phases % self.height).to(planes) * (math.tau / self.height)
        self.conjugate_dft = torch.stack([angles.cos(), angles.sin()], 1).flatten(0, 1)

    def strips(self, y: Tensor, x: Tensor, thickness: int) -> Tensor:
        """Crop the strips ``(B, length, n, thickness, F)`` at corners ``(B, n)``."""
        images, columns = (torch.arange(n, device=y.device) for n in (len(y), thickness))
        corners = (images.unsqueeze(1) * self.height + y) * self.width + x
        index = corners[:, None, :, None] + self.rows.view(-1, 1, 1) * self.width + columns
        return self.pixels.index_select(0, index.flatten()).view(*index.shape, -1)

    def products(self, strips: Tensor, start: int, count: int) -> Tensor:
        """Return inner products ``(B, n, H - length + 1, count)``, from column ``start`` onward."""
        batch, length, n = strips.shape[:3]
        templates = self.conjugate_dft @ strips.flatten(2)
        templates = templates.view(len(self.spectra), 2 * n, -1)
        # Each of a strip's columns meets the planes shifted by that column.
        shifted = self.spectra[..., 2 * start :].unfold(2, 2 * count, 2)[:, :, : strips.shape[3]]
        total = strips.new_empty(len(self.spectra), 2 * n, 2 * count)
        chunk = chunk_length(shifted[0].numel(), strips.device)
        for out, left, right in zip(
            *(x.split(chunk) for x in (total, templates, shifted)), strict=True
        ):
            torch.bmm(left, right.transpose(1, 2).flatten(1, 2), out=out)
        real, imaginary = torch.view_as_complex(total.view(batch, -1, 2, n, count, 2)).unbind(2)
        products = torch.fft.irfft(real.add(imaginary, alpha=1j), self.height, 1)
        return products[:, : self.height - length + 1].transpose(1, 2)

"""An index of the clip's patches, from which the cells of one output choose."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchdt.patches.transport.descriptors import moments
from torchdt.patches.transport.grid import Geometry, Grid
from torchdt.tensors import constant, select_flat, widest

# Sources in the exhaustive search, spread over the clip. Local shifts reach those in between.
SHORTLIST_SIZE = 2048
MAX_LISTED = 8192  # the same for a given list, which is searched for one layer only
# Increments of a low-discrepancy sequence in the unit cube: 1 / x² and 1 / x³, where x⁴ = x + 1.
LATTICE_STEPS = 0.6710436067037893, 0.5497004779019703
# Fewer patches cover the clip's borders than its middle, so the shortlist is denser at the borders.
BORDER_BIAS = 0.5  # amplitude of the sinusoidal warp that does this; 0 is uniform


class Catalogue:
    """Looks up the descriptor and the dual potential of the patch at any source.

    Sources have shape ``(n, B, y, x, K, 3)``: for each cell, ``K`` centres ``(t, y, x)`` in the
    clip. Cells that choose from the same sources form a *group*: all cells in a free layout, one
    row of cells in a rows layout, and a single cell in a fixed layout. Clips never share a group.

    Args:
        blocks: The descriptor at each block position of the reduced clip, ``(B, T, Y, X, D)``.
        potentials: Each patch's dual potential, indexed by its last block, ``(B, T, Y, X)``.
        geometry: The clip's extent, layout and block size.
        grid: The output's cells. If they are less than a block apart, a patch's blocks overlap.
        listed: For one clip in a free layout, the only sources to search, ``(N, 3)``.
    """

    def __init__(
        self,
        blocks: Tensor,
        potentials: Tensor,
        geometry: Geometry,
        grid: Grid,
        listed: Tensor | None = None,
    ) -> None:
        self._listed = None if listed is None else listed.view(1, 1, 1, 1, -1, 3)
        self.blocks, self.potentials, self.geometry, self.grid = blocks, potentials, geometry, grid
        centres = grid.centres(potentials.device).unsqueeze(2)
        self.movable = [True, *(not pinned for pinned in geometry.pinned)]
        self.low, self.high = centres.clone(), centres.clone()
        for dim, (low, high) in enumerate(zip(*geometry.bounds, strict=True)):
            if self.movable[dim]:
                self.low[..., dim].fill_(low)
                self.high[..., dim].fill_(high)
        self._lookups = [self._lookup(dim) for dim in range(3)]
        # One table for all three axes, with a column for each of a patch's eight blocks.
        shapes = (-1, 2, 1, 1), (-1, 1, 2, 1), (-1, 1, 1, 2)
        parts = (x.view(s).expand(-1, 2, 2, 2) for x, s in zip(self._lookups, shapes, strict=True))
        self._table = torch.cat(list(parts)).flatten(1)
        time, down, _ = map(len, self._lookups)
        self._first_rows = constant([0, time, time + down], centres).unsqueeze(1)
        clips = torch.arange(len(potentials), device=potentials.device)
        self._clip_offsets = (clips * potentials[0].numel()).view(-1, 1, 1, 1, 1)
        # `grouped` moves to the front those of the axes (n, B, y, x) that identify a group.
        self._group_axes = [1, *(dim + 2 for dim in (0, 1) if geometry.pinned[dim])]
        self._order = [*self._group_axes, *(d for d in range(4) if d not in self._group_axes)]

    @property
    def moves_in_space(self) -> bool:
        """Whether sources may change their position, as in every layout but the fixed one."""
        return self.movable[2]

    def __call__(self, sources: Tensor) -> tuple[Tensor, Tensor]:
        """Return the patches' descriptors ``(..., K, 8 D)`` and dual potentials ``(..., K)``."""
        index = self.index(sources)
        descriptors = self.blocks.flatten(0, -2).index_select(0, index.flatten())
        return descriptors.view(*index.shape[:-1], -1), select_flat(self.potentials, index[..., -1])

    def index(self, sources: Tensor) -> Tensor:
        """Return the flat indices of each patch's eight blocks, ``(..., K, 8)``."""
        rows = (sources.reshape(-1, 3).T + self._first_rows).flatten()
        time, down, across = self._table.index_select(0, rows).view(3, *sources.shape[:-1], 8)
        index = (time + down).add_(across)
        return index.add_(self._clip_offsets) if len(self.potentials) > 1 else index

    def shortlist(self) -> Tensor:
        """Return evenly spread sources for each group, ``(1, B, y or 1, x or 1, M, 3)``."""
        if self._listed is not None:
            return self._listed[..., :: math.ceil(self._listed.shape[-2] / MAX_LISTED), :]
        geometry, count = self.geometry, 1
        steps = geometry.steps
        for movable, first, last, step in zip(self.movable, *geometry.bounds, steps, strict=True):
            count *= (last - first) // step + 1 if movable else 1
        index = torch.arange(min(SHORTLIST_SIZE, count), device=self.low.device).to(
            widest(self.low.device)
        )
        fractions = torch.stack(
            [(index + 0.5) / len(index), *(index * k % 1 for k in LATTICE_STEPS)], 1
        )
        # A fixed layout chooses only the time, and its list holds every source.
        if self.moves_in_space:
            fractions = fractions - BORDER_BIAS * (math.tau * fractions).sin() / math.tau
        low, high = self._first_of_group(self.low), self._first_of_group(self.high)
        sources = low + (fractions * (high - low + 1)).long()
        return sources.expand(1, len(self.potentials), -1, -1, -1, -1)

    @cached_property
    def search_terms(self) -> tuple[Tensor, Tensor]:
        """The :meth:`shortlist`, and its terms of the cost, ``(groups, M, 1 + 10 D)``.

        For a target x, a patch y costs |y|² + potential - 2 x·y + multipliers·moments(y), up to the
        constant |x|². Storing y's terms makes the search one matrix product.
        """
        shortlist = self.shortlist()
        listed, potentials = self(shortlist)
        constant = (listed.square().sum(-1) + potentials).unsqueeze(-1)
        return shortlist, self.grouped(torch.cat([constant, -2 * listed, moments(listed)], -1))

    def all_sources(self) -> Tensor:
        """Return one source for each reachable dual potential, shaped like :meth:`shortlist`."""
        if self._listed is not None:
            return self._listed
        axes = []
        for movable, lookup, low, high in zip(
            self.movable, self._lookups, *self.geometry.bounds, strict=True
        ):
            positions = lookup[low : high + 1, 1] if movable else lookup[:1, 1]
            counts = positions.unique_consecutive(return_counts=True)[1]
            axes.append(counts.cumsum(0) - counts)
        sources = self._first_of_group(self.low) + torch.cartesian_prod(*axes)
        return sources.expand(1, len(self.potentials), -1, -1, -1, -1)

    def grouped(self, values: Tensor) -> Tensor:
        """Arrange ``(n, B, y, x, K, D)`` as ``(groups, members, D)``."""
        split = len(self._group_axes)
        return values.permute(*self._order, 4, 5).flatten(split, -2).flatten(0, split - 1)

    def ungrouped(self, values: Tensor, shape: torch.Size) -> Tensor:
        """Arrange ``(groups, members, K)`` as ``(n, B, y, x, K)``, given ``(n, B, y, x)``."""
        values = values.view(*(shape[dim] for dim in self._order), -1)
        return values.movedim((0, 1, 2, 3), self._order)

    def _first_of_group(self, cells: Tensor) -> Tensor:
        for dim in (0, 1):
            if self.movable[dim + 1]:
                cells = cells.narrow(dim, 0, 1)
        return cells

    def _lookup(self, dim: int) -> Tensor:
        """Return the flat offsets of the blocks on either side of each position along an axis."""
        geometry, axis = self.geometry, (self.grid.time, self.grid.down, self.grid.across)[dim]
        length = (geometry.frames, *geometry.extent[1:])[dim]
        position = torch.arange(length + 1, device=self.potentials.device)
        if axis.pinned:
            cell = (position / axis.spacing).round()
            pair = torch.stack([cell, cell + 1], 1)
        else:
            scale = geometry.reduced_size[dim - 1] / length if dim else 1 / geometry.frame_step
            pair = torch.stack([position - axis.spacing, position], 1) * scale
        shape = self.potentials.shape[dim + 1 :]
        return pair.round().long().clamp(0, shape[0] - 1) * shape[1:].numel()

"""The grid of overlapping patches: its geometry, the order of synthesis, and stitching."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdt.ops.blur import blur_matrix
from torchdt.ops.morphology import dilate
from torchdt.ops.seams import cut, feather

# Width of the blur that separates shading from detail in an overlap.
SHADING_WIDTH = 0.3  # fraction of the patch's side


@dataclass(frozen=True)
class PatchGrid:
    """Square patches, ``step`` apart, that cover frames of ``size`` and may extend past them.

    A cell identifies one patch, as ``(batch index, row, column)``.
    """

    size: tuple[int, int]
    patch: int
    step: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(max(0, math.ceil((n - self.patch) / self.step)) + 1 for n in self.size)

    @property
    def extent(self) -> tuple[int, ...]:
        return tuple(self.patch + self.step * (count - 1) for count in self.shape)

    def windows(self, images: Tensor, margin: int = 0) -> Tensor:
        """Unfold ``(B, C, H, W)`` into patches and margins, ``(B, rows, columns, C, side, side)``.

        The images are padded by reflection where the windows extend past them.
        """
        for dim, length, extent in zip((2, 3), self.size, self.extent, strict=True):
            index = torch.arange(-margin, extent + margin, device=images.device) % (2 * length)
            images = images.index_select(dim, index.minimum(2 * length - 1 - index))
        side = self.patch + 2 * margin
        return images.unfold(2, side, self.step).unfold(3, side, self.step).movedim(1, 3)

    def pixels(self, cells: Tensor) -> Tensor:
        """Return the flat indices ``(P, patch²)``, in ``(B, *extent)``, of cells ``(P, 3)``."""
        item, row, column = cells.view(-1, 3, 1, 1).unbind(1)
        height, width = self.extent
        within = torch.arange(self.patch, device=cells.device)
        ys, xs = row * self.step + within.unsqueeze(1), column * self.step + within
        return ((item * height + ys) * width + xs).flatten(1)

    def covered(self, chosen: Tensor) -> Tensor:
        """Convert a mask of patches ``(B, rows, columns)`` to one of pixels ``(B, 1, H, W)``."""
        pixels = chosen.new_zeros(len(chosen), 1, *self.extent)
        pixels.view(-1)[self.pixels(chosen.nonzero())] = True
        return pixels[..., : self.size[0], : self.size[1]]

    def disjoint(self, cells: Tensor) -> Iterator[Tensor]:
        """Yield masks that divide cells ``(P, 3)`` into groups which do not overlap."""
        period = math.ceil(self.patch / self.step)
        colours = cells[:, 1] % period * period + cells[:, 2] % period
        return (colours == colour for colour in colours.unique())

    def growth(self, seeds: Tensor) -> Iterator[Tensor]:
        """Yield groups of cells ``(P, 3)`` that do not overlap, ring by ring around the seeds."""
        done = seeds
        while not done.all():
            grown = dilate(done, 1)
            ring = (grown & ~done).nonzero()
            yield from (ring[members] for members in self.disjoint(ring))
            done = grown

    def stitch(self, patches: Tensor) -> Tensor:
        """Join ``(B, rows, columns, T, C, patch, patch)`` into ``(B, T, C, H, W)``."""
        # A CPU is faster on one row of patches at a time, which fits in its cache.
        rows = patches.split(1 if patches.is_cpu else patches.shape[1], 1)
        strips = torch.cat([self._join(row).mT for row in rows], 1)
        return self._join(strips).mT[..., : self.size[0], : self.size[1]]

    def _join(self, parts: Tensor) -> Tensor:
        """Join ``(..., N, T, C, length, patch)`` side by side, with the same seams in all frames.

        Detail is joined along a minimum-error cut, since averaging would blur it. Differences in
        shading are feathered, since a cut would show them as the outline of each patch.
        """
        overlap = self.patch - self.step
        old = parts[..., :-1, :, :, :, self.step :]
        change = parts[..., 1:, :, :, :, :overlap] - old
        blur = blur_matrix(parts.shape[-2], SHADING_WIDTH * self.patch, parts)
        shading = (change.mean(-1) @ blur.T).unsqueeze(-1)
        detail = change - shading
        weight = cut(detail.detach().square().sum((-4, -3)))[..., None, None, :, :]
        joined = old + shading * feather(overlap, parts) + detail * weight
        heads = torch.cat([parts[..., :1, :, :, :, :overlap], joined], -5)
        bodies = torch.cat([heads, parts[..., overlap : self.step]], -1).movedim(-5, -2).flatten(-2)
        return torch.cat([bodies, parts[..., -1, :, :, :, self.step :]], -1)

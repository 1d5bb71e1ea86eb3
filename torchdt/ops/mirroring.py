"""Continuing an image beyond its known pixels, by mirroring it at their nearest edge."""

from typing import NamedTuple

import torch
from torch import Tensor


class Mirror(NamedTuple):
    """For each pixel of a mask ``(..., 1, H, W)``, the known pixel that mirrors it."""

    sources: Tensor
    """Indices into the flattened image; a known pixel has its own."""
    distance: Tensor
    """To the nearest known pixel in its row or its column."""
    exists: Tensor
    """Where the mirror image is a known pixel."""

    @staticmethod
    def of(known: Tensor) -> "Mirror":
        (rows, down, far_down), (columns, across, far_across) = (_along(known, d) for d in (-2, -1))
        height, width = known.shape[-2:]
        ys, xs = (torch.arange(n, device=known.device) for n in (height, width))
        index = (rows * width + xs).where(far_down <= far_across, ys.unsqueeze(1) * width + columns)
        return Mirror(index, down.minimum(across), far_down.minimum(far_across) < height + width)

    def __call__(self, images: Tensor) -> Tensor:
        """Mirror ``(..., C, H, W)``, with zero where there is no mirror image."""
        index = self.sources.flatten(-2).expand(*images.shape[:-2], -1)
        return images.flatten(-2).gather(-1, index).view(images.shape).where(self.exists, 0)


def _along(known: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mirrored index, the distance, and the distance made huge where that fails."""
    length, huge = known.shape[dim], 2 * sum(known.shape[-2:])
    index = torch.arange(length, device=known.device).view(-1, *[1] * (-1 - dim))
    before = index.where(known, -huge).cummax(dim).values
    after = index.where(known, huge).flip(dim).cummin(dim).values.flip(dim)
    edge = before.where(index - before <= after - index, after)
    source = 2 * edge - index
    is_inside = (source >= 0) & (source < length)
    source = source.clamp(0, length - 1)
    distance = (index - edge).abs()
    return source, distance, distance.where(is_inside & known.gather(dim, source), huge)

"""Covering a static hole with patches from other places in the same frame."""

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchdt.ops.enlarging import enlarged
from torchdt.ops.morphology import bounding_box, dilate, erode
from torchdt.ops.smooth_fill import pull_push
from torchdt.patches.fill.shift_map import Masks, plan_shifts
from torchdt.patches.transport.bands import Bands
from torchdt.patches.transport.grid import BLOCK_SAMPLES, Axis, Geometry, Grid
from torchdt.patches.transport.tiles import Tiles

BLOCKS_ACROSS = 7  # the hole, where it is thickest
STRIDES = 1 / 80, 1 / 20  # least and most, as fractions of the frame's shorter side
MIN_STRIDE = 12  # pixels, if the hole allows; a smaller block is mostly seams
SURROUNDINGS = 24  # pixels around the hole, whose colours the fill should keep to


class Collage:
    """One shift for each cell over a hole, planned from sample frames and applied to any.

    Args:
        pairs: Pairs of consecutive frames ``(N, 2, C, H, W)``, on the CPU.
        known: Where they are valid, ``(H, W)``.
        hole: What is to be covered.
        usable: What may be copied.
        generator: The source of randomness.
    """

    def __init__(
        self,
        pairs: Tensor,
        known: Tensor,
        hole: Tensor,
        usable: Tensor,
        generator: Generator | None,
    ) -> None:
        thickness, side = _thickness(hole), min(hole.shape)
        stride = min(max(thickness / BLOCKS_ACROSS, STRIDES[0] * side), STRIDES[1] * side)
        stride = max(stride, min(MIN_STRIDE, thickness / 2.7), BLOCK_SAMPLES)
        # The search reaches at least as far as the hole is thick, and on to the nearest sources.
        reach = max(thickness, round(6 * stride))
        while (usable & dilate(hole, reach)).sum() < usable.sum().clamp_max(4 * reach**2) / 2:
            reach *= 2
        self.box = bounding_box(dilate(hole, reach))
        known, hole, usable = (mask[self.box] for mask in (known, hole, usable))
        self.masks = Masks(known, hole, usable, known & dilate(hole, SURROUNDINGS))
        # Patches shrink until they fit between the holes.
        sizes = [(factor, BLOCK_SAMPLES) for factor in range(round(stride / BLOCK_SAMPLES), 0, -1)]
        plans = (
            plan_shifts(pairs[..., *self.box], self.masks, factor, block, generator)
            for factor, block in [*sizes, (1, BLOCK_SAMPLES // 2)]
        )
        self.shift_map = next(filter(None, plans), None)

    def __call__(self, frames: Tensor, known: Tensor) -> Tensor:
        """Return ``(N, C, H, W)`` with the hole covered, given where they are valid."""
        video, result = frames[..., *self.box].contiguous(), frames.clone()
        inside = known[..., *self.box].to(video)
        if self.shift_map is None:  # continue the surroundings smoothly
            around = dilate(self.masks.hole, SURROUNDINGS).to(video)
            weight = (inside * around).expand_as(video[:, :1])
            result[..., *self.box] = pull_push(video * weight, weight)
            return result
        near = inside * self.masks.near.to(video)
        mean = (video * near).sum((2, 3), True) / near.sum((-2, -1), True).clamp_min(1)
        video = ((video - mean) * inside)[None]
        shifts, needed, corner, stride = self.shift_map
        grid = Grid(Axis(1, 1), *(Axis((n - 1) * stride, n - 1, True) for n in needed.shape))
        size = grid.down.length, grid.across.length
        geometry = Geometry((len(frames), video.shape[-2], video.shape[-1]), "free", stride, 1)

        shifts = (shifts + shifts.new_tensor(corner)).to(video.device)
        offsets = pad(shifts, (1, 0)).repeat(len(frames), 1, 1, 1).unsqueeze(3)
        offsets[..., 0] += torch.arange(len(frames), device=video.device).view(-1, 1, 1, 1)
        weights = needed.to(video).expand(len(frames), -1, -1).unsqueeze(3)
        zero = video.new_zeros(1, 1, video.shape[2], 1, 1)
        blend = Tiles(video, grid, zero, None)(offsets, weights)
        bands = Bands(video, zero, video.new_full((1,), 1e-8), geometry, grid)
        parts = bands(offsets, weights, amplify_shading=False)
        gain, correction = (enlarged(part, size) for part in parts)
        patch = mean + torch.addcmul(correction, blend, gain)

        top, left = (part.start + n for part, n in zip(self.box, corner, strict=True))
        target = result[..., top : top + size[0], left : left + size[1]]
        target.copy_(patch[..., : target.shape[-2], : target.shape[-1]])
        return result


def _thickness(hole: Tensor) -> int:
    """Return about the side of the largest square in a hole; twice that, at the frame's border."""
    radius = 1
    while radius < max(hole.shape) and erode(hole, radius).any():
        radius = math.ceil(1.25 * radius)
    return 2 * radius

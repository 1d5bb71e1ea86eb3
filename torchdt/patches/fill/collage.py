"""Covering a static hole with patches from other places in the same frame."""

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from torchdt.ops.enlarging import enlarged
from torchdt.ops.morphology import bounding_box, dilate, erode
from torchdt.ops.smooth_fill import pull_push
from torchdt.patches.fill.shift_map import ShiftSearch, describe, initial_guide
from torchdt.patches.transport.bands import Bands
from torchdt.patches.transport.grid import BLOCK_SAMPLES, Axis, Geometry, Grid
from torchdt.patches.transport.tiles import Tiles

BLOCKS_ACROSS = 7  # the hole, where it is thickest
STRIDES = 1 / 80, 1 / 20  # least and most, as fractions of the frame's shorter side
MIN_STRIDE = 12  # pixels, if the hole allows; a smaller block is mostly seams
SURROUNDINGS = 24  # pixels around the hole, whose colours the fill should keep to
MIN_COVERAGE = 0.9  # fraction of what may be copied that patches must fit into, or they shrink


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
        factor = int(stride / BLOCK_SAMPLES)
        # The search reaches at least as far as the hole is thick, and on to the nearest sources.
        reach = max(thickness, round(6 * stride))
        while (usable & dilate(hole, reach)).sum() < usable.sum().clamp_max(4 * reach**2) / 2:
            reach *= 2
        self.box = bounding_box(dilate(hole, reach))
        self.shifts: Tensor | None = None
        """In pixels, ``(y, x, 2)``; ``None`` if no patch fits between the holes."""
        known, hole, usable = (mask[self.box] for mask in (known, hole, usable))
        pairs, self.near = pairs[..., *self.box], known & dilate(hole, SURROUNDINGS)
        sizes = [
            (factor, round(stride / factor)),
            *((n, BLOCK_SAMPLES) for n in range(factor, 0, -1)),
        ]
        for factor, block in dict.fromkeys([*sizes, (1, 2), (1, 1)]):
            if self._plan(pairs, known, hole, usable, factor, block, generator):
                break

    def _plan(
        self,
        pairs: Tensor,
        known: Tensor,
        hole: Tensor,
        usable: Tensor,
        factor: int,
        block: int,
        generator: Generator | None,
    ) -> bool:
        """ShiftSearch with large patches for the layout, then small ones. Tell if any fits."""
        images = describe(pairs, known, self.near, factor)
        height, width = (-(-n // (2 * block)) * 2 * block for n in images[0].shape[-2:])

        def padded(image: Tensor) -> Tensor:
            return pad(image, (0, width - image.shape[-1], 0, height - image.shape[-2]))

        def touched(mask: Tensor, outside: bool) -> Tensor:
            sides = 0, width * factor - mask.shape[1], 0, height * factor - mask.shape[0]
            return max_pool2d(pad(mask[None, None].float(), sides, value=outside), factor) > 0

        features, foreign = map(padded, images)
        unknown, needed, unusable = (
            touched(~known, True),
            touched(hole, False),
            touched(~usable, True),
        )
        extent = hole.shape[0] // factor, hole.shape[1] // factor
        if min(extent) < 2 * block:
            return False
        fine = ShiftSearch(features, foreign, ~unknown, needed, ~unusable, block, extent)
        if not fine.coverage or (block > 2 and fine.coverage < MIN_COVERAGE):
            return False
        guide = initial_guide(features, ~unknown)
        if min(extent) >= 4 * block:
            missing, wanted, barred = (
                max_pool2d(x.float(), 2) > 0 for x in (unknown, needed, unusable)
            )
            coarse = ShiftSearch(
                avg_pool2d(features, 2),
                avg_pool2d(foreign, 2),
                ~missing,
                wanted,
                ~barred,
                block,
                (extent[0] // 2, extent[1] // 2),
            )
            if coarse.coverage >= MIN_COVERAGE:
                layout = coarse.solve(avg_pool2d(guide, 2), generator)[1]
                guide = guide.lerp(interpolate(layout, (height, width), mode="bilinear"), 0.7)
        shifts, self.stride = fine.solve(guide, generator)[0] * factor, factor * block
        rows, columns = bounding_box(fine.needed)
        self.shifts, self.needed = shifts[rows, columns], fine.needed[rows, columns]
        self.corner = rows.start * self.stride, columns.start * self.stride
        return True

    def __call__(self, frames: Tensor, known: Tensor) -> Tensor:
        """Return ``(N, C, H, W)`` with the hole covered, given where they are valid."""
        if self.shifts is None:
            weight = known.to(frames).expand_as(frames[:, :1])
            return pull_push(frames * weight, weight)
        video = frames[..., *self.box].contiguous()
        inside = known[..., *self.box].to(video)
        near = inside * self.near.to(video)
        mean = (video * near).sum((2, 3), True) / near.sum((-2, -1), True).clamp_min(1)
        video = ((video - mean) * inside)[None]
        axes = (Axis((n - 1) * self.stride, n - 1, True) for n in self.needed.shape)
        grid = Grid(Axis(1, 1), *axes)
        size = grid.down.length, grid.across.length
        geometry = Geometry((len(frames), video.shape[-2], video.shape[-1]), "free", self.stride, 1)

        shifts = (self.shifts + self.shifts.new_tensor(self.corner)).to(video.device)
        offsets = pad(shifts, (1, 0)).repeat(len(frames), 1, 1, 1).unsqueeze(3)
        offsets[..., 0] += torch.arange(len(frames), device=video.device).view(-1, 1, 1, 1)
        weights = self.needed.to(video).expand(len(frames), -1, -1).unsqueeze(3)
        zero = video.new_zeros(1, 1, video.shape[2], 1, 1)
        blend = Tiles(video, grid, zero, None)(offsets, weights)
        bands = Bands(video, zero, video.new_full((1,), 1e-8), geometry, grid)
        parts = bands(offsets, weights, amplify_shading=False)
        gain, correction = (enlarged(part, size) for part in parts)
        patch = mean + torch.addcmul(correction, blend, gain)

        top, left = (part.start + n for part, n in zip(self.box, self.corner, strict=True))
        result = frames.clone()
        target = result[..., top : top + size[0], left : left + size[1]]
        target.copy_(patch[..., : target.shape[-2], : target.shape[-1]])
        return result


def _thickness(hole: Tensor) -> int:
    """Return about the side of the largest square in a hole; twice that, at the frame's border."""
    radius = 1
    while radius < max(hole.shape) and erode(hole, radius).any():
        radius = math.ceil(1.25 * radius)
    return 2 * radius

"""Carrying a picture's layers along a steady flow, as two copies that take turns.

Each copy travels for one period, and fades out before it returns to its start. The copies are half
a period apart, and the phase varies over the picture, so that it never fades all at once. The
copies are alike, so the video repeats after half of this period.
"""

import math

import torch
from torch import Tensor

from torchdt.flow.layers import CLOUD_SIGMA, on_grid, split
from torchdt.ops.blending import blending_loss, contrast_gain
from torchdt.ops.blur import blurred
from torchdt.ops.enlarging import enlarged
from torchdt.ops.flow import pixel_centres, scaled_flow, warp
from torchdt.ops.morphology import feathered
from torchdt.ops.resampling import folded
from torchdt.tensors import add_product, divide

STEPS = 4  # of the midpoint rule, for half a period
FEATHER = 0.008  # width of the blend inside the mask's edge, as a fraction of the shorter side
WAVES = 3  # sinusoids in the phase, each half as long as the shorter side
MAX_STRAIN = 0.08  # how much each may stretch the picture, since its crests travel further


class Advection:
    """All that does not change with time, for a batch of pictures.

    Args:
        picture: Shape ``(B, C, H, W)``.
        flow: In pixels per frame, ``(B, 2, H, W)``.
        mask: Shape ``(B, 1, H, W)``, in [0, 1].
        period: In frames.
    """

    def __init__(self, picture: Tensor, flow: Tensor, mask: Tensor, period: float) -> None:
        self.size = picture.shape[-2:]
        width = round(FEATHER * min(self.size))
        ramp = torch.stack([feathered(one > 0, width) for one in mask]).to(picture)
        self.weight = mask * ramp
        # A painted mask's edge holds bits of the shore, so they are not moved.
        known = ramp > 0.5
        self.grain, self.shapes = split(picture, known)
        # In the feathered edge, the layers fade in over what the picture already has there.
        still = self.grain + enlarged(self.shapes, self.size)
        self.base = picture - self.weight * still

        velocity = on_grid(flow, (mask > 0).to(flow)) * period
        travel = (velocity.square().sum(1).mean((1, 2)) / min(self.size) ** 2).view(-1, 1, 1, 1)
        # A third of a cycle mixes the phases well. Over a long path it would stretch too much.
        self.amplitude = (6**2 + travel * (2 * math.tau / MAX_STRAIN) ** 2).rsqrt()
        rows, columns = velocity.shape[-2:]
        self.paths = _paths(scaled_flow(velocity, columns / self.size[1], rows / self.size[0]))
        self.centres = torch.stack(torch.broadcast_tensors(*pixel_centres((rows, columns), flow)))
        self.lengths = self.centres[:, -1:, -1:] + 1
        half = self.paths[:, STEPS + STEPS // 2], self.paths[:, STEPS // 2]
        layers = self.grain, self.shapes
        self.correlations = torch.stack([self._correlation(layer, *half) for layer in layers])

    def phases(self, draws: Tensor) -> Tensor:
        """Return smooth phases ``(n, B, 1, h, w)`` from uniform draws ``(n, B, 2 WAVES + 1)``."""
        # Positions from the middle of the picture, in radians of a wave.
        down, across = (math.tau * n / min(self.size) for n in self.size)
        xs, ys = scaled_flow((2 * self.centres + 1) / self.lengths - 1, across, down)
        start, *others = draws[..., None, None, None].unbind(-4)
        phase = start
        for index, (turn, offset) in enumerate(zip(others[::2], others[1::2], strict=True)):
            angle = (index + turn) * (math.pi / WAVES)
            wave = (xs * angle.cos() + ys * angle.sin() + math.tau * offset).sin()
            phase = phase + self.amplitude * wave
        return phase

    def frame(self, phases: Tensor) -> Tensor:
        """Return the frames ``(n, B, C, H, W)`` at the phases ``(n, B, 1, h, w)``, in cycles."""
        ages = torch.stack([phases % 1, (phases + 0.5) % 1])
        weights = (math.pi * ages).sin().square()
        position = ages.unsqueeze(-4) * (2 * STEPS)
        knot = position.detach().floor().clamp(0, 2 * STEPS - 1)
        paths = self.paths.expand(*ages.shape[:2], *self.paths.shape)
        index = knot.long().expand(*ages.shape[:3], 1, *paths.shape[-3:])
        before, after = (part.gather(3, index) for part in (paths, paths[:, :, :, 1:]))
        offsets = before.lerp(after, position - knot).squeeze(3)
        gains = contrast_gain(blending_loss(weights, self.correlations.unsqueeze(1)))
        fine, coarse = (weights * gain for gain in gains)

        # Mirroring at the borders is cheaper on the grid than in `grid_sample`.
        offsets = folded(self.centres + offsets, self.lengths, wrap=False) - self.centres
        if self.grain.shape == self.shapes.shape:  # a small picture needs only one warp
            both = torch.cat([self.grain, self.shapes], 1)
            grain, shapes = _warped_copies(both, offsets).chunk(2, -3)
        else:
            grain, shapes = (_warped_copies(layer, offsets) for layer in (self.grain, self.shapes))
        moving = self._enlarged(add_product(shapes[0] * coarse[0], shapes[1], coarse[1]))
        for copy, weight in zip(grain, self._enlarged(fine), strict=True):
            moving = add_product(moving, copy, weight)
        return self.base.addcmul(moving, self.weight)

    def _enlarged(self, values: Tensor) -> Tensor:
        return enlarged(values.flatten(0, -4), self.size).unflatten(0, values.shape[:-3])

    def _correlation(self, layer: Tensor, early: Tensor, late: Tensor) -> Tensor:
        """Return the local correlation of a layer with itself half a period on, on the grid."""
        a, b = _warped_copies(layer, torch.stack([early, late]))
        sums = torch.cat([(2 * a * b).sum(1, True), (a.square() + b.square()).sum(1, True)], 1)
        product, energy = blurred(
            on_grid(sums, torch.ones_like(sums[:, :1])), CLOUD_SIGMA / 2
        ).split(1, 1)
        return 1 - divide(energy - product, energy).clamp(0, 1)


def _paths(velocity: Tensor) -> Tensor:
    """Return the offsets ``(B, 2 STEPS + 1, 2, h, w)`` to each pixel's source, over one period."""
    offsets = [torch.zeros_like(velocity)]
    for step in (1 / (2 * STEPS), -1 / (2 * STEPS)):
        offsets.reverse()
        offset = torch.zeros_like(velocity)
        for _ in range(STEPS):
            halfway = offset + step / 2 * warp(velocity, offset)
            offset = offset + step * warp(velocity, halfway)
            offsets.append(offset)
    return torch.stack(offsets, 1)


def _warped_copies(layer: Tensor, offsets: Tensor) -> Tensor:
    """Warp a layer ``(B, C, H, W)`` by each of the offsets ``(..., B, 2, h, w)``."""
    copies = layer.expand(*offsets.shape[:-3], -1, -1, -1)
    return warp(copies.flatten(0, -4), offsets.flatten(0, -4), "bicubic").view(copies.shape)

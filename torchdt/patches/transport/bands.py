"""What the narrow blend lacks, from a small copy: smooth shading, and the detail's energy."""

import math

import torch
from kornia.filters import filter2d_separable
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchdt.patches.transport.grid import Axis, Geometry, Grid
from torchdt.patches.transport.tiles import smooth_step
from torchdt.tensors import as_float, divide

# The small copy has up to so many samples along a block, and at most one for two pixels.
POINTS = 6
# Shading is the picture under a Gaussian blur of this share of a block. Detail is the rest.
SHADING = 0.25
MAX_GAIN = 2.0
# How much patches differ is averaged over a square of so many samples.
POOLED = 5


class Samples:
    """Evenly spread points along an axis of the output, with their two cells and their windows."""

    def __init__(self, axis: Axis, spacing: float, like: Tensor) -> None:
        self.places, cuts = _points(axis.length, spacing, like.device), axis.cuts(like.device)
        cell = torch.bucketize(self.places, cuts, right=True) - 1
        self.cells = torch.stack([cell, cell + 1], 1)
        share = ((self.places - cuts.take(cell)) / cuts.diff().take(cell)).to(like)
        self.wide, self.narrow = (torch.stack([1 - r, r], 1) for r in (share, smooth_step(share)))


class Bands:
    """The shading and the detail of a video ``(B, T, C, H, W)`` less its mean, at sparse points.

    Args:
        video: Floats or bytes.
        mean: What patches are blended about; it broadcasts against the video.
        floor: An energy ``(B,)`` too small to matter.
        geometry: The clip's extent, layout and block size.
        grid: The output's cells.
    """

    def __init__(
        self, video: Tensor, mean: Tensor, floor: Tensor, geometry: Geometry, grid: Grid
    ) -> None:
        spacing = max(min(2, geometry.stride), geometry.stride / POINTS)
        self.full_size, self.floor = video.shape[-2:], floor.repeat_interleave(video.shape[1])
        ys, xs = (_points(length, spacing, video.device).long() for length in self.full_size)
        points = (ys.unsqueeze(1) * video.shape[-1] + xs).flatten()
        mean = mean.expand(-1, -1, -1, *self.full_size)
        small, mean = (as_float(x.flatten(-2).index_select(-1, points)) for x in (video, mean))
        self.size = len(ys), len(xs)
        small = (small - mean).flatten(0, 1).unflatten(-1, self.size)
        sigma = SHADING * geometry.stride / spacing
        # kornia's own Gaussian blur reads its sigma back from the device.
        taps = torch.arange(-math.ceil(2 * sigma), math.ceil(2 * sigma) + 1, device=small.device)
        kernel = (-(taps.to(small) / sigma).square() / 2).softmax(0).unsqueeze(0)
        shading = filter2d_separable(small, kernel, kernel, "replicate")
        self.table = torch.cat([shading, small - shading], 1).transpose(0, 1).flatten(1)
        self.down, self.across = (
            Samples(grid.down, spacing, mean),
            Samples(grid.across, spacing, mean),
        )

    def __call__(self, offsets: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the narrow blend's gain ``(N, 1, h, w)``, and what to add, ``(N, C, h, w)``.

        The arguments are those of ``Tiles``.
        """
        down, across = self.down, self.across
        time, y, x = offsets.unbind(-1)
        floor = self.floor.take(time[:, 0, 0, 0]).view(-1, 1, 1)
        index = self._at_samples(time)
        places = down.places.unsqueeze(1), across.places
        for offset, place, length, full in zip(
            (y, x), places, self.size, self.full_size, strict=True
        ):
            sample = self._at_samples(offset.float()).add_(place).mul_(length / full)
            index = sample.clamp_(0, length - 1).long().add_(index, alpha=length)
        bands = self.table.gather(1, index.view(1, -1).expand(len(self.table), -1))
        shading, detail = bands.view(-1, *index.shape).chunk(2)

        weights = self._at_samples(weights)
        wide = _windowed(weights, down.wide, across.wide)
        narrow = _windowed(weights, down.narrow, across.narrow)
        shading, detail = shading.flatten(1, 3), detail.flatten(1, 3)
        gain = _gain(detail, (detail * narrow).sum(1), narrow, floor)
        smooth = (shading * wide).sum(1)
        smooth = smooth * _gain(shading, smooth, wide, floor)
        correction = smooth - gain * (shading * narrow).sum(1)
        return gain.unsqueeze(1), correction.transpose(0, 1)

    def _at_samples(self, values: Tensor) -> Tensor:
        """Pick cells ``(N, y, x, K)`` around each sample: ``(2, 2, K, N, h, w)``."""
        rows = values.movedim(-1, 0).index_select(2, self.down.cells.T.flatten())
        columns = self.across.cells.T.flatten().expand(*rows.shape[:-1], -1)
        picked = rows.gather(3, columns).unflatten(3, (2, -1)).unflatten(2, (2, -1))
        return picked.movedim((2, 4), (0, 1)).contiguous()


def _windowed(weights: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Apply windows ``(h, 2)`` and ``(w, 2)`` to ``(2, 2, K, N, h, w)``; merge the first three."""
    windows = torch.einsum("yi,xj->ijyx", rows, columns).unsqueeze(2).unsqueeze(2)
    return (weights * windows.contiguous()).flatten(0, 2)


def _gain(values: Tensor, blend: Tensor, weights: Tensor, floor: Tensor) -> Tensor:
    r"""Return the gain that gives a blend of ``(C, S, N, h, w)`` the energy of its parts.

    Parts whose correlation is :math:`\rho` lose :math:`(1 - \rho)(1 - \sum w^2)` of it.
    """
    energy = (values.square().sum(0) * weights).sum(0)
    mixing = 1 - weights.square().sum(0)
    lost, at_stake = (
        avg_pool2d(x, POOLED, 1, POOLED // 2)
        for x in (energy - blend.square().sum(0), energy * mixing)
    )
    loss = divide(lost, at_stake + floor).clamp(0, 1) * mixing
    return (1 - loss).clamp_min(MAX_GAIN**-2).rsqrt()


def _points(length: int, spacing: float, device: torch.device) -> Tensor:
    count = max(1, round(length / spacing))
    return (torch.arange(count, device=device) + 0.5) * (length / count)

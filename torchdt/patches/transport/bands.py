"""Low-resolution corrections to the blend that ``Tiles`` makes at full resolution.

Two frequency bands of the clip are sampled on a coarse grid: *shading* (a Gaussian blur) and
*detail*. The corrections blend the shading under wide windows instead of narrow ones, and restore
the energy that averaging removes from each band.

In small blocks, the detail is what the blur removes. In large ones that is mostly shapes, which the
planner has matched, so it would understate what a blend loses. There the detail is the slope of the
brightness along both axes, over ``Geometry.grain`` pixels.
"""

import math

import torch
from kornia.filters import filter2d_separable
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchdt.ops.blending import contrast_gain
from torchdt.patches.transport.grid import Axis, Geometry, Grid
from torchdt.patches.transport.tiles import smooth_step
from torchdt.tensors import as_float, divide

# Along one side of a block. The points are also at least two pixels apart, if the block allows.
MAX_POINTS_PER_BLOCK = 6
SHADING_SIGMA = 0.25  # of the blur that separates the bands, as a fraction of a block's side
MAX_GAIN = 2.0  # factor on a band's amplitude
GAIN_WINDOW = 5  # side, in points, of the square over which the lost energy is averaged


class SampleAxis:
    """Evenly spaced points along an output axis, with the two cells around each and their weights.

    ``wide`` holds the weights of a linear ramp, and ``narrow`` those of :func:`smooth_step`.
    """

    def __init__(self, axis: Axis, spacing: float, like: Tensor) -> None:
        self.positions, cuts = _points(axis.length, spacing, like.device), axis.cuts(like.device)
        cell = torch.bucketize(self.positions, cuts, right=True) - 1
        self.cells = torch.stack([cell, cell + 1], 1)
        fraction = ((self.positions - cuts[cell]) / cuts.diff()[cell]).to(like)
        self.wide, self.narrow = (
            torch.stack([1 - r, r], 1) for r in (fraction, smooth_step(fraction))
        )


class Bands:
    """The shading and detail of a video minus its mean, on a coarse grid of points.

    Args:
        video: Shape ``(B, T, C, H, W)``, floating point or ``uint8``.
        mean: The mean that is subtracted before blending. It broadcasts against the video.
        floor: A negligible energy ``(B,)``, which regularises the gain in flat regions.
        geometry: The clip's extent, layout and block size.
        grid: The output's cells.
    """

    def __init__(
        self, video: Tensor, mean: Tensor, floor: Tensor, geometry: Geometry, grid: Grid
    ) -> None:
        spacing = max(min(2, geometry.stride), geometry.stride / MAX_POINTS_PER_BLOCK)
        self.full_size, self.floor = video.shape[-2:], floor.repeat_interleave(video.shape[1])
        ys, xs = (_points(length, spacing, video.device).long() for length in self.full_size)
        self.size, mean = (len(ys), len(xs)), mean.expand(-1, -1, -1, *self.full_size)
        small = _deviations(video, mean, ys, xs)
        sigma = SHADING_SIGMA * geometry.stride / spacing
        # kornia's Gaussian blur would synchronise with the device to read its sigma.
        taps = torch.arange(-math.ceil(2 * sigma), math.ceil(2 * sigma) + 1, device=small.device)
        kernel = (-(taps.to(small) / sigma).square() / 2).softmax(0).unsqueeze(0)
        shading = filter2d_separable(small, kernel, kernel, "replicate")
        if geometry.grain:
            nearby = ((ys - geometry.grain).relu(), xs), (ys, (xs - geometry.grain).relu())
            slopes = [(small - _deviations(video, mean, *points)).mean(1) for points in nearby]
            detail = torch.stack(slopes, 1)
        else:
            detail = small - shading
        self.channels = shading.shape[1], detail.shape[1]
        self.table = torch.cat([band.transpose(0, 1) for band in (shading, detail)]).flatten(1)
        self.down = SampleAxis(grid.down, spacing, mean)
        self.across = SampleAxis(grid.across, spacing, mean)

    def __call__(
        self, offsets: Tensor, weights: Tensor, *, amplify_shading: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Return a gain ``(N, 1, h, w)`` for the narrow blend, and a term ``(N, C, h, w)`` to add.

        ``offsets`` and ``weights`` are those of ``Tiles.__call__``. Amplifying the shading pushes
        it away from the mean, which gives new hues unless all sources vary about that mean.
        """
        down, across = self.down, self.across
        time, y, x = offsets.unbind(-1)
        floor = self.floor.flatten()[time[:, 0, 0, 0]].view(-1, 1, 1)
        index = self._at_samples(time)
        positions = down.positions.unsqueeze(1), across.positions
        for offset, position, length, full in zip(
            (y, x), positions, self.size, self.full_size, strict=True
        ):
            sample = self._at_samples(offset.float()).add_(position).mul_(length / full)
            index = sample.clamp_(0, length - 1).long().add_(index, alpha=length)
        bands = self.table.gather(1, index.view(1, -1).expand(len(self.table), -1))
        shading, detail = bands.view(-1, *index.shape).split(self.channels)

        weights = self._at_samples(weights)
        wide = _windowed(weights, down.wide, across.wide)
        narrow = _windowed(weights, down.narrow, across.narrow)
        shading, detail = shading.flatten(1, 3), detail.flatten(1, 3)
        gain = _gain(detail, (detail * narrow).sum(1), narrow, floor)
        smooth = (shading * wide).sum(1)
        if amplify_shading:
            smooth = smooth * _gain(shading, smooth, wide, floor)
        correction = smooth - gain * (shading * narrow).sum(1)
        return gain.unsqueeze(1), correction.transpose(0, 1)

    def _at_samples(self, values: Tensor) -> Tensor:
        """Gather ``(N, y, x, K)`` at the four cells around each point: ``(2, 2, K, N, h, w)``."""
        rows = values.movedim(-1, 0).index_select(2, self.down.cells.T.flatten())
        columns = self.across.cells.T.flatten().expand(*rows.shape[:-1], -1)
        picked = rows.gather(3, columns).unflatten(3, (2, -1)).unflatten(2, (2, -1))
        return picked.movedim((2, 4), (0, 1)).contiguous()


def _deviations(video: Tensor, mean: Tensor, ys: Tensor, xs: Tensor) -> Tensor:
    """Return a video minus its mean in some rows and columns, as ``(B T, C, h, w)``."""
    points = (ys.unsqueeze(1) * video.shape[-1] + xs).flatten()
    small, mean = (as_float(x.flatten(-2).index_select(-1, points)) for x in (video, mean))
    return (small - mean).flatten(0, 1).unflatten(-1, (len(ys), len(xs)))


def _windowed(weights: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Multiply ``(2, 2, K, N, h, w)`` by windows ``(h, 2)`` and ``(w, 2)``: ``(4 K, N, h, w)``."""
    windows = torch.einsum("yi,xj->ijyx", rows, columns).unsqueeze(2).unsqueeze(2)
    return (weights * windows.contiguous()).flatten(0, 2)


def _gain(values: Tensor, blend: Tensor, weights: Tensor, floor: Tensor) -> Tensor:
    r"""Return the gain that restores the energy lost by blending ``values``, ``(C, 4 K, N, h, w)``.

    Averaging signals of correlation :math:`\rho` with weights :math:`w` loses the fraction
    :math:`(1 - \rho)(1 - \sum w^2)` of their energy.
    """
    energy = (values.square().sum(0) * weights).sum(0)
    mixing = 1 - weights.square().sum(0)
    lost, max_lost = (
        avg_pool2d(x, GAIN_WINDOW, 1, GAIN_WINDOW // 2)
        for x in (energy - blend.square().sum(0), energy * mixing)
    )
    return contrast_gain(divide(lost, max_lost + floor).clamp(0, 1) * mixing, MAX_GAIN)


def _points(length: int, spacing: float, device: torch.device) -> Tensor:
    count = max(1, round(length / spacing))
    return (torch.arange(count, device=device) + 0.5) * (length / count)

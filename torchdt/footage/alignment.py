"""Aligning grey frames to one of them, by shift, turn and zoom (Lucas and Kanade, 1981).

A *warp* ``(..., 2, 3)`` takes a point of the reference to the frame. Points are ``(x, y)`` from the
centre, in units of half the frame's height.
"""

import torch
from kornia.filters import box_blur
from kornia.geometry import remap
from torch import Tensor
from torch.nn.functional import pad

from torchdt.ops.blur import blur_matrix
from torchdt.ops.thumbnails import grey_thumbnails
from torchdt.tensors import divide

# Frames are followed at these heights, and then refined at their own.
COARSE_HEIGHTS = 18, 36, 72
# So many frames go together, starting from the answer for the frame before them.
RUN = 8
# Gauss-Newton steps on each level, on so many of the reference's most telling pixels.
STEPS, POINTS = 3, 3000
# The mean of the aligned frames is taken from so many of them.
MEAN_FRAMES = 32


class Reference:
    """The most telling pixels of a picture, and how each changes under a small warp.

    Args:
        picture: Band-passed, ``(B, 1, H, W)``.
        unrest: How much each pixel is expected to differ from it even when aligned, if known.
    """

    def __init__(self, picture: Tensor, unrest: Tensor | None = None) -> None:
        height, width = picture.shape[-2:]
        down, across = (slope * height / 2 for slope in torch.gradient(picture, dim=(2, 3)))
        contrast = box_blur(picture.square(), 5, "replicate")
        # What a pixel may differ by and still count in full.
        tolerance = 0.1 * contrast + 0.02 * contrast.mean((2, 3), keepdim=True) + 1e-12
        weight = 1 / tolerance if unrest is None else tolerance / (tolerance + 3 * unrest).square()
        merit = ((down.square() + across.square()) * weight).flatten(1)
        index = merit.topk(min(POINTS, merit.shape[1])).indices
        self.values, self.weight, self.tolerance, down, across = (
            x.flatten(1).gather(1, index).unsqueeze(1)
            for x in (picture, weight, tolerance, down, across)
        )
        self.points = (
            _points(height, width, picture)
            .index_select(0, index.flatten())
            .view(len(index), 1, -1, 3)
        )
        x, y, _ = self.points.unbind(-1)
        # The change with a shift right, a shift down, a zoom and a turn.
        self.slopes = torch.stack([across, down, across * x + down * y, down * x - across * y], -1)
        self.products = (self.slopes.unsqueeze(-1) * self.slopes.unsqueeze(-2)).flatten(-2)[:, 0]

    def refine(self, frames: Tensor, warps: Tensor) -> Tensor:
        """Improve the warps ``(B, T, 2, 3)`` of frames ``(B, T, 1, H, W)``.

        Pixels whose residual stays large next to their contrast, as water's does, count for little.
        """
        for _ in range(STEPS):
            values, inside = _read(frames, self.points @ warps.mT)
            residual = values - self.values
            weight = inside * self.weight / (1 + residual.square() / (4 * self.tolerance)).square()
            normal = (weight @ self.products).unflatten(-1, (4, 4))
            ridge = 1e-4 * normal.diagonal(0, -2, -1).sum(-1, keepdim=True) + 1e-12
            normal = normal + ridge.expand(-1, -1, 4).diag_embed()
            gradient = ((weight * residual) @ self.slopes[:, 0]).unsqueeze(-1)
            solution = -torch.linalg.solve_ex(normal, gradient).result
            right, down, zoom, turn = solution.squeeze(-1).unbind(-1)
            step = torch.stack([1 + zoom, -turn, right, turn, 1 + zoom, down], -1)
            warps = warps[..., :2] @ step.unflatten(-1, (2, 3)) + pad(warps[..., 2:], (2, 0))
        return warps


def align(grey: Tensor) -> Tensor:
    """Return the warps ``(B, T, 2, 3)`` from the middle frame of ``(B, T, 1, H, W)`` to each frame.

    Each frame is aligned to that anchor, since a chain from frame to frame follows the clouds; and
    then to the mean of the aligned frames, in which whatever moves has blurred away.
    """
    (batch, frames), middle, height = grey.shape[:2], grey.shape[1] // 2, grey.shape[-2]
    levels = [_band_pass(grey_thumbnails(grey, h / height)) for h in COARSE_HEIGHTS if h < height]
    fine = _band_pass(grey)
    references = [(Reference(level[:, middle]), level) for level in levels or [fine]]
    warps = torch.eye(2, 3, dtype=grey.dtype, device=grey.device).repeat(batch, frames, 1, 1)
    later = [(slice(t, t + RUN), t - 1) for t in range(middle + 1, frames, RUN)]
    earlier = [(slice(max(0, t - RUN), t), t) for t in range(middle, 0, -RUN)]
    for run, neighbour in later + earlier:
        found = warps[:, neighbour : neighbour + 1].expand_as(warps[:, run])
        for reference, level in references:
            found = reference.refine(level[:, run], found)
        warps[:, run] = found

    some = torch.linspace(0, frames - 1, min(frames, MEAN_FRAMES), device=grey.device).long()
    for _ in range(2):
        aligned, inside = warp_frames(fine[:, some], warps[:, some])
        mean = divide((aligned * inside).sum(1), inside.sum(1))
        variance = divide(((aligned - mean.unsqueeze(1)).square() * inside).sum(1), inside.sum(1))
        reference = Reference(mean, box_blur(variance, 5, "replicate"))
        runs = zip(fine.split(4 * RUN, 1), warps.split(4 * RUN, 1), strict=True)
        warps = torch.cat([reference.refine(*run) for run in runs], 1)
    return warps


def warp_frames(frames: Tensor, warps: Tensor) -> tuple[Tensor, Tensor]:
    """Return frames ``(B, T, 1, H, W)`` as the reference sees them, and where it does see them."""
    values, inside = _read(frames, _points(frames.shape[-2], frames.shape[-1], frames) @ warps.mT)
    return values.view_as(frames), inside.view_as(frames)


def _read(frames: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Sample frames at points ``(B, T, N, 2)``, and tell which lie inside."""
    height, width = frames.shape[-2:]
    x, y = points.flatten(0, 1).unsqueeze(1).unbind(-1)
    x = x * (height / width)
    values = remap(frames.flatten(0, 1), x, y, "bicubic", "border", False, True)
    inside = (x.abs() < 1 - 2 / width) & (y.abs() < 1 - 2 / height)
    return values.view(points.shape[:-1]), inside.view(points.shape[:-1]).to(values)


def _points(height: int, width: int, like: Tensor) -> Tensor:
    """Return each pixel's ``(x, y, 1)``."""
    ys, xs = (
        (2 * torch.arange(n, device=like.device).to(like) + 1 - n) / height for n in (height, width)
    )
    return torch.stack(torch.broadcast_tensors(xs, ys.unsqueeze(1), xs.new_ones(())), -1).flatten(
        0, 1
    )


def _band_pass(grey: Tensor) -> Tensor:
    """Keep shapes a few pixels wide: finer ones alias, and coarser ones change with the light."""

    def blur(length: int, sigma: float) -> Tensor:
        weights = blur_matrix(length, sigma, grey)
        return weights * (weights > 1e-6)  # denormal numbers are slow

    height, width = grey.shape[-2:]
    fine, coarse = (blur(height, s) @ (grey @ blur(width, s).T) for s in (0.8, 3))
    return fine.sub_(coarse)

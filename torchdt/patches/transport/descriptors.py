"""Block descriptors: the few principal components on which patches are compared."""

import math
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import conv3d, pad

from torchdt.ops.thumbnails import thumbnails
from torchdt.patches.transport.grid import BLOCK_SAMPLES, Geometry, Grid
from torchdt.tensors import as_float, chunk_length, divide, widened

COMPONENTS = 12  # principal components in a block's descriptor
# Each component is divided by its standard deviation to this power. Without that partial whitening,
# brightness would dominate detail.
WHITENING_EXPONENT = 0.3
PIXELS_AVERAGED = 5  # per side of a reduced pixel, roughly; a larger clip is subsampled first
ROUGHNESS_WEIGHT = 2  # of the roughness channel, relative to brightness
PCA_BLOCKS = 4096  # approximate number of blocks that the components are fitted to


def reduce_clip(video: Tensor, geometry: Geometry) -> Tensor:
    """Return the reduced clip ``(B, T, C + 1, h, w)``, on which patches are searched.

    The extra channel is *roughness*: the standard deviation of the grey pixels that were averaged.
    Without it, foam would match pale, smooth water.
    """
    size = geometry.reduced_size
    skip = max(1, geometry.stride // (BLOCK_SAMPLES * PIXELS_AVERAGED))
    video = video[..., skip // 2 :: skip, skip // 2 :: skip]
    parts = []
    for part in video.split(chunk_length(video[:, 0].numel(), video.device), 1):
        part = as_float(part)
        grey = part.mean(2, keepdim=True)
        grey = grey - grey[..., :1, :1]
        variance = thumbnails(grey.square(), size) - thumbnails(grey, size).square()
        roughness = ROUGHNESS_WEIGHT * math.sqrt(video.shape[2]) * variance.clamp_min(0).sqrt()
        parts.append(torch.cat([thumbnails(part, size), roughness], 2))
    small = torch.cat(parts, 1)
    times = torch.arange(geometry.frames, device=video.device)
    return pool_frames(small.index_select(1, geometry.frame_of(times)), geometry.frame_step)


def pool_frames(video: Tensor, step: int) -> Tensor:
    """Average each ``step`` consecutive frames of ``(..., T, C, H, W)``, dropping any remainder."""
    count = video.shape[-4] // step
    return video.narrow(-4, 0, count * step).unflatten(-4, (count, step)).mean(-4)


def mean_within_layout(video: Tensor, geometry: Geometry) -> Tensor:
    """Average ``(..., T, C, H, W)`` over time and the unpinned axes, keeping the dimensions."""
    moving = [dim for dim, pinned in zip((-2, -1), geometry.pinned, strict=True) if not pinned]
    first = as_float(video.narrow(-4, 0, 1))
    for dim in moving:
        first = first.narrow(dim, 0, 1)
    # Subtracting one value first makes the mean exact where the clip is constant.
    parts = video.split(chunk_length(video.numel() // video.shape[-4], video.device), -4)
    total = reduce(torch.add, ((as_float(part) - first).sum([-4, *moving], True) for part in parts))
    return first + total * (first.numel() / video.numel())


def fit_basis(
    residual: Tensor, geometry: Geometry, whitening: float = WHITENING_EXPONENT
) -> Tensor:
    """Return the scaled principal components ``(B, D, C, t, h, w)`` of a reduced clip's blocks."""
    extent = geometry.block_frames, BLOCK_SAMPLES, BLOCK_SAMPLES
    blocks = residual.transpose(1, 2)
    for dim, side in enumerate(extent, 2):
        blocks = blocks.unfold(dim, side, max(1, side // 2))
    skip = max(1, blocks.shape[2:5].numel() // PCA_BLOCKS)
    blocks = blocks[:, :, :: min(skip, max(1, blocks.shape[2] // 16))].movedim(1, 4)
    blocks = blocks[:, :, :: max(1, blocks.shape[2:4].numel() // (4 * PCA_BLOCKS))]  # a huge frame
    rows = widened(blocks.flatten(4).flatten(1, 3))
    variances, vectors = torch.linalg.eigh(rows.mT @ rows / rows.shape[1])
    variances, vectors = variances[:, -COMPONENTS:], vectors[..., -COMPONENTS:]
    variances = variances.maximum(1e-6 * variances[:, -1:]).clamp_min(0)
    scales = divide(1, variances ** (whitening / 2))
    scales = divide(scales, (scales.square() * variances).sum(1, keepdim=True).sqrt())
    basis = vectors.mT * scales.unsqueeze(2)
    return basis.unflatten(2, blocks.shape[4:]).to(residual.dtype)


def describe_clip(residual: Tensor, basis: Tensor, geometry: Geometry) -> Tensor:
    """Return the descriptor of every block position that the layout allows: ``(B, T, Y, X, D)``."""
    steps = [BLOCK_SAMPLES if pinned else 1 for pinned in geometry.pinned]
    planes = residual.transpose(1, 2).flatten(0, 1).unsqueeze(0)
    table = conv3d(planes, basis.flatten(0, 1), stride=[1, *steps], groups=len(basis))
    return _pad_pinned_axes(table[0].unflatten(0, basis.shape[:2]).movedim(1, -1), geometry)


def describe_guide(residual: Tensor, basis: Tensor, geometry: Geometry) -> Tensor:
    """Return the descriptors ``(n, B, Y, X, D)`` of one reduced period, ``(n, B, t, C, h, w)``."""
    blocks = residual.unflatten(-1, (-1, BLOCK_SAMPLES)).unflatten(-3, (-1, BLOCK_SAMPLES))
    return _pad_pinned_axes(torch.einsum("nbtcyixj,bdctij->nbyxd", blocks, basis), geometry)


def _pad_pinned_axes(blocks: Tensor, geometry: Geometry) -> Tensor:
    """Add a zero block at both ends of each pinned axis, where patches extend past the frame."""
    rows, columns = map(int, geometry.pinned)
    return pad(blocks, (0, 0, columns, columns, rows, rows))


def as_patches(before: Tensor, after: Tensor, grid: Grid) -> Tensor:
    """Arrange two periods' blocks ``(..., Y, X, D)`` as patches, ``(..., y, x, 2, 2, 2, D)``."""
    blocks = torch.stack([before, after], -2)
    for dim, axis in enumerate((grid.down, grid.across), blocks.ndim - 4):
        if not axis.pinned:
            blocks = torch.cat([blocks.narrow(dim, -1, 1), blocks], dim)
        blocks = blocks.unfold(dim, 2, 1)
    return blocks.movedim(-3, -1)


def moments(descriptors: Tensor) -> Tensor:
    """Return the sum and the energy of each component over a patch's blocks, ``(..., 2 D)``."""
    blocks = descriptors.unflatten(-1, (8, -1))
    return torch.cat([blocks.sum(-2), blocks.square().sum(-2)], -1)


def sum_in_blocks(patches: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Sum a layer's overlapping patches in each block.

    Returns:
        The sums for the period before the layer and for the one after, each ``(n, B, Y, X, D)``.
    """
    total = patches.movedim(4, 0)
    for dim, axis in ((3, grid.down), (4, grid.across)):
        before, after = total.unbind(5)
        if axis.pinned:
            zero = torch.zeros_like(before.narrow(dim, 0, 1))
            total = torch.cat([before, zero], dim) + torch.cat([zero, after], dim)
        else:
            total = after + before.roll(-1, dim)
    early, late = total.unbind()
    return early, late

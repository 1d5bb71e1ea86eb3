"""Guides, as block descriptors ``(n, B, Y, X, D)`` for one period after another."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchdt.gaussian.ar import ARTexture
from torchdt.ops.thumbnails import thumbnails
from torchdt.patches.transport.descriptors import describe_guide, mean_within_layout, pool_frames
from torchdt.patches.transport.grid import BLOCK_SAMPLES, Geometry, Grid
from torchdt.randomness import normal
from torchdt.tensors import divide, grouped

# Side, in blocks, of the box filter that correlates a fixed layout's noise in space.
NOISE_WINDOW = 2
# The fraction of values ignored at each extreme, when a guide is mapped into the clip's range.
OUTLIER_FRACTION = 0.02


def ar_guide(
    model: ARTexture,
    basis: Tensor,
    blocks: Tensor,
    geometry: Geometry,
    grid: Grid,
    n: int,
    loop: bool,
    generator: Generator | None,
) -> Iterator[Tensor]:
    """Yield a sample of the reduced clip's AR model. A loop repeats its first period at the end."""
    size = BLOCK_SAMPLES * grid.down.blocks, BLOCK_SAMPLES * grid.across.blocks
    frames = grid.time.blocks * geometry.block_frames if loop else None
    stream = model.stream(size, frames=frames, n=n, loop=loop, generator=generator)
    # The AR model is stationary, but in a rows layout some rows vary more than others.
    energies = blocks.square().mean((1, 3, 4))
    gain = divide(energies, energies.mean(1, keepdim=True)).sqrt()[..., None, None]
    first, count = None, grid.down.blocks * grid.across.blocks
    for period in grouped(stream, geometry.block_frames):
        described = describe_guide(torch.stack(period, 2), basis, geometry)
        # The mean of a small clip fluctuates over time. In a large frame that would show as
        # pulsing, so most of the spatial mean is removed.
        described = described - described.mean((2, 3), keepdim=True) * (1 - 1 / count)
        if grid.down.pinned:
            described = described * gain
        first = described if first is None else first
        yield described
    assert first is not None
    yield first


def scene_guide(
    blocks: Tensor, geometry: Geometry, grid: Grid, n: int, loop: bool, generator: Generator | None
) -> Iterator[Tensor]:
    """Yield the guide for a fixed layout: the clip's blocks, convolved in time with white noise.

    An AR texture is stationary in space, so it cannot represent a scene's shapes. This Gaussian
    model keeps each block's own covariance in time, and is correlated between adjacent blocks.
    Distant blocks get independent noise; otherwise they would all match the same time in the clip,
    and replay it.
    """
    (batch, frames, rows, columns), step = blocks.shape[:4], geometry.block_frames
    like = blocks.new_empty(0, dtype=torch.float32)

    def draw(length: int) -> Tensor:
        shape = batch, rows + NOISE_WINDOW - 1, columns + NOISE_WINDOW - 1, n, length
        white = normal(shape, like, generator, 1 if batch == 1 else 4).to(blocks)
        return (
            white.unfold(1, NOISE_WINDOW, 1).sum(-1).unfold(2, NOISE_WINDOW, 1).sum(-1)
            / NOISE_WINDOW
        )

    noise = draw(grid.time.blocks * step if loop else frames)
    # In a short loop the kernel would wrap around the noise, so it is cropped to the loop's length.
    span = min(frames, noise.shape[-1])
    kernel = blocks.narrow(1, (frames - span) // 2, span).movedim(1, 3) / math.sqrt(span)
    lags = torch.arange(span, device=blocks.device)
    for period in range(grid.time.blocks + 1) if loop else itertools.count():
        if loop:
            weights = noise.index_select(-1, (period * step - lags) % noise.shape[-1])
        else:
            noise = torch.cat([draw(step), noise], -1).narrow(-1, 0, frames)
            weights = noise
        yield (weights @ kernel).movedim(3, 0)


def user_guide(
    video: Tensor,
    border: tuple[int, int],
    reduced: Tensor,
    basis: Tensor,
    geometry: Geometry,
    grid: Grid,
    loop: bool,
) -> Iterator[Tensor]:
    """Yield the descriptors of a user's video, replicating its borders and its end frames.

    Args:
        video: The guide, ``(n, B, T, C, H, W)``.
        border: The rows and columns of pixels by which the grid extends past each side of it.
        reduced: The reduced clip. The guide is mapped into its range of values.
        basis: The principal components of a block.
        geometry: The clip's extent, layout and block size.
        grid: The output's cells.
        loop: Whether the video restarts at its end, instead of holding its last frame.
    """
    axes = grid.down, grid.across
    top, left = (
        round(BLOCK_SAMPLES * n / axis.spacing) for n, axis in zip(border, axes, strict=True)
    )
    size = (
        max(1, BLOCK_SAMPLES * grid.down.blocks - 2 * top),
        max(1, BLOCK_SAMPLES * grid.across.blocks - 2 * left),
    )
    colours = reduced[:, :, :-1]
    small = _within_range(thumbnails(video, size).to(reduced), colours)
    for dim, margin, axis in zip((-2, -1), (top, left), axes, strict=True):
        samples = torch.arange(BLOCK_SAMPLES * axis.blocks, device=small.device) - margin
        small = small.index_select(dim, samples.clamp(0, small.shape[dim] - 1))
    # A drawing has no meaningful roughness, so that channel is set to the clip's mean.
    small = pad(small - mean_within_layout(colours, geometry), (0, 0, 0, 0, 0, 1))
    # Frames are shown half a period ahead of their layers.
    times = torch.arange(geometry.period, device=small.device) - grid.time.cut(1) // 2
    for period in itertools.count(-1):
        frames = times + grid.time.cut(period)
        frames = frames % small.shape[2] if loop else frames.clamp(0, small.shape[2] - 1)
        pooled = pool_frames(small.index_select(2, frames), geometry.frame_step)
        yield describe_guide(pooled, basis, geometry)


def _within_range(guide: Tensor, clip: Tensor) -> Tensor:
    """Scale and shift each channel by the least amount that brings it within the clip's range."""

    def robust_range(video: Tensor) -> tuple[Tensor, Tensor]:
        values = video.transpose(-4, -3).flatten(-3).sort().values
        skipped = int(OUTLIER_FRACTION * values.shape[-1])
        low, high = (values[..., None, :, index, None, None] for index in (skipped, -1 - skipped))
        return low, high

    (low, high), (clip_low, clip_high) = robust_range(guide), robust_range(clip)
    span = (high - low).minimum(clip_high - clip_low)
    scale = 1 - divide(high - low - span, high - low)
    return ((guide - low) * scale + low.clamp(clip_low, clip_high - span)).clamp(
        clip.amin((-4, -2, -1), keepdim=True), clip.amax((-4, -2, -1), keepdim=True)
    )

"""Guides: roughly what the output should show, as blocks ``(n, B, Y, X, D)`` for each period."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchdt.gaussian.ar import ARTexture
from torchdt.ops.thumbnails import thumbnails
from torchdt.patches.transport.descriptors import describe_guide, mean_within_layout, pool_frames
from torchdt.patches.transport.grid import SAMPLES, Geometry, Grid
from torchdt.randomness import normal
from torchdt.tensors import divide, grouped

# In a fixed layout, blocks less than so many apart share some of their noise.
SHARED = 2
# A given guide is brought within the values of all but this share of the reduced clip, at each end.
OUTLIERS = 0.02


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
    """Describe a sample of the reduced clip's AR model. A loop ends with its first period again."""
    size = SAMPLES * grid.down.blocks, SAMPLES * grid.across.blocks
    frames = grid.time.blocks * geometry.block_frames if loop else None
    stream = model.stream(size, frames=frames, n=n, loop=loop, generator=generator)
    # The model is the same all over, but where patches keep their row, some rows move more.
    energies = blocks.square().mean((1, 3, 4))
    gain = divide(energies, energies.mean(1, keepdim=True)).sqrt()[..., None, None]
    first, count = None, grid.down.blocks * grid.across.blocks
    for period in grouped(stream, geometry.block_frames):
        described = describe_guide(torch.stack(period, 2), basis, geometry)
        # The clip's mean wanders, as any small window's does, but a large frame must not pulse.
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
    """Yield the Gaussian model of a fixed layout: the clip's blocks, convolved in time with noise.

    An AR texture is the same all over the frame, and knows nothing of a scene's shapes. This has
    the clip's covariance between nearby places. Distant places get unrelated noise, or they would
    all be drawn to one moment of the clip, and replay it.
    """
    (batch, frames, rows, columns), step = blocks.shape[:4], geometry.block_frames
    like = blocks.new_empty(0, dtype=torch.float32)

    def draw(length: int) -> Tensor:
        shape = batch, rows + SHARED - 1, columns + SHARED - 1, n, length
        white = normal(shape, like, generator).to(blocks)
        return white.unfold(1, SHARED, 1).sum(-1).unfold(2, SHARED, 1).sum(-1) / SHARED

    noise = draw(grid.time.blocks * step if loop else frames)
    # A short loop would meet each draw several times, so the kernel is cut to its length.
    span = min(frames, noise.shape[-1])
    kernel = blocks.narrow(1, (frames - span) // 2, span).movedim(1, 3) / math.sqrt(span)
    ages = torch.arange(span, device=blocks.device)
    for period in range(grid.time.blocks + 1) if loop else itertools.count():
        if loop:
            weights = noise.index_select(-1, (period * step - ages) % noise.shape[-1])
        else:
            noise = torch.cat([draw(step), noise], -1).narrow(-1, 0, frames)
            weights = noise
        yield (weights @ kernel).movedim(3, 0)


def given_guide(
    video: Tensor,
    border: tuple[int, int],
    reduced: Tensor,
    basis: Tensor,
    geometry: Geometry,
    grid: Grid,
    loop: bool,
) -> Iterator[Tensor]:
    """Describe a video, which goes on past its borders and its end as it is there.

    Args:
        video: The guide, ``(n, B, T, C, H, W)``.
        border: How many rows and columns the grid has beyond each side of it.
        reduced: The reduced clip, whose range of values the guide is brought into.
        basis: The components of a block.
        geometry: The clip's extent, layout and block size.
        grid: The output's cells.
        loop: Whether the video starts over at its end instead.
    """
    axes = grid.down, grid.across
    top, left = (round(SAMPLES * n / axis.spacing) for n, axis in zip(border, axes, strict=True))
    size = (
        max(1, SAMPLES * grid.down.blocks - 2 * top),
        max(1, SAMPLES * grid.across.blocks - 2 * left),
    )
    colours = reduced[:, :, :-1]
    small = _within_range(thumbnails(video, size).to(reduced), colours)
    for dim, margin, axis in zip((-2, -1), (top, left), axes, strict=True):
        samples = torch.arange(SAMPLES * axis.blocks, device=small.device) - margin
        small = small.index_select(dim, samples.clamp(0, small.shape[dim] - 1))
    # A drawing says nothing of roughness, so that channel is left at its mean.
    small = pad(small - mean_within_layout(colours, geometry), (0, 0, 0, 0, 0, 1))
    # Frames are shown half a period ahead of their layers.
    times = torch.arange(geometry.period, device=small.device) - grid.time.cut(1) // 2
    for period in itertools.count(-1):
        frames = times + grid.time.cut(period)
        frames = frames % small.shape[2] if loop else frames.clamp(0, small.shape[2] - 1)
        pooled = pool_frames(small.index_select(2, frames), geometry.frame_step)
        yield describe_guide(pooled, basis, geometry)


def _within_range(guide: Tensor, clip: Tensor) -> Tensor:
    """Shrink and shift each channel as little as brings it within the clip's range."""

    def ends(video: Tensor) -> tuple[Tensor, Tensor]:
        values = video.transpose(-4, -3).flatten(-3).sort().values
        skipped = int(OUTLIERS * values.shape[-1])
        low, high = (values[..., None, :, index, None, None] for index in (skipped, -1 - skipped))
        return low, high

    (low, high), (least, most) = ends(guide), ends(clip)
    span = (high - low).minimum(most - least)
    scale = 1 - divide(high - low - span, high - low)
    return ((guide - low) * scale + low.clamp(least, most - span)).clamp(
        clip.amin((-4, -2, -1), keepdim=True), clip.amax((-4, -2, -1), keepdim=True)
    )

"""Random projections of space-time patches, for the sliced Wasserstein distance."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.nn.functional import avg_pool2d, normalize

from torchdt.randomness import normal, uniform
from torchdt.tensors import constant

LATTICE_RATIO = 1.2207440846  # the root of x⁴ = x + 1: the golden ratio of three dimensions


def sliced_distance(
    ours: Tensor,
    theirs: Tensor,
    directions: int,
    generator: Generator | None,
    mean_weight: float = 1,
) -> Tensor:
    """Return the squared sliced Wasserstein distance ``([B])`` between two :func:`patches_at`.

    ``mean_weight`` is the weight of each channel's mean over a patch, relative to its detail.
    """
    axes = random_directions(directions, ours.shape[-4:], ours, generator)
    axes = normalize((axes - (1 - mean_weight) * axes.mean((-3, -2, -1), keepdim=True)).flatten(1))
    return (quantiles(ours, axes) - quantiles(theirs, axes)).square().mean((-2, -1))


def spread_positions(count: int, like: Tensor, generator: Generator | None) -> Tensor:
    """Draw ``(3, count)`` points that cover the unit cube evenly, which lowers a loss's noise."""
    steps = constant([LATTICE_RATIO**-k for k in (1, 2, 3)], like).unsqueeze(1)
    return (uniform((3, 1), like, generator) + steps * torch.arange(count, device=like.device)) % 1


def random_directions(
    count: int, shape: Sequence[int], like: Tensor, generator: Generator | None
) -> Tensor:
    """Draw unit vectors ``(count, *shape)``."""
    return normalize(normal((count, *shape), like, generator).flatten(1)).view(count, *shape)


def patches_at(video: Tensor, positions: Tensor, patch: Sequence[int]) -> Tensor:
    """Crop patches ``([B,] N, C, *patch)`` at ``positions`` ``(3, N)``.

    A position is ``(t, y, x)``, each as a fraction in [0, 1) of the range where the patch fits.
    """
    frames, channels, height, width = video.shape[-4:]
    corner = positions.new_zeros((), dtype=torch.long)
    offset = torch.arange(channels, device=video.device) * height * width
    strides = channels * height * width, width, 1
    for position, length, side, stride in zip(
        positions, (frames, height, width), patch, strides, strict=True
    ):
        corner = (position * (length - side + 1)).long() * stride + corner
        offset = offset.unsqueeze(-1) + torch.arange(side, device=video.device) * stride
    index = corner.view(-1, 1, 1, 1, 1) + offset
    return video.flatten(-4).index_select(-1, index.flatten()).unflatten(-1, index.shape)


def quantiles(patches: Tensor, directions: Tensor) -> Tensor:
    """Return the sorted projections ``([B,] directions, N)`` of :func:`patches_at`."""
    return (directions.flatten(1).to(patches) @ patches.flatten(-4).mT).sort().values


def downsample_by_two(video: Tensor) -> Tensor:
    """Return the video at half its height and width."""
    return avg_pool2d(video.flatten(0, -4), 2).unflatten(0, video.shape[:-3])

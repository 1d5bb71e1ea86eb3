"""Losses that see shapes: transport between patches, and a network's features."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Generator, Tensor, nn

from torchdt._core.tracing import uncompiled
from torchdt.checks import check_count, check_extent
from torchdt.io.networks import downloaded_weights, resnet_layers
from torchdt.losses.base import TextureLoss, pyramid, shrink_to_fit
from torchdt.ops.patch_transport import transport_cost
from torchdt.ops.resampling import folded
from torchdt.ops.sliced import patches_at, sliced_distance, spread_positions
from torchdt.randomness import uniform
from torchdt.tensors import full_precision

# Added to the target's variance, by which `PatchLoss` and `FeatureLoss` divide.
MIN_VARIANCE = 1e-4
FEATURE_PATCH = (2, 1, 1)  # frames, rows and columns of a feature map that are compared jointly
FEATURE_WEIGHT = 16  # balances `FeatureLoss` against `PatchLoss`
MAX_SHIFT = 8  # pixels; the stride of the default network


class PatchLoss(TextureLoss):
    """The cost of optimal transport between space-time patches, averaged over scales.

    Each patch of ``input`` is drawn toward one patch of ``target``, and all of those are used about
    equally often. So it is sensitive to shapes and how they move. The cost is relative to the
    target's contrast. Each call draws new patches, from ``generator=`` or else the global random
    state; since they are few, two clips of one texture do not score 0.

    Args:
        patch: The frames, rows and columns of a patch; it shrinks to fit the smaller video.
        samples: The number of patches drawn from each video, at each scale. Time and memory are
            quadratic in it.
        scales: The maximum number of resolutions, each half the previous one; those too small for
            a patch are skipped.
        reduction: How the batch's losses are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        layout: The order of both videos' axes after any batch: ``"TCHW"``, or ``"CTHW"``.

    Example:
        >>> video = torch.rand(8, 3, 32, 32, requires_grad=True)
        >>> dt.losses.PatchLoss()(video, dt.examples.fire(12, (48, 48))).backward()

    References:
        Houdard, Leclaire, Papadakis and Rabin (2021), Scale Space and Variational Methods.
        https://arxiv.org/abs/2007.03408
    """

    def __init__(
        self,
        patch: Sequence[int] = (3, 7, 7),
        *,
        samples: int = 1024,
        scales: int = 3,
        reduction: str = "mean",
        layout: str | None = None,
    ) -> None:
        super().__init__(reduction, layout)
        self.patch = check_extent(patch, "patch")
        self.samples = check_count(samples, "samples")
        self.scales = check_count(scales, "scales")
        self._check_samples(self.samples, self.samples)

    def forward(
        self, input: Tensor, target: Tensor, *, generator: Generator | None = None
    ) -> Tensor:
        with full_precision():
            videos, finite = self._prepare(input, target)
            patch, losses = shrink_to_fit(self.patch, videos), []
            self._check_samples(self.samples, self.samples, videos, patch)
            for pair in pyramid(videos, self.scales, patch[1:]):
                positions = spread_positions(self.samples, pair[0], generator)
                # Few patches reach the border, so those that do are drawn more often.
                positions = (1.1 * positions - 0.05).clamp(0, 1 - 1e-6)
                ours, theirs = (patches_at(video, positions, patch) for video in pair)
                deviation = _variance(theirs.flatten(-4)).sqrt()
                losses.append(transport_cost(ours, theirs) / deviation)
            return self._reduce(torch.stack(losses).mean(0), finite)


class FeatureLoss(TextureLoss):
    """The squared sliced Wasserstein distance between a network's features, averaged over layers.

    It is sensitive to the shapes that the network knows. The features of consecutive frames are
    compared jointly, so it sees their motion too. Each layer's distance is relative to the target's
    variance, and the plain sum with :class:`PatchLoss` is balanced. Each call draws new directions
    and positions, and from a longer target a segment of the input's length, using ``generator=`` or
    else the global random state.

    Args:
        network: Maps images ``(N, C, H, W)`` to feature maps ``(N, D, h, w)``, or to a list of
            them. Freeze it yourself. The default is ``layer1`` and ``layer2`` of ResNet-18, for
            grey or RGB in [0, 1]. It needs the ``features`` extra, and is downloaded once.
        directions: The number of random directions that each layer's features are projected on.
        samples: The number of positions drawn from each layer's maps.
        reduction: How the batch's losses are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        layout: The order of both videos' axes after any batch: ``"TCHW"``, or ``"CTHW"``.

    Example:
        >>> loss = dt.losses.FeatureLoss(torch.nn.Conv2d(3, 16, 5))  # or FeatureLoss()
        >>> video = torch.rand(8, 3, 32, 32, requires_grad=True)
        >>> loss(video, dt.examples.fire(12, (48, 48))).backward()

    References:
        Heitz, Vanhoey, Chambon and Belcour (2021), Computer Vision and Pattern Recognition.
        https://arxiv.org/abs/2006.07229
    """

    def __init__(
        self,
        network: Callable[[Tensor], Tensor | Sequence[Tensor]] | None = None,
        *,
        directions: int = 96,
        samples: int = 2048,
        reduction: str = "mean",
        layout: str | None = None,
    ) -> None:
        super().__init__(reduction, layout)
        if network is None:
            downloaded_weights("resnet18")  # fails now, and not in the first step
        elif not callable(network):
            raise TypeError(f"network must be a module or a function of images, got {network!r}")
        self.network = network
        self.directions = check_count(directions, "directions")
        self.samples = check_count(samples, "samples")
        self._check_samples(self.samples, self.directions)

    def train(self, mode: bool = True) -> Self:
        """Set the mode, but never wake the network's batch norm or dropout."""
        self.training = mode
        return self if mode else super().train(False)

    def forward(
        self, input: Tensor, target: Tensor, *, generator: Generator | None = None
    ) -> Tensor:
        with full_precision():
            (input, target), finite = self._prepare(input, target)
            target = _segment(target, input.shape[-4], generator)
            network, losses = self.network, []
            if network is None:
                shift = (uniform((2,), input, generator) * (MAX_SHIFT + 1)).long()
                network = partial(_resnet_features, shift=shift)
            for pair in zip(_features(network, input), _features(network, target), strict=True):
                patch = shrink_to_fit(FEATURE_PATCH, pair)
                self._check_samples(self.samples, self.directions, pair, patch)
                positions = spread_positions(self.samples, input, generator)
                distance = sliced_distance(pair, patch, positions, self.directions, generator)
                losses.append(distance / _variance(pair[1].movedim(-3, -1).flatten(-4, -2)))
            return self._reduce(FEATURE_WEIGHT * torch.stack(losses).mean(0), finite)


def _features(network: Callable[[Tensor], Any], video: Tensor) -> list[Tensor]:
    """Return each layer's maps as a video ``([B,] T, D, h, w)``."""
    images = video.flatten(0, -4)
    weights = network.parameters() if isinstance(network, nn.Module) else ()
    found = network(images.to(next(iter(weights), images).dtype))
    layers = list(found) if isinstance(found, list | tuple) else [found]
    if not layers or not all(
        isinstance(maps, Tensor) and maps.ndim == 4 and len(maps) == len(images) for maps in layers
    ):
        raise ValueError("network must return feature maps (N, D, h, w), or a list of them")
    return [maps.to(video.dtype).unflatten(0, video.shape[:-3]) for maps in layers]


def _resnet_features(images: Tensor, shift: Tensor) -> list[Tensor]:
    """Return the default features, without the cells at the border, which see the padding.

    The images are shifted first, or else descent would print the network's stride on them.
    """
    if images.shape[1] not in (1, 3):
        raise ValueError(
            f"the default network needs grey or RGB, but the videos have {images.shape[1]} "
            "channels; pass a network of your own"
        )
    for dim, offset in zip((2, 3), shift, strict=True):
        lines = torch.arange(images.shape[dim] + MAX_SHIFT, device=images.device) - offset
        images = images.index_select(dim, folded(lines, images.shape[dim], wrap=False).long())
    layers = uncompiled(resnet_layers)("resnet18", str(images.device))(images)
    return [maps[..., 1:-1, 1:-1] if min(maps.shape[2:]) > 2 else maps for maps in layers]


def _variance(vectors: Tensor) -> Tensor:
    """Return the mean variance ``([B])`` of the components of ``([B,] N, D)``."""
    return (vectors - vectors.mean(-2, keepdim=True)).square().mean((-2, -1)) + MIN_VARIANCE


def _segment(video: Tensor, frames: int, generator: Generator | None) -> Tensor:
    """Return at most ``frames`` consecutive frames, from a random start."""
    if video.shape[-4] <= frames:
        return video
    start = (uniform((1,), video, generator) * (video.shape[-4] - frames + 1)).long()
    return video.index_select(-4, start + torch.arange(frames, device=video.device))

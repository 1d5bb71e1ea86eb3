"""A loss on the features of a network."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Generator, Tensor, nn

from torchdt._core.cache import Cache, cache_of
from torchdt._core.tracing import uncompiled
from torchdt.checks import check_amount, check_choice, check_count
from torchdt.io.networks import downloaded_weights, resnet_layers, vgg_layers
from torchdt.losses.base import MIN_VARIANCE, RunningSquare, TextureLoss, shrink_to_fit, variance_of
from torchdt.ops.resampling import folded
from torchdt.ops.sliced import patches_at, sliced_distance, spread_positions
from torchdt.randomness import uniform
from torchdt.tensors import full_precision

PRETRAINED = {"resnet18": resnet_layers, "vgg16": vgg_layers}
FEATURE_PATCH = (2, 1, 1)  # frames, rows and columns of a feature map that are compared jointly
FEATURE_WEIGHT = 16  # balances `FeatureLoss` against `PatchLoss`
# A weaker feature is not amplified: one that a small target happens to lack would upset training.
WEAK_FEATURE = 0.3  # fraction of a layer's mean variance
MAX_SHIFT = 8  # pixels; the stride of the pretrained networks
MAX_KEPT_PIXELS = 2**21  # of a long target, whose features are computed
MAX_KEPT_POSITIONS = 2**15  # of those, in each layer

Network = Callable[[Tensor], Tensor | Sequence[Tensor]]


class FeatureLoss(TextureLoss):
    """The squared sliced Wasserstein distance between a network's features, averaged over layers.

    It is sensitive to the shapes that the network knows. The features of consecutive frames are
    compared jointly, so it sees their motion too. Each layer's distance is relative to the target's
    variance, and the plain sum with :class:`PatchLoss` is balanced. Each call draws new directions
    and positions, using ``generator=`` or else the global random state.

    A target's features are kept for as long as the same tensor is passed, unchanged: with a frozen
    module in eval mode, or with a pretrained network if the target is longer than the input.
    Otherwise each call compares a random segment of a longer target.

    Args:
        network: ``"resnet18"``, the default, or ``"vgg16"``, which is slower and better for
            synthesis. Both are for grey or RGB in [0, 1], need the ``features`` extra, and are
            downloaded once. Or your own, which maps images ``(N, C, H, W)`` to feature maps
            ``(N, D, h, w)``, or to a list of them; freeze it yourself.
        directions: The number of random directions that each layer's features are projected on.
        samples: The number of positions drawn from each layer's maps.
        covariance: The weight of a further term: the relative error in the covariance of the
            standardised features, and in that of their change between frames.
        momentum: Above 0, that error is averaged over calls with this decay, so that a generator's
            small samples need not each show all of a varied texture.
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
        network: Network | str | None = None,
        *,
        directions: int = 96,
        samples: int = 2048,
        covariance: float = 0,
        momentum: float = 0,
        reduction: str = "mean",
        layout: str | None = None,
    ) -> None:
        super().__init__(reduction, layout)
        if network is None or isinstance(network, str):
            check_choice(network := network or "resnet18", "network", PRETRAINED)
            downloaded_weights(network)  # fails now, and not in the first step
        elif not callable(network):
            raise TypeError(f"network must be a module or a function of images, got {network!r}")
        self.network, self.covariance, self._kept = network, covariance, nn.Module()
        check_amount(covariance, "covariance")
        self._square = RunningSquare(momentum)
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
            cache, ((input, target), finite) = self._cache(target), self._prepare(input, target)
            network, frames, losses = self.network, input.shape[-4], []
            if isinstance(network, str):
                shift = (uniform((2,), input, generator) * (MAX_SHIFT + 1)).long()
                network = partial(_pretrained_features, network, shift=shift)
                # Frames that may be the same must be shifted alike, to score 0.
                cache = cache if target.shape[-4] > frames else None
            if cache is None:
                wanted = _features(network, _segment(target, frames, generator))
            else:
                key = target.shape[-4] > frames, target.dtype
                wanted = cache.get(key, partial(self._lasting_features, target, frames))
            for layer, pair in enumerate(zip(_features(network, input), wanted, strict=True)):
                patch = shrink_to_fit(FEATURE_PATCH, pair)
                self._check_samples(self.samples, self.directions, pair, patch)
                positions = spread_positions(self.samples, input, generator)
                ours, theirs = (patches_at(x, positions, patch) for x in pair)
                losses.append(self._distance(ours, theirs, layer, generator))
            return self._reduce(FEATURE_WEIGHT * torch.stack(losses).mean(0), finite)

    def _distance(
        self, ours: Tensor, theirs: Tensor, layer: int, generator: Generator | None
    ) -> Tensor:
        """Compare features ``([B,] N, D, frames, 1, 1)``."""
        distance = sliced_distance(ours, theirs, self.directions, generator)
        pair = ours[..., 0, 0], theirs[..., 0, 0]
        distance = distance / variance_of(pair[1][..., 0])
        if not self.covariance:
            return distance
        parts = [[x[..., 0] for x in pair], [x[..., -1] - x[..., 0] for x in pair]]
        for index, part in enumerate(parts[: pair[0].shape[-1]]):
            found, wanted = _moments(*part)
            error = self._square(found - wanted, (layer, index)).sum((-2, -1))
            norm = wanted.square().sum((-2, -1)) + MIN_VARIANCE
            distance = distance + self.covariance / FEATURE_WEIGHT * error / norm
        return distance

    def _cache(self, target: Tensor) -> Cache | None:
        """Return where the target's features are kept, unless they could change unnoticed."""
        network, tensors = self.network, [target]
        if isinstance(network, nn.Module) and not network.training:
            tensors += [*network.parameters(), *network.buffers()]
        elif not isinstance(network, str):
            return None
        return cache_of(self._kept, tensors) if isinstance(target, Tensor) else None

    def _lasting_features(self, target: Tensor, frames: int) -> list[Tensor]:
        """Return a target's features; of a longer one, pairs from all over it, stacked."""
        network = self.network
        if isinstance(network, str):
            network = partial(_pretrained_features, network, shift=None)
        if (length := target.shape[-4]) <= frames:
            return _features(network, target)
        count = min(length - 1, math.ceil(MAX_KEPT_PIXELS / 2 / target.shape[-2:].numel()))
        pairs = []
        for index in range(count):
            layers = _features(
                network, target.narrow(-4, (2 * index + 1) * (length - 1) // (2 * count), 2)
            )
            steps = [
                math.ceil((count * x.shape[-2:].numel() / MAX_KEPT_POSITIONS) ** 0.5)
                for x in layers
            ]
            pairs.append([x[..., ::n, ::n].clone() for x, n in zip(layers, steps, strict=True)])
        return [torch.cat(layer, -2).contiguous() for layer in zip(*pairs, strict=True)]


def _moments(ours: Tensor, theirs: Tensor) -> list[Tensor]:
    """Return the second moments of two sets ``([B,] N, D)``, in the second's standard scores.

    Without that scale, the few strongest features would decide.
    """
    mean = theirs.mean(-2, keepdim=True)
    variances = (theirs - mean).square().mean(-2, keepdim=True)
    scales = (variances + WEAK_FEATURE * variances.mean(-1, keepdim=True) + MIN_VARIANCE).rsqrt()
    return [x.mT @ x / x.shape[-2] for x in ((x - mean) * scales for x in (ours, theirs))]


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


def _pretrained_features(name: str, images: Tensor, shift: Tensor | None) -> list[Tensor]:
    """Return a named network's features, without the cells at the border, which see the padding.

    The images are shifted first, or else descent would print the network's stride on them.
    """
    if images.shape[1] not in (1, 3):
        raise ValueError(
            f"a pretrained network needs grey or RGB, but the videos have {images.shape[1]} "
            "channels; pass a network of your own"
        )
    for dim, offset in zip((2, 3), () if shift is None else shift, strict=False):
        lines = torch.arange(images.shape[dim] + MAX_SHIFT, device=images.device) - offset
        images = images.index_select(dim, folded(lines, images.shape[dim], wrap=False).long())
    layers = uncompiled(PRETRAINED[name])(name, str(images.device))(images)
    return [maps[..., 1:-1, 1:-1] if min(maps.shape[2:]) > 2 else maps for maps in layers]


def _segment(video: Tensor, frames: int, generator: Generator | None) -> Tensor:
    """Return at most ``frames`` consecutive frames, from a random start."""
    if video.shape[-4] <= frames:
        return video
    start = (uniform((1,), video, generator) * (video.shape[-4] - frames + 1)).long()
    return video.index_select(-4, start + torch.arange(frames, device=video.device))

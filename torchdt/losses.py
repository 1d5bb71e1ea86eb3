"""Losses that compare the texture of two videos, whatever their sizes and lengths.

Each takes ``input`` and ``target``, ``([B,] T, C, H, W)``: pixels, or a network's feature maps. One
target may serve a whole batch. Gradients reach both. Each tells a texture from the same one played
backwards. ``reduction`` is ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import normalize

from torchdt.checks import check_choice, check_count, check_pair, check_positive
from torchdt.lbp.circles import Points, Radius
from torchdt.lbp.mappings import MAPPINGS
from torchdt.lbp.soft import soft_lbp_top_histogram
from torchdt.linalg.bures import bures_distance
from torchdt.ops.sliced import halved, patches_at, quantiles, random_directions
from torchdt.ops.welch import welch_spectrum
from torchdt.randomness import uniform
from torchdt.tensors import as_float, full_precision

__all__ = ["BuresLoss", "LBPTopLoss", "SlicedWassersteinLoss"]

# Added to the shares of a bin, so that one which both videos leave empty has a tame gradient.
EMPTY_BIN = 1e-6
# A patch's mean counts by this share. In full it would drown the detail and the motion.
MEAN_SHARE = 0.25


class _TextureLoss(nn.Module):
    def __init__(self, reduction: str) -> None:
        super().__init__()
        check_choice(reduction, "reduction", ("mean", "sum", "none"))
        self.reduction = reduction

    def _reduce(self, losses: Tensor) -> Tensor:
        if self.reduction == "none":
            return losses
        return losses.mean() if self.reduction == "mean" else losses.sum()


class BuresLoss(_TextureLoss):
    """The squared optimal-transport distance, per value, between two videos seen as Gaussians.

    It is the squared difference of their means, plus the squared Bures distance (Xia et al., 2014,
    6.1) between their space-time spectra, which Welch's method estimates on one grid for both.
    It sees colour, grain and motion, and no shapes.

    Args:
        window: The frames, rows and columns of Welch's window; it shrinks to fit the smaller video.
            ``(1, 1, 1)`` gives the Fréchet distance between the videos' pixels.
        group: How many channels are compared together, at a cost that grows as its cube.
        reduction: How the batch's losses are combined: ``"mean"``, ``"sum"`` or ``"none"``.
    """

    def __init__(
        self, window: Sequence[int] = (8, 16, 16), *, group: int = 3, reduction: str = "mean"
    ) -> None:
        super().__init__(reduction)
        self.window = _check_extent(window, "window")
        self.group = check_count(group, "group")

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        videos = _check_and_promote(input, target)
        window = _shrink_to_fit(self.window, videos)
        channels = input.shape[-3]
        means = [video.mean((-4, -2, -1), keepdim=True) for video in videos]
        centred = [video - mean for video, mean in zip(videos, means, strict=True)]
        spread = _spectral_distance(centred, window, min(self.group, channels))
        shift = (means[0] - means[1]).square().sum((-4, -3, -2, -1))
        return self._reduce((shift + spread.to(shift.dtype)) / channels)


class LBPTopLoss(_TextureLoss):
    """The χ² distance, from 0 to 1, between soft LBP-TOP histograms, over planes and scales.

    It sees local patterns and their contrast, and no brightness. The channels' mean is coded beside
    them, or they would be free to vary apart.

    Args:
        points: How many neighbours lie on a circle: one number, or one for each plane.
        radius: The radius of the circles: one number, or one for each of the axes ``(T, H, W)``.
        temperature: The difference between neighbours at which a bit is still in doubt. The default
            suits pixels; scale it with the contrast of feature maps.
        mapping: How codes are merged: ``"plain"`` or ``"uniform"``. The rotation-invariant
            mappings cannot see direction.
        scales: How many resolutions are compared, each half the last, for as long as a pattern
            fits. One alone leaves anything over three pixels wide unseen.
        reduction: How the batch's losses are combined: ``"mean"``, ``"sum"`` or ``"none"``.
    """

    def __init__(
        self,
        points: Points = 8,
        radius: Radius = 1,
        *,
        temperature: float = 0.1,
        mapping: str = "plain",
        scales: int = 2,
        reduction: str = "mean",
    ) -> None:
        super().__init__(reduction)
        check_choice(mapping, "mapping", MAPPINGS)
        self.options: dict[str, Any] = {"points": points, "radius": radius, "mapping": mapping}
        self.temperature = check_positive(temperature, "temperature")
        self.scales = check_count(scales, "scales")

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        videos = [_with_mean_channel(video) for video in _check_and_promote(input, target)]
        losses = []
        for pair in _pyramid(videos, self.scales, (3, 3)):
            ours, theirs = (
                soft_lbp_top_histogram(video, temperature=self.temperature, **self.options)
                for video in pair
            )
            terms = (ours - theirs).square() / (ours + theirs + EMPTY_BIN)
            losses.append(terms.sum(-1).mean((-2, -1)) / 2)
        return self._reduce(torch.stack(losses).mean(0))


class SlicedWassersteinLoss(_TextureLoss):
    """The squared sliced Wasserstein distance between space-time patches, averaged over scales.

    It sees colour, motion and shapes as large as a patch. Patches and directions are drawn anew in
    each call, from ``generator=`` or else the global state.

    Args:
        patch: The frames, rows and columns of a patch; it shrinks to fit the smaller video.
        directions: How many random directions the patches are projected on.
        samples: How many patches are taken from each video, at each scale.
        scales: How many resolutions are compared, each half the last, for as long as a patch fits.
        reduction: How the batch's losses are combined: ``"mean"``, ``"sum"`` or ``"none"``.
    """

    def __init__(
        self,
        patch: Sequence[int] = (3, 5, 5),
        *,
        directions: int = 64,
        samples: int = 4096,
        scales: int = 2,
        reduction: str = "mean",
    ) -> None:
        super().__init__(reduction)
        self.patch = _check_extent(patch, "patch")
        self.scales = check_count(scales, "scales")
        self.directions = check_count(directions, "directions")
        self.samples = check_count(samples, "samples")

    def forward(
        self, input: Tensor, target: Tensor, *, generator: Generator | None = None
    ) -> Tensor:
        with full_precision():
            videos = _check_and_promote(input, target)
            patch = _shrink_to_fit(self.patch, videos)
            like = videos[0]
            losses = []
            for pair in _pyramid(videos, self.scales, patch[1:]):
                places = uniform((3, self.samples), like, generator)
                axes = random_directions(self.directions, (like.shape[-3], *patch), like, generator)
                axes = axes - (1 - MEAN_SHARE) * axes.mean((-3, -2, -1), keepdim=True)
                axes = normalize(axes.flatten(1))
                ours, theirs = (quantiles(patches_at(v, places, patch), axes) for v in pair)
                losses.append((ours - theirs).square().mean((-2, -1)))
            return self._reduce(torch.stack(losses).mean(0))


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _spectral_distance(centred: Sequence[Tensor], window: Sequence[int], group: int) -> Tensor:
    """Sum the squared distances. It stays eager: the compiler makes no code for complex numbers."""
    ours, theirs = (welch_spectrum(video, window, group) for video in centred)
    return bures_distance(ours, theirs, squared=True).sum((-2, -1))


def _check_and_promote(input: Tensor, target: Tensor) -> list[Tensor]:
    check_pair(input=input, target=target)
    dtype = torch.promote_types(as_float(input).dtype, as_float(target).dtype)
    return [as_float(video).to(dtype) for video in (input, target)]


def _pyramid(videos: list[Tensor], scales: int, least: Sequence[int]) -> Iterator[list[Tensor]]:
    """Yield the videos at up to ``scales`` resolutions, while all are at least ``least`` large."""
    yield videos
    for _ in range(scales - 1):
        if any(v.shape[-2] < 2 * least[0] or v.shape[-1] < 2 * least[1] for v in videos):
            return
        videos = [halved(video) for video in videos]
        yield videos


def _with_mean_channel(video: Tensor) -> Tensor:
    return video if video.shape[-3] == 1 else torch.cat([video, video.mean(-3, keepdim=True)], -3)


def _shrink_to_fit(extent: Sequence[int], videos: Sequence[Tensor]) -> list[int]:
    """Shrink frames, rows and columns to those that all the videos have."""
    return [
        min(length, *(video.shape[dim] for video in videos))
        for length, dim in zip(extent, (-4, -2, -1), strict=True)
    ]


def _check_extent(extent: Any, name: str) -> tuple[int, ...]:
    if not isinstance(extent, Sequence) or len(extent) != 3:
        raise TypeError(f"{name} must be (frames, rows, columns), got {extent!r}")
    return tuple(check_count(length, name) for length in extent)

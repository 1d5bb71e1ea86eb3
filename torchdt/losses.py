"""Losses that compare the texture of two videos, which may differ in size and length.

Each accepts ``input`` and ``target`` of shape ``([B,] T, C, H, W)``, as pixels or as a network's
feature maps, and is differentiable in both. A single target is broadcast over a batch. Each
distinguishes a texture from the same texture played backwards.

``reduction`` is ``"mean"``, ``"sum"`` or ``"none"``, over the batch. With ``layout="CTHW"`` the
shape is ``([B,] C, T, H, W)``, as 3-D convolutions return it.

If ``input`` is not finite, the loss and its gradient are NaN, so that ``GradScaler`` skips the
step. If ``target`` is not finite, the loss raises an error.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchdt._core import compat
from torchdt._core.tracing import uncompiled
from torchdt.checks import (
    check_choice,
    check_comparable,
    check_count,
    check_extent,
    check_positive,
    check_video,
)
from torchdt.io.networks import downloaded_weights, resnet_layers
from torchdt.lbp.circles import Circles, Points, Radius
from torchdt.lbp.mappings import MAPPINGS
from torchdt.lbp.soft import histograms_of
from torchdt.linalg.bures import squared_factor_distance
from torchdt.linalg.roots import hermitian_root
from torchdt.ops.patch_transport import transport_cost
from torchdt.ops.resampling import folded
from torchdt.ops.sliced import downsample_by_two, patches_at, sliced_distance, spread_positions
from torchdt.ops.welch import welch_spectrum
from torchdt.randomness import uniform
from torchdt.tensors import as_float, full_precision

__all__ = ["BuresLoss", "FeatureLoss", "LBPTopLoss", "PatchLoss", "SlicedWassersteinLoss"]

# Added to the χ² denominator, to bound the gradient of a bin that is empty in both videos.
CHI_SQUARED_EPS = 1e-6
# Weight of a patch's mean colour. At 1, it would dominate the detail and the motion.
PATCH_MEAN_WEIGHT = 0.25
# Added to the target's variance, by which `PatchLoss` and `FeatureLoss` divide.
MIN_VARIANCE = 1e-4
FEATURE_PATCH = (2, 1, 1)  # frames, rows and columns of a feature map that are compared jointly
FEATURE_WEIGHT = 16  # balances `FeatureLoss` against `PatchLoss`
MAX_SHIFT = 8  # pixels; the stride of the default network
# Pixels. Frames no larger than this are assumed to be feature maps, which may be very narrow.
MAX_FEATURE_MAP_SIDE = 16


class _TextureLoss(nn.Module):
    def __init__(self, reduction: str, layout: str | None) -> None:
        super().__init__()
        check_choice(reduction, "reduction", ("mean", "sum", "none"))
        if layout is not None:
            check_choice(layout, "layout", ("TCHW", "CTHW"))
        self.reduction, self.layout = reduction, layout

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        compat.upgrade_pickle(self)

    def _prepare(self, input: Tensor, target: Tensor) -> tuple[list[Tensor], Tensor]:
        """Check both videos, and convert them to finite floats ``([B,] T, C, H, W)``.

        Also return a mask ``([B])`` of the items of ``input`` that were finite to begin with.
        """
        videos = {"input": input, "target": target}
        for name, video in videos.items():
            any_width = self.layout is not None or _is_feature_map(video)
            check_video(video, name, finite=name == "target", any_width=any_width)
        if self.layout == "CTHW":
            if input.shape[-4] != target.shape[-4]:
                raise ValueError(
                    'with layout="CTHW", input and target must both have their channels before '
                    f"time; got shapes {tuple(input.shape)} and {tuple(target.shape)}. "
                    "For a clip (T, C, H, W), pass clip.transpose(-4, -3)"
                )
            videos = {name: video.transpose(-4, -3) for name, video in videos.items()}
        elif self.layout is None and input.shape[-4] == 3 and input.shape[-3] > 4:
            _warn_of_layout(input)
        check_comparable(**videos)
        input, target = map(as_float, videos.values())
        dtype = torch.promote_types(input.dtype, target.dtype)
        finite = input.detach().isfinite().flatten(-4).all(-1)
        return [input.nan_to_num(0, 0, 0).to(dtype), target.to(dtype)], finite

    def _reduce(self, losses: Tensor, finite: Tensor) -> Tensor:
        losses = losses * torch.where(finite, 1.0, torch.nan)
        if self.reduction == "none":
            return losses
        return losses.mean() if self.reduction == "mean" else losses.sum()


class BuresLoss(_TextureLoss):
    """The squared optimal-transport distance between two videos, modelled as Gaussian textures.

    It is the squared difference of their means, plus the squared Bures distance between their
    space-time spectra (Xia et al., 2014, equation 6.1), per element. Welch's method estimates both
    spectra on the same frequency grid. It is sensitive to colour, grain and motion, but not shape.

    Args:
        window: The frames, rows and columns of Welch's window; it shrinks to fit the smaller video.
            ``(1, 1, 1)`` gives the squared Fréchet distance of the pixels, per channel.
        group: The number of channels that are compared jointly. The cost is cubic in it.
        reduction: How the batch's losses are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        layout: The order of both videos' axes after any batch: ``"TCHW"``, or ``"CTHW"``.

    Example:
        >>> video = torch.rand(8, 3, 32, 32, requires_grad=True)
        >>> dt.losses.BuresLoss()(video, dt.examples.water(12, (48, 48))).backward()

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """

    def __init__(
        self,
        window: Sequence[int] = (8, 16, 16),
        *,
        group: int = 3,
        reduction: str = "mean",
        layout: str | None = None,
    ) -> None:
        super().__init__(reduction, layout)
        self.window = check_extent(window, "window")
        self.group = check_count(group, "group")

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        videos, finite = self._prepare(input, target)
        window = _shrink_to_fit(self.window, videos)
        channels = videos[0].shape[-3]
        means = [video.mean((-4, -2, -1), keepdim=True) for video in videos]
        centred = [video - mean for video, mean in zip(videos, means, strict=True)]
        with full_precision():
            spectra = [
                welch_spectrum(video, window, min(self.group, channels)) for video in centred
            ]
            bures = squared_factor_distance(*map(hermitian_root, spectra)).sum((-2, -1))
        shift = (means[0] - means[1]).square().sum((-4, -3, -2, -1))
        return self._reduce((shift + bures.to(shift.dtype)) / channels, finite)


class LBPTopLoss(_TextureLoss):
    """The χ² distance between soft LBP-TOP histograms, averaged over planes and scales.

    It lies in [0, 1], and is sensitive to local patterns and their contrast, but not brightness.
    The mean of the channels is encoded as an extra channel, since nothing else would constrain
    how the channels vary together.

    Args:
        points: The number of neighbours on a circle: one number, or one for each plane.
        radius: The radius of the circles: one number, or one for each of the axes ``(T, H, W)``.
        temperature: The intensity difference over which a soft bit changes from 0 to 1. The
            default suits pixels; for feature maps, scale it with their contrast.
        mapping: How codes are merged into bins: ``"plain"`` or ``"uniform"``. The
            rotation-invariant mappings discard direction.
        scales: The maximum number of resolutions, each half the previous one; those too small for
            a pattern are skipped. A single scale misses anything over three pixels wide.
        reduction: How the batch's losses are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        layout: The order of both videos' axes after any batch: ``"TCHW"``, or ``"CTHW"``.

    Example:
        >>> video = torch.rand(8, 3, 32, 32, requires_grad=True)
        >>> dt.losses.LBPTopLoss()(video, dt.examples.water(8, (24, 24))).backward()

    References:
        Lizarraga-Morales, Guo, Zhao, Pietikäinen and Sanchez-Yanez (2014), EURASIP Journal on Image
        and Video Processing. https://doi.org/10.1186/1687-5281-2014-17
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
        layout: str | None = None,
    ) -> None:
        super().__init__(reduction, layout)
        check_choice(mapping, "mapping", MAPPINGS)
        self.options: dict[str, Any] = {"points": points, "radius": radius, "mapping": mapping}
        self.temperature = check_positive(temperature, "temperature")
        self.scales = check_count(scales, "scales")

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        videos, finite = self._prepare(input, target)
        circles = Circles.in_three_planes(self.options["points"], self.options["radius"])

        def histograms(video: Tensor) -> Tensor:
            batch = video.reshape(-1, *video.shape[-4:])
            found = histograms_of(batch, circles, self.temperature, self.options["mapping"])
            return found if video.ndim == 5 else found[0]

        losses = []
        pattern = [2 * halo + 1 for halo in circles.halo[1:]]
        for pair in _pyramid([_with_mean_channel(video) for video in videos], self.scales, pattern):
            ours, theirs = map(histograms, pair)
            terms = (ours - theirs).square() / (ours + theirs + CHI_SQUARED_EPS)
            losses.append(terms.sum(-1).mean((-2, -1)) / 2)
        return self._reduce(torch.stack(losses).mean(0), finite)


class SlicedWassersteinLoss(_TextureLoss):
    """The squared sliced Wasserstein distance between space-time patches, averaged over scales.

    It is sensitive to colour, motion and shapes up to the size of a patch. Each call draws new
    patches and directions, from ``generator=`` or else the global random state.

    Args:
        patch: The frames, rows and columns of a patch; it shrinks to fit the smaller video.
        directions: The number of random directions that the patches are projected on.
        samples: The number of patches drawn from each video, at each scale.
        scales: The maximum number of resolutions, each half the previous one; those too small for
            a patch are skipped.
        reduction: How the batch's losses are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        layout: The order of both videos' axes after any batch: ``"TCHW"``, or ``"CTHW"``.

    Example:
        >>> videos = torch.rand(4, 8, 3, 32, 32)
        >>> dt.losses.SlicedWassersteinLoss(reduction="none")(videos, videos.flip(0)).shape
        torch.Size([4])
    """

    def __init__(
        self,
        patch: Sequence[int] = (3, 5, 5),
        *,
        directions: int = 64,
        samples: int = 4096,
        scales: int = 2,
        reduction: str = "mean",
        layout: str | None = None,
    ) -> None:
        super().__init__(reduction, layout)
        self.patch = check_extent(patch, "patch")
        self.scales = check_count(scales, "scales")
        self.directions = check_count(directions, "directions")
        self.samples = check_count(samples, "samples")

    def forward(
        self, input: Tensor, target: Tensor, *, generator: Generator | None = None
    ) -> Tensor:
        with full_precision():
            videos, finite = self._prepare(input, target)
            patch = _shrink_to_fit(self.patch, videos)
            losses = []
            for pair in _pyramid(videos, self.scales, patch[1:]):
                positions = uniform((3, self.samples), pair[0], generator)
                losses.append(
                    sliced_distance(
                        pair, patch, positions, self.directions, generator, PATCH_MEAN_WEIGHT
                    )
                )
            return self._reduce(torch.stack(losses).mean(0), finite)


class PatchLoss(_TextureLoss):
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

    def forward(
        self, input: Tensor, target: Tensor, *, generator: Generator | None = None
    ) -> Tensor:
        with full_precision():
            videos, finite = self._prepare(input, target)
            patch, losses = _shrink_to_fit(self.patch, videos), []
            for pair in _pyramid(videos, self.scales, patch[1:]):
                positions = spread_positions(self.samples, pair[0], generator)
                # Few patches reach the border, so those that do are drawn more often.
                positions = (1.1 * positions - 0.05).clamp(0, 1 - 1e-6)
                ours, theirs = (patches_at(video, positions, patch) for video in pair)
                deviation = _variance(theirs.flatten(-4)).sqrt()
                losses.append(transport_cost(ours, theirs) / deviation)
            return self._reduce(torch.stack(losses).mean(0), finite)


class FeatureLoss(_TextureLoss):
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
                patch = _shrink_to_fit(FEATURE_PATCH, pair)
                positions = spread_positions(self.samples, input, generator)
                distance = sliced_distance(pair, patch, positions, self.directions, generator)
                losses.append(distance / _variance(pair[1].movedim(-3, -1).flatten(-4, -2)))
            return self._reduce(FEATURE_WEIGHT * torch.stack(losses).mean(0), finite)


def _features(network: Callable[[Tensor], Any], video: Tensor) -> list[Tensor]:
    """Return each layer's maps as a video ``([B,] T, D, h, w)``."""
    images = video.flatten(0, -4)
    found = network(images)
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


def _is_feature_map(video: Any) -> bool:
    """Tell whether to skip the channels-last check, which would reject a map such as 8×4."""
    return (
        isinstance(video, Tensor)
        and video.ndim > 2
        and max(video.shape[-2:]) <= MAX_FEATURE_MAP_SIDE
    )


def _warn_of_layout(input: Tensor) -> None:
    if not torch.compiler.is_compiling():
        warnings.warn(
            f"input has shape {tuple(input.shape)}, which is read as 3 frames of {input.shape[-3]} "
            'channels; create the loss with layout="CTHW" if channels come first, or else "TCHW"',
            stacklevel=2,
        )


def _pyramid(videos: list[Tensor], scales: int, min_size: Sequence[int]) -> Iterator[list[Tensor]]:
    """Yield the videos at up to ``scales`` resolutions, halving down to ``min_size`` ``(H, W)``."""
    yield videos
    for _ in range(scales - 1):
        if any(v.shape[-2] < 2 * min_size[0] or v.shape[-1] < 2 * min_size[1] for v in videos):
            return
        videos = [downsample_by_two(video) for video in videos]
        yield videos


def _with_mean_channel(video: Tensor) -> Tensor:
    return video if video.shape[-3] == 1 else torch.cat([video, video.mean(-3, keepdim=True)], -3)


def _shrink_to_fit(extent: Sequence[int], videos: Sequence[Tensor]) -> list[int]:
    """Limit ``extent``, in frames, rows and columns, so that it fits in every video."""
    return [
        min(length, *(video.shape[dim] for video in videos))
        for length, dim in zip(extent, (-4, -2, -1), strict=True)
    ]

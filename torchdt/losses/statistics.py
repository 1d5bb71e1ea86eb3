"""Losses on statistics of grain and motion: spectra, binary patterns and projected patches."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchdt.checks import check_choice, check_count, check_extent, check_positive
from torchdt.lbp.circles import Circles, Points, Radius
from torchdt.lbp.mappings import MAPPINGS
from torchdt.lbp.soft import histograms_of
from torchdt.linalg.bures import any_factor, squared_factor_distance
from torchdt.losses.base import WORKING_COPIES, TextureLoss, pyramid, shrink_to_fit
from torchdt.ops.sliced import patches_at, sliced_distance
from torchdt.ops.welch import welch_spectra
from torchdt.randomness import uniform
from torchdt.tensors import full_precision

# Added to the χ² denominator, to bound the gradient of a bin that is empty in both videos.
CHI_SQUARED_EPS = 1e-6
# Weight of a patch's mean colour. At 1, it would dominate the detail and the motion.
PATCH_MEAN_WEIGHT = 0.25
SPECTRUM_COPIES = 8  # both videos' spectra and their factors, as complex numbers


class BuresLoss(TextureLoss):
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
        window = shrink_to_fit(self.window, videos)
        channels = videos[0].shape[-3]
        group = min(self.group, channels)
        # A covariance matrix for each frequency, and the matrix of the DFT along each axis.
        elements = math.prod(window) * channels * group + max(window) ** 2
        self._check_size(SPECTRUM_COPIES * elements, "lower window or group", videos)
        means = [video.mean((-4, -2, -1), keepdim=True) for video in videos]
        centred = [video - mean for video, mean in zip(videos, means, strict=True)]
        with full_precision():
            factors = map(any_factor, welch_spectra(centred, window, group))
            bures = squared_factor_distance(*factors).sum((-2, -1))
        shift = (means[0] - means[1]).square().sum((-4, -3, -2, -1))
        return self._reduce((shift + bures.to(shift.dtype)) / channels, finite)


class LBPTopLoss(TextureLoss):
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
        self.circles, self.mapping = Circles.in_three_planes(points, radius), mapping
        self.temperature = check_positive(temperature, "temperature")
        self.scales = check_count(scales, "scales")

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        videos, finite = self._prepare(input, target)
        bins = (videos[0].shape[-3] + 1) * sum(2**points for points in self.circles.points)
        self._check_size(WORKING_COPIES * bins, "lower points, or the batch size", videos)

        def histograms(video: Tensor) -> Tensor:
            batch = video.reshape(-1, *video.shape[-4:])
            found = histograms_of(batch, self.circles, self.temperature, self.mapping)
            return found if video.ndim == 5 else found[0]

        losses = []
        pattern = [2 * halo + 1 for halo in self.circles.halo[1:]]
        for pair in pyramid([_with_mean_channel(video) for video in videos], self.scales, pattern):
            ours, theirs = map(histograms, pair)
            terms = (ours - theirs).square() / (ours + theirs + CHI_SQUARED_EPS)
            losses.append(terms.sum(-1).mean((-2, -1)) / 2)
        return self._reduce(torch.stack(losses).mean(0), finite)


class SlicedWassersteinLoss(TextureLoss):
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
        self._check_samples(self.samples, self.directions)

    def forward(
        self, input: Tensor, target: Tensor, *, generator: Generator | None = None
    ) -> Tensor:
        with full_precision():
            videos, finite = self._prepare(input, target)
            patch = shrink_to_fit(self.patch, videos)
            self._check_samples(self.samples, self.directions, videos, patch)
            losses = []
            for pair in pyramid(videos, self.scales, patch[1:]):
                positions = uniform((3, self.samples), pair[0], generator)
                ours, theirs = (patches_at(video, positions, patch) for video in pair)
                losses.append(
                    sliced_distance(ours, theirs, self.directions, generator, PATCH_MEAN_WEIGHT)
                )
            return self._reduce(torch.stack(losses).mean(0), finite)


def _with_mean_channel(video: Tensor) -> Tensor:
    return video if video.shape[-3] == 1 else torch.cat([video, video.mean(-3, keepdim=True)], -3)

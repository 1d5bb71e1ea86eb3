"""A loss that sees shapes: optimal transport between patches."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchdt.checks import check_count, check_extent
from torchdt.losses.base import TextureLoss, pyramid, shrink_to_fit, variance_of
from torchdt.ops.patch_transport import transport_cost
from torchdt.ops.sliced import patches_at, spread_positions
from torchdt.tensors import full_precision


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
                deviation = variance_of(theirs.flatten(-4)).sqrt()
                losses.append(transport_cost(ours, theirs) / deviation)
            return self._reduce(torch.stack(losses).mean(0), finite)

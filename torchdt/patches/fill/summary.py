"""A clip as one small image, whose channels describe each pixel's time series."""

from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from torchdt.ops.smooth_fill import pull_push
from torchdt.tensors import as_float

COMPONENTS = 4  # principal components of the time series
# Weights relative to the mean colour. The energies keep a fill from being softer or calmer.
ENERGY_WEIGHT = 3.0
COMPONENT_WEIGHT = 0.3  # they fade out inside a hole, so a higher weight would favour calm patches
COLOUR_LEVELS = 16
SIDEWAYS = 4  # how many times further a pixel is continued across than down, as a horizon is
JOIN_REACH = 8  # reduced pixels, over which that continuation is bent to meet the known ones


def summarise(pairs: Tensor, known: Tensor, near: Tensor, factor: int) -> tuple[Tensor, Tensor]:
    """Summarise pairs of consecutive frames ``(N, 2, C, H, W)``, reduced by a whole factor.

    Returns:
        The features ``(1, D, h, w)`` of the pixels that are ``known``, and how often each has a
        colour that is not found in the mask ``near``, ``(1, 1, h, w)``.
    """
    found = _colour_bins(as_float(pairs[:, 0][..., near]).transpose(0, 1))
    is_foreign = found.flatten().bincount(minlength=COLOUR_LEVELS**3) == 0

    def planes_of(pair: Tensor) -> Tensor:
        grey, next_grey = pair.mean(1)
        # The hole's outline is no edge.
        down = pad((grey.diff(dim=0) * (known[1:] & known[:-1])).square(), (0, 0, 0, 1))
        across = pad((grey.diff(dim=1) * (known[:, 1:] & known[:, :-1])).square(), (0, 1))
        planes = [down + across, (next_grey - grey).square(), is_foreign[_colour_bins(pair[0])]]
        return avg_pool2d(torch.cat([pair[0], torch.stack(planes)]), factor, ceil_mode=True)

    reduced = torch.stack([planes_of(as_float(pair).float()) for pair in pairs])
    colours, energies, foreign = reduced.split([pairs.shape[2], 2, 1], 1)
    series = colours.mean(1) - colours.mean((0, 1))
    basis = torch.linalg.eigh(series.flatten(1) @ series.flatten(1).T).eigenvectors[:, -COMPONENTS:]
    features = [
        colours.mean(0) / colours.shape[1] ** 0.5,
        ENERGY_WEIGHT * energies.mean(0).sqrt(),
        COMPONENT_WEIGHT * torch.einsum("nk,nhw->khw", basis, series) / len(series) ** 0.5,
    ]
    return torch.cat(features)[None], foreign.mean(0, keepdim=True)


def continued(features: Tensor, known: Tensor) -> Tensor:
    """Return the known features, continued smoothly and mainly sideways."""
    weight = known.to(features)
    sums, share = (
        avg_pool2d(x, (1, SIDEWAYS), ceil_mode=True) for x in (features * weight, weight)
    )
    smooth = interpolate(pull_push(sums, share), scale_factor=(1, SIDEWAYS), mode="bilinear")
    smooth = smooth[..., : features.shape[-1]]
    return smooth + pull_push((features - smooth) * weight, weight, JOIN_REACH)


def _colour_bins(pixels: Tensor) -> Tensor:
    """Return the histogram bin of each pixel of ``(C, ...)``, from its first three channels."""
    levels = (pixels[:3] * COLOUR_LEVELS).clamp(0, COLOUR_LEVELS - 1).int()
    return reduce(lambda bins, level: bins * COLOUR_LEVELS + level, levels)

"""Weighted means that keep their contrast.

Averaging signals that differ cancels part of their energy, so a plain cross-fade looks washed out
in the middle. Every blend here is amplified by :func:`contrast_gain`. The loss that it makes up for
is either measured, or predicted from the signals' correlation by :func:`blending_loss`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdt.tensors import divide

MAX_GAIN = 10.0  # factor on the amplitude; signals that cancel would need an infinite one


def blended(
    members: Sequence[Tensor] | Tensor, weights: Tensor, correlation: Tensor | float = 0
) -> Tensor:
    """Return the weighted mean of zero-mean signals of equal variance, at that same variance.

    Differentiable in all arguments. Where all weights are 0, so is the result.

    Args:
        members: ``K`` signals, whose shapes broadcast.
        weights: Shape ``(K, ...)``: for each member, one weight or a map that broadcasts against
            it. They are normalised to a sum of 1.
        correlation: That between any two members, as one number or a map. At 1 the result is the
            plain weighted mean, and the members may have any mean.
    """
    weights = divide(weights, weights.sum(0))
    gain = contrast_gain(blending_loss(weights, correlation))
    total = members[0] * (gain * weights[0])
    for member, weight in zip(members[1:], weights[1:], strict=True):
        total = total.addcmul(member, gain * weight)
    return total


def blending_loss(weights: Tensor, correlation: Tensor | float) -> Tensor:
    r"""Return the fraction of their energy that signals lose in a weighted mean.

    It is :math:`(1 - \rho)(1 - \sum_k w_k^2)`, for weights ``(K, ...)`` that sum to 1.
    """
    return (1 - correlation) * (1 - weights.square().sum(0))


def contrast_gain(loss: Tensor, max_gain: float = MAX_GAIN) -> Tensor:
    """Return the factor that restores a blend which has lost the fraction ``loss`` of its energy.

    What is left of signals that nearly cancel is mostly ghosting, so ``max_gain`` limits it.
    """
    return (1 - loss).clamp_min(max_gain**-2).rsqrt()


def with_contrast(frames: Tensor, contrast: Tensor) -> Tensor:
    """Scale each frame's deviations from its own mean colour, so that flashes and alpha stay.

    ``contrast`` broadcasts against the axes before ``(C, H, W)``.
    """
    gain = contrast.to(frames)[..., None, None, None]
    if frames.shape[-3] == 4:
        gain = gain.where(torch.arange(4, device=frames.device).view(4, 1, 1) < 3, 1)
    return frames.mean((-2, -1), keepdim=True).lerp(frames, gain)

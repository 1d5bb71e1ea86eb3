"""Moving several textures' colours to one palette, by optimal transport along their brightness.

A texture's *colour curve* is the mean colour of its pixels at each quantile of brightness. In one
dimension, optimal transport pairs equal quantiles, so the barycenter of several textures has the
weighted mean of their curves. A pixel moves to that curve, and keeps its offset from its own.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt.tensors import cumulative_sum, divide, safe_sqrt

QUANTILES = 64  # bins of equal mass
MAX_PIXELS = 2**14  # that quantiles are estimated from
# The most by which a colour map may raise contrast. In a flat region, such as the black behind a
# flame, more would bring out compression blocks and dither.
MAX_GAIN = 2.0


def quantile_means(values: Tensor, keys: Tensor) -> Tensor:
    """Average ``(..., C, N)`` in each quantile of ``keys`` ``(..., N)``: ``(..., C, bins)``."""
    count = keys.shape[-1]
    per_bin = max(1, min(count, MAX_PIXELS) // QUANTILES)
    # An irregular stride, which no row of a frame shares.
    chosen = torch.arange(per_bin * QUANTILES, device=keys.device) * 40_503 % count
    order = chosen[keys.detach()[..., chosen].argsort(stable=True)]
    ordered = values.gather(-1, order.unsqueeze(-2).expand(*values.shape[:-1], -1))
    return ordered.unflatten(-1, (QUANTILES, per_bin)).mean(-1)


def position_among(knots: Tensor, values: Tensor) -> Tensor:
    """Return the fractional index of ``values`` ``(..., N)`` in rising ``knots`` ``(..., K)``."""
    knots = knots.expand(*values.shape[:-1], -1).contiguous()
    upper = torch.searchsorted(knots.detach(), values.detach().contiguous())
    upper = upper.clamp(1, knots.shape[-1] - 1)
    low, high = knots.gather(-1, upper - 1), knots.gather(-1, upper)
    return upper - 1 + divide(values - low, high - low).clamp(0, 1)


def look_up(table: Tensor, position: Tensor) -> Tensor:
    """Interpolate ``(..., C, K)`` at fractional indices ``(..., N)``, giving ``(..., C, N)``."""
    lower = position.detach().floor().clamp(0, table.shape[-1] - 2).unsqueeze(-2)
    table = table.expand(*position.shape[:-1], -1, -1)
    index = lower.long().expand(*table.shape[:-1], -1)
    slopes = table.diff().gather(-1, index)
    return table.gather(-1, index).addcmul(slopes, position.unsqueeze(-2) - lower)


class ColourCurve(NamedTuple):
    """A texture's colours as a function of their brightness."""

    colours: Tensor
    """The mean colour at each quantile, ``([B,] C, QUANTILES)``."""
    scatter: Tensor
    """The RMS distance of the pixels from the curve, ``([B,] 1, 1)``."""

    @classmethod
    def of(cls, pixels: Tensor) -> Self:
        """Measure pixels ``([B,] C, N)``."""
        moments = quantile_means(torch.cat([pixels, pixels.square()], -2), pixels.mean(-2))
        colours, squares = moments.chunk(2, -2)
        return cls(colours, safe_sqrt((squares - colours.square()).mean((-2, -1), keepdim=True)))

    @property
    def brightness(self) -> Tensor:
        return self.colours.mean(-2)

    def limited(self, other: "ColourCurve") -> "ColourCurve":
        """Return another curve, flattened wherever mapping this one onto it exceeds the gain."""
        own, theirs = (safe_sqrt(x.colours.diff().square().sum(-2, True)) for x in (self, other))
        steps = other.colours.diff() * divide(theirs.minimum(MAX_GAIN * own), theirs)
        colours = cumulative_sum(pad(steps, (1, 0)))
        colours = colours + (other.colours - colours).mean(-1, keepdim=True)
        return ColourCurve(colours, other.scatter.minimum(MAX_GAIN * self.scatter))


def recoloured(
    pixels: Tensor, shift: Tensor, own: ColourCurve, targets: Sequence[ColourCurve], weights: Tensor
) -> Tensor:
    """Move pixels from their own curve to the weighted mean of the targets.

    Args:
        pixels: Shape ``(..., C, N)``.
        shift: A change of brightness ``(..., N)`` to make first, along their own curve.
        own: Their texture's curve.
        targets: One curve for each weight, from :meth:`ColourCurve.limited`.
        weights: Shape ``(..., K, N or 1)``.
    """
    brightness = pixels.mean(-2)
    offsets = pixels - look_up(own.colours, position_among(own.brightness, brightness))
    position = position_among(own.brightness, brightness + shift)
    gains = [1 + divide(target.scatter - own.scatter, own.scatter) for target in targets]
    terms = list(zip(weights.split(1, -2), (x.colours for x in targets), gains, strict=True))
    if weights.shape[-1] == 1:  # equal at all pixels, so the curves are averaged once
        colours = reduce(torch.add, (weight * colours for weight, colours, _ in terms))
        gain = reduce(torch.add, (weight * gain for weight, _, gain in terms))
        return look_up(colours, position).addcmul(gain, offsets)
    moved = (w * look_up(colours, position).addcmul(gain, offsets) for w, colours, gain in terms)
    return reduce(torch.add, moved)

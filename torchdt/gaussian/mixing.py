"""Mixing Gaussian textures by optimal transport (Xia et al., 2014, algorithms 3 to 6)."""

import math
from collections.abc import Sequence, Sized
from functools import reduce
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt._core.limits import check_elements
from torchdt._core.stacking import check_matching
from torchdt._core.tracing import uncompiled
from torchdt.gaussian.base import GaussianTexture
from torchdt.gaussian.palette import with_rows
from torchdt.linalg.barycenter import barycenter_factor
from torchdt.linalg.bures import squared_factor_distance
from torchdt.ops.spectra import rfft_multiplicity
from torchdt.tensors import as_float, divide, full_precision, safe_sqrt
from torchdt.texture import Texture

Model = TypeVar("Model", bound=GaussianTexture)

# Relative change per iteration at which the barycenter has converged. Its transport cost is then
# within about 1e-6 of the minimum.
TOLERANCE = 1e-3


@uncompiled
@full_precision()
def ot_distance(a: Model, b: Model) -> Tensor:
    """Return the optimal-transport distance (6.1) per pixel, ``([B])``, in units of pixel value.

    It is the RMS change of a pixel, summed over its channels, that turns one texture into the
    other. AR models are compared on two consecutive frames. Colour matching is ignored.
    Differentiable in both models.

    Example:
        >>> a, b = (dt.SpotNoise.fit(torch.rand(4, 3, 16, 16)) for _ in range(2))
        >>> between = dt.mix([a, b], [0.7, 0.3])
        >>> f"{dt.ot_distance(a, between) / dt.ot_distance(a, b):.2f}"
        '0.30'

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """
    return Blend([as_gaussian(a), as_gaussian(b)]).distance()


def as_gaussian(model: Any) -> Any:
    """Return what a model is at present, if its controls or its weights are parameters."""
    return model._resolved() if isinstance(model, Texture) else model


class Blend(Generic[Model]):
    """Models converted to a common extent, channel count, rank and dtype, ready to mix.

    With ``paired=False`` their batch sizes may differ, and only :meth:`distance` is available.
    """

    def __init__(self, models: Sequence[Model], *, paired: bool = True) -> None:
        if paired:
            check_mixable(models)
        self.models = list(models)
        self.channels = max(model.frame_shape[0] for model in models)
        self.extent = tuple(map(max, zip(*(model._extent for model in models), strict=True)))
        self.batch_shape = torch.Size(sorted(tuple(model.batch_shape) for model in models)[-1])
        dtype = reduce(torch.promote_types, [as_float(model.mean).dtype for model in models])
        batches = [self.batch_shape if paired else model.batch_shape for model in models]
        self.means = [
            model.mean.to(dtype).expand(*batch, self.channels)
            for model, batch in zip(models, batches, strict=True)
        ]

        count = 8 * len(models) * self.channels**2 * math.prod((*self.batch_shape, *self.extent))
        check_elements(count, "the mix", "fit fewer or smaller frames")
        factors = [model._factor(self.extent) for model in models]
        rows = max(factor.shape[-2] for factor in factors)
        columns = rows if any(factor.shape[-1] > 1 for factor in factors) else 1
        self.factors: list[Tensor] = []
        for factor in factors:
            if factor.shape[-2:] != (rows, columns):  # grey to colour
                factor = factor.repeat_interleave(rows // factor.shape[-2], -2)
                factor = pad(factor, (0, columns - factor.shape[-1]))
            self.factors.append(factor.to(torch.promote_types(dtype, torch.complex64)))

    def distance(self, item: int | slice = slice(None)) -> Tensor:
        """Return the distance from the first model, or ``item`` of its batch, to the second."""
        squared = squared_factor_distance(self.factors[0][item], self.factors[1])
        copies = rfft_multiplicity(self.extent[-1], squared)
        frames = self.factors[0].shape[-2] // self.channels
        bures_term = (squared * copies).flatten(-len(self.extent)).sum(-1) / math.prod(self.extent)
        mean_term = (self.means[0][item] - self.means[1]).square().sum(-1)
        return safe_sqrt(mean_term + bures_term / frames).to(mean_term.dtype)

    def at(self, weights: Tensor, tolerance: float = TOLERANCE) -> Model:
        """Return the mix for normalised weights ``([B,] K)``."""
        at_each_frequency = weights.unflatten(-1, (*[1] * len(self.extent), -1))
        factor = barycenter_factor(self.factors, at_each_frequency, tolerance)
        weights = weights.to(self.means[0].dtype)
        mean = (torch.stack(self.means, -1) * weights.unsqueeze(-2)).sum(-1)
        return self.models[0]._from_factor(mean, self._palette(weights), factor, self.extent)

    def _palette(self, weights: Tensor) -> Tensor | None:
        """Average the palettes quantile by quantile, as one-dimensional optimal transport does."""
        if all(model.palette is None for model in self.models):
            return None
        scales = [
            (weight * safe_sqrt(model._covariance().mean((-2, -1))))[..., None, None]
            for model, weight in zip(self.models, weights.unbind(-1), strict=True)
        ]
        parts = []
        for model, scale in zip(self.models, scales, strict=True):
            if model.palette is not None:
                ramp, rest = model.palette.tensor_split([model.frame_shape[0]], -2)
                ramp = ramp.expand(*model.batch_shape, self.channels, -1)
                parts.append(scale * torch.cat([ramp, rest], -2))
        parts = [with_rows(part, max(x.shape[-2] for x in parts)) for part in parts]
        return divide(reduce(torch.add, parts), reduce(torch.add, scales))


def check_mixable(models: Sequence[GaussianTexture]) -> None:
    """Require two or more Gaussian models that can be mixed."""
    if not isinstance(models, Sized) or len(models) < 2:
        raise ValueError("models must be a list of two or more fitted models")
    kinds = sorted({type(model).__name__ for model in models})
    if len(kinds) > 1 or not isinstance(models[0], GaussianTexture):
        raise TypeError(
            f"models must be all ARTexture or all SpotNoise, got {' and '.join(kinds)}; "
            "fit every clip with one of those two methods"
        )
    check_matching(models)

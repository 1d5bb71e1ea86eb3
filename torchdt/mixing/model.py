"""Mixing models so that they keep their shapes, with weights that may vary in space and time.

Averaging two textures gives a double exposure. Here every model is sampled on its own, all samples
are moved to one palette, and each place shows only one of them: the one that is locally brightest,
relative to its weight. So crests and flames stay whole and keep their own motion, and two samples
meet where their shading is equal, which hides the border.

Let ``u`` be the rank in (0, 1) of a pixel's shading (its blurred brightness) within its frame. Then
``-log(u) / weight`` is exponentially distributed, so each model has the smallest value with a
probability equal to its weight. The winner's rank is biased upward; ``u ** (1 / weight)`` is not.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import repeat
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchdt._core.request import Request, forked
from torchdt.analysis.stats import ClipStats
from torchdt.mixing.colour_curves import (
    QUANTILES,
    ColourCurve,
    look_up,
    position_among,
    quantile_means,
    recoloured,
)
from torchdt.ops.blur import blur_matrix
from torchdt.tensors import block_length, divide, full_precision, grouped
from torchdt.texture import Border, Texture

SHADING_SIGMA = 1.0  # of the blur that gives the shading, in correlation lengths
SHADING_SIGMA_RANGE = 2, 24  # pixels
MIN_SHADING_RANGE = 2e-3  # added to its quantiles, so that invisible differences are not ranked
HARDNESS = 6  # exponent that sharpens the choice; a lower one blends wider borders
MIN_WEIGHT = 1e-3  # below it a model is never shown, and its rank needs no correction


class Mixed(Texture):
    """Several models in one frame; see ``mix`` and ``mosaic``.

    Args:
        weights: Normalised, ``([B,] K, H, W)``. With one pixel, they apply to frames of any size.
        count: ``K``, the number of models.
        models: The models, named ``model0``, ``model1`` and so on.
    """

    axes: ClassVar = {"weights": "K H W"}

    weights: Tensor
    count: int

    def __init__(self, weights: Tensor, count: int, **models: Texture) -> None:
        super().__init__(weights=weights, count=count, **models)
        if weights.shape[-3] != count or len(self.models) != len(models):
            raise ValueError(f"a mix of {count} needs that number of models and of weights")
        self.resizable = weights.shape[-2:] == (1, 1)

    @classmethod
    def of(cls, models: Iterable[Texture], weights: Tensor) -> Self:
        """Wrap models that can be mixed, given weights ``([B,] K, H, W)``."""
        named = {f"model{index}": model for index, model in enumerate(models)}
        batch = max(weights.shape[:-3], *(model.batch_shape for model in named.values()))
        weights = weights.to(named["model0"]._like).expand(*batch, -1, -1, -1).clone()
        return cls(weights, len(named), **named)

    @classmethod
    def fit(cls, video: Tensor, **options: Any) -> Self:
        raise TypeError("a mix comes from fitted models: torchdt.mix(models, weights)")

    @property
    def models(self) -> list[Texture]:
        return [getattr(self, f"model{index}") for index in range(self.count)]

    @property
    def frame_shape(self) -> tuple[int, ...]:
        largest = tuple(map(max, zip(*(model.frame_shape for model in self.models), strict=True)))
        return largest if self.resizable else (largest[0], *self.weights.shape[-2:])

    @property
    def _unwrapped(self) -> Texture:
        return self.models[0]._unwrapped

    @property
    def _is_still(self) -> bool:
        return all(model._is_still for model in self.models)

    @property
    def _border(self) -> Border:
        if not self.resizable:
            return "mirror"
        return "wrap" if all(model._border == "wrap" for model in self.models) else "extend"

    def _size_rule(self) -> str:
        return "a mosaic has the size of its weights; resize them"

    def _working_elements(self, request: Request) -> int:
        return 2 * sum(model._working_elements(request) for model in self.models)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        return self.blocks_for(request, repeat(self.weights))

    def blocks_for(self, request: Request, weights: Iterable[Tensor]) -> Iterator[Tensor]:
        """Yield blocks of frames, given each frame's weights ``([B,] K, H or 1, W or 1)``."""
        channels = request.shape[0]
        examples = [model._example_frames() for model in self.models]
        lengths = [ClipStats(frames).correlation_length for frames in examples]
        sigma = SHADING_SIGMA * math.prod(lengths) ** (1 / len(lengths))
        sigma = min(max(sigma, SHADING_SIGMA_RANGE[0]), SHADING_SIGMA_RANGE[1])
        curves = [
            ColourCurve.of(_pixels(x, channels).transpose(-3, -2).flatten(-2)) for x in examples
        ]
        streams = [
            model._single_frames(replace(own, shape=(model.frame_shape[0], *request.size)))
            for model, own in zip(self.models, forked(request, self.count), strict=True)
        ]
        length = block_length(math.prod(request.lead + request.shape), self.weights.device)
        for group in grouped(zip(weights, *streams, strict=False), length):
            # Time comes first here, so that the models' batch axis broadcasts.
            rows, *samples = (torch.stack(part) for part in zip(*group, strict=True))
            rows = rows.view(len(rows), *[1] * (len(request.lead) + 4 - rows.ndim), *rows.shape[1:])
            yield _mix_frames(samples, rows, curves, sigma).movedim(0, -4)


def _pixels(frames: Tensor, channels: int) -> Tensor:
    """Return ``(..., C, H W)``, repeating a grey channel."""
    return frames.flatten(-2).expand(*frames.shape[:-3], channels, -1)


def _shading(frames: Tensor, sigma: float) -> Tensor:
    """Return the blurred brightness ``(..., H W)`` of frames ``(..., C, H, W)``, which tile."""
    grey = frames.mean(-3)
    rows, columns = (blur_matrix(length, sigma, grey, wrap=True) for length in grey.shape[-2:])
    return (rows @ grey @ columns.T).flatten(-2)


@full_precision()
def _mix_frames(
    samples: list[Tensor], weights: Tensor, curves: list[ColourCurve], sigma: float
) -> Tensor:
    """Mix each model's frames ``(..., C, H, W)`` by weights ``(..., K, H or 1, W or 1)``."""
    channels, size = curves[0].colours.shape[-2], samples[0].shape[-2:]
    weights = weights.flatten(-2)
    spread = MIN_SHADING_RANGE * torch.linspace(-0.5, 0.5, QUANTILES, device=weights.device)
    scores, moved = [], []
    for frames, weight, curve in zip(samples, weights.unbind(-2), curves, strict=True):
        shading = _shading(frames, sigma)
        quantiles = quantile_means(shading.unsqueeze(-2), shading) + spread
        position = position_among(quantiles.squeeze(-2), shading)
        log_rank = ((position + 0.5) / QUANTILES).log()
        scores.append((weight / -log_rank) ** HARDNESS)
        unbiased = (log_rank / weight.clamp_min(MIN_WEIGHT)).exp() * QUANTILES - 0.5
        shift = look_up(quantiles, unbiased.clamp_min(0)) - look_up(quantiles, position)
        targets = [curve.limited(other) for other in curves]
        pixels = _pixels(frames, channels)
        moved.append(recoloured(pixels, shift.squeeze(-2), curve, targets, weights))
    total = torch.stack(scores).sum(0)
    parts = (divide(score, total).unsqueeze(-2) * x for score, x in zip(scores, moved, strict=True))
    return torch.stack(list(parts)).sum(0).unflatten(-1, size)

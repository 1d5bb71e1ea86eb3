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
from copy import deepcopy
from dataclasses import replace
from itertools import repeat
from typing import Any, ClassVar, Self, get_args

import torch
from torch import Tensor, nn

from torchdt._core.description import are_equal, parts_of, within
from torchdt._core.fitted import aliased
from torchdt._core.properties import Border, Properties
from torchdt._core.request import Request
from torchdt._core.stacking import check_matching
from torchdt.analysis.correlation import correlation_length
from torchdt.checks import check_positive, common_batch
from torchdt.gaussian.base import GaussianTexture
from torchdt.gaussian.mixing import Blend
from torchdt.mixing.colour_curves import (
    QUANTILES,
    ColourCurve,
    look_up,
    position_among,
    quantile_means,
    recoloured,
)
from torchdt.ops.blur import blur_matrix
from torchdt.randomness import forked_generators
from torchdt.rescaled import Rescaled
from torchdt.tensors import (
    as_float,
    block_length,
    divide,
    full_precision,
    grouped,
    magnitude,
    widened,
)
from torchdt.texture import Texture

SHADING_SIGMA = 1.0  # of the blur that gives the shading, in correlation lengths
SHADING_SIGMA_RANGE = 2, 24  # pixels
MIN_SHADING_RANGE = 2e-3  # added to its quantiles, so that invisible differences are not ranked
HARDNESS = 6  # exponent that sharpens the choice; a lower one blends wider borders
MIN_WEIGHT = 1e-3  # below it a model is never shown, and its rank needs no correction


class Mix(Texture):
    """Several models in one frame; see ``mix`` and ``mosaic``.

    Args:
        weights: The models' weights, ``([B,] K)``. They are normalised on every call.
        maps: Instead of ``weights``, those of each pixel, ``([B,] K, H, W)``.
        tolerance: Makes it the barycenter of Gaussian models, to this tolerance, on every call.
        models: The models, named ``model0``, ``model1`` and so on.
    """

    axes: ClassVar = {"weights": "K", "maps": "K H W"}
    learnable = ("weights", "maps")

    weights: Tensor | None
    maps: Tensor | None
    tolerance: float | None

    def __init__(
        self,
        weights: Tensor | None = None,
        maps: Tensor | None = None,
        tolerance: float | None = None,
        **models: Texture,
    ) -> None:
        names = [f"model{index}" for index in range(len(models))]
        if models.keys() != set(names) or (weights is None) == (maps is None):
            raise ValueError(f"a mix needs weights and numbered models; got {list(models)}")
        check_matching(list(models.values()))
        parts = {name: aliased(models[name]) for name in names}
        super().__init__(weights=weights, maps=maps, tolerance=tolerance, **parts)
        if self._normalised().shape[-3] != len(models):
            raise ValueError(f"a mix of {len(models)} models needs that number of weights")
        if tolerance is not None:
            check_positive(tolerance, "tolerance")
            if maps is not None or as_gaussians(self.models) is None:
                raise ValueError("tolerance applies to Gaussian models only, of one class")
        batches = (part.batch_shape for part in (self, *self.models))
        self.batch_shape = common_batch(batches, "the models and their weights")
        self.resizable = maps is None

    @classmethod
    def of(cls, models: Iterable[Texture], **fields: Any) -> Self:
        """Construct a mix from a list of models."""
        fields |= {f"model{index}": model for index, model in enumerate(models)}
        return cls(**fields)

    @classmethod
    def fit(cls, video: Tensor, **options: Any) -> Self:
        raise TypeError("a mix comes from fitted models: torchdt.mix(models, weights)")

    @property
    def models(self) -> list[Texture]:
        return list(parts_of(self).values())

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self._properties.frame_shape

    @property
    def _like(self) -> Tensor:
        [weights] = self._state().values()
        return as_float(weights.new_zeros(()))

    def _get_properties(self) -> Properties:
        members = [model._properties for model in self.models]
        shape = tuple(map(max, zip(*(member.frame_shape for member in members), strict=True)))
        is_still = all(member.is_still for member in members)
        if self.tolerance is not None:
            return replace(members[0], frame_shape=shape, is_still=is_still)
        border = get_args(Border)[max(get_args(Border).index(x.border) for x in members)]
        takes_noise = all(x.accepts_noise and not x.noise_follows_speed for x in members)
        mix = Properties(shape, True, True, "", border, takes_noise, is_still=is_still)
        # The models of a batch share one width of blur, so its items are not independent.
        has_batch = any(model.batch_shape for model in self.models)
        mix = replace(mix, draws_by_item=all(x.draws_by_item for x in members) and not has_batch)
        if self.maps is None:
            return mix
        return mix.fixed_at(
            self.maps.shape[-2:], "a mosaic has the size of its weights; resize them"
        )

    def _valid_state(self) -> dict[str, Tensor]:
        [(name, weights)] = self._state().items()
        weights = magnitude(weights)
        return {name: weights + (weights.sum(-1 if name == "weights" else -3, True) == 0)}

    def _normalised(self) -> Tensor:
        """Return the weights ``([B,] K, H or 1, W or 1)``, which sum to 1."""
        [weights] = self._valid_state().values()
        weights = as_float(weights if self.weights is None else weights[..., None, None])
        return weights / weights.sum(-3, keepdim=True)

    def _resolved(self) -> Texture:
        if self.tolerance is None:
            return self
        with full_precision():
            blend = Blend(as_gaussians(self.models) or [])
            return blend.at(widened(self._normalised()[..., 0, 0]), self.tolerance)

    def _working_elements(self, request: Request) -> int:
        return 2 * sum(model._working_elements(request) for model in self.models)

    def _noise_axes(self, request: Request, frames: int) -> tuple[int, ...]:
        if self.tolerance is not None:
            return self._resolved()._noise_axes(request, frames)
        # Each frame of noise holds those of the models, flattened and end to end.
        shapes = [model._noise_axes(own, frames) for model, own in self._members(request)]
        return max(shape[0] for shape in shapes), sum(math.prod(shape[1:]) for shape in shapes)

    def _members(self, request: Request) -> list[tuple[Texture, Request]]:
        """Return the models, scaled if they cannot make the size, and what each is asked for."""
        members, start, time = [], 0, len(request.lead)
        for model in self.models:
            if not model._properties.supports(request.size):
                model = Rescaled(model, request.size)
            shape = model.frame_shape[0], *request.size
            own = replace(request, shape=shape, allows_bytes=False, noise=None)
            if request.noise is not None and request.frames:
                steps, *axes = model._noise_axes(own, request.frames)
                part = request.noise.narrow(time, 0, steps).narrow(-1, start, math.prod(axes))
                own, start = replace(own, noise=part.unflatten(-1, axes)), start + math.prod(axes)
            members.append((model, own))
        return members

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        if self.tolerance is not None:
            return self._resolved()._blocks(request)
        return self.blocks_for(request, repeat(self._normalised()))

    def blocks_for(self, request: Request, weights: Iterable[Tensor]) -> Iterator[Tensor]:
        """Yield blocks of frames, given each frame's weights ``([B,] K, H or 1, W or 1)``."""
        models, known, like = self.models, request.examples, self._like
        for model in models:
            if model not in known:
                known[model] = model._example_frames(request)
        lengths = torch.stack([correlation_length(known[model]).to(like) for model in models])
        sigma = (SHADING_SIGMA * lengths.log().mean().exp()).clamp(*SHADING_SIGMA_RANGE)
        pixels = (_pixels(known[model].to(like), request.shape[0]) for model in models)
        curves = [ColourCurve.of(x.transpose(-3, -2).flatten(-2)) for x in pixels]
        targets = [[curve.limited(other) for other in curves] for curve in curves]
        forks = forked_generators(request.generator, len(models))
        members = zip(self._members(request), forks, strict=True)
        streams = [x._single_frames(replace(own, generator=fork)) for (x, own), fork in members]
        length = block_length(math.prod(request.lead + request.shape), like.device)
        for group in grouped(zip(weights, *streams, strict=False), length):
            # Time comes first here, so that the models' batch axis broadcasts.
            rows, *samples = (torch.stack(part).to(like) for part in zip(*group, strict=True))
            rows = rows.view(len(rows), *[1] * (len(request.lead) + 4 - rows.ndim), *rows.shape[1:])
            yield _mix_frames(samples, rows, curves, targets, sigma).movedim(0, -4)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A trainable model that is used twice is one module, which cannot hold two states.
        first: dict[nn.Module, dict[str, Tensor]] = {}
        for name, part in list(self.named_modules(remove_duplicate=False)):
            entries = within(state, f"{prefix}{name}.")
            if not are_equal(first.setdefault(part, entries), entries):
                self.set_submodule(name, deepcopy(part))
        super()._load_from_state_dict(state, prefix, *rest)


def as_gaussians(models: Iterable[Texture]) -> list[GaussianTexture] | None:
    """Return what the models are at present, if that is Gaussian models of one class."""
    resolved = [model._resolved() for model in models]
    gaussians = [model for model in resolved if isinstance(model, GaussianTexture)]
    return gaussians if len({*map(type, resolved)}) == 1 and gaussians else None


def _pixels(frames: Tensor, channels: int) -> Tensor:
    """Return ``(..., C, H W)``, repeating a grey channel."""
    return frames.flatten(-2).expand(*frames.shape[:-3], channels, -1)


def _shading(frames: Tensor, sigma: Tensor) -> Tensor:
    """Return the blurred brightness ``(..., H W)`` of frames ``(..., C, H, W)``, which tile."""
    grey = frames.mean(-3)
    rows, columns = (blur_matrix(length, sigma, grey, wrap=True) for length in grey.shape[-2:])
    return (rows @ grey @ columns.T).flatten(-2)


@full_precision()
def _mix_frames(
    samples: list[Tensor],
    weights: Tensor,
    curves: list[ColourCurve],
    targets: list[list[ColourCurve]],
    sigma: Tensor,
) -> Tensor:
    """Mix each model's frames ``(..., C, H, W)`` by weights ``(..., K, H or 1, W or 1)``."""
    channels, size = curves[0].colours.shape[-2], samples[0].shape[-2:]
    weights = weights.flatten(-2)
    spread = MIN_SHADING_RANGE * torch.linspace(-0.5, 0.5, QUANTILES, device=weights.device)
    scores, moved = [], []
    members = zip(samples, weights.unbind(-2), curves, targets, strict=True)
    for frames, weight, curve, own_targets in members:
        shading = _shading(frames, sigma)
        quantiles = quantile_means(shading.unsqueeze(-2), shading) + spread
        position = position_among(quantiles.squeeze(-2), shading)
        log_rank = ((position + 0.5) / QUANTILES).log()
        scores.append((weight / -log_rank) ** HARDNESS)
        unbiased = (log_rank / weight.clamp_min(MIN_WEIGHT)).exp() * QUANTILES - 0.5
        shift = look_up(quantiles, unbiased.clamp_min(0)) - look_up(quantiles, position)
        pixels = _pixels(frames, channels)
        moved.append(recoloured(pixels, shift.squeeze(-2), curve, own_targets, weights))
    total = torch.stack(scores).sum(0)
    parts = (divide(score, total).unsqueeze(-2) * x for score, x in zip(scores, moved, strict=True))
    return torch.stack(list(parts)).sum(0).unflatten(-1, size)

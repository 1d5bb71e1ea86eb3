"""Mixing, morphing and mosaics."""

import warnings
from collections.abc import Iterator, Sequence, Sized

import torch
from torch import Generator, Tensor, nn

from torchdt._core.request import Request, frames_of
from torchdt._core.stacking import check_matching
from torchdt._core.tracing import compiled_if, eager_only, uncompiled
from torchdt.checks import check_positive, check_switch, check_weights, common_batch
from torchdt.gaussian.mixing import TOLERANCE, Blend
from torchdt.gaussian.morphing import morph_frames
from torchdt.mixing.model import Mix, as_gaussians
from torchdt.tensors import full_precision, without_autocast
from torchdt.texture import Texture

Models = Sequence[Texture] | Texture
Weights = Sequence[float] | Tensor

# A loop's weights may change this much more from the last frame to the first than between others.
MAX_CLOSING_EXCESS = 0.1


@compiled_if(lambda models, *_, **__: all(x._properties.accepts_noise for x in as_mixable(models)))
@full_precision()
def mix(models: Models, weights: Weights, *, tolerance: float = TOLERANCE) -> Texture:
    """Return a model of a texture between the given ones.

    Gaussian models of one class give their optimal-transport barycenter, which has that class. It
    is exact for spot noise; AR models are mixed through the covariance of two consecutive frames.
    Any other models keep their shapes: each place shows one of them, in a palette that all share.

    The result has the largest size among the models, and is in colour if any of them is. A scene
    is scaled to that size. Differentiable in the weights and the models.

    Args:
        models: A list of ``K`` models of any methods, or one batch of ``K``.
        weights: Their weights, ``(K,)``, or ``(B, K)`` for a batch of mixes. They are normalised.
            An ``nn.Parameter`` becomes a parameter of the result, which reads it on every call.
        tolerance: The convergence tolerance of the iteration used for three or more Gaussian
            models; see ``bures_barycenter``.

    Example:
        >>> clips = dt.examples.water(20, (32, 32)), dt.examples.fire(20, (32, 32))
        >>> models = [dt.PatchTexture.fit(clip, layout="free") for clip in clips]
        >>> dt.mix(models, [0.7, 0.3]).sample(10).shape
        torch.Size([10, 3, 32, 32])

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """
    models, given = as_mixable(models), weights
    weights = check_weights(given, len(models), models[0]._like)
    batch = common_batch((model.batch_shape for model in models), "models")
    if weights.ndim > 2 or (weights.ndim == 2 and batch and weights.shape[:1] != batch):
        raise ValueError(
            f"weights must have shape (K,) or (B, K), where B matches any batched model; "
            f"got {tuple(weights.shape)}"
        )
    is_live, gaussians = isinstance(given, nn.Parameter), as_gaussians(models)
    if gaussians is None and tolerance != TOLERANCE:
        raise ValueError("tolerance applies to Gaussian models only, of one class")
    if gaussians == models and not is_live:
        return Blend(gaussians).at(weights, check_positive(tolerance, "tolerance"))
    if gaussians is None and not is_live:
        models, weights = _flattened(models, weights)
    held = given if is_live else weights.to(models[0]._like)
    return Mix.of(models, weights=held, tolerance=None if gaussians is None else tolerance)


@eager_only
def morph(
    models: Models,
    weights: Sequence[Sequence[float]] | Tensor,
    size: tuple[int, int] | None = None,
    *,
    loop: bool = False,
    generator: Generator | None = None,
) -> Iterator[Tensor]:
    """Yield one frame ``([B,] C, H, W)`` of a changing :func:`mix` for each row of ``weights``.

    The motion carries on while the mix changes. For stills, one image turns into the next.
    Differentiable in the models and the weights; for Gaussian models, only in the rows of
    ``weights`` that are chosen as key frames.

    Args:
        models: The models to morph between, as for :func:`mix`.
        weights: The models' weights in each frame, ``(T, K)``. Each row is normalised.
        size: The frame size ``(H, W)``; by default the largest among the models.
        loop: Make the last frame lead into the first. The weights should return to their start.
        generator: The source of randomness.

    Example:
        >>> clips = dt.examples.water(8, (32, 32)), dt.examples.fire(8, (32, 32))
        >>> t = torch.linspace(0, 1, 20)
        >>> models = [dt.ARTexture.fit(clip) for clip in clips]
        >>> torch.stack(list(dt.morph(models, torch.stack([1 - t, t], 1)))).shape
        torch.Size([20, 3, 32, 32])

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """
    models = as_mixable(models)
    check_switch(loop, "loop")
    weights = check_weights(weights, len(models), models[0]._like)
    if weights.ndim != 2:
        raise ValueError(f"weights must have shape (T, K), got {tuple(weights.shape)}")
    if loop:
        _warn_unless_closed(weights.detach())
    if gaussians := as_gaussians(models):
        blend = Blend(gaussians)
        size = gaussians[0]._request(None, size or blend.extent[-2:], None, False, generator).size
        request = Request(blend.batch_shape, None, (blend.channels, *size), loop, generator)
        return without_autocast(morph_frames(blend, weights, request))
    rows = weights.to(models[0]._like)[..., None, None]
    mixed = Mix.of(models, weights=rows[0, :, 0, 0])
    request = mixed._request(len(rows), size, None, loop, generator)
    return frames_of(without_autocast(mixed.blocks_for(request, rows)))


@uncompiled
def mosaic(models: Models, weights: Tensor) -> Texture:
    """Return a model that shows several textures side by side, mixed where they meet.

    Differentiable in the weights and the models.

    Args:
        models: The models to place, as for :func:`mix`.
        weights: Each model's weight at each pixel, ``(K, H, W)``; they are normalised. The result
            has the size ``(H, W)``, and shows a model unchanged where its weight is 1.

    Example:
        >>> clips = dt.examples.water(20, (32, 32)), dt.examples.fire(20, (32, 32))
        >>> models = [dt.PatchTexture.fit(clip, layout="free") for clip in clips]
        >>> ramp = torch.linspace(-1, 2, 96).clamp(0, 1).expand(32, 96)
        >>> dt.mosaic(models, torch.stack([1 - ramp, ramp])).sample(10).shape
        torch.Size([10, 3, 32, 96])
    """
    models, given = as_mixable(models), weights
    weights = check_weights(given, len(models), models[0]._like, dim=0)
    if weights.ndim != 3 or weights[0].numel() == 1:
        raise ValueError(
            f"weights must have shape (K, H, W), with several pixels; got {tuple(weights.shape)}"
        )
    held = given if isinstance(given, nn.Parameter) else weights.to(models[0]._like)
    return Mix.of(models, maps=held)


def as_mixable(models: Models) -> list[Texture]:
    """Return two or more models that can be mixed, from a list or from a batch."""
    if isinstance(models, Texture) and models.batch_shape:
        models = [models[index] for index in range(models.batch_shape[0])]
    if not isinstance(models, Sized) or len(models) < 2:
        raise ValueError("models must be a list or a batch of two or more fitted models")
    check_matching(models := list(models))
    return models


def _flattened(models: list[Texture], weights: Tensor) -> tuple[list[Texture], Tensor]:
    """Replace each mix with fixed weights by its own models, so that none is mixed twice."""
    members, columns = [], []
    for model, weight in zip(models, weights.unbind(-1), strict=True):
        if isinstance(model, Mix) and type(model.weights) is Tensor and model.tolerance is None:
            members += model.models
            columns += [weight * own for own in model._normalised()[..., 0, 0].unbind(-1)]
        else:
            members.append(model)
            columns.append(weight)
    return members, torch.stack(torch.broadcast_tensors(*columns), -1)


def _warn_unless_closed(weights: Tensor) -> None:
    steps = (weights - weights.roll(1, 0)).abs().amax(1)
    if len(steps) > 1 and steps[0] > steps[1:].max() + MAX_CLOSING_EXCESS:
        warnings.warn(
            "the last row of weights is far from the first, so the loop will jump", stacklevel=3
        )

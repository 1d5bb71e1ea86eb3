"""Mixing, morphing and mosaics, for the Gaussian models and the patch model."""

import warnings
from collections.abc import Iterator, Sequence, Sized
from typing import Any, overload

from torch import Generator, Tensor

from torchdt._core.request import Request
from torchdt._core.stacking import check_matching
from torchdt._core.tracing import eager_only, uncompiled
from torchdt.checks import check_positive, check_switch, check_weights
from torchdt.gaussian.base import GaussianTexture
from torchdt.gaussian.mixing import TOLERANCE, Blend, Model
from torchdt.gaussian.morphing import morph_frames
from torchdt.mixing.model import Mixed
from torchdt.patches.patch_texture import PatchTexture
from torchdt.tensors import full_precision, without_autocast
from torchdt.texture import Texture

Weights = Sequence[float] | Tensor

# A loop's weights may change this much more from the last frame to the first than between others.
MAX_CLOSING_EXCESS = 0.1


@overload
def mix(models: Sequence[Model], weights: Weights, *, tolerance: float = ...) -> Model: ...
@overload
def mix(models: Sequence[Texture], weights: Weights, *, tolerance: float = ...) -> Texture: ...
@uncompiled
@full_precision()
def mix(models: Sequence[Any], weights: Weights, *, tolerance: float = TOLERANCE) -> Texture:
    """Return a model of a texture between the given ones.

    Patch models keep their shapes: each place shows one of them, in a palette that all share.
    Gaussian models give their optimal-transport barycenter, as a model of the same class. It is
    exact for spot noise; AR models are mixed through the covariance of two consecutive frames.

    The result has the largest size among the models, and is in colour if any of them is.
    Differentiable in the weights and the models.

    Args:
        models: All ``PatchTexture`` in the free layout, all ``ARTexture`` or all ``SpotNoise``.
        weights: Their weights, ``(K,)``, or ``(B, K)`` for a batch of mixes. They are normalised.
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
    check_family(models)
    weights = check_weights(weights, len(models), models[0]._like)
    batch = max(model.batch_shape for model in models)
    if weights.ndim > 2 or (weights.ndim == 2 and batch and weights.shape[:1] != batch):
        raise ValueError(
            f"weights must have shape (K,) or (B, K), where B matches any batched model; "
            f"got {tuple(weights.shape)}"
        )
    if isinstance(models[0], GaussianTexture):
        return Blend(models).at(weights, check_positive(tolerance, "tolerance"))
    if tolerance != TOLERANCE:
        raise ValueError("tolerance applies to Gaussian models only")
    return Mixed.of(models, weights[..., None, None])


@eager_only
def morph(
    models: Sequence[Texture],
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
    check_family(models)
    check_switch(loop, "loop")
    weights = check_weights(weights, len(models), models[0]._like)
    if weights.ndim != 2:
        raise ValueError(f"weights must have shape (T, K), got {tuple(weights.shape)}")
    if loop:
        _warn_unless_closed(weights.detach())
    if gaussian := [model for model in models if isinstance(model, GaussianTexture)]:
        blend = Blend(gaussian)
        size = (
            models[0]._request(None, size or blend.extent[-2:], None, False, generator, None).size
        )
        request = Request(blend.batch_shape, None, (blend.channels, *size), loop, generator)
        return without_autocast(morph_frames(blend, weights, request))
    rows = weights.to(models[0]._like)[..., None, None]
    mixed = Mixed.of(models, rows[0])
    request = mixed._request(len(rows), size, None, loop, generator, None)
    blocks = without_autocast(mixed.blocks_for(request, rows))
    return (frame for block in blocks for frame in block.unbind(-4))


@uncompiled
def mosaic(models: Sequence[Texture], weights: Tensor) -> Texture:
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
    check_family(models)
    weights = check_weights(weights, len(models), models[0]._like, dim=0)
    if weights.ndim != 3 or weights[0].numel() == 1:
        raise ValueError(
            f"weights must have shape (K, H, W), with several pixels; got {tuple(weights.shape)}"
        )
    return Mixed.of(models, weights)


def check_family(models: Sequence[Texture]) -> None:
    """Require two or more models that can be mixed with each other."""
    if not isinstance(models, Sized) or len(models) < 2:
        raise ValueError("models must be a list of two or more fitted models")
    for index, model in enumerate(models):
        parts = model.modules() if isinstance(model, Texture) else ()
        if any(isinstance(part, Mixed) and not part.resizable for part in parts):
            raise ValueError(f"models[{index}] is a mosaic, which cannot be mixed again")
    kinds = {_family(model) for model in models}
    if len(kinds) > 1 or not issubclass(min(kinds, key=str), GaussianTexture | PatchTexture):
        names = " and ".join(sorted(kind.__name__ for kind in kinds))
        raise TypeError(
            f"models must be all PatchTexture, all ARTexture or all SpotNoise, got {names}; "
            "fit every clip with one of those methods"
        )
    for index, model in enumerate(models):
        if model._border == "mirror":
            raise ValueError(
                f"models[{index}] has a fixed layout or size, so it cannot be mixed; "
                'mix models that were fitted with the layout "free"'
            )
    check_matching(models)


def _family(model: Any) -> type:
    """Return a model's class, looking through the wrappers of a patch model."""
    is_patch = isinstance(model, Texture) and isinstance(model._unwrapped, PatchTexture)
    return PatchTexture if is_patch else type(model)


def _warn_unless_closed(weights: Tensor) -> None:
    steps = (weights - weights.roll(1, 0)).abs().amax(1)
    if len(steps) > 1 and steps[0] > steps[1:].max() + MAX_CLOSING_EXCESS:
        warnings.warn(
            "the last row of weights is far from the first, so the loop will jump", stacklevel=3
        )

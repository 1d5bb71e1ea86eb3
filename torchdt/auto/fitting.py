"""Following a recipe: from a clip and the user's wishes to a model with its effects."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdt._core.clip_texture import ClipTexture
from torchdt._core.devices import memory_advice
from torchdt._core.tracing import uncompiled
from torchdt.analysis.budget import budget_for
from torchdt.analysis.clip import Clip, Playback
from torchdt.analysis.kinds import is_scenic_still
from torchdt.auto.building import Recipe, built
from torchdt.auto.exclusion import Exclusion, without
from torchdt.auto.recipe import Wishes, choose_recipe, is_animated, would_leave_view
from torchdt.checks import check_mask, check_size, check_video
from torchdt.effects.effect import Effect, Stage
from torchdt.effects.mask import Mask
from torchdt.effects.resize import MAX_CROPPED, cropped_fraction, source_size
from torchdt.ops.rescaling import rescale
from torchdt.ops.thumbnails import area_means
from torchdt.registry import REGISTRY, check_method, method_of
from torchdt.rescaled import at_size
from torchdt.tensors import full_precision
from torchdt.texture import Texture, source_and_effects, with_effect

Announce = Callable[[str], object]


class Fit(NamedTuple):
    """A model, with the method and the options that made it."""

    model: Texture
    method: str
    options: dict[str, Any]
    playback: Playback
    planes: tuple[str | PathLike[str], range] | None = None
    """A file and its frames, if those are exactly the ones that the model was fitted to."""
    size: tuple[int, int] | None = None
    """The size to make, where a model that makes any size does not record it."""


@uncompiled
def fit(
    video: Tensor,
    method: str = "auto",
    *,
    size: tuple[int, int] | None = None,
    mask: Tensor | None = None,
    exclude: Exclusion | None = None,
    **options: Any,
) -> Texture:
    """Fit a model by the name of its method.

    ``"auto"`` measures the clip. A *scene* has a fixed spatial layout, which it keeps, rescaled to
    ``size`` if needed. A *texture* looks the same all over, and gets new frames of any size. Solid
    objects and changes of light are kept whole. A long or large clip is shortened or scaled down,
    with a warning.

    Args:
        video: Shape ``([B,] T, C, H, W)``.
        method: ``"auto"``, ``"patch"``, ``"ar"``, ``"spot"``, ``"quilt"``, ``"videotexture"``,
            ``"mppca"``, ``"lle"``, ``"lds"``, ``"flow"`` or ``"neural"``.
        size: The frame size ``(H, W)`` that will be asked of the model.
        mask: Shape ``(H, W)``, boolean or in [0, 1]. The output moves there, and shows one sharp
            frame elsewhere. The edge is feathered on the inside.
        exclude: A boolean mask ``(H, W)`` or ``([B,] T, H, W)`` of pixels that must not reach
            the output, or ``"auto"`` for :func:`~torchdt.functional.transient_mask`.
        options: Passed to the model's ``fit``. With ``"auto"``, one that the chosen method lacks
            selects the best method that has it.

    Example:
        >>> model = dt.fit(dt.examples.waves(40, (48, 64)))
        >>> model.sample(20, (64, 96), loop=True).shape
        torch.Size([20, 3, 64, 96])
    """
    check_method(method, options)
    wishes = Wishes(method, options, None if size is None else check_size(size))
    check_video(video, finite=False)
    mask = None if mask is None else check_mask(mask, video)
    with memory_advice("fit fewer or smaller frames"), full_precision():
        clip = Clip(video) if exclude is None else without(Clip(video), exclude)
        if method == "auto" or mask is not None:  # otherwise the model's fit checks the values
            check_video(clip.video)
        if method == "auto" and not is_animated(clip, wishes):  # which keeps only one frame
            clip = _within_budget(clip, wishes)
        if mask is not None and mask.shape != clip.stats.size:
            mask = area_means(mask[None, None], clip.stats.size)[0, 0]
        return fit_clip(replace(clip, mask=mask), wishes).model


def fit_clip(clip: Clip, wishes: Wishes, announce: Announce = str) -> Fit:
    """Prepare a clip, and fit it by its recipe. ``announce`` is told any choice and its reason."""
    clip, effects = masked_part(clip, wishes)
    return _fit_prepared(clip, effects, wishes, announce)


def masked_part(clip: Clip, wishes: Wishes) -> tuple[Clip, list[Effect]]:
    """Return the part of a clip that is fitted, and any effect that puts it back in its picture."""
    if clip.mask is None or is_animated(clip, wishes):
        return clip, []
    mask = Mask.of(clip.video, clip.mask)
    weight = mask.weight.view(-1, *mask.weight.shape[-2:])[0]  # a batch shares it
    return replace(clip.cropped(mask.box), mask=weight), [mask]


def refitted(saved: Fit, wishes: Wishes, announce: Announce) -> Fit:
    """Fit a saved model's clip again, if the controls would have given it another recipe."""
    source, effects = source_and_effects(saved.model)
    if (refit := saved.model._refit) is None or not isinstance(source, ClipTexture):
        return saved
    mask = next((effect.weight for effect in effects if isinstance(effect, Mask)), None)
    clip = Clip(source._stored, is_owned=True, mask=mask, playback=saved.playback)
    own_size = saved.model._properties.size if effects else None
    method, options = refit["method"], refit["options"]
    wishes = replace(wishes, method=method, options=options, size=wishes.size or own_size)
    if not (set(wishes.controls) - {"speed"} and _steering_matters(clip, wishes)):
        return saved
    kept = [effect for effect in effects if effect.stage in (Stage.LIGHT, Stage.MASK)]
    return _fit_prepared(clip, kept, wishes, announce)._replace(size=wishes.size)


def _steering_matters(clip: Clip, wishes: Wishes) -> bool:
    return is_animated(clip, wishes) or would_leave_view(clip, wishes)


def _fit_prepared(clip: Clip, effects: Sequence[Effect], wishes: Wishes, announce: Announce) -> Fit:
    recipe = choose_recipe(clip, wishes)
    if any(effect.stage is Stage.LIGHT for effect in effects):  # its clip is steady already
        recipe = recipe._replace(light=None)
    report_recipe(recipe, clip, wishes, announce)
    may_refit = wishes.leaves_layout_open and _steering_matters(
        clip, replace(wishes, controls=["drift"])
    )
    model = built(recipe, clip)
    for effect in effects:
        model = with_effect(model, effect)
    model = scaled_if_needed(model, wishes)
    if may_refit:
        model._refit = {"method": wishes.method, "options": wishes.options}
    planes = (clip.path, clip.numbers) if clip.has_planes and recipe.light is None else None
    return Fit(model, recipe.method, options_of(recipe), clip.playback, planes)


def options_of(recipe: Recipe) -> dict[str, Any]:
    """Return the options that flags could give again, which tensors and functions are not."""
    return {k: x for k, x in recipe.options.items() if k in REGISTRY[recipe.method].flags}


def scaled_if_needed(model: Texture, wishes: Wishes) -> Texture:
    """Rescale a model that cannot make the size, unless the user chose what limits its size."""
    is_our_choice = wishes.method in ("auto", "patch") and "layout" not in wishes.options
    is_picture = any(x.stage is Stage.MASK for x in source_and_effects(model)[1])
    size, may_scale = wishes.size, is_our_choice or is_picture or method_of(model) == "flow"
    if size is None or not may_scale or (scaled := at_size(model, size)) is model:
        return model
    (height, width), _ = source_size(model._properties, size)
    if (lost := cropped_fraction((height, width), size)) > MAX_CROPPED:
        warnings.warn(
            f"`size` {size[1]}x{size[0]} crops away {lost:.0%} of the scene, which is "
            f"{width}x{height}; {round(size[0] * width / height)}x{size[0]} keeps all of it",
            stacklevel=2,
        )
    return scaled


def report_recipe(recipe: Recipe, clip: Clip, wishes: Wishes, announce: Announce) -> None:
    """Announce a recipe, and warn of what it will spoil."""
    if recipe.reason:
        layout = ", layout free" if recipe.options.get("layout") == "free" else ""
        lighting = "; its light changes, and is modelled apart" if recipe.light else ""
        announce(f"method {recipe.method}{layout}: {recipe.reason}{lighting}")
    is_plain = wishes.method == "auto" and not (wishes.options or wishes.must_tile)
    is_shuffled = is_plain and recipe.method != "flow" and not wishes.is_guided
    if is_shuffled and clip.stats.frames == 1 and is_scenic_still(clip.stats):
        warnings.warn(
            "this picture looks like a scene, but a still is treated as a texture, so its parts "
            "are shuffled; `mask` and `arrow` bring it to life instead",
            stacklevel=2,
        )


def _within_budget(clip: Clip, wishes: Wishes) -> Clip:
    """Return as much of a clip, at as large a scale, as a command would read of an 8-bit file."""
    frames, channels, height, width = clip.video.shape[-4:]
    size, length = budget_for(wishes.copies, (channels, height, width), 1, lambda n: min(frames, n))
    if size == (height, width) and length >= frames:
        return clip
    warnings.warn(
        f"of {frames} frames of {width}x{height}, the first {min(frames, length)} are fitted, at "
        f"{size[1]}x{size[0]}; name a method to fit them all",
        stacklevel=3,
    )
    kept = clip.video[..., :length, :, :, :].unbind(-4)
    return clip.edited(torch.stack([rescale(frame, size) for frame in kept], -4))

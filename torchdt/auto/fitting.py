"""Fitting a model by the name of its method, for Python and for the commands."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdt._core.clip_texture import own_crop, without_copying
from torchdt._core.devices import memory_advice
from torchdt._core.tracing import uncompiled
from torchdt.analysis.budget import float_budget
from torchdt.analysis.kinds import is_scenic_still
from torchdt.analysis.light import find_light
from torchdt.analysis.stats import ClipStats
from torchdt.auto.choice import choose_method
from torchdt.auto.exclusion import Exclusion, without
from torchdt.auto.steady_light import in_steady_light
from torchdt.checks import check_mask, check_size, check_video
from torchdt.effects.light import Relight
from torchdt.effects.mask import Mask
from torchdt.effects.replay import Replay
from torchdt.effects.resize import MAX_CROPPED, cropped_fraction, source_size
from torchdt.flow.flow_texture import NO_DIRECTION
from torchdt.ops.rescaling import rescale
from torchdt.ops.thumbnails import area_means
from torchdt.patches.patch_texture import PatchTexture
from torchdt.registry import (
    REGISTRY,
    check_method,
    method_of,
    methods_for_options,
    model_class,
    suited_to,
)
from torchdt.rescaled import at_size
from torchdt.tensors import full_precision
from torchdt.texture import Texture, with_effect


class Fit(NamedTuple):
    """A model, with the method and the options that made it."""

    model: Texture
    method: str
    options: dict[str, Any]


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
            ``"mppca"``, ``"lle"``, ``"lds"`` or ``"flow"``.
        size: The frame size ``(H, W)`` that will be asked of the model.
        mask: Shape ``(H, W)``, boolean or in [0, 1]. The output moves there, and shows one sharp
            frame elsewhere. The edge is feathered on the inside.
        exclude: A boolean mask ``(H, W)`` or ``(T, H, W)`` of pixels that must not reach the
            output, or ``"auto"`` for :func:`~torchdt.functional.transient_mask`.
        options: Passed to the model's ``fit``. ``"auto"`` chooses among methods that accept them.

    Example:
        >>> model = dt.fit(dt.examples.waves(40, (48, 64)))
        >>> model.sample(20, (64, 96), loop=True).shape
        torch.Size([20, 3, 64, 96])
    """
    check_method(method, options)
    if method == "auto" and {"flow", "period"} & options.keys():
        method = "flow"  # which needs no budget, since it keeps one frame
    size = None if size is None else check_size(size)
    check_video(video, finite=False)
    mask = None if mask is None else check_mask(mask, video)
    with memory_advice("fit fewer or smaller frames"), full_precision():
        if exclude is not None:
            video = without(video, exclude)
        if method == "auto" or mask is not None:  # otherwise the model's fit checks the values
            check_video(video)
        if method == "auto":
            video = _within_budget(video)
        if mask is not None and mask.shape != video.shape[-2:]:
            mask = area_means(mask[None, None], (video.shape[-2], video.shape[-1]))[0, 0]
        stats = ClipStats(video)
        if method == "auto" and not options and mask is None:
            warn_of_still_scene(stats)
        return fit_from_stats(stats, method, options, size, mask=mask).model


def fit_from_stats(
    stats: ClipStats,
    method: str,
    options: dict[str, Any],
    size: tuple[int, int] | None = None,
    *,
    mask: Tensor | None = None,
    announce: Callable[[str], object] | None = None,
    **known: bool,
) -> Fit:
    """Choose a method if it is ``"auto"``, fit it to ``stats.video``, and scale it if needed.

    ``announce`` is called with the choice and its reason. ``known`` goes to :func:`choose_method`.
    """
    if method == "flow" or (method == "auto" and "period" in options):
        fitted = Fit(_fit_model(stats, "flow", options | {"mask": mask}), "flow", options)
    elif mask is not None:
        if stats.frames == 1:
            named = f"a `mask` on a still needs `method` flow, not {method}"
            raise ValueError(NO_DIRECTION if method == "auto" else named)
        if options.get("tileable"):
            raise ValueError("a masked picture keeps its still part, so it cannot be `tileable`")
        fitted = _fit_masked(stats.video, mask, method, options, announce, known)
    elif method == "auto":
        fitted = _fit_auto(stats, options, size, announce, known)
    else:
        fitted = Fit(_fit_model(stats, method, options), method, options)
    return fitted._replace(model=scaled_if_needed(fitted.model, size, method, options))


def scaled_if_needed(
    model: Texture, size: tuple[int, int] | None, method: str, options: dict[str, Any]
) -> Texture:
    """Wrap a model that cannot make ``size``, unless the user chose what limits its size."""
    is_our_choice = method in ("auto", "patch") and options.get("layout", "auto") == "auto"
    is_picture = any(isinstance(x, Mask) for x in model.modules()) or method_of(model) == "flow"
    scaled = at_size(model, size) if is_our_choice or is_picture else model
    if size is not None and scaled is not model:
        (height, width), _ = source_size(model._properties, size)
        if (lost := cropped_fraction((height, width), size)) > MAX_CROPPED:
            warnings.warn(
                f"`size` {size[1]}x{size[0]} crops away {lost:.0%} of the scene, which is "
                f"{width}x{height}; {round(size[0] * width / height)}x{size[0]} keeps all of it",
                stacklevel=2,
            )
    return scaled


def warn_of_still_scene(stats: ClipStats) -> None:
    """Give a notice if a still, which is about to be treated as a texture, is a scene."""
    if stats.frames == 1 and is_scenic_still(stats):
        warnings.warn(
            "this picture looks like a scene, but a still is treated as a texture, so its parts "
            "are shuffled; `mask` and `arrow` bring it to life instead",
            stacklevel=2,
        )


def _fit_model(stats: ClipStats, method: str, options: dict[str, Any]) -> Texture:
    with stats.shared():
        return model_class(method).fit(stats.video, **options)


def _fit_auto(
    stats: ClipStats,
    options: dict[str, Any],
    size: tuple[int, int] | None,
    announce: Callable[[str], object] | None,
    known: dict[str, bool],
) -> Fit:
    """Fit the best method to the clip in steady light, then add its solid objects and its light."""
    light = None if options or known.get("has_cut") else find_light(stats.video)
    with ExitStack() as stack:
        if light is not None:
            steady, light = in_steady_light(stats.video, light)
            stats = ClipStats(steady.contiguous())
            stack.enter_context(without_copying(stats.video))
        choice = choose_method(stats, size, options, **known)
        if announce:
            lighting = "" if light is None else "; its light changes, and is modelled apart"
            announce(f"method {choice.method}: {choice.reason}{lighting}")
        given = {name: value for name, value in options.items() if value != "auto"}
        model = _fit_model(stats, choice.method, {**choice.defaults, **given})
    if choice.has_regions and given.get("layout", "fixed") == "fixed":
        model = with_effect(model, Replay.of(stats.video, [x.regions for x in stats.solids]))
        _report_held(stats)
    if light is not None and light.levels.any():
        model = with_effect(model, Relight(*light))
    return Fit(model, choice.method, options)


def _report_held(stats: ClipStats) -> None:
    for solids in stats.solids:
        for region in (region for region in solids.regions if not region.loops):
            warnings.warn(
                f"something solid, in {region.mask.float().mean():.0%} of the frame, never returns "
                "to an earlier pose, so it is held still; `exclude` auto removes it, and `method` "
                "videotexture replays it",
                stacklevel=1,
            )


def _fit_masked(
    video: Tensor,
    mask: Tensor,
    method: str,
    options: dict[str, Any],
    announce: Callable[[str], object] | None,
    known: dict[str, bool],
) -> Fit:
    """Fit only the part of the clip that the mask shows."""
    effect = Mask.of(video, mask)
    if method == "auto" and not set(options) <= set(PatchTexture._option_names()) - {"temperature"}:
        method = methods_for_options(options, [*suited_to("scene"), *REGISTRY])[0]
    layout = options.get("layout", "auto")
    is_patch = method in ("auto", "patch")
    # A method that moves content about must not find the surroundings in its clip.
    moves_content = layout == "free" if is_patch else model_class(method).resizable
    part = own_crop(video, effect.interior() if moves_content else effect.box)
    with without_copying(part):
        if method == "auto":
            fitted = _fit_auto(
                ClipStats(part), options, None, announce, known | {"is_masked": True}
            )
        else:
            fixed = {"layout": "fixed"} if is_patch and layout == "auto" else {}
            fitted = Fit(_fit_model(ClipStats(part), method, options | fixed), method, options)
    return fitted._replace(model=with_effect(fitted.model, effect))


def _within_budget(video: Tensor) -> Tensor:
    """Return as much of a clip, at as large a scale, as ``"auto"`` fits."""
    frames, channels, height, width = video.shape[-4:]
    shape = channels, height, width
    size, length = float_budget(shape, lambda most: min(frames, most))
    part = video[..., :length, :, :, :]
    if size != (height, width):
        part = torch.stack([rescale(frame, size) for frame in part.unbind(-4)], -4)
    if part.shape != video.shape:
        warnings.warn(
            f"of {frames} frames of {width}x{height}, the first {part.shape[-4]} are fitted, at "
            f"{size[1]}x{size[0]}; name a method to fit them all",
            stacklevel=3,
        )
    return part

"""Mixing and morphing the textures in files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdt._core.devices import memory_advice
from torchdt.analysis.clip import Clip, Playback
from torchdt.analysis.kinds import is_scenic_still, kind_of, layout_of
from torchdt.auto.fitting import Fit
from torchdt.auto.recipe import Wishes
from torchdt.checks import check_switch, check_weights
from torchdt.flags.groups import Excerpt, Target
from torchdt.flags.kinds import as_path
from torchdt.io.files import PathLike, check_input
from torchdt.io.model_files import is_model
from torchdt.io.read import Reader
from torchdt.mixing import functions as mixing
from torchdt.ops.rescaling import rescale
from torchdt.registry import check_method, model_class
from torchdt.workflows.progress import Callback, Result, notice
from torchdt.workflows.steps.inputs import shape_of
from torchdt.workflows.steps.job import Job, with_controls
from torchdt.workflows.steps.settings import as_paths, settings_of
from torchdt.workflows.steps.sound import note_dropped

MAX_MAP_CHROMA = 0.02  # mean distance from grey; above what compression leaves


@memory_advice("lower `size`, or read less with `length` or `scale`")
def mix(
    sources: Sequence[PathLike],
    output: PathLike,
    *,
    weights: Sequence[float] | None = None,
    morph: bool = False,
    map: PathLike | None = None,
    method: str = "auto",
    progress: Callback | None = None,
    **flags: Any,
) -> Result:
    """Mix textures, or morph from each to the next, as ``torchdt mix`` does.

    Args:
        sources: Two or more clips, stills or saved models.
        output: A video or an image as for :func:`synth`, or a ``.safetensors`` model.
        weights: One for each source; by default equal.
        morph: Change gradually from each source into the next; with ``loop``, back to the first.
        map: A grey image that places the sources, black for the first and white for the last. It
            sets the default size.
        method: The method to fit the clips with. The default is ``"patch"`` if one is a scene,
            which then keeps its layout; or else that of a saved model; or else ``"patch"`` for a
            video made from moving clips. ``match_colours`` needs a Gaussian method instead.
        progress: Called with each message and step.
        flags: The command's other flags, such as ``size``, ``frames`` and ``seed``.

    Returns:
        The same named tuple as :func:`synth`.

    Example:
        >>> dt.write_video("water.mp4", dt.examples.water(12, (32, 32)))
        >>> dt.write_video("fire.mp4", dt.examples.fire(12, (32, 32)))
        >>> dt.workflows.mix(["water.mp4", "fire.mp4"], "mix.mp4", method="ar", frames=10).method
        'ar'
    """
    check_switch(morph, "`morph`")
    paths, output = as_paths(sources, "sources"), Path(output)
    target, excerpt, run, options = settings_of("mix", flags)
    saving = output.suffix.lower() == ".safetensors"
    check_method(method, ())
    if len(paths) < 2:
        raise ValueError("mix needs two or more inputs; synth takes one")
    if morph and (weights is not None or saving):
        raise ValueError("`morph` makes one video from start to end: no `weights` or model")
    if map is not None and (morph or weights is not None):
        raise ValueError("`map` sets the weights; leave out `weights` and `morph`")
    if saving and (target != Target(**target.controls) or run.bits != 8 or run.crf is not None):
        raise ValueError(
            "`size`, `frames`, `seconds`, `loop`, `sheet`, `crf` and `bits` do not apply to a "
            "saved model; pass them to synth"
        )
    for path in paths:  # first, since a stray weight on the command line becomes a path
        check_input(path)
    given = [1] * len(paths) if weights is None else weights
    fractions = check_weights(given, len(paths), torch.empty(0))
    job = Job(output, run, progress, target, [*paths, map])
    paths = [job.clip_at(path, excerpt) for path in paths]
    moving = morph or target.loop or target.seconds is not None
    is_video = not saving and job.output_length(target.frames, moving=moving) > 1
    levels = None if map is None else _read_map(as_path(map, "map"), target)

    models, method, playback = _fit_all(job, paths, excerpt, method, options, is_video)
    if is_video:
        note_dropped(paths, "a mix has none")
    if morph:
        _write_morph(job, models, target, playback)
        return Result(method, options, job.seed)
    if levels is None:
        model = with_controls(mixing.mix(models, fractions), target)
    else:  # the textures are steered, and the map stays in place
        steered = [with_controls(model, target) for model in models]
        model = mixing.mosaic(steered, _tent_weights(levels, len(models)).movedim(-1, 0))
    fit = Fit(model, method, options, playback)
    if saving:
        job.save(fit)
        return Result(method, options, run.seed or 0)
    applied = replace(target, speed=None, drift=None, angle=None, zoom=None)
    job.write_sample(fit, applied)
    return Result(method, options, job.seed)


def _read_map(path: Path, target: Target) -> Tensor:
    """Return the levels ``(H, W)`` in [0, 1] of a grey image, at the size of the output."""
    image = Reader(path, 0, 2).read()
    if len(image) > 1:
        raise ValueError(f"`map` must be one image, but {path} is a video")
    if (image - image.mean(1, keepdim=True)).abs().mean() > MAX_MAP_CHROMA:
        raise ValueError(f"`map` must be grey, but {path} is in colour")
    return rescale(image[0], target.size_for(image.shape)).mean(0).clamp(0, 1)


def _tent_weights(position: Tensor, count: int) -> Tensor:
    """Return weights ``(..., count)`` that pass linearly through the models, as 0 goes to 1."""
    return (1 - ((count - 1) * position.unsqueeze(-1) - torch.arange(count)).abs()).clamp_min(0)


def _fit_all(
    job: Job,
    paths: list[Path],
    excerpt: Excerpt,
    method: str,
    options: dict[str, Any],
    is_video: bool,
) -> tuple[list[Any], str, Playback]:
    """Return a model of each input, their common method, and the first input's playback."""
    # Flags for clips apply to the clips among the inputs, and are a mistake only if there are none.
    is_clip = [not is_model(path) for path in paths]
    gets_flags = [clip or not any(is_clip) for clip in is_clip]
    budget = Wishes("ar" if method == "auto" else method)
    inputs = [
        job.open(path, excerpt if gets else Excerpt(), budget)
        for path, gets in zip(paths, gets_flags, strict=True)
    ]
    transparent = [path for path, x in zip(paths, inputs, strict=True) if shape_of(x)[0] == 4]
    if 0 < len(transparent) < len(inputs):
        raise ValueError(f"{transparent[0]} is a model with transparency; mix it with `alpha`")
    chosen = _common_method(inputs, is_video, options) if method == "auto" else method
    check_method(chosen, options)
    for_models = Wishes() if any(is_clip) else Wishes(method, options)
    models = []
    for path, x in zip(paths, inputs, strict=True):
        wishes = _wishes_for(x, chosen, options, job.target) if isinstance(x, Clip) else for_models
        models.append(job.fit(path, x, wishes).model)
    return models, chosen, inputs[0].playback


def _wishes_for(clip: Clip, method: str, options: dict[str, Any], target: Target) -> Wishes:
    """Return how to fit a clip. A scene keeps its layout, or else gets a notice."""
    layout = "free"
    if _is_scene(clip):
        moving = set(target.controls) - {"speed"}
        if method == "patch" and not moving:
            layout = "rows" if layout_of(clip.stats) == "rows" else "fixed"
        elif method == "patch" or model_class(method).resizable:
            cause = f"`{min(moving)}`" if moving else f"`method` {method}"
            notice(
                f"{clip.path} looks like a scene, but {cause} treats it as a texture, which loses "
                "its layout; `crop` selects a part that is the same all over"
            )
    return Wishes(method, options | ({"layout": layout} if method == "patch" else {}))


def _is_scene(clip: Clip) -> bool:
    kind = kind_of(clip.stats)
    return is_scenic_still(clip.stats) if kind == "still" else kind == "scene"


def _write_morph(job: Job, models: list[Any], target: Target, playback: Playback) -> None:
    count = job.output_length(target.frames_at(job.run.fps or playback.fps), moving=True)
    if count < len(models):
        raise ValueError(f"`morph` needs at least {len(models)} frames, got {count}")
    if target.loop:  # the first model is also the last
        weights = _tent_weights(torch.arange(count) / count, len(models) + 1)
        weights = torch.cat([weights[:, :1] + weights[:, -1:], weights[:, 1:-1]], 1)
    else:
        weights = _tent_weights(torch.linspace(0, 1, count), len(models))
    steered = [with_controls(model, target) for model in models]
    size = target.size_for(models[0].frame_shape)
    frames = mixing.morph(steered, weights, size, loop=target.loop, generator=job.generator())
    job.write(frames, count, playback)


def _common_method(inputs: list[Clip | Fit], is_video: bool, options: dict[str, Any]) -> str:
    """Return patches for a scene, the first saved model's method, or one that fits all clips."""
    clips = [source for source in inputs if isinstance(source, Clip)]
    scenes = [clip for clip in clips if _is_scene(clip)]
    # One frame is weak evidence, so a still beside a texture does not decide.
    if not options and (len(scenes) == len(inputs) or any(len(x.video) > 1 for x in scenes)):
        return "patch"
    for source in inputs:
        if isinstance(source, Fit):
            return source.method
    if any(len(clip.video) == 1 for clip in clips):
        return "spot"
    return "patch" if is_video and not options else "ar"

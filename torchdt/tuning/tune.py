"""``tune``: the controls that make a model look like a clip."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchdt._core.stacking import single_models
from torchdt._core.tracing import uncompiled
from torchdt.auto.fitting import fit
from torchdt.checks import check_choice, check_count, check_finite, check_video
from torchdt.mixing.functions import mix
from torchdt.randomness import seeded_generator
from torchdt.rescaled import at_size
from torchdt.tensors import as_float, full_precision
from torchdt.texture import Texture
from torchdt.tuning import descent, matching
from torchdt.tuning.space import SCALES, Estimate, Space

MAX_EXTENT = 128, 384, 384  # frames and pixels that are measured, from the middle of a clip
SAMPLE_FRAMES = 96  # of a model, from which it is measured
MIN_SIDE = 8  # pixels


class Tuned(NamedTuple):
    """What :func:`tune` finds. A batch of targets gives each tensor a batch axis."""

    model: Texture
    values: dict[str, Tensor]
    errors: dict[str, Tensor]
    distance: Tensor


@uncompiled
def tune(
    model: Texture | Tensor | Sequence[Texture | Tensor],
    target: Tensor,
    controls: Sequence[str],
    *,
    loss: Callable[[Tensor, Tensor], Tensor] | None = None,
    steps: int | None = None,
    generator: Generator | None = None,
) -> Tuned:
    """Find the controls that make a model look like a clip. It needs no starting point.

    By default it compares how pixels differ over short distances and times, in the middle 128
    frames and 384 pixels. It finds speeds from 1/8 to 8, zooms from 1/4 to 4, and drifts of a few
    pixels. A control that the target does not determine gets a warning.

    Args:
        model: A model of any method, or a clip. A list of them is mixed, and allows ``"weights"``.
        target: A clip ``([B,] T, C, H, W)`` of any size and length, on the model's device.
        controls: Any of ``"speed"``, ``"drift"``, ``"angle"``, ``"zoom"``, ``"contrast"`` and
            ``"weights"``, as in ``Texture.steered`` and ``mix``.
        loss: A differentiable ``loss(sample, target)`` to minimise instead, which returns one
            number or ``(B,)``. Each step draws a sample with the target's size and length.
        steps: The steps of descent; by default 20, or 60 with ``loss``.
        generator: The source of randomness.

    Returns:
        A named tuple. ``model`` is steered by the ``values``. ``errors`` holds each value's
        standard deviation, in its own units; angles that differ by 180° count as equal.
        ``distance`` is the remaining relative mismatch, or the value of ``loss``.

    Example:
        >>> water = dt.examples.water(60, (48, 48))
        >>> result = dt.tune(water, water[::2], ["speed"])
        >>> round(result.values["speed"].item())
        2
    """
    names = _checked_names(controls)
    given: Sequence[Any] = [model] if isinstance(model, Texture | Tensor) else list(model)
    if "weights" in names and isinstance(model, Texture) and model.batch_shape:
        given = single_models(model)
    if len(given) < 1 + ("weights" in names):
        raise ValueError("weights need a list of two or more models, and any control needs one")
    steps = None if steps is None else check_count(steps, "steps")
    check_video(target, "target", finite=False)
    targets = _measured_part(target)

    with torch.no_grad():
        models = [x if isinstance(x, Texture) else fit(x) for x in given]
        if len(models) > 1 and "weights" not in names:
            given = models = [mix(models, [1] * len(models))]
        with full_precision():
            references = [_reference(x, generator) for x in given]
            _check(references, targets, names, compares=loss is None)
            references = [x.to(targets.dtype) for x in references]
            count = max(len(x) for x in (targets, *references))
            clips = _in_common_channels([*references, targets.expand(count, -1, -1, -1, -1)])
            found = matching.matched(clips[:-1], clips[-1], names, None if loss else steps)
        space = Space(names, len(models), found.point)
        is_batch = target.ndim == 5 or bool(models[0].batch_shape)

        def values_at(point: Tensor) -> dict[str, Tensor]:
            return space.values(point if is_batch else point[0])

        if loss is not None:
            wanted = as_float(target.as_subclass(Tensor).detach())

            def objective(point: Tensor, seed: int) -> Tensor:
                return _loss_of(_steered(models, values_at(point)), wanted, loss, seed)

            guess = found.point.nan_to_num()
            found = descent.descended(objective, space, guess, steps or descent.STEPS, generator)
        _warn_of_open_controls(space, found)
        values = values_at(found.point)
        errors = space.split(found.deviation if is_batch else found.deviation[0])
        errors = {k: x * values[k] if SCALES[k].is_factor else x for k, x in errors.items()}
        distance = found.distance if is_batch else found.distance[0]
    return Tuned(_steered(models, values), values, errors, distance)


def _checked_names(controls: Sequence[str]) -> list[str]:
    names = [controls] if isinstance(controls, str) else list(dict.fromkeys(controls))
    if not names:
        raise ValueError(f"controls is empty; choose from {', '.join(SCALES)}")
    for name in names:
        check_choice(name, "a control", SCALES)
    return names


def _reference(model: Texture | Tensor, generator: Generator | None) -> Tensor:
    """Return clips ``(B, T, C, H, W)`` that show a model."""
    if isinstance(model, Texture):
        if len(model.frame_shape) != 3:
            raise TypeError("model must be a model of video")
        height, width = map(min, model.frame_shape[1:], MAX_EXTENT[1:])
        frames = 1 if model._properties.is_still else SAMPLE_FRAMES
        stream = model.stream(
            (height, width) if model.resizable else None, frames=frames, generator=generator
        )
        return torch.cat([_measured_part(x.unsqueeze(-4)).clone() for x in stream], 1)
    return _measured_part(model)


def _measured_part(video: Tensor) -> Tensor:
    """Return the middle of a clip or a batch, as floats ``(B, T, C, H, W)``."""
    videos = video.as_subclass(Tensor).detach().reshape(-1, *video.shape[-4:])
    for dim, most in zip((1, 3, 4), MAX_EXTENT, strict=True):
        length = min(videos.shape[dim], most)
        videos = videos.narrow(dim, (videos.shape[dim] - length) // 2, length)
    return as_float(videos)


def _check(references: list[Tensor], target: Tensor, names: list[str], *, compares: bool) -> None:
    sizes = {len(x) for x in (target, *references)} - {1}
    if len(sizes) > 1:
        raise ValueError(f"model and target must have one batch size, got {sorted(sizes)}")
    check_finite(target, "target")
    for name, clip in (("target", target), *(("model", x) for x in references)):
        if clip.device != target.device:
            raise ValueError(f"model is on {clip.device}, and target on {target.device}; move one")
        if min(clip.shape[-2:]) < MIN_SIDE:
            raise ValueError(f"{name} must have at least {MIN_SIDE} pixels along each side")
        is_measured = compares or name == "model"
        if is_measured and (clip == clip[..., :1, :1]).flatten(1).all(1).any():
            raise ValueError(f"{name} is constant over each frame, so it has nothing to match")
        is_still = (
            (clip == clip[:, :1]).flatten(1).all(1).any() if is_measured else clip.shape[1] == 1
        )
        if (moving := {"speed", "drift"} & {*names}) and is_still:
            raise ValueError(f"{name} is a still, which has no {' or '.join(sorted(moving))}")


def _in_common_channels(clips: list[Tensor]) -> list[Tensor]:
    """Put RGBA over black, and make all clips grey unless they have the same channels."""
    clips = [x[:, :, :3] * x[:, :, 3:] if x.shape[2] == 4 else x for x in clips]
    differ = len({x.shape[2] for x in clips}) > 1
    return [x.mean(2, keepdim=True) for x in clips] if differ else clips


def _steered(models: list[Texture], values: dict[str, Tensor]) -> Texture:
    model = mix(models, values["weights"]) if "weights" in values else models[0]
    return model.steered(**{name: x for name, x in values.items() if name != "weights"})


def _loss_of(model: Texture, target: Tensor, loss: Callable[..., Tensor], seed: int) -> Tensor:
    frames, _, height, width = target.shape[-4:]
    generator = seeded_generator(target.device, seed)
    sample = at_size(model, (height, width)).sample(frames, (height, width), generator=generator)
    with torch.random.fork_rng([]):  # a loss that draws must do so alike for all candidates
        torch.default_generator.manual_seed(seed)
        value = loss(sample, target)
    if not isinstance(value, Tensor):
        raise TypeError(f"loss returns no gradient: it gave a {type(value).__name__}, not a tensor")
    return value if value.shape == model.batch_shape else value.mean()


def _warn_of_open_controls(space: Space, found: Estimate) -> None:
    is_open = (found.deviation > 1) | (found.point.abs() >= space.limit)
    if names := [name for name, x in space.split(is_open.any(0)).items() if x.any()]:
        warnings.warn(
            f"the target does not determine {' or '.join(names)}; see the result's errors, and "
            "check that it shows the model's texture",
            stacklevel=4,
        )

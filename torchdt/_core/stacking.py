"""Combining models: stacking single ones into a batch, and checking that several match."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchdt._core.description import Description, describe
from torchdt._core.fitted import Fitted, combined
from torchdt.checks import common_batch
from torchdt.tensors import as_float
from torchdt.texture import Texture

Model = TypeVar("Model", bound=Texture)

REMEDY = "fit the clips as one batch, or with the same options and shape"


def stack(models: Sequence[Model]) -> Model:
    """Stack single models of one class into a batch; ``batch[i]`` gives them back.

    Their shapes and options must agree. Differentiable in the models' tensors.

    Example:
        >>> a, b = (dt.ARTexture.fit(dt.examples.water(8, (16, 16))) for _ in range(2))
        >>> dt.stack([a, b]).sample(4).shape
        torch.Size([2, 4, 3, 16, 16])
    """
    if not isinstance(models, Sequence) or not models:
        raise TypeError("models must be a list of one or more fitted models")
    for index, model in enumerate(models):
        if not isinstance(model, Texture) or model.batch_shape:
            raise TypeError(f"models[{index}] must be a single fitted model, not a batch or a clip")
        if model.frame_shape != models[0].frame_shape:
            raise ValueError(
                f"models[{index}] has frames {model.frame_shape}, but the first has "
                f"{models[0].frame_shape}; {REMEDY}, or call resized() on a Gaussian model"
            )
        if difference := _difference(describe(model), describe(models[0])):
            raise ValueError(f"models[{index}] differs from the first in {difference}; {REMEDY}")
        if _unbatched_parameter_ids(model) != _unbatched_parameter_ids(models[0]):
            raise ValueError(f"models[{index}] must share its embedding network with the first")
    return combined(models, _stacked)


def _difference(ours: Description, theirs: Description) -> str | None:
    if ours["class"] != theirs["class"]:
        return f"its class: {ours['class']}, not {theirs['class']}"
    for name, value in ours["options"].items():
        if value != theirs["options"][name]:
            return f"{name}: {value}, not {theirs['options'][name]}"
    if ours["parts"].keys() != theirs["parts"].keys():
        return "which submodules it has"
    differences = (_difference(part, theirs["parts"][k]) for k, part in ours["parts"].items())
    return next(filter(None, differences), None)


def _unbatched_parameter_ids(model: Texture) -> list[int]:
    """Return the ids of the parameters that have no batch axis, as in a user's network."""
    foreign = [module for module in model.modules() if not isinstance(module, Fitted)]
    return [id(x) for module in foreign for x in module.parameters(recurse=False)]


def _stacked(name: str, tensors: list[Any]) -> Tensor:
    if name == "palette":  # an all-zero palette is equivalent to none
        zeros = torch.zeros_like(next(x for x in tensors if x is not None))
        tensors = [zeros if x is None else x for x in tensors]
        rows = max(len(x) for x in tensors)  # and so is an all-zero last row
        tensors = [torch.nn.functional.pad(x, (0, 0, 0, rows - len(x))) for x in tensors]
    forms = {"none" if x is None else f"{tuple(x.shape)} on {x.device}" for x in tensors}
    if len(forms) > 1:
        raise ValueError(f"the models differ in their {name}: {', '.join(sorted(forms))}; {REMEDY}")
    if len({x.dtype for x in tensors}) > 1:
        tensors = [as_float(x) for x in tensors]
    return torch.stack(tensors)


def single_models(models: Sequence[Texture] | Texture) -> list[Texture]:
    """Return one or more single models of video, from a list or from a batch."""
    if isinstance(models, Texture):
        models = [models[i] for i in range(*models.batch_shape)] if models.batch_shape else [models]
    if not (isinstance(models, Sequence | nn.ModuleList) and len(models)) or not all(
        isinstance(x, Texture) and not x.batch_shape and len(x.frame_shape) == 3 for x in models
    ):
        raise TypeError(
            "models must be a list of one or more single fitted models of video, such as "
            "[torchdt.fit(clip)]"
        )
    return list(models)


def check_matching(models: Sequence[Texture]) -> None:
    """Require models whose samples can be combined pixel by pixel."""
    for index, model in enumerate(models):
        if not isinstance(model, Texture) or len(model.frame_shape) != 3:
            raise TypeError(f"models[{index}] must be a fitted model of video")
    common_batch((model.batch_shape for model in models), "models")
    for what, found in (
        ("channel count, or be grey", {model.frame_shape[0] for model in models} - {1}),
        ("device", {str(model._like.device) for model in models}),
    ):
        if len(found) > 1:
            raise ValueError(f"models must share one {what}; got {sorted(found)}")

"""Saved models: one safetensors file, described by its metadata. Nothing is ever unpickled."""

import json
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor

from torchdt.checks import check_finite
from torchdt.fitted import Fitted
from torchdt.io.files import PathLike, Playback, atomic_write, check_input
from torchdt.latent import HOSVD, LLE, MPPCA, PCA, ClosedLoop, LinearDynamics, Traversal
from torchdt.latent.model import LatentTexture
from torchdt.limits import check_values
from torchdt.methods import METHODS
from torchdt.scaling import Rescaled
from torchdt.texture import Texture

FORMAT_VERSION = 1
PARTS: tuple[type[Fitted], ...] = (
    LatentTexture,
    Rescaled,
    PCA,
    HOSVD,
    LLE,
    MPPCA,
    LinearDynamics,
    ClosedLoop,
    Traversal,
)
CLASSES: dict[str, type[Fitted]] = {cls.__name__: cls for cls in (*METHODS.values(), *PARTS)}


def save(model: Texture, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a model to one safetensors file, which appears only once it is whole.

    Raises:
        FileExistsError: If ``path`` exists and ``overwrite`` is false.
    """
    write_model(model, path, Playback(), overwrite)


def load(path: PathLike) -> Texture:
    """Read a model that :func:`save` wrote, onto the CPU. Call ``trainable()`` to train it on."""
    return read_model(path)[0]


def write_model(model: Texture, path: PathLike, playback: Playback, overwrite: bool) -> None:
    """Save a model together with the playback of its exemplar."""
    if not isinstance(model, Texture):
        raise TypeError(f"model must be a texture, got {type(model).__name__}; keep its state_dict")
    description = _describe(model)
    metadata = {
        "format": "torchdt",
        "format_version": str(FORMAT_VERSION),
        "class": description["class"],
        "options": json.dumps(description["options"]),
        "parts": json.dumps(description["parts"]),
        "fps": str(playback.fps),
        "aspect": str(playback.aspect),
    }
    # Copies, because safetensors refuses tensors that share memory.
    tensors = {name: t.to("cpu", copy=True).contiguous() for name, t in model.state_dict().items()}
    for name, tensor in tensors.items():
        check_finite(tensor, f"the model's {name}")
    with atomic_write(path, overwrite) as scratch:
        scratch.write_bytes(serialise(tensors, metadata))


def read_model(path: PathLike) -> tuple[Texture, Playback]:
    """Load a model and the playback of its exemplar."""
    metadata, tensors = _read_safetensors(check_input(path))
    try:
        for name, tensor in tensors.items():
            check_finite(tensor, name)
        nested = {key: json.loads(metadata[key]) for key in ("options", "parts")}
        model = _build({"class": metadata["class"], **nested}, tensors)
        if not isinstance(model, Texture):
            raise ValueError(f"it holds a {metadata['class']}, which is only part of a model")
        _check_whole(model)
        playback = Playback(Fraction(metadata["fps"]), Fraction(metadata["aspect"]))
        if min(playback) <= 0:
            raise ValueError("its fps and aspect must be positive")
        return model, playback
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks, or names an unknown, {error}") from error
    except (AttributeError, IndexError, TypeError, ValueError, ZeroDivisionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error


def _check_whole(model: Texture) -> None:
    """Require tensors of the right types, and parts that fit each other."""
    for name, tensor in model.state_dict().items():
        is_mask = name.endswith("usable")
        if not (tensor.dtype == torch.bool if is_mask else tensor.is_floating_point()):
            raise ValueError(f"{name} has the type {tensor.dtype}")
    for part in model.modules():
        if isinstance(part, LatentTexture):
            try:
                part.sample(1, generator=torch.Generator())
            except RuntimeError as error:
                raise ValueError(f"the shapes of its parts do not agree: {error}") from error


def _describe(module: Any) -> dict[str, Any]:
    if not isinstance(module, Fitted) or type(module) not in CLASSES.values():
        raise TypeError(
            f"only torchdt's own models and parts can be saved, not {type(module).__name__}; "
            "keep the state_dict of any other module"
        )
    parts = {name: _describe(part) for name, part in module.named_children()}
    return {"class": type(module).__name__, "options": module._options, "parts": parts}


def _build(description: dict[str, Any], tensors: dict[str, Tensor]) -> Fitted:
    own, parts = dict(tensors), {}
    for name, part in description["parts"].items():
        keys = [key for key in own if key.startswith(f"{name}.")]
        parts[name] = _build(part, {key.partition(".")[2]: own.pop(key) for key in keys})
    return CLASSES[description["class"]](**own, **parts, **description["options"])


def is_model(path: PathLike) -> bool:
    """Tell a saved model from a clip: by its suffix, or by the JSON that follows eight bytes."""
    path = check_input(path)
    if path.is_dir():
        return False
    with path.open("rb") as file:
        return path.suffix.lower() == ".safetensors" or file.read(10)[4:] == b'\0\0\0\0{"'


def _read_safetensors(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a saved model")
    check_values(path.stat().st_size // 4, str(path), "fit a smaller model")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != "torchdt":
                raise ValueError(f"{path} is a safetensors file, but torchdt did not save it")
            if not (version := metadata.get("format_version", "")).isdigit():
                raise ValueError(f"{path} is damaged: its format version is {version!r}")
            if version != str(FORMAT_VERSION):
                raise ValueError(
                    f"{path} has format version {version}, and this torchdt reads up to "
                    f"{FORMAT_VERSION}; upgrade torchdt"
                )
            # Copies, so that the model does not depend on a mapping of the file.
            return metadata, {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a saved model: {error}") from error

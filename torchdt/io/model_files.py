"""Saved models: one safetensors file, described by its metadata. Nothing is ever unpickled."""

import json
import re
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from torchdt._core.description import (
    FORMAT_VERSION,
    OWN_CLASSES,
    build,
    describe,
    own_class,
    parse,
    prefixed,
    tensors_of,
)
from torchdt._core.limits import check_elements
from torchdt.analysis.clip import Playback
from torchdt.checks import check_finite
from torchdt.io.files import PathLike, atomic_write, check_input
from torchdt.registry import check_method
from torchdt.texture import Texture

# Elements copied from each memory map of a file. Mapping it just once would keep all its pages
# resident, in addition to the copy.
READ_CHUNK = 2**26


def save(model: Texture, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a model to one safetensors file, which appears only once it is complete.

    Raises:
        FileExistsError: If ``path`` exists and ``overwrite`` is false.

    Example:
        >>> dt.save(dt.ARTexture.fit(dt.examples.water(8, (16, 16))), "water.safetensors")
    """
    write_model(model, path, Playback(), overwrite)


def load(path: PathLike) -> Texture:
    """Load a model that :func:`save` wrote, onto the CPU. Call ``trainable()`` to train it further.

    Example:
        >>> dt.save(dt.ARTexture.fit(dt.examples.water(8, (16, 16))), "water.safetensors")
        >>> dt.load("water.safetensors").frame_shape
        (3, 16, 16)
    """
    return read_model(path)[0]


def write_model(model: Texture, path: PathLike, playback: Playback, overwrite: bool) -> None:
    """Save a model together with its exemplar's frame rate and pixel aspect ratio."""
    if not isinstance(model, Texture):
        raise TypeError(f"model must be a texture, got {type(model).__name__}; save its state_dict")
    for module in model.modules():
        if type(module) not in OWN_CLASSES.values():
            raise TypeError(
                f"only torchdt's own models and parts can be saved, not {type(module).__name__}; "
                "for any other module, save the state_dict"
            )
    description = describe(model)
    metadata = {
        "format": "torchdt",
        "format_version": str(FORMAT_VERSION),
        "class": description["class"],
        "options": json.dumps(description["options"]),
        "parts": json.dumps(description["parts"]),
        "fps": str(playback.fps),
        "aspect": str(playback.aspect),
        "refit": json.dumps(model._refit, default=lambda number: number.item()),
    }
    try:
        parse(metadata["parts"])
    except ValueError as error:
        raise ValueError(f"this model could not be loaded again: {error}") from error
    # safetensors refuses tensors that share memory, so all but the first large clip are copied.
    state = _valid_tensors(model)
    clip = next((name for name in state if name.endswith("clip")), None)
    tensors = {name: x.to("cpu", copy=name != clip).contiguous() for name, x in state.items()}
    for name, tensor in tensors.items():
        check_finite(tensor, f"the model's {name}")
    with atomic_write(path, overwrite) as scratch:
        scratch.touch()
        mode = scratch.stat().st_mode
        try:
            save_file(tensors, scratch, metadata)
        except SafetensorError as error:  # e.g. a full disk
            raise OSError(f"cannot write {path}: {error}") from error
        scratch.chmod(mode)  # safetensors makes the file readable by its owner only


def read_model(path: PathLike) -> tuple[Texture, Playback]:
    """Load a model, and its exemplar's frame rate and pixel aspect ratio."""
    metadata, tensors = _read_safetensors(check_input(path))
    try:
        for name, tensor in tensors.items():
            check_finite(tensor, name)
        description = {key: parse(metadata[key]) for key in ("options", "parts")}
        description["class"] = metadata["class"]
        if int(metadata["format_version"]) < FORMAT_VERSION:
            from torchdt.migrations import upgraded

            description, tensors = upgraded(description, tensors, own_class)
        model = build(description, tensors, own_class)
        if not isinstance(model, Texture):
            raise ValueError(f"it holds a {metadata['class']}, which is only part of a model")
        _check_consistent(model)
        playback = Playback(_ratio(metadata, "fps"), _ratio(metadata, "aspect"))
        if refit := parse(metadata.get("refit", "null")):
            check_method(refit["method"], refit["options"].keys())
            model._refit = refit
        return model, playback
    except KeyError as error:
        raise ValueError(f"{path} is damaged: missing or unknown entry {error}") from error
    except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error


def _ratio(metadata: dict[str, str], key: str) -> Fraction:
    # Exponents are rejected, because "1e999999999" would expand to a billion digits.
    text = metadata[key]
    if not re.fullmatch(r"[0-9]{1,10}([./][0-9]{1,10})?", text) or not Fraction(text):
        raise ValueError(
            f"its {key} must be a positive fraction such as 30000/1001, within the limit of 10 "
            f"digits per number; got {text!r:.40}"
        )
    return Fraction(text)


def _valid_tensors(model: Texture) -> dict[str, Tensor]:
    """Return a model's tensors by name, with any trained control or weight in its range."""
    tensors: dict[str, Tensor] = {}
    parts: Iterable[tuple[str, Any]] = model.named_modules(remove_duplicate=False)
    for name, part in parts:
        tensors |= prefixed(part._valid_state(), name and f"{name}.")
    return {name: x.detach() for name, x in tensors.items()}


def _check_consistent(model: Texture) -> None:
    """Require tensors of the right dtypes and ranges, and parts that agree with each other."""
    valid = _valid_tensors(model)
    for name, tensor in tensors_of(model).items():
        is_bytes = tensor.dtype == torch.uint8 and name.endswith("clip")
        is_mask = name.endswith("usable")
        if not (tensor.dtype == torch.bool if is_mask else is_bytes or tensor.is_floating_point()):
            raise ValueError(f"{name} has the type {tensor.dtype}")
        if not valid[name].is_set_to(tensor) and not valid[name].equal(tensor):
            raise ValueError(f"{name} is out of its range")
    for part in model.modules():
        if isinstance(part, Texture):
            part._check_loaded()


def is_model(path: PathLike) -> bool:
    """Tell a saved model from a clip, by its suffix or by the start of a safetensors header."""
    path = check_input(path)
    if path.is_dir():
        return False
    with path.open("rb") as file:
        return path.suffix.lower() == ".safetensors" or file.read(10)[4:] == b'\0\0\0\0{"'


def _read_safetensors(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a saved model")
    check_elements(path.stat().st_size // 4, str(path), "fit a smaller model")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != "torchdt":
                raise ValueError(f"{path} is a safetensors file, but torchdt did not save it")
            if not (version := metadata.get("format_version", "")).isdigit():
                raise ValueError(f"{path} is damaged: its format version is {version!r}")
            if version not in map(str, range(1, FORMAT_VERSION + 1)):
                raise ValueError(
                    f"{path} has format version {version}, and this torchdt reads up to "
                    f"{FORMAT_VERSION}; upgrade torchdt"
                )
            names = file.keys()
        return metadata, {name: _read_tensor(path, name) for name in names}
    except SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a saved model: {error}") from error


def _read_tensor(path: Path, name: str) -> Tensor:
    """Read a tensor as a copy, so that the model does not depend on a memory map of the file."""

    def mapped() -> Tensor:
        with safe_open(path, "pt") as file:
            return file.get_tensor(name)

    tensor = torch.empty_like(mapped())
    for index, chunk in enumerate(tensor.view(-1).split(READ_CHUNK)):
        chunk.copy_(mapped().view(-1)[index * READ_CHUNK : (index + 1) * READ_CHUNK])
    return tensor

"""Describing a fitted module as JSON, and building it again from that and its tensors."""

import json
from collections.abc import Callable, Iterable, Mapping
from importlib import import_module
from pkgutil import iter_modules
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchdt._core.limits import MAX_METADATA, MAX_NESTING
from torchdt.registry import REGISTRY

# The version of saved files and of `state_dict`s. A change of layout needs a new one, and a
# migration in `torchdt.migrations`.
FORMAT_VERSION = 4
# The state_dict key of a module's description, stored as a uint8 tensor of JSON.
SETTINGS = "settings"
# The state_dict key of the version. Its value is a float, so that it survives checkpoint averaging,
# which has to drop the settings.
STATE_VERSION = "state_version"

# A module's "class" by name, its "options", and the descriptions of its "parts" (submodules).
Description = dict[str, Any]
Value = TypeVar("Value")

# The subclasses of `Fitted` by name, which enter themselves: the library's, and its users'.
OWN_CLASSES: dict[str, Any] = {}
USER_CLASSES: dict[str, Any] = {}


def own_class(name: str) -> Any:
    """Return one of the library's fitted classes, importing their modules if it must."""
    if name not in OWN_CLASSES:
        import_own_classes()
    return OWN_CLASSES[name]


def any_class(name: str) -> Any:
    """Return a fitted class of the library, or else of its user."""
    try:
        return own_class(name)
    except KeyError:
        return USER_CLASSES[name]


def import_own_classes() -> None:
    """Import every method, every effect, and the models that are built from others."""
    modules = [method.module for method in REGISTRY.values()]
    effects = iter_modules(import_module("torchdt.effects").__path__)
    modules += [f"effects.{found.name}" for found in effects]
    for module in (*modules, "mixing.model", "rescaled"):
        import_module(f"torchdt.{module}")


def parts_of(module: nn.Module) -> dict[str, Any]:
    """Return the fitted submodules. Unlike ``named_children``, it lists a repeated one again."""
    return {name: part for name, part in module._modules.items() if hasattr(part, "_options")}


def part_names(classes: Iterable[str]) -> list[str]:
    """Name parts after their classes: ``steering``, ``steering2`` and so on."""
    names = [name.lower() for name in classes]
    counts = [names[: place + 1].count(name) for place, name in enumerate(names)]
    return [name + (str(n) if n > 1 else "") for name, n in zip(names, counts, strict=True)]


def describe(module: Any) -> Description:
    """Return a fitted module's class name and options, and the same for its parts."""
    return {
        "class": type(module).__name__,
        "options": {name: getattr(module, name) for name in module._options},
        "parts": {name: describe(part) for name, part in parts_of(module).items()},
    }


def described(state: Mapping[str, Tensor], receiver: Any) -> Description:
    """Return the description of the module whose ``state_dict`` this is.

    Without settings it is that of ``receiver``, unless the tensors' names identify another class.
    """
    if SETTINGS in state:
        return decode(state[SETTINGS])
    if state and STATE_VERSION not in state and not state.keys() <= receiver.axes.keys():
        # A model without options writes only its tensors, so their names are all there is.
        for name in ("ARTexture", "SpotNoise"):
            if state.keys() | {"palette"} == own_class(name).axes.keys():
                return {"class": name, "options": {}, "parts": {}}
    return describe(receiver)


def build(
    description: Description,
    tensors: Mapping[str, Tensor],
    find_class: Callable[[str], Any],
    like: nn.Module | None = None,
) -> Any:
    """Construct a module from its description and its ``state_dict``.

    Args:
        description: The result of :func:`describe`.
        tensors: The ``state_dict``, whose tensors are used without copying.
        find_class: Gives the class of a name that the description may hold.
        like: A module that supplies the submodules without a description, such as a user's network.
    """
    existing = like._modules if like else {}
    parts = {name: part for name, part in existing.items() if not hasattr(part, "_options")}
    for name, part in description["parts"].items():
        parts[name] = build(part, within(tensors, f"{name}."), find_class, existing.get(name))
    others = {SETTINGS, STATE_VERSION, *parts}
    own = {k: x for k, x in tensors.items() if k.partition(".")[0] not in others}
    return find_class(description["class"])._from_fields(**own, **parts, **description["options"])


def within(state: Mapping[str, Value], prefix: str) -> dict[str, Value]:
    """Return the entries whose keys have a prefix, without it."""
    return {key.removeprefix(prefix): x for key, x in state.items() if key.startswith(prefix)}


def prefixed(state: Mapping[str, Value], prefix: str) -> dict[str, Value]:
    """Undo :func:`within`."""
    return {prefix + key: x for key, x in state.items()}


def replace_within(state: dict[str, Value], prefix: str, entries: Mapping[str, Value]) -> None:
    """Replace all of a state's entries whose keys have a prefix."""
    for key in within(state, prefix):
        del state[prefix + key]
    state.update(prefixed(entries, prefix))


def are_equal(a: Mapping[str, Tensor], b: Mapping[str, Tensor]) -> bool:
    """Tell whether two states hold the same tensors."""
    return a is b or (a.keys() == b.keys() and all(a[key].equal(b[key]) for key in a))


def as_part(state: Mapping[str, Tensor], name: str, holder: Any) -> dict[str, Tensor]:
    """Turn a module's state into that of ``holder``, were the module its only part."""
    whole = describe(holder) | {"parts": {name: described(state, getattr(holder, name))}}
    version = state.get(STATE_VERSION, torch.tensor(float(FORMAT_VERSION)))
    return prefixed(state, f"{name}.") | {SETTINGS: encode(whole), STATE_VERSION: version}


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """Return the ``state_dict`` without its settings and version entries."""
    entries = module.state_dict().items()
    return {k: x for k, x in entries if k.rpartition(".")[2] not in (SETTINGS, STATE_VERSION)}


def encode(description: Description) -> Tensor:
    return torch.tensor(list(json.dumps(description).encode()), dtype=torch.uint8, device="cpu")


def decode(settings: Tensor) -> Description:
    """Undo :func:`encode`, also after a cast of the whole ``state_dict`` to floats."""
    return parse(bytes(settings.round().byte().tolist()).decode())


def parse(text: str) -> Any:
    """Parse untrusted JSON, within the limits on its length and its depth."""
    if len(text) > MAX_METADATA:
        raise ValueError(f"its description is over the limit of {MAX_METADATA:,} characters")
    try:
        value = json.loads(text)
        if _depth(value) <= MAX_NESTING:
            return value
    except RecursionError:
        pass
    raise ValueError(f"its description nests deeper than the limit of {MAX_NESTING}")


def _depth(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)

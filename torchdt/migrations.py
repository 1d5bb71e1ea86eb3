"""All that exists only for older releases: pickled models and ``state_dict`` files.

Saved model files need no upgrade, since every argument added to a constructor is optional. Classes
are named as strings here, because they all import this module.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

State = dict[str, Any]

# Attributes that a class gained after version 0.1, with the values that keep its old behaviour.
ADDED_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "LLE": {"blend": 1},
    "LinearDynamics": {"lagged": None},
    "Quilt": {"match": "pixels"},
}
# Options of `fit` whose default has changed since version 0.1: (part, attribute, old default).
CHANGED_DEFAULTS: dict[str, dict[str, tuple[str, str, Any]]] = {
    "LLETexture": {
        "decoding_neighbours": ("embedding", "neighbours", 8),
        "blend": ("embedding", "blend", 1),
    },
    "MPPCATexture": {
        "noise_width": ("dynamics", "noise_width", 0.15),
        "window_width": ("dynamics", "window_width", 0.1),
    },
}


def upgrade_pickle(instance: Any) -> None:
    """Give an object that was just unpickled the attributes and buffers added since."""
    attributes = vars(instance)
    for added in _entries_for(instance, ADDED_ATTRIBUTES):
        for name in added.keys() - attributes.keys():
            attributes[name] = added[name]
            if "_options" in attributes:
                instance._options[name] = added[name]
    known = dir(instance)
    for name in getattr(instance, "axes", ()):
        if name not in known:
            instance.register_buffer(name, None)


def remember_defaults(model: Any, options: Mapping[str, Any]) -> None:
    """Note which changed defaults a latent model was fitted with, for :func:`upgrade_state`."""
    model._former = {
        name: entry
        for changed in _entries_for(model, CHANGED_DEFAULTS)
        for name, entry in changed.items()
        if options.get(name) is None
    }


def upgrade_state(module: Any, state: State, prefix: str) -> None:
    """Prepare a module and a ``state_dict`` of version 0.1, which holds no options, for loading.

    The module keeps the options that it was given, and gets the old defaults for the others.
    A partial state is left alone.
    """
    for telltales, upgrade in _entries_for(module, _STATE_UPGRADES):
        if not any(key.startswith(prefix + name) for key in state for name in telltales.split()):
            continue
        if hasattr(module, "sample"):  # one warning for a model, and none for its parts
            warnings.warn(
                f"this state_dict has no settings or state_version entry, so the "
                f"{type(module).__name__} loads it as one from torchdt 0.1, with the defaults of "
                "that version; if it is newer, keep those entries when you filter or average it",
                stacklevel=2,
            )
        upgrade(module, state, prefix)


def _entries_for(instance: Any, table: Mapping[str, Any]) -> list[Any]:
    """Return a table's entries for the library classes that an object is an instance of."""
    classes = (cls for cls in type(instance).__mro__ if cls.__module__.startswith("torchdt."))
    return [table[cls.__name__] for cls in classes if cls.__name__ in table]


def _reset_added_options(module: Any, state: State, prefix: str) -> None:
    for added in _entries_for(module, ADDED_ATTRIBUTES):
        vars(module).update(added)


def _upgrade_latent(model: Any, state: State, prefix: str) -> None:
    """Restore the old defaults, among them the closed loop that ``LLETexture`` had."""
    from torchdt.latent.closed_loop import ClosedLoop
    from torchdt.ops.jumps import choose_blend

    for part, attribute, value in getattr(model, "_former", {}).values():
        setattr(getattr(model, part), attribute, value)
    if f"{prefix}dynamics.excitation" in state and not isinstance(model.dynamics, ClosedLoop):
        like = next(iter(model.embedding.state_dict().values()))
        loop = ClosedLoop.fit(state[f"{prefix}dynamics.states"]).to(like)
        loop.blend = choose_blend(state[f"{prefix}dynamics.distances"])
        model.dynamics = loop.trainable() if list(model.dynamics.parameters()) else loop


def _upgrade_patch_model(model: Any, state: State, prefix: str) -> None:
    """Refit the clip of the quilt or video texture that ``"auto"`` chose in version 0.1."""
    if f"{prefix}distances" in state and f"{prefix}clip" in state:
        for name in ("distances", "cues", "activity"):
            state.pop(prefix + name, None)
        refitted = model.fit(state[f"{prefix}clip"], layout=model.layout)
        state.update(refitted.state_dict(prefix=prefix))


# For each class: the starts of keys that show the state to be whole, and the upgrade.
_STATE_UPGRADES: dict[str, tuple[str, Callable[[Any, State, str], None]]] = {
    "LatentTexture": ("dynamics.", _upgrade_latent),
    "LinearDynamics": ("colouring", _reset_added_options),
    "PatchTexture": ("distances prices", _upgrade_patch_model),
    "Quilt": ("cues", _reset_added_options),
    "VideoTexture": ("distances", _reset_added_options),
}

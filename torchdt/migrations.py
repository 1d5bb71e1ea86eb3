"""All that reads what earlier releases stored: model files, ``state_dict``s and pickled models.

``torchdt.load`` and ``load_state_dict`` import this when they meet such data. For a pickle, pass
the module itself: ``torch.load(path, weights_only=False, pickle_module=torchdt.migrations)``.

======  ==========================================================================================
format  differs from the next in that
======  ==========================================================================================
1       some classes have fewer arguments and other defaults, and a state holds no options
2       it has fewer classes
3       each effect is a class that wraps a ``model``, and a mix is ``Mixed``
======  ==========================================================================================
"""

import io
import pickle
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import IO, Any

from torch import Tensor, nn

from torchdt._core.description import (
    SETTINGS,
    STATE_VERSION,
    Description,
    any_class,
    are_equal,
    build,
    decode,
    describe,
    described,
    encode,
    own_class,
    part_names,
    prefixed,
    within,
)
from torchdt._core.request import Request
from torchdt.ops.jumps import choose_blend

__all__ = ["Unpickler", "load", "loads"]

State = dict[str, Tensor]

# Each former wrapper's effect, and the tensors of which any one identifies it in a state.
WRAPPERS = {
    "WithSolids": ("Replay", {"held"}),
    "Relit": ("Relight", {"glow"}),
    "Steered": ("Steering", {"speed", "drift", "angle", "zoom", "contrast"}),
    "Masked": ("Mask", {"still"}),
    "Rescaled": ("Resize", set[str]()),
}
# Options that keep an effect as its wrapper was.
EFFECT_OPTIONS: dict[str, dict[str, Any]] = {"Replay": {"length_weight": 0.25}}
FORMER_PACKAGES = "torchdt.scaling", "torchdt.directing", "torchdt.regions"
# Attributes that a class has gained, with the values that keep its old behaviour.
ADDED_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "FlowTexture": {"lifetime": 1},
    "LLE": {"blend": 1},
    "LinearDynamics": {"lagged": None},
    "PatchTexture": {"grain": 0},
    "Quilt": {"match": "pixels"},
    "VideoTexture": {"align": True},
}
# Options of `fit` whose default has changed since format 1: (part, attribute, old default).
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


def upgraded(
    description: Description, tensors: State, find_class: Callable[[str], Any]
) -> tuple[Description, State]:
    """Convert a model's description and tensors to format 4. Those in it already are unchanged."""
    is_wrapper = description["class"] in WRAPPERS and "model" in description["parts"]
    if is_wrapper:
        description, tensors = _as_pipeline(description, tensors)
    elif description["class"] == "Mixed":
        description, tensors = _as_mix(description, tensors)
    parts = dict(description["parts"])
    result = {key: x for key, x in tensors.items() if key.partition(".")[0] not in parts}
    for name, part in parts.items():
        parts[name], entries = upgraded(part, within(tensors, f"{name}."), find_class)
        result |= prefixed(entries, f"{name}.")
    description = description | {"parts": parts}
    if is_wrapper and "resize" in parts and any(key.endswith(".drift") for key in result):
        result |= _drifts_in_output_pixels(build(description, result, find_class))
    return description, result


def _as_pipeline(description: Description, tensors: State) -> tuple[Description, State]:
    """Flatten nested wrappers. Their order is kept, even where a new model's would differ."""
    kind = "Rescaled" if description["class"] == "Rescaled" else "Pipeline"
    effects: list[tuple[Description, State]] = []
    while description["class"] in WRAPPERS and "model" in description["parts"]:
        name = WRAPPERS[description["class"]][0]
        effect = {
            "class": name,
            "options": description["options"] | EFFECT_OPTIONS.get(name, {}),
            "parts": {},
        }
        effects.insert(0, (effect, _own_tensors(tensors)))
        description, tensors = description["parts"]["model"], within(tensors, "model.")
    parts, tensors = {"source": description}, prefixed(tensors, "source.")
    names = part_names(effect["class"] for effect, _ in effects)
    for name, (effect, own) in zip(names, effects, strict=True):
        parts[name] = effect
        tensors |= prefixed(own, f"{name}.")
    return {"class": kind, "options": {}, "parts": parts}, tensors


def _as_mix(description: Description, tensors: State) -> tuple[Description, State]:
    """Rename a mix's weights, and describe each model that it repeats, which format 3 omitted."""
    states = {name: within(tensors, f"{name}.") for name in _members(tensors)}
    known, parts = description["parts"], {}
    for name, state in states.items():
        twins = (other for other in known if are_equal(states[other], state))
        parts[name] = known[name if name in known else next(twins, name)]
    members = {key: x for key, x in tensors.items() if "." in key}
    mix = {"class": "Mix", "options": {"tolerance": None}, "parts": parts}
    return mix, members | _mix_weights(tensors["weights"])


def _members(tensors: State) -> list[str]:
    return [f"model{index}" for index in range(tensors["weights"].shape[-3])]


def _mix_weights(weights: Tensor) -> State:
    return {"weights": weights[..., 0, 0]} if weights.shape[-2:] == (1, 1) else {"maps": weights}


def _own_tensors(tensors: State) -> State:
    return {k: x for k, x in tensors.items() if "." not in k and k not in (SETTINGS, STATE_VERSION)}


def _drifts_in_output_pixels(pipeline: Any) -> State:
    """Return a pipeline's drifts by key, given that they are in the pixels that they move."""
    chain, names = pipeline._chain, {part: name for name, part in pipeline.named_children()}
    requests = chain.requests(Request((), None, pipeline.frame_shape, loop=False))
    return {
        f"{names[effect]}.drift": effect.drift * request.scale
        for effect, request in zip(chain.effects, requests[1:], strict=True)
        if getattr(effect, "drift", None) is not None and request.scale != 1
    }


def upgraded_state(receiver: Any, state: State) -> State:
    """Convert a module's ``state_dict`` to format 4, and prepare ``receiver`` to load it."""
    if _entries_for(receiver, {"Pipeline": True, "Mix": True}):
        description, state = upgraded(_described(state, receiver), state, any_class)
        return state | {SETTINGS: encode(description)}
    if SETTINGS in state or STATE_VERSION in state:
        return state
    for telltales, upgrade in _entries_for(receiver, _FORMAT_1_UPGRADES):
        if not any(key.startswith(tuple(telltales.split())) for key in state):
            continue  # a partial state
        if hasattr(receiver, "sample"):  # one warning for a model, and none for its parts
            warnings.warn(
                f"this state_dict has no settings or state_version entry, so the "
                f"{type(receiver).__name__} loads it as one from torchdt 0.1, with the defaults of "
                "that version; if it is newer, keep those entries when you filter or average it",
                stacklevel=2,
            )
        upgrade(receiver, state)
    return state


def _described(state: State, receiver: Any, effects: list[Any] | None = None) -> Description:
    """Describe the writer of a state, taking from ``receiver`` any options that it lacks."""
    if SETTINGS in state:
        return decode(state[SETTINGS])
    is_wrapped = effects is not None or within(state, "model.")
    if hasattr(receiver, "effects") and is_wrapped:
        receiver, effects = receiver.source, receiver.effects
    if effects is not None and (inner := within(state, "model.")) and "model" not in dir(receiver):
        spare = {type(effect).__name__: effect for effect in effects}  # the last of each class
        found = (name for name, (_, telltales) in WRAPPERS.items() if telltales & state.keys())
        name = next(found, "Rescaled" if "Resize" in spare else "Steered")
        effect = spare.get(WRAPPERS[name][0])
        model = _described(inner, receiver, [other for other in effects if other is not effect])
        options = describe(effect)["options"] if effect else {}
        return {"class": name, "options": options, "parts": {"model": model}}
    if within(state, "model0.") and "weights" in state and state["weights"].ndim > 2:
        parts = {
            name: _described(within(state, f"{name}."), getattr(receiver, name, receiver), [])
            for name in _members(state)
        }
        return {"class": "Mixed", "options": {}, "parts": parts}
    return described(state, receiver)


def _entries_for(instance: Any, table: Mapping[str, Any]) -> list[Any]:
    """Return a table's entries for the library classes that an object is an instance of."""
    classes = (cls for cls in type(instance).__mro__ if cls.__module__.startswith("torchdt."))
    return [table[cls.__name__] for cls in classes if cls.__name__ in table]


def _reset_added_options(module: Any, state: State) -> None:
    for added in _entries_for(module, ADDED_ATTRIBUTES):
        vars(module).update(added)


def _upgrade_latent(model: Any, state: State) -> None:
    """Restore the old defaults, among them the closed loop that ``LLETexture`` had."""
    for changed in _entries_for(model, CHANGED_DEFAULTS):
        for option in changed.keys() - getattr(model, "_given_options", changed):
            part, attribute, value = changed[option]
            setattr(getattr(model, part), attribute, value)
    closed_loop = own_class("ClosedLoop")
    if "dynamics.excitation" in state and not isinstance(model.dynamics, closed_loop):
        like = next(iter(model.embedding.state_dict().values()))
        loop = closed_loop.fit(state["dynamics.states"]).to(like)
        loop.blend = choose_blend(state["dynamics.distances"])
        model.dynamics = loop.trainable() if list(model.dynamics.parameters()) else loop


def _upgrade_patch_model(model: Any, state: State) -> None:
    """Refit the clip of the quilt or video texture that ``"auto"`` chose in version 0.1."""
    if "distances" in state and "clip" in state:
        for name in ("distances", "cues", "activity"):
            state.pop(name, None)
        state.update(model.fit(state["clip"], layout=model.layout).state_dict())


# For each class: the starts of keys that show a state to be whole, and the upgrade.
_FORMAT_1_UPGRADES: dict[str, tuple[str, Callable[[Any, State], None]]] = {
    "LatentTexture": ("dynamics.", _upgrade_latent),
    "LinearDynamics": ("colouring", _reset_added_options),
    "PatchTexture": ("distances prices", _upgrade_patch_model),
    "Quilt": ("cues", _reset_added_options),
    "VideoTexture": ("distances", _reset_added_options),
}


class Former(nn.Module):
    """Stands for a class that no longer exists, until its pickle has been read."""


class Unpickler(pickle.Unpickler):
    """Reads a pickle of any release, and brings each model in it up to date."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith(FORMER_PACKAGES) and name in (*WRAPPERS, "Mixed"):
            return type(name, (Former,), {})
        return super().find_class(module, name)

    def load(self) -> Any:
        result = super().load()
        # The memo lists every object, however deep in a user's containers it lies.
        objects: Iterable[Any] = self.memo.copy().values()
        modules = [x for x in objects if isinstance(x, nn.Module)]
        for module in modules:
            _update_attributes(module)
        for former, model in [(x, self._converted(x)) for x in modules if isinstance(x, Former)]:
            # In place, since other objects refer to it.
            former.__dict__ = vars(model) | {"training": former.training}
            former.__class__ = type(model)
        return result

    def _converted(self, model: Any) -> Any:
        """Return the present form of a model, which may be of a former class."""
        if not isinstance(model, Former):
            return model
        if (kind := type(model).__name__) == "Mixed":
            members = {name: self._converted(member) for name, member in model._modules.items()}
            return own_class("Mix")(**_mix_weights(model.get_buffer("weights")), **members)
        effects: list[nn.Module] = []
        while isinstance(model, Former) and type(model).__name__ in WRAPPERS:
            fields = model._buffers | model._parameters | vars(model)["_options"]
            name = WRAPPERS[type(model).__name__][0]
            effects.insert(0, own_class(name)(**fields | EFFECT_OPTIONS.get(name, {})))
            model = model.model
        pipeline = own_class(kind if kind == "Rescaled" else "Pipeline")._of(
            self._converted(model), effects
        )
        for key, drift in _drifts_in_output_pixels(pipeline).items():
            if "_legacy_load" in type(self).__qualname__:  # which fills its tensors only afterwards
                raise ValueError(
                    "a rescaled, drifting model cannot be converted from PyTorch's legacy format; "
                    "open it with torchdt 0.4, and write it with torchdt.save"
                )
            pipeline.get_submodule(key.removesuffix(".drift")).drift = drift
        return pipeline


def load(file: IO[bytes], **options: Any) -> Any:
    """Like ``pickle.load``, for a pickle of any release."""
    return Unpickler(file, **options).load()


def loads(data: bytes, **options: Any) -> Any:
    """Like ``pickle.loads``, for a pickle of any release."""
    return load(io.BytesIO(data), **options)


def _update_attributes(module: Any) -> None:
    for added in _entries_for(module, ADDED_ATTRIBUTES):
        for name in added.keys() - vars(module).keys():
            vars(module)[name] = module._options[name] = added[name]
    if _entries_for(module, {"Inbetweener": True}):
        module.options.pop("hold_pace", None)
    if hasattr(module, "_options"):
        for name in set(getattr(module, "axes", ())) - set(dir(module)):
            module.register_buffer(name, None)

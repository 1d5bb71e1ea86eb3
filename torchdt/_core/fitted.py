"""The base class of every module whose state comes from a fit."""

import json
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from copy import deepcopy
from itertools import accumulate
from typing import Any, ClassVar, Self, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from torchdt import migrations as compat
from torchdt._core.limits import MAX_METADATA, MAX_NESTING
from torchdt._core.tracing import is_plain, is_transforming
from torchdt.checks import check_axes, check_positive
from torchdt.tensors import widest

# The state_dict key of a module's description, stored as a uint8 tensor of JSON.
SETTINGS = "settings"
# The state_dict key that marks a state as newer than version 0.1. Its value is a float, so that it
# survives checkpoint averaging, which has to drop the settings.
STATE_VERSION = "state_version"

# A module's "class" by name, its "options", and the descriptions of its "parts" (submodules).
Description = dict[str, Any]
Result = TypeVar("Result")

# The cache of `Fitted._cached`, kept outside the modules so that copies and pickles omit it.
# Each entry holds a fingerprint of the module's tensors, the tensors themselves (so that their ids
# cannot be reused), and the results by key.
_CACHE: WeakKeyDictionary[nn.Module, tuple[Any, list[Tensor], dict[Hashable, Any]]] = (
    WeakKeyDictionary()
)
MAX_CACHED_RESULTS = 6  # per module; the oldest is evicted first
# Floor on the RMS that scales a parameter's learning rate, so that one that starts at zero learns.
MIN_PARAMETER_RMS = 1e-4


class Fitted(nn.Module):
    """A module that is fully described by the arguments of its constructor.

    A subclass passes all its arguments to this constructor by name. Those listed in ``axes`` become
    buffers, or parameters if they are ``nn.Parameter``. Modules become submodules, called *parts*.
    The rest are *options*, which must be JSON-serialisable. Saving, loading and :meth:`trainable`
    need nothing more.

    ``load_state_dict`` adopts the tensor shapes, options and parts of the model that was saved.
    """

    axes: ClassVar[dict[str, str]] = {}
    """The axes of each tensor after the optional batch axis, such as ``"C H W"``."""

    learnable: ClassVar[tuple[str, ...]] = ()
    """The tensors that :meth:`trainable` makes parameters. Any values must give a valid model."""

    batch_shape: torch.Size
    """``()`` for one model, ``(B,)`` for a batch."""

    def __init__(self, **fields: Any) -> None:
        super().__init__()
        tensors = {name: fields.pop(name) for name in self.axes}
        present = {name: tensor for name, tensor in tensors.items() if tensor is not None}
        self.batch_shape = check_axes(present, self.axes)
        for name, tensor in tensors.items():
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:  # contiguous, so that a reloaded model rounds exactly as the fitted one does
                self.register_buffer(name, None if tensor is None else tensor.contiguous())
        for name, value in fields.items():
            setattr(self, name, value)
        self._options = {k: v for k, v in fields.items() if not isinstance(v, nn.Module)}

    def trainable(self) -> Self:
        """Return a copy in which the tensors named in ``learnable`` are parameters."""
        copy = deepcopy(self)
        for module in copy.modules():
            for name in module.learnable if isinstance(module, Fitted) else ():
                if (tensor := getattr(module, name)) is not None:
                    setattr(module, name, nn.Parameter(tensor.detach()))
        return copy

    def parameter_groups(self, lr: float = 0.05) -> list[dict[str, Any]]:
        """Return parameter groups for Adam or AdamW, with a learning rate scaled to each tensor.

        Adam changes every element by about the learning rate, but a model's tensors differ in
        magnitude by factors of thousands. So each tensor's rate is ``lr`` times its RMS. Weight
        decay is disabled, since it would fade the texture to black.

        Args:
            lr: The change of a tensor in one step, as a fraction of its RMS.

        Example:
            >>> model = dt.ARTexture.fit(dt.examples.water(8, (16, 16))).trainable()
            >>> optimiser = torch.optim.AdamW(model.parameter_groups())
        """
        lr = check_positive(lr, "lr")
        sizes = {x: float(x.detach().float().square().mean().sqrt()) for x in self.parameters()}
        if not sizes:
            raise ValueError(
                f"this {type(self).__name__} has no parameters; call trainable() first"
            )
        return [
            {"params": [x], "lr": lr * max(size, MIN_PARAMETER_RMS), "weight_decay": 0.0}
            for x, size in sizes.items()
        ]

    def extra_repr(self) -> str:
        shapes = {name: tuple(x.shape) for name, x in self._tensors().items() if x is not None}
        return ", ".join(f"{name}={value}" for name, value in (shapes | self._options).items())

    def __getstate__(self) -> dict[str, Any]:
        # After a differentiable fit, buffers are non-leaf tensors, which cannot be deep-copied.
        buffers = {k: t.detach() if isinstance(t, Tensor) else t for k, t in self._buffers.items()}
        return super().__getstate__() | {"_buffers": buffers}  # type: ignore[no-untyped-call]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        compat.upgrade_pickle(self)

    def _cached(self, key: Hashable, prepare: Callable[[], Result]) -> Result:
        """Return ``prepare()``, cached under ``key`` until the module's own tensors change.

        The result must not refer to the module. Nothing is cached for a module with parameters,
        because updates through ``.data``, as in an exponential moving average, cannot be detected.
        """
        tensors = list(self._state().values())
        if (
            next(self.parameters(), None) is not None
            or any(x.requires_grad or not is_plain(x) or x.is_inference() for x in tensors)
            or is_transforming()
        ):
            return prepare()
        fingerprint = (
            [(id(x), x._version, x.data_ptr()) for x in tensors],
            widest(tensors[0].device),
        )
        known = _CACHE.get(self)
        if known is None or known[0] != fingerprint:
            known = _CACHE[self] = fingerprint, tensors, {}
        results = known[2]
        if key not in results:
            if len(results) == MAX_CACHED_RESULTS:
                del results[next(iter(results))]
            with torch.inference_mode(False):  # autograd may use the result later
                results[key] = prepare()
        return results[key]

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        _CACHE.pop(self, None)
        return super()._apply(*args, **kwargs)  # type: ignore[no-untyped-call]

    def _tensors(self) -> dict[str, Tensor | None]:
        """Return the tensors named in ``axes`` as stored, or ``None`` where there is none."""
        return {name: self._parameters.get(name, self._buffers.get(name)) for name in self.axes}

    def _state(self) -> dict[str, Tensor]:
        """Return the tensors named in ``axes`` that exist, with any parametrisation applied."""
        found = {k: getattr(self, k) if x is None else x for k, x in self._tensors().items()}
        return {name: x for name, x in found.items() if x is not None}

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self._options:
            state[prefix + STATE_VERSION] = torch.tensor(2.0, device="cpu")
            try:
                state[prefix + SETTINGS] = encode(describe(self))
            except TypeError:  # a user's model, whose options are not JSON-serialisable
                return

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + SETTINGS not in state and prefix + STATE_VERSION not in state:
            compat.upgrade_state(self, state, prefix)
        state.pop(prefix + STATE_VERSION, None)
        own, settings = describe(self), state.pop(prefix + SETTINGS, None)
        tensors = {k.removeprefix(prefix): x for k, x in state.items() if k.startswith(prefix)}
        saved = None
        try:
            saved = own if settings is None else decode(settings)
            classes = {cls.__name__: cls for cls in _subclasses(Fitted)}
            classes[saved["class"]] = type(self)
            self._adopt_structure(build(saved, tensors, classes, self))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            # A partial state cannot be built into a model, but PyTorch reports its missing keys.
            # It would not notice different options, so those are reported here.
            if settings is not None and saved != decode(encode(own)):
                errors = rest[-1]
                errors.append(f"{prefix}{SETTINGS} do not match a {type(self).__name__}: {error!r}")
        super()._load_from_state_dict(state, prefix, *rest)

    def _adopt_structure(self, other: "Fitted") -> None:
        """Adopt the options and submodule classes of ``other``, and resize tensors to match."""
        like = next(x for x in (*self.parameters(), *self.buffers()) if x.is_floating_point())
        trains = any(parameter.requires_grad for parameter in self.parameters())
        for (name, own), new in zip(
            self._tensors().items(), other._tensors().values(), strict=True
        ):
            if new is None:
                setattr(self, name, None)
            elif own is None:
                empty = like.new_empty(new.shape)
                learns = name in self._parameters or (trains and name in self.learnable)
                setattr(self, name, nn.Parameter(empty) if learns else empty)
            elif own.shape != new.shape and isinstance(own, nn.Parameter):
                own.data, own.grad = own.new_empty(new.shape), None  # an optimiser may hold it
            elif own.shape != new.shape:
                setattr(self, name, own.new_empty(new.shape))
        for name, part in other.named_children():
            if isinstance(part, Fitted) and type(part) is not type(getattr(self, name)):
                part = deepcopy(part).to(like)
                setattr(self, name, part.trainable() if trains else part)
        internals = vars(nn.Module())
        vars(self).update({k: v for k, v in vars(other).items() if k not in internals})


def describe(module: Fitted) -> Description:
    """Return a module's class name and options, and the same for its ``Fitted`` submodules."""
    return {
        "class": type(module).__name__,
        "options": {name: getattr(module, name) for name in module._options},
        "parts": {
            k: describe(part) for k, part in module.named_children() if isinstance(part, Fitted)
        },
    }


def build(
    description: Description,
    tensors: Mapping[str, Tensor],
    classes: Mapping[str, type[Fitted]],
    like: nn.Module | None = None,
) -> Fitted:
    """Construct a module from its description and its ``state_dict``.

    Args:
        description: The result of :func:`describe`.
        tensors: The ``state_dict``, whose tensors are used without copying.
        classes: The classes that the description may name.
        like: A module that supplies the submodules without a description, such as a user's network.
    """
    existing = dict(like.named_children()) if like else {}
    parts = {name: part for name, part in existing.items() if not isinstance(part, Fitted)}
    for name, part in description["parts"].items():
        within = {k.partition(".")[2]: x for k, x in tensors.items() if k.startswith(f"{name}.")}
        parts[name] = build(part, within, classes, existing.get(name))
    others = {SETTINGS, STATE_VERSION, *parts}
    own = {k: x for k, x in tensors.items() if k.partition(".")[0] not in others}
    return classes[description["class"]](**own, **parts, **description["options"])


def combined(modules: Sequence[Any], function: Callable[[str, list[Any]], Tensor]) -> Any:
    """Build a module like the first of ``modules``, by combining their tensors name by name.

    ``function`` receives a tensor's name, and a list of that tensor in each module, with ``None``
    where it is missing. A submodule that is not ``Fitted`` has no batch axis, so the first
    module's is reused.
    """
    states = [module._state() for module in modules]
    names = dict.fromkeys(name for state in states for name in state)
    fields: dict[str, Any] = {k: function(k, [state.get(k) for state in states]) for k in names}
    for name, part in modules[0].named_children():
        if name != "parametrizations":
            parts = [getattr(module, name) for module in modules]
            shared = not isinstance(part, Fitted) or part.batch_shape != modules[0].batch_shape
            fields[name] = part if shared else combined(parts, function)
    kind = type_before_parametrizations(modules[0])
    return kind(**fields, **describe(modules[0])["options"])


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
    """Parse untrusted JSON, after checking its length and nesting depth."""
    if len(text) > MAX_METADATA:
        raise ValueError(f"its description is over the limit of {MAX_METADATA:,} characters")
    depths = accumulate((sign in "[{") - (sign in "]}") for sign in text)
    if max(depths, default=0) > MAX_NESTING:
        raise ValueError(f"its description nests deeper than the limit of {MAX_NESTING}")
    return json.loads(text)


def _subclasses(cls: type[Fitted]) -> Iterator[type[Fitted]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)

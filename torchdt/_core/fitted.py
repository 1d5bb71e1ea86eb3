"""The base class of every module whose state comes from a fit."""

from collections.abc import Callable, Hashable, Sequence
from copy import copy, deepcopy
from itertools import chain
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from torchdt._core import description
from torchdt._core.cache import CACHES, Result, cache_of
from torchdt._core.description import FORMAT_VERSION, SETTINGS, STATE_VERSION, describe, parts_of
from torchdt.checks import check_axes, check_positive

Module = TypeVar("Module", bound=nn.Module)

# Floor on the RMS that scales a parameter's learning rate, so that one that starts at zero learns.
MIN_PARAMETER_RMS = 1e-4
OTHER_CLASS = (
    "a state_dict restores only a model of the same class, or one with effects; dt.save and "
    "dt.load restore any model"
)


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

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        is_own = cls.__module__.startswith("torchdt.")
        (description.OWN_CLASSES if is_own else description.USER_CLASSES)[cls.__name__] = cls

    def __init__(self, **fields: Any) -> None:
        super().__init__()
        tensors = {name: fields.pop(name) for name in self.axes}
        present = {name: tensor for name, tensor in tensors.items() if tensor is not None}
        self.batch_shape = self._check_axes(present)
        for name, tensor in tensors.items():
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:  # contiguous, so that a reloaded model rounds exactly as the fitted one does
                self.register_buffer(name, None if tensor is None else tensor.contiguous())
        for name, value in fields.items():
            if name in vars(self) or callable(getattr(type(self), name, None)):
                raise TypeError(f"{type(self).__name__} has no option {name}")
            setattr(self, name, value)
        self._options = {k: v for k, v in fields.items() if not isinstance(v, nn.Module)}

    def trainable(self) -> Self:
        """Return a copy in which the tensors named in ``learnable`` are parameters."""
        result, memories = deepcopy(self), set()
        for module in result.modules():
            for name in module.learnable if isinstance(module, Fitted) else ():
                if (tensor := getattr(module, name)) is not None:
                    # A model that a mix uses twice shares its memory, which parameters must not.
                    own = tensor.detach().clone() if tensor.data_ptr() in memories else tensor
                    memories.add(tensor.data_ptr())
                    setattr(module, name, nn.Parameter(own.detach()))
        return result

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
        self._settle()
        # After a differentiable fit, buffers are non-leaf tensors, which cannot be deep-copied.
        buffers = {k: t.detach() if isinstance(t, Tensor) else t for k, t in self._buffers.items()}
        return super().__getstate__() | {"_buffers": buffers}  # type: ignore[no-untyped-call]

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        """Construct the module from its tensors, parts and options."""
        return cls(**fields)

    def _check_axes(self, tensors: dict[str, Tensor]) -> torch.Size:
        """Check the constructor's tensors against ``axes``, and return their batch shape."""
        return check_axes(tensors, self.axes)

    def _settle(self) -> None:
        """Bring the stored tensors up to date, before they are read."""

    def _cached(self, key: Hashable, prepare: Callable[[], Result]) -> Result:
        """Return ``prepare()``, cached under ``key`` until the module's own tensors change.

        The result must not refer to the module.
        """
        cache = cache_of(self, list(self._state().values()))
        return prepare() if cache is None else cache.get(key, prepare)

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        self._settle()
        CACHES.pop(self, None)
        return super()._apply(*args, **kwargs)  # type: ignore[no-untyped-call]

    def _tensors(self) -> dict[str, Tensor | None]:
        """Return the tensors named in ``axes`` as stored, or ``None`` where there is none."""
        self._settle()
        return {name: self._parameters.get(name, self._buffers.get(name)) for name in self.axes}

    def _state(self) -> dict[str, Tensor]:
        """Return the tensors named in ``axes`` that exist, with any parametrisation applied."""
        found = {k: getattr(self, k) if x is None else x for k, x in self._tensors().items()}
        return {name: x for name, x in found.items() if x is not None}

    def _valid_state(self) -> dict[str, Tensor]:
        """Return :meth:`_state`, with values that training has pushed out of range folded back."""
        return self._state()

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        self._settle()
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self._has_settings:
            state[prefix + STATE_VERSION] = torch.tensor(float(FORMAT_VERSION), device="cpu")
            try:
                state[prefix + SETTINGS] = description.encode(describe(self))
            except TypeError:  # a user's model, whose options are not JSON-serialisable
                return

    @property
    def _has_settings(self) -> bool:
        return bool(self._options or parts_of(self))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        entries, errors = description.within(state, prefix), rest[-1]
        version = round(float(entries.get(STATE_VERSION, 0)))
        if entries and self._has_settings and version < FORMAT_VERSION:
            from torchdt.migrations import upgraded_state

            entries = upgraded_state(self, entries)
        if (error := self._adopt_state(entries)) is not None:
            kind = type(self).__name__
            errors.append(f"{prefix}{SETTINGS} do not match a {kind}: {error!r}; {OTHER_CLASS}")
        entries = {k: x for k, x in entries.items() if k not in (SETTINGS, STATE_VERSION)}
        description.replace_within(state, prefix, entries)
        # Another model may share the buffers, so they are not overwritten in place.
        for name in entries.keys() & self._buffers.keys():
            if (buffer := self._buffers[name]) is not None:
                self._buffers[name] = buffer.detach().clone()
        super()._load_from_state_dict(state, prefix, *rest)

    def _adopt_state(self, entries: dict[str, Tensor]) -> Exception | None:
        """Take on the structure of the module that wrote a state, or return why that fails.

        A partial state cannot be built into a model either, but PyTorch reports its missing keys.
        """
        own = saved = describe(self)
        try:
            saved = description.described(entries, self)
            kinds = {saved["class"]: type_before_parametrizations(self)}
            other = description.build(
                saved, entries, lambda name: kinds.get(name) or description.any_class(name), self
            )
            self._adopt_structure(other)
        except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
            is_same = saved == own or (SETTINGS in entries and saved == _as_json(own))
            # An earlier release's wrapper may have no settings, but its parts do.
            parts = {key.partition(".")[0] for key in entries if key.endswith(f".{SETTINGS}")}
            return None if is_same and parts <= self._modules.keys() else error
        return None

    def _adopt_structure(self, other: "Fitted") -> None:
        """Adopt the options and parts of ``other``, and resize tensors to match."""
        floats = (x for x in chain(self.parameters(), self.buffers()) if x.is_floating_point())
        like = next(floats, torch.empty(0))
        for (name, own), new in zip(
            self._tensors().items(), other._tensors().values(), strict=True
        ):
            if new is None:
                setattr(self, name, None)
            elif own is None:
                empty = like.new_empty(new.shape)
                learns = name in self._parameters or (_trains(self) and name in self.learnable)
                setattr(self, name, nn.Parameter(empty) if learns else empty)
            elif own.shape != new.shape and isinstance(own, nn.Parameter):
                own.data, own.grad = own.new_empty(new.shape), None  # an optimiser may hold it
            elif own.shape != new.shape:
                setattr(self, name, own.new_empty(new.shape))
        previous, self._modules = self._modules, dict(other._modules)
        for name, part in parts_of(other).items():
            if type(part) is type(previous.get(name)):
                self._modules[name] = previous[name]
                getattr(self, name)._adopt_structure(part)
            else:  # a new part trains if the one that it replaces did, or else the first
                trains = _trains(previous.get(name) or next(iter(previous.values()), None) or self)
                part = deepcopy(part).to(like)
                self._modules[name] = part.trainable() if trains else part
        internals = vars(nn.Module())
        vars(self).pop("_refit", None)  # it described the previous fit
        vars(self).update({k: v for k, v in vars(other).items() if k not in internals})


def _trains(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())


def _as_json(value: Any) -> Any:
    return description.decode(description.encode(value))


def aliased(module: Module) -> Module:
    """Return a module for another to hold, so that moving or loading that one leaves this alone.

    It shares the tensors and the cache, and so costs nothing. A module with parameters is returned
    itself, since training it through the holder is the purpose.
    """
    if torch.compiler.is_compiling() or next(module.parameters(), None) is not None:
        return module
    alias = object.__new__(type(module))
    if isinstance(module, Fitted) and (cache := cache_of(module, list(module._state().values()))):
        CACHES[alias] = cache
    for name, value in vars(module).items():
        vars(alias)[name] = copy(value) if isinstance(value, dict | set) else value
    alias._modules = {name: part and aliased(part) for name, part in module._modules.items()}
    return alias


def combined(modules: Sequence[Any], function: Callable[[str, list[Any]], Tensor]) -> Any:
    """Build a module like the first of ``modules``, by combining their tensors name by name.

    ``function`` receives a tensor's name, and a list of that tensor in each module, with ``None``
    where it is missing. What lacks the batch axis, such as a user's network, is taken from the
    first module.
    """
    first, states = modules[0], [module._state() for module in modules]
    fields: dict[str, Any] = {}
    for name in dict.fromkeys(name for state in states for name in state):
        tensors = [state.get(name) for state in states]
        is_shared = first.batch_shape and tensors[0].ndim == len(first.axes[name].split())
        fields[name] = tensors[0] if is_shared else function(name, tensors)
    for name, part in first._modules.items():
        if name != "parametrizations":
            parts = [getattr(module, name) for module in modules]
            is_shared = not isinstance(part, Fitted) or part.batch_shape != first.batch_shape
            fields[name] = part if is_shared else combined(parts, function)
    kind: Any = type_before_parametrizations(first)
    return kind._from_fields(**fields, **describe(first)["options"])

"""The base of every module whose state comes from a fit."""

from copy import deepcopy
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchdt.checks import check_axes


class Fitted(nn.Module):
    """A module that the arguments of its constructor describe in full.

    A subclass hands all its arguments to this constructor by name. Those listed in ``axes`` become
    buffers, modules become submodules, and the rest are options, which must suit JSON. That is all
    that saving, loading and :meth:`trainable` need to know.
    """

    axes: ClassVar[dict[str, str]] = {}
    """The axes of each tensor after the optional batch axis, such as ``"C H W"``."""

    learnable: ClassVar[tuple[str, ...]] = ()
    """The tensors that :meth:`trainable` frees. The model must be valid for any values of them."""

    batch_shape: torch.Size
    """``()`` for one model, ``(B,)`` for a batch."""

    def __init__(self, **fields: Any) -> None:
        super().__init__()
        tensors = {name: fields.pop(name) for name in self.axes}
        present = {name: tensor for name, tensor in tensors.items() if tensor is not None}
        self.batch_shape = check_axes(present, self.axes)
        for name, tensor in tensors.items():
            # One layout, so that a saved model repeats the arithmetic of the fitted one exactly.
            self.register_buffer(name, None if tensor is None else tensor.contiguous())
        for name, value in fields.items():
            setattr(self, name, value)
        self._options = {k: v for k, v in fields.items() if not isinstance(v, nn.Module)}

    def trainable(self) -> Self:
        """Return a copy whose continuous state is ``nn.Parameter``s; the class lists them."""
        copy = deepcopy(self)
        for module in copy.modules():
            for name in module.learnable if isinstance(module, Fitted) else ():
                if (tensor := getattr(module, name)) is not None:
                    setattr(module, name, nn.Parameter(tensor.detach()))
        return copy

    def extra_repr(self) -> str:
        tensors = {**self._buffers, **self._parameters}
        shapes = {k: tuple(t.shape) for k in self.axes if (t := tensors.get(k)) is not None}
        return ", ".join(f"{name}={value}" for name, value in (shapes | self._options).items())

    def __getstate__(self) -> dict[str, Any]:
        # A differentiable fit leaves buffers inside a graph, which cannot be copied or pickled.
        buffers = {k: t.detach() if isinstance(t, Tensor) else t for k, t in self._buffers.items()}
        return super().__getstate__() | {"_buffers": buffers}  # type: ignore[no-untyped-call]

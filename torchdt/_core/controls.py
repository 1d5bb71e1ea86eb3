"""Validation of the controls: the arguments of ``Texture.steered``."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdt._core.limits import MAX_SPEED
from torchdt._core.tracing import expect
from torchdt.checks import check_numbers, device_of
from torchdt.tensors import widest

Control = float | Tensor
Drift = Sequence[Control] | Tensor

# The value at which each control has no effect.
NEUTRAL = {"speed": 1, "drift": (0, 0), "angle": 0, "zoom": 1, "contrast": 1}


class Controls(NamedTuple):
    """Each control as a tensor ``([B])``, or ``None`` if it has no effect."""

    speed: Tensor | None
    drift: Tensor | None  # ([B,] 2)
    angle: Tensor | None
    zoom: Tensor | None
    contrast: Tensor | None
    batch_shape: torch.Size

    @classmethod
    def checked(cls, mean: Tensor, **given: Any) -> "Controls":
        """Check the controls of a model whose mean colour is ``([B,] C)``."""
        controls: dict[str, Tensor | None] = {}
        batches = {"the model": mean.shape[:-1]}
        for name, value in given.items():
            # Keep a tensor even at its neutral value, since it may need a gradient.
            if _is_neutral(name, value):
                controls[name] = None
                continue
            controls[name] = tensor = _checked(name, value).to(mean.device, widest(mean.device))
            batches[name] = tensor.shape[:-1] if name == "drift" else tensor.shape
        sizes = {shape for shape in batches.values() if shape}
        if len(sizes) > 1 or any(len(shape) > 1 for shape in sizes):
            listed = ", ".join(f"{tuple(n)} in {name}" for name, n in batches.items() if n)
            raise ValueError(
                "the controls may have one batch axis, whose size must be the same in all of them "
                f"and in a batched model; got {listed}"
            )
        if (0,) in sizes:
            raise ValueError("a batch of controls must not be empty")
        return cls(**controls, batch_shape=max(batches.values()))

    @property
    def given(self) -> dict[str, Tensor]:
        """The controls that have an effect, by name."""
        return {name: x for name in NEUTRAL if (x := getattr(self, name)) is not None}

    @property
    def warps(self) -> bool:
        return self.zoom is not None or self.angle is not None


def _is_neutral(name: str, value: Any) -> bool:
    parts = value if isinstance(value, list | tuple) else [value]
    plain = tuple(x if isinstance(x, Real) else None for x in parts)
    return (plain if parts is value else plain[0]) == NEUTRAL[name]


def _checked(name: str, value: Any) -> Tensor:
    device = device_of(value)
    tensor = _drift(value, device) if name == "drift" else check_numbers(value, name, device)
    expect(tensor.abs() < math.inf, f"{name} holds NaN or infinite values")
    if name in ("speed", "zoom"):
        expect(tensor > 0, f"{name} must be positive")
    if name == "speed":
        expect(tensor <= MAX_SPEED, f"speed is over the limit of {MAX_SPEED:,}")
    if name == "contrast":
        expect(tensor >= 0, "contrast must be zero or positive")
    return tensor


def _drift(value: Any, device: torch.device) -> Tensor:
    """Return ``([B,] 2)`` from rows of ``(x, y)``, or from an x and a y that may be tensors."""
    if isinstance(value, list | tuple) and any(isinstance(part, Tensor) for part in value):
        parts = [check_numbers(part, "drift", device) for part in value]
        if len({part.shape for part in parts if part.ndim}) > 1:
            raise ValueError("the x and y components of drift must have the same shape")
        drift = torch.stack(torch.broadcast_tensors(*parts), -1)
    else:
        drift = check_numbers(value, "drift", device)
    if drift.shape[-1:] != (2,):
        raise ValueError(f"drift must be (x, y), or ([B,] 2); got shape {tuple(drift.shape)}")
    return drift

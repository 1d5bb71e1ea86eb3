"""Validation of the controls: the arguments of ``Texture.steered``."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdt._core.limits import MAX_SPEED
from torchdt._core.tracing import expect
from torchdt.checks import check_numbers, common_batch, device_of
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
    history: int | None = None
    """How many frames the given noise has beyond the output's. A graph cannot ask the speed."""

    @classmethod
    def checked(cls, mean: Tensor, **given: Any) -> "Controls":
        """Check the controls of a model whose mean colour is ``([B,] C)``."""
        controls: dict[str, Any] = {}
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
        return cls(**controls, batch_shape=common_batch(batches.values(), "the controls"))

    @property
    def given(self) -> dict[str, Tensor]:
        """The controls that have an effect, by name."""
        return {name: x for name in NEUTRAL if (x := getattr(self, name)) is not None}

    @property
    def warps(self) -> bool:
        return self.zoom is not None or self.angle is not None


def per_frame(given: dict[str, Any], count: int, frames: int, like: Tensor) -> dict[str, Tensor]:
    """Check controls that may change over time. Return each as ``(count, frames, 1 or 2)``."""
    controls = {}
    for name, value in given.items():
        pair = (2,) if name == "drift" else ()
        tensor = _as_tensor(name, value, like.device, like.dtype)
        shape = tensor.shape[: tensor.ndim - len(pair)]
        if len(shape) > 2 or any(
            x not in (1, n) for x, n in zip(shape, (count, frames), strict=False)
        ):
            raise ValueError(
                f"{name} must have shape {pair}, {(count, *pair)} or {(count, frames, *pair)}: one "
                f"value, one for each clip or one for each frame; got {tuple(tensor.shape)}"
            )
        tensor = tensor if pair else tensor.unsqueeze(-1)
        tensor = tensor.unsqueeze(1) if len(shape) == 1 else tensor
        controls[name] = tensor.expand(count, frames, -1)
    values = torch.cat(list(controls.values()), -1)
    expect(values.abs() < math.inf, "a control holds NaN or infinite values")
    expect(controls["zoom"] > 0, "zoom must be positive")
    return controls


def _is_neutral(name: str, value: Any) -> bool:
    parts = value if isinstance(value, list | tuple) else [value]
    plain = tuple(x if isinstance(x, Real) else None for x in parts)
    return (plain if parts is value else plain[0]) == NEUTRAL[name]


def _checked(name: str, value: Any) -> Tensor:
    device = device_of(value)
    tensor = _as_tensor(name, value, device, widest(device))
    expect(tensor.abs() < math.inf, f"{name} holds NaN or infinite values")
    if name in ("speed", "zoom"):
        expect(tensor > 0, f"{name} must be positive")
    if name == "speed":
        expect(tensor <= MAX_SPEED, f"speed is over the limit of {MAX_SPEED:,}")
    if name == "contrast":
        expect(tensor >= 0, "contrast must be zero or positive")
    return tensor


def _as_tensor(name: str, value: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Convert a control. A drift is rows of ``(x, y)``, or an x and a y that may be tensors."""
    is_pair = name == "drift" and isinstance(value, list | tuple)
    if not (is_pair and any(isinstance(part, Tensor) for part in value)):
        tensor = check_numbers(value, name, device, dtype)
    else:
        parts = [check_numbers(part, name, device, dtype) for part in value]
        if len({part.shape for part in parts if part.ndim}) > 1:
            raise ValueError("the x and y components of drift must have the same shape")
        tensor = torch.stack(torch.broadcast_tensors(*parts), -1)
    if name == "drift" and tensor.shape[-1:] != (2,):
        raise ValueError(f"drift must be (x, y), or ([B,] 2); got shape {tuple(tensor.shape)}")
    return tensor

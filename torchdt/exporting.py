"""``export_onnx``: one step of a model, for runtimes without PyTorch."""

import warnings
from copy import deepcopy
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn

from torchdt.io.files import PathLike, atomic_write
from torchdt.texture import Texture


def export_onnx(
    model: Texture, path: PathLike, size: tuple[int, int] | None = None, *, overwrite: bool = False
) -> None:
    """Write a model's ``step`` as one ONNX file, in float32. It needs the ``onnx`` extra.

    The inputs are ``state`` and ``noise``, and the outputs ``frame`` and ``next_state``. The first
    state and each step's noise are standard normal. The file states their shapes.

    Args:
        model: A ``NeuralTexture``, an ``ARTexture`` or an ``LDSTexture``.
        path: The file, usually with the suffix ``.onnx``.
        size: The frame size ``(H, W)``, which the file fixes; by default the model's.
        overwrite: Replace an existing file.

    Example:
        >>> dt.export_onnx(dt.ARTexture.fit(dt.examples.water(8, (16, 16))), "water.onnx")
    """
    if not hasattr(model, "_real_step"):
        raise TypeError(
            f"this {type(model).__name__} has no step to export; only the methods neural, ar and "
            "lds have one, and only without effects: a mask, a size, a mix of methods, or "
            "controls that resample the frames, as all but speed do for the neural method"
        )
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise ValueError(
            'export_onnx needs the `onnx` extra: run `pip install ".[onnx]"` in the clone'
        )
    with atomic_write(path, overwrite) as scratch, torch.no_grad():
        own: Any = deepcopy(model).to("cpu", torch.float32).requires_grad_(False)
        state = own.initial_state(size, generator=torch.Generator())
        noise = torch.zeros(own.noise_shape(1, size)).select(len(own.batch_shape), 0)
        own.step(state, noise)  # it refuses what cannot step, before the exporter obscures that
        with warnings.catch_warnings(action="ignore"):  # the exporter's own deprecations
            program = torch.onnx.export(
                _Step(own, state).eval(),
                (state, noise),
                input_names=["state", "noise"],
                output_names=["frame", "next_state"],
                dynamo=True,
                verbose=False,
            )
        assert program is not None
        for node in program.model.graph:  # they hold stack traces, with this machine's paths
            node.metadata_props.clear()
        scratch.write_bytes(program.model_proto.SerializeToString())


class _Step(nn.Module):
    def __init__(self, model: Any, state: Tensor) -> None:
        super().__init__()
        self.step = model._real_step(state)

    def forward(self, state: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self.step(state, noise)

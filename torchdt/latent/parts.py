"""The interfaces of embeddings and dynamics models, and helpers that they share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding

from torchdt._core.fitted import Fitted
from torchdt._core.request import Request
from torchdt.checks import check_finite, check_tensor
from torchdt.linalg.neighbours import centred, gram_of, squared_distances
from torchdt.ops.jumps import distances_in_steps, ping_pong_order
from torchdt.tensors import MAX_BLOCK, as_float, grouped

# Frames are subsampled to at most this number of elements before they are compared, for speed.
MAX_COMPARED_ELEMENTS = 2**14


class Embedding(nn.Module, ABC):
    """A map between flattened frames and low-dimensional states."""

    @abstractmethod
    def encode(self, values: Tensor) -> Tensor:
        """Map ``(..., [B,] T, D)`` to ``(..., [B,] T, d)``."""

    @abstractmethod
    def decode(self, states: Tensor) -> Tensor:
        """Map ``(..., [B,] T, d)`` to ``(..., [B,] T, D)``."""

    def _fitted_states(self, values: Tensor) -> Tensor:
        """Return the states of the frames that the embedding was fitted to."""
        return self.encode(values)

    def _decoded_blocks(self, states: Iterator[Tensor], request: Request) -> Iterator[Tensor]:
        """Decode a stream of states into blocks of flattened frames."""
        # Decoding reads the whole basis, so a block costs little more than a single frame.
        return (self.decode(torch.stack(block, -2)) for block in grouped(states, MAX_BLOCK))


class Dynamics(Fitted, ABC):
    """A random process that generates states. Subclasses provide ``fit(states, frames)``."""

    @abstractmethod
    def _states(self, request: Request) -> Iterator[Tensor]:
        """Yield states ``(*lead, d)``."""

    @property
    def _noise_size(self) -> int | None:
        """The size of the white noise vector per step, or ``None`` if ``noise=`` is unsupported."""
        return None


def check_sequence(values: Any, name: str = "values") -> Tensor:
    """Require a finite ``([B,] T, D)`` of two frames or more, and return it in floating point."""
    check_tensor(values, name, "T, D")
    if values.ndim > 3 or values.shape[-2] < 2 or values.numel() == 0:
        raise ValueError(
            f"{name} must have shape ([B,] T, D) with at least 2 frames, got {tuple(values.shape)}"
        )
    check_finite(values, name)
    return as_float(values)


def combine(weights: Tensor, table: Tensor) -> Tensor:
    """Multiply ``(..., [B,] T, K)`` by ``([B,] K, D)``, never copying the table."""
    table = as_float(table)
    if table.ndim == 2:
        # `mm`, because the rounding of `@` depends on which operands require gradients.
        rows = weights.to(table.dtype).flatten(0, -2)
        return rows.mm(table).unflatten(0, weights.shape[:-1])
    return torch.einsum("...btk,bkd->...btd", weights.to(table.dtype), table)


def prepare_states(states: Tensor, frames: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the states, and the distances between their frames in units of the RMS step.

    A clip that is too short for a jump is first extended by playing it forward and backward.
    """
    frames = (states if frames is None else as_float(frames)).detach()
    order = ping_pong_order(states.shape[-2], states.device)
    subsampled = frames[..., order, :: math.ceil(frames.shape[-1] / MAX_COMPARED_ELEMENTS)]
    _, offsets = centred(subsampled)
    distances = distances_in_steps(squared_distances(gram_of(offsets)))
    return states[..., order, :], distances.to(states.dtype)


def gather_rows(table: Tensor, index: Tensor) -> Tensor:
    """Return the rows ``(*lead, d)`` of ``([B,] T, d)`` at indices of shape ``lead``."""
    if table.ndim == 2:
        return embedding(index, table)
    return table[torch.arange(len(table), device=table.device), index]

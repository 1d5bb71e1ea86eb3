"""An auto-regressive model of the states, stable for any clip."""

import math
from collections.abc import Iterator
from typing import ClassVar, Self

import torch
from torch import Generator, Tensor

from torchdt.checks import choose_count
from torchdt.latent.parts import Dynamics, check_sequence, combine
from torchdt.linalg.matrices import add_ridge
from torchdt.linalg.neighbours import centred
from torchdt.linalg.recurrence import (
    ar_from_covariance,
    contraction,
    drawn_states,
    driven_states,
    free_form,
)
from torchdt.randomness import normal
from torchdt.tensors import as_float, divide, full_precision, has_values, safe_sqrt
from torchdt.texture import Request

MAX_ORDER = 8


def windows(states: Tensor, length: int) -> Tensor:
    """Return each run of ``length`` states ``(..., T, d)`` as one row, the latest first."""
    return states.unfold(-2, length, 1).flip(-1).mT.flatten(-2)


def schwarz_order(states: Tensor) -> int:
    """Return the AR order of centred states with the least Bayesian information criterion."""
    frames, d = states.shape[-2:]
    # Orders that would leave fewer than two frames for each unknown cannot be judged.
    most = min(MAX_ORDER, (frames - 2 * d) // (2 * d + 1))
    if most <= 1 or not has_values(states):
        return 1
    rows = windows(states.detach(), most + 1)
    moments = add_ridge(rows.mT @ rows, 1e-12)
    count = rows.shape[-2]

    def criterion(order: int) -> float:
        end = (order + 1) * d
        residual = moments[..., :end, :end].logdet() - moments[..., d:end, d:end].logdet()
        return float(count * residual.mean()) + order * d * d * math.log(count)

    return min(range(1, most + 1), key=criterion)


def fit_recurrence(offsets: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """Return ``S`` and ``P`` of the whitened recurrence for runs of ``order`` centred states.

    The papers' least squares often gives poles beyond 1; a model from the covariance of consecutive
    runs cannot have them, and keeps both the variance and the size of the steps.
    """
    scale = safe_sqrt(offsets.square().mean(-2, keepdim=True))
    runs = windows(divide(offsets, scale), order)
    pairs = torch.cat([runs[..., :-1, :], runs[..., 1:, :]], -1)
    colouring, transition = ar_from_covariance(pairs.mT @ pairs / pairs.shape[-2])
    return scale.mT * colouring[..., : offsets.shape[-1], :], transition


class LinearDynamics(Dynamics):
    """States ``x = mean + S z``, where ``z' = P z + N w`` is white. All arguments are parameters.

    Args:
        mean: The mean state, ``([B,] d)``.
        colouring: The matrix ``S``, ``([B,] d, order × d)``.
        dynamics: The free matrix that gives ``P`` and ``N``.
    """

    axes: ClassVar = {"mean": "d", "colouring": "d Z", "dynamics": "Z Z"}
    learnable = tuple(axes)

    mean: Tensor
    colouring: Tensor
    dynamics: Tensor

    def __init__(self, mean: Tensor, colouring: Tensor, dynamics: Tensor) -> None:
        super().__init__(mean=mean, colouring=colouring, dynamics=dynamics)

    @classmethod
    @full_precision()
    def fit(cls, states: Tensor, frames: Tensor | None = None, *, order: int | None = None) -> Self:
        """Fit states ``([B,] T, d)``, by default at the order of Schwarz's criterion.

        The ``frames`` behind them are of no use to this dynamics.
        """
        states = check_sequence(states, "states")
        mean, offsets = centred(states.double())
        most = states.shape[-2] - 1
        order = choose_count(
            order, "order", schwarz_order(offsets), most, "one less than the frames"
        )
        colouring, transition = fit_recurrence(offsets, order)
        return cls(mean.to(states), colouring.to(states), free_form(transition).to(states))

    @property
    def order(self) -> int:
        return self.colouring.shape[-1] // self.colouring.shape[-2]

    @property
    def _noise_size(self) -> int:
        return self.dynamics.shape[-1]

    def _states(self, request: Request) -> Iterator[Tensor]:
        mean, colouring = as_float(self.mean), as_float(self.colouring)
        transition, innovation = (m.to(mean) for m in contraction(self.dynamics.double()))

        def step(state: Tensor, noise: Tensor) -> Tensor:
            return matvec(transition, state) + matvec(innovation, noise)

        def draw(generator: Generator | None) -> Iterator[Tensor]:
            while True:
                yield normal((*request.lead, self._noise_size), mean, generator)

        period = request.frames if request.loop else None
        if request.noise is None:
            states = drawn_states(step, draw, period, request.generator, mean.device)
        else:
            states = driven_states(step, request.noise.to(mean).unbind(-2), period)
        return (mean + matvec(colouring, state) for state in states)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply vectors ``(..., [B,] k)`` by ``([B,] d, k)``."""
    return combine(vector.unsqueeze(-2), matrix.mT).squeeze(-2)

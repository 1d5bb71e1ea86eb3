"""An autoregressive (AR) model of the states, which is stable for any clip."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import ClassVar, Self

import torch
from torch import Generator, Tensor

from torchdt._core.request import Request
from torchdt._core.tracing import is_placeholder, uncompiled
from torchdt.checks import check_count, choose_count
from torchdt.latent.parts import Dynamics, check_sequence, combine
from torchdt.linalg.kalman import kalman_filter, observation_noise
from torchdt.linalg.matrices import regularise
from torchdt.linalg.neighbours import centred
from torchdt.linalg.recurrence import (
    Step,
    ar_from_covariance,
    contraction,
    to_unconstrained,
    white_states,
)
from torchdt.randomness import normal
from torchdt.tensors import MAX_BLOCK, as_float, divide, full_precision, grouped, safe_sqrt, widened

MAX_ORDER = 8  # highest AR order that is selected automatically
# If the clip is too short to compare orders on the whole state, they are compared on as many of the
# leading dimensions as allow orders up to FALLBACK_MAX_ORDER.
FALLBACK_MAX_ORDER = 4


def windows(states: Tensor, length: int) -> Tensor:
    """Flatten each window of ``length`` states of ``(..., T, d)`` into a row, latest first."""
    return states.unfold(-2, length, 1).flip(-1).mT.flatten(-2)


def highest_order(frames: int, dimensions: int) -> int:
    """Return the highest AR order that leaves two frames per unknown, enough to estimate it."""
    return min(MAX_ORDER, (frames - 2 * dimensions) // (2 * dimensions + 1))


def order_selection_dimensions(frames: int, dimensions: int) -> int:
    """Return how many leading dimensions of the state are used to select the AR order."""
    if highest_order(frames, dimensions) > 1:
        return dimensions
    return max(1, (frames - FALLBACK_MAX_ORDER) // (2 * FALLBACK_MAX_ORDER + 2))


def schwarz_order(states: Tensor) -> int:
    """Select the AR order of centred states by Schwarz's Bayesian information criterion (BIC)."""
    frames, d = states.shape[-2:]
    max_order = highest_order(frames, d)
    if max_order <= 1 or is_placeholder(states):
        return 1
    rows = windows(states.detach(), max_order + 1)
    moments = regularise(rows.mT @ rows, max(1e-12, torch.finfo(rows.dtype).eps))
    count = rows.shape[-2]

    def criterion(order: int) -> float:
        end = (order + 1) * d
        residual = moments[..., :end, :end].logdet() - moments[..., d:end, d:end].logdet()
        return float(count * residual.mean()) + order * d * d * math.log(count)

    return min(range(1, max_order + 1), key=criterion)


def fit_recurrence(offsets: Tensor, order: int, lagged: int | None = None) -> tuple[Tensor, Tensor]:
    """Fit an AR model to centred states; return the colouring ``S`` and whitened transition ``P``.

    The papers' least-squares fit often has poles outside the unit circle. This fit uses the
    covariance of consecutive windows of ``order`` states instead. It is always stable, and it
    preserves both the variance and the size of the steps. A window holds all of its latest state,
    and the first ``lagged`` dimensions (by default all) of the earlier ones.
    """
    scale = safe_sqrt(offsets.square().mean(-2, keepdim=True))
    standardised = divide(offsets, scale)
    earlier = [standardised[..., order - 1 - lag : -lag, :lagged] for lag in range(1, order)]
    stacked = torch.cat([standardised[..., order - 1 :, :], *earlier], -1)
    pairs = torch.cat([stacked[..., :-1, :], stacked[..., 1:, :]], -1)
    colouring, transition = ar_from_covariance(pairs.mT @ pairs / pairs.shape[-2])
    return scale.mT * colouring[..., : offsets.shape[-1], :], transition


class LinearDynamics(Dynamics):
    """An autoregressive (AR) model of the states: ``x = mean + S z`` and ``z' = P z + N w``.

    ``w`` is white noise, and the whitened state ``z`` has identity covariance. All three tensors
    are trainable.

    Args:
        mean: The mean state, ``([B,] d)``.
        colouring: The matrix ``S``, ``([B,] d, d + (order - 1) × lagged)``.
        dynamics: The unconstrained matrix that parametrises ``P`` and ``N``.
        lagged: How many leading dimensions have lags beyond the first; by default all.

    Example:
        >>> pair = {"embedding": dt.latent.MPPCA.fit, "dynamics": dt.latent.LinearDynamics.fit}
        >>> model = dt.LatentTexture.fit(dt.examples.flag(60, (24, 32)), **pair)
        >>> model.sample(100).shape
        torch.Size([100, 3, 24, 32])

    References:
        Guo, You, Zhu, Mou and Zheng (2015), Chinese Conference on Computer Vision.
        https://doi.org/10.1007/978-3-662-48558-3_29
    """

    axes: ClassVar = {"mean": "d", "colouring": "d Z", "dynamics": "Z Z"}
    learnable = tuple(axes)

    mean: Tensor
    colouring: Tensor
    dynamics: Tensor
    lagged: int | None

    def __init__(
        self, mean: Tensor, colouring: Tensor, dynamics: Tensor, lagged: int | None = None
    ) -> None:
        lagged = None if lagged is None else check_count(lagged, "lagged")
        super().__init__(mean=mean, colouring=colouring, dynamics=dynamics, lagged=lagged)

    @classmethod
    @uncompiled
    @full_precision()
    def fit(cls, states: Tensor, frames: Tensor | None = None, *, order: int | None = None) -> Self:
        """Fit states ``([B,] T, d)``. By default, Schwarz's criterion (BIC) selects the order.

        A clip is seldom long enough to select the order on all dimensions. The criterion is then
        applied to the leading ones, and only they have lags beyond the first. ``frames`` is
        ignored; it is accepted because other dynamics models need it.
        """
        states = check_sequence(states, "states")
        mean, offsets = centred(widened(states))
        lagged = None
        if order is None:
            lagged = order_selection_dimensions(*offsets.shape[-2:])
            order = schwarz_order(offsets[..., :lagged])
        order = choose_count(order, "order", 1, states.shape[-2] - 1, "the frame count minus 1")
        colouring, transition = fit_recurrence(offsets, order, lagged)
        return cls(
            mean.to(states), colouring.to(states), to_unconstrained(transition).to(states), lagged
        )

    @property
    def order(self) -> int:
        d, size = self.colouring.shape[-2:]
        return 1 + (size - d) // (self.lagged or d)

    @property
    def _noise_size(self) -> int:
        return self.order * self.colouring.shape[-2]

    def _matrices(self) -> list[Tensor]:
        """Return ``P`` and ``N``."""
        like = as_float(self.mean)
        return self._cached(
            "P, N", lambda: [m.to(like) for m in contraction(widened(self.dynamics))]
        )

    def _step(self) -> Step:
        """Return the function that maps a whitened state and noise to the next whitened state."""
        transition, innovation = self._matrices()
        size = transition.shape[-1]
        both = torch.cat([transition, innovation], -1)
        return lambda state, noise: matvec(both, torch.cat([state, noise[..., :size]], -1))

    def _coloured(self, whitened: Tensor) -> Tensor:
        return as_float(self.mean) + matvec(self.colouring, whitened)

    def _estimate(self, states: Tensor) -> Tensor:
        """Kalman-filter observed states ``(..., [B,] T, d)``; return the last whitened state."""
        colouring, transition = widened(self.colouring), widened(self._matrices()[0])
        regulariser = observation_noise(
            colouring.square().sum(-1, keepdim=True).mean(-2, keepdim=True)
        )
        offsets = (states - self.mean.unsqueeze(-2)).to(colouring).unsqueeze(-1).unbind(-3)
        *_, estimate = kalman_filter(offsets, colouring, transition, regulariser)
        return estimate.state.squeeze(-1).to(states)

    def _states(self, request: Request, after: Tensor | None = None) -> Iterator[Tensor]:
        """Yield states from a random start, or those that follow the whitened state ``after``."""
        like, step, size = as_float(self.mean), self._step(), self.dynamics.shape[-1]

        def draw(generator: Generator | None) -> Iterator[Tensor]:
            while True:
                yield normal((*request.lead, size), like, generator)

        period = request.frames if request.loop else None
        noise = draw if request.noise is None else request.noise[..., :size].to(like).unbind(-2)
        states = white_states(step, noise, period, request.generator, like.device, after)
        blocks = (self._coloured(torch.stack(block)) for block in grouped(states, MAX_BLOCK))
        return chain.from_iterable(blocks)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply vectors ``(..., [B,] k)`` by ``([B,] d, k)``."""
    return combine(vector.unsqueeze(-2), matrix.mT).squeeze(-2)

"""What observations say of the white state of a linear recurrence (Kalman, 1960)."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdt.linalg.matrices import abs_squared, hermitian_part, identity_like

# Observations are taken to hold white noise of this share of the model's variance.
RIDGE = 1e-3
# A model with no variance at all takes that of rounding to 8 bits.
ROUNDING = 1 / (12 * 255**2)


def observation_ridge(variance: Tensor) -> Tensor:
    """Return the variance of the noise in what a model of this variance observes."""
    return (RIDGE * variance).where(variance > 0, ROUNDING)


class Estimate(NamedTuple):
    """The state's mean ``(..., Z, 1)`` given the observations so far, and how odd the last was."""

    state: Tensor
    surprise: Tensor
    """``log det Σ + v* Σ⁻¹ v``, for the error ``v`` of its prediction, of covariance ``Σ``."""


def kalman_filter(
    observations: Iterable[Tensor], colouring: Tensor, transition: Tensor, ridge: Tensor
) -> Iterator[Estimate]:
    """Follow ``z' = P z + N w``, seen as ``x = S z`` plus white noise of the variance ``ridge``.

    Args:
        observations: Each ``x``, real or complex, ``(..., d, 1)``.
        colouring: The matrix ``S``, ``(..., d, Z)``.
        transition: The matrix ``P``, ``(..., Z, Z)``. ``N`` is what keeps the state white.
        ridge: A positive variance that broadcasts against ``S``.
    """
    # The covariance of the state is the identity, less what is known.
    known, state = torch.zeros_like(transition), torch.zeros_like(transition[..., :1])
    noise = ridge * identity_like(colouring.mH)
    for observation in observations:
        shared = colouring - colouring @ known
        factor = torch.linalg.cholesky_ex(hermitian_part(shared @ colouring.mH) + noise).L
        whitening = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
        gain, error = (whitening @ shared).mH, whitening @ (observation - colouring @ state)
        state = state + gain @ error
        volume = 2 * factor.diagonal(0, -2, -1).real.log().sum(-1)
        yield Estimate(state, volume + abs_squared(error).sum((-2, -1)))
        state, known = transition @ state, transition @ (known + gain @ gain.mH) @ transition.mH

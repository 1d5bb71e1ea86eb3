"""Stable linear recurrences ``z' = P z + N w`` with a white state, and loops of them.

A *white* state has identity covariance. If the transition ``P`` and the innovation ``N`` satisfy
``P P* + N N* = I``, white noise ``w`` keeps it white. So the process is stable, and a white initial
state needs no burn-in.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, chain, islice

import torch
from torch import Generator, Tensor

from torchdt.linalg.matrices import (
    cholesky,
    identity_like,
    is_indefinite,
    positive_inverse,
    regularise,
    solve_lower,
)
from torchdt.linalg.planes import matmul
from torchdt.linalg.polar import hermitian_factor, is_iterated
from torchdt.linalg.roots import sqrtm
from torchdt.randomness import cloneable

# Added to the diagonal of a covariance before whitening. It keeps the covariance of grey stored as
# RGB invertible, and every singular value of the transition below 1.
REGULARISER = 1e-6  # fraction of the trace
FLOAT32_REGULARISER = 1e-4  # fraction of the mean eigenvalue; float32 has larger rounding errors

FLOAT32_SHRINK_FACTOR = 0.995  # scales a transition if rounding has pushed a singular value to 1

Step = Callable[[Tensor, Tensor], Tensor]
# Given frames of white noise, or a function from a generator to an endless, lazy iterator of them.
Noise = Sequence[Tensor] | Callable[[Generator | None], Iterator[Tensor]]


def regulariser_for(x: Tensor) -> float:
    """Return the regulariser for the dtype of ``(..., d, d)``, as a fraction of the trace."""
    return REGULARISER if _is_double(x) else max(REGULARISER, FLOAT32_REGULARISER / x.shape[-1])


def _is_double(x: Tensor) -> bool:
    return x.dtype in (torch.float64, torch.complex128)


def contraction(free: Tensor) -> tuple[Tensor, Tensor]:
    """Map unconstrained ``M`` to a valid ``(P, N) = (Q⁻¹M, Q⁻¹)``, where ``Q Q* = I + M M*``."""
    identity = identity_like(free)
    gram = matmul(free, free.mH) + identity
    if not _is_double(free):  # if M is large, the identity could be lost to rounding
        gram = gram * (1 + 1e-6 * identity)
    factor = cholesky(gram)
    innovation = solve_lower(factor, identity)
    return matmul(innovation, free), innovation


def to_unconstrained(transition: Tensor) -> Tensor:
    """Invert :func:`contraction`, for transitions whose singular values are below 1."""
    identity = identity_like(transition)
    if not _is_double(transition):
        slack = -matmul(transition, transition.mH).detach() + (1 - 1e-5) * identity
        too_large = is_indefinite(slack)[..., None, None]
        transition = transition.where(~too_large, FLOAT32_SHRINK_FACTOR * transition)
    remainder = -matmul(transition, transition.mH) + identity
    innovation = cholesky(remainder)
    return solve_lower(innovation, transition)


def ar_from_covariance(pair: Tensor) -> tuple[Tensor, Tensor]:
    """Return the colouring ``S = ((G₀ + G₁)/2)^½`` and the transition ``P = G₁^-½ C G₀^-½``.

    ``Γ = [[G₀, C*], [C, G₁]]`` is the joint covariance of two consecutive values, and ``x = S z``.
    ``P`` is a strict contraction for any positive semi-definite ``Γ``. Xia et al. (6.20) assume
    ``G₀ = G₁`` instead, which can make the noise covariance indefinite.
    """
    d = pair.shape[-1] // 2
    before, cross, after = pair[..., :d, :d], pair[..., d:, :d], pair[..., d:, d:]
    covariance = (before + after) / 2
    # With a regularised G^-½, G G^-½ approximates G^½, but has a bounded derivative and remains
    # zero on the null space of G.
    three = [after, before, covariance]
    # A CPU gains by its cache, and a GPU by fewer launches.
    left, right, both = map(_whitening, three) if pair.is_cpu else _whitening(torch.stack(three))
    return matmul(covariance, both), matmul(matmul(left, cross), right)


def ar_from_factor(factor: Tensor) -> tuple[Tensor, Tensor]:
    """Return :func:`ar_from_covariance` for ``Γ = K K*``."""
    return ar_from_covariance(matmul(factor, factor.mH))


def stationary_ar(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Return :func:`ar_from_covariance` from ``[[G], [C]]``. Equal ``G`` need far less work."""
    covariance, cross = blocks.chunk(2, -2)
    whitening = _whitening(covariance)
    return matmul(covariance, whitening), matmul(matmul(whitening, cross), whitening)


def _whitening(covariance: Tensor) -> Tensor:
    definite = regularise(covariance, regulariser_for(covariance))
    if not is_iterated(definite) or definite.shape[-1] <= 3:
        return positive_inverse(sqrtm(definite))
    return positive_inverse(hermitian_factor(cholesky(definite)))  # which needs no eigensolver


def white_states(
    step: Step,
    noise: Noise,
    period: int | None,
    generator: Generator | None,
    device: torch.device,
    after: Tensor | None = None,
) -> Iterator[Tensor]:
    """Yield white states for as long as the noise lasts, or one loop of ``period`` states.

    Args:
        step: A function from a state and a frame of noise to the next state.
        noise: One frame for each state, or two for a loop.
        period: The length of the loop, if any.
        generator: The source of randomness, if the noise is drawn.
        device: The device whose default generator is used if ``generator`` is ``None``.
        after: The state before the first, unless it is a loop. By default the first is noise.
    """
    if period is None:
        states = accumulate(noise(generator) if callable(noise) else noise, step, initial=after)
        return states if after is None else islice(states, 1, None)
    if not callable(noise):
        return _loop(step, period, noise[:period], noise[period:], noise[period:])
    generator = cloneable(generator, device)
    return _loop(step, period, noise(generator), noise(generator), noise(generator.clone_state()))


def _loop(
    step: Step,
    period: int,
    first: Iterable[Tensor],
    second: Iterable[Tensor],
    second_again: Iterable[Tensor],
) -> Iterator[Tensor]:
    """Cross-fade two independent trajectories, half a period apart, into a seamless loop.

    Each has zero weight at the time when it restarts. Sine and cosine weights keep every state
    white. The first half of the second trajectory is needed last, so it is recomputed from
    ``second_again`` rather than stored.
    """
    half = period // 2
    wrapped = chain(
        islice(accumulate(second, step), half, period),
        islice(accumulate(second_again, step), half),
    )
    for t, (b, a) in enumerate(zip(wrapped, accumulate(first, step), strict=False)):
        angle = math.pi * t / period
        yield torch.add(b * abs(math.cos(angle)), a, alpha=math.sin(angle))

"""Bures barycenters, on factors ``K`` of the covariances ``K K*``.

The iteration is ``K ← Σ ρᵢ Kᵢ Uᵢ``, where ``Uᵢ`` turns each input toward ``K``. It has the fixed
point of Xia et al. (2014, 7.2), lowers the cost at every step, and needs no inverse, so any rank
works. It starts from the root of the mean covariance: from one input it could never gain rank.
"""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdt.linalg.matrices import abs_squared
from torchdt.linalg.polar import align
from torchdt.linalg.roots import sqrtm
from torchdt.tensors import as_double, divide, has_values, map_matrices

MAX_ITERATIONS = 5000
# Most matrices converge within this many plain steps; the rest are then extrapolated.
PLAIN_STEPS = 4
# An extrapolation goes at most this many steps ahead.
MAX_EXTRAPOLATION = 1000


def barycenter_factor(
    factors: list[Tensor], weights: Tensor, tolerance: float, iterations: int = MAX_ITERATIONS
) -> Tensor:
    """Return a factor of the barycenter. Gradients hold for what depends on ``K K*`` alone.

    Args:
        factors: The inputs' factors, each ``(..., d, r)``, where ``r`` is 1 or ``d``.
        weights: The inputs' weights ``(..., K)``, summing to 1. The batch axes broadcast.
        tolerance: A matrix is done when a step changes it by less than this share.
        iterations: The most steps to take.

    Returns:
        Shape ``(..., d, r)`` for one or two inputs, and else ``(..., d, d)``.
    """

    def solve(weights: Tensor, *chunks: Tensor) -> Tensor:
        stacked = as_double(torch.stack(chunks, 1))  # (N, K, d, r)
        weights = weights.unsqueeze(-1)
        if len(chunks) <= 2:  # one step from an end is the geodesic
            return _step(stacked[:, 0], stacked, weights).to(chunks[0].dtype)
        return _FixedPoint.apply(stacked, weights, tolerance, iterations).to(chunks[0].dtype)

    batch = torch.broadcast_shapes(weights.shape[:-1], *(f.shape[:-2] for f in factors))
    return map_matrices(solve, *(x.expand(*batch, -1, -1) for x in (weights[..., None], *factors)))


def _step(current: Tensor, factors: Tensor, weights: Tensor) -> Tensor:
    return (weights * align(factors, current.unsqueeze(1))).sum(1)


def _norm_squared(x: Tensor) -> Tensor:
    return abs_squared(x).sum((-2, -1))


def _iterate(factors: Tensor, weights: Tensor, tolerance: float, iterations: int) -> Tensor:
    """Step until every matrix is done; those that finish early leave the batch."""
    result = sqrtm((weights * (factors @ factors.mH)).sum(1))
    active = torch.arange(len(result), device=result.device)
    iterates = [result]
    for count in range(iterations):
        iterates.append(_step(iterates[-1], factors, weights))
        if not has_values(result):
            return iterates[-1]
        before, after = (factor @ factor.mH for factor in iterates[-2:])
        unfinished = (
            _norm_squared(after - before) > tolerance**2 * _norm_squared(after)
        ).nonzero()[:, 0]
        if len(unfinished) <= len(active) // 2:
            result[active] = iterates[-1]
            active, factors, weights = active[unfinished], factors[unfinished], weights[unfinished]
            iterates = [factor[unfinished] for factor in iterates]
        if not len(unfinished):
            return result
        if len(iterates) == 3:
            iterates = [
                _extrapolate(iterates, factors, weights) if count >= PLAIN_STEPS else iterates[-1]
            ]
    _warn("the barycenter", tolerance, iterations)
    return result.index_put((active,), iterates[-1])


def _extrapolate(iterates: list[Tensor], factors: Tensor, weights: Tensor) -> Tensor:
    """Extrapolate three iterates to their limit, where that does not raise the cost.

    Plain steps crawl where the barycenter is about to change rank.
    """
    first, second, third = iterates
    velocity, bend = second - first, third - 2 * second + first
    reach = (
        divide(_norm_squared(velocity), _norm_squared(bend))
        .sqrt()
        .clamp(1, MAX_EXTRAPOLATION)[:, None, None]
    )
    landed = _step(first + 2 * reach * velocity + reach.square() * bend, factors, weights)
    # The cost of a step's result is a constant less its squared norm.
    better = _norm_squared(landed) >= (1 - 1e-14) * _norm_squared(third)
    return landed.where(better[:, None, None], third)


def _warn(what: str, tolerance: float, iterations: int) -> None:
    warnings.warn(
        f"{what} did not reach tolerance={tolerance:g} in {iterations} iterations for every "
        "matrix; allow a larger tolerance or more iterations",
        RuntimeWarning,
        stacklevel=2,
    )


class _FixedPoint(torch.autograd.Function):
    """The limit of the iteration, differentiated there: memory does not grow with the steps."""

    @staticmethod
    def forward(
        ctx: Any, factors: Tensor, weights: Tensor, tolerance: float, iterations: int
    ) -> Tensor:
        result = _iterate(factors, weights, tolerance, iterations)
        ctx.save_for_backward(result, factors, weights)
        ctx.limits = tolerance, iterations
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        tolerance, iterations = ctx.limits
        # The adjoint is the series Σ Jᵀⁿ g, where J is the step's Jacobian at the fixed point.
        adjoint, term = gradient.clone(), gradient
        active = torch.arange(len(gradient), device=gradient.device)
        for _ in range(iterations):
            current, factors, weights = (x.detach()[active] for x in ctx.saved_tensors)
            with torch.enable_grad():
                stepped = _step(current.requires_grad_(), factors, weights)
            previous = term
            (term,) = torch.autograd.grad(stepped, current, term)
            adjoint.index_add_(0, active, term)
            # A term that has stopped changing lies along the rotations, which alter nothing.
            moving = _norm_squared(term - previous) > tolerance**2 * _norm_squared(adjoint[active])
            # At a true minimum no term grows; rounding at a singular matrix must not make it so.
            moving &= _norm_squared(term) < _norm_squared(previous)
            active, term = active[moving], term[moving]
            if not len(active):
                break
        else:
            _warn("the barycenter's gradient", tolerance, iterations)

        current, factors, weights = (x.detach() for x in ctx.saved_tensors)
        with torch.enable_grad():
            stepped = _step(current, factors.requires_grad_(), weights.requires_grad_())
        return *torch.autograd.grad(stepped, (factors, weights), adjoint), None, None

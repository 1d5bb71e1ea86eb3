"""Bures barycenters, on factors ``K`` of the covariances ``K K*``.

The iteration is ``K ← Σ ρᵢ Kᵢ Uᵢ``, where ``ρᵢ`` is a weight and the unitary ``Uᵢ`` aligns the
input ``Kᵢ`` with ``K``. It has the same fixed point as Xia et al. (2014, 7.2), lowers the cost at
every step, and needs no inverse, so it works at any rank. It starts from the square root of the
mean covariance, because starting from one input it could never exceed that input's rank.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchdt._core.tracing import Primitive, empty_like_first
from torchdt.linalg.matrices import norm
from torchdt.linalg.planes import product, suits
from torchdt.linalg.polar import Map, align, polar, polar_derivative, polar_differential
from torchdt.linalg.roots import hermitian_root, sylvester_solver
from torchdt.tensors import divide, full_precision, map_matrices, real_dtype, widened

MAX_ITERATIONS = 5000
PLAIN_STEPS = 4  # iterations between tests, and before extrapolation; most matrices need no more
ROUND = 8  # iterations for which a device runs on, before the host waits to see what is left
MAX_EXTRAPOLATION = 1000  # step length, in plain iterations
# Near a singular matrix, float32 is accurate only to about the square root of its epsilon.
MIN_FLOAT32_TOLERANCE = 1e-3  # relative change per iteration


def barycenter_factor(
    factors: list[Tensor], weights: Tensor, tolerance: float, iterations: int = MAX_ITERATIONS
) -> Tensor:
    """Return a factor ``K`` of the barycenter.

    ``K`` is defined only up to a rotation, so gradients are valid only for functions of ``K K*``.

    Args:
        factors: The inputs' factors, each ``(..., d, r)``, where ``r`` is 1 or ``d``.
        weights: The inputs' weights ``(..., K)``, summing to 1. The batch axes broadcast.
        tolerance: A matrix has converged when a step changes it by less than this, relative to its
            norm.
        iterations: The maximum number of iterations.

    Returns:
        Shape ``(..., d, r)`` for one or two inputs, otherwise ``(..., d, d)``.
    """

    def solve(weights: Tensor, *chunks: Tensor) -> Tensor:
        # Newton's iteration on planes checks its own results, so it needs no wider dtype.
        is_enough = len(chunks) == 2 and suits(*chunks)
        factors = list(chunks if is_enough else map(widened, chunks))
        weights = weights.unsqueeze(-1).to(real_dtype(factors[0].dtype))
        if len(factors) > 2:
            result = _fixed_point(torch.stack(factors, 1), weights, tolerance, iterations)
        else:  # one step from an endpoint lands exactly on the geodesic
            result = factors[0] * weights[:, 0]
            if len(factors) == 2:
                result = result + align(factors[1], factors[0]) * weights[:, 1]
        return result.to(chunks[0].dtype)

    batch = torch.broadcast_shapes(weights.shape[:-1], *(f.shape[:-2] for f in factors))
    return map_matrices(solve, *(x.expand(*batch, -1, -1) for x in (weights[..., None], *factors)))


def _step(current: Tensor, factors: Tensor, weights: Tensor) -> Tensor:
    return (weights * align(factors, current.unsqueeze(-3))).sum(-3)


def _step_gradients(
    gradient: Tensor, current: Tensor, factors: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Backpropagate a gradient through :func:`_step`, to each of its arguments."""
    current, gradient = current.unsqueeze(-3), gradient.unsqueeze(-3)
    overlaps = product(factors.mH, current)
    rotations, rotation_gradients = polar(overlaps), product(factors.mH, gradient)
    overlap_gradients = polar_derivative(overlaps, rotations, rotation_gradients)
    return (
        (weights * product(factors, overlap_gradients)).sum(-3),
        weights * (product(gradient, rotations.mH) + product(current, overlap_gradients.mH)),
        (rotations.conj() * rotation_gradients).real.sum((-2, -1), keepdim=True),
    )


def _jacobian(current: Tensor, factors: Tensor, weights: Tensor) -> Map:
    """Return the first result of :func:`_step_gradients` as a map, for repeated use."""
    back, weighted = factors.mH.resolve_conj(), weights * factors
    overlaps = product(back, current.unsqueeze(-3))
    differential = polar_differential(overlaps, polar(overlaps), sylvester_solver)

    def applied(change: Tensor) -> Tensor:
        return product(weighted, differential(product(back, change.unsqueeze(-3)))).sum(-3)

    return applied


def _is_read(count: int, iterations: int, like: Tensor) -> bool:
    """Tell whether the host looks at what is left, after this many iterations."""
    return like.is_cpu or count % ROUND == 0 or count == iterations


def _iterate(factors: Tensor, weights: Tensor, tolerance: float, iterations: int) -> Tensor:
    """Iterate until every matrix has converged, dropping converged ones from the batch.

    Each keeps the value at which it converged, so neither the batch nor the device changes it.
    """
    kept = hermitian_root((weights * product(factors, factors.mH)).sum(1))
    result, active = torch.empty_like(kept), torch.arange(len(kept), device=kept.device)
    iterates, moving = [kept], torch.ones_like(kept[:, :1, :1], dtype=torch.bool)
    for count in range(1, iterations + 1):
        iterates.append(_step(iterates[-1], factors, weights))
        if count % PLAIN_STEPS == 0 or count == iterations:
            before, after = (product(factor, factor.mH) for factor in iterates[-2:])
            kept = iterates[-1].where(moving, kept)
            moving = moving & (norm(after - before) > tolerance * norm(after))
            left = moving.nonzero()[:, 0] if _is_read(count, iterations, kept) else active
            if len(left) <= len(active) // 2:
                result[active] = kept
                if not len(left):
                    return result
                active, factors, weights, kept, moving, *iterates = (
                    x[left] for x in (active, factors, weights, kept, moving, *iterates)
                )
        if len(iterates) == 3:
            is_plain = count <= PLAIN_STEPS
            iterates = [iterates[-1] if is_plain else _extrapolate(iterates, factors, weights)]
    _warn("the barycenter", tolerance, iterations)
    return result.index_put((active,), kept)


def _extrapolate(iterates: list[Tensor], factors: Tensor, weights: Tensor) -> Tensor:
    """Extrapolate from three iterates toward their limit, unless that raises the cost.

    Plain iteration converges slowly where the barycenter is about to change rank.
    """
    first, second, third = iterates
    velocity = second - first
    acceleration = (third - second).sub_(velocity)
    length = divide(norm(velocity), norm(acceleration)).clamp(1, MAX_EXTRAPOLATION)
    guess = first.addcmul(length, velocity, value=2).addcmul_(length.square(), acceleration)
    trial = _step(guess, factors, weights)
    # The cost of a step's result is a constant minus its squared norm.
    return trial.where(norm(trial) >= (1 - 25 * torch.finfo(third.dtype).eps) * norm(third), third)


def _warn(what: str, tolerance: float, iterations: int) -> None:
    warnings.warn(
        f"{what} did not reach tolerance={tolerance:g} in {iterations} iterations for every "
        "matrix; allow a larger tolerance or more iterations",
        RuntimeWarning,
        stacklevel=2,
    )


def _attainable_tolerance(tolerance: float, like: Tensor) -> float:
    """Raise the tolerance to what the dtype of ``like`` can attain."""
    is_double = like.dtype.to_real() == torch.float64
    return tolerance if is_double else max(tolerance, MIN_FLOAT32_TOLERANCE)


class _FixedPoint(Primitive):
    """The fixed point, differentiated implicitly, so memory does not grow with the iterations."""

    @staticmethod
    @full_precision()
    def forward(factors: Tensor, weights: Tensor, tolerance: float, iterations: int) -> Tensor:
        tolerance = _attainable_tolerance(tolerance, factors)
        result = _iterate(factors.flatten(0, -4), weights.flatten(0, -4), tolerance, iterations)
        return result.unflatten(0, factors.shape[:-3]).contiguous().detach()

    @staticmethod
    @full_precision()
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        adjoint = _adjoint(gradient, *ctx.saved_tensors, *ctx.options)
        return *_step_gradients(adjoint, *ctx.saved_tensors)[1:], None, None


class _Adjoint(Primitive):
    """The Neumann series ``Σ Jⁿ g`` for a gradient ``g`` and the step's Jacobian ``J``.

    ``J`` is evaluated at the fixed point. It is symmetric, because the step is the gradient of a
    sum of nuclear norms.
    """

    @staticmethod
    @full_precision()
    def forward(
        gradient: Tensor,
        current: Tensor,
        factors: Tensor,
        weights: Tensor,
        tolerance: float,
        iterations: int,
    ) -> Tensor:
        point = current.flatten(0, -3), factors.flatten(0, -4), weights.flatten(0, -4)
        term, tolerance = gradient.flatten(0, -3), _attainable_tolerance(tolerance, gradient)
        total = term.clone(memory_format=torch.contiguous_format)
        active, jacobian = torch.arange(len(term), device=term.device), _jacobian(*point)
        for count in range(1, iterations + 1):
            previous, term = term, jacobian(term)
            total.index_add_(0, active, term)
            # Terms cannot grow at a minimum, so growth is rounding error at a singular matrix.
            moving = norm(term) < norm(previous)
            if count % 2 == 0:  # one that has stopped changing only rotates K, and not K K*
                moving &= norm(term - previous) > tolerance * norm(total[active])
            term = term.where(moving, 0)
            if not _is_read(count, iterations, term):
                continue
            left = moving.nonzero()
            if not len(left):
                break
            if len(left) <= len(active) // 2:
                active, term = active[left[:, 0]], term[left[:, 0]]
                jacobian = _jacobian(*(x[active] for x in point))
        else:
            _warn("the barycenter's gradient", tolerance, iterations)
        return total.view(gradient.shape).detach()

    @staticmethod
    @full_precision()
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        total, _, *point = ctx.saved_tensors
        adjoint = _adjoint(gradient, *point, *ctx.options)
        pull_back = torch.func.vjp(lambda *at: _step_gradients(total, *at)[0], *point)[1]
        return adjoint, *pull_back(adjoint), None, None


_fixed_point = _FixedPoint.operator(
    "barycenter(Tensor factors, Tensor weights, float tolerance, int iterations)",
    lambda factors, *_: factors.new_empty(*factors.shape[:-3], *[factors.shape[-2]] * 2),
)
_adjoint = _Adjoint.operator(
    "barycenter_adjoint(Tensor gradient, Tensor current, Tensor factors, Tensor weights, "
    "float tolerance, int iterations)",
    empty_like_first,
)

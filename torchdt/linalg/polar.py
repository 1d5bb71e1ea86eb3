"""Polar decomposition, to rotate one covariance factor closest to another (Procrustes)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdt._core.tracing import Primitive, empty_like_first
from torchdt.linalg.closed_forms import small_polar
from torchdt.linalg.matrices import abs_squared, hermitian_part, inverse, norm
from torchdt.linalg.planes import matmul, newton_polar, suits
from torchdt.linalg.roots import hermitian_root, solve_sylvester
from torchdt.tensors import constant, divide, full_precision, map_matrices, safe_sqrt, widened

NUDGE = 1e-11  # added to a matrix of unit norm, to make it invertible

Map = Callable[[Tensor], Tensor]


def align(factor: Tensor, target: Tensor) -> Tensor:
    """Return the factor of ``factor factor*`` that is nearest to ``target``.

    Their Frobenius distance is then the Bures distance of their covariances.

    Args:
        factor: The factor to rotate, ``(..., d, r)`` or ``(..., d, 1)``.
        target: The factor to approach, ``(..., d, r)``.
    """
    return matmul(factor, polar(matmul(factor.mH, target)))


def hermitian_factor(factor: Tensor) -> Tensor:
    """Return the Hermitian factor of the covariance ``K K*``, given any factor ``K``."""

    def root(chunk: Tensor) -> Tensor:
        chunk = widened(chunk)
        if is_iterated(chunk) and chunk.shape[-2] == chunk.shape[-1] > 3:
            return matmul(chunk, polar(chunk).mH).to(factor.dtype)
        return hermitian_root(matmul(chunk, chunk.mH)).to(factor.dtype)

    return map_matrices(root, factor)


def polar(m: Tensor) -> Tensor:
    """Return the polar factor of square matrices, or of single rows."""
    if m.shape[-2] > 1:
        return _polar(m)
    length = abs_squared(m).sum(-1, keepdim=True)
    # A zero row comes from orthogonal factors, for which every direction is equally good.
    fallback = torch.eye(1, m.shape[-1], dtype=m.dtype, device=m.device)
    is_zero = length < torch.finfo(length.dtype).tiny ** 0.5  # or the gradient would overflow
    return fallback.where(is_zero, m * length.masked_fill(is_zero, 1).rsqrt())


@full_precision()
def polar_derivative(m: Tensor, unitary: Tensor, change: Tensor) -> Tensor:
    """Return the derivative of ``unitary``, the polar factor of ``m``, in the direction ``change``.

    The map is self-adjoint, so it serves both forward and reverse mode. It stays finite where
    singular values repeat or vanish.
    """
    return polar_differential(m, unitary, lambda root: partial(solve_sylvester, root))(change)


def polar_differential(m: Tensor, unitary: Tensor, solver: Callable[[Tensor], Map]) -> Map:
    """Return :func:`polar_derivative` as a map, given what solves Sylvester's equation."""
    if m.shape[-2] == 1:
        gain = divide(1, safe_sqrt(abs_squared(m).sum(-1, keepdim=True)))
        return lambda x: gain * (x - (unitary.conj() * x).real.sum(-1, keepdim=True) * unitary)
    back = unitary.mH.resolve_conj()
    solve = solver(hermitian_part(back @ m))

    def differential(change: Tensor) -> Tensor:
        local_change = back @ change
        return unitary @ solve(local_change - local_change.mH)

    return differential


def general_polar(m: Tensor) -> Tensor:
    """Return the unitary polar factors of square matrices of any size and rank."""
    left, _, right = torch.linalg.svd(m)
    return left @ right


def iterated_polar(m: Tensor) -> Tensor:
    """Return polar factors of complex128 matrices, by eight scaled steps of Newton's iteration.

    Each maps a singular value ``s`` in ``[a, b]`` to ``s + ab / s``, in ``[2√(ab), a + b]``.
    A GPU's decomposition of many small matrices is far slower, and makes the host wait.
    """
    side = m.shape[-1]
    # Of a singular matrix's factors, this selects one. The identity alone could leave it singular.
    nudge = [NUDGE * ((k % (side + 1) == 0) + math.sin(k * k) / 4) for k in range(side**2)]
    x = constant(nudge, m).view(side, side).addcdiv(m, norm(m).clamp_min(1e-300))
    low, high = 1e-17, 1.01  # bounds on the singular values
    while high > (1 + 1e-12) * low:
        x = x.add(inverse(x).mH, alpha=low * high)
        low, high = 2 * math.sqrt(low * high), low + high
    return x / high


def is_iterated(m: Tensor) -> bool:
    """Tell whether polar factors of such matrices come from :func:`iterated_polar`."""
    return not m.is_cpu and m.dtype == torch.complex128


def _fastest_polar(m: Tensor) -> Tensor:
    if is_iterated(m):
        return iterated_polar(m)
    if not suits(m):
        return general_polar(m)
    factor, is_valid = newton_polar(m)
    if not is_valid.all():
        factor[~is_valid] = general_polar(m[~is_valid])
    return factor


class _Polar(Primitive):
    @staticmethod
    def forward(m: Tensor) -> Tensor:
        # The closed form cubes the matrix, which loses too much precision in float32.
        small = m.shape[-1] <= 3 and m.dtype.to_real() == torch.float64
        factor = map_matrices(small_polar if small else _fastest_polar, m.detach())
        return factor.contiguous().detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        unitary, m = ctx.saved_tensors
        return polar_derivative(m, unitary, gradient)

    jvp = backward


_polar = _Polar.operator("polar(Tensor m)", empty_like_first)

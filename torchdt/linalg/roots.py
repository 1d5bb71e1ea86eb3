"""Square roots of Hermitian positive semi-definite matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdt._core.tracing import Primitive, empty_like_first
from torchdt.checks import check_finite
from torchdt.linalg.closed_forms import small_root
from torchdt.linalg.matrices import (
    batched_eigh,
    check_square,
    hermitian_part,
    identity_like,
    trace,
)
from torchdt.tensors import as_float, chunk_length, full_precision, map_matrices, widened

# An eigenvalue below this is indistinguishable from zero.
ZERO_EPSILONS = 4  # machine epsilons, relative to the largest eigenvalue


@full_precision()
def sqrtm(a: Tensor) -> Tensor:
    r"""Return the Hermitian positive semi-definite :math:`X` with :math:`X X = A`.

    It uses a closed form up to 3×3 and an eigendecomposition for larger matrices, both in double
    precision. Only the input's Hermitian part is used, and it may be slightly indefinite from
    rounding.

    Differentiable to any order. The gradient solves :math:`X G + G X = \bar X`, so it is exact even
    where eigenvalues repeat. At a singular matrix the true derivative within the null space is
    infinite; that part is set to zero, as in a pseudo-inverse.

    Args:
        a: Real or complex matrices, ``(..., d, d)``.

    Example:
        >>> dt.functional.sqrtm(torch.tensor([[5.0, 4], [4, 5]]))
        tensor([[2., 1.],
                [1., 2.]])
    """
    check_square(a, "a")
    if a.shape[-1] > 3:  # the closed form just passes NaN on, but the eigensolver would fail
        check_finite(a, "a")
    return hermitian_root(as_float(a))


def general_root(a: Tensor) -> Tensor:
    """Return the square roots of matrices of any size, by eigendecomposition."""
    values, vectors = batched_eigh(hermitian_part(widened(a)))
    floor = ZERO_EPSILONS * torch.finfo(values.dtype).eps * values[..., -1:]
    roots = values.where(values > floor.abs(), 0).sqrt()
    return ((vectors * roots.unsqueeze(-2)) @ vectors.mH).to(a.dtype)


def sylvester_solver(root: Tensor) -> Callable[[Tensor], Tensor]:
    """Return ``solve_sylvester`` for one root and any number of right sides, without gradients."""

    def decomposed(chunk: Tensor) -> Tensor:
        values, vectors = batched_eigh(chunk)
        floor = (ZERO_EPSILONS * torch.finfo(values.dtype).eps) ** 0.5 * values[..., -1:, None]
        sums = values.unsqueeze(-1) + values.unsqueeze(-2)
        return torch.stack([vectors, sums.where(sums > floor.abs(), torch.inf).reciprocal()], 1)

    vectors, gains = map_matrices(decomposed, root).unbind(-3)
    back = vectors.mH.resolve_conj()
    return lambda right: vectors @ (back @ right @ vectors * gains) @ back


def kronecker_solution(root: Tensor, right: Tensor) -> Tensor:
    """Solve Sylvester's equation as one linear system, since an eigensolver makes a GPU wait.

    The mean of the solutions for two shifts ``±iε`` has the gains ``s / (s² + ε²)``, which vanish
    on the null space. The second is the adjoint of the first, for the adjoint of ``right``.
    """
    identity, total = identity_like(root), trace(root)[:, None, None]
    shift = (ZERO_EPSILONS * torch.finfo(total.dtype).eps) ** 0.5 * total.where(total > 0, 1)
    shifted = (root + 1j * shift * identity)[:, :, None, :, None]
    system = shifted * identity[:, None] + identity[:, None, :, None] * root.mT[:, None, :, None]
    sides = torch.stack([right, right.mH], -1).flatten(1, 2).to(system.dtype)
    solutions = torch.linalg.solve_ex(system.flatten(3).flatten(1, 2), sides).result
    first, second = solutions.unflatten(1, root.shape[1:]).unbind(-1)
    mean = (first + second.mH) / 2
    return mean if root.is_complex() else mean.real


class _Root(Primitive):
    @staticmethod
    def forward(a: Tensor) -> Tensor:
        general = partial(map_matrices, general_root)
        root = (
            map_matrices(partial(small_root, general=general), a)
            if a.shape[-1] <= 3
            else general(a)
        )
        # Autograd forbids in-place changes to a view that was created inside a Function.
        return root.contiguous().detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return solve_sylvester(ctx.saved_tensors[0], hermitian_part(gradient))

    jvp = backward  # the derivative is self-adjoint


class _Sylvester(Primitive):
    """Solve the Sylvester equation ``root G + G root = right`` for a Hermitian ``root``.

    ``G`` is set to zero on the null space of ``root``.
    """

    @staticmethod
    @full_precision()
    def forward(root: Tensor, right: Tensor) -> Tensor:
        if root.is_cpu or root.shape[-1] > 3 or root.dtype.to_real() != torch.float64:
            return sylvester_solver(root)(right).contiguous().detach()
        both = torch.broadcast_tensors(root, right)
        size = chunk_length(root.shape[-1] ** 4, root.device)
        return map_matrices(kronecker_solution, *both, chunk_size=size).contiguous().detach()

    @staticmethod
    @full_precision()
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        solution, root, _ = ctx.saved_tensors
        adjoint = solve_sylvester(root, gradient)
        return -hermitian_part(adjoint @ solution.mH + solution.mH @ adjoint), adjoint

    @staticmethod
    @full_precision()
    def jvp(ctx: Any, d_root: Tensor, d_right: Tensor) -> Tensor:
        solution, root, _ = ctx.saved_tensors
        return solve_sylvester(root, d_right - d_root @ solution - solution @ d_root)


# `sqrtm` without input validation.
hermitian_root = _Root.operator("root(Tensor a)", empty_like_first)
solve_sylvester = _Sylvester.operator("sylvester(Tensor root, Tensor right)", empty_like_first)

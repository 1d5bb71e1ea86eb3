"""Square roots of Hermitian positive semi-definite matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdt.checks import check_finite
from torchdt.linalg.closed_forms import small_root
from torchdt.linalg.matrices import check_square
from torchdt.tensors import as_double, as_float, chunk_length, full_precision, map_matrices

# CUDA's batched eigensolver fails on larger batches.
EIGH_BATCH = 2**14
# Eigenvalues under this many roundings of the largest one cannot be told from zero.
ZERO_EPSILONS = 4


@full_precision()
def sqrtm(a: Tensor) -> Tensor:
    r"""Return the Hermitian positive semi-definite :math:`X` with :math:`X X = A`.

    Up to 3×3 it is a closed form, above that an eigendecomposition; both work in double precision.
    The input's Hermitian part is used, and rounding that leaves it slightly indefinite is harmless.

    Differentiable once. The gradient solves :math:`X G + G X = \bar X`, so it is exact also where
    eigenvalues repeat. At a singular matrix the true derivative within the null space is infinite;
    that part is set to zero, as in a pseudo-inverse.

    Args:
        a: Real or complex matrices, ``(..., d, d)``.
    """
    check_square(a, "a")
    if a.shape[-1] > 3:  # the closed form just passes NaN on, but the eigensolver would fail
        check_finite(a, "a")
    return _Root.apply(as_float(a))


def map_eigh(function: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
    """Run ``map_matrices`` in chunks that the eigensolvers of every device accept."""
    first = matrices[0]
    most = min(EIGH_BATCH, chunk_length(first.shape[-1] ** 2, first.device))
    return map_matrices(function, *matrices, most=most)


def general_root(a: Tensor) -> Tensor:
    """Return the root of matrices of any size, from their eigenvectors."""
    values, vectors = torch.linalg.eigh(as_double(a + a.mH) / 2)
    floor = ZERO_EPSILONS * torch.finfo(values.dtype).eps * values[..., -1:]
    roots = values.where(values > floor.abs(), 0).sqrt()
    return ((vectors * roots.unsqueeze(-2)) @ vectors.mH).to(a.dtype)


def solve_sylvester(root: Tensor, right: Tensor) -> Tensor:
    """Return the ``G`` with ``root G + G root = right``, zero on the null space."""
    values, vectors = torch.linalg.eigh(root)
    floor = (ZERO_EPSILONS * torch.finfo(values.dtype).eps) ** 0.5 * values[..., -1:, None]
    sums = values.unsqueeze(-1) + values.unsqueeze(-2)
    rotated = vectors.mH @ right @ vectors
    return vectors @ (rotated / sums.where(sums > floor.abs(), torch.inf)) @ vectors.mH


class _Root(torch.autograd.Function):
    @staticmethod
    def forward(a: Tensor) -> Tensor:
        general = partial(map_eigh, general_root)
        if a.shape[-1] <= 3:
            root = map_matrices(partial(small_root, general=general), a)
        else:
            root = general(a)
        # Autograd forbids editing a view that was made inside a Function.
        return root.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    @once_differentiable
    @full_precision()
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return map_eigh(solve_sylvester, ctx.saved_tensors[0], (gradient + gradient.mH) / 2)

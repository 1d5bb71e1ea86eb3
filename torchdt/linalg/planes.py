"""Linear algebra on many small matrices, as elementwise operations on *planes*.

A plane holds one entry of every matrix, so the layout is ``(rows, columns, ...)``. On a CPU that is
several times faster than a LAPACK call for each matrix. These kernels work in place, and so are
used only where :func:`suits` allows. Their results are views with the matrices last.
"""

import torch
from torch import Tensor

from torchdt._core.tracing import is_plain, is_transforming

MAX_SIDE = 6
MAX_BROADCAST_SIDE = 3  # cuBLAS is several times slower than a broadcast on matrices this small
MIN_MATRICES = 512  # fewer do not repay the larger number of operations
MAX_NEWTON_STEPS = 12  # a matrix that needs more is left to the singular value decomposition


def suits(*matrices: Tensor) -> bool:
    """Tell whether these kernels may, and should, process matrices of equal batch shapes."""
    first = matrices[0]
    return (
        first.is_cpu
        and all(is_plain(x) and not x.requires_grad and x.dtype == first.dtype for x in matrices)
        and all(
            max(x.shape[-2:]) <= MAX_SIDE and x.shape[:-2] == first.shape[:-2] for x in matrices
        )
        and first.shape[:-2].numel() >= MIN_MATRICES
        and not is_transforming()
        and torch.autograd.forward_ad._current_level < 0
    )


def to_planes(a: Tensor, *, copy: bool = False) -> Tensor:
    planes = a.movedim((-2, -1), (0, 1))
    if copy or planes.is_conj() or planes.stride(-1) != 1:
        return torch.empty(planes.shape, dtype=a.dtype, device=a.device).copy_(planes)
    return planes


def to_matrices(planes: Tensor) -> Tensor:
    return planes.movedim((0, 1), (-2, -1))


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a @ b``."""
    return to_matrices(plane_product(to_planes(a), to_planes(b))) if suits(a, b) else product(a, b)


def product(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a @ b`` without planes, for a result that would have to be converted back."""
    if a.is_cpu or max(*a.shape[-2:], b.shape[-1]) > MAX_BROADCAST_SIDE:
        return a @ b
    return a * b if a.shape[-1] == 1 else (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2)


def cat(matrices: list[Tensor], dim: int) -> Tensor:
    """Concatenate along the rows (-2) or the columns (-1), and keep the layout of planes."""
    if not suits(*matrices):
        return torch.cat(matrices, dim)
    return to_matrices(torch.cat([to_planes(x) for x in matrices], dim + 2))


def cholesky(a: Tensor) -> Tensor:
    factor = to_planes(a, copy=True)
    for k in range(len(factor)):
        column = factor[k:, k]
        for j in range(k):
            column.addcmul_(factor[k:, j], factor[k, j].conj_physical(), value=-1)
        column.mul_(column[0].real.rsqrt().to(a.dtype))
        factor[k, k + 1 :] = 0
    return to_matrices(factor)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    lower, result = to_planes(factor), to_planes(right, copy=True)
    for k, row in enumerate(result):
        row.mul_(lower[k, k].real.reciprocal().to(row.dtype))
        result[k + 1 :].addcmul_(lower[k + 1 :, k, None], row, value=-1)
    return to_matrices(result)


def inverse(a: Tensor) -> Tensor:
    """Invert without pivoting, which is stable for positive definite matrices."""
    return to_matrices(_invert_(to_planes(a, copy=True)))


def newton_polar(m: Tensor) -> tuple[Tensor, Tensor]:
    """Return the polar factors of ``(N, d, d)`` by Higham's scaled iteration, and which are valid.

    The inverses are not pivoted, so each result is checked against the definition.
    """
    eps, side = torch.finfo(m.dtype).eps, m.shape[-1]
    start = normalised_(to_planes(m, copy=True))
    start.diagonal().add_(10 * eps)  # of a singular matrix's factors, this selects one
    x = start.clone()
    for _ in range(MAX_NEWTON_STEPS):
        other = _invert_(x.clone()).conj_physical_().transpose(0, 1)
        ours, theirs = squared_norm(x), squared_norm(other)
        scale = (theirs / ours).sqrt_().sqrt_()
        x.mul_((scale / 2).to(x.dtype)).addcmul_(other, (0.5 / scale).to(x.dtype))
        # The product of the norms exceeds `side` by about the squared error before this step.
        converged = (ours * theirs).sqrt_() - side < 3 * eps**0.5
        if converged.float().mean() > 0.995:
            break
    root = plane_product(x.conj_physical().transpose(0, 1), start)
    is_hermitian = squared_norm(root - root.conj_physical().transpose(0, 1)) < (1000 * eps) ** 2
    return to_matrices(x), converged & is_hermitian


def normalised_(planes: Tensor) -> Tensor:
    """Scale each matrix to unit norm, in place."""
    energy = squared_norm(planes).clamp_min_(torch.finfo(planes.dtype).tiny)
    return planes.mul_(energy.rsqrt_().to(planes.dtype))


def plane_product(a: Tensor, b: Tensor) -> Tensor:
    """Multiply matrices that are laid out as planes."""
    result = torch.empty(len(a), *b.shape[1:], dtype=a.dtype, device=a.device)
    torch.mul(a[:, :1], b[0], out=result)
    for k in range(1, len(b)):
        result.addcmul_(a[:, k, None], b[k])
    return result


def _invert_(planes: Tensor) -> Tensor:
    """Gauss-Jordan elimination, in place."""
    for k in range(len(planes)):
        column = planes[:, k].clone()
        planes[:, k] = 0
        planes[k, k] = 1
        row = planes[k].mul_(column[k].reciprocal())
        for others in (slice(k), slice(k + 1, None)):
            planes[others].addcmul_(column[others, None], row, value=-1)
    return planes


def squared_norm(planes: Tensor) -> Tensor:
    """Return each matrix's squared Frobenius norm."""
    if not planes.is_complex():
        return planes.square().sum((0, 1))
    real, imaginary = torch.view_as_real(planes).square().sum((0, 1)).unbind(-1)
    return real + imaginary

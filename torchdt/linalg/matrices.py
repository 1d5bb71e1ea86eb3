"""Small helpers for batches of matrices ``(..., d, d)``."""

from typing import Any

import torch
from torch import Tensor

from torchdt.checks import check_tensor
from torchdt.linalg import planes

MAX_EIGH_BATCH = 1024  # matrices; CUDA's eigensolver takes over 1 MB for each, however small it is


def check_square(a: Any, name: str) -> None:
    """Require real or complex square matrices."""
    check_tensor(a, name, "d, d", allow_complex=True)
    if a.dtype == torch.uint8:
        raise TypeError(f"{name} must be floating point or complex, got uint8; convert it first")
    if a.shape[-1] != a.shape[-2] or a.shape[-1] == 0:
        raise ValueError(f"{name} must hold square matrices (..., d, d), got {tuple(a.shape)}")


def identity_like(a: Tensor) -> Tensor:
    """Return one identity matrix that broadcasts against ``a``."""
    return torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)


def norm(a: Tensor) -> Tensor:
    """Return each Frobenius norm, ``(..., 1, 1)``."""
    return torch.linalg.vector_norm(a, dim=(-2, -1), keepdim=True)


def trace(a: Tensor) -> Tensor:
    """Return the real part of each trace, ``(...)``."""
    return a.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def abs_squared(x: Tensor) -> Tensor:
    """Return the squared modulus of each entry."""
    if not x.is_complex():
        return x.square()
    if x.is_cpu:  # which is slow to sum over a short axis
        return torch.addcmul(x.real.square(), x.imag, x.imag)
    return torch.view_as_real(x.resolve_conj()).square().sum(-1)


def regularise(a: Tensor, fraction: float) -> Tensor:
    """Add ``fraction`` of each trace to the diagonal. A zero matrix becomes the identity."""
    regulariser = fraction * trace(a)
    if planes.suits(a):
        result = planes.to_planes(a, copy=True)
        result.diagonal().add_(regulariser.where(regulariser > 0, 1).unsqueeze(-1))
        return planes.to_matrices(result)
    return a + regulariser.where(regulariser > 0, 1)[..., None, None] * identity_like(a)


def inverse(a: Tensor) -> Tensor:
    """Invert matrices known to be invertible, skipping the error check and its device sync."""
    if _needs_real_form(a):
        return _complex_form(inverse(_real_form(a)))
    return torch.linalg.inv_ex(a).inverse


def positive_inverse(a: Tensor) -> Tensor:
    """Invert positive definite matrices."""
    return planes.inverse(a) if planes.suits(a) else inverse(a)


def cholesky(a: Tensor) -> Tensor:
    """Factor matrices known to be positive definite, without a check that would synchronise."""
    if _needs_real_form(a):  # the gradient needs a triangular solve
        return _complex_form(cholesky(_real_form(a)))
    return planes.cholesky(a) if planes.suits(a) else torch.linalg.cholesky_ex(a).L


def is_indefinite(a: Tensor) -> Tensor:
    """Tell which Hermitian matrices are not positive definite."""
    if planes.suits(a):
        return ~planes.cholesky(a)[..., -1, -1].isfinite()
    return torch.linalg.cholesky_ex(a).info > 0


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """Solve ``factor @ x = right`` for a lower triangular factor with a real diagonal."""
    if _needs_real_form(factor):
        return _complex_form(solve_lower(_real_form(factor), _real_form(right)))
    right = right.expand(*factor.shape[:-1], -1) if right.ndim == 2 else right
    if planes.suits(factor, right):
        return planes.solve_lower(factor, right)
    return torch.linalg.solve_triangular(factor, right, upper=False)


def batched_eigh(a: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``torch.linalg.eigh`` of ``(N, d, d)``, in bounded memory."""
    if a.is_cpu or len(a) <= MAX_EIGH_BATCH:
        return torch.linalg.eigh(a)
    values, vectors = zip(*map(torch.linalg.eigh, a.split(MAX_EIGH_BATCH)), strict=True)
    return torch.cat(values), torch.cat(vectors)


def _needs_real_form(a: Tensor) -> bool:
    """Only the CPU and CUDA are known to have complex solvers; MPS has none."""
    return a.is_complex() and a.device.type not in ("cpu", "cuda")


def _real_form(a: Tensor) -> Tensor:
    """Replace each entry ``x + iy`` by the equivalent real block ``[[x, -y], [y, x]]``."""
    upper, lower = torch.stack([a.real, -a.imag], -1), torch.stack([a.imag, a.real], -1)
    return torch.stack([upper, lower], -3).flatten(-2).flatten(-3, -2)


def _complex_form(a: Tensor) -> Tensor:
    return torch.complex(a[..., ::2, ::2], a[..., 1::2, ::2])


def hermitian_part(a: Tensor) -> Tensor:
    return (a + a.mH) / 2

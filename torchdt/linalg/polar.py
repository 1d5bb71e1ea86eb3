"""The rotation that brings one factor of a covariance closest to another."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdt.linalg.closed_forms import small_polar
from torchdt.linalg.matrices import abs_squared
from torchdt.linalg.roots import map_eigh, solve_sylvester
from torchdt.tensors import map_matrices


def align(factor: Tensor, target: Tensor) -> Tensor:
    """Return the factor of ``factor factor*`` that is nearest to ``target``.

    Their Frobenius distance is then the Bures distance of their covariances.

    Args:
        factor: The double-precision factor to rotate, ``(..., d, r)`` or ``(..., d, 1)``.
        target: The factor to approach, ``(..., d, r)``.
    """
    if factor.shape[-1] > 1:
        return factor @ _Polar.apply(factor.mH @ target)
    row = (factor.conj() * target).sum(-2, keepdim=True)
    length = abs_squared(row).sum(-1, keepdim=True)
    # Between orthogonal factors any direction is as near as any other.
    fallback = torch.eye(1, row.shape[-1], dtype=row.dtype, device=row.device)
    return factor * (row * length.where(length > 0, 1).rsqrt()).where(length > 0, fallback)


def general_polar(m: Tensor) -> Tensor:
    """Return the unitary polar factors of square matrices of any size and rank."""
    left, _, right = torch.linalg.svd(m)
    return left @ right


class _Polar(torch.autograd.Function):
    """The polar factor, with a gradient that stays finite where singular values repeat."""

    @staticmethod
    def forward(m: Tensor) -> Tensor:
        factor = map_matrices(small_polar, m) if m.shape[-1] <= 3 else map_eigh(general_polar, m)
        return factor.contiguous().detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        m, unitary = ctx.saved_tensors
        turn = unitary.mH @ gradient
        return unitary @ map_eigh(solve_sylvester, unitary.mH @ m, turn - turn.mH)

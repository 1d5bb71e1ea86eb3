"""Real powers of small complex matrices, in batches.

``torch.linalg.eig`` handles one matrix at a time on CUDA, and MPS lacks it. Matrix products give
the same decomposition, and are differentiable.
"""

import cmath
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchdt.linalg.matrices import abs_squared, identity_like, inverse
from torchdt.linalg.planes import matmul
from torchdt.tensors import divide

SQUARINGS = 30  # separates eigenvalues whose moduli differ by a fraction of about 2⁻²⁵
# Shifts the eigenvalues, as a fraction of their spread. It is complex so that the conjugate pairs
# of a real matrix get different moduli, and small so that the most isolated one stays the largest.
TIE_BREAKER = cmath.rect(0.05, 1)
# Radians by which the logarithm's branch cut lies below the negative axis. Rounding would otherwise
# decide on which side of the cut a negative eigenvalue falls.
CUT_ANGLE = 1e-3
MAX_PROJECTOR_SIDE = 4  # the projectors' cost grows as d⁴; larger matrices use the CPU's `eig`


def principal_power(a: Tensor, exponent: Tensor) -> Tensor:
    r"""Return :math:`A^p = \sum_i \lambda_i^p P_i`, from the projectors onto the eigenvectors.

    Args:
        a: Complex matrices ``(..., d, d)``, whose eigenvalues are distinct and not zero.
        exponent: The real :math:`p`, which broadcasts against ``(..., 1, 1)``.
    """
    if a.shape[-1] > MAX_PROJECTOR_SIDE:
        values, vectors = (x.to(a.device) for x in torch.linalg.eig(a.cpu()))
        return vectors * _scalar_power(values.unsqueeze(-2), exponent) @ inverse(vectors)
    terms = (_scalar_power(_product_trace(a, p), exponent) * p for p in _projectors(a))
    return sum(terms, torch.zeros_like(a))


def _scalar_power(values: Tensor, exponent: Tensor) -> Tensor:
    back = values.new_full((), complex(math.cos(CUT_ANGLE), -math.sin(CUT_ANGLE)))
    return (((values * back).log() + 1j * CUT_ANGLE) * exponent).exp()


def _projectors(a: Tensor) -> Iterator[Tensor]:
    """Yield the projector onto each eigenvector, removing one at a time from the remainder."""
    remainder = identity_like(a).expand_as(a)
    for rank in range(a.shape[-1], 1, -1):
        # Centring spreads a cluster of eigenvalues apart, relative to their size.
        centred = matmul(a - _product_trace(a, remainder) / rank * identity_like(a), remainder)
        if rank == 2:  # the two eigenvalues are now opposite
            gap = (_product_trace(centred, centred) / 2).sqrt()
            projector = (remainder + centred / gap.where(gap != 0, 1)) / 2
        elif rank == 3:
            projector = _isolated_projector(centred, remainder)
        else:
            projector = _dominant_projector(_normalised(centred).add(remainder, alpha=TIE_BREAKER))
        yield projector
        remainder = remainder - projector
    yield remainder


def _isolated_projector(centred: Tensor, identity: Tensor) -> Tensor:
    """Return the projector of the largest of three eigenvalues that sum to zero.

    They are the roots of ``λ³ - 3pλ - 2q``. The largest is never a repeated one, so Cardano's
    formula gives it accurately.
    """
    square = matmul(centred, centred)
    p, q = _product_trace(centred, centred) / 6, _product_trace(square, centred) / 6
    fixed_p, fixed_q = p.detach(), q.detach()
    gap = (fixed_q * fixed_q - fixed_p * fixed_p * fixed_p).sqrt()
    cube = fixed_q + gap.where((fixed_q * gap.conj()).real >= 0, -gap)
    turns = torch.arange(3, device=p.device).to(p.real) * (1j * math.tau / 3)
    terms = (cube.log() / 3).exp() * turns.exp()
    roots = terms + fixed_p / terms
    value = roots.take_along_dim(abs_squared(roots).argmax(-1, keepdim=True), -1)
    for _ in range(2):  # Newton's steps give it its first three derivatives
        value = 2 * (value * value * value + q) / (3 * (value * value - p))
    excess = value * value - p
    return square.addcmul(centred, value).addcmul(identity, excess - 2 * p) / (3 * excess)


def _dominant_projector(a: Tensor) -> Tensor:
    """Square repeatedly, until only the eigenvalue of the largest modulus is left."""
    for count in range(1, SQUARINGS + 1):
        a = matmul(a, a)
        a = a if count % 3 else _normalised(a)
    return a / a.diagonal(0, -2, -1).sum(-1)[..., None, None]


def _normalised(a: Tensor) -> Tensor:
    """Scale to unit norm, with a derivative that ignores any change of scale or phase.

    Each squaring would double the rounding error of the gradient in those two directions.
    """
    energy = abs_squared(a.detach()).sum((-2, -1), keepdim=True)
    direction = a.detach() * energy.clamp_min(torch.finfo(energy.dtype).tiny).rsqrt()
    return divide(a, _product_trace(a, direction.mH))


def _product_trace(a: Tensor, b: Tensor) -> Tensor:
    return (a * b.mT).sum((-2, -1), keepdim=True)

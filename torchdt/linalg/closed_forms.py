"""Closed-form square roots and polar factors of matrices up to 3×3.

By the Cayley-Hamilton theorem, the square root of ``A`` is a polynomial in ``A`` whose coefficients
depend only on the eigenvalues. The polar factor has a similar form, which also uses the cofactors.
Each matrix is processed in high precision, and scaled to unit trace or unit norm.

The arithmetic is elementwise on *planes*: one tensor ``(N,)`` per matrix entry. ``pair_sum`` is
``λ₁λ₂ + λ₁λ₃ + λ₂λ₃``, a coefficient of the characteristic polynomial.
"""

from collections.abc import Callable

import torch
from torch import Tensor, addcmul

from torchdt._core.tracing import on_host
from torchdt.linalg.matrices import abs_squared
from torchdt.linalg.planes import normalised_, plane_product, squared_norm, to_planes
from torchdt.tensors import widest

NEGLIGIBLE_EPSILONS = 9  # machine epsilons; at unit trace, a smaller eigenvalue is rounding error
# Item i is the off-diagonal entry that lies in neither row i nor column i.
_OFF_DIAGONAL = ((1, 2), (2, 0), (0, 1))


def small_root(a: Tensor, general: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the roots of Hermitian positive semi-definite ``(N, d, d)``, for ``d`` up to 3.

    Matrices that are far from semi-definite, such as pure rounding error, go to ``general``. A
    device would have to wait to find them, so there their root is zero.
    """
    d = a.shape[-1]
    if d == 1:
        return a.real.clamp_min(0).sqrt().to(a.dtype)
    if d == 2:
        return small_root(torch.nn.functional.pad(a, (0, 1, 0, 1)), general)[:, :2, :2].contiguous()

    wide = torch.promote_types(a.dtype, widest(a.device))
    negligible = _negligible(wide)
    diagonal = torch.stack([a[:, i, i].real for i in range(3)]).to(wide.to_real()).clamp_min_(0)
    trace = diagonal.sum(0)
    scale = trace.reciprocal().masked_fill_(trace < torch.finfo(wide).tiny, 0)
    upper, lower = (torch.stack([x[:, i, j] for i, j in _OFF_DIAGONAL]) for x in (a, a.mT))
    upper = upper.add_(lower.conj()).to(wide).mul_(scale / 2)
    # The matrix is [[x, w, v*], [w*, y, u], [v, u*, z]], and `products` holds (vw, wu, uv)*.
    (x, y, z), energies = diagonal.mul_(scale), abs_squared(upper)
    products = upper.roll(1, 0).mul_(upper.roll(-1, 0)).conj_physical_()
    beside = energies.roll(1, 0).add_(energies.roll(-1, 0))  # the energy in the rest of each row

    # Eliminating with the first row keeps the determinant accurate as the rank falls.
    pivot = x.clamp_min(negligible**2)
    first, second = (pivot * diagonal[1:]).sub_(energies[1:].flip(0))
    minors = first.mul_(second).sub_(abs_squared((pivot * upper[0]).sub_(products[0])))
    pair_sum = addcmul(x * y, x + y, z).sub_(energies.sum(0))
    coefficients = _root_coefficients(pair_sum, minors.div_(pivot)).mul_(trace.sqrt_())
    constant, linear, quadratic = coefficients

    on = addcmul(constant, linear, diagonal).addcmul_(
        quadratic, addcmul(beside, diagonal, diagonal)
    )
    off = upper.mul_(addcmul(linear, quadratic, 1 - diagonal)).addcmul_(products, quadratic)
    on, off = on.to(a.dtype), off.to(a.dtype)
    back = off.conj_physical()
    entries = on[0], off[2], back[1], back[2], on[1], off[0], off[1], back[0], on[2]
    root = torch.stack(entries, 1).view(-1, 3, 3)
    indefinite = (pair_sum < -1e-4) | (beside[0].sub_(x, alpha=2) > max(1e-8, negligible))
    if not on_host(a):
        return root.masked_fill_(indefinite[:, None, None], 0)
    if indefinite.any():
        root[indefinite] = general(a[indefinite])
    return root


def small_polar(m: Tensor) -> Tensor:
    """Return the unitary polar factors of double-precision ``(N, d, d)``, for ``d`` up to 3."""
    d = m.shape[-1]
    x = normalised_(to_planes(m, copy=True))
    identity = torch.eye(3, dtype=m.dtype, device=m.device).unsqueeze(-1)
    if d < 3:
        x = torch.nn.functional.pad(x, (0, 0, 0, 3 - d, 0, 3 - d))
        x[d:, d:] = identity[d:, d:]
        x = normalised_(x)
    cofactors = _cofactors(x)
    # Below rank 2 the factor is not unique; a small multiple of the identity selects one.
    ambiguous = squared_norm(cofactors) < _negligible(m.dtype) / 16
    if not on_host(m) or ambiguous.any():
        x = normalised_(
            addcmul(x, identity, ambiguous.to(m.dtype.to_real()), value=_negligible(m.dtype) ** 0.5)
        )
        cofactors = _cofactors(x)
    # Cofactors of cofactors are the matrix times its determinant, and stay accurate near rank 1.
    determinant = (_cofactors(cofactors) * x.conj()).sum((0, 1))
    abs_determinant = determinant.abs()
    pair_sum = squared_norm(cofactors)

    large = _largest_eigenvalue(pair_sum, abs_determinant.square())
    first = large.sqrt()
    product = abs_determinant / first  # of the two smaller singular values
    lower = ((pair_sum - product.square()) / large + 2 * product).sqrt_()  # their sum
    phase = (determinant / abs_determinant).where(abs_determinant > torch.finfo(m.dtype).tiny, 1)
    cube = plane_product(plane_product(x, x.transpose(0, 1).conj()), x)
    factor = x * (large + first * lower + lower.square() - product) - cube
    factor.addcmul_(cofactors.conj(), phase * (first + lower))
    return (factor / (lower * (large + first * lower + product)))[:d, :d].permute(2, 0, 1)


def small_spectral_norm(m: Tensor) -> Tensor:
    """Return the largest singular values of ``(N, 3, 3)``."""
    x = to_planes(m, copy=True)
    energy = squared_norm(x)
    normalised_(x)
    cofactors = _cofactors(x)
    determinant = abs_squared((x[0] * cofactors[0]).sum(0))
    largest = _largest_eigenvalue(squared_norm(cofactors), determinant)
    return (largest * energy).sqrt()


def _negligible(dtype: torch.dtype) -> float:
    return NEGLIGIBLE_EPSILONS * torch.finfo(dtype).eps


def _cofactors(planes: Tensor) -> Tensor:
    wrapped = torch.cat([planes[1:], planes[:2]])
    wrapped = torch.cat([wrapped[:, 1:], wrapped[:, :2]], 1)
    return (wrapped[:3, :3] * wrapped[1:, 1:]).addcmul_(wrapped[:3, 1:], wrapped[1:, :3], value=-1)


def _largest_eigenvalue(pair_sum: Tensor, determinant: Tensor) -> Tensor:
    """Solve the characteristic cubic of matrices of unit trace, by Viète's formula."""
    spread = (1 - 3 * pair_sum).clamp_min_(_negligible(pair_sum.dtype) ** 2)
    radius = spread.sqrt()
    cosine = (1 - 4.5 * pair_sum + 13.5 * determinant) / (spread * radius)
    return (1 + 2 * radius * cosine.clamp_(-1, 1).acos_().div_(3).cos_()) / 3


def _root_coefficients(pair_sum: Tensor, determinant: Tensor) -> Tensor:
    """Return ``c``, ``(3, N)``, with ``√A = c₀ + c₁A + c₂A²``, for matrices of unit trace.

    Args:
        pair_sum: The sum of the pairwise products of the eigenvalues.
        determinant: The product of all three eigenvalues.
    """
    # Viète's formula would give the two small eigenvalues to only half the significant digits.
    large = _largest_eigenvalue(pair_sum, determinant)
    total, product = 1 - large, determinant / large
    gap = (total.square() - 4 * product).clamp_min_(0).sqrt_()
    middle = (total + gap) / 2
    small = torch.minimum(product / middle.clamp_min(_negligible(pair_sum.dtype)), middle)
    small = small.where(middle > -0.5 * (total - gap), (total - gap) / 2)

    # Rounded input may be slightly indefinite: take the root of A + shift instead.
    shift = (-small).clamp_min_(0)
    first, second, third = (
        (value + shift).clamp_min_(0).sqrt_() for value in (large, middle, small)
    )
    lower = second + third
    rank_one = lower < _negligible(pair_sum.dtype) ** 0.5
    # Newton's divided differences interpolate the square root at the three eigenvalues.
    slope = 1 / (first + second)
    quadratic = (-slope / ((first + third) * lower)).masked_fill_(rank_one, 0)
    constant = (second - slope * middle + quadratic * large * middle).masked_fill_(rank_one, 0)
    linear = (slope - quadratic * (large + middle)).masked_fill_(rank_one, 1)
    return torch.stack([constant, linear, quadratic])

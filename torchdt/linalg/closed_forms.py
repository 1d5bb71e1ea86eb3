"""Roots of matrices up to 3×3, by arithmetic on planes of their entries.

By Cayley and Hamilton, the root of ``A`` is a polynomial in ``A`` whose coefficients depend on the
eigenvalues alone. All work is on real float64 planes, with each matrix scaled to unit trace.
"""

import torch
from torch import Tensor, addcmul

from torchdt.linalg.matrices import power

# At unit trace, an eigenvalue below this is rounding error.
NEGLIGIBLE = 2e-15
TINY = torch.finfo(torch.float64).tiny


def small_root(a: Tensor) -> Tensor:
    """Return the roots of Hermitian positive semi-definite ``(N, d, d)``, for ``d`` up to 3."""
    d = a.shape[-1]
    if d == 1:
        return a.real.clamp_min(0).sqrt().to(a.dtype)
    if d == 2:
        return small_root(torch.nn.functional.pad(a, (0, 1, 0, 1)))[:, :2, :2].contiguous()

    wide = torch.promote_types(a.dtype, torch.float64)
    x, y, z = (a[:, i, i].real.double() for i in range(3))
    trace = (x + y + z).clamp_min_(TINY)
    x, y, z = x / trace, y / trace, z / trace
    half = (0.5 / trace).to(wide)
    # The matrix is [[x, w, v*], [w*, y, u], [v, u*, z]].
    u, v, w = ((a[:, i, j] + a[:, j, i].conj()).to(wide).mul_(half) for i, j in _CYCLE)
    uu, vv, ww = power(u), power(v), power(w)
    vw, wu, uv = ((p * q).conj_physical_() for p, q in ((v, w), (w, u), (u, v)))

    # Eliminating with the first row keeps the determinant accurate as the rank falls.
    pivot = x.clamp_min(NEGLIGIBLE**2)
    minors = (pivot * y - ww) * (pivot * z - vv) - power(pivot * u - vw)
    pairs = addcmul(x * y, x + y, z) - (uu + vv + ww)
    constant, linear, quadratic = _polynomial(pairs, minors / pivot) * trace.sqrt()

    root = torch.empty_like(a, memory_format=torch.contiguous_format)
    for i, (entry, others) in enumerate([(x, vv + ww), (y, ww + uu), (z, uu + vv)]):
        square = addcmul(others, entry, entry)
        root[:, i, i] = addcmul(constant, linear, entry).addcmul_(quadratic, square)
    for (i, j), entry, third, product in zip(
        _CYCLE, (u, v, w), (x, y, z), (vw, wu, uv), strict=True
    ):
        upper = (entry * addcmul(linear, quadratic, 1 - third)).addcmul_(product, quadratic)
        root[:, i, j], root[:, j, i] = upper, upper.conj()
    return root


_CYCLE = ((1, 2), (2, 0), (0, 1))


def _polynomial(pairs: Tensor, determinant: Tensor) -> Tensor:
    """Return ``c``, ``(3, N)``, with ``√A = c₀ + c₁A + c₂A²``, for matrices of unit trace.

    Args:
        pairs: The sum of the products of two eigenvalues.
        determinant: The product of all three.
    """
    # Viète's formula gives the largest eigenvalue; it would give the small ones to half precision.
    spread = (1 - 3 * pairs).clamp_min_(NEGLIGIBLE**2)
    radius = spread.sqrt()
    cosine = (1 - 4.5 * pairs + 13.5 * determinant) / (spread * radius)
    large = (1 + 2 * radius * cosine.clamp_(-1, 1).acos_().div_(3).cos_()) / 3
    total, product = 1 - large, determinant / large
    gap = (total.square() - 4 * product).clamp_min_(0).sqrt_()
    middle = (total + gap) / 2
    small = torch.minimum(product / middle.clamp_min(NEGLIGIBLE), middle)
    small = small.where(middle > -0.5 * (total - gap), (total - gap) / 2)

    # Rounded input may be slightly indefinite: take the root of A + shift instead.
    shift = (-small).clamp_min_(0)
    first, second, third = ((value + shift).sqrt_() for value in (large, middle, small))
    lower = second + third
    rank_one = lower < NEGLIGIBLE**0.5
    # Newton's interpolation of the root through the three eigenvalues.
    slope = 1 / (first + second)
    bend = (-slope / ((first + third) * lower)).masked_fill_(rank_one, 0)
    constant = (second - slope * middle + bend * large * middle).masked_fill_(rank_one, 0)
    linear = (slope - bend * (large + middle)).masked_fill_(rank_one, 1)
    return torch.stack([constant, linear, bend])

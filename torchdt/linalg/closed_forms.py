"""Roots and polar factors of matrices up to 3×3, by arithmetic on planes of their entries.

By Cayley and Hamilton, the root of ``A`` is a polynomial in ``A`` whose coefficients depend on the
eigenvalues alone. So is the polar factor, with the cofactors. All work is in double precision, with
each matrix scaled to unit size.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor, addcmul

from torchdt.linalg.matrices import power
from torchdt.tensors import has_values

# At unit trace, an eigenvalue below this is rounding error.
NEGLIGIBLE = 2e-15
TINY = torch.finfo(torch.float64).tiny
# The entries off the diagonal, each opposite the diagonal entry of its position.
_CYCLE = ((1, 2), (2, 0), (0, 1))


def small_root(a: Tensor, general: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the roots of Hermitian positive semi-definite ``(N, d, d)``, for ``d`` up to 3.

    Matrices that are far from semi-definite, such as pure rounding error, go to ``general``.
    """
    d = a.shape[-1]
    if d == 1:
        return a.real.clamp_min(0).sqrt().to(a.dtype)
    if d == 2:
        return small_root(torch.nn.functional.pad(a, (0, 1, 0, 1)), general)[:, :2, :2].contiguous()

    # One matrix product gathers the Hermitian part's nine real numbers into planes.
    numbers = (torch.view_as_real(a.resolve_conj()) if a.is_complex() else a).flatten(1)
    layout = numbers.new_tensor(_layout(a.is_complex()), dtype=torch.float64)
    planes = layout / layout.abs().sum(1, keepdim=True).clamp_min(1) @ numbers.double().T
    trace = planes[:3].clamp_min_(0).sum(0)
    diagonal, real, imag = planes.mul_(trace.reciprocal().masked_fill_(trace < TINY, 0)).split(3)

    # The matrix is [[x, w, v*], [w*, y, u], [v, u*, z]]; `real` and `imag` hold u, v and w.
    (x, y, z), squares = diagonal, addcmul(real.square(), imag, imag)
    (_, vv, ww), outside = squares, squares.sum(0)
    # Each of u, v and w gets the conjugate product of the other two in the square of the matrix.
    result = torch.empty_like(planes)
    for k, (i, j) in enumerate(_CYCLE):
        torch.mul(real[i], real[j], out=result[3 + k]).addcmul_(imag[i], imag[j], value=-1)
        torch.mul(real[i], imag[j], out=result[6 + k]).addcmul_(imag[i], real[j]).neg_()
    torch.sub(outside, squares, out=result[:3]).addcmul_(diagonal, diagonal)

    # Eliminating with the first row keeps the determinant accurate as the rank falls.
    pivot = x.clamp_min(NEGLIGIBLE**2)
    minors = (pivot * y).sub_(ww).mul_((pivot * z).sub_(vv))
    for part in (3, 6):
        cross = addcmul(result[part], pivot, planes[part], value=-1)
        minors.addcmul_(cross, cross, value=-1)
    pairs = addcmul(x * y, x + y, z).sub_(outside)
    constant, linear, quadratic = _polynomial(pairs, minors.div_(pivot)).mul_(trace.sqrt())

    result[3:].unflatten(0, (2, 3)).addcmul_(planes[3:].unflatten(0, (2, 3)), 1 - diagonal)
    result.mul_(quadratic).addcmul_(planes, linear)[:3].add_(constant)
    root = (result.T @ layout).to(numbers.dtype).view(len(a), 3, 3, 1 + a.is_complex())
    root = torch.view_as_complex(root) if a.is_complex() else root.squeeze(-1)
    if has_values(a) and (indefinite := (pairs < -1e-4) | (vv + ww > 2 * x + 1e-8)).any():
        root[indefinite] = general(a[indefinite])
    return root


@cache
def _layout(complex_: bool) -> list[list[float]]:
    """Return how the diagonal, real and imaginary planes make up a Hermitian matrix's numbers."""
    rows = [[0.0] * 18 for _ in range(9)]
    for k, (i, j) in enumerate(_CYCLE):
        upper, lower = 6 * i + 2 * j, 6 * j + 2 * i
        rows[k][8 * k] = rows[3 + k][upper] = rows[3 + k][lower] = rows[6 + k][upper + 1] = 1
        rows[6 + k][lower + 1] = -1
    return rows if complex_ else [row[::2] for row in rows]


def small_polar(m: Tensor) -> Tensor:
    """Return the unitary polar factors of double-precision ``(N, d, d)``, for ``d`` up to 3."""
    d = m.shape[-1]
    x = _unit(m.permute(1, 2, 0).contiguous())
    identity = torch.eye(3, dtype=m.dtype, device=m.device).unsqueeze(-1)
    if d < 3:
        x = torch.nn.functional.pad(x, (0, 0, 0, 3 - d, 0, 3 - d))
        x[d:, d:] = identity[d:, d:]
        x = _unit(x)
    cofactors = _cofactors(x)
    # Below rank 2 the factor is not unique; a nudge picks one.
    ambiguous = _norm_squared(cofactors) < NEGLIGIBLE / 16
    if not has_values(m) or ambiguous.any():
        x = _unit(addcmul(x, identity, ambiguous.double(), value=NEGLIGIBLE**0.5))
        cofactors = _cofactors(x)
    # Cofactors of cofactors are the matrix times its determinant, accurate also near rank 1.
    determinant = (_cofactors(cofactors) * x.conj()).sum((0, 1))
    volume, pairs = determinant.abs(), _norm_squared(cofactors)

    large = _largest_eigenvalue(pairs, volume.square())
    first = large.sqrt()
    product = volume / first  # of the two lower singular values
    lower = ((pairs - product.square()) / large + 2 * product).sqrt_()  # their sum
    phase = (determinant / volume).where(volume > TINY, 1)
    cube = _product(_product(x, x.transpose(0, 1).conj()), x)
    factor = x * (large + first * lower + lower.square() - product) - cube
    factor.addcmul_(cofactors.conj(), phase * (first + lower))
    return (factor / (lower * (large + first * lower + product)))[:d, :d].permute(2, 0, 1)


def small_norm(m: Tensor) -> Tensor:
    """Return the largest singular values of double-precision ``(N, 3, 3)``."""
    planes = m.permute(1, 2, 0).contiguous()
    x = _unit(planes)
    cofactors = _cofactors(x)
    determinant = power((x[0] * cofactors[0]).sum(0))
    return (
        _largest_eigenvalue(_norm_squared(cofactors), determinant) * _norm_squared(planes)
    ).sqrt()


def _norm_squared(planes: Tensor) -> Tensor:
    return power(planes).sum((0, 1))


def _unit(planes: Tensor) -> Tensor:
    return planes * _norm_squared(planes).clamp_min_(TINY).rsqrt_()


def _product(a: Tensor, b: Tensor) -> Tensor:
    return (a[:, :1] * b[0]).addcmul_(a[:, 1:2], b[1]).addcmul_(a[:, 2:], b[2])


def _cofactors(planes: Tensor) -> Tensor:
    wrapped = torch.cat([planes[1:], planes[:2]])
    wrapped = torch.cat([wrapped[:, 1:], wrapped[:, :2]], 1)
    return (wrapped[:3, :3] * wrapped[1:, 1:]).addcmul_(wrapped[:3, 1:], wrapped[1:, :3], value=-1)


def _largest_eigenvalue(pairs: Tensor, determinant: Tensor) -> Tensor:
    """Solve the characteristic cubic of matrices of unit trace, by Viète's formula."""
    spread = (1 - 3 * pairs).clamp_min_(NEGLIGIBLE**2)
    radius = spread.sqrt()
    cosine = (1 - 4.5 * pairs + 13.5 * determinant) / (spread * radius)
    return (1 + 2 * radius * cosine.clamp_(-1, 1).acos_().div_(3).cos_()) / 3


def _polynomial(pairs: Tensor, determinant: Tensor) -> Tensor:
    """Return ``c``, ``(3, N)``, with ``√A = c₀ + c₁A + c₂A²``, for matrices of unit trace.

    Args:
        pairs: The sum of the products of two eigenvalues.
        determinant: The product of all three.
    """
    # Viète's formula would give the two small eigenvalues to half precision only.
    large = _largest_eigenvalue(pairs, determinant)
    total, product = 1 - large, determinant / large
    gap = (total.square() - 4 * product).clamp_min_(0).sqrt_()
    middle = (total + gap) / 2
    small = torch.minimum(product / middle.clamp_min(NEGLIGIBLE), middle)
    small = small.where(middle > -0.5 * (total - gap), (total - gap) / 2)

    # Rounded input may be slightly indefinite: take the root of A + shift instead.
    shift = (-small).clamp_min_(0)
    first, second, third = (
        (value + shift).clamp_min_(0).sqrt_() for value in (large, middle, small)
    )
    lower = second + third
    rank_one = lower < NEGLIGIBLE**0.5
    # Newton's interpolation of the root through the three eigenvalues.
    slope = 1 / (first + second)
    bend = (-slope / ((first + third) * lower)).masked_fill_(rank_one, 0)
    constant = (second - slope * middle + bend * large * middle).masked_fill_(rank_one, 0)
    linear = (slope - bend * (large + middle)).masked_fill_(rank_one, 1)
    return torch.stack([constant, linear, bend])

"""Changing the scale, direction and speed of a Gaussian texture, in the Fourier domain.

Spectra are matrices ``([B,] H, F, rows, columns)``, with a time axis before ``H`` for spot noise.
A *half spectrum* has the ``F = W // 2 + 1`` columns of a real FFT.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdt._core.controls import Controls
from torchdt.linalg.matrices import abs_squared, identity_like, is_indefinite, positive_inverse
from torchdt.linalg.planes import matmul, suits
from torchdt.linalg.powers import principal_power
from torchdt.linalg.roots import hermitian_root
from torchdt.ops.spectra import real_inverse, rfft_multiplicity
from torchdt.tensors import constant, divide, map_matrices, safe_sqrt, select_flat

# Correlation of consecutive frames at the best shift. Below it, the mean velocity counts as zero.
MIN_COHERENCE = 0.1
POWER_FLOOR = 1e-3  # fraction of the mean power over temporal frequencies; keeps gradients finite
NO_POWER = 1e-24  # far below the power of rounding error; keeps a ratio of zeros finite


def signed_indices(length: int, like: Tensor, unit: float = 1) -> Tensor:
    """Return 0, 1, ..., -2, -1, in the order of an FFT, times ``unit``."""
    half = length // 2
    return constant([unit * ((k + half) % length - half) for k in range(length)], like)


def frequencies(size: Sequence[int], like: Tensor, cycle: float = 1) -> tuple[Tensor, Tensor]:
    """Return a half spectrum's frequencies, in ``cycle`` per pixel: x ``(F,)`` and y ``(H, 1)``."""
    across = constant([cycle * k / size[1] for k in range(size[1] // 2 + 1)], like)
    return across, signed_indices(size[0], like, cycle / size[0]).unsqueeze(1)


def travel_phase(velocity: Tensor, size: Sequence[int]) -> Tensor:
    """Return the phase shift per frame, ``([B,] H, F)``, of motion at a velocity ``([B,] 2)``."""
    across, down = frequencies(size, velocity, -math.tau)
    x, y = velocity[..., None, None, :].unbind(-1)
    return (across * x).addcmul(down, y)


def phasor(phase: Tensor) -> Tensor:
    """Return ``exp(i phase)``."""
    return torch.complex(phase.cos(), phase.sin())


def phase_shifted(matrices: Tensor, phase: Tensor) -> Tensor:
    """Multiply each matrix of ``(..., rows, columns)`` by ``exp(i phase)``."""
    return matrices * phasor(phase).to(matrices.dtype)[..., None, None]


def mean_velocity(cross: Tensor, power: Tensor, size: Sequence[int]) -> Tensor:
    """Estimate a texture's velocity ``([B,] 2)`` by phase correlation, in whole pixels per frame.

    Args:
        cross: The cross-spectrum of a frame with the previous one, ``([B,] H, F)``.
        power: The power spectrum of a frame, of the same shape.
        size: The frame size.
    """
    cross, amplitude = cross.detach(), safe_sqrt(power.detach())
    max_peak = total_power(amplitude, size[1])[..., 0, 0] / math.prod(size)
    peak, index = real_inverse(divide(cross, amplitude), size).flatten(-2).max(-1)
    pairs = (index % size[1], size[1]), (index // size[1], size[0])
    shift = torch.stack([select_flat(signed_indices(n, power), place) for place, n in pairs], -1)
    return shift * (peak > MIN_COHERENCE * max_peak).unsqueeze(-1)


def warped(spectra: Tensor, controls: Controls) -> Tensor:
    """Zoom and rotate full spectra ``([B,] K, H, W)``, and return half spectra ``([B,] K, H, F)``.

    Bilinear interpolation keeps a covariance positive semi-definite. Detail that would land above
    the Nyquist frequency is dropped.
    """
    height, width = spectra.shape[-2:]
    across, down = frequencies((height, width), spectra.real)
    one = across.new_ones(())
    zoom = (one if controls.zoom is None else controls.zoom.to(one))[..., None, None]
    angle = 0 * one if controls.angle is None else controls.angle.to(one).deg2rad()
    angle = angle[..., None, None]

    def taps(cycles: Tensor, length: int) -> list[tuple[Tensor, Tensor]]:
        position = cycles * length
        floor = position.detach().floor()
        inside = (length / 2 + 1 - position.abs()).clamp(0, 1)
        pairs = (floor, floor + 1 - position), (floor + 1, position - floor)
        return [(index.long() % length, weight * inside) for index, weight in pairs]

    rows = taps(zoom * (across * angle.sin() + down * angle.cos()), height)
    columns = taps(zoom * (across * angle.cos() - down * angle.sin()), width)
    table = spectra.flatten(-2).expand(*controls.batch_shape, -1, -1)
    total = spectra.new_zeros(())
    for row, row_weight in rows:
        for column, column_weight in columns:
            index = (row * width + column).flatten(-2).unsqueeze(-2).expand(*table.shape[:-1], -1)
            weight = (row_weight * column_weight).flatten(-2).unsqueeze(-2)
            total = total + table.gather(-1, index) * weight
    return total.unflatten(-1, (height, -1))


def total_power(power: Tensor, width: int) -> Tensor:
    """Return the total power ``(..., 1, 1)`` of a spectrum, given its half ``(..., H, F)``."""
    return (power * rfft_multiplicity(width, power)).sum((-2, -1), keepdim=True)


def matrix_power(transition: Tensor, exponent: Tensor) -> Tensor:
    """Return the principal power of contractions ``(..., d, d)``, limited to remain a contraction.

    The exponent broadcasts against ``(..., 1, 1)``.
    """
    slack = 1e-7 if transition.dtype == torch.complex128 else 2e-4

    def power(matrices: Tensor, exponents: Tensor) -> Tensor:
        identity = identity_like(matrices)
        # Grey stored as RGB has a repeated eigenvalue 0, where eigenvectors are not differentiable.
        perturbation = slack * identity * torch.arange(1, len(identity) + 1, device=identity.device)
        powered = principal_power(matrices + perturbation, exponents)
        # A power of a non-normal matrix may have singular values above 1.
        gram = matmul(powered.mH, powered) / (1 - 10 * slack) ** 2
        if not suits(powered):
            return clamped(powered, gram)
        too_large = is_indefinite(-gram + identity)
        if too_large.any():
            powered[too_large] = clamped(powered[too_large], gram[too_large])
        return powered

    def clamped(powered: Tensor, gram: Tensor) -> Tensor:
        """Map each singular value s above 1 to 2s / (1 + s²), which is just below 1."""
        identity = identity_like(gram)
        excess = gram - identity
        excess = excess + hermitian_root(matmul(excess, excess))  # twice its positive part
        return matmul(powered, positive_inverse(identity.add(excess, alpha=1 / 4)))

    batch = torch.broadcast_shapes(transition.shape[:-2], exponent.shape[:-2])
    exponent = exponent.to(transition.real.dtype)
    return map_matrices(power, *(x.expand(*batch, -1, -1) for x in (transition, exponent)))


def retimed(spectrum: Tensor, speed: Tensor, length: int) -> Tensor:
    """Resample a kernel's spectrum ``([B,] T, H, F, C, R)`` in time, to ``length`` frames.

    The power at frequency ``f`` moves to ``f * speed``. At a speed above 1 several frequencies
    alias to one, and summing their amplitudes instead of their powers would overcount them.
    """
    frames = spectrum.shape[-5]
    old, new = (signed_indices(n, speed, 1 / n) for n in (frames, length))
    speed = speed[..., None, None]
    distances = ((new.unsqueeze(1) - speed * old + 0.5) % 1 - 0.5).abs()
    weights = (1 - distances / (speed / frames).clamp_min(1 / length)).relu()
    weights = (weights / weights.sum(-2, keepdim=True) * (length / frames)).to(spectrum.real.dtype)

    def resampled(values: Tensor) -> Tensor:
        return (weights.to(values.dtype) @ values.flatten(-4)).unflatten(-1, values.shape[-4:])

    def power(values: Tensor) -> Tensor:
        return abs_squared(values).sum((-2, -1), keepdim=True)

    colours, target_power = resampled(spectrum), resampled(power(spectrum))
    # Without a floor, power that enters an empty frequency would have an infinite gradient.
    floor = target_power.mean(-5, keepdim=True).mul(POWER_FLOOR).add(NO_POWER)
    wanted, found = target_power + floor, power(colours)
    gains = wanted / (found + floor)
    # Each spatial frequency keeps its total power.
    total, kept = (x.sum(-5, keepdim=True) + NO_POWER for x in (target_power, gains * found))
    return colours * (gains * (total / kept)).sqrt()

"""Changing the size, direction and pace of a Gaussian texture, in the Fourier domain.

Spectra are matrices ``([B,] H, F, rows, columns)``, with a time axis before ``H`` for spot noise.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdt.gaussian.controls import Controls
from torchdt.linalg.matrices import abs_squared, identity_like, inverse
from torchdt.linalg.roots import hermitian_root
from torchdt.ops.spectra import column_copies
from torchdt.tensors import divide, map_matrices, safe_sqrt

# A texture travels if frames shifted by its velocity correlate by at least this much.
LEAST_COHERENCE = 0.1
POWER_FLOOR = 1e-3


def frequencies(size: Sequence[int], like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the cycles a pixel of a half spectrum: across ``(F,)``, and down ``(H, 1)``."""
    options: dict[str, Any] = {"dtype": like.real.dtype, "device": like.device}
    across, down = torch.fft.rfftfreq(size[1], **options), torch.fft.fftfreq(size[0], **options)
    return across, down.unsqueeze(1)


def travel_phase(velocity: Tensor, size: Sequence[int]) -> Tensor:
    """Return the phase ``([B,] H, F)`` that one frame at a velocity ``([B,] 2)`` adds."""
    (across, down), (x, y) = frequencies(size, velocity), velocity[..., None, None, :].unbind(-1)
    return -math.tau * (across * x + down * y)


def phasor(phase: Tensor) -> Tensor:
    """Return ``exp(i phase)``."""
    return torch.complex(phase.cos(), phase.sin())


def phase_shifted(matrices: Tensor, phase: Tensor) -> Tensor:
    """Multiply each of ``(..., rows, columns)`` by ``exp(i phase)``."""
    return matrices * phasor(phase).to(matrices.dtype)[..., None, None]


def mean_velocity(cross: Tensor, power: Tensor, size: Sequence[int]) -> Tensor:
    """Return the whole pixels ``([B,] 2)`` that a texture travels in a frame, by phase correlation.

    Args:
        cross: The covariance of each frequency with itself a frame before, ``([B,] H, F)``.
        power: Its variance.
        size: The frame size.
    """
    cross, amplitude = cross.detach(), safe_sqrt(power.detach())
    whole = torch.fft.irfft2(amplitude.to(cross.dtype), size)[..., 0, 0]
    peak, place = torch.fft.irfft2(divide(cross, amplitude), size).flatten(-2).max(-1)
    lengths = place.new_tensor([size[1], size[0]])
    shift = (torch.stack([place % size[1], place // size[1]], -1) + lengths // 2) % lengths
    return (shift - lengths // 2).to(power) * (peak > LEAST_COHERENCE * whole).unsqueeze(-1)


def warped(whole: Tensor, controls: Controls) -> Tensor:
    """Zoom and turn whole spectra ``([B,] K, H, W)``, into half spectra ``([B,] K, H, F)``.

    Bilinear weights keep a covariance positive. What would be finer than the pixels is dropped.
    """
    height, width = whole.shape[-2:]
    across, down = frequencies((height, width), whole)
    one = across.new_ones(())
    zoom = (one if controls.zoom is None else controls.zoom.to(one))[..., None, None]
    angle = 0 * one if controls.angle is None else controls.angle.to(one).deg2rad()
    angle = angle[..., None, None]

    def taps(cycles: Tensor, length: int) -> list[tuple[Tensor, Tensor]]:
        place = cycles * length
        floor = place.detach().floor()
        inside = (length / 2 + 1 - place.abs()).clamp(0, 1)
        pairs = (floor, floor + 1 - place), (floor + 1, place - floor)
        return [(index.long() % length, share * inside) for index, share in pairs]

    rows = taps(zoom * (across * angle.sin() + down * angle.cos()), height)
    columns = taps(zoom * (across * angle.cos() - down * angle.sin()), width)
    table = whole.flatten(-2).expand(*controls.batch_shape, -1, -1)
    total = whole.new_zeros(())
    for row, row_share in rows:
        for column, column_share in columns:
            index = (row * width + column).flatten(-2).unsqueeze(-2).expand(*table.shape[:-1], -1)
            share = (row_share * column_share).flatten(-2).unsqueeze(-2)
            total = total + table.gather(-1, index) * share
    return total.unflatten(-1, (height, -1))


def total_power(power: Tensor, width: int) -> Tensor:
    """Sum real half spectra over their last two axes, which stay."""
    return (power * column_copies(width, power.device)).sum((-2, -1), keepdim=True)


def matrix_power(transition: Tensor, exponent: Tensor) -> Tensor:
    """Return the principal power of contractions ``(..., d, d)``, as contractions.

    The exponent broadcasts against ``(..., 1, 1)``.
    """
    slack = 1e-7 if transition.dtype == torch.complex128 else 2e-4

    def power(matrices: Tensor, exponents: Tensor) -> Tensor:
        identity = identity_like(matrices)
        # Grey stored as RGB repeats the eigenvalue 0, where the eigenvectors have no gradient.
        nudge = slack * identity * torch.arange(1, len(identity) + 1, device=identity.device)
        values, vectors = torch.linalg.eig(matrices + nudge)
        powered = vectors * (values.log().unsqueeze(-2) * exponents).exp() @ inverse(vectors)
        # The power of a matrix that is not normal may stretch. Cut its singular values at 1.
        stretch = hermitian_root(powered.mH @ powered) / (1 - 10 * slack)
        excess = hermitian_root((stretch - identity) @ (stretch - identity))
        return powered @ inverse((stretch + identity + excess) / 2)

    batch = torch.broadcast_shapes(transition.shape[:-2], exponent.shape[:-2])
    exponent = exponent.to(transition.real.dtype)
    return map_matrices(power, *(x.expand(*batch, -1, -1) for x in (transition, exponent)))


def retimed(spectrum: Tensor, speed: Tensor, length: int) -> Tensor:
    """Resample a kernel's spectrum ``([B,] T, H, F, C, R)`` in time, to ``length`` frames.

    Each frequency's power moves to that frequency times the speed. Summing amplitudes instead would
    count twice what folds over at a speed above 1.
    """
    frames = spectrum.shape[-5]
    old, new = (
        torch.fft.fftfreq(n, device=speed.device, dtype=speed.dtype) for n in (frames, length)
    )
    speed = speed[..., None, None]
    apart = ((new.unsqueeze(1) - speed * old + 0.5) % 1 - 0.5).abs()
    shares = (1 - apart / (speed / frames).clamp_min(1 / length)).relu()
    shares = (shares / shares.sum(-2, keepdim=True) * (length / frames)).to(spectrum.real.dtype)

    def moved(values: Tensor) -> Tensor:
        return (shares.to(values.dtype) @ values.flatten(-4)).unflatten(-1, values.shape[-4:])

    def power(values: Tensor) -> Tensor:
        return abs_squared(values).sum((-2, -1), keepdim=True)

    colours, wanted = moved(spectrum), moved(power(spectrum))
    # Without a floor, power that enters an empty frequency would have an infinite gradient.
    floor = POWER_FLOOR * wanted.mean(-5, keepdim=True)
    result = colours * safe_sqrt(divide(wanted + floor, power(colours) + floor))
    return result * safe_sqrt(divide(wanted.sum(-5, True), power(result).sum(-5, True)))

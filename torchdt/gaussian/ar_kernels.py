"""The two kernels of an AR texture: building, resizing and steering them.

``S``, ``P`` and ``N`` are the colouring, transition and innovation matrices of ``ARTexture``. ``Γ``
is the joint covariance of two consecutive frames; see ``pairs.py``.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchdt._core.controls import Controls
from torchdt._core.tracing import is_plain
from torchdt.gaussian.pairs import pair_factor
from torchdt.gaussian.steering import (
    matrix_power,
    mean_velocity,
    phase_shifted,
    total_power,
    travel_phase,
    warped,
)
from torchdt.linalg.matrices import abs_squared, trace
from torchdt.linalg.planes import cat, matmul
from torchdt.linalg.polar import hermitian_factor
from torchdt.linalg.recurrence import (
    Step,
    ar_from_factor,
    contraction,
    stationary_ar,
    to_unconstrained,
)
from torchdt.ops.spectra import (
    apply_filter,
    as_matrices,
    as_planes,
    resize_kernel,
    to_kernel,
    to_matrices,
)
from torchdt.tensors import divide, map_matrices, widened

# On a GPU a step is three kernels, which hold a copy of the state for each channel.
MAX_FUSED_CHANNELS = 4

# A function from the matrices that describe a process, such as Γ, to its S and P.
Solver = Callable[[Tensor], tuple[Tensor, Tensor]]


class Kernels(NamedTuple):
    """The kernels ``([B,] C, C, H, W)`` of ``S`` and of the unconstrained form of ``P``."""

    colouring: Tensor
    dynamics: Tensor

    @classmethod
    def of(cls, solve: Solver, matrices: Tensor, size: Sequence[int], dtype: torch.dtype) -> Self:
        """Build the kernels from matrices at each frequency, upcast in chunks to bound memory."""

        def parameters(chunk: Tensor) -> Tensor:
            colouring, transition = solve(widened(chunk))
            return cat([colouring, to_unconstrained(transition)], -2).to(chunk.dtype)

        both = to_kernel(map_matrices(parameters, matrices), size).to(dtype)
        return cls(*(kernel.contiguous() for kernel in both.chunk(2, -4)))

    @property
    def size(self) -> tuple[int, int]:
        return self.colouring.shape[-2], self.colouring.shape[-1]

    def matrices(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``S``, ``P`` and ``N`` in the highest precision that the device supports."""
        free = to_matrices(widened(self.dynamics))
        both = map_matrices(lambda chunk: cat([*contraction(chunk)], -2), free)
        transition, innovation = both.chunk(2, -2)
        return to_matrices(widened(self.colouring)), transition, innovation

    def recurrence(self) -> tuple[Tensor, Step]:
        """Return ``S`` as ``([B,] C, C, H, F)``, and the update from a state and noise."""
        dtype = torch.promote_types(self.colouring.dtype, torch.complex64)
        colouring, transition, innovation = (
            as_planes(m).to(dtype).contiguous() for m in self.matrices()
        )

        if not colouring.is_cpu and colouring.shape[-3] <= MAX_FUSED_CHANNELS:
            both = torch.cat([transition, innovation], -3)
            return colouring, lambda *pair: (both * torch.cat(pair, -3).unsqueeze(-4)).sum(-3)

        def step(state: Tensor, noise: Tensor) -> Tensor:
            following = apply_filter(transition, state)
            if any(x.requires_grad or not is_plain(x) for x in (following, noise)):
                return apply_filter(innovation, noise, onto=following)
            # N is lower triangular, so skip its zeros: a third of the products for RGB.
            for k, entry in enumerate(noise.split(1, -3)):
                following[..., k:, :, :].addcmul_(innovation[..., k:, k, :, :], entry)
            return following

        return colouring, step

    def resized(self, size: tuple[int, int]) -> "Kernels":
        """Pad or crop the kernel of ``Γ^½``. Padding ``A``, as in (4.11), is often unstable."""
        if size == self.size:
            return self
        factor, dtype = pair_factor(*self.matrices()), self.colouring.dtype
        root = to_kernel(hermitian_factor(factor), self.size).to(dtype)
        return Kernels.of(ar_from_factor, to_matrices(resize_kernel(root, size)), size, dtype)

    def steered(self, controls: Controls) -> "Kernels":
        """Apply all controls except contrast."""
        retimes = controls.speed is not None or controls.drift is not None
        if not (retimes or controls.warps):
            return self
        (colouring, transition, _), velocity = self.matrices(), controls.drift
        kernels = self
        if controls.warps:
            colouring, transition = _warped(colouring, transition, controls, self.size)
            kernels = self._replace(colouring=self._kernel_of(colouring))
        if controls.speed is not None:
            # Fast translation wraps the phase, which a matrix power would scale wrongly. So remove
            # the mean velocity first, and restore it afterwards at the new speed.
            cross = (matmul(colouring, transition) * colouring.conj()).sum((-2, -1))
            motion = mean_velocity(cross, abs_squared(colouring).sum((-2, -1)), self.size)
            at_rest = phase_shifted(transition, travel_phase(-motion, self.size))
            transition = matrix_power(at_rest, controls.speed[..., None, None, None, None])
            velocity = motion * controls.speed.unsqueeze(-1) + (0 if velocity is None else velocity)
        if velocity is not None:
            transition = phase_shifted(transition, travel_phase(velocity, self.size))
        return kernels._replace(
            dynamics=self._kernel_of(map_matrices(to_unconstrained, transition))
        )

    def _kernel_of(self, matrices: Tensor) -> Tensor:
        dtype = torch.promote_types(self.colouring.dtype, torch.complex64)
        return to_kernel(matrices.to(dtype), self.size).contiguous()


def _warped(
    colouring: Tensor, transition: Tensor, controls: Controls, size: tuple[int, int]
) -> tuple[Tensor, ...]:
    """Zoom and rotate ``S`` and ``P``."""
    # The model is stationary, so Γ holds only a frame's covariance and the cross-covariance.
    both = matmul(cat([colouring, matmul(colouring, transition)], -2), colouring.mH)
    full_spectrum = torch.fft.fft2(to_kernel(both, size), norm="ortho").flatten(-4, -3)
    moved = as_matrices(warped(full_spectrum, controls).unflatten(-3, both.shape[-2:]))
    before, after = (total_power(trace(x), size[1]) for x in (both, moved))
    moved = moved * divide(before, after)[..., None, None]

    # Where there is almost no power, rounding could otherwise make the model unstable.
    floor = torch.finfo(moved.dtype).eps * before[..., None, None].detach() / size[1]
    moved = moved + floor * torch.eye(*both.shape[-2:], device=both.device).to(floor)
    return map_matrices(lambda chunk: cat([*stationary_ar(chunk)], -2), moved).chunk(2, -2)

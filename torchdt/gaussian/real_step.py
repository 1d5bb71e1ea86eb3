"""The step of an AR model in real arithmetic."""

import math

import torch
from torch import Tensor

from torchdt.gaussian.ar_kernels import Kernels
from torchdt.gaussian.base import ColourTransform
from torchdt.ops.spectra import as_planes, rfft_multiplicity


class RealStep:
    """An AR model's step without complex numbers, which ONNX lacks.

    At a fixed size, a Fourier transform is a product with matrices. A complex tensor is a pair.
    """

    def __init__(self, kernels: Kernels, colours: ColourTransform) -> None:
        self.colours, size = colours, kernels.size
        self.filters = [_parts(as_planes(x)) for x in kernels.matrices()]
        self.down = _parts(_fourier_matrix(size[0], size[0]))
        self.across = _parts(_fourier_matrix(size[1], size[1] // 2 + 1))
        self.copies = rfft_multiplicity(size[1], self.down[0])

    def __call__(self, state: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        white, drive = self._spectrum(state), self._spectrum(noise)
        frame, kept, added = map(_filtered, self.filters, (white, white, drive))
        colours = self.colours.apply(self._pixels(*frame).unsqueeze(-4)).squeeze(-4)
        return colours, self._pixels(kept[0] + added[0], kept[1] + added[1])

    def _spectrum(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (cos, sin), (real, imaginary) = self.down, (x @ part for part in self.across)
        return cos @ real - sin @ imaginary, cos @ imaginary + sin @ real

    def _pixels(self, real: Tensor, imaginary: Tensor) -> Tensor:
        cos, sin = self.down
        columns = cos @ real + sin @ imaginary, cos @ imaginary - sin @ real
        first, second = ((x * self.copies) @ m.T for x, m in zip(columns, self.across, strict=True))
        return first + second


def _fourier_matrix(length: int, frequencies: int) -> Tensor:
    turns = torch.arange(length).unsqueeze(1) * torch.arange(frequencies) % length
    return (-1j * math.tau / length * turns.double()).exp() / math.sqrt(length)


def _parts(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.real.float().contiguous(), x.imag.float().contiguous()


def _filtered(planes: tuple[Tensor, Tensor], x: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """Multiply spectra ``(..., C, H, F)`` by the matrices ``(..., C, C, H, F)``."""
    (a, b), (c, d) = planes, (part.unsqueeze(-4) for part in x)
    return (a * c - b * d).sum(-3), (a * d + b * c).sum(-3)

"""Endless convolution in time, a block of frames at a time (overlap-save)."""

import math

import torch
from torch import Tensor

from torchdt.ops.spectra import apply_filter, resize_kernel
from torchdt.tensors import chunk_length


class TimeFilter:
    """A space-time kernel, prepared for filtering runs of noise frames.

    Args:
        kernel: The filter, ``([B,] C, R, T, h, w)``, with its origin at index 0.
        size: The frame size to filter at.
    """

    def __init__(self, kernel: Tensor, size: tuple[int, int]) -> None:
        taps = kernel.shape[-3]
        # Half as long again as the kernel, in few prime factors: longer would cost more memory.
        step = 2 ** max(0, taps.bit_length() - 3)
        self.window = step * math.ceil((taps + taps // 2) / step)
        self.history = taps - 1
        """How many frames of noise precede the first frame of output."""
        self.block = self.window - self.history
        """The most frames of output from one call."""

        causal = torch.fft.fftshift(kernel, -3) / math.sqrt(taps)
        channels = (resize_kernel(row, (taps, *size)) for row in causal.split(1, -5))
        spectra = torch.cat([torch.fft.rfft2(row, norm="ortho") for row in channels], -5)
        self._rows = chunk_length(self.window * spectra.shape[-1], kernel.device)
        self._responses = [
            torch.fft.fft(rows, self.window, -3).movedim(-3, -5).contiguous()
            for rows in spectra.split(self._rows, -2)
        ]

    def __call__(self, noise: list[Tensor]) -> Tensor:
        """Filter ``history + t`` spectra ``(..., R, H, F)`` to ``(..., t, C, H, F)``."""
        strips = zip(*(frame.split(self._rows, -2) for frame in noise), strict=True)
        outputs = []
        for response, strip in zip(self._responses, strips, strict=True):
            spectrum = torch.fft.fft(torch.stack(strip, -4), self.window, -4)
            output = torch.fft.ifft(apply_filter(response, spectrum), dim=-4)
            outputs.append(output[..., self.history : len(noise), :, :, :].contiguous())
        return torch.cat(outputs, -2)

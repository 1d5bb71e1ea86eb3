"""Convolution in time in bounded memory: endless by overlap-save, and around a long loop."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torchdt.ops.spectra import apply_filter, recentred, resize_kernel
from torchdt.tensors import chunk_length

# A long loop is filtered so many columns of frequencies at a time.
STRIP = 16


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
        rows = chunk_length(self.window * spectra.shape[-1], kernel.device)
        # Time is the last axis, along which the FFT is fastest. All its scaling is done here.
        self._responses = [
            torch.fft.fft(part.flatten(-2).mT, self.window, norm="forward")
            for part in spectra.split(rows, -2)
        ]

    def __call__(self, noise: list[Tensor], most: int | None, length: int) -> Iterator[Tensor]:
        """Filter ``history + t`` spectra ``(..., R, H, F)`` to runs ``(..., length, C, H, F)``.

        Of the ``t`` frames, at most the first ``most`` are given.
        """
        stop = min(len(noise), self.history + (most or len(noise)))
        together = chunk_length(self.window * noise[0].shape[:-2].numel(), noise[0].device)
        responses = [part for rows in self._responses for part in rows.split(together, -2)]
        widths = [part.shape[-2] for part in responses]
        strips = zip(*(frame.flatten(-2).split(widths, -1) for frame in noise), strict=True)
        outputs = []
        for response, strip in zip(responses, strips, strict=True):
            spectrum = torch.fft.fft(torch.stack(strip, -2).mT, self.window)
            output = torch.fft.ifft(apply_filter(response, spectrum), norm="forward")
            kept = output[..., self.history : stop].movedim(-1, -3).contiguous()
            outputs.append(kept.split(length, -3))
        for parts in zip(*outputs, strict=True):
            yield torch.cat(parts, -1).unflatten(-1, noise[0].shape[-2:])


def loop_spectra(
    kernel: Tensor, extent: Sequence[int], noise: Callable[[], Iterable[Tensor]], most: int
) -> Iterator[Tensor]:
    """Yield the spectra ``(..., C, H, F)`` of a loop's frames, and never hold more than ``most``.

    Every frame depends on all the noise, so each run of frames takes a pass over it. The padded
    kernel is never formed: its response is found anew for each strip of frequencies.

    Args:
        kernel: The filter, ``([B,] C, R, t, h, w)``, at most as large as the loop.
        extent: The loop's ``(T, H, W)``.
        noise: Gives the same white spectrum on each call, in strips ``(..., R, T, H, STRIP)``.
        most: How many frames to make in a pass.
    """
    frames, height, width = extent
    passes = math.ceil(frames / most)
    spectra = None
    for run in torch.arange(frames, device="cpu").tensor_split(passes):
        first, count = int(run[0]), len(run)
        for index, strip in enumerate(noise()):
            columns = range(index * STRIP, index * STRIP + strip.shape[-1])
            if spectra is None:
                channels = kernel.shape[-5]
                spectra = strip.new_empty(
                    *strip.shape[:-4], channels, count, height, width // 2 + 1
                )
            strip = strip.movedim(-3, -1).contiguous()
            for channel, row in enumerate(kernel.unbind(-5)):
                response = _response(row, extent, columns).flatten(-3, -2).unsqueeze(-4)
                product = apply_filter(response, strip.flatten(-3, -2)).squeeze(-3)
                output = torch.fft.ifft(product, norm="forward")[..., first : first + count]
                output = output.unflatten(-2, (height, -1))
                target = spectra[..., channel, :count, :, columns.start : columns.stop]
                target.copy_(output.movedim(-1, -3))
        assert spectra is not None
        yield from spectra.unbind(-3)[:count]


def _response(kernel: Tensor, extent: Sequence[int], columns: range) -> Tensor:
    """Return ``(..., H, columns, T)`` of a kernel ``(..., t, h, w)``, as if padded to an extent.

    It includes the scaling of an orthonormal inverse transform in time.
    """
    frequencies = torch.arange(columns.start, columns.stop, device=kernel.device)
    lags = recentred(torch.arange(extent[2], device=kernel.device), 0, kernel.shape[-1])
    turns = lags.outer(frequencies) % extent[2]
    angles = turns.to(kernel) * (-math.tau / extent[2])
    waves = torch.stack([angles.cos(), angles.sin()], -1) / math.sqrt(
        kernel.shape[-3:].numel() * extent[0]
    )
    response = torch.view_as_complex((kernel @ waves.flatten(1)).unflatten(-1, (-1, 2)))
    response = torch.fft.fft(recentred(response.movedim(-3, -1), -1, extent[0]))
    return torch.fft.fft(recentred(response, -3, extent[1]), dim=-3)

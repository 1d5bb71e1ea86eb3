"""Temporal convolution in bounded memory: overlap-save for streams, circular for long loops."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torchdt.ops.spectra import apply_filter, crop_or_pad_kernel, resize_kernel
from torchdt.tensors import chunk_length

# A long loop is filtered in strips of its spectrum, to bound memory.
STRIP_WIDTH = 16  # frequency columns


class TimeFilter:
    """A space-time kernel, prepared for overlap-save filtering of a sequence of noise frames.

    Args:
        kernel: The filter, ``([B,] C, R, T, h, w)``, with its origin at index 0.
        size: The frame size to filter at.
    """

    def __init__(self, kernel: Tensor, size: tuple[int, int]) -> None:
        taps = kernel.shape[-3]
        # The FFT window is 1.5 times the kernel's length, rounded up to a size with small prime
        # factors. A longer one would use more memory.
        step = 2 ** max(0, taps.bit_length() - 3)
        self.window = step * math.ceil((taps + taps // 2) / step)
        self.history = taps - 1
        """How many frames of noise precede the first frame of output."""
        self.block = self.window - self.history
        """The maximum number of output frames per call."""

        causal = torch.fft.fftshift(kernel, -3) / math.sqrt(taps)
        at_once = chunk_length(kernel.shape[:-2].numel() * math.prod(size), kernel.device)
        channels = (resize_kernel(x, (taps, *size)) for x in causal.split(at_once, -5))
        spectra = torch.cat([torch.fft.rfft2(row, norm="ortho") for row in channels], -5)
        rows = chunk_length(self.window * spectra.shape[-1], kernel.device)
        # Time goes last, where the FFT is fastest. The responses include the FFT's normalisation.
        self._responses = [
            torch.fft.fft(part.flatten(-2).mT, self.window, norm="forward")
            for part in spectra.split(rows, -2)
        ]

    def __call__(
        self, noise: list[Tensor], max_frames: int | None, length: int
    ) -> Iterator[Tensor]:
        """Filter ``history + t`` noise spectra ``(..., R, H, F)`` into ``t`` output spectra.

        Yields blocks ``(..., length, C, H, F)``, and stops after ``max_frames`` frames if given.
        """
        stop = min(len(noise), self.history + (max_frames or len(noise)))
        chunk = chunk_length(self.window * noise[0].shape[:-2].numel(), noise[0].device)
        responses = [part for rows in self._responses for part in rows.split(chunk, -2)]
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
    kernel: Tensor, extent: Sequence[int], noise: Callable[[], Iterable[Tensor]], max_frames: int
) -> Iterator[Tensor]:
    """Yield the spectrum ``(..., C, H, F)`` of each frame of a loop, in bounded memory.

    Every frame depends on all the noise, so each segment of the loop needs a full pass over it. The
    padded kernel is never stored: its frequency response is recomputed for each strip.

    Args:
        kernel: The filter, ``([B,] C, R, t, h, w)``, at most as large as the loop.
        extent: The loop's ``(T, H, W)``.
        noise: A function that returns the same white spectrum on every call, in strips
            ``(..., R, T, H, STRIP_WIDTH)``.
        max_frames: The maximum number of frames that one pass computes and holds.
    """
    frames, height, width = extent
    passes = math.ceil(frames / max_frames)
    spectra = None
    for segment in torch.arange(frames, device="cpu").tensor_split(passes):
        first, count = int(segment[0]), len(segment)
        for index, strip in enumerate(noise()):
            columns = range(index * STRIP_WIDTH, index * STRIP_WIDTH + strip.shape[-1])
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
    """Return some columns of the frequency response of a kernel zero-padded to ``extent``.

    The kernel is ``(..., t, h, w)`` and the result ``(..., H, columns, T)``. The result includes
    the normalisation of an orthonormal inverse FFT in time.
    """
    frequencies = torch.arange(columns.start, columns.stop, device=kernel.device)
    lags = crop_or_pad_kernel(torch.arange(extent[2], device=kernel.device), 0, kernel.shape[-1])
    phase_steps = lags.outer(frequencies) % extent[2]
    angles = phase_steps.to(kernel) * (-math.tau / extent[2])
    basis = torch.stack([angles.cos(), angles.sin()], -1) / math.sqrt(
        kernel.shape[-3:].numel() * extent[0]
    )
    response = torch.view_as_complex((kernel @ basis.flatten(1)).unflatten(-1, (-1, 2)))
    response = torch.fft.fft(crop_or_pad_kernel(response.movedim(-3, -1), -1, extent[0]))
    return torch.fft.fft(crop_or_pad_kernel(response, -3, extent[1]), dim=-3)

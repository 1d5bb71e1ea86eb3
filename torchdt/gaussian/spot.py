"""Spot noise (Xia et al., 2014, algorithm 1)."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice, repeat
from typing import ClassVar, Self

import torch
from torch import Generator, Tensor

from torchdt._core.controls import Controls
from torchdt._core.limits import check_elements
from torchdt._core.properties import Properties
from torchdt._core.request import Request
from torchdt._core.tracing import eager_only, is_plain, uncompiled
from torchdt.checks import check_count, check_size, check_video
from torchdt.gaussian.base import GaussianTexture
from torchdt.gaussian.convolution import STRIP_WIDTH, TimeFilter, loop_spectra
from torchdt.gaussian.palette import check_palette, fit_palette, mean_colour
from torchdt.gaussian.steering import (
    mean_velocity,
    phasor,
    retimed,
    signed_indices,
    travel_phase,
    warped,
)
from torchdt.linalg.matrices import abs_squared
from torchdt.linalg.polar import align, hermitian_factor
from torchdt.ops.periodic import PeriodicTransform
from torchdt.ops.spectra import (
    apply_filter,
    as_matrices,
    as_planes,
    real_inverse,
    resize_kernel,
    to_kernel,
    to_matrices,
    to_texton,
    white_frames,
    white_spectrum,
    white_strips,
)
from torchdt.randomness import cloneable
from torchdt.tensors import (
    as_float,
    block_length,
    chunk_length,
    constant,
    divide,
    full_precision,
    real_dtype,
    safe_sqrt,
)

TIME_AND_SPACE = (-3, -2, -1)
WORKING_COPIES = 6  # peak memory, in copies of the kernel at the output's size
MAX_CACHED_VALUES = 2**26  # elements; a larger filter is rebuilt on each call, to free its memory
MAX_FFT_VALUES = 2**27  # elements; a larger loop is synthesised in passes, not by one FFT
MAX_PASS_VALUES = 250_000_000  # output elements per pass: 1 GB of float32


class SpotNoise(GaussianTexture):
    """A Gaussian texture with the exemplar's space-time spectrum: white noise through one filter.

    It suits stills and fine-grained motion, and tiles at any size. A still has no motion, so each
    frame sampled from its model is independent. A loop is computed by one FFT, or in several passes
    if it is large.

    ``noise=`` has ``R`` channels, and ``T - 1`` more frames than the output, except for a loop.
    :meth:`trainable` turns the three arguments into parameters.

    Args:
        mean: The mean colour, ``([B,] C)``.
        kernel: The filter, ``([B,] C, R, T, H, W)``. The rank ``R`` is 1 for a fitted model or a
            mix of two, and ``C`` for a mix of three or more.
        palette: The lookup table for colour matching, ``([B,] C + 1, K)``, or ``None`` for none.

    Example:
        >>> still = dt.examples.water(1, (32, 32))
        >>> dt.SpotNoise.fit(still).sample(1, (128, 128)).shape
        torch.Size([1, 3, 128, 128])

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """

    axes: ClassVar = {"mean": "C", "kernel": "C R T H W", "palette": "rows K"}
    learnable = ("mean", "kernel", "palette")
    _dims = 3

    kernel: Tensor

    def __init__(self, mean: Tensor, kernel: Tensor, palette: Tensor | None = None) -> None:
        super().__init__(mean=mean, kernel=kernel, palette=palette)
        check_palette(palette, mean.shape[-1])

    @classmethod
    @uncompiled
    @full_precision()
    def fit(cls, video: Tensor, *, match_colours: bool | None = None) -> Self:
        """Fit a model to a clip or a still. Differentiable in ``video``.

        Args:
            video: The clip or the still, ``([B,] T, C, H, W)``.
            match_colours: Give samples the colour histogram of the clip. By default this is on
                only if Gaussian samples would often fall outside [0, 1], as for fire on black.
        """
        check_video(video)
        check_elements(WORKING_COPIES * video.numel(), "the fit", "fit fewer or smaller frames")
        mean = mean_colour(video)
        palette = fit_palette(video, match_colours)
        extent = video.shape[-4], *video.shape[-2:]
        return cls._from_factor(mean, palette, _spectrum(video, mean), extent)

    @property
    def _kernel(self) -> Tensor:
        return self.kernel

    def resized(self, size: tuple[int, int], frames: int | None = None) -> Self:
        """Return the model for another ``(H, W)`` and length, with the same variance and rank."""
        length = self._extent[0] if frames is None else check_count(frames, "frames")
        kernel = self._resized((length, *check_size(size)))
        return type(self)(as_float(self.mean), kernel, self.palette)

    @full_precision()
    def texton(self) -> Tensor:
        """Return the canonical texton (3.7), ``([B,] C, C, T, H, W)``, centred in each axis."""
        return to_texton(hermitian_factor(self._factor(self._extent)), self._extent)

    def _resized(self, extent: tuple[int, ...]) -> Tensor:
        kernel = as_float(self.kernel)
        count = math.prod((*kernel.shape[:-3], *extent))
        check_elements(2 * count, "the resized model", "ask for a smaller size, which tiles")
        return kernel if extent == self._extent else resize_kernel(kernel, extent)

    def _factor(self, extent: tuple[int, ...]) -> Tensor:
        return to_matrices(self._resized(extent), 3)

    @classmethod
    def _from_factor(
        cls, mean: Tensor, palette: Tensor | None, factor: Tensor, extent: tuple[int, ...]
    ) -> Self:
        # The factor is not unique. Choose one whose kernel is compact enough to pad or crop.
        # At rank 1, that means choosing the phase that makes the brightness real and positive.
        factor = (
            align(factor, _phase_reference(factor))
            if factor.shape[-1] == 1
            else hermitian_factor(factor)
        )
        rows = factor.split(chunk_length(factor[..., 0, :].numel(), factor.device), -2)
        kernel = torch.cat([to_kernel(x, extent).to(mean.dtype) for x in rows], -5)
        return cls(mean, kernel, palette)

    def _get_properties(self) -> Properties:
        return replace(
            super()._get_properties(), is_still=self.kernel.shape[-3] == 1, noise_follows_speed=True
        )

    def _steered_kernels(self, controls: Controls) -> list[Tensor]:
        kernel, (frames, *size) = as_float(self.kernel), self._extent
        if frames == 1 and (controls.speed is not None or controls.drift is not None):
            raise ValueError("the model of a still has no motion for speed or drift to change")
        if controls.warps:
            full_spectrum = torch.fft.fftn(kernel, dim=TIME_AND_SPACE).flatten(-5, -3)
            resampled = warped(full_spectrum, controls).unflatten(-3, kernel.shape[-5:-2])
            resampled = real_inverse(resampled, self._extent)
            before, after = (
                x.square().sum((-5, -4, -3, -2, -1), True) for x in (kernel, resampled)
            )
            kernel = resampled * safe_sqrt(divide(before, after))
        if controls.speed is None and controls.drift is None:
            return [kernel]
        planes, velocity = torch.fft.rfft2(kernel, norm="ortho"), controls.drift
        if controls.speed is not None:
            # Fast translation aliases in time. So remove the mean velocity before resampling, and
            # restore it afterwards at the new speed.
            cross = (planes.detach().roll(-1, -3) * planes.detach().conj()).sum((-5, -4, -3))
            motion = mean_velocity(cross, abs_squared(planes.detach()).sum((-5, -4, -3)), size)
            length = _retimed_length(frames, controls.speed, controls.history)
            count = (
                WORKING_COPIES * length * controls.batch_shape.numel() * math.prod(self.frame_shape)
            )
            check_elements(count, "the kernel at this speed", "raise the speed, or use method ar")
            spectrum = torch.fft.fft(_sheared(planes, -motion, size), dim=-3, norm="ortho")
            spectrum = as_planes(retimed(as_matrices(spectrum, 3), controls.speed, length), 3)
            planes = torch.fft.ifft(spectrum, dim=-3, norm="ortho")
            velocity = motion * controls.speed.unsqueeze(-1) + (0 if velocity is None else velocity)
        assert velocity is not None
        return [real_inverse(_sheared(planes, velocity, size), size, "ortho")]

    def _working_elements(self, request: Request) -> int:
        if self._is_large_loop(request):
            strip = (request.frames or 0) * STRIP_WIDTH * math.prod(request.lead) * request.size[0]
            return MAX_PASS_VALUES + 4 * WORKING_COPIES * strip + super()._working_elements(request)
        frames = request.frames if request.loop and request.frames else self._extent[0]
        return WORKING_COPIES * frames * math.prod(request.lead + request.shape)

    def _noise_axes(self, request: Request, frames: int) -> tuple[int, ...]:
        rank, taps = self.kernel.shape[-4:-2]
        return (frames if request.loop else frames + taps - 1, rank, *request.size)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        if not request.loop:
            return self._endless(request)
        return self._in_passes(request) if self._is_large_loop(request) else self._periodic(request)

    def _is_large_loop(self, request: Request) -> bool:
        """Tell whether the request is a loop that should be synthesised in passes.

        Passes save no memory when gradients are recorded, since autograd keeps the whole loop.
        """
        inputs = [self.kernel] if request.noise is None else [self.kernel, request.noise]
        needs_grad = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        count = (request.frames or 0) * math.prod(request.lead + request.shape)
        return (
            request.loop
            and count > MAX_FFT_VALUES
            and not needs_grad
            and all(map(is_plain, inputs))
        )

    def _periodic(self, request: Request) -> Iterator[Tensor]:
        """Synthesise all frames by one FFT (3.10)."""
        assert request.frames is not None
        model = self.resized(request.size, request.frames)
        colours = model._colour_transform()
        extent = model._extent
        if request.noise is None:
            lead = (*request.lead, self.kernel.shape[-4])
            noise = white_spectrum(lead, extent, colours.mean, request.generator)
        else:
            noise = request.noise.to(colours.mean).transpose(-4, -3)
            noise = torch.fft.rfftn(noise, extent, norm="ortho")

        def filtered(kernel: Tensor) -> Tensor:
            planes = torch.fft.rfftn(kernel, extent, norm="ortho").flatten(-3, -2)
            planes = apply_filter(planes, noise.flatten(-3, -2)).unflatten(-2, extent[:2])
            return torch.fft.irfftn(planes, extent, norm="ortho").transpose(-4, -3)

        # To bound memory, filter in chunks of channels and map to colours in chunks of frames.
        device = noise.device
        pixels = math.prod(request.lead + request.size)
        rows = model.kernel.split(chunk_length(pixels * request.frames, device), -5)
        length = chunk_length(pixels * request.shape[0], device)
        for channels in zip(*(filtered(row).split(length, -4) for row in rows), strict=True):
            yield colours.apply(torch.cat(channels, -3))

    def _in_passes(self, request: Request) -> Iterator[Tensor]:
        """Synthesise a loop as :meth:`_periodic` does, but one segment at a time."""
        assert request.frames is not None
        extent = request.frames, *request.size
        kernel = self._resized(tuple(map(min, extent, self._extent)))
        colours = self._colour_transform(kernel)
        lead, like = (*request.lead, kernel.shape[-4]), colours.mean
        first = cloneable(request.generator, like.device)
        generators = chain([first], map(Generator.clone_state, repeat(first.clone_state())))

        def noise() -> Iterable[Tensor]:
            if request.noise is None:
                return white_strips(lead, extent, STRIP_WIDTH, like, next(generators))
            given = request.noise.to(like).transpose(-4, -3)
            return torch.fft.rfftn(given, extent, norm="ortho").split(STRIP_WIDTH, -1)

        max_frames = max(1, MAX_PASS_VALUES // math.prod(request.lead + request.shape))
        for spectra in loop_spectra(kernel.detach(), extent, noise, max_frames):
            yield colours.apply(torch.fft.irfft2(spectra, request.size, norm="ortho").unsqueeze(-4))

    def _endless(self, request: Request) -> Iterator[Tensor]:
        """Convolve an endless sequence of noise frames with the kernel (section 3.5)."""
        colours = self._colour_transform()
        prepare = partial(TimeFilter, as_float(self.kernel), request.size)
        count = math.prod(self.kernel.shape[:-2]) * math.prod(request.size)
        convolve = self._cached(request.size, prepare) if count <= MAX_CACHED_VALUES else prepare()
        if request.noise is None:
            lead = (*request.lead, self.kernel.shape[-4])
            noise = white_frames(lead, request.size, colours.mean, request.generator)
        else:
            noise = iter(torch.fft.rfft2(request.noise.to(colours.mean), norm="ortho").unbind(-4))
        length = block_length(math.prod(request.lead + request.shape), colours.mean.device)
        window = list(islice(noise, convolve.history))
        remaining = request.frames
        while True:
            window += list(islice(noise, convolve.block))
            for spectra in convolve(window, remaining, length):
                yield colours.apply(torch.fft.irfft2(spectra, request.size, norm="ortho"))
            del window[: convolve.block], spectra
            if remaining is not None:
                remaining -= convolve.block


def _spectrum(video: Tensor, mean: Tensor) -> Tensor:
    """Return the spectrum of a clip's zero-mean periodic component, ``([B,] T, H, F, C, 1)``."""
    transform = PeriodicTransform((video.shape[-4], *video.shape[-2:]), TIME_AND_SPACE, mean)
    channels = zip(video.unbind(-3), mean[..., None, None, None].unbind(-4), strict=True)
    spectra = torch.stack([transform(as_float(x) - level) for x, level in channels], -4)
    return as_matrices(spectra.unsqueeze(-4), 3)


def _retimed_length(frames: int, speed: Tensor, history: int | None) -> int:
    """Return the length that a kernel of ``frames`` needs at the lowest of the speeds."""
    if torch.compiler.is_compiling() and history is not None:
        return max(frames, history + 1)
    return _slowed_length(frames, speed)


@eager_only
def _slowed_length(frames: int, speed: Tensor) -> int:
    return max(frames, math.ceil(frames / float(speed.detach().min())))


def _sheared(planes: Tensor, velocity: Tensor, size: list[int]) -> Tensor:
    """Shift the spectrum of each frame of a kernel by its time, times a velocity ``([B,] 2)``."""
    velocity = velocity.to(real_dtype(planes.dtype))
    times = signed_indices(planes.shape[-3], velocity)
    step = travel_phase(velocity, size)[..., None, None, None, :, :]
    return planes * phasor(step * times.view(-1, 1, 1))


def _phase_reference(factor: Tensor) -> Tensor:
    """Return channel weights that are almost equal, but on which no simple colour sums to zero."""
    return constant([1 + 0.1 * k**0.5 for k in range(factor.shape[-2])], factor).unsqueeze(1)

"""Autoregressive (AR) textons (Xia et al., 2014, algorithm 2)."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchdt._core.controls import Controls
from torchdt._core.limits import check_elements
from torchdt._core.properties import Properties
from torchdt._core.request import Request, noise_or_draw, with_remainder
from torchdt._core.tracing import uncompiled
from torchdt.checks import check_comparable, check_size, check_state, check_video
from torchdt.gaussian.ar_kernels import Kernels
from torchdt.gaussian.base import ColourTransform, GaussianTexture
from torchdt.gaussian.pairs import pair_covariance, pair_factor
from torchdt.gaussian.palette import check_palette, fit_palette, mean_colour
from torchdt.gaussian.real_step import RealStep
from torchdt.linalg.kalman import Estimate, kalman_filter, observation_noise
from torchdt.linalg.matrices import inverse, regularise, trace
from torchdt.linalg.polar import hermitian_factor
from torchdt.linalg.recurrence import (
    REGULARISER,
    Noise,
    Step,
    ar_from_covariance,
    ar_from_factor,
    white_states,
)
from torchdt.ops.periodic import periodic_component
from torchdt.ops.spectra import (
    apply_filter,
    rfft_multiplicity,
    to_texton,
    white_frames,
    with_dense_gradient,
)
from torchdt.tensors import as_float, block_length, full_precision, grouped


class Filters(NamedTuple):
    """Everything that is needed to synthesise frames of one size."""

    colouring: Tensor  # S, as (..., C, C, H, F)
    step: Step
    colours: ColourTransform


class ARTexture(GaussianTexture):
    r"""A Gaussian texture in which each frame is the previous one filtered, plus filtered noise.

    It suits fine-grained motion, streams indefinitely, and tiles at any size. The paper's
    recurrence :math:`x' = A \star x + L \star w` is computed in whitened form, at each spatial
    frequency:

    .. math:: x = S z, \quad z' = P z + N w, \quad P P^* + N N^* = I

    Here :math:`z` is the state, :math:`w` white noise, :math:`S` the colouring matrix and :math:`P`
    the transition. This form is stable for any clip and size, and stationary from the first frame.

    ``noise=`` has the shape of the output, with twice as many frames for a loop. :meth:`trainable`
    turns the four arguments into parameters.

    Args:
        mean: The mean colour, ``([B,] C)``.
        colouring: The kernel of :math:`S`, ``([B,] C, C, H, W)``.
        dynamics: The kernel of the unconstrained matrix that parametrises :math:`P` and :math:`N`,
            ``([B,] C, C, H, W)``.
        palette: The lookup table for colour matching, ``([B,] C + 1, K)``, or ``None`` for none.

    Example:
        >>> model = dt.ARTexture.fit(dt.examples.water(20, (32, 32)))
        >>> model.sample(16, (64, 96), n=8).shape
        torch.Size([8, 16, 3, 64, 96])

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """

    axes: ClassVar = {
        "mean": "C",
        "colouring": "C C H W",
        "dynamics": "C C H W",
        "palette": "rows K",
    }
    _resize_first = True  # steering or mixing at another size would resize the kernels every time
    learnable = ("mean", "colouring", "dynamics", "palette")
    _dims = 2

    colouring: Tensor
    dynamics: Tensor

    def __init__(
        self, mean: Tensor, colouring: Tensor, dynamics: Tensor, palette: Tensor | None = None
    ) -> None:
        super().__init__(mean=mean, colouring=colouring, dynamics=dynamics, palette=palette)
        check_palette(palette, mean.shape[-1])

    @classmethod
    @uncompiled
    @full_precision()
    def fit(cls, video: Tensor, *, match_colours: bool | None = None) -> Self:
        """Fit a model to a clip, in working memory that does not grow with the clip's length.

        Differentiable in the clip.

        Args:
            video: The clip, ``([B,] T, C, H, W)``, with at least two frames.
            match_colours: Give samples the colour histogram of the clip. By default this is on
                only if Gaussian samples would often fall outside [0, 1], as for fire on black.
        """
        check_video(video, least_frames=2)
        needed = _working_elements(video.shape[:-4], video.shape[-3:])
        check_elements(needed, "the fit", "fit smaller frames, or fewer channels")
        mean = mean_colour(video)
        palette = fit_palette(video, match_colours)
        pairs = pair_covariance(video, mean)
        kernels = Kernels.of(ar_from_covariance, pairs, video.shape[-2:], mean.dtype)
        return cls(mean, *kernels, palette)

    @property
    def _kernel(self) -> Tensor:
        return self.colouring

    @uncompiled
    @full_precision()
    def resized(self, size: tuple[int, int]) -> Self:
        """Return the model for frames of another ``(H, W)``, with the same variance.

        If the frames are smaller than the clip's features, that variance moves into finer detail.
        """
        size = check_size(size)
        if size == self._extent:
            return self
        return type(self)(as_float(self.mean), *self._kernels_at(size), self.palette)

    @full_precision()
    def textons(self) -> tuple[Tensor, Tensor]:
        r"""Return the paper's kernels :math:`A` and :math:`L`, each ``([B,] C, C, H, W)``.

        They satisfy :math:`x' - m = A \star (x - m) + L \star w` with periodic convolution, and
        have their origin at ``(H // 2, W // 2)``. :math:`L` is the canonical texton (4.10).
        """
        colouring, transition, innovation = self._kernels.matrices()
        whitening = colouring.mH @ inverse(
            regularise(
                colouring @ colouring.mH, max(REGULARISER**2, torch.finfo(colouring.dtype).eps)
            )
        )
        feedback = to_texton(colouring @ transition @ whitening, self._extent)
        excitation = to_texton(hermitian_factor(colouring @ innovation), self._extent)
        return feedback.to(as_float(self.mean)), excitation.to(as_float(self.mean))

    @full_precision()
    def initial_state(
        self,
        size: tuple[int, int] | None = None,
        *,
        n: int | None = None,
        generator: Generator | None = None,
        noise: Tensor | None = None,
    ) -> Tensor:
        """Return an initial state for :meth:`step`: white noise of shape ``([n,] [B,] C, H, W)``.

        If you pass ``noise`` of that shape, it becomes the state. It corresponds to the first frame
        of the ``noise`` of :meth:`sample`.
        """
        if size is None and isinstance(noise, Tensor) and noise.ndim > 2:
            size = noise.shape[-2], noise.shape[-1]
        request = self._request(None, size, n, False, generator, None)
        return noise_or_draw(noise, request.lead + request.shape, as_float(self.mean), generator)

    @full_precision()
    def step(
        self, state: Tensor, noise: Tensor | None = None, *, generator: Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the frame for a state, and the next state.

        It has no side effects, compiles without graph breaks, and can be exported.

        Args:
            state: A real tensor ``(..., [B,] C, H, W)``. Its size sets the frame size.
            noise: White noise of the same shape. It corresponds to the next frame of the ``noise``
                of :meth:`sample`.
            generator: The source of randomness, used if ``noise`` is not given.
        """
        check_state(state, (*self.batch_shape, self.frame_shape[0], "H", "W"))
        size = state.shape[-2], state.shape[-1]
        colouring, step, colours = self._filters(size)
        noise = noise_or_draw(noise, state.shape, colours.mean, generator)
        white, drive = (torch.fft.rfft2(x.to(colours.mean), norm="ortho") for x in (state, noise))
        frame = _frames(white.unsqueeze(-4), colouring, colours, size).squeeze(-4)
        return frame, with_dense_gradient(torch.fft.irfft2(step(white, drive), size, norm="ortho"))

    @uncompiled
    @full_precision()
    def log_prob(self, video: Tensor) -> Tensor:
        """Return the log-density of each clip, ``([B,])``.

        It is exact for the Gaussian process plus white noise with a thousandth of its variance.
        Without that noise, grey stored as RGB would have a singular covariance. Colour matching is
        ignored. The model is periodic in space, so pass real footage through
        ``functional.periodic_component`` first. Differentiable in the clip and the model.

        Args:
            video: Shape ``([B,] T, C, H, W)``, of any length and size. A single clip broadcasts
                against a batch of models, and a single model against a batch of clips.
        """
        check_video(video)
        check_comparable(video=video, model=self.mean[..., None, :, None, None])
        centred = as_float(video) - as_float(self.mean)[..., None, :, None, None]
        copies = rfft_multiplicity(video.shape[-1], centred)
        deviances = [
            (estimate.deviance * copies).sum((-2, -1)) for estimate in self._estimates(centred)
        ]
        constant = video.shape[-4:].numel() * math.log(math.tau)
        return (-(torch.stack(deviances).sum(0) + constant) / 2).to(centred.dtype)

    def _get_properties(self) -> Properties:
        return replace(super()._get_properties(), continues=True)

    @property
    def _kernels(self) -> Kernels:
        return Kernels(as_float(self.colouring), as_float(self.dynamics))

    def _kernels_at(self, size: tuple[int, int]) -> Kernels:
        if size != self._extent:
            needed = _working_elements(self.batch_shape, (self.frame_shape[0], *size))
            check_elements(needed, "the resized model", "ask for a smaller size, which tiles")
        return self._kernels.resized(size)

    def _steered_kernels(self, controls: Controls) -> list[Tensor]:
        return list(self._kernels.steered(controls))

    def _factor(self, extent: tuple[int, ...]) -> Tensor:
        return pair_factor(*self._kernels_at((extent[0], extent[1])).matrices())

    @classmethod
    def _from_factor(
        cls, mean: Tensor, palette: Tensor | None, factor: Tensor, extent: tuple[int, ...]
    ) -> Self:
        return cls(mean, *Kernels.of(ar_from_factor, factor, extent, mean.dtype), palette)

    def _filters(self, size: tuple[int, int]) -> Filters:
        def prepare() -> Filters:
            kernels = self._kernels_at(size)
            return Filters(*kernels.recurrence(), self._colour_transform(kernels.colouring))

        return self._cached(size, prepare)

    def _real_step(self, state: Tensor) -> RealStep:
        """Return :meth:`step` for states of this size, without complex numbers."""
        size = state.shape[-2], state.shape[-1]
        return RealStep(self._kernels_at(size), self._filters(size).colours)

    def _estimates(self, centred: Tensor) -> Iterator[Estimate]:
        """Run a Kalman filter at each frequency over zero-mean frames ``(..., T, C, H, W)``."""
        colouring, transition, _ = self._kernels_at(
            (centred.shape[-2], centred.shape[-1])
        ).matrices()
        noise_variance = observation_noise(trace(self._covariance()) / self.frame_shape[0])
        spectra = (
            torch.fft.rfft2(frame.to(colouring.real.dtype), norm="ortho")
            .movedim(-3, -1)
            .unsqueeze(-1)
            for frame in centred.unbind(-4)
        )
        return kalman_filter(
            spectra, colouring, transition, noise_variance[..., None, None, None, None]
        )

    def _working_elements(self, request: Request) -> int:
        return _working_elements(self.batch_shape, request.shape) + super()._working_elements(
            request
        )

    def _noise_axes(self, request: Request, frames: int) -> tuple[int, ...]:
        return (2 * frames if request.loop else frames, *request.shape)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        colouring, step, colours = self._filters(request.size)
        like, period = colours.mean, request.frames if request.loop else None
        noise: Noise = partial(white_frames, (*request.lead, request.shape[0]), request.size, like)
        if request.noise is not None:
            noise = torch.fft.rfft2(request.noise.to(like), norm="ortho").unbind(-4)
        trajectory = partial(white_states, step, noise, period, request.generator, like.device)

        def blocks(states: Iterable[Tensor]) -> Iterator[Tensor]:
            length = block_length(math.prod(request.lead + request.shape), like.device)
            for group in grouped(states, length):
                block = torch.stack(group, -4) if len(group) > 1 else group[0].unsqueeze(-4)
                yield _frames(block, colouring, colours, request.size)

        if request.start is None:
            yield from blocks(trajectory())
            return
        start = request.start.to(like)
        *_, estimate = self._estimates(periodic_component(colours.undo(start)))
        state = estimate.state.squeeze(-1).movedim(-1, -3).to(colouring.dtype)
        remainder = start[..., -1:, :, :, :] - next(blocks([state]))
        yield from with_remainder(blocks(trajectory(after=state)), remainder, len(request.lead))


def _frames(
    states: Tensor, colouring: Tensor, colours: ColourTransform, size: Sequence[int]
) -> Tensor:
    """Turn the spectra ``(..., T, C, H, F)`` of white states into frames."""
    spectra = apply_filter(colouring.unsqueeze(-5), states)
    return colours.apply(torch.fft.irfft2(spectra, size, norm="ortho"))


def _working_elements(batch: Sequence[int], shape: Sequence[int]) -> int:
    """Estimate the peak number of elements in memory while a model's matrices are computed."""
    return 20 * shape[0] * math.prod((*batch, *shape))

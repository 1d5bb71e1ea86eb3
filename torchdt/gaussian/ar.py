"""Auto-regressive textons (Xia et al., 2014, algorithm 2)."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchdt.checks import check_size, check_video
from torchdt.gaussian.base import ColourTransform, GaussianTexture
from torchdt.gaussian.colours import fit_palette, mean_colour
from torchdt.gaussian.pairs import pair_covariance, pair_factor
from torchdt.limits import check_values
from torchdt.linalg.matrices import add_ridge, inverse
from torchdt.linalg.recurrence import (
    RIDGE,
    Step,
    ar_from_covariance,
    contraction,
    drawn_states,
    driven_states,
    free_form,
)
from torchdt.linalg.roots import sqrtm
from torchdt.ops.spectra import (
    apply_filter,
    as_planes,
    resize_kernel,
    to_kernel,
    to_matrices,
    to_texton,
    white_frames,
)
from torchdt.tensors import as_float, block_length, full_precision, grouped, map_matrices, widened
from torchdt.texture import Request
from torchdt.tracing import uncompiled


class ARTexture(GaussianTexture):
    r"""A Gaussian texture in which each frame is the last one filtered, plus filtered noise.

    It suits fine-grained motion, streams for ever, and tiles at any size. The paper's recurrence
    :math:`x' = A \star x + L \star w` runs here in whitened form, at each spatial frequency:

    .. math:: x = S z, \quad z' = P z + N w, \quad P P^* + N N^* = I

    That is stable for any clip and any size, and stationary from the first frame.

    ``noise=`` has the shape of the output, with twice the frames for a loop. The four arguments
    are the parameters of :meth:`trainable`.

    Args:
        mean: The mean colour, ``([B,] C)``.
        colouring: The kernel of :math:`S`, ``([B,] C, C, H, W)``.
        dynamics: The kernel, of that shape, of the free matrix that gives :math:`P` and :math:`N`.
        palette: The map of colour matching, ``([B,] C + 1, K)``, if it is on.
    """

    axes: ClassVar = {
        "mean": "C",
        "colouring": "C C H W",
        "dynamics": "C C H W",
        "palette": "C+1 K",
    }
    learnable = ("mean", "colouring", "dynamics", "palette")
    _dims = 2

    colouring: Tensor
    dynamics: Tensor

    def __init__(
        self, mean: Tensor, colouring: Tensor, dynamics: Tensor, palette: Tensor | None = None
    ) -> None:
        super().__init__(mean=mean, colouring=colouring, dynamics=dynamics, palette=palette)

    @classmethod
    @uncompiled
    @full_precision()
    def fit(cls, video: Tensor, *, match_colours: bool | None = None) -> Self:
        """Fit a clip, in working memory that does not grow with its length. Gradients reach it.

        Args:
            video: The clip, ``([B,] T, C, H, W)``, of two frames or more.
            match_colours: Give samples the colour histogram of the clip. By default this is on
                only for clips, such as fire on black, whose Gaussian would often leave [0, 1].
        """
        check_video(video, least_frames=2)
        needed = _working_values(video.shape[:-4], video.shape[-3:])
        check_values(needed, "the fit", "fit smaller frames, or fewer channels")
        mean = mean_colour(video)
        palette = fit_palette(video, match_colours)
        state = map_matrices(_parameter_matrices, pair_covariance(video, mean))
        return cls._from_state(mean, palette, state, video.shape[-2:])

    @property
    def _kernel(self) -> Tensor:
        return self.colouring

    @uncompiled
    @full_precision()
    def resized(self, size: tuple[int, int]) -> Self:
        """Return the model for frames of another ``(H, W)``, with the same variance.

        Frames smaller than the clip's features put that variance into finer detail.
        Padding ``A`` as in (4.11) makes it unstable, so the kernel of ``Γ^½`` is padded or cropped.
        """
        size = check_size(size)
        if size == self._extent:
            return self
        needed = _working_values(self.batch_shape, (self.frame_shape[0], *size))
        check_values(needed, "the resized model", "ask for a smaller size, which tiles")
        mean = as_float(self.mean)
        factor = self._factor(self._extent)
        root = to_kernel(sqrtm(factor @ factor.mH), self._extent).to(mean.dtype)
        return self._from_factor(mean, self.palette, to_matrices(resize_kernel(root, size)), size)

    @full_precision()
    def textons(self) -> tuple[Tensor, Tensor]:
        r"""Return the paper's kernels :math:`A` and :math:`L`, each ``([B,] C, C, H, W)``.

        They satisfy :math:`x' - m = A \star (x - m) + L \star w` with periodic convolution, and
        have their origin at ``(H // 2, W // 2)``. :math:`L` is the canonical texton (4.10).
        """
        colouring, transition, innovation = self._matrices()
        whitening = colouring.mH @ inverse(
            add_ridge(colouring @ colouring.mH, max(RIDGE**2, torch.finfo(colouring.dtype).eps))
        )
        noise = colouring @ innovation
        feedback = to_texton(colouring @ transition @ whitening, self._extent)
        excitation = to_texton(sqrtm(noise @ noise.mH), self._extent)
        return feedback.to(as_float(self.mean)), excitation.to(as_float(self.mean))

    def _factor(self, extent: tuple[int, ...]) -> Tensor:
        return pair_factor(*self.resized((extent[0], extent[1]))._matrices())

    @classmethod
    def _from_factor(
        cls, mean: Tensor, palette: Tensor | None, factor: Tensor, extent: tuple[int, ...]
    ) -> Self:
        def state(chunk: Tensor) -> Tensor:
            chunk = widened(chunk).contiguous()
            return _parameter_matrices(chunk @ chunk.mH).to(factor.dtype)

        return cls._from_state(mean, palette, map_matrices(state, factor), extent)

    @classmethod
    def _from_state(
        cls, mean: Tensor, palette: Tensor | None, state: Tensor, size: tuple[int, ...]
    ) -> Self:
        colouring, dynamics = to_kernel(state, size).to(mean.dtype).chunk(2, -4)
        return cls(mean, colouring, dynamics, palette)

    def _matrices(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``S``, ``P`` and ``N`` in the widest precision."""
        free = to_matrices(widened(self.dynamics))
        both = map_matrices(lambda chunk: torch.cat(contraction(chunk), -2), free)
        transition, innovation = both.chunk(2, -2)
        return to_matrices(widened(self.colouring)), transition, innovation

    def _recurrence(self) -> tuple[Tensor, Step]:
        """Return the planes of ``S``, and the step from a state and noise to the next state."""
        dtype = as_float(self.mean).dtype.to_complex()
        colouring, transition, innovation = (
            as_planes(m).to(dtype, memory_format=torch.contiguous_format) for m in self._matrices()
        )

        def step(state: Tensor, noise: Tensor) -> Tensor:
            return apply_filter(innovation, noise, onto=apply_filter(transition, state))

        return colouring, step

    def _filters(self, size: tuple[int, int]) -> tuple[Tensor, Step, ColourTransform]:
        """Return all that making frames of a size takes."""

        def prepare() -> tuple[Tensor, Step, ColourTransform]:
            model = self.resized(size)
            return *model._recurrence(), model._colour_transform()

        return self._prepared(size, prepare)

    def _working_values(self, request: Request) -> int:
        return _working_values(self.batch_shape, request.shape) + super()._working_values(request)

    def _noise_axes(self, request: Request, frames: int) -> tuple[int, ...]:
        return (2 * frames if request.loop else frames, *request.shape)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        colouring, step, colours = self._filters(request.size)
        like = colours.mean
        period = request.frames if request.loop else None
        if request.noise is None:
            draw = partial(white_frames, (*request.lead, request.shape[0]), request.size, like)
            states = drawn_states(step, draw, period, request.generator, like.device)
        else:
            noise = torch.fft.rfft2(request.noise.to(like), norm="ortho")
            states = driven_states(step, noise.unbind(-4), period)

        length = block_length(math.prod(request.lead + request.shape), like.device)
        for group in grouped(states, length):
            block = torch.stack(group, -4) if len(group) > 1 else group[0].unsqueeze(-4)
            spectra = apply_filter(colouring.unsqueeze(-5), block)
            yield colours.apply(torch.fft.irfft2(spectra, request.size, norm="ortho"))


def _working_values(batch: Sequence[int], shape: Sequence[int]) -> int:
    """Return about how many numbers a model's matrices take while they are made."""
    return 20 * shape[0] * math.prod((*batch, *shape))


def _parameter_matrices(pair: Tensor) -> Tensor:
    """Return the matrices of a model's colouring and dynamics, one above the other."""
    colouring, transition = ar_from_covariance(pair)
    return torch.cat([colouring, free_form(transition)], -2)

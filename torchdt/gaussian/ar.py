"""Auto-regressive textons (Xia et al., 2014, algorithm 2)."""

import math
from collections.abc import Iterator
from functools import partial
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchdt.checks import check_size, check_video
from torchdt.gaussian.base import GaussianTexture, colour_covariance
from torchdt.gaussian.colours import fit_palette
from torchdt.gaussian.pairs import RIDGE, embed, lift, mean_colour, pair_covariance
from torchdt.gaussian.spectra import (
    apply_filter,
    as_matrices,
    as_planes,
    block_length,
    resize_kernel,
    to_kernel,
    to_matrices,
    white_frames,
)
from torchdt.linalg.matrices import add_ridge, inverse
from torchdt.linalg.recurrence import contraction, drawn_states, driven_states, free_form
from torchdt.linalg.roots import sqrtm
from torchdt.tensors import as_double, as_float, full_precision, grouped, map_matrices
from torchdt.texture import Request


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

    colouring: Tensor
    dynamics: Tensor

    def __init__(
        self, mean: Tensor, colouring: Tensor, dynamics: Tensor, palette: Tensor | None = None
    ) -> None:
        super().__init__(mean=mean, colouring=colouring, dynamics=dynamics, palette=palette)

    @classmethod
    @full_precision()
    def fit(cls, video: Tensor, *, match_colours: bool | None = None) -> Self:
        """Fit a clip, in working memory that does not grow with its length. Gradients reach it.

        Args:
            video: Shape ``([B,] T, C, H, W)``, of two frames or more.
            match_colours: Give samples the colour histogram of the clip. By default this is on
                only for clips, such as fire on black, whose Gaussian would often leave [0, 1].
        """
        check_video(video, least_frames=2)
        mean, palette = mean_colour(video), fit_palette(video, match_colours)
        return cls._from_pair(mean, palette, pair_covariance(video, mean), video.shape[-2:])

    @classmethod
    def _from_pair(
        cls,
        mean: Tensor,
        palette: Tensor | None,
        pair: Tensor,
        size: tuple[int, ...],
        *,
        factored: bool = False,
    ) -> Self:
        """Build the model from ``Γ`` or, if ``factored``, from any ``K`` with ``K K* = Γ``."""

        def state(chunk: Tensor) -> Tensor:
            chunk = as_double(chunk).contiguous()
            colouring, transition = lift(chunk @ chunk.mH if factored else chunk)
            return torch.cat([colouring, free_form(transition)], -2).to(mean.dtype.to_complex())

        colouring, dynamics = to_kernel(map_matrices(state, pair), size).chunk(2, -4)
        return cls(mean, colouring, dynamics, palette)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(self.colouring.shape[-3:])

    @full_precision()
    def resized(self, size: tuple[int, int]) -> Self:
        """Return the model for frames of another ``(H, W)``, with the same variance and motion.

        ``sample`` does this on each call at a new size; do it once to sample that size often.
        Padding ``A`` as in (4.11) makes it unstable, so the kernel of ``Γ^½`` is padded or cropped.
        """
        size = check_size(size)
        if size == self.frame_shape[1:]:
            return self
        mean = as_float(self.mean)
        root = to_kernel(sqrtm(self._pair()), self.frame_shape[1:]).to(mean.dtype)
        factor = as_matrices(torch.fft.rfft2(resize_kernel(root, size), norm="ortho"))
        return self._from_pair(mean, self.palette, factor, size, factored=True)

    @full_precision()
    def textons(self) -> tuple[Tensor, Tensor]:
        r"""Return the paper's kernels :math:`A` and :math:`L`, each ``([B,] C, C, H, W)``.

        They satisfy :math:`x' - m = A \star (x - m) + L \star w` with periodic convolution, and
        have their origin at ``(H // 2, W // 2)``. :math:`L` is the canonical texton (4.10).
        """
        colouring = to_matrices(self.colouring)
        transition, innovation = contraction(to_matrices(self.dynamics))
        whitening = colouring.mH @ inverse(add_ridge(colouring @ colouring.mH, RIDGE**2))
        noise = colouring @ innovation
        size = self.frame_shape[1:]
        feedback, excitation = (
            torch.fft.fftshift(to_kernel(matrices, size), (-2, -1)) / math.sqrt(math.prod(size))
            for matrices in (colouring @ transition @ whitening, sqrtm(noise @ noise.mH))
        )
        dtype = as_float(self.mean).dtype
        return feedback.to(dtype), excitation.to(dtype)

    def _pair(self) -> Tensor:
        transition, _ = contraction(to_matrices(self.dynamics))
        return embed(to_matrices(self.colouring), transition)

    def _filters(self) -> tuple[Tensor, ...]:
        """Return the planes of ``S``, ``P`` and ``N``."""
        colouring = torch.fft.rfft2(as_float(self.colouring), norm="ortho")
        both = map_matrices(
            lambda free: torch.cat(contraction(free), -2).to(colouring.dtype),
            to_matrices(self.dynamics),
        )
        return tuple(f.contiguous() for f in (colouring, *as_planes(both).chunk(2, -4)))

    def _noise_axes(self, request: Request, frames: int) -> tuple[int, ...]:
        return (2 * frames if request.loop else frames, *request.shape)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        model = self.resized(request.size)
        colouring, transition, innovation = model._filters()
        mean, covariance = as_float(self.mean), colour_covariance(model.colouring, 2)

        def step(state: Tensor, noise: Tensor) -> Tensor:
            return apply_filter(innovation, noise, onto=apply_filter(transition, state))

        period = request.frames if request.loop else None
        if request.noise is None:
            draw = partial(white_frames, (*request.lead, request.shape[0]), request.size, mean)
            states = drawn_states(step, draw, period, request.generator, mean.device)
        else:
            noise = torch.fft.rfft2(request.noise.to(mean), norm="ortho")
            states = driven_states(step, noise.unbind(-4), period)

        length = block_length(math.prod(request.lead + request.shape), mean.device)
        for group in grouped(states, length):
            block = torch.stack(group, -4) if len(group) > 1 else group[0].unsqueeze(-4)
            spectra = apply_filter(colouring.unsqueeze(-5), block)
            yield self._finish(torch.fft.irfft2(spectra, request.size, norm="ortho"), covariance)

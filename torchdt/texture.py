"""The interface that every model shares."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from inspect import Parameter, signature
from itertools import chain
from typing import Any, Literal, Self

import torch
from torch import Generator, Tensor

from torchdt._core.controls import Control, Drift
from torchdt._core.devices import memory_advice
from torchdt._core.fitted import Fitted, combined
from torchdt._core.limits import check_elements, check_frames
from torchdt._core.request import Request
from torchdt._core.tracing import on_host, uncompiled
from torchdt.checks import check_count, check_finite, check_size, check_tensor
from torchdt.tensors import MAX_BLOCK, as_float, without_autocast

MAX_START_FRAMES = 16  # only the last frames of `start=` are used
EXAMPLE_FRAMES = 16  # that a mix measures each model's colours on

# How to get pixels beyond a frame: it tiles, or a larger one can be sampled, or neither.
Border = Literal["wrap", "extend", "mirror"]


def keywords_of(*functions: Any) -> list[str]:
    """Return the names of the functions' keyword-only parameters."""
    parameters = (p for function in functions for p in signature(function).parameters.values())
    return [p.name for p in parameters if p.kind is Parameter.KEYWORD_ONLY]


class Texture(Fitted, ABC):
    """A fitted dynamic texture. Create one with ``fit``; there is no unfitted state.

    A subclass implements :meth:`fit`, :attr:`frame_shape` and :meth:`_blocks`, and also
    :meth:`_noise_axes` if it is driven by white noise.

    Example:
        >>> model = dt.ARTexture.fit(dt.examples.water(8, (16, 16)))
        >>> model.sample(10, (24, 32), n=2).shape
        torch.Size([2, 10, 3, 24, 32])
        >>> next(model.stream()).shape
        torch.Size([3, 16, 16])
        >>> optimiser = torch.optim.Adam(model.trainable().parameters())
    """

    resizable: bool = False
    """Whether frames may have any size."""

    @property
    def _continues(self) -> bool:
        """Whether :meth:`_blocks` can continue from a request's ``start``."""
        return False

    @property
    def _unwrapped(self) -> "Texture":
        """The fitted model inside any wrappers, such as ``Rescaled``."""
        return self

    @property
    def _is_still(self) -> bool:
        """Whether the exemplar is one image, and so has no motion."""
        return False

    @property
    def _has_still_part(self) -> bool:
        """Whether a mask keeps part of the frame still, which steering must then leave alone."""
        return False

    @property
    def _border(self) -> Border:
        return "extend" if self.resizable else "mirror"

    @property
    def _like(self) -> Tensor:
        """A scalar with the dtype and the device of the samples."""
        floats = (x for x in chain(self.parameters(), self.buffers()) if x.is_floating_point())
        return as_float(next(floats).new_zeros(()))

    def _example_frames(self) -> Tensor:
        """Return a few typical frames ``([B,] t, C, H, W)``, the same on every call."""
        return self.sample(EXAMPLE_FRAMES, generator=torch.Generator().manual_seed(0))

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Self:
        """Select one model, or a smaller batch, from a batch. Differentiable in its tensors."""
        if not self.batch_shape:
            raise TypeError(f"this {type(self).__name__} is a single model, and cannot be indexed")
        if isinstance(index, tuple):
            raise IndexError("a batch of models has one axis; pass a list to select several")
        chosen = torch.arange(self.batch_shape[0], device="cpu")[
            index.cpu() if isinstance(index, Tensor) else index
        ]
        if chosen.ndim > 1 or chosen.numel() == 0:
            raise IndexError("index must choose one or more models, along one axis")
        return combined([self], lambda _, tensors: tensors[0][chosen])

    @classmethod
    @abstractmethod
    def fit(cls, video: Tensor) -> Self:
        """Fit a model to ``(T, C, H, W)``, or a batch of models to ``(B, T, C, H, W)``."""

    @classmethod
    def _option_names(cls) -> list[str]:
        return keywords_of(cls.fit)

    def _working_elements(self, request: Request) -> int:
        """Estimate the number of tensor elements in memory at once during streaming."""
        return MAX_BLOCK * math.prod(request.lead + request.shape)

    @property
    @abstractmethod
    def frame_shape(self) -> tuple[int, ...]:
        """The shape of one frame of the exemplar."""

    @abstractmethod
    def _blocks(self, request: Request) -> Iterator[Tensor]:
        """Yield blocks of frames ``(*lead, t, *shape)``. Any beyond ``frames`` are dropped.

        Unless the request is a loop, the frames must not depend on how many are requested.
        """

    def _noise_axes(self, request: Request, frames: int) -> tuple[int, ...]:
        """Return the shape of the noise that drives ``frames`` frames, from the time axis on."""
        raise TypeError(f"{type(self).__name__} is not driven by noise; use generator=, not noise=")

    @uncompiled
    def sample(
        self,
        frames: int,
        size: tuple[int, int] | None = None,
        *,
        n: int | None = None,
        loop: bool = False,
        generator: Generator | None = None,
        noise: Tensor | None = None,
        start: Tensor | None = None,
    ) -> Tensor:
        """Synthesise a video. Differentiable in the model's tensors and in ``noise``.

        Args:
            frames: The number of frames.
            size: ``(H, W)``; by default the exemplar's.
            n: The number of independent samples, stacked on a new first axis.
            loop: Make the last frame lead into the first.
            generator: The source of randomness; by default PyTorch's global state.
            noise: White noise of shape :meth:`noise_shape`, to use instead of random draws.
            start: Observed frames ``([n,] [B,] t, C, H, W)`` for an AR or LDS model to continue
                from, at their size. The result begins after the last of them. With zero ``noise``,
                it is a forecast.

        Returns:
            Shape ``([n,] [B,] frames, C, H, W)``, not clamped.
        """
        request = self._request(
            check_count(frames, "frames"), size, n, loop, generator, noise, start
        )
        count = frames * math.prod(request.lead + request.shape)
        check_elements(count, "the sample", "use stream(), which holds a few frames at a time")
        with memory_advice("lower frames, size or n, or use stream()"):
            return self._whole_sample(request, frames)

    def _whole_sample(self, request: Request, frames: int) -> Tensor:
        time = len(request.lead)
        blocks = self._truncated_blocks(request)
        first = next(blocks)
        if first.requires_grad:
            return torch.cat([first, *blocks], time)
        # With no graph to keep, filling the result in place halves the peak memory.
        video = first.new_empty(*request.lead, frames, *request.shape)
        done = 0
        for block in chain([first], blocks):
            video.narrow(time, done, block.shape[time]).copy_(block)
            done += block.shape[time]
        return video

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """Call :meth:`sample`."""
        return self.sample(*args, **kwargs)

    @uncompiled
    def stream(
        self,
        size: tuple[int, int] | None = None,
        *,
        frames: int | None = None,
        n: int | None = None,
        loop: bool = False,
        generator: Generator | None = None,
        noise: Tensor | None = None,
        start: Tensor | None = None,
    ) -> Iterator[Tensor]:
        """Yield the frames of :meth:`sample` one by one, each ``([n,] [B,] C, H, W)``.

        Without ``frames`` the stream is endless, or lasts as long as ``noise``. Memory is constant
        unless gradients are recorded, so stream a trainable model under ``torch.no_grad()``.
        """
        request = self._request(frames, size, n, loop, generator, noise, start)

        def single_frames() -> Iterator[Tensor]:
            with memory_advice("lower size or n"):
                yield from self._single_frames(request)

        return single_frames()

    @uncompiled
    def steered(
        self,
        *,
        speed: Control = 1,
        drift: Drift = (0, 0),
        angle: Control = 0,
        zoom: Control = 1,
        contrast: Control = 1,
    ) -> "Texture":
        """Return a model of the same texture, zoomed, rotated, at another speed or drifting.

        The controls apply in the order zoom, angle, speed, drift. Each may be a tensor, optionally
        with a batch axis, and the result is differentiable in it. The frame size is unchanged.

        A Gaussian model gives one of its own class, with transformed filters. Any other is wrapped,
        and its frames are resampled; a scene is mirrored where the view leaves it.

        Args:
            speed: The factor by which all motion speeds up.
            drift: A velocity ``(x, y)`` to add to the motion, in pixels per frame, with y downward.
            angle: The counter-clockwise rotation of the texture and its motion, in degrees.
            zoom: The factor by which features grow. Their speed in pixels grows with them.
            contrast: The factor by which deviations from the mean colour are scaled.

        Example:
            >>> model = dt.PatchTexture.fit(dt.examples.fire(20, (32, 32)), layout="free")
            >>> model.steered(speed=0.5, angle=30).sample(10).shape
            torch.Size([10, 3, 32, 32])
        """
        from torchdt.effects.steering import Steered  # a subclass of this one

        return Steered.around(
            self, speed=speed, drift=drift, angle=angle, zoom=zoom, contrast=contrast
        )

    def noise_shape(
        self,
        frames: int,
        size: tuple[int, int] | None = None,
        *,
        n: int | None = None,
        loop: bool = False,
    ) -> tuple[int, ...]:
        """Return the shape that ``noise=`` must have in a call with these arguments."""
        request = self._request(check_count(frames, "frames"), size, n, loop, None, None)
        return request.lead + self._noise_axes(request, frames)

    def _frames_to_write(
        self, frames: int, size: tuple[int, int] | None, loop: bool, generator: Generator
    ) -> Iterator[Tensor]:
        """Like :meth:`stream`, but a subclass may yield ``uint8`` to avoid converting twice."""
        return self.stream(size, frames=frames, loop=loop, generator=generator)

    def _request(
        self,
        frames: int | None,
        size: tuple[int, int] | None,
        n: int | None,
        loop: bool,
        generator: Generator | None,
        noise: Tensor | None,
        start: Tensor | None = None,
    ) -> Request:
        if frames is not None:
            frames = check_frames(check_count(frames, "frames"))
        elif loop:
            raise ValueError("loop=True needs frames=, the length of the loop")
        if not isinstance(generator, Generator | None):
            raise TypeError(
                f"generator must be a torch.Generator, got {generator!r}; "
                "for a seed, pass torch.Generator().manual_seed(seed)"
            )
        lead = (*(() if n is None else (check_count(n, "n"),)), *self.batch_shape)
        request = Request(lead, frames, self._shape_at(size), loop, generator)
        if start is not None:
            request = self._with_start(request, start, size)
        remedy = "ask for a smaller size or n, or a shorter loop"
        check_elements(self._working_elements(request), f"this {type(self).__name__}", remedy)
        return request if noise is None else self._with_noise(request, noise)

    def _shape_at(self, size: tuple[int, int] | None) -> tuple[int, ...]:
        own = self.frame_shape
        shape = own if size is None else (own[0], *check_size(size))
        if shape != own and not self._supports_size((shape[-2], shape[-1])):
            raise ValueError(f"cannot make the size {shape[-1]}x{shape[-2]}: {self._size_rule()}")
        return shape

    def _supports_size(self, size: tuple[int, int]) -> bool:
        return self.resizable or size == self.frame_shape[1:]

    def _size_rule(self) -> str:
        """Return the part of an error message that gives the supported sizes and the remedy."""
        return (
            f"{type(self).__name__} makes frames of its exemplar's shape {self.frame_shape} only; "
            "methods such as patch, ar and quilt make any size"
        )

    def _with_start(self, request: Request, start: Tensor, size: tuple[int, int] | None) -> Request:
        if not self._continues:
            raise TypeError(
                f"start= needs ar, or lds without a closed loop; got a {type(self).__name__} "
                "that does not support it"
            )
        if request.loop:
            raise ValueError("a loop has no start; pass either start= or loop=True")
        axes = len(self.frame_shape) + 1
        check_tensor(start, "start", "T, C, H, W" if axes == 4 else "T, D")
        check_finite(start, "start")
        shape, batch = tuple(start.shape[1 - axes :]), tuple(start.shape[:-axes])
        wanted = (
            (request.shape[0], *shape[1:]) if self.resizable and size is None else request.shape
        )
        lead = max(request.lead, batch, key=len)
        if (
            shape != wanted
            or not start.numel()
            or any(x != lead[len(lead) - len(x) :] for x in (batch, request.lead))
        ):
            raise ValueError(
                f"start must hold frames of shape {wanted}, preceded by a time axis and optionally "
                f"by the axes {request.lead} of n and the batch; got {tuple(start.shape)}"
            )
        count = min(MAX_START_FRAMES, start.shape[-axes])
        start = start.narrow(-axes, -count, count)
        start = as_float(start).expand(*lead, *start.shape[-axes:])
        return replace(request, lead=lead, shape=shape, start=start)

    def _with_noise(self, request: Request, noise: Tensor) -> Request:
        check_tensor(noise, "noise", ", ".join("N" * (len(request.lead) + 1)))
        frames = request.frames
        if frames is None:
            extra = self._noise_axes(request, 1)[0] - 1
            frames = max(1, noise.shape[len(request.lead)] - extra)
        expected = request.lead + self._noise_axes(request, frames)
        if noise.shape != expected:
            raise ValueError(
                f"noise must have shape {expected}, got {tuple(noise.shape)}; "
                "model.noise_shape(...) gives the shape for any call"
            )
        if on_host(noise):  # on a GPU the check would synchronise; NaN still shows in the result
            check_finite(noise, "noise")
        return replace(request, frames=frames, noise=as_float(noise))

    def _single_frames(self, request: Request) -> Iterator[Tensor]:
        for block in self._truncated_blocks(request):
            yield from block.unbind(len(request.lead))

    def _truncated_blocks(self, request: Request) -> Iterator[Tensor]:
        """Yield the model's blocks, truncated to the requested number of frames."""
        time, left = len(request.lead), request.frames
        for block in without_autocast(self._blocks(request)):
            if left is not None:
                if left <= block.shape[time]:
                    yield block.narrow(time, 0, left)
                    return
                left -= block.shape[time]
            yield block

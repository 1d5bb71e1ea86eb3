"""``NeuralTexture``: an AR texton for the motion, and a small network for the shapes."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, Self

import torch
from torch import Generator, Tensor

from torchdt._core.controls import Controls
from torchdt._core.limits import check_elements
from torchdt._core.properties import Properties
from torchdt._core.request import Request, noise_or_draw
from torchdt._core.stacking import stack
from torchdt._core.tracing import uncompiled
from torchdt.analysis.clip import Clip
from torchdt.analysis.kinds import kind_of
from torchdt.checks import check_count, check_size, check_state, check_video
from torchdt.gaussian.ar import ARTexture
from torchdt.linalg.roots import sqrtm
from torchdt.neural import training
from torchdt.neural.decoder import WIDTHS, Layer, decoded, first_weights, layers_of, sizes_of
from torchdt.ops.rescaling import rescale
from torchdt.ops.thumbnails import reduced_size
from torchdt.tensors import as_float, full_precision
from torchdt.texture import Texture

MAX_SIDE = 360  # pixels along the shorter side; in a larger clip, shapes exceed the decoder's view
SOFTNESS = 0.1  # of the saturation at a clip's limits, in its standard deviations
EXCESS_WEIGHT = 0.05  # of values over a deviation beyond those limits, in training
COPIES = 2  # independent samples of the texton that the decoder sees


class NeuralTexture(Texture):
    """A compact learned model that keeps a texture's shapes, and stores no pixel of its clip.

    Its state is two independent samples of an AR texton, which give it any size, exact loops and
    tiles, and endless streams. A U-Net of about 70,000 weights turns each state into a frame.
    Samples are smooth in the noise and in every parameter. A scene's layout is not kept.

    ``noise=`` has the shape of the output with twice the channels, and twice the frames for a loop.

    Args:
        texton: The AR model of the state.
        colours: The square root of the covariance of the clip's colours, ``([B,] C, C)``.
        limits: The clip's least and greatest values, ``([B,] 2, C)``, at which frames saturate.
        weights: The decoder's, ``([B,] P)``.
        size: The default frame size ``(H, W)``.
        widths: The decoder's channels at each level.

    Example:
        >>> clip, loss = dt.examples.water(8, (32, 32)), dt.losses.PatchLoss(samples=64)
        >>> model = dt.NeuralTexture.fit(clip, steps=2, loss=loss)  # or only the clip
        >>> model.sample(10, (48, 64), loop=True).shape
        torch.Size([10, 3, 48, 64])

    References:
        Heitz, Vanhoey, Chambon and Belcour (2021), Computer Vision and Pattern Recognition.
        https://arxiv.org/abs/2006.07229
    """

    axes: ClassVar = {"colours": "C C", "limits": "2 C", "weights": "P"}
    learnable = ("colours", "weights")
    resizable = True

    texton: ARTexture
    colours: Tensor
    limits: Tensor
    weights: Tensor
    size: Sequence[int]
    widths: Sequence[int]

    def __init__(
        self,
        texton: ARTexture,
        colours: Tensor,
        limits: Tensor,
        weights: Tensor,
        size: Sequence[int],
        widths: Sequence[int] = WIDTHS,
    ) -> None:
        size, widths = list(check_size(size)), [check_count(n, "a width") for n in widths]
        tensors = {"colours": colours, "limits": limits, "weights": weights}
        super().__init__(texton=texton, size=size, widths=widths, **tensors)
        if not hasattr(texton, "dynamics") or texton.mean.shape != colours.shape[:-1]:
            raise ValueError("texton must be an ARTexture with the batch and channels of colours")
        if not widths or weights.shape[-1] != sum(sizes_of(self._layers)):
            raise ValueError(f"weights do not fit a decoder of the widths {widths}")

    @classmethod
    @uncompiled
    @full_precision()
    def fit(
        cls,
        video: Tensor,
        *,
        steps: int | None = None,
        loss: training.Loss | None = None,
        generator: Generator | None = None,
        progress: Callable[[int, int], object] | None = None,
    ) -> Self:
        """Train a model on the clip's device, which takes minutes on a CPU.

        It is not differentiable in the clip. One of more than 360 pixels along its shorter side is
        scaled down, with a warning. The clips of a batch are trained one after another.

        Args:
            video: The clip, ``([B,] T, C, H, W)``, with at least two frames of 32 pixels.
            steps: The number of training steps, by default 1,200.
            loss: A function ``loss(sample, clip)`` of two frames, at most 112×112, and the clip.
                The default compares pretrained features, and needs the ``features`` extra.
            generator: The source of randomness.
            progress: Called after each step with the number of steps done, and their total.
        """
        check_video(video, least_frames=2, finite=False)
        steps = training.STEPS if steps is None else check_count(steps, "steps")
        clips = video.as_subclass(Tensor).detach().reshape(-1, *video.shape[-4:])
        height, width = size = video.shape[-2], video.shape[-1]
        if steps and min(size) < training.MIN_SIDE:
            raise ValueError(
                f"video is {width}x{height}, too small to train on; it needs {training.MIN_SIDE} "
                'pixels along each side, or else the method "ar"'
            )
        size = reduced_size(size, MAX_SIDE)
        check_elements(
            2 * math.prod((*clips.shape[1:3], *size)), "the fit", "fit fewer or smaller frames"
        )
        check_video(video)
        if size != (height, width):
            warnings.warn(
                f"the clip is scaled from {width}x{height} to {size[1]}x{size[0]} for training, "
                "and that is the model's size",
                stacklevel=2,
            )

        def report(index: int, done: int) -> None:
            if progress:
                progress(index * steps + done, len(clips) * steps)

        models = []
        with torch.inference_mode(False), torch.no_grad():
            for index, stored in enumerate(clips):
                clip = torch.stack([as_float(rescale(frame, size)) for frame in stored])
                models.append(model := cls._untrained(clip))
                if steps:
                    model._train(clip, steps, loss, generator, partial(report, index))
        return stack(models) if video.ndim == 5 else models[0]

    @classmethod
    def _untrained(cls, clip: Tensor) -> Self:
        """Return a model whose samples are nearly those of its texton."""
        _, channels, height, width = clip.shape
        texton = ARTexture.fit(clip, match_colours=False)
        texton = texton.resized((min(height, training.SIDE), min(width, training.SIDE)))
        weights = first_weights(layers_of(COPIES * channels, channels, WIDTHS), clip)
        limits = torch.stack([clip.amin((0, 2, 3)), clip.amax((0, 2, 3))])
        return cls(texton, sqrtm(texton._covariance()), limits, weights, (height, width))

    def _train(
        self,
        clip: Tensor,
        steps: int,
        loss: training.Loss | None,
        generator: Generator | None,
        report: Callable[[int], None],
    ) -> None:
        compare = loss or training.default_loss(clip, generator)
        if kind_of(Clip(clip).stats) == "scene":
            warnings.warn(
                "this clip looks like a scene, whose layout the neural method does not keep; crop "
                "it to its texture, or use the method patch",
                stacklevel=3,
            )

        def objective(weights: Tensor) -> Tensor:
            states = self.texton.sample(2, n=COPIES, generator=generator)
            frames = self._saturated(raw := self._decoded(states, weights))
            # Far beyond the limits no gradient arrives, and a decoder would stay black.
            excess = ((raw - frames).square() / self._variance - 1).relu().mean()
            if not (isinstance(value := compare(frames, clip), Tensor) and value.requires_grad):
                raise ValueError(
                    "loss returns no gradient; it must be differentiable in the sample"
                )
            return value.mean() + EXCESS_WEIGHT * excess

        with torch.enable_grad():
            self.weights = training.trained(self.weights, objective, steps, report)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.colours.shape[-1], *self.size

    @full_precision()
    def initial_state(
        self,
        size: tuple[int, int] | None = None,
        *,
        n: int | None = None,
        generator: Generator | None = None,
        noise: Tensor | None = None,
    ) -> Tensor:
        """Return a first state for :meth:`step`: white noise ``([n,] [B,] 2 × C, H, W)``.

        To reproduce a sample, pass the first frame of its ``noise``.
        """
        if size is None and isinstance(noise, Tensor) and noise.ndim > 2:
            size = noise.shape[-2], noise.shape[-1]
        request = self._request(None, size, n, False, generator)
        shape = request.lead + self._noise_axes(request, 1)[1:]
        return noise_or_draw(noise, shape, as_float(self.colours), generator)

    @full_precision()
    def step(
        self, state: Tensor, noise: Tensor | None = None, *, generator: Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the frame for a state, and the next state, as ``ARTexture.step`` does."""
        check_state(state, (*self.batch_shape, COPIES * self.frame_shape[0], "H", "W"))
        noise = noise_or_draw(noise, state.shape, as_float(self.colours), generator)
        return self._step_by(self.texton.step, state, noise)

    def _real_step(self, state: Tensor) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
        return partial(self._step_by, self.texton._real_step(state))

    def _step_by(
        self, step: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], state: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Take a step, given that of the texton."""
        frames, states = step(_apart(state), _apart(noise))
        return self._frames(frames.unsqueeze(-4)).squeeze(-4), _joined(states)

    @property
    def _layers(self) -> list[Layer]:
        return layers_of(COPIES * self.frame_shape[0], self.frame_shape[0], self.widths)

    @property
    def _variance(self) -> Tensor:
        return as_float(self.colours).square().sum(-1).mean(-1)[..., None, None, None, None] + 1e-14

    def _frames(self, states: Tensor) -> Tensor:
        """Turn the texton's frames ``(2, ..., [B,] T, C, H, W)`` into the model's."""
        return self._saturated(self._decoded(states, self.weights))

    def _decoded(self, states: Tensor, weights: Tensor) -> Tensor:
        colours, weights = as_float(self.colours), as_float(weights).reshape(-1, weights.shape[-1])
        mean = as_float(self.texton.mean)[..., None, :, None, None]
        images = (_joined(states - mean) * self._variance.rsqrt()).to(weights.dtype)
        images = images.reshape(-1, len(weights), *images.shape[-4:]).transpose(1, 2)
        detail = decoded(images.flatten(2, 3).flatten(0, 1), weights, self._layers)
        detail = detail.reshape(*images.shape[:3], *states.shape[-3:]).transpose(1, 2)
        detail = colours.unsqueeze(-3) @ detail.reshape(*states.shape[1:-2], -1)
        return states[0] + detail.view(states.shape[1:])

    def _saturated(self, frames: Tensor) -> Tensor:
        """Clamp smoothly, so that the decoder need not cancel the texton exactly to show black."""
        softness = SOFTNESS**2 * self._variance
        low, high = as_float(self.limits)[..., None, :, :, None, None].unbind(-4)
        above, below = (((frames - end).square() + softness).sqrt() for end in (low, high))
        return (low + high + above - below) / 2

    def _get_properties(self) -> Properties:
        return replace(
            super()._get_properties(), border="wrap", exact_controls=frozenset({"speed"})
        )

    def _steered_exactly(self, controls: Controls) -> Self:
        colours, limits, weights = (
            x.expand(*controls.batch_shape, *x.shape[len(self.batch_shape) :]).clone()
            for x in (self.colours, self.limits, self.weights)
        )
        return type(self)(
            self.texton._steered_exactly(controls), colours, limits, weights, self.size, self.widths
        )

    def _working_elements(self, request: Request) -> int:
        maps = 2 * self.widths[0] * math.prod((*request.lead, *request.size))
        return COPIES * self.texton._working_elements(request) + maps

    def _noise_axes(self, request: Request, frames: int) -> tuple[int, ...]:
        length, channels, *size = self.texton._noise_axes(request, frames)
        return length, COPIES * channels, *size

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        noise = None if request.noise is None else _apart(request.noise)
        for states in self.texton._blocks(
            replace(request, lead=(COPIES, *request.lead), noise=noise)
        ):
            yield self._frames(states)


def _apart(x: Tensor) -> Tensor:
    """Move the copies from the channels of ``(..., 2 × C, H, W)`` to a new first axis."""
    return x.unflatten(-3, (COPIES, -1)).movedim(-4, 0)


def _joined(x: Tensor) -> Tensor:
    return x.movedim(0, -4).flatten(-4, -3)

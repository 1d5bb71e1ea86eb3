"""The interface that every model shares, and the pipeline that adds effects to any model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from inspect import Parameter, signature
from itertools import chain
from typing import Any, NoReturn, Self, cast

import torch
from torch import Generator, Tensor

from torchdt._core.controls import Control, Controls, Drift
from torchdt._core.description import (
    as_part,
    describe,
    described,
    part_names,
    replace_within,
    tensors_of,
    within,
)
from torchdt._core.devices import memory_advice
from torchdt._core.fitted import Fitted, aliased, combined
from torchdt._core.limits import check_elements, check_frames
from torchdt._core.properties import Properties
from torchdt._core.request import Request, frames_of, truncated, with_start
from torchdt._core.tracing import compiled_if, on_host, uncompiled
from torchdt.checks import check_count, check_finite, check_tensor, common_batch
from torchdt.effects.chain import Chain, inserted
from torchdt.effects.effect import Effect
from torchdt.effects.steering import Steering
from torchdt.randomness import fixed_normal, item_generators
from torchdt.tensors import MAX_BLOCK, as_float, full_precision, without_autocast

EXAMPLE_FRAMES = 16  # that a mix measures each model's colours on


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

    _refit: dict[str, Any] | None = None
    """The method and options that the user gave, if steering would have changed the recipe."""

    @property
    def _properties(self) -> Properties:
        return self._get_properties()  # the compiler cannot follow `super()` to a property

    def _get_properties(self) -> Properties:
        """Return what the model can do. A subclass replaces some of these defaults."""
        return Properties(
            self.frame_shape,
            any_height=self.resizable,
            any_width=self.resizable,
            size_rule=(
                f"{type(self).__name__} makes frames of its exemplar's shape {self.frame_shape} "
                "only; methods such as patch, ar and quilt make any size"
            ),
            border="extend" if self.resizable else "mirror",
            accepts_noise=type(self)._noise_axes is not Texture._noise_axes,
            draws_by_item=type(self).__module__.startswith("torchdt."),
        )

    @property
    def _like(self) -> Tensor:
        """A scalar with the dtype and the device of the samples."""
        floats = (x for x in chain(self.parameters(), self.buffers()) if x.is_floating_point())
        return as_float(next(floats).new_zeros(()))

    def _example_frames(self, request: Request) -> Tensor:
        """Return a few typical frames ``([B,] t, C, H, W)`` for a mix, the same on every call."""
        own = self._request(EXAMPLE_FRAMES, None, None, False, None)
        if self._properties.accepts_noise:
            noise = fixed_normal(self._noise_shape(own, EXAMPLE_FRAMES), self._like)
            own = replace(own, noise=noise)
        else:
            own = replace(own, generator=Generator().manual_seed(0))
        with full_precision():
            return self._whole_sample(replace(own, examples=request.examples), EXAMPLE_FRAMES)

    def _check_loaded(self) -> None:
        """Check a model from a file, in ways that cost too much to do in every constructor."""

    def _resolved(self) -> "Texture":
        """Return the method's own model that this one equals at present, or else this one."""
        return self

    def _steered_exactly(self, controls: Controls) -> "Texture":
        """Apply controls, which are among ``Properties.exact_controls``, to the tensors."""
        raise NotImplementedError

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
        raise NotImplementedError

    @compiled_if(lambda *_, noise=None, start=None, **__: noise is not None and start is None)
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
        with memory_advice("lower frames, size or n, or use stream()"), full_precision():
            return self._whole_sample(request, frames)

    def _whole_sample(self, request: Request, frames: int) -> Tensor:
        time = len(request.lead)
        blocks = self._truncated_blocks(replace(request, is_whole=True))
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

    @compiled_if(lambda self, **_: self._properties.accepts_noise)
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

        An ``nn.Parameter`` becomes a parameter of the result, which reads it on every call.

        A Gaussian model is steered exactly, and keeps its class unless a control is a parameter.
        The frames of any other are resampled; a scene is mirrored where the view leaves it. With a
        mask, only what is inside it moves.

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
        given: dict[str, Any] = {"speed": speed, "drift": drift, "angle": angle}
        given |= {"zoom": zoom, "contrast": contrast}
        controls = Controls.checked(self._like.expand(*self.batch_shape, 1), **given)
        steering = Steering.of(controls, given, self._like)
        # In a graph, the length of the noise stands for the speed, so this waits for the noise.
        waits = self._properties.noise_follows_speed and controls.speed is not None
        is_late = steering.is_live or (waits and torch.compiler.is_compiling())
        if steering.is_exact(self._properties) and not is_late and self._resolved() is self:
            with full_precision():
                return self._steered_exactly(controls)
        return with_effect(self, steering)

    def noise_shape(
        self,
        frames: int,
        size: tuple[int, int] | None = None,
        *,
        n: int | None = None,
        loop: bool = False,
    ) -> tuple[int, ...]:
        """Return the shape that ``noise=`` must have in a call with these arguments."""
        request = self._request(check_count(frames, "frames"), size, n, loop, None)
        return self._noise_shape(request, frames)

    def _request(
        self,
        frames: int | None,
        size: tuple[int, int] | None,
        n: int | None,
        loop: bool,
        generator: Generator | None,
        noise: Tensor | None = None,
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
        properties = self._properties
        if torch.compiler.is_compiling() and not properties.accepts_noise:
            raise NotImplementedError(
                f"this {type(self).__name__} makes choices that depend on its data, and cannot be "
                "exported; export a TextureBank of it, or a model that accepts noise="
            )
        request = Request(lead, frames, properties.shape_at(size), loop, generator)
        if start is not None:
            request = with_start(request, start, properties, self.resizable and size is None)
        request = request if noise is None else self._with_noise(request, noise)
        remedy = "ask for a smaller size or n, or a shorter loop"
        check_elements(self._working_elements(request), f"this {type(self).__name__}", remedy)
        return request

    def _noise_shape(self, request: Request, frames: int) -> tuple[int, ...]:
        if not self._properties.accepts_noise:
            raise TypeError(
                f"this {type(self).__name__} is not driven by noise; use generator=, not noise="
            )
        return request.lead + self._noise_axes(request, frames)

    def _with_noise(self, request: Request, noise: Tensor) -> Request:
        check_tensor(noise, "noise", ", ".join("N" * (len(request.lead) + 1)))
        frames = request.frames
        if frames is None:
            extra = self._noise_shape(request, 1)[len(request.lead)] - 1
            frames = max(1, noise.shape[len(request.lead)] - extra)
        expected = self._noise_shape(replace(request, frames=frames, noise=noise), frames)
        if noise.shape != expected:
            raise ValueError(
                f"noise must have shape {expected}, got {tuple(noise.shape)}; "
                "model.noise_shape(...) gives the shape for any call"
            )
        if on_host(noise):  # on a GPU the check would synchronise; NaN still shows in the result
            check_finite(noise, "noise")
        return replace(request, frames=frames, noise=as_float(noise))

    def _single_frames(self, request: Request) -> Iterator[Tensor]:
        return frames_of(self._truncated_blocks(request), len(request.lead))

    def _truncated_blocks(self, request: Request) -> Iterator[Tensor]:
        # As a generator, so that the model draws nothing until its first block is read.
        blocks = self._blocks(request)
        yield from truncated(blocks if request.is_whole else without_autocast(blocks), request)


class Pipeline(Texture):
    """One source, which is a method's model or a mix, and the effects that edit its frames.

    ``steered``, ``Rescaled`` and ``torchdt.fit`` build it. Each effect is a submodule named after
    its class, so a steered model's zoom is ``model.steering.zoom``.
    """

    source: Texture

    def __init__(self, source: Texture, **effects: Effect) -> None:
        if not isinstance(source, Texture) or len(source.frame_shape) != 3:
            raise TypeError("model must be a fitted model of video, not one of a sequence")
        if not all(isinstance(effect, Effect) for effect in effects.values()):
            raise TypeError(f"a pipeline holds a source and effects; got {', '.join(effects)}")
        names = part_names(type(effect).__name__ for effect in effects.values())
        parts = dict(zip(names, map(aliased, effects.values()), strict=True))
        super().__init__(source=aliased(source), **parts)
        batches = (part.batch_shape for part in (source, *effects.values()))
        self.batch_shape = common_batch(batches, "a model and its effects")
        self.resizable = self._properties.any_height and self._properties.any_width

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        pipeline = cls.__new__(cls)  # a subclass's constructor has other arguments
        Pipeline.__init__(pipeline, **fields)
        return pipeline

    @classmethod
    def _of(cls, source: Texture, effects: Sequence[Effect]) -> Self:
        return cls._from_fields(source=source, **{str(i): x for i, x in enumerate(effects)})

    @classmethod
    def fit(cls, video: Tensor, **options: Any) -> Self:
        raise TypeError(f"{cls.__name__} wraps a model that is already fitted")

    @property
    def effects(self) -> list[Effect]:
        """The effects, in the order in which they apply."""
        return [part for part in self._modules.values() if isinstance(part, Effect)]

    @property
    def clip(self) -> Tensor:
        """The source's clip, if it stores one. Samples follow any change to it."""
        return cast(Tensor, self.source.clip)

    def __setattr__(self, name: str, value: Any) -> None:
        source = self._modules.get("source")
        if not isinstance(source, Texture) or isinstance(value, Effect):
            super().__setattr__(name, value)
        elif name == "clip" and name in source.axes:
            source.clip = value
        elif name in ("clip", *source.axes, *source._options):
            raise AttributeError(f"{name} would have no effect here; set it on model.source")
        else:
            super().__setattr__(name, value)

    def plan(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, since the result would lack the effects."""
        names = ", ".join(type(effect).__name__ for effect in self.effects)
        raise TypeError(
            f"plan and project would leave out this model's effects ({names}); fit with a method "
            'such as "patch", which adds none, or call them on model.source'
        )

    project = plan

    @property
    def _chain(self) -> Chain:
        return Chain(self.source._properties, self.effects)

    def _get_properties(self) -> Properties:
        return self._chain.result

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self._properties.frame_shape

    def _example_frames(self, request: Request) -> Tensor:
        if any(effect.changes_look for effect in self.effects):
            return super()._example_frames(request)
        return self.source._example_frames(request)

    def _resolved(self) -> Texture:
        return self if self._chain.effects else self._steered_source(1)._resolved()

    def _steered_source(self, scale: float, history: int | None = None) -> Texture:
        """Return the source, after the steering that it applies to its own tensors."""
        source = self.source
        for steering in self._chain.exact:
            with full_precision():
                source = source._resolved()
                batch = source.batch_shape or steering.batch_shape
                controls = steering.controls(scale)._replace(batch_shape=batch, history=history)
                source = source._steered_exactly(controls)
        return source

    def _upstream(self, request: Request) -> tuple[Texture, Request]:
        """Return the model whose frames the effects edit, and what is asked of it."""
        asked = self._chain.requests(request)[0]
        history = None
        if request.noise is not None and request.frames and not request.loop:
            history = request.noise.shape[len(request.lead)] - request.frames
        # A source steers in its own pixels: the scale is for the effects here.
        return self._steered_source(asked.scale, history), replace(asked, scale=1)

    def _working_elements(self, request: Request) -> int:
        asked = self._chain.requests(request)[0]
        return self.source._working_elements(asked) + super()._working_elements(request)

    def _noise_axes(self, request: Request, frames: int) -> tuple[int, ...]:
        source, asked = self._upstream(request)
        return source._noise_axes(asked, asked.frames or frames)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        effects = self._chain.effects
        if request.noise is None and any(effect.reads_items_apart for effect in effects):
            generators = item_generators(request.generator, self.batch_shape[0], self._like)
            request = replace(request, generator=generators)
            is_apart = any(effect.needs_single_items(request) for effect in effects)
            if is_apart or not self._properties.draws_by_item:
                streams = [
                    self[item]._single_frames(
                        replace(request, lead=request.lead[:-1], generator=own)
                    )
                    for item, own in enumerate(generators.items)
                ]
                return (torch.stack(x, -4).unsqueeze(-4) for x in zip(*streams, strict=True))
        source, asked = self._upstream(request)
        return self._chain.edit(source._truncated_blocks(asked), request)

    def _is_plain_models(self, state: dict[str, Tensor]) -> bool:
        """Tell whether a state is that of a model without effects."""
        # The keys of a pipeline begin with the name of a part, which was "model" before format 4.
        if {key.partition(".")[0] for key in state} & {"model", *self._modules}:
            return False
        names_another = described(state, self.source) != describe(self.source)
        return names_another or bool(state.keys() & tensors_of(self.source).keys())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        entries = within(state, prefix)
        if self._is_plain_models(entries):  # it becomes the source, and there are no effects
            replace_within(state, prefix, as_part(entries, "source", self))
        super()._load_from_state_dict(state, prefix, *rest)


def source_and_effects(model: Texture) -> tuple[Texture, list[Effect]]:
    """Return a pipeline's source and effects, or else the model and no effects."""
    return (model.source, model.effects) if isinstance(model, Pipeline) else (model, [])


def with_effect(model: Texture, effect: Effect) -> Pipeline:
    """Return a model with one more effect, which takes its place in the fixed order."""
    source, effects = source_and_effects(model)
    kind = type(model) if isinstance(model, Pipeline) else Pipeline
    return kind._of(source, inserted(effects, effect, source._properties))

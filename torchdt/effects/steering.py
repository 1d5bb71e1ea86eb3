"""Steering any model by resampling its frames in time and space."""

import math
import warnings
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, count
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchdt._core.controls import Controls
from torchdt._core.limits import check_frames
from torchdt._core.request import Request, forked
from torchdt._core.wrapper import Wrapper
from torchdt.ops.crossfade import crossfade
from torchdt.ops.resampling import sample_at
from torchdt.ops.retiming import interpolate_frames, split_times
from torchdt.tensors import block_length, grouped, widened
from torchdt.texture import Border, Texture

OVERLAP = 1 / 8  # fraction of each side that is cross-faded, to make frames tile that do not
MIN_LOOP_FRAMES = 5  # of the model, below which a slowed loop gets a warning
MAX_CANVAS_FACTOR = 4  # times the output's side; a view that is zoomed further out repeats
CLOSING_FRAMES = 10  # how long each place takes to fade, where a drifting loop is closed


class Steered(Wrapper):
    """Another model's frames, zoomed, rotated, retimed and drifting; see ``Texture.steered``.

    A control that is ``None`` has no effect.
    """

    axes: ClassVar = {"speed": "", "drift": "2", "angle": "", "zoom": "", "contrast": ""}

    speed: Tensor | None
    drift: Tensor | None
    angle: Tensor | None
    zoom: Tensor | None
    contrast: Tensor | None

    def __init__(self, model: Texture, **controls: Tensor | None) -> None:
        if not isinstance(model, Texture) or len(model.frame_shape) != 3:
            raise TypeError("only a model of video can be steered, not one of a sequence")
        super().__init__(model, **dict.fromkeys(self.axes) | controls)
        self.resizable = model.resizable

    @classmethod
    def around(cls, model: Texture, **given: Any) -> Self:
        """Check the controls, and wrap a model in them."""
        like = model._like
        *values, batch = Controls.checked(like.expand(*model.batch_shape, 1), **given)
        controls = {k: x for k, x in zip(cls.axes, values, strict=True) if x is not None}
        if 0 in batch:
            raise ValueError("a batch of controls must not be empty")
        if model._is_still and "speed" in controls:
            raise ValueError("the model of a still has no motion for speed to change")
        shapes = {name: (*batch, 2) if name == "drift" else batch for name in controls}
        return cls(model, **{k: x.to(like).expand(shapes[k]).clone() for k, x in controls.items()})

    @property
    def _is_still(self) -> bool:
        return self.model._is_still and self.drift is None

    def _example_frames(self) -> Tensor:
        keeps_look = self.zoom is None and self.contrast is None
        return self.model._example_frames() if keeps_look else super()._example_frames()

    @property
    def _border(self) -> Border:
        is_turned = self.angle is not None or self.zoom is not None
        return "extend" if is_turned and self.model._border == "wrap" else self.model._border

    def _supports_size(self, size: tuple[int, int]) -> bool:
        return self.model._supports_size(size)

    def _size_rule(self) -> str:
        return self.model._size_rule()

    def _working_elements(self, request: Request) -> int:
        source = replace(request, shape=(request.shape[0], *self._canvas_size(request.size)))
        return self.model._working_elements(source) + super()._working_elements(source)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        if self.speed is not None and self.speed.ndim:
            # Each item consumes its source at its own rate, so each needs a stream of its own.
            singles = forked(replace(request, lead=request.lead[:-1]), len(self.speed))
            streams = [self[item]._single_frames(own) for item, own in enumerate(singles)]
            for frames in zip(*streams, strict=True):
                yield torch.stack(frames, -4).unsqueeze(-4)
            return
        done, mean = 0, None
        for block in self._retimed(request):
            if self._warps:
                block = self._warped(block, done, request)
            if self.contrast is not None:
                mean = block[..., :1, :, :, :].mean((-2, -1), True) if mean is None else mean
                block = mean + self.contrast.to(block)[..., None, None, None, None] * (block - mean)
            done += block.shape[-4]
            yield block

    @property
    def _warps(self) -> bool:
        return any(control is not None for control in (self.drift, self.angle, self.zoom))

    def _canvas_size(self, size: tuple[int, int]) -> tuple[int, int]:
        """Return the size to sample the model at, so that the output shows no place twice.

        It changes in coarse steps, so that a seed gives the same source for nearby controls.
        """
        if not self._warps or self.model._border == "mirror":
            return size
        height, width = size if self.angle is None else (max(size), max(size))
        zoom = 1.0 if self.zoom is None else min(1.0, float(self.zoom.detach().min()))
        factor = min(MAX_CANVAS_FACTOR, 2 ** (round(-2 * math.log2(zoom)) / 2))
        if self.model._border == "extend":
            factor /= 1 - OVERLAP
        return math.ceil(height * factor), math.ceil(width * factor)

    def _retimed(self, request: Request) -> Iterator[Tensor]:
        """Yield blocks of the model's frames on the canvas, at the chosen speed."""
        shape = request.shape[0], *self._canvas_size(request.size)
        length = block_length(math.prod(request.lead + shape), self._like.device)
        if self.speed is None:
            frames = self.model._single_frames(replace(request, shape=shape))
            yield from (torch.stack(group, -4) for group in grouped(frames, length))
            return
        speed, period = widened(self.speed), None
        if request.loop and request.frames:
            # The source is a loop of a whole number of frames, so the speed is rounded to suit.
            period = check_frames(max(1, round(request.frames * float(speed.detach()))))
            if period < min(MIN_LOOP_FRAMES, request.frames):
                warnings.warn(
                    f"at this speed the loop covers only {period} of the model's frames, so it "
                    "will hardly move; make it longer or faster",
                    stacklevel=1,
                )
            speed = speed + (period / request.frames - speed).detach()
        frames = self.model._single_frames(replace(request, shape=shape, frames=period))
        first = next(frames)
        # After the last frame of a loop comes its first, for the rest of the block.
        source = enumerate(chain([first], frames, iter(lambda: first, None)))
        index, recent = -1, deque([first] * 3, maxlen=3)  # the source's frames up to `index`
        for start in count(0, length):
            times = torch.arange(start, start + length, device=speed.device) * speed
            earlier, progress = split_times(times)
            triples = []
            for wanted in earlier.tolist():
                while index <= wanted:
                    index, frame = next(source)
                    recent.append(frame)
                triples.append(tuple(recent))
            neighbours = [torch.stack(side, -4) for side in zip(*triples, strict=True)]
            yield interpolate_frames(neighbours, progress)

    def _warped(self, block: Tensor, start: int, request: Request) -> Tensor:
        """Zoom, rotate and shift a block of frames, the first of which has the index ``start``."""
        if self.model._border == "extend":
            block = _made_to_tile(_made_to_tile(block).mT).mT
        times = torch.arange(start, start + block.shape[-4], device=block.device)
        warped = self._view(block, times, request.size)
        if not (request.loop and request.frames) or self.drift is None:
            return warped
        # A loop ends displaced by `frames * drift`. So it changes, place by place, into the view
        # that is one loop behind, and which therefore ends where the loop begins.
        behind = self._view(block, times - request.frames, request.size)
        progress = _closing_progress(times.to(block), request.frames, request.size)
        progress = progress.expand(*request.lead, -1, -1, -1, -1)
        flat = (x.flatten(0, -4) for x in (warped, behind, progress))
        return crossfade(*flat, align=False).view(warped.shape)

    def _view(self, block: Tensor, times: Tensor, size: tuple[int, int]) -> Tensor:
        """Resample a block of the canvas as the output shows it at ``times``."""
        one, wrap = widened(block.new_ones(())), self.model._border != "mirror"
        # Each of these broadcasts against (*lead, t, H, W).
        zoom, angle = (
            (default * one if control is None else control.to(one))[..., None, None, None]
            for control, default in ((self.zoom, 1), (self.angle, 0))
        )
        cos, sin = angle.deg2rad().cos() / zoom, angle.deg2rad().sin() / zoom
        drift = one.new_zeros(2) if self.drift is None else self.drift.to(one)
        dx, dy = (v[..., None, None, None] * times.view(-1, 1, 1) for v in drift.unbind(-1))
        ys, xs = (torch.arange(n, device=block.device).to(block) - (n - 1) / 2 for n in size)

        def source(along_x: Tensor, along_y: Tensor, length: int) -> Tensor:
            # The offset grows without bound in a stream, so it is reduced before it is rounded.
            offset = ((length - 1) / 2 - along_x * dx - along_y * dy) % (2 * length)
            position = along_x.to(block) * xs + offset.to(block) + along_y.to(block) * ys[:, None]
            return position.expand(*block.shape[:-3], *size).flatten(0, -3)

        x, y = source(cos, -sin, block.shape[-1]), source(sin, cos, block.shape[-2])
        cutoff = zoom[..., 0, 0].clamp_max(1).to(block).expand(block.shape[:-3]).flatten()
        frames = sample_at(block.flatten(0, -4), x, y, cutoff, wrap=wrap)
        return frames.view(*block.shape[:-2], *size)


def _made_to_tile(block: Tensor) -> Tensor:
    """Cross-fade the frames' right edge into their left one, which makes them narrower."""
    width = block.shape[-1]
    overlap = int(OVERLAP * width)
    if not overlap:
        return block
    left, middle, right = block.split([overlap, width - 2 * overlap, overlap], -1)
    a, b = right.flatten(0, -4), left.flatten(0, -4)
    ramp = (torch.arange(overlap, device=block.device).to(block) + 0.5) / overlap
    joined = crossfade(a, b, ramp.expand_as(a[:, :1]), align=False)
    return torch.cat([joined.view(left.shape), middle], -1)


def _closing_progress(times: Tensor, frames: int, size: tuple[int, int]) -> Tensor:
    """Return ``(t, 1, H, W)``, which rises from 0 to 1 over a loop, at each place in its turn."""
    ys, xs = (torch.arange(n, device=times.device).to(times) * (math.tau / max(size)) for n in size)
    ys = ys.unsqueeze(1)
    # Curved bands, in [0, 1], so that no straight front sweeps over the frame.
    turn = (xs + ys + (2 * ys).sin() - (2 * xs).cos()).cos().clamp(-1, 1).acos() / math.pi
    duration = min(frames, CLOSING_FRAMES)
    return ((times.view(-1, 1, 1, 1) - turn * (frames - duration)) / duration).clamp(0, 1)

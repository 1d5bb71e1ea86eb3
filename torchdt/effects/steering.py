"""Steering any model, by resampling its frames in time and then in space."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, count, islice, repeat
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchdt._core.controls import NEUTRAL, Controls
from torchdt._core.limits import MAX_SPEED, check_frames
from torchdt._core.properties import Properties
from torchdt._core.request import Request, frames_of
from torchdt._core.tracing import expect, require
from torchdt.checks import check_axes, common_batch
from torchdt.effects.effect import Effect, Stage
from torchdt.ops.blending import with_contrast
from torchdt.ops.panning import OVERLAP, View, made_to_tile
from torchdt.ops.retiming import interpolate_frames, split_times
from torchdt.tensors import block_length, grouped, magnitude, widened

MIN_LOOP_FRAMES = 5  # of the source, below which a slowed loop gets a warning
MAX_CANVAS_FACTOR = 4  # times the output's side; a view that is zoomed further out repeats
MAX_ONE_PASS_SPEED = 8  # a batch holds up to this many frames of its source for each that it shows
NEAR_ZERO = 1e-3  # stands for a speed or a zoom that training has made exactly 0


class Steering(Effect):
    """Zoom, rotate, retime and shift the frames, and scale their contrast; see ``Texture.steered``.

    A control that is ``None`` has no effect. Each may have the batch axis or lack it, so that any
    parameter can be held as it is; for the same reason ``drift`` may be given as two components.

    Example:
        >>> model = dt.VideoTexture.fit(dt.examples.flag(60, (24, 32)))
        >>> model = model.steered(speed=0.8, drift=(1, -0.5))
    """

    stage = Stage.STEER
    axes: ClassVar = dict.fromkeys([*NEUTRAL, "drift_x", "drift_y"], "") | {"drift": "2"}
    learnable = tuple(axes)

    def __init__(self, **controls: Tensor | None) -> None:
        if unknown := controls.keys() - self.axes.keys():
            raise TypeError(f"{min(unknown)} is not a control")
        if (controls.get("drift_x") is None) != (controls.get("drift_y") is None):
            raise ValueError("drift needs both of its components")
        super().__init__(**dict.fromkeys(self.axes) | controls)

    def _check_axes(self, tensors: dict[str, Tensor]) -> torch.Size:
        return common_batch((check_axes({k: x}, self.axes) for k, x in tensors.items()), "controls")

    @classmethod
    def of(cls, checked: Controls, given: dict[str, Any], like: Tensor) -> Self:
        """Hold the parameters among the given controls themselves, and copies of the others."""
        controls = checked.given
        if isinstance(pair := given["drift"], list | tuple) and any(map(_is_parameter, pair)):
            given = given | {"drift_x": pair[0], "drift_y": pair[1]}
            controls["drift_x"], controls["drift_y"] = controls.pop("drift").unbind(-1)
        for name, value in controls.items():
            controls[name] = given[name] if _is_parameter(given[name]) else value.to(like).clone()
            if (device := controls[name].device) != like.device:
                raise ValueError(f"{name} is a parameter on {device}, not on {like.device}")
        return cls(**controls)

    def followed_by(self, other: "Steering") -> "Steering":
        """Return the one steering that equals this one and then another."""
        first, second = self.controls().given, other.controls().given
        if "drift" in first:  # it is zoomed, rotated and sped up with all other motion
            one = first["drift"].new_ones(())
            gain = second.get("speed", one) * second.get("zoom", one)
            turn = torch.polar(gain, -second.get("angle", 0 * one).deg2rad())
            first["drift"] = torch.view_as_real(turn * torch.complex(*first["drift"].unbind(-1)))
        merged = NEUTRAL | first | second
        for name in first.keys() & second.keys():
            combine = torch.add if name in ("angle", "drift") else torch.mul
            merged[name] = combine(first[name], second[name])
        like = next(chain(other.buffers(), self.buffers()), torch.empty(0))
        return Steering.of(Controls.checked(like.new_empty(1), **merged), merged, like)

    def _valid_state(self) -> dict[str, Tensor]:
        state = self._state()
        for name in state.keys() & {"speed", "zoom", "contrast"}:
            value = magnitude(state[name])
            value = value if name == "contrast" else value + NEAR_ZERO * (value == 0)
            state[name] = value.clamp_max(MAX_SPEED) if name == "speed" else value
        return state

    def controls(self, scale: float = 1) -> Controls:
        """Read the controls, for frames that will be enlarged by ``scale``."""
        values: dict[str, Any] = {name: widened(x) for name, x in self._valid_state().items()}
        if "drift_x" in values:
            pair = torch.broadcast_tensors(values.pop("drift_x"), values.pop("drift_y"))
            values["drift"] = torch.stack(pair, -1)
        if "drift" in values:
            values["drift"] = values["drift"] / scale
        return Controls(
            **{name: values.get(name) for name in NEUTRAL},
            history=None,
            batch_shape=self.batch_shape,
        )

    @property
    def names(self) -> set[str]:
        """The names of the controls that have an effect."""
        return {name.partition("_")[0] for name in self._state()}

    @property
    def is_live(self) -> bool:
        """Whether any control is a parameter."""
        return next(self.parameters(), None) is not None

    @property
    def warps(self) -> bool:
        return bool(self.names & {"drift", "angle", "zoom"})

    @property
    def changes_look(self) -> bool:
        return bool(self.names & {"zoom", "contrast"})

    @property
    def reads_items_apart(self) -> bool:
        return "speed" in self.names and self._state()["speed"].ndim > 0

    def needs_single_items(self, request: Request) -> bool:
        """One pass holds all frames from the slowest item's to the fastest's; a stream cannot.

        In a loop each item has its own period, and when zoomed out, its own canvas.
        """
        if not self.reads_items_apart:
            return False
        speed, _, _, zoom, *_ = self.controls()
        assert speed is not None
        is_apart = speed.max() > MAX_ONE_PASS_SPEED
        if zoom is not None:
            is_apart |= zoom.min() < zoom.max().clamp_max(1)
        return request.loop or not request.is_whole or bool(is_apart)

    def is_exact(self, source: Properties) -> bool:
        """Tell whether a source applies all these controls to its own tensors."""
        return bool(source.exact_controls) and self.names <= source.exact_controls

    def properties(self, inner: Properties) -> Properties:
        names = self.names
        if inner.is_still and "speed" in names:
            raise ValueError("the model of a still has no motion for speed to change")
        if inner.mask is not None and names - {"speed"}:
            require(
                inner.mask != 0,
                "`angle`, `zoom` and contrast would change the picture outside its mask too; "
                "`speed` and `drift` steer the flow",
            )
        stops_tiling = inner.border == "wrap" and names & {"angle", "zoom"}
        return replace(
            inner,
            border="extend" if stops_tiling else inner.border,
            accepts_noise=inner.accepts_noise
            and not ("speed" in names and inner.noise_follows_speed),
            noise_follows_speed=inner.noise_follows_speed or "speed" in names,
            continues=False,
            is_still=inner.is_still and "drift" not in names,
            clip=None,
        )

    def request(self, request: Request, inner: Properties) -> Request:
        controls = self.controls()
        if self.warps and inner.border != "mirror":
            request = request.at_size(_canvas_size(request.size, controls, inner))
        if controls.speed is None:
            return request
        if request.frames is None or not (request.loop or inner.accepts_noise):
            return replace(request, frames=None)
        if request.noise is not None and request.loop and controls.speed.ndim:
            raise ValueError("loops at different speeds have different lengths, so take no noise=")
        if request.noise is not None and torch.compiler.is_compiling():
            # A graph cannot ask the speed, so the length of the noise stands for it.
            steps = request.noise.shape[len(request.lead)]
            return replace(request, frames=steps // 2 if request.loop else steps)
        fastest = float(controls.speed.detach().max())
        # In a loop the source has a whole number of frames, so the speed is rounded to suit.
        frames = (
            round(request.frames * fastest) if request.loop else int(request.frames * fastest) + 2
        )
        return replace(request, frames=check_frames(max(1, frames)))

    def edit(
        self, blocks: Iterator[Tensor], request: Request, inner: Properties
    ) -> Iterator[Tensor]:
        controls, asked = self.controls(request.scale), self.request(request, inner)
        device = next(iter(controls.given.values()), torch.empty(0)).device
        length = block_length(math.prod(asked.lead + asked.shape), device)
        if controls.speed is None:
            blocks = (torch.stack(group, -4) for group in grouped(frames_of(blocks), length))
        else:
            speed = _rounded(controls.speed, request.frames, asked.frames if request.loop else None)
            if request.noise is not None and request.frames:
                blocks = iter([_retimed_at_once(torch.cat(list(blocks), -4), speed, request)])
            else:
                blocks = _retimed(frames_of(blocks), speed, length)
        if self.warps:
            wrap = inner.border != "mirror"
            view = View(request.size, controls.zoom, controls.angle, controls.drift, wrap)
            blocks = map(made_to_tile, blocks) if inner.border == "extend" else blocks
            blocks = _viewed(blocks, view, request.frames if request.loop else None)
        for block in blocks:
            contrast = controls.contrast
            yield block if contrast is None else with_contrast(block, contrast.unsqueeze(-1))


def _is_parameter(value: Any) -> bool:
    return isinstance(value, nn.Parameter)


def _canvas_size(size: tuple[int, int], controls: Controls, source: Properties) -> tuple[int, int]:
    """Return the size to sample the source at, so that the output shows no place twice.

    It changes in coarse steps, so that a seed gives the same source for nearby controls.
    """
    height, width = size if controls.angle is None else (max(size), max(size))
    zoom = 1.0 if controls.zoom is None else min(1.0, float(controls.zoom.detach().min()))
    factor = min(MAX_CANVAS_FACTOR, 2 ** (round(-2 * math.log2(zoom)) / 2))
    if source.border == "extend":
        factor /= 1 - OVERLAP
    return math.ceil(height * factor), math.ceil(width * factor)


def _rounded(speed: Tensor, frames: int | None, period: int | None) -> Tensor:
    """Return the speed at which ``frames`` cover a loop of ``period``, with the same gradient."""
    if not (period and frames):
        return speed
    if period < min(MIN_LOOP_FRAMES, frames) and not torch.compiler.is_compiling():
        warnings.warn(
            f"at this speed the loop covers only {period} of the model's frames, so it will hardly "
            "move; make it longer or faster",
            stacklevel=1,
        )
    return speed + (period / frames - speed).detach()


def _retimed(frames: Iterator[Tensor], speed: Tensor, length: int) -> Iterator[Tensor]:
    """Yield blocks of ``length`` frames, interpolated at multiples of ``speed`` ``([B])``."""
    first = next(frames)
    source = enumerate(chain([first], frames, repeat(first)))  # a loop ends with its first frame
    latest, kept = -1, {-1: first}
    for start in count(0, length):
        times = torch.arange(start, start + length, device=speed.device) * speed.unsqueeze(-1)
        earlier, progress = split_times(times.view(-1, length))
        around = earlier.cpu() + torch.arange(-1, 2, device="cpu").view(3, 1, 1)
        numbers, places = around.unique(return_inverse=True)
        wanted, slowest = dict.fromkeys(numbers.tolist()), int(around[0, :, -1].min())
        for number, frame in islice(source, int(numbers[-1]) - latest):
            if number in wanted or number >= slowest:
                kept[number] = frame
        latest = int(numbers[-1])
        table = torch.stack([kept[number] for number in wanted], -4)
        kept = {number: frame for number, frame in kept.items() if number >= slowest}
        # The items' frames are laid end to end, so that one call interpolates them all.
        places = places + len(wanted) * torch.arange(len(earlier), device="cpu").unsqueeze(1)
        table = table.flatten(-4 - speed.ndim, -4)
        neighbours = [table.index_select(-4, x) for x in places.flatten(1).to(speed.device)]
        yield interpolate_frames(neighbours, progress.flatten()).unflatten(-4, times.shape)


def _retimed_at_once(video: Tensor, speed: Tensor, request: Request) -> Tensor:
    """Do what :func:`_retimed` does to a whole video, without reading the speed."""
    length = video.shape[-4]
    times = torch.arange(request.frames or 0, device=speed.device) * speed.unsqueeze(-1)
    if not request.loop:
        expect(times < length - 1, "noise is too short for this speed; see noise_shape")
    earlier, progress = split_times(times)
    first = length * torch.arange(speed.numel(), device=speed.device).view(*speed.shape, 1)
    table = video.flatten(-4 - speed.ndim, -4)
    places = (first + (earlier + step).relu() % length for step in (-1, 0, 1))
    neighbours = [table.index_select(-4, place.flatten()) for place in places]
    return interpolate_frames(neighbours, progress.flatten()).unflatten(-4, times.shape)


def _viewed(blocks: Iterator[Tensor], view: View, loop: int | None) -> Iterator[Tensor]:
    done = 0
    for block in blocks:
        times = torch.arange(done, done + block.shape[-4], device=block.device)
        done += block.shape[-4]
        if loop and view.drift is not None:
            yield view.in_loop(block, times, loop)
        else:
            yield view.at(block, times)

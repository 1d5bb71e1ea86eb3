"""``TextureBank``: loops that are rendered once, and from which batches are only resampled."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import pad

from torchdt._core.controls import NEUTRAL, Control, Drift, per_frame
from torchdt._core.limits import check_elements, check_frames
from torchdt._core.stacking import single_models
from torchdt._core.tracing import expect, on_host
from torchdt.checks import check_count, check_size
from torchdt.ops.blending import with_contrast
from torchdt.ops.lookup import LEVELS, boost_for, frames_at, sampled
from torchdt.ops.panning import made_to_tile, size_to_tile
from torchdt.ops.resampling import folded
from torchdt.ops.rescaling import rescale
from torchdt.randomness import uniform
from torchdt.tensors import as_float, chunk_length, cumulative_sum, full_precision, stored_as
from torchdt.texture import Texture

MARGIN = 4  # pixels around each stored frame, which continue it for the interpolation
CHUNKS_AT_ONCE = 4  # elements processed at a time on a CPU, in multiples of the usual chunk size
WORKING_COPIES = 3  # of a batch, at the size of the loops and at its own


class TextureBank(nn.Module):
    """One rendered loop of each model, from which any batch of steered clips is resampled.

    A batch costs about a hundred kernels, and reads nothing back from the device. But every clip
    of a model is a view of the same loop: it repeats after ``frames`` frames at speed 1, and a
    texture also repeats after ``size`` pixels. :meth:`refresh` renders new loops.

    Args:
        models: A list of models of any methods, or one batch. Grey ones get the others' channels,
            and beside an RGBA model the others are opaque. They stay where they are when the bank
            is moved, and its ``state_dict`` holds only their loops.
        frames: The length of the loops.
        size: Their ``(H, W)``; by default the largest among the models. A larger scene is scaled
            down to fit. The time of a batch grows with this size, as with its own.
        generator: The source of randomness.
        dtype: That of the stored loops, such as ``torch.float16``, or ``torch.uint8``, which clamps
            them to [0, 1]. Batches are float32, or float64 if the loops are.

    Example:
        >>> clips = dt.examples.water(20, (32, 32)), dt.examples.fire(20, (32, 32))
        >>> bank = dt.TextureBank([dt.fit(clip) for clip in clips], size=(64, 64))
        >>> bank(torch.tensor([0, 1, 1]), 8, (48, 48), angle=360 * torch.rand(3)).shape
        torch.Size([3, 8, 3, 48, 48])
    """

    loops: Tensor
    """Shape ``(K, frames, C, H', W')``, with a margin."""
    traits: Tensor
    """Each loop's width and height, 1 if it is a scene, and its boost for ``frames_at``."""

    def __init__(
        self,
        models: Sequence[Texture] | Texture,
        frames: int = 64,
        size: tuple[int, int] | None = None,
        *,
        generator: Generator | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.models = tuple(single_models(models))
        channels, *largest = map(max, zip(*(x.frame_shape for x in self.models), strict=True))
        counts = {model.frame_shape[0] for model in self.models}
        if len(counts - {1}) > 1 and not counts <= {1, 3, 4}:
            raise ValueError(
                f"the models have {sorted(counts)} channels, which cannot be matched; they must be "
                "grey, RGB or RGBA, or else have the same number"
            )
        like = self.models[0]._like
        if not ((dtype := dtype or like.dtype).is_floating_point or dtype == torch.uint8):
            raise TypeError(f"dtype must be floating point or uint8, got {dtype}")
        self.size = check_size(largest if size is None else size)
        padded = (2**LEVELS * math.ceil((side + 2 * MARGIN) / 2**LEVELS) for side in self.size)
        shape = len(self.models), check_frames(check_count(frames, "frames")), channels, *padded
        check_elements(math.prod(shape), "the bank", "lower frames or size, or use fewer models")
        self._allocate(shape, like, dtype)
        self.refresh(generator)

    def _allocate(self, shape: tuple[int, ...], like: Tensor, dtype: torch.dtype) -> None:
        self.register_buffer("loops", like.new_empty(shape, dtype=dtype))
        # Integers, so that `half()` leaves them exact. The boost is in millionths.
        self.register_buffer("traits", like.new_empty(shape[0], 4, dtype=torch.long))

    def _loop(self, index: int, generator: Generator | None) -> tuple[Tensor, bool]:
        """Return a new loop of a model, and whether it is a scene."""
        model = self.models[index]
        loop = rendered(model, self.loops.shape[1], self.size, generator)
        return loop, model._properties.border == "mirror"

    def __len__(self) -> int:
        return len(self.loops)

    @property
    def nbytes(self) -> int:
        """The memory that the loops take."""
        return self.loops.numel() * self.loops.element_size()

    def extra_repr(self) -> str:
        count, frames, channels = self.loops.shape[:3]
        memory = f"{self.nbytes / 1e6:.1f} MB of {self.loops.dtype}"
        return f"{count} loops of {(frames, channels, *self.size)}, {memory}"

    @torch.no_grad()
    @full_precision()
    def refresh(self, generator: Generator | None = None) -> None:
        """Render new loops, in place, so that compiled code and CUDA graphs see them."""
        for index, (stored, traits) in enumerate(zip(self.loops, self.traits, strict=True)):
            loop, is_scene = self._loop(index, generator)
            height, width = loop.shape[-2:]
            traits.copy_(torch.tensor([width, height, is_scene, int(1e6 * boost_for(loop))]))
            for dim in (2, 3):
                places = torch.arange(stored.shape[dim], device=loop.device) - MARGIN
                loop = loop.index_select(dim, folded(places, loop.shape[dim], not is_scene).long())
            if stored.shape[1] == 4 != loop.shape[1]:
                loop = pad(loop.expand(-1, 3, -1, -1), (0, 0, 0, 0, 0, 1), value=1)
            stored.copy_(stored_as(loop, stored.dtype))

    @full_precision()
    def forward(
        self,
        index: Tensor | Sequence[int],
        frames: int,
        size: tuple[int, int],
        *,
        speed: Control = 1,
        drift: Drift = (0, 0),
        angle: Control = 0,
        zoom: Control = 1,
        contrast: Control = 1,
        offset: Tensor | None = None,
        generator: Generator | None = None,
    ) -> Tensor:
        """Return a batch of clips ``(B, T, C, H, W)``. Differentiable in the controls.

        The controls are those of ``Texture.steered``. Each is a number, ``(B,)``, or ``(B, T)``
        to change over time, and ``drift`` has a further axis for ``(x, y)``. A speed may be zero or
        negative. A texture keeps the size of its pixels. A scene keeps its place, is scaled to
        cover the frame, and is mirrored where the view leaves it. The result is not clamped.

        Args:
            index: The model of each clip, ``(B,)``.
            frames: The length ``T`` of the clips.
            size: Their ``(H, W)``.
            speed: The factor by which all motion speeds up.
            drift: A velocity to add to the motion, in pixels per frame.
            angle: The counter-clockwise rotation, in degrees.
            zoom: The factor by which features grow.
            contrast: The factor by which deviations from a frame's mean colour are scaled.
            offset: Where each clip starts in the time, the height and the width of its loop,
                ``(B, 3)`` in [0, 1); by default at random. It is rounded to whole pixels.
            generator: The source of randomness, if ``offset`` is not given.
        """
        frames, size = check_count(frames, "frames"), check_size(size)
        index, like = self._checked(index), as_float(self.loops.new_zeros(()))
        frame_elements = self.loops[0, 0].numel() + self.loops.shape[2] * math.prod(size)
        count = WORKING_COPIES * len(index) * frames * frame_elements
        check_elements(count, "the batch", "lower frames, the batch's size or the bank's")
        given = dict(zip(NEUTRAL, (speed, drift, angle, zoom, contrast), strict=True))
        controls = per_frame(given, len(index), frames, like)
        if offset is None:
            offset = uniform((len(index), 3), like, generator)
        elif not isinstance(offset, Tensor) or offset.shape != (len(index), 3):
            raise ValueError(f"offset must be a tensor of shape ({len(index)}, 3), in [0, 1)")
        else:
            expect((offset >= 0) & (offset <= 1), "offset must lie in [0, 1)")

        traits = self.traits.index_select(0, index).to(like.dtype).unsqueeze(1)
        extent, is_scene, boost = traits[..., :2], traits[..., 2:3], traits[..., 3] / 1e6
        offset = offset.detach().to(like).unsqueeze(1)
        # Vectors (x, y) are in the loop's pixels, from its corner. Each is (B, frames, 2).
        cover = torch.minimum(extent[..., :1] / size[1], extent[..., 1:] / size[0])
        reduction = torch.lerp(torch.ones_like(cover), cover, is_scene) / controls["zoom"]
        radians = controls["angle"].deg2rad()
        cos, sin = radians.cos() * reduction, radians.sin() * reduction
        across, down = torch.cat([cos, sin], -1), torch.cat([-sin, cos], -1)
        travel = (across * controls["drift"][..., :1]).addcmul(down, controls["drift"][..., 1:])
        steps = torch.cat([controls["speed"], travel], -1)
        times, travel = _before(steps).split([1, 2], -1)
        half = torch.stack([like + size[1] / 2, like + size[0] / 2])
        centre = torch.lerp(
            (offset[..., 1:].flip(-1) * extent).floor() + half, extent / 2, is_scene
        )
        times = times.squeeze(-1) + (offset[..., 0] * self.loops.shape[1]).floor()

        views = across, down, centre - travel, extent, is_scene
        parts = index, times, boost, reduction, controls["contrast"], *views
        # A CPU is twice as fast on a few clips at a time, which stay in its cache.
        at_once = chunk_length(frames * frame_elements // CHUNKS_AT_ONCE, like.device)
        chunks = zip(
            *(x.split(at_once if on_host(like) else len(index)) for x in parts), strict=True
        )
        scales = not isinstance(contrast, int | float) or contrast != 1
        clips = [self._resampled(size, scales, *chunk) for chunk in chunks]
        return (torch.cat(clips) if len(clips) > 1 else clips[0]).unflatten(0, (-1, frames))

    def _resampled(
        self,
        size: tuple[int, int],
        scales: bool,
        index: Tensor,
        times: Tensor,
        boost: Tensor,
        reduction: Tensor,
        contrast: Tensor,
        *view: Tensor,
    ) -> Tensor:
        grid = _grid(size, self.loops.shape[-2:], *view)
        frames = sampled(frames_at(self.loops, index, times, boost), grid, reduction.flatten())
        return with_contrast(frames, contrast.flatten()) if scales else frames

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if (loops := state.get(f"{prefix}loops")) is not None and loops.dtype != self.loops.dtype:
            state[f"{prefix}loops"] = stored_as(as_float(loops), self.loops.dtype)
        super()._load_from_state_dict(state, prefix, *rest)

    def _checked(self, index: Any) -> Tensor:
        index = torch.as_tensor(index, device=None if isinstance(index, Tensor) else "cpu")
        if (
            index.ndim != 1
            or not len(index)
            or index.is_floating_point()
            or index.dtype == torch.bool
        ):
            raise ValueError(
                f"index must hold a whole number for each clip, shape (B,); got {index.dtype} of "
                f"shape {tuple(index.shape)}"
            )
        message = f"index is out of range: the bank has {len(self)} models, numbered from 0"
        expect((index >= 0) & (index < len(self)), message)
        return index.to(self.loops.device, torch.long)


def rendered(
    model: Texture, frames: int, size: tuple[int, int], generator: Generator | None
) -> Tensor:
    """Return a loop that tiles at ``size``, or for a scene one that fits within it."""
    border, own = model._properties.border, model._properties.size
    if border == "wrap":
        return model.sample(frames, size, loop=True, generator=generator)
    if border == "extend":
        return made_to_tile(
            model.sample(frames, size_to_tile(size), loop=True, generator=generator)
        )
    factor = min(1, size[0] / own[0], size[1] / own[1])
    small = max(1, round(factor * own[0])), max(1, round(factor * own[1]))
    stream = model.stream(frames=frames, loop=True, generator=generator)
    return torch.stack([rescale(frame, small) for frame in stream])


def _before(steps: Tensor) -> Tensor:
    """Return the sum of the steps ``(B, T, D)`` before each frame."""
    steps = pad(steps.mT, (1, -1))
    is_strict = torch.are_deterministic_algorithms_enabled()
    return (cumulative_sum(steps) if is_strict else steps.cumsum(-1)).mT


def _grid(size: tuple[int, int], stored: Sequence[int], *view: Tensor) -> Tensor:
    """Return the grid ``(N, H, W, 2)`` that reads frames which tile, or which are mirrored."""
    across, down, centre, extent, is_scene = (
        x.expand(*view[0].shape[:2], -1).flatten(0, 1)[..., None, None] for x in view
    )
    ys, xs = (
        torch.arange((1 - n) / 2, n / 2, dtype=centre.dtype, device=centre.device) for n in size
    )
    # A scene and its mirror image form one tile. Positions are in tiles until they are folded.
    copies = 1 + is_scene
    tile = copies * extent
    place = (centre.addcmul(down, ys.unsqueeze(1)) / tile).addcmul(across / tile, xs)
    from_end = torch.addcmul(-torch.ones_like(tile), place - place.detach().floor(), copies).abs()
    halves = torch.stack([tile.new_full((1, 1), n / 2) for n in reversed(stored)])
    return torch.addcmul((extent + MARGIN) / halves - 1, from_end, -extent / halves).movedim(1, -1)

"""Rendering planned layers, by gathering pixels from the full-resolution clip.

Where patches overlap, low frequencies are blended under wide windows, which hides the grid, and
high frequencies under narrow windows, which limits ghosting. A gain restores the energy that
averaging removes. Only the narrow blend (``Tiles``) runs at full resolution; the rest is a
correction computed at low resolution (``Bands``).
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torchdt._core.tracing import is_plain, on_host
from torchdt.checks import check_video
from torchdt.ops.enlarging import WHOLE, enlarged
from torchdt.ops.jumps import ping_pong_frame
from torchdt.ops.layering import layered
from torchdt.ops.morphology import bounding_box
from torchdt.ops.thumbnails import TYPICAL_FRAMES, evenly_spaced
from torchdt.patches.transport.bands import Bands
from torchdt.patches.transport.descriptors import mean_within_layout
from torchdt.patches.transport.fades import fade
from torchdt.patches.transport.grid import Axis, Geometry, Grid, Sources
from torchdt.patches.transport.tiles import Tiles
from torchdt.tensors import as_float, block_length, full_precision, stored_as

# In a fixed layout, a pixel that varies by no more than this is rendered as its mean.
STATIC_THRESHOLD = 0.009  # fraction of the video's range: about 2 levels in 255


class Canvas:
    """The full-resolution part of rendering a video ``(B, T, C, H, W)`` onto a grid."""

    def __init__(
        self, video: Tensor, geometry: Geometry, grid: Grid, span: Tensor | None = None
    ) -> None:
        self.size = grid.down.length, grid.across.length
        self.mean = mean_within_layout(evenly_spaced(video, TYPICAL_FRAMES), geometry)
        # The gain can overshoot near an edge, so each pixel is clamped to its sources' range.
        low, high = _envelope(video, geometry)
        self.span = high.amax((1, 2, 3, 4)) - low.amin((1, 2, 3, 4)) if span is None else span
        moving, box = None, WHOLE
        if geometry.layout == "fixed":
            variation = (high - low).amax(2, keepdim=True)
            varies = variation > STATIC_THRESHOLD * self.span.view(-1, 1, 1, 1, 1)
            low, high = (x.where(varies, self.mean) for x in (low, high))
            moving = varies.flatten(0, 2)
            if on_host(moving) and is_plain(video) and not video.requires_grad:
                box = bounding_box(moving) if moving.any() else (slice(1), slice(1))
        self.tiles = Tiles(video, grid, self.mean, moving, box)
        self.limits = [
            x[..., *self.tiles.box].contiguous() if geometry.layout == "fixed" else x
            for x in (self.mean, low, high)
        ]

    def moving_part(self, offsets: Tensor, weights: Tensor, gain: Tensor, term: Tensor) -> Tensor:
        """Render the box that moves, ``(n, B, t, C, h, w)``, given the results of ``Bands``."""
        (mean, low, high), lead = self.limits, weights.shape[:3]
        blend = self.tiles(offsets.flatten(0, 2), weights.flatten(0, 2)).unflatten(0, lead)
        gain, frames = (
            enlarged(part, self.size, self.tiles.box).unflatten(0, lead) for part in (gain, term)
        )
        frames.add_(mean).addcmul_(blend.sub_(mean), gain)
        return frames.clamp_min_(low).clamp_max_(high)


class Renderer:
    """Renders from one video ``(B, T, C, H, W)``, floating point or ``uint8``, onto one grid."""

    def __init__(self, video: Tensor, geometry: Geometry, grid: Grid) -> None:
        self.geometry, self.grid, self.shape = geometry, grid, video.shape
        video = video.contiguous()
        self.canvas = Canvas(video, geometry, grid)
        floor = (1e-4 * self.canvas.span).square()
        self.bands = Bands(video, self.canvas.mean, floor, geometry, grid)

    def __call__(self, layers: Iterable[Sources], time: Axis, loop: bool) -> Iterator[Tensor]:
        """Yield chunks of frames ``(n, B, t, C, H, W)``, given the output's time axis."""
        still = self.canvas.mean.expand(-1, -1, -1, *self.canvas.size)
        for chunk in self._chunks(layers, time, loop):
            yield layered(still, self.canvas.moving_part(*chunk), box=self.canvas.tiles.box)

    def companions(
        self,
        views: Sequence[tuple[Tensor, Tensor]],
        layers: Iterable[Sources],
        time: Axis,
        loop: bool,
    ) -> Iterator[tuple[Tensor, ...]]:
        """Yield each frame of one sample, as bytes, in other colour spaces. The layout is fixed.

        Args:
            views: For each, the video in it, ``(T, C', h, w)`` in bytes at any resolution, and the
                matrix ``(C', C)`` that maps a change of colour into it.
            layers, time, loop: As for a call.
        """
        canvases = []
        for video, _ in views:
            axes = zip((self.grid.down, self.grid.across), video.shape[-2:], strict=True)
            grid = Grid(time, *(replace(axis, length=length) for axis, length in axes))
            canvases.append(Canvas(video.unsqueeze(0), self.geometry, grid, self.canvas.span / 2))
        stills = [stored_as(canvas.mean, torch.uint8) for canvas in canvases]
        for offsets, weights, gain, term in self._chunks(layers, time, loop):
            parts = []
            for canvas, still, (_, matrix) in zip(canvases, stills, views, strict=True):
                own = torch.einsum("dc,nchw->ndhw", matrix, term)
                levels = canvas.moving_part(offsets, weights, gain, own).mul_(255).add_(0.5)
                # Floats convert to bytes several times faster by way of a wider integer.
                parts.append(layered(still, levels.short().byte(), box=canvas.tiles.box)[0, 0])
            yield from zip(*parts, strict=True)

    def _chunks(
        self, layers: Iterable[Sources], time: Axis, loop: bool
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Yield the arguments of ``Canvas.moving_part``, for a few frames at a time."""
        for sources in fade(layers, self.geometry, replace(self.grid, time=time), loop):
            offsets, weights = self._offsets(sources)
            elements = weights.shape[:2].numel() * self.shape[2] * math.prod(self.canvas.size)
            length = block_length(elements, weights.device)
            for chunk in zip(offsets.split(length, 2), weights.split(length, 2), strict=True):
                yield chunk[0], chunk[1], *self.bands(*(part.flatten(0, 2) for part in chunk))

    def _offsets(self, sources: Sources) -> tuple[Tensor, Tensor]:
        """Return each source's offset from its cell, and its weight, with a cell at every cut."""
        device, weights = sources.centres.device, sources.weights.to(self.canvas.mean.dtype)
        offsets = sources.centres - self.grid.centres(device).unsqueeze(2)
        clips = torch.arange(self.shape[0], device=device).view(-1, 1, 1, 1, 1)
        offsets.select(-1, 0).add_(clips * self.shape[1])
        for dim, axis in ((3, self.grid.down), (4, self.grid.across)):
            if not axis.pinned:  # the axis wraps, so its first cell is repeated at the far end
                again = offsets.narrow(dim, 0, 1).clone()
                again.select(-1, dim - 2).sub_(axis.length)
                offsets = torch.cat([offsets, again], dim)
                weights = torch.cat([weights, weights.narrow(dim, 0, 1)], dim)
        return offsets, weights


def _envelope(video: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
    """Return the minimum and the maximum over time and the unpinned axes."""
    dims = [1, *(dim + 3 for dim in (0, 1) if not geometry.pinned[dim])]
    low = high = video
    if video.dtype == torch.uint8 and video.is_cpu:  # several times faster a frame at a time
        frames = video.split(1, 1)
        low, high = reduce(torch.minimum, frames), reduce(torch.maximum, frames)
    return as_float(low.amin(dims, keepdim=True)), as_float(high.amax(dims, keepdim=True))


class PatchPlan:
    """The patches chosen for one output.

    Call it to render the exemplar, or any video aligned with it, such as its mask or normal map.
    """

    def __init__(
        self,
        layers: list[Sources],
        geometry: Geometry,
        grid: Grid,
        lead: tuple[int, ...],
        frames: int,
        batched: bool,
    ) -> None:
        self._layers, self._geometry, self._grid = layers, geometry, grid
        self._lead, self._frames, self._batched = lead, frames, batched
        self.exemplar_size = geometry.extent[1:]

    @full_precision()
    def __call__(self, video: Tensor) -> Tensor:
        """Render ``([B,] T, C, h, w)``, of the exemplar's size, to ``([n,] [B,] t, C, H, W)``.

        A video shorter than the exemplar is extended by ping-pong playback, so a single frame is
        held. If the exemplar is a still image, the plan is applied to each frame of the video.
        """
        check_video(video)
        batch, frames = self._layers[0].weights.shape[1], self._geometry.extent[0]
        clips = len(video) if video.ndim == 5 else 1
        if video.shape[-2:] != self.exemplar_size or (batch > 1 and clips not in (1, batch)):
            raise ValueError(
                f"video must have the exemplar's frame size {self.exemplar_size}, and its batch "
                f"size if both are batches; got shape {tuple(video.shape)}"
            )
        if video.ndim == 5 and not self._batched:
            return torch.stack([self(clip) for clip in video], -5)
        if frames == 1 and video.shape[-4] > 1:
            return torch.cat([self(frame).narrow(-4, 0, 1) for frame in video.split(1, -4)], -4)
        if video.shape[-4] != frames:
            times = torch.arange(frames, device=video.device)
            video = video.index_select(-4, ping_pong_frame(times, video.shape[-4]))

        renderer = Renderer(video.expand(batch, *video.shape[-4:]), self._geometry, self._grid)
        chunks = renderer(self._layers, self._grid.time, loop=frames == 1)
        if frames == 1:
            output = next(chunks).repeat(1, 1, self._frames, 1, 1, 1)
        else:
            output = torch.cat(list(chunks), 2)
        return output.narrow(2, 0, self._frames).reshape(*self._lead, -1, *output.shape[3:])

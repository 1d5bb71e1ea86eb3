"""Showing a canvas through a view that is zoomed, rotated and drifting."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdt.ops.crossfade import crossfade
from torchdt.ops.resampling import sample_at
from torchdt.tensors import widened

OVERLAP = 1 / 8  # fraction of each side that is cross-faded, to make frames tile that do not
CLOSING_FRAMES = 10  # how long each place takes to fade, where a drifting loop is closed


class View(NamedTuple):
    """A view of ``size`` pixels. Each control is ``([B])``, or ``None`` if it has no effect."""

    size: tuple[int, int]
    zoom: Tensor | None
    angle: Tensor | None
    drift: Tensor | None  # ([B,] 2)
    wrap: bool
    """Whether the canvas tiles. Otherwise it is mirrored."""

    def at(self, block: Tensor, times: Tensor) -> Tensor:
        """Resample a block of the canvas, ``(..., t, C, h, w)``, as it is seen at ``times``."""
        one, size = widened(block.new_ones(())), self.size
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
        frames = sample_at(block.flatten(0, -4), x, y, cutoff, wrap=self.wrap)
        return frames.view(*block.shape[:-2], *size)

    def in_loop(self, block: Tensor, times: Tensor, frames: int) -> Tensor:
        """Like :meth:`at`, for a drifting view that must close a loop of ``frames``.

        The loop ends displaced by ``frames * drift``. So it changes, place by place, into the view
        that is one loop behind, and which therefore ends where the loop begins.
        """
        ahead, behind = self.at(block, times), self.at(block, times - frames)
        progress = _closing_progress(times.to(block), frames, self.size)
        progress = progress.expand(*block.shape[:-4], -1, -1, -1, -1)
        flat = (x.flatten(0, -4) for x in (ahead, behind, progress))
        return crossfade(*flat).view(ahead.shape)


def made_to_tile(block: Tensor) -> Tensor:
    """Cross-fade the opposite edges of frames, which makes them smaller by ``OVERLAP``."""
    return _joined_sideways(_joined_sideways(block).mT).mT


def size_to_tile(size: tuple[int, int]) -> tuple[int, int]:
    """Return the size of frames that :func:`made_to_tile` reduces to ``size``."""
    height, width = (int((side - 1) / (1 - OVERLAP)) + 1 for side in size)
    return height, width


def _joined_sideways(block: Tensor) -> Tensor:
    width = block.shape[-1]
    overlap = int(OVERLAP * width)
    if not overlap:
        return block
    left, middle, right = block.split([overlap, width - 2 * overlap, overlap], -1)
    a, b = right.flatten(0, -4), left.flatten(0, -4)
    ramp = (torch.arange(overlap, device=block.device).to(block) + 0.5) / overlap
    joined = crossfade(a, b, ramp.expand_as(a[:, :1]))
    return torch.cat([joined.view(left.shape), middle], -1)


def _closing_progress(times: Tensor, frames: int, size: tuple[int, int]) -> Tensor:
    """Return ``(t, 1, H, W)``, which rises from 0 to 1 over a loop, at each place in its turn."""
    ys, xs = (torch.arange(n, device=times.device).to(times) * (math.tau / max(size)) for n in size)
    ys = ys.unsqueeze(1)
    # Curved bands, in [0, 1], so that no straight front sweeps over the frame.
    turn = (xs + ys + (2 * ys).sin() - (2 * xs).cos()).cos().clamp(-1, 1).acos() / math.pi
    duration = min(frames, CLOSING_FRAMES)
    return ((times.view(-1, 1, 1, 1) - turn * (frames - duration)) / duration).clamp(0, 1)

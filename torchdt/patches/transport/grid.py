"""Where the cells lie in the output, and where their sources may lie in the clip."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchdt.ops.jumps import MIN_FRAMES, ping_pong_frame

# Side of a block in the reduced clip, in pixels; also its maximum number of frames.
BLOCK_SAMPLES = 4
# For each layout, whether the vertical and the horizontal axis are pinned.
LAYOUTS = {"free": (False, False), "rows": (True, False), "fixed": (True, True)}


class Sources(NamedTuple):
    """The ``K`` patches that each cell blends. The first is the one that the planner chose."""

    centres: Tensor
    """The patches' centres ``(t, y, x)`` in the clip, ``(n, B, ..., y, x, K, 3)``."""
    weights: Tensor
    """The patches' weights, ``(n, B, ..., y, x, K)``."""


@dataclass(frozen=True)
class Geometry:
    """A clip's extent ``(T, H, W)``, its layout, and the size of a block."""

    extent: tuple[int, int, int]
    layout: str
    stride: int
    """The side of a block in pixels, which is the maximum spacing of the cells."""
    period: int
    """The duration of a block in frames."""
    grain: int = 0
    """The pixels over which ``Bands`` measures detail; 0 for all that its blur removes."""

    @property
    def pinned(self) -> tuple[bool, bool]:
        """Whether a patch must stay in its own row, and whether in its own column."""
        return LAYOUTS[self.layout]

    @property
    def frames(self) -> int:
        """The clip's length, after a short clip is extended by ping-pong playback."""
        return 1 if self.extent[0] == 1 else max(self.extent[0], MIN_FRAMES)

    @property
    def frame_step(self) -> int:
        """The number of the clip's frames that are averaged into one frame of the reduced clip."""
        return math.ceil(self.period / BLOCK_SAMPLES)

    @property
    def steps(self) -> tuple[int, int, int]:
        """The frames, rows and columns of the clip that one pixel of the reduced clip covers."""
        pixels = max(1, self.stride // BLOCK_SAMPLES)
        return self.frame_step, pixels, pixels

    @property
    def block_frames(self) -> int:
        """The duration of a block, in frames of the reduced clip."""
        return self.period // self.frame_step

    @property
    def reduced_size(self) -> tuple[int, int]:
        """The ``(H, W)`` of the reduced clip. A pinned axis holds a whole number of blocks."""
        height, width = (
            BLOCK_SAMPLES * math.ceil(side / self.stride)
            if pinned
            else max(BLOCK_SAMPLES + 1, round(side * BLOCK_SAMPLES / self.stride))
            for side, pinned in zip(self.extent[1:], self.pinned, strict=True)
        )
        return height, width

    @property
    def descriptor_shape(self) -> tuple[int, ...]:
        """The number of block positions that have a descriptor, along time, height and width."""
        sides = (
            side // BLOCK_SAMPLES + 2 if pinned else side - BLOCK_SAMPLES + 1
            for side, pinned in zip(self.reduced_size, self.pinned, strict=True)
        )
        return self.frames // self.frame_step - self.block_frames + 1, *sides

    @property
    def bounds(self) -> tuple[list[int], list[int]]:
        """The minimum and maximum ``(t, y, x)`` of a source whose patch lies inside the clip."""
        # The cells' fades are staggered, so a patch may be shown half a period early or late.
        margins = self.period + self.period // 2, self.stride, self.stride
        lengths = self.frames, *self.extent[1:]
        high = [max(0, length - margin) for length, margin in zip(lengths, margins, strict=True)]
        return [min(pair) for pair in zip(margins, high, strict=True)], high

    def frame_of(self, time: Tensor) -> Tensor:
        """Return the clip's frame index at each time. Past its end, the clip plays backward."""
        return ping_pong_frame(time, self.extent[0])


@dataclass(frozen=True)
class Axis:
    """An axis of the output, divided evenly into blocks. A cell lies at each boundary, or *cut*."""

    length: int
    blocks: int
    pinned: bool = False
    """Whether sources keep their cell's coordinate. If not, the axis wraps around."""

    @classmethod
    def divide(cls, length: int, stride: int, pinned: bool = False) -> Self:
        """Divide ``length`` into the fewest blocks that are at most ``stride`` long."""
        return cls(length, math.ceil(length / stride), pinned)

    @property
    def cells(self) -> int:
        return self.blocks + 1 if self.pinned else self.blocks

    @property
    def spacing(self) -> float:
        return self.length / self.blocks

    def cut(self, index: int) -> int:
        """Return the position of a cut. ``index`` may lie beyond either end of the axis."""
        return index * self.length // self.blocks

    def cuts(self, device: torch.device) -> Tensor:
        """Return the positions of the cuts, both ends included."""
        return torch.arange(self.blocks + 1, device=device) * self.length // self.blocks


@dataclass(frozen=True)
class Grid:
    """The cells of one output. Unless the output is a loop, the time axis repeats indefinitely."""

    time: Axis
    down: Axis
    across: Axis

    @classmethod
    def cover(cls, geometry: Geometry, size: tuple[int, int], loop: int | None = None) -> Self:
        """Return the grid for frames of ``size``: endless, or for a loop of ``loop`` frames."""
        down, across = (
            Axis.divide(length, geometry.stride, pinned)
            for length, pinned in zip(size, geometry.pinned, strict=True)
        )
        return cls(Axis.divide(loop or geometry.period, geometry.period), down, across)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and columns of cells."""
        return self.down.cells, self.across.cells

    def centres(self, device: torch.device) -> Tensor:
        """Return each cell's position as ``(0, y, x)``, in shape ``(rows, columns, 3)``."""
        ys, xs = (axis.cuts(device)[: axis.cells] for axis in (self.down, self.across))
        return torch.stack(torch.broadcast_tensors(ys.new_zeros(()), ys.unsqueeze(1), xs), -1)

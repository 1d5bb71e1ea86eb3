"""The full-resolution blend of patches under narrow windows, computed tile by tile."""

import math

import torch
from torch import Tensor

from torchdt._core.tracing import is_plain, on_host
from torchdt.ops.enlarging import WHOLE
from torchdt.patches.transport.grid import Axis, Grid
from torchdt.tensors import chunk_length


def smooth_step(fraction: Tensor) -> Tensor:
    """Return the narrow window, which rises from 0 to 1 as ``fraction`` does, fastest halfway."""
    return (fraction * (math.pi / 2)).sin().square()


class Strips:
    """The blocks along one axis. All are rendered ``side`` pixels long, then cropped to length.

    Only the blocks that the ``wanted`` pixels lie in are kept.
    """

    def __init__(self, axis: Axis, like: Tensor, wanted: slice) -> None:
        first, stop, _ = wanted.indices(axis.length)
        kept = [k for k in range(axis.blocks) if axis.cut(k + 1) > first and axis.cut(k) < stop]
        self.cells = slice(kept[0], kept[-1] + 2)
        self.pixels = slice(axis.cut(kept[0]), axis.cut(kept[-1] + 1))
        cuts = axis.cuts(like.device)[self.cells]
        self.side, self.starts = math.ceil(axis.spacing), cuts.narrow(0, 0, len(kept))
        self.lengths = [axis.cut(k + 1) - axis.cut(k) for k in kept]
        pixels = torch.arange(self.side, dtype=like.dtype, device=like.device)
        ramp = smooth_step((pixels + 0.5) / cuts.diff().unsqueeze(1))
        self.windows = torch.stack([1 - ramp, ramp], 1)

    def join(self, strips: Tensor, dim: int) -> Tensor:
        """Concatenate the strips along ``dim``. Their pixels lie along ``dim + 1``."""
        if min(self.lengths) == self.side:
            return strips.flatten(dim, dim + 1)
        parts = zip(strips.unbind(dim), self.lengths, strict=True)
        cropped = [strip.narrow(dim, 0, length) for strip, length in parts]
        if strips.requires_grad or not is_plain(strips):
            return torch.cat(cropped, dim)
        # Left to itself, `cat` would choose a layout with the channels last, which is far slower.
        shape = *strips.shape[:dim], sum(self.lengths), *strips.shape[dim + 2 :]
        return torch.cat(cropped, dim, out=strips.new_empty(shape))


class Tiles:
    """Gathers and blends patches of a video. A tile is one frame of a block, between four cells.

    Args:
        video: Contiguous ``(B, T, C, H, W)``, floating point or ``uint8``.
        grid: The output's cells.
        like: A tensor of the output's dtype.
        moving: For a fixed layout, a mask ``(B, H, W)`` of the pixels that vary. Tiles without any
            are left at zero.
        box: The rows and columns that are needed. The attribute ``box`` is widened to whole tiles.
    """

    def __init__(
        self,
        video: Tensor,
        grid: Grid,
        like: Tensor,
        moving: Tensor | None,
        box: tuple[slice, slice] = WHOLE,
    ) -> None:
        self.video = video
        self.down, self.across = Strips(grid.down, like, box[0]), Strips(grid.across, like, box[1])
        self.box = self.down.pixels, self.across.pixels
        self.scales = like.new_full(
            (len(video), 1, 1), 1 / 255 if video.dtype == torch.uint8 else 1
        )
        if moving is not None:
            for dim, strips in ((1, self.down), (2, self.across)):
                moving = moving.unfold(dim, strips.side, 1).index_select(dim, strips.starts).any(-1)
            self.scales = self.scales * moving

    def __call__(self, offsets: Tensor, weights: Tensor) -> Tensor:
        """Return the ``box`` of frames ``(N, C, H, W)``.

        Args:
            offsets: Shape ``(N, y, x, K, 3)``. For the cell at each cut: an index into the frames
                of the whole batch, and the ``(y, x)`` offset from an output pixel to its source.
            weights: The sources' weights, ``(N, y, x, K)``.
        """
        down, across, device = self.down, self.across, offsets.device
        frames, channels, height, width = self.video.shape[1:]
        offsets, weights = (x[:, down.cells, across.cells] for x in (offsets, weights))
        time, y, x = offsets.unbind(-1)
        corner = down.starts.unsqueeze(1) * width + across.starts
        starts = _corners((time * channels * height + y) * width + x).flatten(3) + corner.unsqueeze(
            -1
        )
        scales = self.scales.index_select(0, time.flatten(1).select(1, 0) // frames)
        weights = _corners(weights) * scales.view(*scales.shape, 1, 1, 1)
        entries = _distinct(starts.flatten(0, 2), weights.flatten(0, 2))

        shape = starts.shape[:3]
        lines = torch.arange(channels, device=device).unsqueeze(1) * height
        lines = (lines + torch.arange(down.side, device=device)) * width
        total = weights.new_zeros(shape.numel(), channels, down.side, across.side)
        length = chunk_length(total.shape[1:].numel(), device)
        per_tile, done = starts.shape[-1], 0
        is_dense = not on_host(starts)  # each tile has all its entries
        if is_dense:
            length = max(1, length // per_tile) * per_tile
        for tile, start, corner_weights in zip(
            *(part.split(length) for part in entries), strict=True
        ):
            rows = down.windows.index_select(0, tile // shape[2] % shape[1])
            window = rows.mT @ corner_weights @ across.windows.index_select(0, tile % shape[2])
            pixels = _gather_segments(
                self.video.view(-1), start.view(-1, 1, 1) + lines, across.side
            )
            weighted = pixels * window.unsqueeze(1)
            if is_dense:  # on CUDA, `index_add_` sums in an order that varies from run to run
                sums = weighted.unflatten(0, (-1, per_tile)).sum(1)
                total[done : done + len(sums)] = sums
                done += len(sums)
            else:
                total.index_add_(0, tile, weighted)
        total = total.unflatten(0, shape).permute(0, 3, 1, 4, 2, 5)
        return down.join(across.join(total, 4), 2)


def _corners(cells: Tensor) -> Tensor:
    """View ``(N, y, x, K)`` as the four cells of each tile, ``(N, y - 1, x - 1, 2, 2, K)``."""
    return cells.unfold(1, 2, 1).unfold(2, 2, 1).movedim(3, -1)


def _distinct(starts: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """List the distinct regions to gather: each one's tile, start and four corner weights.

    Cells that show the same pixels are merged into one entry. On a CPU, entries of zero weight are
    dropped; on other devices, finding them would force a synchronisation.

    Args:
        starts: Flat indices into the video, ``(tiles, 4 K)``.
        weights: Shape ``(tiles, 2, 2, K)``.
    """
    count = starts.shape[1]
    first_equal = (starts.unsqueeze(2) == starts.unsqueeze(1)).byte().argmax(1, keepdim=True)
    belongs = first_equal == torch.arange(count, device=starts.device).unsqueeze(1)
    merged = (belongs * weights.reshape(-1, 1, count)).reshape(-1, *weights.shape[1:]).sum(-1)
    if on_host(starts):
        entries = merged.detach().sum((1, 2)).nonzero().squeeze(1)
    else:
        entries = torch.arange(len(merged), device=starts.device)
    return entries // count, starts.flatten()[entries], merged.index_select(0, entries)


def _gather_segments(values: Tensor, starts: Tensor, length: int) -> Tensor:
    """Gather ``length`` consecutive elements from each start."""
    starts = starts.clamp(0, len(values) - length)  # a frame one pixel high has no whole patch
    if values.requires_grad and torch.is_grad_enabled():
        # The gradient of the view below would be `length` times as large as the clip.
        index = starts.unsqueeze(-1) + torch.arange(length, device=values.device)
        return values.index_select(0, index.flatten()).view(index.shape)
    return values.unfold(0, length, 1).index_select(0, starts.flatten()).view(*starts.shape, length)

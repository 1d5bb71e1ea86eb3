"""A quilt's plan: which pixels of the exemplar make each pixel of the output."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchdt._core.tracing import on_host
from torchdt.tensors import as_float, constant


@dataclass(frozen=True)
class QuiltAxis:
    """The positions of a quilt's blocks along one axis.

    Block ``k`` spans ``starts[k]`` to ``starts[k + 1]``, plus ``overlap`` pixels that it shares
    with the next block.
    """

    starts: list[int]
    overlap: int
    length: int
    wraps: bool

    @classmethod
    def divide(cls, length: int, block: int, overlap: int, wraps: bool) -> "QuiltAxis":
        """Divide ``length`` evenly into the fewest blocks that are at most ``block`` long."""
        overlap = min(overlap, length // 2)
        span = length if wraps else length - overlap
        count = math.ceil(span / (block - overlap))
        overlap = min(overlap, span // count)  # at most two blocks meet
        starts = [span * k // count for k in range(count)] + [length - (0 if wraps else overlap)]
        return cls(starts, overlap, length, wraps)

    @property
    def steps(self) -> list[int]:
        return [stop - start for start, stop in pairwise(self.starts)]

    @property
    def extent(self) -> int:
        """The length of the longest block."""
        return max(self.steps) + self.overlap

    def covering_blocks(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """Return the two blocks that cover each pixel.

        Returns:
            The blocks' indices ``(2, length)``, the pixel's offsets in them ``(2, length)``, and a
            mask ``(length,)`` of the overlaps. The later block comes first. Outside the overlaps,
            both blocks are the same.
        """
        pixels = torch.arange(self.length, device=device)
        starts, count = constant(self.starts, pixels), len(self.steps)
        if self.wraps:  # put the frame's border inside a block, so that it tiles without a seam
            pixels = (pixels + (self.overlap + self.starts[1]) // 2) % self.length
        new = (torch.bucketize(pixels, starts, right=True) - 1).clamp_max(count - 1)
        offset = pixels - starts[new]
        shared = (offset < self.overlap) & ((new > 0) | self.wraps)
        old = ((new - 1) % count).where(shared, new)
        old_offset = (offset + starts.diff()[old]).where(shared, offset)
        return torch.stack([new, old]), torch.stack([offset, old_offset]), shared


@dataclass(frozen=True)
class Plan:
    """The blocks chosen for one quilt.

    Call it to render the exemplar, or any video aligned with it, such as its mask or normal map.
    """

    sources: Tensor
    """Flat pixel indices into the exemplar, ``(*lead, H, W, S)``."""
    weights: Tensor
    """The weights of the sources, which sum to 1 at each pixel."""
    exemplar_size: tuple[int, ...]

    def __call__(self, video: Tensor) -> Tensor:
        """Render ``(..., T, C, h, w)`` to ``(*lead, T, C, H, W)``. Leading axes broadcast."""
        if video.ndim < 4 or video.shape[-2:] != self.exemplar_size:
            raise ValueError(
                f"video must have shape (..., T, C) + {self.exemplar_size}, as the exemplar has; "
                f"got {tuple(video.shape)}"
            )
        is_paired = video.ndim == 5 and self.sources.shape[:-3] == video.shape[:1]
        if is_paired and len(video) > 1 and on_host(video) and not self._records_gradient(video):
            # One sample at a time stays in a CPU's cache, through both transpositions.
            result = as_float(video).new_empty(*video.shape[:3], *self.sources.shape[1:3])
            for target, sources, weights, item in zip(
                result, self.sources, self.weights, video, strict=True
            ):
                target.copy_(Plan(sources, weights, self.exemplar_size)._gathered(item))
            return result
        return self._gathered(video).contiguous()

    def _records_gradient(self, video: Tensor) -> bool:
        return video.requires_grad or self.weights.requires_grad

    def _gathered(self, video: Tensor) -> Tensor:
        # One row for each pixel, holding all its frames and channels.
        table = as_float(video).flatten(-2).flatten(-3, -2).mT
        first = torch.arange(0, table[..., 0].numel(), table.shape[-2], device=video.device)
        sources = self.sources
        if video.ndim > 4:
            sources = sources + first.view(*video.shape[:-4], 1, 1, 1)
        pixels = embedding_bag(
            sources.flatten(0, -2),
            table.flatten(0, -2).contiguous(),
            per_sample_weights=self.weights.to(table).expand_as(sources).flatten(0, -2),
            mode="sum",
        )
        pixels = pixels.view(*sources.shape[:-1], *video.shape[-4:-2])
        return pixels.movedim((-4, -3), (-2, -1))

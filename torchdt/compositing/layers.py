"""Layers that cover whole frames, as rain does, cut from a loop that is rendered once."""

import math

import torch
from torch import Generator, Tensor, nn

from torchdt._core.cache import cache_of
from torchdt._core.fitted import Fitted
from torchdt.bank import rendered
from torchdt.ops.rescaling import rescale
from torchdt.randomness import uniform
from torchdt.rescaled import at_size
from torchdt.texture import Texture

SIZE_STEP = 64  # frames and pixels; a loop is rounded up to it, so that similar videos share one
MAX_SIDE = 512  # pixels, after which a texture repeats


class Layers(nn.Module):
    """Draws clips of a model: pieces of one loop, or new samples if the model can change."""

    def forward(self, model: Texture, shape: torch.Size, generator: Generator) -> Tensor:
        """Return clips of the ``shape`` ``([B,] T, C, H, W)``, but with the model's channels."""
        *batch, frames, _, height, width = shape
        size, parts = (height, width), (x for x in model.modules() if isinstance(x, Fitted))
        cache = cache_of(self, [x for part in parts for x in part._state().values()])
        if cache is None or next(model.parameters(), None) is not None:
            count = batch[0] if batch else None
            return at_size(model, size).sample(frames, size, n=count, generator=generator)
        length, *sides = (SIZE_STEP * math.ceil(n / SIZE_STEP) for n in (frames, *size))
        extent = min(sides[0], MAX_SIDE), min(sides[1], MAX_SIDE)
        if (length, extent) not in cache.results:
            cache.results.clear()  # a loop is large
        own = Generator().manual_seed(0)  # so that a seed repeats its clips in any worker
        loop = cache.get((length, extent), lambda: rendered(model, length, extent, own))

        starts = uniform((3, *batch, 1), loop, generator)
        times, rows, columns = (
            ((start * period).long() + torch.arange(n, device=loop.device)) % period
            for start, period, n in zip(starts, (length, *extent), (frames, *size), strict=True)
        )
        if model._properties.border == "mirror":  # a scene keeps its place
            return rescale(loop[times], size)
        places = times[..., None, None], rows[..., None, :, None], columns[..., None, None, :]
        return loop[places[0], :, places[1], places[2]].movedim(-1, -3)

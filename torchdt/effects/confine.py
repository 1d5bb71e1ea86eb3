"""Keeping a scene's surroundings out of a mask, where steering would drag them in."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from torchdt._core.properties import Properties
from torchdt._core.request import Request
from torchdt.effects.effect import Effect, Stage
from torchdt.ops.mirroring import Mirror


class Confine(Effect):
    """Replace all that lies outside a region by mirror images of what lies inside it.

    Args:
        region: Positive inside the region, ``([B,] H, W)``.

    Example:
        >>> model = dt.VideoTexture.fit(dt.examples.flag(60, (24, 32)))
        >>> model = with_effect(model, Confine(torch.ones(model.frame_shape[1:]).triu()))
    """

    stage = Stage.CONFINE
    axes: ClassVar = {"region": "H W"}

    region: Tensor

    def __init__(self, region: Tensor) -> None:
        super().__init__(region=region)

    def properties(self, inner: Properties) -> Properties:
        shape = inner.shape_at((self.region.shape[-2], self.region.shape[-1]))
        return replace(inner.fixed_at(shape[1:], "its region has one size"), continues=False)

    def edit(
        self, blocks: Iterator[Tensor], request: Request, inner: Properties
    ) -> Iterator[Tensor]:
        sources = self._cached("sources", lambda: _sources(self.region.unsqueeze(-3) > 0))
        for block in blocks:
            pixels = block.flatten(-2)
            yield pixels.gather(-1, sources.unsqueeze(-3).expand_as(pixels)).view_as(block)


def _sources(known: Tensor) -> Tensor:
    """Return the known pixel ``(..., 1, H W)`` that each shows, for a mask ``(..., 1, H, W)``."""
    first = known.flatten(-2).byte().argmax(-1, keepdim=True).unsqueeze(-1)
    places = torch.arange(known.shape[-2:].numel(), device=known.device).view(known.shape[-2:])
    sources = places.where(known, first)  # a line of one pixel has no mirror image
    # Each round can double the width of what is known.
    for _ in range(places.numel().bit_length()):
        mirror = Mirror.of(known)
        sources, known = mirror(sources).where(mirror.exists, sources), mirror.exists
    return sources.flatten(-2)

"""Changing the size of frames by resampling."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchdt._core.request import Request
from torchdt._core.wrapper import Wrapper
from torchdt.checks import check_size
from torchdt.ops.rescaling import rescale
from torchdt.texture import Border, Texture

MAX_CROPPED = 0.1  # fraction of a picture that may be cropped away without a notice


class Rescaled(Wrapper):
    """Wrap a model so that it gives any frame size, by scaling its frames and centre-cropping them.

    A scene thus keeps its layout and proportions. ``torchdt.fit`` returns one when it is given a
    scene and a size. A model that supports any width is sampled at the width that needs no crop.

    Args:
        model: A fitted model of video.
        size: The default ``(H, W)`` of samples.

    Example:
        >>> scene = dt.VideoTexture.fit(dt.examples.flag(60, (24, 32)))
        >>> dt.Rescaled(scene, (48, 48)).sample(10).shape
        torch.Size([10, 3, 48, 48])
    """

    resizable = True

    size: list[int]

    def __init__(self, model: Texture, size: tuple[int, int]) -> None:
        super().__init__(model, size=list(check_size(size)))

    @property
    def _border(self) -> Border:
        return "mirror"  # a larger frame shows no more of the scene

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.model.frame_shape[0], *self.size

    def steered(self, **controls: Any) -> Texture:
        """Return a steered model; see :meth:`Texture.steered`. A mask's still part stays."""
        if not self.model._has_still_part:
            return super().steered(**controls)
        return Rescaled(self.model.steered(**controls), (self.size[0], self.size[1]))

    def _source_shape(self, size: tuple[int, int]) -> tuple[int, ...]:
        """Return the shape at which the model is sampled for frames of ``size``."""
        own = self.model.frame_shape
        wider = own[1], max(1, round(size[1] * own[1] / size[0]))
        if not self.model.resizable and self.model._supports_size(wider):
            return own[0], *wider  # any width is supported, so there is nothing to crop
        return own

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        (height, width), own = request.size, self._source_shape(request.size)
        factor = max(height / own[1], width / own[2])
        rows, columns = (max(1, round(n / factor)) for n in request.size)
        top, left = (own[1] - rows) // 2, (own[2] - columns) // 2
        for block in self.model._blocks(replace(request, shape=own)):
            for frame in block[..., top : top + rows, left : left + columns].split(1, -4):
                yield rescale(frame, request.size)


def at_size(model: Texture, size: tuple[int, int] | None) -> Texture:
    """Return the model if it supports ``size``, and otherwise wrap it in :class:`Rescaled`."""
    if size is None or model.resizable or size == model.frame_shape[1:]:
        return model
    return Rescaled(model, size)


def cropped_fraction(own: tuple[int, int], size: tuple[int, int]) -> float:
    """Return the fraction of a picture that is lost when it is scaled to cover ``size``."""
    ratio = own[0] * size[1] / (own[1] * size[0])
    return 1 - min(ratio, 1 / ratio)

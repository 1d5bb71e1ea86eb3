"""Changing the size of frames by resampling."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from torchdt._core.properties import Properties
from torchdt._core.request import Request
from torchdt.checks import check_size
from torchdt.effects.effect import Effect, Stage
from torchdt.ops.rescaling import rescale

MAX_CROPPED = 0.1  # fraction of a picture that may be cropped away without a notice


class Resize(Effect):
    """Scale the frames to cover any size, and crop them about their centre.

    Args:
        size: The default ``(H, W)``.

    Example:
        >>> model = dt.VideoTexture.fit(dt.examples.flag(60, (24, 32)))
        >>> model = with_effect(model, Resize((30, 36)))
    """

    stage = Stage.RESIZE

    size: list[int]

    def __init__(self, size: tuple[int, int]) -> None:
        super().__init__(size=list(check_size(size)))

    def properties(self, inner: Properties) -> Properties:
        shape = inner.frame_shape[0], *self.size
        resizable = replace(inner, frame_shape=shape, any_height=True, any_width=True)
        # A larger frame shows no more of the scene.
        return replace(resizable, border="mirror", continues=False, clip=None, mask=None)

    def request(self, request: Request, inner: Properties) -> Request:
        size, factor = source_size(inner, request.size)
        return replace(request.at_size(size), scale=request.scale * factor)

    def edit(
        self, blocks: Iterator[Tensor], request: Request, inner: Properties
    ) -> Iterator[Tensor]:
        (height, width), factor = source_size(inner, request.size)
        rows, columns = (max(1, round(n / factor)) for n in request.size)
        top, left = (height - rows) // 2, (width - columns) // 2
        for block in blocks:
            for frame in block[..., top : top + rows, left : left + columns].split(1, -4):
                yield rescale(frame, request.size)


def source_size(model: Properties, size: tuple[int, int]) -> tuple[tuple[int, int], float]:
    """Return the size at which a model is sampled for frames of ``size``, and their scale."""
    height, width = model.size
    if model.any_width and not model.any_height:  # then there is nothing to crop
        width = max(1, round(size[1] * height / size[0]))
    return (height, width), max(size[0] / height, size[1] / width)


def cropped_fraction(own: tuple[int, int], size: tuple[int, int]) -> float:
    """Return the fraction of a picture that is lost when it is scaled to cover ``size``."""
    ratio = own[0] * size[1] / (own[1] * size[0])
    return 1 - min(ratio, 1 / ratio)

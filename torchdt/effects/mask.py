"""Cinemagraphs: a model's motion inside a mask, and one still frame outside it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Generator, Tensor

from torchdt._core.request import Request
from torchdt._core.wrapper import Wrapper
from torchdt.checks import check_count, check_mask
from torchdt.ops.morphology import bounding_box, feathered, inscribed_box
from torchdt.ops.sharpness import sharpest_frame
from torchdt.tensors import as_float, stored_as, without_autocast
from torchdt.texture import Texture

FEATHER = 0.02  # width of the blend inside the mask's edge, as a fraction of the shorter side
MIN_SIDE = 16  # pixels; the part of the clip that is fitted is at least this large


class Masked(Wrapper):
    """Another model's frames, blended into a still picture. ``torchdt.fit(mask=...)`` makes one.

    Args:
        model: Makes the part of the frame that ``weight`` covers.
        still: The whole picture, ``([B,] C, H, W)``.
        weight: The model's weight in that part, ``([B,] h, w)``.
        corner: The part's ``(top, left)``.
    """

    axes: ClassVar = {"still": "C H W", "weight": "h w"}
    learnable = ("still",)

    still: Tensor
    weight: Tensor
    corner: list[int]

    def __init__(self, model: Texture, still: Tensor, weight: Tensor, corner: list[int]) -> None:
        top, left = (check_count(n, "corner", least=0) for n in corner)
        super().__init__(model, still=still, weight=weight, corner=[top, left])
        shape = model._shape_at((weight.shape[-2], weight.shape[-1]))
        if still[..., *self._box].shape[-3:] != shape:
            raise ValueError("the model's frames do not fit into the still picture")

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(self.still.shape[-3:])

    @property
    def _has_still_part(self) -> bool:
        return True

    def steered(self, **controls: Any) -> Texture:
        """Steer the motion inside the mask; see :meth:`Texture.steered`."""
        model = self.model.steered(**controls)
        still = self.still.expand(*model.batch_shape, -1, -1, -1)
        return Masked(model, still, self.weight.expand(*model.batch_shape, -1, -1), self.corner)

    @property
    def _box(self) -> tuple[slice, slice]:
        (top, left), (height, width) = self.corner, self.weight.shape[-2:]
        return slice(top, top + height), slice(left, left + width)

    def _size_rule(self) -> str:
        return "a masked model makes its picture's size only; torchdt.Rescaled scales it"

    def _inner(self, request: Request) -> Request:
        return replace(request, shape=(request.shape[0], *self.weight.shape[-2:]))

    def _working_elements(self, request: Request) -> int:
        return self.model._working_elements(self._inner(request)) + super()._working_elements(
            request
        )

    def _noise_axes(self, request: Request, frames: int) -> tuple[int, ...]:
        return self.model._noise_axes(self._inner(request), frames)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        return self._over(as_float(self.still), request)

    def _frames_to_write(
        self, frames: int, size: tuple[int, int] | None, loop: bool, generator: Generator
    ) -> Iterator[Tensor]:
        inner = self.model._unwrapped.state_dict().get("clip")
        if inner is None or inner.dtype != torch.uint8:
            return super()._frames_to_write(frames, size, loop, generator)
        # The still part of an 8-bit clip need not be converted for every frame.
        request = self._request(frames, size, None, loop, generator, None)
        blocks = without_autocast(self._over(stored_as(self.still, torch.uint8), request))
        return (frame for block in blocks for frame in block)

    def _over(self, picture: Tensor, request: Request) -> Iterator[Tensor]:
        """Yield the blocks, in the dtype of ``picture``."""
        behind = as_float(self.still[..., *self._box]).unsqueeze(-4)
        weight = as_float(self.weight)[..., None, None, :, :]
        for frame in self.model._single_frames(self._inner(request)):
            block = picture.unsqueeze(-4).expand(*request.lead, 1, *request.shape).clone()
            block[..., *self._box] = stored_as(
                behind.lerp(frame.unsqueeze(-4), weight), block.dtype
            )
            yield block


class Stencil(NamedTuple):
    """A mask, prepared for a clip."""

    still: Tensor
    """The clip's sharpest frame outside the mask."""
    weight: Tensor
    """The feathered mask, of the frame's size."""
    box: tuple[slice, slice]
    """The rows and columns that hold the mask."""

    @staticmethod
    def of(video: Tensor, mask: Tensor) -> "Stencil":
        """Check a mask, and prepare it for ``([B,] T, C, H, W)``."""
        mask = check_mask(mask, video)
        inside = mask > 0
        still = as_float(sharpest_frame(video, ~inside))
        weight = mask.to(still) * feathered(inside, round(FEATHER * min(mask.shape))).to(still)
        rows, columns = map(_at_least_min_side, bounding_box(inside), mask.shape)
        return Stencil(still, weight, (rows, columns))

    def interior(self) -> tuple[slice, slice]:
        """Return the largest rectangle inside the mask."""
        box = inscribed_box(self.weight > 0)
        if min(part.stop - part.start for part in box) < MIN_SIDE // 2:
            raise ValueError(
                f"this method needs a rectangle of at least {MIN_SIDE // 2} pixels a side inside "
                "the mask; widen the mask, or use a method that keeps the layout, such as auto"
            )
        return box

    def around(self, model: Texture) -> Masked:
        """Show a model of the box through the mask."""
        weight = self.weight[self.box].expand(*model.batch_shape, -1, -1).clone()
        return Masked(model, self.still, weight, [part.start for part in self.box])


def _at_least_min_side(part: slice, length: int) -> slice:
    side = min(length, max(MIN_SIDE, part.stop - part.start))
    start = min(max(0, (part.start + part.stop - side) // 2), length - side)
    return slice(start, start + side)

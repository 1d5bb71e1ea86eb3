"""Cinemagraphs: a model's motion inside a mask, and one still frame outside it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchdt._core.properties import Properties
from torchdt._core.request import Request, frames_of
from torchdt.checks import check_count, check_mask
from torchdt.effects.effect import Effect, Stage
from torchdt.ops.layering import layered
from torchdt.ops.morphology import bounding_box, feathered, inscribed_box
from torchdt.ops.sharpness import sharpest_frame
from torchdt.tensors import as_float, stored_as

FEATHER = 0.02  # width of the blend inside the mask's edge, as a fraction of the shorter side
MIN_SIDE = 16  # pixels; the part of the clip that is fitted is at least this large
SIZE_RULE = "a masked model makes its picture's size only; torchdt.Rescaled scales it"


class Mask(Effect):
    """Blend the frames into a part of a still picture. ``torchdt.fit(mask=...)`` adds this.

    Args:
        still: The whole picture, ``([B,] C, H, W)``.
        weight: The weight of the frames in their part, ``([B,] h, w)``.
        corner: The part's ``(top, left)``.

    Example:
        >>> model = dt.VideoTexture.fit(dt.examples.flag(60, (24, 32)))
        >>> triangle = torch.ones(model.frame_shape[1:]).triu()
        >>> model = with_effect(model, Mask.of(model.sample(1).detach(), triangle))
    """

    stage = Stage.MASK
    axes: ClassVar = {"still": "C H W", "weight": "h w"}
    learnable = ("still",)

    still: Tensor
    weight: Tensor
    corner: list[int]

    def __init__(self, still: Tensor, weight: Tensor, corner: list[int]) -> None:
        top, left = (check_count(n, "corner", least=0) for n in corner)
        super().__init__(still=still, weight=weight, corner=[top, left])

    @classmethod
    def of(cls, video: Tensor, mask: Tensor) -> Self:
        """Show the box around a mask ``(H, W)``, in the sharpest frame of ``([B,] T, C, H, W)``."""
        mask = check_mask(mask, video)
        inside = mask > 0
        still = as_float(sharpest_frame(video, ~inside))
        weight = mask.to(still) * feathered(inside, round(FEATHER * min(mask.shape))).to(still)
        rows, columns = map(_at_least_min_side, bounding_box(inside), mask.shape)
        weight = weight[rows, columns].expand(*video.shape[:-4], -1, -1).clone()
        return cls(still, weight, [rows.start, columns.start])

    @property
    def box(self) -> tuple[slice, slice]:
        """The rows and columns of the picture that the frames cover."""
        (top, left), (height, width) = self.corner, self.weight.shape[-2:]
        return slice(top, top + height), slice(left, left + width)

    def properties(self, inner: Properties) -> Properties:
        part = inner.shape_at((self.weight.shape[-2], self.weight.shape[-1]))
        if self.still[..., *self.box].shape[-3:] != part:
            raise ValueError("the model's frames do not fit into the still picture")
        return inner.fixed_at(self.still.shape[-2:], SIZE_RULE)

    def request(self, request: Request, inner: Properties) -> Request:
        start = None if request.start is None else request.start[..., *self.box]
        return replace(request.at_size(self.weight.shape[-2:]), start=start)

    def edit(
        self, blocks: Iterator[Tensor], request: Request, inner: Properties
    ) -> Iterator[Tensor]:
        still, weight = as_float(self.still), self.weight.unsqueeze(-3)
        if request.allows_bytes and inner.clip is not None and inner.clip.dtype == torch.uint8:
            still = stored_as(still, torch.uint8)  # so that it is not converted for every frame
        for frame in frames_of(blocks):
            yield layered(still, frame, weight, self.box).unsqueeze(-4)


def interior_of(mask: Tensor) -> tuple[slice, slice]:
    """Return the largest rectangle inside a mask ``(H, W)``."""
    box = inscribed_box(mask > 0)
    if min(part.stop - part.start for part in box) < MIN_SIDE // 2:
        raise ValueError(
            f"this method needs a rectangle of at least {MIN_SIDE // 2} pixels a side inside "
            "the mask; widen the mask, or use a method that keeps the layout, such as auto"
        )
    return box


def _at_least_min_side(part: slice, length: int) -> slice:
    side = min(length, max(MIN_SIDE, part.stop - part.start))
    start = min(max(0, (part.start + part.stop - side) // 2), length - side)
    return slice(start, start + side)

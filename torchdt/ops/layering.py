"""Showing one picture over another, through a mask."""

import torch
from torch import Tensor

from torchdt.ops.enlarging import WHOLE
from torchdt.tensors import as_float, stored_as


def layered(
    behind: Tensor, front: Tensor, weight: Tensor | None = None, box: tuple[slice, slice] = WHOLE
) -> Tensor:
    """Return ``behind``, with ``front`` blended into a box of it. No argument is changed.

    It equals ``behind`` exactly wherever the weight is 0. Differentiable in all three tensors.

    Args:
        behind: Float or ``uint8``, ``(..., C, H, W)``. The result has its dtype, and only the box
            is converted.
        front: Float or ``uint8``, of the box's size, ``(..., C, h, w)``.
        weight: The weight of ``front``, ``(..., 1, h, w)`` or ``(h, w)``. Booleans select one
            picture, so the other may hold NaN there. The leading axes of the three tensors
            broadcast. Without a weight, ``front`` fills the box and gives the leading axes.
        box: The rows and columns that ``front`` covers.
    """
    covered = behind[..., *box]
    if weight is None or weight.dtype == torch.bool:
        part = front if front.dtype == behind.dtype else stored_as(as_float(front), behind.dtype)
        part = part if weight is None else part.where(weight, covered)
    else:
        covered = as_float(covered)
        front, weight = (as_float(x).to(covered.dtype) for x in (front, weight))
        part = stored_as(covered.lerp(front, weight), behind.dtype)
    if part.shape[-2:] == behind.shape[-2:]:
        return part
    result = behind.expand(*part.shape[:-2], -1, -1).clone(memory_format=torch.contiguous_format)
    result[..., *box] = part
    return result

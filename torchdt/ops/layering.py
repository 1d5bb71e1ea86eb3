"""Showing one picture over another, through a mask."""

import torch
from torch import Tensor

from torchdt.tensors import as_float, stored_as

WHOLE_FRAME = (slice(None), slice(None))


def layered(
    behind: Tensor, front: Tensor, weight: Tensor, box: tuple[slice, slice] = WHOLE_FRAME
) -> Tensor:
    """Return a new tensor: ``behind``, with ``front`` blended into a box of it.

    It equals ``behind`` exactly wherever the weight is 0. Differentiable in all three tensors.

    Args:
        behind: Float or ``uint8``, ``(..., C, H, W)``. The result has its dtype, and only the box
            is converted.
        front: Float or ``uint8``, of the box's size, ``(..., C, h, w)``.
        weight: The weight of ``front``, ``(..., 1, h, w)`` or ``(h, w)``. The leading axes of the
            three tensors broadcast.
        box: The rows and columns that ``front`` covers.
    """
    covered = as_float(behind[..., *box])
    blend = covered.lerp(as_float(front).to(covered.dtype), as_float(weight).to(covered.dtype))
    blend = stored_as(blend, behind.dtype)
    if blend.shape[-2:] == behind.shape[-2:]:
        return blend
    result = behind.expand(*blend.shape[:-2], -1, -1).clone(memory_format=torch.contiguous_format)
    result[..., *box] = blend
    return result

"""Growing masks."""

from kornia.morphology import dilation
from torch import Tensor


def dilate(mask: Tensor, radius: int) -> Tensor:
    """Grow a boolean mask ``(..., H, W)`` by ``radius`` pixels in each direction."""
    if radius == 0:
        return mask
    height, width = mask.shape[-2:]
    levels = mask.reshape(-1, 1, height, width).float()
    # A square is a column and then a row, and neither need reach past the frame.
    levels = dilation(levels, levels.new_ones(2 * min(radius, height) + 1, 1))
    levels = dilation(levels, levels.new_ones(1, 2 * min(radius, width) + 1))
    return levels.reshape(mask.shape) > 0

"""How much each part of a frame changes, and how much of that a video has lost."""

from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchdt.ops.thumbnails import thumbnails
from torchdt.tensors import divide

CELL = 8  # pixels along the side of a cell
LAG = 4  # frames over which change is measured
MIN_CHANGE = 3 / 255  # RMS; a cell with less does not move
MIN_KEPT = 0.4  # fraction of a cell's RMS change; with less it is frozen


def squared_changes(video: Tensor, size: tuple[int, int]) -> Tensor:
    """Return each cell's mean squared change at ``size``, as ``([B,] T - LAG, cells)``."""
    small = thumbnails(video.detach(), size, exact=True).clamp_(0, 1)
    squares = (small[..., LAG:, :, :, :] - small[..., :-LAG, :, :, :]).square_().mean(-3)
    return avg_pool2d(squares, CELL, ceil_mode=True).flatten(-2)


def frozen_fraction(ours: Tensor, theirs: Tensor) -> Tensor:
    """Return the share of their squared change ``(..., cells)`` in the cells where ours is lost."""
    moving = theirs * (theirs > MIN_CHANGE**2)
    return divide((moving * (ours < MIN_KEPT**2 * theirs)).sum(-1), moving.sum(-1))

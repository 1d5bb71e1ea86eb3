"""How one block gives way to the next across their overlap."""

import torch
from torch import Tensor

from torchdt.linalg.paths import best_nodes


def feather(width: int, like: Tensor) -> Tensor:
    """Return the new block's share at each of ``width`` pixels: a ramp."""
    return torch.arange(1, width + 1, dtype=like.dtype, device=like.device) / (width + 1)


def cut(mismatch: Tensor) -> Tensor:
    """Return the new block's share along the cheapest cut: 0 before it, ½ on it, 1 after it.

    Args:
        mismatch: How much the blocks differ in their overlap, ``(..., length, width)``. The cut
            runs the length of this strip, and moves by at most a pixel a row. A mismatch summed
            over time gives a cut that cannot flicker.
    """
    across = torch.arange(mismatch.shape[-1], device=mismatch.device)
    too_far = (across.unsqueeze(1) - across).abs() > 1
    path = best_nodes(mismatch.unsqueeze(-2).where(~too_far, torch.inf))[..., 1:, None]
    return ((across - path).sign().to(mismatch.dtype) + 1) / 2

"""Keeping the colours of a GIF's frame, whose palette may have no room for a fill's."""

import torch
from torch import Tensor

from torchdt.tensors import stored_as

PALETTE_SIZE = 256


def in_palette_of(frame: Tensor, original: Tensor) -> Tensor:
    """Give an RGB frame with too many colours the nearest of the original's, if those fit."""
    frame, shifts = stored_as(frame, torch.uint8).cpu(), torch.tensor([[0], [8], [16]])

    def packed(image: Tensor) -> Tensor:
        return (image.flatten(1).long() << shifts).sum(0)

    own = packed(stored_as(original, torch.uint8)).unique()
    needed, indices = packed(frame).unique(return_inverse=True)
    if not len(own) <= PALETTE_SIZE < len(needed):
        return frame
    palette, colours = ((codes >> shifts & 255).T.float() for codes in (own, needed))
    nearest = palette[torch.cdist(colours, palette).argmin(1)]
    return nearest.byte()[indices].T.reshape(frame.shape)

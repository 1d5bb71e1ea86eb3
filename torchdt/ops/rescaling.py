"""Changing the size of frames by resampling."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchdt.tensors import as_float, divide


def rescale(frames: Tensor, size: tuple[int, int] | None) -> Tensor:
    """Resample ``(..., C, H, W)`` to ``size``, without aliasing."""
    if size is None or size == frames.shape[-2:]:
        return frames
    flat = as_float(frames).reshape(-1, *frames.shape[-3:])
    return interpolate(flat, size, mode="bicubic", antialias=True).view(*frames.shape[:-2], *size)


def rescale_with_alpha(frame: Tensor, size: tuple[int, int]) -> Tensor:
    """Resample ``(4, H, W)``, weighting each colour by its alpha."""
    colours, alpha = as_float(frame).split(3)
    colours, alpha = rescale(torch.cat([colours * alpha, alpha]), size).split(3)
    return torch.cat([divide(colours, alpha), alpha])

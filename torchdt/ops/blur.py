"""A Gaussian blur along one axis, as a matrix, for kernels too wide to convolve quickly."""

import torch
from torch import Tensor


def blur_matrix(length: int, sigma: float, like: Tensor) -> Tensor:
    """Return weights ``(length, length)`` whose rows sum to 1, also at the ends."""
    places = torch.arange(length, device=like.device).to(like)
    return (-((places.unsqueeze(1) - places) / sigma).square() / 2).softmax(1)

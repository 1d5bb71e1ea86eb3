"""A Gaussian blur as a matrix product, for kernels too wide to convolve quickly."""

import torch
from torch import Tensor


def blur_matrix(length: int, sigma: float | Tensor, like: Tensor, *, wrap: bool = False) -> Tensor:
    """Return Gaussian weights ``(length, length)``. Every row sums to 1, even near the ends.

    With ``wrap``, the axis is periodic.
    """
    positions = torch.arange(length, device=like.device).to(like)
    distances = (positions.unsqueeze(1) - positions).abs()
    if wrap:
        distances = distances.minimum(length - distances)
    weights = (-(distances / sigma).square() / 2).softmax(1)
    return weights.masked_fill(weights < 1e-20, 0)  # subnormal numbers slow a product down


def blurred(images: Tensor, sigma: float) -> Tensor:
    """Blur ``(..., H, W)`` along both axes."""
    rows, columns = (blur_matrix(length, sigma, images) for length in images.shape[-2:])
    # Products of small weights would be subnormal too.
    return (rows * (rows > 1e-6)) @ (images @ (columns * (columns > 1e-6)).T)

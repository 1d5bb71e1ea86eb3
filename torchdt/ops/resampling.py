"""Sampling frames at arbitrary positions, with a sharpness that does not depend on the position.

Bicubic interpolation blurs most halfway between pixels, so a slowly drifting frame would flicker.
The frames are therefore first doubled in size by a windowed sinc, and then interpolated.
"""

import torch
from torch import Tensor
from torch.nn.functional import conv2d, grid_sample

from torchdt._core.tracing import has_values

SINC_RADIUS = 8  # pixels; of the Lanczos window, if no low-pass filtering is needed
MAX_RADIUS = 32  # pixels; bounds the cost of filtering for a strong reduction
MARGIN = 2  # pixels kept beyond each border, for the bicubic kernel


def sample_at(frames: Tensor, x: Tensor, y: Tensor, cutoff: Tensor, *, wrap: bool) -> Tensor:
    """Sample ``(N, C, h, w)`` at pixel positions ``(N, H, W)``, which may lie outside the frames.

    Args:
        frames: The frames to sample.
        x: The positions' columns.
        y: The positions' rows.
        cutoff: For each frame, the highest frequency to keep, as a fraction of the Nyquist
            frequency. Below 1 it prevents aliasing, where the positions are over a pixel apart.
        wrap: Whether the frames tile. If not, they are mirrored at their borders.
    """
    radius = (SINC_RADIUS / cutoff.detach().min().sqrt()).ceil().clamp_max(MAX_RADIUS)
    kernels = _half_pixel_kernels(cutoff, radius).repeat_interleave(frames.shape[1], 0)
    doubled = _doubled_width(_doubled_width(frames, kernels, wrap).mT, kernels, wrap).mT
    coordinates = [
        (4 * (folded(position, length, wrap) + MARGIN) + 1) / padded - 1
        for position, length, padded in zip(
            (x, y), reversed(frames.shape[-2:]), reversed(doubled.shape[-2:]), strict=True
        )
    ]
    return grid_sample(doubled, torch.stack(coordinates, -1), "bicubic", "border", False)


def _half_pixel_kernels(cutoff: Tensor, radius: Tensor) -> Tensor:
    """Return the filters ``(N, 2, taps)`` that give the value at a pixel, and half a pixel on."""
    reach = int(radius) if has_values(radius) else MAX_RADIUS
    taps = torch.arange(-reach, reach + 1, device=cutoff.device).to(cutoff)
    offsets = torch.stack([taps, taps - 0.5])
    kernels = (cutoff.view(-1, 1, 1) * offsets).sinc() * (offsets / (radius + 1)).sinc()
    kernels = kernels * (taps.abs() <= radius)
    return kernels / kernels.sum(-1, keepdim=True)


def _doubled_width(frames: Tensor, kernels: Tensor, wrap: bool) -> Tensor:
    """Return ``(N, C, h, 2 (w + 2 MARGIN))``, given a pair of kernels for each plane."""
    width, reach = frames.shape[-1], kernels.shape[-1] // 2 + MARGIN
    columns = folded(torch.arange(-reach, width + reach, device=frames.device), width, wrap)
    planes = frames.index_select(-1, columns.long()).flatten(0, 1).unsqueeze(0)
    phases = conv2d(planes, kernels.reshape(-1, 1, 1, kernels.shape[-1]), groups=len(kernels))
    return phases.view(*frames.shape[:2], 2, *phases.shape[-2:]).movedim(2, -1).flatten(-2)


def folded(position: Tensor, length: int | Tensor, wrap: bool) -> Tensor:
    """Bring positions into a frame that repeats, or that is mirrored at its borders."""
    if wrap:
        return position % length
    return length - 0.5 - ((position + 0.5) % (2 * length) - length).abs()

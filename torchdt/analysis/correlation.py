"""How far in space, and how long in time, a clip stays correlated with itself."""

import math

import torch
from torch import Tensor

from torchdt.ops.thumbnails import evenly_spaced, reduced_size, thumbnails
from torchdt.tensors import divide

SIDE = 64  # pixels along the shorter side, at which a clip is measured


def correlation_length(video: Tensor) -> Tensor:
    """Return the size in pixels of the shapes that move in ``([B,] T, C, H, W)``, or of a still's.

    It is the shift at which their autocorrelation falls to 1/e, averaged over the two axes.
    """
    size = reduced_size(video.shape[-2:], SIDE)
    grey = thumbnails(evenly_spaced(video.detach(), SIDE), size, grey=True, exact=True)
    centred = grey - grey.mean(-4 if video.shape[-4] > 1 else (-2, -1), keepdim=True)
    scale = max(1, min(video.shape[-2:]) / SIDE)
    return (_length_along(centred, -2) + _length_along(centred, -1)) * (scale / 2)


def _length_along(centred: Tensor, dim: int) -> Tensor:
    side = centred.shape[dim]
    spectrum = torch.fft.rfft(centred, 2 * side, dim).abs().square().transpose(dim, -1)
    sums = torch.fft.irfft(spectrum.flatten(0, -2).sum(0))[:side]
    covariance = sums / torch.arange(side, 0, -1, device=sums.device)
    above = divide(covariance, covariance[:1]) > 1 / math.e
    return above.cumprod(0).sum().clamp_min(1)


def decorrelation_time(frames: Tensor, successors: Tensor) -> float:
    """Return the RMS distance between unrelated frames, over that between consecutive ones.

    Smooth motion takes about that many frames to reach an unrelated state. Of a batch, it is the
    mean over the clips.

    Args:
        frames: Flattened frames from all over the clip, ``(..., N, D)``.
        successors: The frame after each, in the same shape.
    """
    unrelated = 2 * torch.cat([frames, successors], -2).var(-2, correction=0).mean(-1)
    consecutive = (successors - frames).square().mean((-2, -1))
    return float(divide(unrelated, consecutive).sqrt().mean())

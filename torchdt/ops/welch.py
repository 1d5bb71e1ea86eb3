"""A video's space-time power spectrum, on a frequency grid that does not depend on its size.

References:
    Welch (1967), IEEE Transactions on Audio and Electroacoustics.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt.ops.periodic import periodic_component
from torchdt.ops.spectra import rfft_multiplicity
from torchdt.tensors import chunk_length

WINDOW_REDUNDANCY = 8  # windows that overlap by half along three axes hold 2³ copies of the video
CHUNKS_AT_ONCE = 4  # elements processed at a time, in multiples of the usual chunk size


def welch_spectra(videos: Sequence[Tensor], window: Sequence[int], group: int) -> list[Tensor]:
    """Return the covariances ``([B,] groups, frequencies, group, group)`` of zero-mean videos.

    They are means over tapered windows that overlap by half, and their traces sum to the variance.
    The windows wrap around the periodic component, so the borders get the same weight as the rest.

    Args:
        videos: Each minus its mean, ``([B,] T, C, H, W)``.
        window: The frames, rows and columns of a window.
        group: The number of channels per covariance matrix. The last group is padded with zeros.
    """
    like = videos[0]
    transforms = [_tapered_dft(side, like, real=axis == 2) for axis, side in enumerate(window)]
    copies = rfft_multiplicity(window[-1], like).repeat(window[0] * window[1]).view(-1, 1, 1)
    return [copies * _half_spectrum(video, window, group, transforms) for video in videos]


def _half_spectrum(
    centred: Tensor, window: Sequence[int], group: int, transforms: Sequence[Tensor]
) -> Tensor:
    dims = [dim for dim, side in zip((-4, -2, -1), window, strict=True) if side > 1]
    if dims:
        centred = periodic_component(centred, dims)
    padded = pad(centred, (0, 0, 0, 0, 0, -centred.shape[-3] % group))
    groups = padded.transpose(-4, -3).unflatten(-4, (-1, group))
    volumes = groups.reshape(-1, *groups.shape[-4:])
    volumes_at_once = chunk_length(
        WINDOW_REDUNDANCY * volumes[0].numel() // CHUNKS_AT_ONCE, centred.device
    )
    parts = [_covariances(part, window, transforms) for part in volumes.split(volumes_at_once)]
    return torch.cat(parts).unflatten(0, groups.shape[:-4])


def _covariances(volumes: Tensor, window: Sequence[int], transforms: Sequence[Tensor]) -> Tensor:
    """Return the mean outer products ``(N, frequencies, G, G)`` of ``(N, G, T, H, W)``.

    Each axis is split into windows just before it is transformed, so the earlier transforms process
    less data. For such short windows a matrix product is faster than an FFT. Complex numbers are
    stored as pairs of reals.
    """
    count, group = volumes.shape[:2]
    x = volumes.flatten(0, 1).unsqueeze(1)  # (items and frequencies, real and imaginary, ...)
    for axis in (2, 1, 0):
        indices = _window_indices(x.shape[2 + axis], window[axis], x.device)
        cut = x.movedim(2 + axis, 2).contiguous().index_select(2, indices.flatten())
        spectra = transforms[axis] @ cut.view(len(x), x.shape[1] * window[axis], -1)
        x = spectra.view(-1, 2, indices.shape[1], *cut.shape[3:]).movedim(2, 2 + axis)
    x = spectra.view(count, group, -1, 2, spectra.shape[-1]).permute(0, 2, 3, 1, 4)
    rows = x.contiguous().flatten(2, 3)
    products = (rows @ rows.mT / rows.shape[-1]).view(
        count, -1, window[1], window[0], 2, group, 2, group
    )
    (rr, ri), (ir, ii) = (
        half.unbind(-2) for half in products.transpose(1, 3).flatten(1, 3).unbind(2)
    )
    return torch.complex(rr + ii, ir - ri)


def _window_indices(length: int, side: int, device: torch.device) -> Tensor:
    """Return the indices ``(side, windows)`` of windows that overlap by half and wrap around."""
    count = math.ceil(length / max(1, side // 2))
    starts = torch.arange(0, count * length, length, device=device) // count
    return (starts + torch.arange(side, device=device).unsqueeze(1)) % length


def _tapered_dft(side: int, like: Tensor, *, real: bool) -> Tensor:
    """Return the tapered DFT as a real matrix.

    Its input is a window's real parts followed, unless ``real``, by the imaginary parts. Its output
    is the real and imaginary part of each frequency in turn.
    """
    times, parts = (torch.arange(n, device=like.device) for n in (side, 2))
    taper = ((times.to(like) + 0.5) * (math.pi / side)).sin()
    steps = times[: side // 2 + 1 if real else side].view(-1, 1, 1, 1) * times % side
    # A quarter turn leads from a real part to an imaginary one.
    quarters = parts.view(2, 1, 1) - parts[: 2 - real].unsqueeze(1)
    matrix = (math.tau * (steps.to(like) / side + quarters / 4)).cos() * taper
    return (matrix / (taper.norm() * math.sqrt(side))).flatten(2).flatten(0, 1)

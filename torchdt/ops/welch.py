"""A video's space-time spectrum on a grid that does not depend on its size (Welch, 1967)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt.ops.periodic import periodic_component
from torchdt.ops.spectra import column_copies
from torchdt.tensors import widened


def welch_spectrum(centred: Tensor, window: Sequence[int], group: int) -> Tensor:
    """Return the covariances ``([B,] groups, frequencies, group, group)`` of a zero-mean video.

    They are means over tapered windows that overlap by half, and their traces sum to the variance.
    The windows wrap around the periodic component, so that the borders count as much as the rest.

    Args:
        centred: The video less its mean, ``([B,] T, C, H, W)``.
        window: The frames, rows and columns of a window.
        group: How many channels share a matrix. The last group is filled with zeros.
    """
    dims = [dim for dim, side in zip((-4, -2, -1), window, strict=True) if side > 1]
    if dims:
        centred = periodic_component(centred, dims)
    x = pad(centred, (0, 0, 0, 0, 0, -centred.shape[-3] % group)).transpose(-4, -3)
    for dim, side in enumerate(window, x.ndim - 3):
        length = x.shape[dim]
        within = torch.arange(side, device=x.device)
        count = math.ceil(length / max(1, side // 2))
        starts = torch.arange(count, device=x.device).unsqueeze(1) * length // count
        x = x.index_select(dim, ((starts + within) % length).flatten())
        x = x.unflatten(dim, (count, side)).movedim(dim + 1, -1)
    tapers = [(math.pi * (torch.arange(n, device=x.device).to(x) + 0.5) / n).sin() for n in window]
    taper = tapers[0].view(-1, 1, 1) * tapers[1].view(-1, 1) * tapers[2]
    spectra = torch.fft.rfftn(x * (taper / taper.norm()), dim=(-3, -2, -1), norm="ortho")

    rows = spectra.flatten(-3).flatten(-4, -2).unflatten(-3, (-1, group)).movedim(-1, -3)
    rows = widened(rows).contiguous()  # (..., groups, frequencies, group, windows)
    copies = column_copies(window[-1], x.device).repeat(window[0] * window[1])
    return rows @ rows.mH * copies.view(-1, 1, 1) / rows.shape[-1]

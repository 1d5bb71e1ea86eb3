"""The structure function: the mean squared difference between pixels a given lag apart."""

import torch
from torch import Tensor


def structure_function(videos: Tensor, reach: tuple[int, int, int]) -> Tensor:
    """Return it for ``(..., T, C, H, W)``, at every lag within ``reach`` in time, height and width.

    Only pairs that lie inside the video count. The result has ``2 × reach + 1`` lags on each axis.
    """
    videos = (videos - videos.mean((-4, -2, -1), keepdim=True)).movedim(-3, 0)
    extent, dims = videos.shape[-3:], (-3, -2, -1)
    padded = [n + r + -(n + r) % 8 for n, r in zip(extent, reach, strict=True)]
    power = sum(
        torch.view_as_real(torch.fft.rfftn(x, padded, dims)).square().sum(-1) for x in videos
    )
    products, squares = torch.fft.irfftn(power, padded, dims), videos.square().sum(0)
    pairs = videos.new_full((), len(videos))
    for dim, length, most in zip(dims, extent, reach, strict=True):
        lags = torch.arange(-most, most + 1, device=videos.device)
        partners = torch.arange(length, device=lags.device).unsqueeze(1) + lags
        has_partner = ((partners >= 0) & (partners < length)).to(videos.dtype)
        products = products.index_select(dim, lags % padded[dim])
        squares = (squares.movedim(dim, -1) @ has_partner).movedim(-1, dim)
        pairs = pairs.unsqueeze(-1) * has_partner.sum(0)
    return ((squares + squares.flip(dims) - 2 * products) / pairs).clamp_min(0)


def with_midpoints(table: Tensor, dim: int) -> Tensor:
    """Double the resolution along an axis, by cubic interpolation. The ends stay where they are."""
    table = table.movedim(dim, -1)
    wide = torch.cat([table[..., :1], table, table[..., -1:]], -1)
    middles = (9 * (wide[..., 1:-2] + wide[..., 2:-1]) - wide[..., :-3] - wide[..., 3:]) / 16
    merged = torch.stack([table[..., :-1], middles], -1).flatten(-2)
    return torch.cat([merged, table[..., -1:]], -1).movedim(-1, dim)

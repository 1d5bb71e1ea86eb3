"""Splitting a video into cells, each of which gets its own histogram, and comparing histograms."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdt._core.tracing import require
from torchdt.checks import check_extent, check_tensor
from torchdt.tensors import as_float, divide

Window = Sequence[int]


def split_into_cells(videos: Tensor, window: Window, halo: Sequence[int] = (0, 0, 0)) -> Tensor:
    """Cut ``(N, T, C, H, W)`` into ``(N, T/t, H/h, W/w, t, C, h, w)``.

    If the videos are padded by ``halo``, so is each cell, with its real surroundings.
    """
    window = check_extent(window, "window")
    extent = tuple(videos.shape[dim] - 2 * x for dim, x in zip((1, 3, 4), halo, strict=True))
    if any(length % side for length, side in zip(extent, window, strict=True)):
        raise ValueError(
            f"window {window} must divide the video's frames, rows and columns {extent}; "
            "crop the video, or choose another window"
        )
    for dim, side, margin in zip((1, 3, 4), window, halo, strict=True):
        videos = videos.unfold(dim, side + 2 * margin, side)
    return videos.permute(0, 1, 3, 4, 5, 2, 6, 7)


def chi_square(a: Tensor, b: Tensor) -> Tensor:
    r"""Return the χ² distance :math:`\sum_i (a_i - b_i)^2 / (a_i + b_i)` along the last axis.

    The other axes broadcast. A bin that is empty in both adds nothing. Differentiable in both.

    Example:
        >>> known = dt.functional.lbp_histogram(torch.rand(5, 16, 16))
        >>> dt.functional.chi_square(known[:2, None], known).argmin(1)  # all pairs
        tensor([0, 1])
    """
    for name, histogram in (("a", a), ("b", b)):
        is_count = isinstance(histogram, Tensor) and histogram.dtype == torch.long
        check_tensor(histogram.float() if is_count else histogram, name, "bins")
        require(
            (histogram >= 0) & histogram.isfinite(),
            f"{name} must hold histograms, whose values are finite and not negative",
        )
    pairs = zip(reversed(a.shape), reversed(b.shape), strict=False)
    if a.shape[-1] != b.shape[-1] or any(m != n and 1 not in (m, n) for m, n in pairs):
        raise ValueError(
            f"a and b must have the same number of bins, and other axes that broadcast; got "
            f"{tuple(a.shape)} and {tuple(b.shape)}. For all pairs, pass a[:, None]"
        )
    a, b = (as_float(x if x.is_floating_point() else x.float()) for x in (a, b))
    return divide((a - b).square(), a + b).sum(-1)

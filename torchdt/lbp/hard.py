"""Local binary patterns (Ojala et al., 2002) and LBP-TOP (Zhao and Pietikäinen, 2007).

Borders are padded by replication. Codes are ``uint8`` up to 8 points, ``int32`` up to 31 and
``int64`` up to 63. These are the values of ``mapping``, each with its number of bins at 8 points
and its name in scikit-image:

- ``"plain"``: 256, ``default``
- ``"uniform"``: 59, ``nri_uniform``
- ``"rotation_invariant"``: 36, ``ror``
- ``"uniform_rotation_invariant"``: 10, ``uniform``
"""

from functools import reduce

import torch
from torch import Tensor

from torchdt._core.tracing import is_plain
from torchdt.lbp.cells import Window, split_into_cells
from torchdt.lbp.circles import Circles, Points, Radius
from torchdt.lbp.mappings import bin_count, map_codes, to_bins
from torchdt.tensors import as_float, grouped


def lbp(image: Tensor, points: int = 8, radius: float = 1, *, mapping: str = "plain") -> Tensor:
    """Return integer codes whose bit ``p`` is set if neighbour ``p`` is at least the centre pixel.

    Args:
        image: The images, ``(..., H, W)``. The result has the same shape.
        points: How many neighbours lie on the circle, counted anticlockwise from the right.
        radius: The radius of the circle, in pixels.
        mapping: How codes are merged: ``"plain"``, ``"uniform"``, ``"rotation_invariant"`` or
            ``"uniform_rotation_invariant"``.

    Example:
        >>> ramp = torch.arange(5.0).expand(5, 5)  # brighter to the right
        >>> f"{dt.functional.lbp(ramp, points=4)[2, 2]:04b}"  # down, left, up, right
        '1011'

    References:
        Ojala, Pietikäinen and Mäenpää (2002), IEEE Transactions on Pattern Analysis and Machine
        Intelligence. https://doi.org/10.1109/TPAMI.2002.1017623

        Lizarraga-Morales, Guo, Zhao, Pietikäinen and Sanchez-Yanez (2014), EURASIP Journal on Image
        and Video Processing.
    """
    circles, videos = Circles.of_image(image, points, radius)
    return map_codes(_codes(videos, circles), points, mapping).view(image.shape)


def lbp_top(
    video: Tensor, points: Points = 8, radius: Radius = 1, *, mapping: str = "plain"
) -> Tensor:
    """Return the codes of the planes XY, XT and YT, ``(..., 3, T, C, H, W)``.

    On XT and YT, time takes the place of an image's rows.

    Args:
        video: The videos, ``(..., T, C, H, W)``.
        points: How many neighbours lie on a circle: one number, or one for each plane.
        radius: The radius of the circles: one number, or one for each of the axes ``(T, H, W)``.
        mapping: How codes are merged, as in :func:`lbp`.

    Example:
        >>> dt.functional.lbp_top(torch.rand(10, 1, 16, 16)).shape
        torch.Size([3, 10, 1, 16, 16])

    References:
        Zhao and Pietikäinen (2007), IEEE Transactions on Pattern Analysis and Machine Intelligence.
        https://doi.org/10.1109/TPAMI.2007.1110

        Lizarraga-Morales, Guo, Zhao, Pietikäinen and Sanchez-Yanez (2014), EURASIP Journal on Image
        and Video Processing.
    """
    circles, videos = Circles.of_video(video, points, radius)
    codes = _codes(videos, circles)
    if mapping != "plain":
        planes = zip(codes.unbind(1), circles.points, strict=True)
        codes = torch.stack([map_codes(plane, count, mapping) for plane, count in planes], 1)
    return codes.view(*video.shape[:-4], *codes.shape[1:])


def lbp_histogram(
    image: Tensor, points: int = 8, radius: float = 1, *, mapping: str = "plain"
) -> Tensor:
    """Return the fraction of pixels with each :func:`lbp` code, ``(..., bins)``.

    The bins are in ascending order of code.

    Example:
        >>> dt.functional.lbp_histogram(torch.rand(16, 16), mapping="uniform").shape
        torch.Size([59])
    """
    circles, videos = Circles.of_image(image, points, radius)
    return _histograms(_codes(videos, circles), circles, mapping, videos).view(
        *image.shape[:-2], -1
    )


def lbp_top_histogram(
    video: Tensor,
    points: Points = 8,
    radius: Radius = 1,
    *,
    mapping: str = "plain",
    window: Window | None = None,
) -> Tensor:
    """Return the fraction of voxels with each :func:`lbp_top` code, ``(..., 3, C, bins)``.

    If a plane has fewer points than the others, its histogram is padded with empty bins. With
    ``window=(t, h, w)``, which must divide the video, each cell of that extent gets its own
    histogram: ``(..., T/t, H/h, W/w, 3, C, bins)``.

    Example:
        >>> dt.functional.lbp_top_histogram(torch.rand(10, 1, 16, 16)).shape
        torch.Size([3, 1, 256])
    """
    circles, videos = Circles.of_video(video, points, radius)
    codes = _codes(videos, circles)
    if window is not None:
        cells = split_into_cells(codes.flatten(0, 1), window)
        codes = cells.unflatten(0, codes.shape[:2]).movedim(1, -5)
    histograms = _histograms(codes, circles, mapping, videos)
    return histograms.view(*video.shape[:-4], *histograms.shape[1:])


def _code_dtype(points: int) -> torch.dtype:
    if points <= 8:
        return torch.uint8
    return torch.int32 if points <= 31 else torch.int64


def _codes(videos: Tensor, circles: Circles) -> Tensor:
    """Return the plain codes ``(N, planes, T, C, H, W)``."""
    return (
        _codes_in_chunks(videos, circles) if is_plain(videos) else _codes_at_once(videos, circles)
    )


def _codes_at_once(videos: Tensor, circles: Circles) -> Tensor:
    """Compute the codes out of place, so that a compiler can fuse them and ``vmap`` batch them."""
    padded, dtype = circles.padded(videos.detach()), _code_dtype(max(circles.points))
    # A compiler vectorises floats best, and float32 holds integers of up to 24 bits exactly.
    one = padded.new_ones((), dtype=torch.float32 if max(circles.points) <= 24 else dtype)
    planes = []
    for plane in range(len(circles.points)):
        bits = enumerate(circles.differences(padded, plane))
        planes.append(
            reduce(torch.add, [(one * 2**position).where(d >= 0, 0) for position, (d, _) in bits])
        )
    return torch.stack([codes.to(dtype) for codes in planes], 1)


def _codes_in_chunks(videos: Tensor, circles: Circles) -> Tensor:
    dtype = _code_dtype(max(circles.points))
    codes = videos.new_empty(len(videos), len(circles.points), *videos.shape[1:], dtype=dtype)
    for items, frames, padded in circles.chunks(videos.detach()):
        bit = torch.empty(codes[items, 0, frames].shape, dtype=padded.dtype, device=padded.device)
        for plane in range(len(circles.points)):
            target = codes[items, plane, frames]
            # Accumulate each byte in floating point, where comparing and adding are vectorised.
            for byte, group in enumerate(grouped(circles.differences(padded, plane), 8)):
                first, *others = (difference for difference, _ in group)
                total = torch.ge(first, 0, out=torch.empty_like(bit))
                for position, difference in enumerate(others, 1):
                    total.add_(torch.ge(difference, 0, out=bit), alpha=2**position)
                if byte:
                    target.add_(total.to(dtype), alpha=256**byte)
                else:
                    target.copy_(total)
    return codes


def _histograms(codes: Tensor, circles: Circles, mapping: str, like: Tensor) -> Tensor:
    """Turn plain codes ``(..., planes, T, C, H, W)`` into fractions ``(..., planes, C, bins)``."""
    bins = max(bin_count(points, mapping) for points in circles.points)
    codes = codes.transpose(-4, -3)
    counts = codes.new_zeros(*codes.shape[:-3], bins, dtype=torch.long)
    for plane, points in enumerate(circles.points):
        index = to_bins(codes.select(-5, plane).flatten(-3), points, mapping)
        counts.select(-3, plane).scatter_add_(-1, index, index.new_ones(()).expand_as(index))
    return counts.to(as_float(like[..., :0]).dtype) / index.shape[-1]

"""Local binary patterns (Ojala et al., 2002) and LBP-TOP (Zhao and Pietikäinen, 2007).

Borders are padded by replication. Codes are ``uint8`` up to 8 points, ``int32`` up to 31 and
``int64`` up to 63. These are the values of ``mapping``, each with its number of bins at 8 points
and its name in scikit-image:

- ``"plain"``: 256, ``default``
- ``"uniform"``: 59, ``nri_uniform``
- ``"rotation_invariant"``: 36, ``ror``
- ``"uniform_rotation_invariant"``: 10, ``uniform``
"""

import torch
from torch import Tensor

from torchdt._core.tracing import is_plain
from torchdt.lbp.cells import Window, split_into_cells
from torchdt.lbp.circles import Circles, Points, Radius
from torchdt.lbp.mappings import bin_count, map_codes, to_bins
from torchdt.tensors import as_float

MAX_FLOAT_POINTS = 24  # float32 holds integers of this many bits exactly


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
    histograms = _histograms(_codes(videos, circles), circles, mapping, videos)
    return histograms.view(*image.shape[:-2], -1)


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
    videos, dtype = videos.detach(), _code_dtype(max(circles.points))
    planes = range(len(circles.points))
    if not is_plain(videos):  # in one piece, which a compiler can fuse and `vmap` can batch
        padded = circles.padded(videos)
        return torch.stack([_plane_codes(padded, circles, plane).to(dtype) for plane in planes], 1)
    codes = videos.new_empty(len(videos), len(planes), *videos.shape[1:], dtype=dtype)
    for items, frames, padded in circles.chunks(videos):
        for plane in planes:
            found = _plane_codes(padded, circles, plane)
            # Floats convert to bytes several times faster by way of a wider integer.
            codes[items, plane, frames] = found.short() if dtype == torch.uint8 else found
    return codes


def _plane_codes(padded: Tensor, circles: Circles, plane: int) -> Tensor:
    """Sum the bits of one plane's codes, as floats if that is exact, since they are vectorised."""
    dtype = padded.dtype if circles.points[plane] <= MAX_FLOAT_POINTS else torch.int64
    differences = (difference for difference, _ in circles.differences(padded, plane))
    first = next(differences)
    buffer = torch.empty_like(first, dtype=dtype)
    codes = _bit(first, torch.empty_like(buffer))
    for position, difference in enumerate(differences, 1):
        codes.add_(_bit(difference, buffer), alpha=2**position)
    return codes


def _bit(difference: Tensor, buffer: Tensor) -> Tensor:
    """Return 1 where the difference is not negative, and else 0, in the buffer's dtype."""
    if is_plain(difference):  # several times faster than going through booleans
        return torch.ge(difference, 0, out=buffer)
    return buffer.new_ones(()).where(difference >= 0, 0)


def _histograms(codes: Tensor, circles: Circles, mapping: str, like: Tensor) -> Tensor:
    """Turn plain codes ``(..., planes, T, C, H, W)`` into fractions ``(..., planes, C, bins)``."""
    bins = max(bin_count(points, mapping) for points in circles.points)
    codes = codes.transpose(-4, -3)
    counts = codes.new_zeros(*codes.shape[:-3], bins, dtype=torch.long)
    for plane, points in enumerate(circles.points):
        index = to_bins(codes.select(-5, plane).flatten(-3), points, mapping)
        counts.select(-3, plane).scatter_add_(-1, index, index.new_ones(()).expand_as(index))
    return counts.to(as_float(like[..., :0]).dtype) / index.shape[-1]

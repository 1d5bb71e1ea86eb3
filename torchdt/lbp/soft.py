"""Differentiable local binary patterns: each comparison becomes ``sigmoid(difference / T)``.

As the temperature ``T`` tends to zero they converge to the hard patterns, except at ties, where a
soft bit is ½. All are differentiable in the input and the temperature.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdt._core.tracing import require
from torchdt.checks import check_positive
from torchdt.lbp.cells import Window, split_into_cells
from torchdt.lbp.circles import Circles, Points, Radius
from torchdt.lbp.counts import soft_counts
from torchdt.lbp.mappings import bin_count, check_table, to_bins
from torchdt.tensors import as_float, full_precision

TEMPERATURE = 0.02  # on values in [0, 1]: about five grey levels of an 8-bit image


@full_precision()
def soft_lbp(
    image: Tensor, points: int = 8, radius: float = 1, *, temperature: float | Tensor = TEMPERATURE
) -> Tensor:
    """Return the probability of each bit of ``lbp``, ``(..., points, H, W)``.

    Example:
        >>> dt.functional.soft_lbp(torch.zeros(5, 5), points=4)[:, 2, 2]  # all ties
        tensor([0.5000, 0.5000, 0.5000, 0.5000])
    """
    circles, videos = Circles.of_image(image, points, radius)
    return _bits(videos, circles, temperature).view(*image.shape[:-2], points, *image.shape[-2:])


@full_precision()
def soft_lbp_top(
    video: Tensor,
    points: Points = 8,
    radius: Radius = 1,
    *,
    temperature: float | Tensor = TEMPERATURE,
) -> Tensor:
    """Return the probability of each bit of ``lbp_top``, ``(..., 3, points, T, C, H, W)``.

    If a plane has fewer points than the others, its bits are padded with zeros.

    Example:
        >>> dt.functional.soft_lbp_top(torch.rand(10, 1, 16, 16)).shape
        torch.Size([3, 8, 10, 1, 16, 16])
    """
    circles, videos = Circles.of_video(video, points, radius)
    return _bits(videos, circles, temperature).view(*video.shape[:-4], 3, -1, *video.shape[-4:])


@full_precision()
def soft_lbp_histogram(
    image: Tensor,
    points: int = 8,
    radius: float = 1,
    *,
    temperature: float | Tensor = TEMPERATURE,
    mapping: str = "plain",
) -> Tensor:
    """Return the expected ``lbp_histogram`` under independent soft bits, ``(..., bins)``.

    Example:
        >>> image = torch.rand(16, 16, requires_grad=True)
        >>> dt.functional.soft_lbp_histogram(image)[0].backward()
    """
    circles, videos = Circles.of_image(image, points, radius)
    return histograms_of(videos, circles, temperature, mapping).view(*image.shape[:-2], -1)


@full_precision()
def soft_lbp_top_histogram(
    video: Tensor,
    points: Points = 8,
    radius: Radius = 1,
    *,
    temperature: float | Tensor = TEMPERATURE,
    mapping: str = "plain",
    window: Window | None = None,
) -> Tensor:
    """Return the expected ``lbp_top_histogram`` under soft bits, ``(..., 3, C, bins)``.

    With ``window=(t, h, w)``, each cell gets its own: ``(..., T/t, H/h, W/w, 3, C, bins)``.

    Example:
        >>> video = torch.rand(6, 1, 16, 16, requires_grad=True)
        >>> dt.functional.soft_lbp_top_histogram(video)[..., 0].sum().backward()
    """
    circles, videos = Circles.of_video(video, points, radius)
    histograms = histograms_of(videos, circles, temperature, mapping, window)
    return histograms.view(*video.shape[:-4], *histograms.shape[1:])


class _SoftHistogram(nn.Module):
    def __init__(
        self,
        points: Points = 8,
        radius: Radius = 1,
        *,
        temperature: float = TEMPERATURE,
        mapping: str = "plain",
    ) -> None:
        super().__init__()
        self.options: dict[str, Any] = {"points": points, "radius": radius, "mapping": mapping}
        logarithm = math.log(check_positive(temperature, "temperature"))
        self.log_temperature = nn.Parameter(torch.tensor(logarithm))

    @property
    def temperature(self) -> Tensor:
        return as_float(self.log_temperature).exp()


class SoftLBP(_SoftHistogram):
    """``soft_lbp_histogram`` as a layer, whose one parameter is the temperature's logarithm.

    Example:
        >>> dt.SoftLBP(mapping="uniform")(torch.rand(2, 3, 16, 16)).shape
        torch.Size([2, 3, 59])
    """

    def forward(self, image: Tensor) -> Tensor:
        return soft_lbp_histogram(image, temperature=self.temperature, **self.options)


class SoftLBPTop(_SoftHistogram):
    """``soft_lbp_top_histogram`` as a layer, whose one parameter is the temperature's logarithm.

    Example:
        >>> dt.SoftLBPTop(mapping="uniform")(torch.rand(2, 6, 1, 16, 16)).shape
        torch.Size([2, 3, 1, 59])

    References:
        Lizarraga-Morales, Guo, Zhao, Pietikäinen and Sanchez-Yanez (2014), EURASIP Journal on Image
        and Video Processing.
    """

    def forward(self, video: Tensor) -> Tensor:
        return soft_lbp_top_histogram(video, temperature=self.temperature, **self.options)


def _check_temperature(temperature: float | Tensor) -> None:
    if not isinstance(temperature, Tensor):
        check_positive(temperature, "temperature")
    elif temperature.numel() != 1:
        raise ValueError(f"temperature must be one positive number, got {temperature.numel()}")
    else:
        require(temperature > 0, "temperature must be one positive number")


def _bits(videos: Tensor, circles: Circles, temperature: float | Tensor) -> Tensor:
    _check_temperature(temperature)
    padded, planes = circles.padded(videos), []
    for plane, points in enumerate(circles.points):
        logits = [part * factor for part, factor in circles.differences(padded, plane)]
        bits = (torch.stack(logits, 1) / temperature).sigmoid()  # (N, points, T, C, H, W)
        planes.append(pad(bits, (0, 0) * 4 + (0, max(circles.points) - points)))
    return torch.stack(planes, 1).contiguous()


def histograms_of(
    videos: Tensor,
    circles: Circles,
    temperature: float | Tensor,
    mapping: str,
    window: Window | None = None,
) -> Tensor:
    """Return the histograms ``(N, [cells,] planes, C, bins)`` of videos ``(N, T, C, H, W)``."""
    _check_temperature(temperature)
    check_table(max(circles.points), "a soft histogram", "or use the hard histogram")
    bins = max(bin_count(points, mapping) for points in circles.points)
    padded = circles.padded(videos) / temperature
    if window is not None:
        padded = split_into_cells(padded, window, circles.halo)
    counts = soft_counts(padded.transpose(-4, -3), circles)
    planes = []
    for plain, points in zip(counts.unbind(-2), circles.points, strict=True):
        index = to_bins(torch.arange(2**points, device=plain.device), points, mapping)
        empty = plain.new_zeros(*plain.shape[:-1], bins)
        planes.append(empty.index_add(plain.ndim - 1, index, plain[..., : 2**points]))
    return torch.stack(planes, -3) / math.prod(window or (videos.shape[1], *videos.shape[3:]))

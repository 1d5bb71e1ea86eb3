"""Differentiable local binary patterns: each comparison becomes ``sigmoid(difference / T)``.

As the temperature ``T`` falls they equal the hard ones, except at ties, where a soft bit is ½.
Gradients reach the input and the temperature.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from torchdt.checks import check_positive
from torchdt.lbp.circles import Circles, Points, Radius
from torchdt.lbp.mappings import bin_count, check_table, to_bins
from torchdt.tensors import as_float, full_precision, has_values

# About five levels of an 8-bit image.
TEMPERATURE = 0.02


@full_precision()
def soft_lbp(
    image: Tensor, points: int = 8, radius: float = 1, *, temperature: float | Tensor = TEMPERATURE
) -> Tensor:
    """Return the probability of each bit of ``lbp``, ``(..., points, H, W)``."""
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

    Planes with fewer points than others end in zeros.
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
    """Return the expected ``lbp_histogram`` under independent soft bits, ``(..., bins)``."""
    circles, videos = Circles.of_image(image, points, radius)
    return _histograms(videos, circles, temperature, mapping).view(*image.shape[:-2], -1)


@full_precision()
def soft_lbp_top_histogram(
    video: Tensor,
    points: Points = 8,
    radius: Radius = 1,
    *,
    temperature: float | Tensor = TEMPERATURE,
    mapping: str = "plain",
) -> Tensor:
    """Return the expected ``lbp_top_histogram`` under soft bits, ``(..., 3, C, bins)``."""
    circles, videos = Circles.of_video(video, points, radius)
    histograms = _histograms(videos, circles, temperature, mapping)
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
    """``soft_lbp_histogram`` as a layer, whose one parameter is the temperature's logarithm."""

    def forward(self, image: Tensor) -> Tensor:
        return soft_lbp_histogram(image, temperature=self.temperature, **self.options)


class SoftLBPTop(_SoftHistogram):
    """``soft_lbp_top_histogram`` as a layer, whose one parameter is the temperature's logarithm."""

    def forward(self, video: Tensor) -> Tensor:
        return soft_lbp_top_histogram(video, temperature=self.temperature, **self.options)


def _check_temperature(temperature: float | Tensor) -> None:
    if not isinstance(temperature, Tensor):
        check_positive(temperature, "temperature")
    elif temperature.numel() != 1 or (has_values(temperature) and not temperature > 0):
        raise ValueError(f"temperature must be one positive number, got {temperature}")


def _plane_bits(
    padded: Tensor, circles: Circles, plane: int, temperature: float | Tensor
) -> Tensor:
    differences = [part * factor for part, factor in circles.differences(padded, plane)]
    return (torch.stack(differences, 1) / temperature).sigmoid()


def _bits(videos: Tensor, circles: Circles, temperature: float | Tensor) -> Tensor:
    _check_temperature(temperature)
    most = max(circles.points)
    rows: dict[int, list[Tensor]] = {}
    for items, _, padded in circles.chunks(videos):
        planes = []
        for plane, points in enumerate(circles.points):
            bits = _plane_bits(padded, circles, plane, temperature)  # (N, points, T, C, H, W)
            planes.append(pad(bits, (0, 0) * 4 + (0, most - points)))
        rows.setdefault(items.start, []).append(torch.stack(planes, 1))
    return torch.cat([torch.cat(row, 3) for row in rows.values()]).contiguous()


def _histograms(
    videos: Tensor, circles: Circles, temperature: float | Tensor, mapping: str
) -> Tensor:
    _check_temperature(temperature)
    check_table(max(circles.points), "a soft histogram", "or use the hard histogram")
    bins = max(bin_count(points, mapping) for points in circles.points)

    @full_precision()
    def counts(padded: Tensor, plane: int, temperature: float | Tensor) -> Tensor:
        """Sum the outer product of two half-codes' distributions, as a matrix product."""
        bits = _plane_bits(padded, circles, plane, temperature).movedim(3, 1).flatten(3)
        low, high = map(_distribution, bits.tensor_split(2, 2))  # (N, C, codes, voxels)
        plain = (high @ low.mT).flatten(2)
        every = torch.arange(plain.shape[-1], device=plain.device)
        index = to_bins(every, circles.points[plane], mapping)
        return plain.new_zeros(*plain.shape[:2], bins).index_add(2, index, plain)

    rows: dict[int, Tensor] = {}
    for items, _, padded in circles.chunks(videos):
        # Recomputed in the backward pass, so that only the chunk itself is kept.
        planes = [
            checkpoint(
                counts, padded, plane, temperature, use_reentrant=False, preserve_rng_state=False
            )
            for plane in range(len(circles.points))
        ]
        rows[items.start] = torch.stack(planes, 1) + rows.get(items.start, 0)
    return torch.cat(list(rows.values())) / (videos.shape[1] * math.prod(videos.shape[3:]))


def _distribution(bits: Tensor) -> Tensor:
    """Turn bit probabilities ``(..., P, V)`` into those of the codes, ``(..., 2^P, V)``."""
    codes = bits.new_ones(*bits.shape[:-2], 1, bits.shape[-1])
    for bit in bits.unbind(-2):
        ones = codes * bit.unsqueeze(-2)
        codes = torch.cat([codes - ones, ones], -2)
    return codes

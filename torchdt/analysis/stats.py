"""``ClipStats``: every measurement of a clip, each computed at most once, on one reduced copy."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdt.analysis.correlation import SIDE, correlation_length, decorrelation_time
from torchdt.analysis.solids import Solids, small_copy
from torchdt.ops.blur import blurred
from torchdt.ops.thumbnails import (
    area_means,
    grey_thumbnails,
    reduced_size,
    thumbnails,
    white_level,
)
from torchdt.tensors import divide, full_precision

SAMPLED_FRAMES = 64  # evenly spaced; the reduced copy also holds the frame after each
COPY_SIDE = 3 * SIDE  # pixels; the copy skips rows and columns for as long as this many remain
KURTOSIS_SIDE = 4 * SIDE  # pixels, at most: grain shows only at a finer scale
MOTION_CELLS = 8  # cells along each side, whose motion is compared
REGIONS = 4  # regions along each side, whose colours and grain are compared
MIN_PERSISTENCE = 0.5  # fraction of a colour difference that must be static for it to count

Result = TypeVar("Result")


class Stationarity(NamedTuple):
    """How far a clip is from looking the same all over the frame."""

    static_edges: float
    """The fraction of the edge energy that both halves of the clip have in the same place."""
    static_contrast: float
    """The same fraction, of the contrast."""
    moving_area: float
    """1 if all parts of the frame vary equally, and else about the fraction that varies."""
    colour_contrast: float
    """The persistent RMS difference in colour between large regions."""


def _measurement(method: Callable[["ClipStats"], Result]) -> "cached_property[Result]":
    return cached_property(full_precision()(method))


class ClipStats:
    """The measurements of ``([B,] T, C, H, W)``. Of a batch, a float is the mean over its clips.

    Each is computed on first use. The time and memory of most do not grow with the clip's length.
    """

    def __init__(self, video: Tensor, fps: float = 25) -> None:
        self.video, self.fps = video, fps
        self.frames = video.shape[-4]
        self.size = video.shape[-2], video.shape[-1]

    @_measurement
    def stationarity(self) -> Stationarity:
        """Over the whole frame."""
        grey, spreads = self._grey, self._cell_variances.sqrt()
        return _as_stationarity(
            _static_fraction(_edges(grey)),
            _static_fraction((grey - grey.mean((-2, -1), keepdim=True)).flatten(-2)),
            divide(spreads.mean((-2, -1)).square(), self._cell_variances.mean((-2, -1))),
            _persistent_rms(_region_colours(self._colours)),
        )

    @_measurement
    def row_stationarity(self) -> Stationarity:
        """Along the rows only, after each row's mean has been removed."""
        grey = self._grey - self._grey.mean((-3, -1), keepdim=True)
        colours = self._colours - self._colours.mean((-4, -1), keepdim=True)
        spreads = self._cell_variances.sqrt()
        return _as_stationarity(
            _static_fraction(_edges(grey)),
            _static_fraction(grey.flatten(-2)),
            divide(spreads.mean(-1).square().mean(-1), self._cell_variances.mean((-2, -1))),
            _persistent_rms(_region_colours(colours)),
        )

    @_measurement
    def hue_contrast(self) -> float:
        """The ``colour_contrast`` that remains without the clip's principal colour direction."""
        pixels = self._colours.transpose(-4, -3).flatten(-3)
        pixels = pixels - pixels.mean(-1, keepdim=True)
        principal = torch.linalg.eigh(pixels @ pixels.mT).eigenvectors[..., None, :, -1:]
        regions = _region_colours(self._colours)
        return _batch_mean(_persistent_rms(regions - principal @ (principal.mT @ regions)))

    @_measurement
    def region_spreads(self) -> tuple[float, float]:
        """The RMS difference of the colours between large regions, and within them."""
        pixels = thumbnails(self._copy[:, :, 0], (SIDE, SIDE))
        between = _region_colours(self._colours).square().mean()
        within = pixels.var((-2, -1), correction=0).mean() - between
        return float(between.sqrt()), float(within.relu().sqrt())

    @_measurement
    def kurtosis(self) -> float:
        """The kurtosis of the differences between neighbouring pixels; 3 for a Gaussian field."""
        frames = self._copy[:, :, 0]
        fine = grey_thumbnails(frames, min(1, KURTOSIS_SIDE / min(frames.shape[-2:])))
        energies = [fine.diff(dim=dim).square().flatten(1) for dim in (-2, -1)]
        ratios = [divide(e.square().mean(-1), e.mean(-1).square()) for e in energies]
        return _batch_mean(torch.stack(ratios))

    @_measurement
    def decorrelation_time(self) -> float:
        """About how many frames the clip takes to change completely; 0 for a still."""
        if self.frames == 1:
            return 0
        # The last sampled frame is the clip's last, and has no successor.
        return decorrelation_time(*self._grey_pairs[:, :-1].flatten(-2).unbind(2))

    @_measurement
    def correlation_length(self) -> float:
        """The size of the shapes that move, or of a still's shapes, in the clip's pixels."""
        frames = self._copy[:, :, 0]
        return float(correlation_length(frames)) * min(self.size) / min(frames.shape[-2:])

    @_measurement
    def perspective(self) -> float:
        """The change in the log grain of the motion, from one side to the opposite."""
        frames = self._copy[:, :, 0]
        grey = grey_thumbnails(frames, min(1, COPY_SIDE / min(frames.shape[-2:])))
        change = grey - grey.mean(1, keepdim=True)
        smooth = blurred(change, 1)
        fine, coarse = (x.square().mean(1) for x in (change - smooth, smooth - blurred(change, 3)))
        trends = []
        for strips in ((REGIONS, 1), (1, REGIONS)):
            ratios = divide(area_means(fine, strips), area_means(coarse, strips))
            grain = ratios.flatten(1).log() / 2
            ramp = torch.linspace(-0.5, 0.5, REGIONS, device=grain.device).to(grain)
            trends.append(_batch_mean((grain @ ramp).abs().nan_to_num(0, 0) / (ramp @ ramp)))
        return max(trends)

    @_measurement
    def small(self) -> Tensor:
        """The :func:`small_copy` of each clip, ``(B, T, C, h, w)``. It has every frame."""
        return torch.stack([*map(small_copy, self.video.reshape(-1, *self.video.shape[-4:]))])

    @_measurement
    def solids(self) -> list[Solids]:
        """The solid objects of each clip."""
        return [Solids(clip, self.fps) for clip in self.small]

    @cached_property
    def _copy(self) -> Tensor:
        """The sampled frames, each with its successor: ``(B, N, 2, C, h, w)``, in their dtype."""
        stride, last = max(1, min(self.size) // COPY_SIDE), self.frames - 1
        video = self.video.detach()
        clips = video if video.ndim == 5 else video.unsqueeze(0)
        rows, columns = (slice(min(stride // 2, n - 1), None, stride) for n in self.size)
        count = min(self.frames, SAMPLED_FRAMES)
        times = [round(k * last / max(1, count - 1)) for k in range(count)]
        frames = [clips[:, min(t + k, last), :, rows, columns] for t in times for k in (0, 1)]
        return torch.stack(frames, 1).unflatten(1, (count, 2))

    @cached_property
    def _grey_pairs(self) -> Tensor:
        """The copy in grey, at ``SIDE``: ``(B, N, 2, h, w)``."""
        size = reduced_size(self.size, SIDE)
        return thumbnails(self._copy, size, grey=True, exact=True).squeeze(-3)

    @property
    def _grey(self) -> Tensor:
        """The sampled frames in grey, ``(B, N, h, w)``."""
        return self._grey_pairs[:, :, 0]

    @cached_property
    def _colours(self) -> Tensor:
        """The sampled frames ``(B, N, C, h, w)`` over their white, at 4 pixels to a region."""
        frames = self._copy[:, :, 0]
        white = white_level(frames).view(-1, 1, 1, 1, 1)
        return thumbnails(frames, (4 * REGIONS, 4 * REGIONS)) / white

    @cached_property
    def _cell_variances(self) -> Tensor:
        """The pixels' variance over time, averaged in each cell: ``(B, cells, cells)``."""
        variances = self._grey.var(1, correction=0, keepdim=True)
        return area_means(variances, (MOTION_CELLS, MOTION_CELLS)).squeeze(1)


def _batch_mean(values: Tensor) -> float:
    return float(values.nan_to_num(0).mean())


def _as_stationarity(*values: Tensor) -> Stationarity:
    return Stationarity._make(map(_batch_mean, values))


def _edges(grey: Tensor) -> Tensor:
    return torch.cat([grey.diff(dim=dim).flatten(-2) for dim in (-2, -1)], -1)


def _static_fraction(values: Tensor) -> Tensor:
    """Return the fraction of the energy of ``(..., T, D)`` common to both halves of the time."""
    early, late = (half.mean(-2) for half in values.tensor_split(2, -2))
    return divide((early * late).mean(-1), values.square().mean((-2, -1)))


def _region_colours(colours: Tensor) -> Tensor:
    """Return each region's colour minus its frame's, ``(B, N, C, regions)``."""
    regions = thumbnails(colours, (REGIONS, REGIONS)).flatten(-2)
    return regions - regions.mean(-1, keepdim=True)


def _persistent_rms(regions: Tensor) -> Tensor:
    """Return the RMS of the static part of the regions' colours, or 0 if they mostly change."""
    static = _static_fraction(regions.flatten(-2))
    return (static * (static > MIN_PERSISTENCE) * regions.square().mean((-3, -2, -1))).sqrt()

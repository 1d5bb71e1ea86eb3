"""Finding objects that pass through a fixed view, as outliers of each pixel's colour.

A *track* is a set of outliers that is connected in space and time. Foam, cloud and flames make
tracks too, so each track is then tested for what only a solid object has.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt.ops.blur import blurred
from torchdt.ops.morphology import connected_components, dilate, erode, opened
from torchdt.ops.thumbnails import evenly_spaced
from torchdt.tensors import as_float, chunk_length, divide, kth_smallest

BACKGROUND_FRAMES = 48  # evenly spaced, from which each pixel's usual colours are estimated
NOISE = 0.015  # standard deviation that every pixel is assumed to have, as a fraction of white

MIN_DISTANCE = 3.5  # Mahalanobis distance of an outlier
MIN_CONTRAST = 0.15  # its difference from the centre, in some channel
MIN_SECONDS = 1 / 3  # of a track
MAX_SOFTNESS = 0.38  # contrast just outside a track's outline, over the contrast just inside
MAX_AREA_CHANGE = 0.13  # median fraction in half that time; flames and foam change faster
OBJECT_DISTANCE = 3 * MIN_DISTANCE  # a track's mean distance; foam and flames stay below it
# A track must outweigh every track that was rejected as texture, by one of these factors.
MIN_EVIDENCE_RATIO = 3  # in its volume times its squared distance
MIN_VOLUME_RATIO = 9
BLACK = 0.06  # brightness; what shows on a darker background is light, which blends naturally


class Tracks(NamedTuple):
    """Masks ``(T, H, W)`` of a clip's outliers."""

    solid: Tensor
    """Tracks that are almost certainly objects."""
    has_distinct_colour: bool
    """Whether one of those has a colour far beyond what foam or flames give."""
    strong: Tensor
    """Pixels with the contrast of a track, however usual their colour and whatever their shape."""
    faint: Tensor
    """All outliers, down to a third of the contrast of a track."""


def find_tracks(clip: Tensor, fps: float) -> Tracks:
    """Find the tracks of a small clip ``(T, C, H, W)``, whose white is 1."""
    least_frames = min(len(clip), max(2, round(MIN_SECONDS * fps)))
    lag = least_frames // 2
    centre, whitening = _background(as_float(evenly_spaced(clip, BACKGROUND_FRAMES)))
    distance, contrast = (centre.new_empty(len(clip), *clip.shape[-2:]) for _ in range(2))
    length = chunk_length(whitening.numel(), clip.device)
    for frames, squares, largest in zip(
        *(x.split(length) for x in (clip, distance, contrast)), strict=True
    ):
        residual = as_float(frames) - centre
        squares.zero_()
        for row, weights in enumerate(whitening):  # it is lower triangular
            white = weights[0] * residual[:, 0]
            for column in range(1, row + 1):
                white.addcmul_(weights[column], residual[:, column])
            squares.addcmul_(white, white)
        torch.amax(residual.abs_(), 1, out=largest)
    unusual = distance.sqrt_() > MIN_DISTANCE
    strong = contrast > MIN_CONTRAST
    inside = opened(unusual & strong, 1)
    labels = connected_components(inside)
    times, ys, xs = inside.nonzero(as_tuple=True)
    owners = labels[times, ys, xs].long()
    count, moments = int(labels.max()) + 1, owners * len(clip) + times

    def mean(values: Tensor, where: Tensor | slice = slice(None)) -> Tensor:
        ids = owners[where]
        return divide(ids.bincount(values[where], count), ids.bincount(minlength=count))

    def areas(where: Tensor | slice = slice(None)) -> Tensor:
        return moments[where].bincount(None, count * len(clip)).view(count, -1)

    # On a track's outline, compare the highest and the lowest contrast within two pixels.
    outline = ~erode(inside, 1)[times, ys, xs]
    offsets = (0, 0), (2, 0), (-2, 0), (0, 2), (0, -2)
    bottom, right = clip.shape[2] - 1, clip.shape[3] - 1
    places = (((ys + dy).clamp(0, bottom), (xs + dx).clamp(0, right)) for dy, dx in offsets)
    around = torch.stack([contrast[times, *place] for place in places])
    softness = mean(around.amin(0) / around.amax(0), outline)
    area = areas()
    present = area > 0
    outlined = (
        (present.sum(1) >= least_frames)
        & (softness < MAX_SOFTNESS)
        & (mean(centre.mean(0)[ys, xs]) > BLACK)
    )
    changes = ((area[:, lag:] - area[:, :-lag]).abs() / area[:, lag:]).where(
        present[:, lag:] & present[:, :-lag], torch.nan
    )
    distances = mean(distance[times, ys, xs])
    distinctness = distances / OBJECT_DISTANCE
    steady = changes.nanmedian(1).values < MAX_AREA_CHANGE * distinctness.clamp_min(1)
    # An object does not fade in or out, so it begins and ends at a border of the clip. It may also
    # come from behind something, but then its colour must be far more unusual than foam is.
    rim = dilate(pad(torch.zeros_like(inside[0, 1:-1, 1:-1]), [1] * 4, value=True), 1)
    at_border = areas(rim[ys, xs]) > 0
    at_border[:, [0, -1]] = True
    ends = present & ~(pad(present, (1, -1)) & pad(present, (-1, 1)))
    permanent = (at_border | ~ends).all(1)
    # It also travels further than its own size, while a plume of steam stays over its source.
    centres = torch.stack(
        [moments.bincount(x, area.numel()).view_as(area) / area for x in (xs, ys)]
    )
    spans = centres.nan_to_num(0).amax(2) - centres.nan_to_num(math.inf).amin(2)
    travels = spans.square().sum(0) > area.amax(1)
    likely = outlined & steady & travels & (permanent | (distinctness > 1))
    # A texture that makes tracks makes many, and some pass these tests by chance.
    volume, rejected = area.sum(1), outlined & ~likely
    evidence = distances.square() * volume
    is_stronger = evidence > MIN_EVIDENCE_RATIO * (evidence * rejected).max()
    solid = likely & (is_stronger | (volume > MIN_VOLUME_RATIO * (volume * rejected).max()))
    faint = unusual & (contrast > MIN_CONTRAST / 3)
    has_distinct_colour = bool((solid & (distinctness > 1.5)).any())
    return Tracks(inside.masked_scatter(inside, solid[owners]), has_distinct_colour, strong, faint)


def has_static_background(clip: Tensor, outliers: Tensor, region: Tensor) -> bool:
    """Tell whether most of a region ``(H, W)`` mostly shows one colour, as a road does.

    An object that stays for a third of the clip could pass for that background, so none may.
    """
    pixels = as_float(evenly_spaced(clip, BACKGROUND_FRAMES)[..., region])
    deviation = (pixels - pixels.median(0).values).abs().amax(1).median(0).values
    stays = outliers.unfold(0, len(clip) // 3, len(clip) // 12).all(-1)
    return bool(deviation.quantile(3 / 4) < 2 * NOISE and not opened(stays & region, 1).any())


def _background(frames: Tensor) -> tuple[Tensor, Tensor]:
    """Return each pixel's centre ``(C, H, W)``, and the ``(C, C, H, W)`` that whiten its colours.

    Both leave out the values that are far from the densest half, as in the minimum covariance
    determinant (Rousseeuw and Van Driessen, 1999). The covariance is pooled over the neighbours,
    since a slow texture shows few independent values at one pixel.
    """

    def within(centre: Tensor, fraction: float, factor: float = 1) -> Tensor:
        squares = (frames - centre).square().sum(1, keepdim=True)
        radius = kth_smallest(squares, max(1, int(fraction * len(frames))), 0)
        return (squares <= factor**2 * (blurred(radius, 3) if factor > 1 else radius)).to(frames)

    # An object that lingers pulls the median toward itself.
    half = within(kth_smallest(frames, (len(frames) + 1) // 2, 0), 1 / 2)
    centre = (frames * half).sum(0) / half.sum(0)
    usual = within(centre, 1 / 3, 2 / 0.43)  # a third of a Gaussian lies within 0.43 deviations
    centre = divide((frames * usual).sum(0), usual.sum(0)).where(usual.any(0), centre)
    residual = frames - centre
    products = torch.stack(
        [(channel * usual * residual).sum(0) for channel in residual.split(1, 1)]
    )
    covariance = divide(blurred(products, 3), blurred(usual.sum(0), 3)).permute(2, 3, 0, 1)
    identity = torch.eye(len(centre), dtype=frames.dtype, device=frames.device)
    root = torch.linalg.cholesky(covariance + NOISE**2 * identity)
    return centre, torch.linalg.inv(root).permute(2, 3, 0, 1).contiguous()

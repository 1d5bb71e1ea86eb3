"""Metrics that compare a synthesised video with its exemplar.

Each accepts videos ``([B,] T, C, H, W)``, clamps them to [0, 1], and returns one result per video.
A single exemplar is broadcast over a batch. Sizes and lengths may differ, except that ``novelty``
needs equal frame sizes. A *step* is the RMS difference of two consecutive frames. Where a ratio is
0/0, the metric returns its ideal value.

A copy of the exemplar scores best on fidelity, and noise scores best on originality, so report
both kinds of metric together.
"""

import math
from collections.abc import Callable, Iterator
from functools import reduce

import torch
from kornia.filters import box_blur
from torch import Tensor
from torch.nn.functional import max_pool3d

from torchdt.checks import check_choice, check_pair, check_video
from torchdt.linalg.bures import bures_distance
from torchdt.linalg.matrices import abs_squared, trace
from torchdt.ops import changes
from torchdt.ops.sliced import downsample_by_two, patches_at, quantiles, random_directions
from torchdt.ops.template_matching import TemplateMatcher
from torchdt.ops.thumbnails import ANALYSIS_SIDE, evenly_spaced, grey_thumbnails, reduced_size
from torchdt.randomness import uniform
from torchdt.tensors import as_float, chunk_length, divide, full_precision, has_float64, safe_sqrt

__all__ = [
    "drift",
    "feature_distance",
    "foreign_colour",
    "frozen",
    "jump",
    "motion",
    "novelty",
    "originality",
    "patch_distance",
    "repetition",
    "seam",
    "sharpness",
    "steadiness",
]

# For `patch_distance`. With these counts, two samples of the same texture score about 0.03.
_PATCH = (3, 5, 5)  # frames, rows and columns
_PATCH_COUNT = 2**15
_DIRECTION_COUNT = 128

# For `feature_distance`.
_FEATURE_FRAMES = 32  # evenly spaced frames given to the network
_FEATURE_BORDER = 2  # cells dropped at each border, because the network's padding affects them

# For `originality`.
_WINDOW_COUNT = 12
_MAX_WINDOW_FRAMES = 16
_ORIGINALITY_SIDE = 48  # pixels along the exemplar's shorter side, after downscaling
_FFT_ROUNDING = 1e-12  # a mean squared distance below this is rounding error

_COLOUR_LEVELS = 16  # along each axis of the histogram of `foreign_colour`
_REPETITION_FRAMES = 32  # evenly spaced frames, whose autocorrelations are summed
_STEADINESS_HEIGHT = 144  # pixels; taller frames are downscaled to it
_AXES = {"time": -4, "height": -2, "width": -1}


def sharpness(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return the RMS difference of neighbouring pixels, relative to the exemplar's. Ideal: 1.

    Example:
        >>> clip = dt.examples.water(8)
        >>> f"{dt.metrics.sharpness(clip / 2, clip):.2f}"
        '0.50'
    """
    return _ratio(*map(_edge_rms, _pair(output, exemplar)), ideal=1)


def motion(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return the RMS step between frames, relative to the exemplar's. Ideal: 1.

    Example:
        >>> clip = dt.examples.water(8)
        >>> f"{dt.metrics.motion(clip.flip(0), clip):.2f}"
        '1.00'
    """
    levels = (safe_sqrt(_squared_steps(video, -4).mean(-1)) for video in _pair(output, exemplar, 2))
    return _ratio(*levels, ideal=1)


def jump(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return the largest step between frames, relative to the exemplar's. Ideal: at most 1.

    Example:
        >>> clip = dt.examples.water(20)
        >>> bool(dt.metrics.jump(torch.cat([clip, clip]), clip) > 2)  # a cut
        True
    """
    levels = (safe_sqrt(_squared_steps(video, -4).amax(-1)) for video in _pair(output, exemplar, 2))
    return _ratio(*levels, ideal=1)


def frozen(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return the fraction of the exemplar's motion that lies where the output lacks it. Ideal: 0.

    It detects a subject that is held still, and so needs the exemplar's layout. At 144 pixels, a
    cell of 8×8 is frozen if it changes over four frames by under 0.4 of what it does in the
    exemplar. Not differentiable.

    Example:
        >>> clip = dt.examples.water(12)
        >>> f"{dt.metrics.frozen(clip[:1].expand_as(clip), clip):.2f}"
        '1.00'
    """
    check_pair(changes.LAG + 1, output=output, exemplar=exemplar)
    size = reduced_size(exemplar.shape[-2:], ANALYSIS_SIDE)
    ours, theirs = (changes.squared_changes(x, size).mean(-2) for x in (output, exemplar))
    return changes.frozen_fraction(ours, theirs)


def foreign_colour(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return how many pixels in 10,000 of the worst frame have a colour that the exemplar lacks.

    Ideal: 0. A colour is foreign if its cell of a 16×16×16 histogram, and every cell next to that,
    is empty in the exemplar. Only the first three channels count. Not differentiable.

    Example:
        >>> clip = dt.examples.fire(4)
        >>> bool(dt.metrics.foreign_colour(clip.flip(1), clip) > 1000)
        True
    """
    check_pair(1, output=output, exemplar=exemplar)

    def cells(video: Tensor) -> Iterator[Tensor]:
        length = chunk_length(video.numel() // video.shape[-4], video.device)
        for frames in video.detach().split(length, -4):
            levels = as_float(frames[..., :3, :, :]) * _COLOUR_LEVELS
            channels = levels.clamp_(0, _COLOUR_LEVELS - 1).floor_().flatten(-2).unbind(-2)
            cell = reduce(lambda index, level: level.add(index, alpha=_COLOUR_LEVELS), channels)
            yield cell.long()

    seen = as_float(exemplar.new_zeros(*exemplar.shape[:-4], _COLOUR_LEVELS**3))
    for indices in cells(exemplar):
        seen.scatter_(-1, indices.flatten(-2), 1)
    near = max_pool3d(seen.view(-1, 1, *[_COLOUR_LEVELS] * 3), 3, 1, 1).view_as(seen)
    # `torch.broadcast_shapes` would import SymPy, which takes half a second.
    batch = max(output.shape[:-4], exemplar.shape[:-4], key=lambda shape: (len(shape), shape))
    absent = (1 - near).expand(*batch, -1).unsqueeze(-2)
    fractions = [
        absent.take_along_dim(indices.expand(*batch, -1, -1), -1).mean(-1)
        for indices in cells(output)
    ]
    return 10_000 * torch.cat(fractions, -1).amax(-1)


def seam(video: Tensor, axis: str = "time") -> Tensor:
    """Return the wrap-around step along an axis, relative to the RMS step along it. Ideal: 1.

    Args:
        video: Shape ``([B,] T, C, H, W)``.
        axis: ``"time"`` for a loop; ``"height"`` or ``"width"`` for a tile.

    Example:
        >>> bool(dt.metrics.seam(dt.examples.water(20)) > 2)  # the clip does not loop
        True
    """
    check_choice(axis, "axis", _AXES)
    video, dim = _clamped(video, "video"), _AXES[axis]
    if video.shape[dim] < 2:
        raise ValueError(f"video has length 1 along {axis}, and a seam needs at least 2")
    wrap = (video.select(dim, 0) - video.select(dim, -1)).square().mean((-3, -2, -1))
    return _ratio(safe_sqrt(wrap), safe_sqrt(_squared_steps(video, dim).mean(-1)), ideal=1)


def drift(video: Tensor) -> Tensor:
    """Return how the video moves rightward and downward, ``([B,] 2)``. Ideal: the exemplar's.

    Each component is the correlation between the time derivative and the negated spatial
    derivative, computed on the mean of the channels.

    Example:
        >>> dt.metrics.drift(dt.examples.fire(20))[1].sign()  # flames rise
        tensor(-1.)
    """
    grey = _clamped(video, "video", 2).mean(-3)
    between = (grey[..., 1:, :, :] + grey[..., :-1, :, :]) / 2
    change = grey.diff(dim=-3)[..., 1:-1, 1:-1]
    leftward = between[..., 1:-1, :-2] - between[..., 1:-1, 2:]
    upward = between[..., :-2, 1:-1] - between[..., 2:, 1:-1]

    def unit(field: Tensor) -> Tensor:
        centred = field.flatten(-3) - field.flatten(-3).mean(-1, keepdim=True)
        return divide(centred, safe_sqrt(centred.square().sum(-1, keepdim=True)))

    change = unit(change)
    return torch.stack([(change * unit(slope)).sum(-1) for slope in (leftward, upward)], -1)


@full_precision()
def patch_distance(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return the sliced Wasserstein distance between 3×5×5 space-time patches. Ideal: 0.

    Each patch has its mean colour subtracted. The RMS distance is divided by the RMS of the
    exemplar's projections, and averaged over full and half resolution. Patches and directions are
    drawn with a fixed seed, so the result is deterministic.
    """
    videos = _pair(output, exemplar)
    if min(min(video.shape[-2:]) for video in videos) < 2 * _PATCH[-1]:
        raise ValueError(
            f"output and exemplar need frames of at least 10x10 pixels for patches at half "
            f"resolution, got shapes {tuple(output.shape)} and {tuple(exemplar.shape)}"
        )
    patch = (min(_PATCH[0], *(video.shape[-4] for video in videos)), *_PATCH[1:])
    generator = torch.Generator().manual_seed(0)
    like = videos[0].new_empty(0, dtype=torch.float32)
    positions = uniform((3, _PATCH_COUNT), like, generator)
    directions = random_directions(_DIRECTION_COUNT, (output.shape[-3], *patch), like, generator)
    # Centring the directions is equivalent to centring every patch.
    directions = directions - directions.mean((-3, -2, -1), keepdim=True)

    def projections(video: Tensor) -> Tensor:
        patches = patches_at(video, positions, patch)
        # Subtracting one pixel makes a flat patch project to exactly 0.
        return quantiles(patches - patches[..., :1, :1, :1], directions)

    def distance(output: Tensor, exemplar: Tensor) -> Tensor:
        ours, theirs = projections(output), projections(exemplar)
        error, scale = (safe_sqrt(x.square().mean((-2, -1))) for x in (ours - theirs, theirs))
        return _ratio(error, scale, ideal=0)

    return (distance(*videos) + distance(*map(downsample_by_two, videos))) / 2


@full_precision()
def novelty(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return how far the output's frames are from the exemplar's frames. Ideal: above 0.

    It is the median RMS distance to the nearest exemplar frame, divided by the exemplar's median
    non-zero step. A replay gives 0. On a scene, a result above 1 usually means ghosting.
    """
    output, exemplar = _pair(output, exemplar, 2)
    if output.shape[-2:] != exemplar.shape[-2:]:
        raise ValueError(
            f"novelty compares frames of one size, got {tuple(output.shape[-2:])} in output and "
            f"{tuple(exemplar.shape[-2:])} in exemplar; crop the larger"
        )
    steps = _in_float64(safe_sqrt(_squared_steps(exemplar, -4)))
    step = steps.where(steps > 0, torch.nan).nanquantile(0.5, -1).nan_to_num(0)
    batch = torch.broadcast_shapes(output.shape[:-4], exemplar.shape[:-4])
    known = _in_float64(exemplar.flatten(-3)).expand(*batch, -1, -1)
    norms = known.square().sum(-1).unsqueeze(-2)
    distances = []
    for block in output.flatten(-3).split(max(32, chunk_length(known.shape[-1], known.device)), -2):
        block = _in_float64(block)
        nearest = (norms - 2 * block @ known.mT).argmin(-1, keepdim=True)
        offsets = block - known.take_along_dim(nearest, -2)
        distances.append(safe_sqrt(offsets.square().mean(-1)))
    return _ratio(torch.cat(distances, -1).quantile(0.5, -1), step, ideal=1).to(output)


@full_precision()
def originality(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return how far parts of the output are from all parts of the exemplar. Ideal: about 1.

    It takes 12 windows of the output, each up to 16 frames long and half the exemplar's height and
    width, and finds the RMS distance of each to the nearest window of the exemplar, at any position
    and time. The median distance is divided by the exemplar's standard deviation over time. New
    real footage scores about 1, and a replay 0.

    The windows are drawn with a fixed seed, and compared in grey, with the exemplar downscaled to
    48 pixels on its shorter side. A shifted copy is thus only matched to the nearest downscaled
    pixel, and on a sharp, still scene the remaining misalignment gives a high score.

    Example:
        >>> clip = dt.examples.fire(40, (48, 48))
        >>> f"{dt.metrics.originality(clip, clip):.1f}"
        '0.0'
    """
    videos = _pair(output, exemplar, 2)
    factor = min(1, _ORIGINALITY_SIDE / min(exemplar.shape[-2:]))
    greys = (grey_thumbnails(video, factor, exact=True) for video in videos)
    ours, theirs = (_in_float64(grey.transpose(-4, -3)) for grey in greys)  # one plane (T, h, w)
    extent = theirs.shape[-3:]
    limits = _MAX_WINDOW_FRAMES, *extent[1:]
    window = [
        max(1, min(length // 2, limit, own))
        for length, limit, own in zip(extent, limits, ours.shape[-3:], strict=True)
    ]
    matcher = TemplateMatcher(theirs, dims=3)
    energies = matcher.energies(theirs.new_ones(window))
    positions = torch.rand(
        _WINDOW_COUNT, 3, generator=torch.Generator().manual_seed(0), device="cpu"
    )
    distances = []
    for position in positions.tolist():
        block = ours
        for dim, fraction, side in zip((-3, -2, -1), position, window, strict=True):
            block = block.narrow(dim, int(fraction * (block.shape[dim] - side + 1)), side)
        nearest = (energies - 2 * matcher.products(block)).amin((-3, -2, -1))
        squared = nearest / math.prod(window) + block.square().mean((-4, -3, -2, -1))
        distances.append(safe_sqrt(squared * (squared > _FFT_ROUNDING)))
    deviation = safe_sqrt(theirs.var(-3, correction=0).mean((-3, -2, -1)))
    return _ratio(torch.stack(distances).quantile(0.5, 0), deviation, ideal=1).to(videos[0])


@full_precision()
def repetition(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return how strongly a frame repeats in space. Ideal: the exemplar's, about 0.02 to 0.06.

    It is the peak of the normalised circular autocorrelation of the frames' detail (grey, minus its
    5×5 mean), pooled over 32 frames. Only shifts of at least a quarter of the exemplar's shorter
    side count.
    """
    grey = evenly_spaced(_pair(output, exemplar)[0], _REPETITION_FRAMES).mean(-3)
    size = grey.shape[-2:]
    grey = grey - grey[..., :1, :1]  # so that a flat frame has exactly no detail
    detail = grey - box_blur(grey.reshape(-1, 1, *size), 5, "replicate").view_as(grey)
    correlation = torch.fft.irfft2(abs_squared(torch.fft.rfft2(detail)).sum(-3), size)
    down, across = (torch.fft.fftfreq(n, 1 / n, device=grey.device) for n in size)
    near = torch.hypot(down.unsqueeze(1), across) < min(exemplar.shape[-2:]) / 4
    peak = divide(correlation.masked_fill(near, 0).amax((-2, -1)), correlation[..., 0, 0])
    return peak.expand(torch.broadcast_shapes(peak.shape, exemplar.shape[:-4]))


def steadiness(video: Tensor) -> Tensor:
    """Return the sharpness of the mean frame, relative to that of the individual frames.

    It is measured in grey, at a height of at most 144 pixels. A still image scores 1. Any motion
    lowers the score, and camera shake lowers it most.
    """
    video = _clamped(video, "video")
    grey = grey_thumbnails(video, min(1, _STEADINESS_HEIGHT / video.shape[-2]), exact=True)
    return _ratio(_edge_rms(grey.mean(-4, keepdim=True)), _edge_rms(grey), ideal=1)


def feature_distance(
    output: Tensor, exemplar: Tensor, network: Callable[[Tensor], Tensor]
) -> Tensor:
    """Return the squared Fréchet distance between a network's features. Ideal: 0.

    The features come from 32 evenly spaced frames, with two cells dropped at each border. The
    distance is divided by the trace of the exemplar's feature covariance.

    Args:
        output: Shape ``([B,] T, C, H, W)``.
        exemplar: Shape ``([B,] T, C, H, W)``.
        network: Maps images ``(N, C, H, W)`` in [0, 1] to feature maps ``(N, D, h, w)``.
            ``torchdt.resnet_features()`` returns such a network.
    """

    def moments(video: Tensor) -> tuple[Tensor, Tensor]:
        frames, edge = evenly_spaced(video, _FEATURE_FRAMES), _FEATURE_BORDER
        maps = torch.cat([network(images) for images in frames.flatten(0, -4).split(8)])
        if maps.ndim != 4 or min(maps.shape[-2:]) <= 2 * edge:
            raise ValueError(
                f"network must return maps (N, D, h, w) of more than {2 * edge} cells a side, got "
                f"{tuple(maps.shape)}; use larger frames or an earlier layer"
            )
        maps = maps[..., edge:-edge, edge:-edge].unflatten(0, frames.shape[:-3])
        vectors = _in_float64(maps.movedim(-3, -1).flatten(-4, -2))
        mean = vectors.mean(-2, keepdim=True)
        return mean, (vectors - mean).mT @ (vectors - mean) / vectors.shape[-2]

    output, exemplar = _pair(output, exemplar)
    (our_mean, ours), (their_mean, theirs) = moments(output), moments(exemplar)
    bures = bures_distance(ours, theirs, squared=True)
    squared = (our_mean - their_mean).square().sum((-2, -1)) + bures
    return _ratio(squared, trace(theirs), ideal=0).to(output)


def _in_float64(x: Tensor) -> Tensor:
    """Convert to float64, on the CPU if the device lacks it."""
    return (x if has_float64(x.device) else x.cpu()).double()


def _clamped(video: Tensor, name: str, min_frames: int = 1) -> Tensor:
    check_video(video, name, least_frames=min_frames)
    return as_float(video).clamp(0, 1)


def _pair(output: Tensor, exemplar: Tensor, min_frames: int = 1) -> tuple[Tensor, Tensor]:
    check_pair(min_frames, output=output, exemplar=exemplar)
    return as_float(output).clamp(0, 1), as_float(exemplar).clamp(0, 1)


def _squared_steps(video: Tensor, dim: int) -> Tensor:
    """Return the mean squared difference at each position along ``dim``, ``([B,] length - 1)``."""
    return video.diff(dim=dim).square().mean([d for d in range(-4, 0) if d != dim])


def _edge_rms(video: Tensor) -> Tensor:
    """Return the RMS difference of neighbouring pixels."""
    height, width = video.shape[-2:]
    energy = _squared_steps(video, -2).sum(-1) * width + _squared_steps(video, -1).sum(-1) * height
    return safe_sqrt(energy / max(1, 2 * height * width - height - width))


def _ratio(numerator: Tensor, denominator: Tensor, *, ideal: float) -> Tensor:
    undefined = (numerator == 0) & (denominator == 0)
    return (numerator / denominator.masked_fill(undefined, 1)).masked_fill(undefined, ideal)

"""Figures that compare a synthesised video with its exemplar.

Each takes videos ``([B,] T, C, H, W)``, clamps them to [0, 1], and returns one figure for each
video; one exemplar may serve a whole batch. Sizes and lengths may differ, but for ``novelty``.
A *step* is the RMS difference of two consecutive frames. A ratio of zero to zero counts as ideal.

Copying wins on fidelity and noise wins on novelty, so report them together.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdt.checks import check_choice, check_pair, check_video
from torchdt.linalg.bures import bures_distance
from torchdt.linalg.matrices import trace
from torchdt.ops.sliced import halved, patches_at, quantiles, random_directions
from torchdt.randomness import uniform
from torchdt.tensors import as_float, chunk_length, divide, full_precision, safe_sqrt

__all__ = [
    "drift",
    "feature_distance",
    "jump",
    "motion",
    "novelty",
    "patch_distance",
    "seam",
    "sharpness",
]

# Frames, rows and columns of a patch.
_PATCH = (3, 5, 5)
# Two samples of one texture then score about 0.03.
_PATCHES, _DIRECTIONS = 2**15, 128
# Frames that the network sees, and cells dropped at each border, where its padding shows.
_FEATURE_FRAMES, _FEATURE_BORDER = 32, 2
_AXES = {"time": -4, "height": -2, "width": -1}


def sharpness(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return the RMS difference of neighbouring pixels, output over exemplar. Ideal: 1."""

    def detail(video: Tensor) -> Tensor:
        height, width = video.shape[-2:]
        energy = _energies(video, -2).sum(-1) * width + _energies(video, -1).sum(-1) * height
        return safe_sqrt(energy / max(1, 2 * height * width - height - width))

    return _ratio(*map(detail, _pair(output, exemplar)), ideal=1)


def motion(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return the RMS of the steps, output over exemplar. Ideal: 1."""
    levels = (safe_sqrt(_energies(video, -4).mean(-1)) for video in _pair(output, exemplar, 2))
    return _ratio(*levels, ideal=1)


def jump(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return the largest step, output over exemplar. Ideal: at most 1."""
    levels = (safe_sqrt(_energies(video, -4).amax(-1)) for video in _pair(output, exemplar, 2))
    return _ratio(*levels, ideal=1)


def seam(video: Tensor, axis: str = "time") -> Tensor:
    """Return the step from the end of an axis to its start, over the RMS step along it. Ideal: 1.

    Args:
        video: Shape ``([B,] T, C, H, W)``.
        axis: ``"time"`` for a loop; ``"height"`` or ``"width"`` for a tile.
    """
    check_choice(axis, "axis", _AXES)
    video, dim = _clamped(video, "video"), _AXES[axis]
    if video.shape[dim] < 2:
        raise ValueError(f"video has length 1 along {axis}, and a seam needs at least 2")
    wrap = (video.select(dim, 0) - video.select(dim, -1)).square().mean((-3, -2, -1))
    return _ratio(safe_sqrt(wrap), safe_sqrt(_energies(video, dim).mean(-1)), ideal=1)


def drift(video: Tensor) -> Tensor:
    """Return how the video moves rightward and downward, ``([B,] 2)``. Ideal: the exemplar's.

    Each is the correlation of the time derivative with minus a spatial one, in the mean channel.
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

    Each patch loses its channels' means. The RMS distance is divided by the RMS of the exemplar's
    projections, and averaged over full and half resolution. Patches and directions follow a fixed
    pseudo-random pattern, so the figure repeats.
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
    places = uniform((3, _PATCHES), like, generator)
    directions = random_directions(_DIRECTIONS, (output.shape[-3], *patch), like, generator)
    # Taking the means out of the directions equals taking them out of every patch.
    directions = directions - directions.mean((-3, -2, -1), keepdim=True)

    def projections(video: Tensor) -> Tensor:
        patches = patches_at(video, places, patch)
        return quantiles(patches - patches[..., :1, :1, :1], directions)  # flat gives exactly 0

    def distance(output: Tensor, exemplar: Tensor) -> Tensor:
        ours, theirs = projections(output), projections(exemplar)
        error, scale = (safe_sqrt(x.square().mean((-2, -1))) for x in (ours - theirs, theirs))
        return _ratio(error, scale, ideal=0)

    return (distance(*videos) + distance(*map(halved, videos))) / 2


@full_precision()
def novelty(output: Tensor, exemplar: Tensor) -> Tensor:
    """Return how far the frames are from the exemplar's, in its steps. Ideal: above 0.

    It is the median RMS distance to the nearest exemplar frame, over the exemplar's median non-zero
    step. Replay gives 0; above 1 on a scene usually means ghosting.
    """
    output, exemplar = _pair(output, exemplar, 2)
    if output.shape[-2:] != exemplar.shape[-2:]:
        raise ValueError(
            f"novelty compares frames of one size, got {tuple(output.shape[-2:])} in output and "
            f"{tuple(exemplar.shape[-2:])} in exemplar; crop the larger"
        )
    steps = safe_sqrt(_energies(exemplar, -4))
    step = steps.where(steps > 0, torch.nan).nanquantile(0.5, -1).nan_to_num(0)
    batch = torch.broadcast_shapes(output.shape[:-4], exemplar.shape[:-4])
    known = exemplar.flatten(-3).double().expand(*batch, -1, -1)
    norms = known.square().sum(-1).unsqueeze(-2)
    distances = []
    for block in output.flatten(-3).split(max(32, chunk_length(known.shape[-1], known.device)), -2):
        nearest = (norms - 2 * block.double() @ known.mT).argmin(-1, keepdim=True)
        offsets = block - known.take_along_dim(nearest, -2)
        distances.append(safe_sqrt(offsets.square().mean(-1)).to(output.dtype))
    return _ratio(torch.cat(distances, -1).quantile(0.5, -1), step, ideal=1)


def feature_distance(
    output: Tensor, exemplar: Tensor, network: Callable[[Tensor], Tensor]
) -> Tensor:
    """Return the squared Fréchet distance between a network's features. Ideal: 0.

    The features are those of 32 evenly spaced frames, less two cells at each border. The distance
    is divided by the trace of the exemplar's feature covariance.

    Args:
        output: Shape ``([B,] T, C, H, W)``.
        exemplar: Shape ``([B,] T, C, H, W)``.
        network: Maps images ``(N, C, H, W)`` in [0, 1] to feature maps ``(N, D, h, w)``.
            ``torchdt.resnet_features()`` is a ready one.
    """

    def moments(video: Tensor) -> tuple[Tensor, Tensor]:
        count, edge = video.shape[-4], _FEATURE_BORDER
        times = torch.linspace(0, count - 1, min(count, _FEATURE_FRAMES), device=video.device)
        frames = video.index_select(-4, times.round().long())
        maps = torch.cat([network(images) for images in frames.flatten(0, -4).split(8)])
        if maps.ndim != 4 or min(maps.shape[-2:]) <= 2 * edge:
            raise ValueError(
                f"network must return maps (N, D, h, w) of more than {2 * edge} cells a side, got "
                f"{tuple(maps.shape)}; use larger frames or an earlier layer"
            )
        maps = maps[..., edge:-edge, edge:-edge].unflatten(0, frames.shape[:-3])
        vectors = maps.movedim(-3, -1).flatten(-4, -2).double()
        mean = vectors.mean(-2, keepdim=True)
        return mean, (vectors - mean).mT @ (vectors - mean) / vectors.shape[-2]

    output, exemplar = _pair(output, exemplar)
    (our_mean, ours), (their_mean, theirs) = moments(output), moments(exemplar)
    spread = bures_distance(ours, theirs, squared=True)
    squared = (our_mean - their_mean).square().sum((-2, -1)) + spread
    return _ratio(squared, trace(theirs), ideal=0).to(output.dtype)


def _clamped(video: Tensor, name: str, least_frames: int = 1) -> Tensor:
    check_video(video, name, least_frames=least_frames)
    return as_float(video).clamp(0, 1)


def _pair(output: Tensor, exemplar: Tensor, least_frames: int = 1) -> tuple[Tensor, Tensor]:
    check_pair(least_frames, output=output, exemplar=exemplar)
    return as_float(output).clamp(0, 1), as_float(exemplar).clamp(0, 1)


def _energies(video: Tensor, dim: int) -> Tensor:
    """Return the mean squared difference at each position along ``dim``, ``([B,] length - 1)``."""
    return video.diff(dim=dim).square().mean([d for d in range(-4, 0) if d != dim])


def _ratio(numerator: Tensor, denominator: Tensor, *, ideal: float) -> Tensor:
    undefined = (numerator == 0) & (denominator == 0)
    return (numerator / denominator.masked_fill(undefined, 1)).masked_fill(undefined, ideal)

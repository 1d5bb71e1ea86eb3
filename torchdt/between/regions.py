"""Classifying the regions of two images by how they move.

- A still region hardly changes, and is cross-faded.
- A sliding region is explained by optical flow, and is interpolated along it.
- A turbulent region is any other, such as white water. Only these need the patch search.
"""

import torch
from kornia.filters import box_blur
from torch import Tensor

from torchdt.between.block_matching import estimate_flow, interpolate_along_flow
from torchdt.between.grid import PatchGrid
from torchdt.ops.blur import blur_matrix, blurred
from torchdt.tensors import divide, safe_sqrt

MAX_STILL_CHANGE = 0.004  # a patch's mean squared change, as a fraction of the mean patch variance
WINDOW_SIDE = 7  # pixels; the box filter over which local change and variance are measured

# Where the two images are unrelated, the RMS step between frames is limited to
# MAX_STEP_FACTOR × max(pace, MIN_PACE), as a fraction of the local distance between the images.
MAX_STEP_FACTOR = 2.5
MIN_PACE = 0.4
# Where they are related, the limit on the squared step is scaled by this power of their
# decorrelation: the fraction of the local detail that differs between them.
DECORRELATION_POWER = 1.25

# Detail is slowed in time, and not in amplitude, which would blur it into the cross-fade.
SLOW_SIGMA = 2  # frames; changes that last longer are left alone
PACE_GAIN = 1.1  # on the target step
GAIN_RANGE = (0.3, 1.7)  # on the quicker changes
PACE_WINDOW_SIDE = 27  # pixels, as the default search region
SHADING_SIGMA = 1.5  # pixels
DETAIL_SIGMA = 1  # pixels; finer detail is raised to that of the two images
KEPT_DETAIL = 0.95  # fraction of its amplitude; more would cost PSNR
MAX_DETAIL_GAIN = 1.5
MIN_DECORRELATION = 0.2  # below it that gain fades out, so that a still part keeps its pixels


def seed_patches(
    first: Tensor, last: Tensor, frames: int, grid: PatchGrid, flow: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Synthesise the patches that need no search, from which the search then grows outward.

    These seeds are the sliding patches, the still ones, and the one that changes least.

    Returns:
        A mask of the seeds and a mask of the sliding patches, both ``(B, rows, columns)``, and the
        seeds' inner frames, ``(P, T - 2, C, patch, patch)``.
    """
    early, late = grid.windows(first), grid.windows(last)
    change = (early - late).detach().square().sum((-3, -2, -1))
    contrast = (early - early.mean((-2, -1), keepdim=True)).detach().square().sum((-3, -2, -1))
    still_threshold = MAX_STILL_CHANGE * contrast.mean((1, 2), keepdim=True)
    seeds = change <= change.amin((1, 2), keepdim=True).maximum(still_threshold)
    sliding = torch.zeros_like(seeds)
    if flow:
        displacement, sliding = estimate_flow(first, last, grid)
        sliding = sliding & (change > still_threshold)
        seeds = seeds | sliding
    patches = linear_fade(torch.stack([early[seeds], late[seeds]], 1), frames - 2)
    if sliding.any():
        moved = grid.windows(
            interpolate_along_flow(first, last, displacement, frames).flatten(1, 2)
        )[seeds]
        patches = moved.view_as(patches).where(sliding[seeds].view(-1, 1, 1, 1, 1), patches)
    return seeds, sliding, patches


def linear_fade(ends: Tensor, count: int) -> Tensor:
    """Return ``count`` inner frames of a cross-fade between ``(N, 2, C, H, W)``."""
    weights = torch.linspace(0, 1, count + 2, dtype=ends.dtype, device=ends.device)[1:-1]
    return ends[:, :1].lerp(ends[:, 1:], weights.view(-1, 1, 1, 1))


def regulate_motion(inner: Tensor, ends: Tensor, exempt: Tensor, pace: float) -> Tensor:
    """Scale the frames' deviation from the cross-fade to the motion that the two images justify.

    It is damped where a patch holds both water and rock, since the rock would shake. Its quick
    part is then scaled toward ``pace``, and the detail that this or the stitching lost is restored.
    The search alone cannot keep a pace: its samples lie a few pixels apart, so they are too alike
    in a coarse texture, and too different in a fine one.

    Args:
        inner: The inner frames, ``(B, T - 2, C, H, W)``.
        ends: The first and last frames, ``(B, 2, C, H, W)``.
        exempt: A mask of the pixels to leave unchanged, ``(B, 1, H, W)``.
        pace: The target step between frames, as a fraction of the distance between the two images.
            At 0, the motion is only damped.
    """
    change = _local_mean(ends.diff(dim=1).square()[:, 0].mean(1, True))
    images = ends.flatten(1, 2)
    images = images - images.mean((2, 3), keepdim=True)
    variance = (_local_mean(images.square()) - _local_mean(images).square()).mean(1, True)
    # 1 where the two images are uncorrelated, and 0 where they are identical.
    decorrelation = divide(change, (2 * variance).maximum(change))

    fade = linear_fade(ends, inner.shape[1])
    deviation, zero = inner - fade, torch.zeros_like(inner[:, :1])
    steps = deviation.diff(dim=1, prepend=zero, append=zero).square().mean((1, 2)).unsqueeze(1)
    max_step = MAX_STEP_FACTOR * max(pace, MIN_PACE)
    allowed = max_step**2 * change * decorrelation.pow(DECORRELATION_POWER)
    damping = safe_sqrt(divide(allowed, _local_mean(steps).maximum(allowed))).masked_fill(exempt, 1)
    deviation = deviation * damping.unsqueeze(1)
    if not pace:
        return fade + deviation

    target = _local_mean(pace**2 * change * safe_sqrt(decorrelation), PACE_WINDOW_SIDE)
    actual = _local_mean(steps * damping.square(), PACE_WINDOW_SIDE)
    gain = (PACE_GAIN * safe_sqrt(divide(target, actual))).clamp(*GAIN_RANGE).masked_fill(exempt, 1)
    smoothing = blur_matrix(inner.shape[1] + 2, SLOW_SIGMA, inner)[1:-1, 1:-1]
    slow = (smoothing @ deviation.flatten(2)).view_as(deviation)
    deviation = slow.lerp(deviation, gain.unsqueeze(1))
    # Where the texture is slowed, its shading also stays nearer to the cross-fade.
    deviation = deviation - blurred(deviation, SHADING_SIGMA) * (1 - gain).relu().unsqueeze(1)
    moves = (decorrelation / MIN_DECORRELATION).clamp_max(1) * ~exempt
    result = _sharpened(fade + deviation, ends, moves)
    # A gain above 1 could leave the range of the images' colours.
    return result.clamp(ends.amin((1, 3, 4), True), ends.amax((1, 3, 4), True))


def _sharpened(frames: Tensor, ends: Tensor, share: Tensor) -> Tensor:
    """Amplify the fine detail of frames, where it is weaker than that of the two images."""
    ours, theirs = (x - blurred(x, DETAIL_SIGMA) for x in (frames, ends))
    found, wanted = (
        _local_mean(x.square().mean(2), PACE_WINDOW_SIDE).unsqueeze(2) for x in (ours, theirs)
    )
    gain = KEPT_DETAIL * safe_sqrt(divide(linear_fade(wanted, frames.shape[1]), found))
    return frames.addcmul(ours, (gain.clamp(1, MAX_DETAIL_GAIN) - 1) * share.unsqueeze(1))


def _local_mean(images: Tensor, side: int = WINDOW_SIDE) -> Tensor:
    return box_blur(images, side, "replicate", separable=True)

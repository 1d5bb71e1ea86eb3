"""Joining a fill to the known pixels around it, which must not change."""

import torch
from torch import Tensor

from torchdt.ops.flow import window_mean
from torchdt.ops.mirroring import Mirror
from torchdt.ops.smooth_fill import extrapolate, extrapolate_in_time
from torchdt.tensors import divide, nan_median

RING = 4  # pixels around a hole, over which the fill is compared with the picture
MIRRORED = 5  # pixels inside the hole, over which the picture's own detail fades out
MAX_SHADING = 0.06  # on values in [0, 1]
NOISE = 0.005  # the same; a difference that varies by less is even
FADE = 7  # pixels, over which any larger difference fades out
WINDOWS = 5, 11, 19  # pixels; successive box blurs that spread a moving ring's difference
OUTLIER = 5  # times the median difference on the ring


def joined_to_static(
    frames: Tensor, fill: Tensor, ring: Tensor, mirror: Mirror, reach: int | None
) -> Tensor:
    """Return a fill ``(T, C, H, W)``, changed so that it meets the frames without an outline.

    Their difference on the ring is spread smoothly into the hole, which matches the shading and
    blurs nothing. Fine detail would still break, so the frames' own is mirrored a little way in.

    Args:
        frames: The picture, which is zero in the hole.
        fill: The fill, which also covers the ring.
        ring: The known pixels to compare, ``(1, 1, H, W)``.
        mirror: That of all the known pixels.
        reach: How far in the shading is matched, in pixels; by default all the way.
    """
    difference, ring = frames - fill, ring.expand(len(frames), -1, -1, -1)
    result = fill + _spread(difference, ring, mirror, reach)
    # A fill that matches exactly, as a periodic pattern can, is left as it is.
    error = mirror(difference.square().mean(1, keepdim=True))
    nearness = (1 - (mirror.distance - 1) / MIRRORED).clamp(0, 1).to(fill).square()
    return result.lerp(mirror(frames), nearness * mirror.exists * error / (error + 1e-6))


def joined_to_moving(frames: Tensor, fill: Tensor, ring: Tensor, copied: Tensor | None) -> Tensor:
    """Do the same for a hole that changes, where a mirror image would flicker.

    Outliers on the ring are ignored, since a tight mask leaves the object's fringe there.
    ``copied`` is the weight of what comes from other places, whose shading differs more.
    """
    difference = frames - fill

    def median(values: Tensor) -> Tensor:
        values = values.mean(1, keepdim=True).masked_fill(~ring, torch.nan)
        return nan_median(values.flatten(1)).nan_to_num(0).view(-1, 1, 1, 1)

    exposure = median(difference)
    error = (difference - exposure).detach().square()
    trusted = ring & (error.mean(1, keepdim=True) <= OUTLIER**2 * median(error) + 1e-6)
    # A pyramid would make the correction pulse as the hole moves over its grid.
    weight = trusted.to(fill)
    level = torch.cat([(difference - exposure) * weight, weight], 1)
    total = torch.zeros_like(level)
    for index, side in enumerate(WINDOWS):
        level = window_mean(level, side)
        total = total + level / 10**index
    shading = exposure + total[:, :-1] / (total[:, -1:] + 10 ** -len(WINDOWS))
    if copied is not None:
        shading = shading.lerp(_spread(difference, ring, Mirror.of(ring), None), copied)
    return fill + extrapolate_in_time(difference.where(trusted, shading), trusted)


def _spread(difference: Tensor, ring: Tensor, mirror: Mirror, reach: int | None) -> Tensor:
    # A large or uneven difference is other content, not shading, and would tint the hole.
    slight = difference * (1 + difference.square().mean(1, True) / MAX_SHADING**2).rsqrt()
    weight = _evenness(difference, ring.to(difference))
    spread = extrapolate(torch.cat([slight * weight, weight], 1), ring)
    shading = divide(spread[:, :-1], spread[:, -1:])
    if reach is not None:
        shading = shading * extrapolate(torch.ones_like(weight), ring, reach)
    fade = (-((mirror.distance - 1).clamp(0, 4 * FADE).to(slight) / FADE).square()).exp()
    return shading + fade * extrapolate(difference - shading, ring)


def _evenness(difference: Tensor, ring: Tensor) -> Tensor:
    """Return a weight in (0, 1], which falls with the difference's variance along the ring."""
    share = window_mean(ring, FADE)
    mean, power = (divide(window_mean(x * ring, FADE), share) for x in (difference, difference**2))
    return NOISE**2 / (NOISE**2 + (power - mean**2).mean(1, keepdim=True).abs())

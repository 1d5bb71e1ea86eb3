"""Checking a trial of a recipe against its clip, both at a low resolution."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

from torchdt import metrics
from torchdt.ops.thumbnails import evenly_spaced, white_level
from torchdt.tensors import as_float, chunk_length

TRIAL_SIDE = 72  # pixels along the shorter side, at most
MAX_FROZEN = 0.15  # see `metrics.frozen`
MAX_FOREIGN_COLOUR = 2  # see `metrics.foreign_colour`
MIN_GHOST_CONTRAST = 0.035  # fraction of the clip's white, by which a ghost differs from the clip
MAX_GHOST_AREA = 32  # pixels; smoke and foam are that unusual in smaller spots only
GHOST_SECONDS = 0.1  # between three looks that must all see it; the blends of a fire are briefer
EXAMPLE_FRAMES = 96  # evenly spaced, which give what each place can look like


class Fault(NamedTuple):
    """What is wrong with a trial, in words."""

    text: str
    ghosts: Tensor | None = None
    """Where it shows double images, ``(B, h, w)``, if that is the fault."""


def fault_of(trial: Tensor, clip: Tensor, fps: float, layout: str, is_relit: bool) -> Fault | None:
    """Measure a trial ``(B, T, C, h, w)``, as far as its layout lets it be compared with the clip.

    A relit trial may leave out a fade or a flash, which would count as frozen motion.
    """
    frozen = 0 if layout == "free" or is_relit else float(metrics.frozen(trial, clip).max())
    if frozen > MAX_FROZEN:
        return Fault(f"froze {frozen:.0%} of the motion")
    if layout == "fixed":
        looks = trial[:, :: max(1, round(GHOST_SECONDS * fps))]
        ghosts = torch.stack([find_ghosts(*pair) for pair in zip(looks, clip, strict=True)])
        if (area := int(ghosts.sum((1, 2)).max())) > MAX_GHOST_AREA:
            share = area / ghosts[0].numel()
            return Fault(f"showed double images in {share:.1%} of the frame", ghosts)
    if (foreign := float(metrics.foreign_colour(trial, clip).max())) > MAX_FOREIGN_COLOUR:
        return Fault(f"showed colours that the clip lacks, on {foreign:.0f} pixels in 10,000")
    return None


def find_ghosts(looks: Tensor, clip: Tensor) -> Tensor:
    """Return where three consecutive frames look as that place never does in the clip, ``(h, w)``.

    Two moments of water or smoke blend into something that the clip might have shown. An opaque
    object becomes translucent, which it never was: in the clip, colours between its own and the
    background's occur at its edge only. So a spot is described by its colour and its contrast.
    """
    ours, known = _spots(looks), _spots(evenly_spaced(clip, EXAMPLE_FRAMES))
    if len(looks) < 3:
        return torch.zeros(clip.shape[-2:], dtype=torch.bool)
    # Each spot is compared with those of its group of four, at all times.
    groups = [x.unfold(2, 2, 2).unfold(3, 2, 2).permute(2, 3, 0, 4, 5, 1) for x in (ours, known)]
    rows, columns = groups[0].shape[:2]
    count = chunk_length(16 * len(ours) * len(known), clip.device)
    chunks = (x.flatten(2, 4).flatten(0, 1).split(count) for x in groups)
    nearest = torch.cat([_nearest_distances(*pair) for pair in zip(*chunks, strict=True)])
    nearest = nearest.view(rows, columns, -1, 2, 2).permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)
    # An edge is thin and a flicker is brief, so the least of a neighbourhood counts.
    lasting = (-max_pool2d(-nearest, 2, 1)).unfold(0, 3, 1).amin(-1).amax(0)
    contrast = interpolate(lasting[None, None], clip.shape[-2:])[0, 0]
    return contrast > MIN_GHOST_CONTRAST * white_level(clip)


def _spots(frames: Tensor) -> Tensor:
    """Describe overlapping squares of 4×4 pixels by their mean colour and their contrast."""
    frames = as_float(frames)
    means = avg_pool2d(frames, 4, 2)
    variances = avg_pool2d(frames.square(), 4, 2) - means.square()
    return torch.cat([means / means.shape[1] ** 0.5, 2 * variances.relu().mean(1, True).sqrt()], 1)


def _nearest_distances(points: Tensor, others: Tensor) -> Tensor:
    """Return the distance from each of ``(N, P, D)`` to the nearest of ``(N, Q, D)``."""
    partial = torch.baddbmm(others.square().sum(-1).unsqueeze(1), points, others.mT, alpha=-2)
    return (partial.amin(-1) + points.square().sum(-1)).relu().sqrt()

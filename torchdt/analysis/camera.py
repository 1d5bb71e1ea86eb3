"""Stabilising a hand-held clip, in three steps.

1. :func:`estimate_motion` aligns every frame to the middle frame's view, on a small grey copy.
2. :func:`judge` decides whether to undo that motion. Alignment always returns an answer, and on
   water, clouds or fire it follows the texture, not the camera. So the answer is tried on the small
   copy, and accepted only if it makes the clip clearly steadier.
3. ``stabilised_frames`` warps each full-size frame, and zooms in enough to hide the borders.
"""

import math
from enum import Enum, auto

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt._core.tracing import eager_only, without_gradient
from torchdt.analysis.alignment import align
from torchdt.analysis.segments import IDLE_STEP
from torchdt.analysis.warping import (
    common_view,
    corner_paths,
    displacement,
    required_zoom,
    stabilised_frames,
    warp_affine,
)
from torchdt.checks import check_video
from torchdt.metrics import steadiness
from torchdt.ops.morphology import bounding_box
from torchdt.ops.thumbnails import ANALYSIS_SIDE, TYPICAL_FRAMES, evenly_spaced, grey_thumbnails
from torchdt.tensors import as_float, full_precision

MIN_SIDE = 24  # pixels; a smaller frame is taken to have a fixed camera

# A displacement is the RMS distance of the frame's corners from their mean position, as a fraction
# of the shorter side.
MIN_SHAKE = 0.002  # below it, the camera is fixed

# Slow motion without rotation is usually foliage, not the camera: hand shake always rotates.
MAX_CREEP = 0.005  # total displacement
MAX_CREEP_ROTATION = 0.2  # fraction of the displacement that is due to rotation or zoom

# Steadiness is the sharpness of the mean frame over that of single frames: 1 if nothing moves.
MIN_GAIN = 0.03  # rise in steadiness; a smaller one is not worth the resampling
STATIC = 0.65  # a cell stands still if this fraction of its edge energy lasts through the clip
CELL = 9  # pixels
MAX_ZOOM = 1.35  # factor; more would crop too much of the picture

# When the user asks for stabilisation, only these two limits apply.
FORCED_MIN_GAIN = 0.002
FORCED_MAX_ZOOM = 2.0

# Hand shake is irregular. Motion at constant velocity may be a pan, but equally a current.
MIN_IRREGULARITY = 0.25  # fraction of the displacement that remains once that velocity is removed
# Such motion still counts as the camera's if it is small, and something else moves too. Sliding
# clouds would become entirely still.
MAX_DRIFT = 0.02  # displacement


class Verdict(Enum):
    """What to do about a clip's estimated motion."""

    LEAVE = auto()
    """The camera is fixed, undoing the motion would not help, or the alignment has failed."""
    STABILISE = auto()
    PANS = auto()
    """The picture moves at constant velocity. It is left alone, since that may be a current."""
    TRAVELS = auto()
    """Undoing the motion helps, but leaves the picture unsteady or needs too much zoom."""


@eager_only
@full_precision()
def camera_motion(video: Tensor) -> Tensor:
    """Return the pixel homographies ``([B,] T, 3, 3)`` from each frame to a reference frame.

    Each is a shift, a rotation and a zoom, in the form of ``kornia.geometry.warp_perspective``.
    They are the identity if the camera is fixed, if nothing in the picture stands still, if it pans
    at constant velocity, or if undoing them would not make the clip clearly steadier or would crop
    much of the frame. They are not differentiable.

    Args:
        video: Shape ``([B,] T, C, H, W)``.

    Example:
        >>> dt.functional.camera_motion(dt.examples.campfire(8)).shape
        torch.Size([8, 3, 3])
    """
    check_video(video)
    return without_gradient(_camera_motion, video)


def _camera_motion(video: Tensor) -> Tensor:
    clips = video.reshape(-1, *video.shape[-4:])
    motions = estimate_motion(clips)
    for clip, motion in zip(clips, motions, strict=True):
        if judge(clip, motion) is not Verdict.STABILISE:
            motion.copy_(torch.eye(3, device=motion.device))
    return motions.reshape(*video.shape[:-3], 3, 3)


@eager_only
@full_precision()
def stabilise(video: Tensor) -> Tensor:
    """Return the clip as if shot from a tripod, zoomed in just enough to hide the borders.

    A clip whose :func:`~torchdt.functional.camera_motion` is the identity comes back unchanged.
    Differentiable in the pixels.

    Args:
        video: Shape ``([B,] T, C, H, W)``.

    Returns:
        Floats of the same shape.

    Example:
        >>> clip = dt.examples.campfire(8)  # its camera is fixed
        >>> dt.stabilise(clip).equal(clip)
        True
    """
    motions = camera_motion(video).view(-1, video.shape[-4], 3, 3)
    clips = []
    for clip, motion in zip(video.reshape(-1, *video.shape[-4:]), motions, strict=True):
        if (motion == torch.eye(3, device=motion.device)).all():
            clips.append(as_float(clip))
        else:
            clips.append(torch.cat(list(stabilised_frames(clip, motion))))
    return torch.stack(clips).view(video.shape)


@torch.no_grad()
def estimate_motion(clips: Tensor, *, forced: bool = False) -> Tensor:
    """Return the homographies ``(B, T, 3, 3)`` that best align the frames of ``(B, T, C, H, W)``.

    They need not be the camera's motion; :func:`judge` decides that.
    """
    size, like = clips.shape[-2:], as_float(clips[:1, :1, :1, :1, :1])
    identity = torch.eye(3, dtype=like.dtype, device=like.device).repeat(*clips.shape[:2], 1, 1)
    if min(size) < MIN_SIDE or clips.shape[1] < 2:
        return identity

    # A few frames are enough to recognise a tripod.
    sampled = _small_grey(evenly_spaced(clips, TYPICAL_FRAMES))
    edges_only = torch.zeros(len(clips), dtype=torch.bool, device=clips.device)
    shakes = (displacement(motion, size) for motion in align(sampled, edges_only, size))
    if not forced and max(shakes) < MIN_SHAKE:
        return identity
    grey = _small_grey(clips)
    motions = align(grey, edges_only, size)

    def still_share(motions: Tensor) -> Tensor:
        cells = [_Trial(*pair, size).still for pair in zip(sampled, motions, strict=True)]
        return torch.stack(cells).float().mean((1, 2))

    # A texture that fills a close-up can outweigh the ground around it, so the edges get a try.
    found = still_share(motions)
    if found.min() < 1 / 2:
        from_edges = align(sampled, ~edges_only, size)
        edges_only = still_share(from_edges) > 1.1 * found
    return align(grey, edges_only, size) if edges_only.any() else motions


def verdicts(video: Tensor) -> list[Verdict]:
    """Judge the motion of each clip of ``([B,] T, C, H, W)``."""
    clips = video.reshape(-1, *video.shape[-4:])
    return [judge(*pair) for pair in zip(clips, estimate_motion(clips), strict=True)]


@torch.no_grad()
def judge(clip: Tensor, motion: Tensor, *, forced: bool = False) -> Verdict:
    """Decide whether an estimated motion is the camera's, and whether to undo it.

    Args:
        clip: Shape ``(T, C, H, W)``.
        motion: Its homographies from :func:`estimate_motion`, ``(T, 3, 3)``.
        forced: Whether the user has asked for stabilisation.
    """
    size = clip.shape[-2:]
    if not motion.isfinite().all():  # the alignment diverged
        return Verdict.LEAVE
    shake, zoom = displacement(motion, size), required_zoom(motion, size)
    is_fixed = not forced and (shake < MIN_SHAKE or _is_slow_translation(motion, size))
    # With a zoom this large, the frames have too little in common for a trial to mean anything.
    if is_fixed or zoom > 2 * FORCED_MAX_ZOOM:
        return Verdict.LEAVE

    trial = _Trial(_small_grey(evenly_spaced(clip, TYPICAL_FRAMES)), motion, size)
    if forced:
        helps = trial.gain > FORCED_MIN_GAIN and zoom < FORCED_MAX_ZOOM
        return Verdict.STABILISE if helps else Verdict.LEAVE
    # Of one object on a plain background, such as a flame, the alignment follows the sway.
    if trial.gain < MIN_GAIN or not _is_widespread(trial.detailed):
        return Verdict.LEAVE
    if zoom > MAX_ZOOM or not _is_widespread(trial.still):
        return Verdict.TRAVELS
    drifts_over_scene = shake < MAX_DRIFT and bool((trial.detailed & ~trial.still).any())
    is_shake = drifts_over_scene or _velocity_varies(motion, size)
    return Verdict.STABILISE if is_shake else Verdict.PANS


class _Trial:
    """The result of stabilising ``grey``, a reduced copy of the sampled frames."""

    def __init__(self, grey: Tensor, motion: Tensor, size: torch.Size) -> None:
        sampled = evenly_spaced(motion.unsqueeze(1), TYPICAL_FRAMES).squeeze(1)
        inverses = torch.linalg.inv_ex(sampled).inverse
        maps = (inverses @ common_view(motion, size)).nan_to_num(0, 0, 0)
        # Resampling alone changes steadiness. So "before" is resampled too, by one map for all.
        before = warp_affine(grey, maps[len(maps) // 2].expand_as(maps), size)
        after = warp_affine(grey, maps, size)
        self.gain = float(steadiness(after) - steadiness(before))
        detail = _shared_edges(after, after)
        self.detailed = detail > detail.mean() / CELL
        """The cells that are not plain."""
        count = max(1, len(after) // 4)
        lasting = _shared_edges(after[:count], after[-count:])
        self.still = self.detailed & (lasting > STATIC * detail)
        """Those of them that stand still."""


def _small_grey(video: Tensor) -> Tensor:
    return grey_thumbnails(video, min(1, ANALYSIS_SIDE / min(video.shape[-2:])))


def _shared_edges(a: Tensor, b: Tensor) -> Tensor:
    """Return the mean product of the gradients of two runs of frames, in each cell."""
    pairs = zip(*(torch.gradient(x, dim=(2, 3)) for x in (a, b)), strict=True)
    products = torch.stack([(x * y).mean(0) for x, y in pairs]).sum(0)
    return grey_thumbnails(products, 1 / CELL, exact=True)[0]


def _is_widespread(cells: Tensor) -> bool:
    """Tell whether the marked cells span half of the frame both ways, or most of its width."""
    if cells.sum() < sum(cells.shape) / 2:
        return False
    spans = zip(bounding_box(cells), cells.shape, strict=True)
    height, width = ((part.stop - part.start) / length for part, length in spans)
    return min(height, width) > 1 / 2 or width > 3 / 4


def _velocity_varies(motion: Tensor, size: torch.Size) -> bool:
    """Tell whether the motion departs from a constant velocity, as a hand's does."""
    # Repeated frames would make a steady pan look jerky.
    steps = corner_paths(motion, size).diff(dim=0).norm(dim=-1).mean(1)
    moving = motion[pad(steps > IDLE_STEP * steps.mean(), (1, 0), value=True)]
    return displacement(moving, size, detrend=True) >= MIN_IRREGULARITY * displacement(moving, size)


def _is_slow_translation(motion: Tensor, size: torch.Size) -> bool:
    """Tell whether the motion is a small, slow translation."""
    path = corner_paths(motion, size) / min(size)
    path = path - path.mean(0)
    # A translation moves all four corners alike, so what they do not share is rotation or zoom.
    steps = path[:: math.ceil(len(path) / TYPICAL_FRAMES)].diff(dim=0)
    total, step, rotation = (
        float(part.square().sum(-1).mean().sqrt())
        for part in (path, steps, path - path.mean(1, keepdim=True))
    )
    # A vibration crosses its whole range between two sampled frames, at any frame rate.
    return step < total < MAX_CREEP and rotation < MAX_CREEP_ROTATION * total

"""Removing things from a clip before it is fitted, so that no method can show them."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchdt._core.limits import check_elements
from torchdt._core.tracing import eager_only
from torchdt.analysis.clip import Clip, FrameEditor
from torchdt.analysis.solids import Solids
from torchdt.checks import check_finite, check_hole, check_video
from torchdt.ops.morphology import resized
from torchdt.patches.completion import filled_frames
from torchdt.tensors import full_precision

Exclusion = Tensor | Literal["auto"]


@eager_only
@full_precision()
def transient_mask(video: Tensor) -> Tensor:
    """Mark the solid objects that walk, drive or float through a fixed view, and their wakes.

    An object must differ in colour from what it hides, and have a sharp outline. One that lingers
    and never returns to a pose is marked in every frame, where the background is not known. Water,
    smoke and flames are not marked, nor is an object that sways in one place, nor anything in a
    clip of under 16 frames. Stabilise a hand-held clip first.

    Args:
        video: Shape ``([B,] T, C, H, W)``.

    Returns:
        Booleans of shape ``([B,] T, H, W)``, with a margin of about 2% of the frame.

    Example:
        >>> clip = dt.examples.water(30, (48, 64))
        >>> for time, frame in enumerate(clip):
        ...     frame[:, 20:28, 2 * time : 2 * time + 8] = 1
        >>> bool(dt.functional.transient_mask(clip)[10, 20:28, 20:28].all())
        True
    """
    check_video(video)
    check_elements(video[..., 0, :, :].numel() // 4, "the mask", "pass fewer or smaller frames")
    clips = video.reshape(-1, *video.shape[-4:])
    masks = [resized(Solids(clip).transients(), video.shape[-2:]) for clip in clips]
    return torch.stack(masks).view(video[..., 0, :, :].shape).to(video.device)


def without(clip: Clip, exclude: Exclusion) -> Clip:
    """Check an exclusion as ``torchdt.fit`` accepts it, and remove it from a clip or a batch."""
    video = clip.video
    if isinstance(exclude, str) and exclude != "auto":
        raise ValueError(f'exclude must be a boolean tensor or "auto", got {exclude!r}')
    if video.ndim == 5:
        is_batch = isinstance(exclude, Tensor) and exclude.shape[:-3] == video.shape[:1]
        holes: Any = exclude if is_batch else [exclude] * len(video)
        items = (without(Clip(item), hole) for item, hole in zip(video, holes, strict=True))
        return clip.edited(torch.stack([item.video for item in items]))
    if isinstance(exclude, str):
        check_video(video)
        return removed(clip, clip.stats.solids[0].transients())
    hole = check_hole(exclude, "exclude", video)
    check_finite(video.masked_fill(hole.unsqueeze(1), 0), "video, outside the exclusion,")
    return removed(clip, hole)


def removed(clip: Clip, hole: Tensor) -> Clip:
    """Fill a hole ``(1 or T, h, w)`` of any resolution in one clip. It is never read."""
    if not hole.any():
        return clip
    if hole.all():
        raise ValueError("`exclude` covers the whole of every frame, so nothing is left to fit")
    size, generator = clip.stats.size, torch.Generator().manual_seed(0)  # a fit is not random

    def hole_at(time: int) -> Tensor:
        return resized(hole[time % len(hole), None], size)[0].to(clip.video.device)

    edit = FrameEditor(clip)
    for time, frame in enumerate(filled_frames(list(edit.frames), hole, hole_at, None, generator)):
        edit.replace(time, frame)
    return edit.result()

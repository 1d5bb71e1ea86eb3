"""Removing things from a clip before it is fitted, so that no method can show them."""

from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, interpolate, pad

from torchdt._core.clip_texture import FrameEditor, edited_frames, without_copying
from torchdt._core.limits import check_elements
from torchdt._core.tracing import eager_only
from torchdt.analysis.solids import Solids
from torchdt.checks import check_hole, check_video
from torchdt.ops.morphology import bounding_box, dilate, reduced, resized
from torchdt.patches.completion import complete
from torchdt.tensors import as_float, full_precision, stored_as

Exclusion = Tensor | Literal["auto"]

PLAN_SIDE = 192  # pixels along the shorter side, at most, at which holes are followed
BLEND = 3  # pixels of that size, and frames, over which revealed footage fades out beside a hole


@eager_only
@full_precision()
def transient_mask(video: Tensor) -> Tensor:
    """Mark the solid objects that walk, drive or float through a fixed view, and their wakes.

    An object must differ in colour from what it hides, and have a sharp outline. One that lingers
    is marked in every frame, where the background is not known. Water, smoke and flames are not
    marked, nor is anything in a clip of under 16 frames. Stabilise a hand-held clip first.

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


def without(video: Tensor, exclude: Exclusion) -> Tensor:
    """Check an exclusion as ``torchdt.fit`` accepts it, and remove it from a clip or a batch."""
    if not isinstance(exclude, str):
        return removed(video, check_hole(exclude, "exclude", video))
    if exclude != "auto":
        raise ValueError(f'exclude must be a boolean tensor or "auto", got {exclude!r}')
    check_video(video)
    if video.ndim == 5:
        return torch.stack([without(clip, exclude) for clip in video])
    return removed(video, Solids(video).transients())


def removed(video: Tensor, hole: Tensor) -> Tensor:
    """Replace a hole ``(T, h, w)``, of any resolution, in ``([B,] T, C, H, W)``.

    Each place is revealed from another time if it is ever seen, and otherwise completed from
    elsewhere. The hole's own pixels are never read.
    """
    if not hole.any():
        return video
    if hole.all():
        raise ValueError("`exclude` covers the whole of every frame, so nothing is left to fit")
    hole = reduced(hole.cpu(), PLAN_SIDE)
    # Cells and pixels need not line up, so a margin keeps the cells' borders out of the hole.
    hole = hole if hole.shape[1:] == video.shape[-2:] else dilate(hole, 1)
    if hole.all():
        raise ValueError("`exclude` leaves only slivers of the frame, too thin to fit")
    never_seen = hole.all(0)
    with edited_frames(video) as edit:
        while (shift := _best_shift(hole)) is not None:
            hole = _reveal(edit, hole, shift)
    if not never_seen.any():
        return edit.video
    with without_copying(edit.video):
        return _completed(edit.video, resized(never_seen[None], video.shape[-2:])[0])


def _best_shift(hole: Tensor) -> int | None:
    """Return the shift in time that uncovers most of the hole, if any uncovers some."""
    columns = hole.flatten(1)[:, (hole.any(0) & ~hole.all(0)).flatten()].float()
    if not columns.numel():
        return None
    uncovered = columns @ (1 - columns).T
    # Earlier frames come first, since they show no wake.
    shifts = [sign * lag for lag in range(1, len(hole)) for sign in (-1, 1)]
    return shifts[int(torch.stack([uncovered.diagonal(k).sum() for k in shifts]).argmax())]


def _reveal(edit: FrameEditor, hole: Tensor, shift: int) -> Tensor:
    """Copy into the hole what is seen ``shift`` frames later, and return what remains of it."""
    seen = ~hole.roll(-shift, 0)
    seen[slice(-shift, None) if shift > 0 else slice(-shift)] = False
    filled = hole & seen
    padded = pad(filled[None].float(), [BLEND] * 6)
    for window in (2 * BLEND * torch.eye(3, dtype=torch.long, device="cpu") + 1).tolist():
        padded = avg_pool3d(padded, window, 1)
    ramps, like = (2 * padded[0]).clamp_max(1), as_float(edit.frames[0][..., :1, :1])
    size = edit.frames[0].shape[-2:]
    # In this order, each source is read before it is changed.
    for time in sorted(
        (ramps * seen).flatten(1).any(1).nonzero().flatten().tolist(), reverse=shift < 0
    ):
        inside, hidden = resized(torch.stack([filled[time], ~seen[time]]), size)
        weight = interpolate(ramps[time, None, None], size, mode="bilinear")[0, 0]
        weight = weight.masked_fill_(inside, 1).masked_fill_(hidden, 0)
        if not weight.any():
            continue
        box = bounding_box(weight > 0)
        weight = weight[box].to(like)
        old, new = (as_float(edit.frames[t][..., *box]) for t in (time, time + shift))
        blend = old.where(weight < 1, 0) * (1 - weight) + new.where(weight > 0, 0) * weight
        edit.replace(time, stored_as(blend, edit.frames[time].dtype), box)
    return hole & ~filled


def _completed(video: Tensor, hole: Tensor) -> Tensor:
    """Fill a static hole ``(H, W)`` from its surroundings."""
    rows, columns = bounding_box(hole)
    box = bounding_box(
        dilate(hole, max(16, min(rows.stop - rows.start, columns.stop - columns.start)))
    )
    generator = torch.Generator().manual_seed(0)  # a fit is not random
    part = complete(video[..., *box], hole[box], generator=generator)
    with edited_frames(video) as edit:
        for time, frame in enumerate(part.unbind(-4)):
            edit.replace(time, stored_as(frame, edit.frames[time].dtype), box)
    return edit.video

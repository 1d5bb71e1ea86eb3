"""Playing a video at another speed, with new frames interpolated along the optical flow."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdt._core.limits import check_elements
from torchdt._core.tracing import eager_only, has_values, require
from torchdt.checks import check_numbers, check_switch, check_video
from torchdt.ops.crossfade import crossfade
from torchdt.ops.flow import COARSEST_SIDE, trusted_flow
from torchdt.tensors import as_float, chunk_length, full_precision

TIME_TOLERANCE = 1e-4  # frames; rounding may put a time this far before the frame that it means


@eager_only
@full_precision()
def retime(video: Tensor, speed: float | Tensor, *, loop: bool = False) -> Tensor:
    """Play a video faster or slower: frame ``i`` shows the input at time ``i * speed``.

    Between two frames, whatever optical flow can track is moved along it. The rest is cross-faded
    and given back the contrast that averaging removes, so new frames are as sharp as real ones.
    Differentiable in the video and in the speed.

    Args:
        video: Shape ``([B,] T, C, H, W)``.
        speed: A positive factor, the same for the whole batch.
        loop: Whether the last frame leads into the first, so that time wraps around.

    Returns:
        ``floor((T - 1) / speed) + 1`` frames, or ``round(T / speed)`` for a loop.

    Example:
        >>> dt.functional.retime(dt.examples.water(10, (32, 32)), 0.5).shape
        torch.Size([19, 3, 32, 32])
    """
    check_video(video)
    check_switch(loop, "loop")
    speed = check_numbers(speed, "speed", video.device)
    if speed.ndim:
        raise ValueError(
            f"speed must be one number, since it sets the length; got shape {tuple(speed.shape)}"
        )
    require((speed > 0) & speed.isfinite(), "speed must be positive and finite")
    frames, value = video.shape[-4], float(speed.detach())
    count = round(frames / value) if loop else math.floor((frames - 1 + TIME_TOLERANCE) / value) + 1
    count, frame_elements = max(1, count), video.numel() // frames
    check_elements(count * frame_elements, "the retimed video", "raise the speed")

    parts = []
    times = torch.arange(count, device=video.device) * speed
    for part in times.split(chunk_length(frame_elements, video.device)):
        earlier, progress = split_times(part)
        indices = (earlier + offset for offset in (-1, 0, 1))
        indices = (x % frames if loop else x.clamp(0, frames - 1) for x in indices)
        neighbours = [as_float(video.index_select(-4, index)) for index in indices]
        parts.append(interpolate_frames(neighbours, progress))
    return torch.cat(parts, -4)


def split_times(times: Tensor) -> tuple[Tensor, Tensor]:
    """Return the frame at or before each time, and how far the time is past it."""
    earlier = (times.detach() + TIME_TOLERANCE).floor()
    return earlier.long(), times - earlier


def interpolate_frames(neighbours: Sequence[Tensor], progress: Tensor) -> Tensor:
    """Return frames ``(..., t, C, H, W)`` that lie ``progress`` ``(t,)`` past real ones.

    ``neighbours`` holds the frames before those real ones, the real ones, and the frames after.
    """
    previous, earlier, later = neighbours
    result = earlier
    if progress.requires_grad:
        # At a real frame the derivative in time is the central one. Either one-sided derivative
        # would be dominated by the slight blur that interpolation adds on both sides.
        change = (progress - progress.detach()).to(earlier).view(-1, 1, 1, 1)
        result = earlier + change * (later - previous) / 2
    is_new = progress.abs() > TIME_TOLERANCE
    if not has_values(is_new):  # a graph cannot select the new frames, so it interpolates all
        return _between(earlier, later, progress).where(is_new.view(-1, 1, 1, 1), result)
    new = is_new.nonzero().squeeze(1)
    if not len(new):
        return result
    a, b = (x.index_select(-4, new) for x in (earlier, later))
    return result.index_copy(-4, new, _between(a, b, progress[new]))


def _between(a: Tensor, b: Tensor, progress: Tensor) -> Tensor:
    fractions = progress.to(a).expand(a.shape[:-3]).flatten()
    pair = a.flatten(0, -4), b.flatten(0, -4)
    flow = trusted_flow(*pair) if min(a.shape[-2:]) >= COARSEST_SIDE else None
    return crossfade(*pair, fractions, flow).view(a.shape)

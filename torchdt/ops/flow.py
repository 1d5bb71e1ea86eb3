"""Dense optical flow (Lucas and Kanade, 1981), and warping along a flow.

All motion in the package has one convention. A point or a vector is ``(x, y)`` in pixels, with y
downward and the centre of the top-left pixel at ``(0, 0)``. A *flow* ``(..., 2, h, w)`` holds one
vector for each pixel, in the pixels of its own grid. It says where the content goes, so
``warp(later, flow)`` looks like the earlier frame.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample

from torchdt._core.limits import check_elements
from torchdt._core.tracing import eager_only
from torchdt.checks import check_video
from torchdt.ops.enlarging import enlarged
from torchdt.ops.lucas_kanade import solve_translation
from torchdt.ops.thumbnails import grey_thumbnails
from torchdt.tensors import as_float, chunk_length, constant, divide, full_precision

# The image pyramid, in pixels along the shorter side.
FINEST_SIDE = 96  # maximum for the finest level
MEASURING_SIDE = 256  # the same, for `optical_flow`
COARSEST_SIDE = 12  # minimum for the coarsest level

# More iterations or a smaller window track more motion, but make the flow unstable between frames.
FINE_STEPS = 2  # iterations on each of the two finest levels
COARSE_STEPS = 3  # iterations on each other level
WINDOW = 13  # pixels; side of the window within which the flow is assumed constant

# Trust in the flow rises from 0 to 1 with the fraction of the frames' squared difference that it
# explains. On water it explains little, and warping would only add jitter. The flow is applied in
# full where the local mean of the trust is at least a half.
MIN_EXPLAINED = 0.2  # trust is 0 up to this fraction
TRUSTED_EXPLAINED = 0.7  # trust is 1 from this fraction on


@eager_only
@full_precision()
def optical_flow(video: Tensor) -> Tensor:
    """Estimate the displacement of each pixel to the next frame, by pyramidal Lucas-Kanade.

    It needs no trained weights, and is differentiable. The flow is smooth: it follows a texture's
    motion, but not the outlines of small objects.

    Args:
        video: Shape ``([B,] T, C, H, W)``.

    Returns:
        Shape ``([B,] T - 1, 2, H, W)``: ``(x, y)`` in pixels, with y downward.

    Example:
        >>> dt.functional.optical_flow(dt.examples.water(5, (32, 48))).shape
        torch.Size([4, 2, 32, 48])
    """
    check_video(video, least_frames=2)
    size = video.shape[-2:]
    if min(size) < 3:
        raise ValueError(f"optical flow needs frames of 3x3 or more, got {size[1]}x{size[0]}")
    check_elements(2 * video.numel(), "the optical flow", "pass fewer or smaller frames")
    parts, length = [], chunk_length(video.numel() // video.shape[-4], video.device)
    for start in range(0, video.shape[-4] - 1, length):
        part = as_float(video[..., start : start + length + 1, :, :, :])
        a, b = part[..., :-1, :, :, :].flatten(0, -4), part[..., 1:, :, :, :].flatten(0, -4)
        flow = _pyramid_flow(_pyramid(a, b, MEASURING_SIDE), 0, 2 * COARSE_STEPS, 2 * COARSE_STEPS)
        parts.append(resized_flow(flow, size).view(*part.shape[:-4], -1, 2, *size))
    return torch.cat(parts, -4)


def _pyramid(a: Tensor, b: Tensor, finest_side: int) -> list[Tensor]:
    """Return both frames in grey ``(2, N, 1, h, w)``, at halving sizes."""
    levels = [grey_thumbnails(torch.stack([a, b]), min(1, finest_side / min(a.shape[-2:])))]
    while min(levels[-1].shape[-2:]) >= 2 * COARSEST_SIDE:
        levels.append(grey_thumbnails(levels[-1], 0.5))
    return levels


def _pyramid_flow(levels: list[Tensor], time: float, coarse_steps: int, fine_steps: int) -> Tensor:
    """Refine the flow from coarse to fine, on the pixel grid of the frame at ``time`` in [0, 1]."""
    flow = levels[-1].new_zeros(levels[-1].shape[1], 2, *levels[-1].shape[-2:])
    for early, late in (level.unbind() for level in reversed(levels)):
        flow = resized_flow(flow, early.shape[-2:])
        for _ in range(coarse_steps if 3 * early.shape[-1] < levels[0].shape[-1] else fine_steps):
            step = _flow_step(warp(early, -time * flow), warp(late, (1 - time) * flow))
            flow = window_mean(flow + step, 5)
    return flow


def trusted_flow(a: Tensor, b: Tensor) -> Tensor:
    """Return the flow ``(N, 2, h, w)`` from ``a`` to ``b``, faded to zero where it is unreliable.

    Its grid is a reduced copy of the frame halfway between the two.
    """
    levels = _pyramid(a, b, FINEST_SIDE)
    flow = _pyramid_flow(levels, 0.5, COARSE_STEPS, FINE_STEPS)
    early, late = levels[0].unbind()
    before = window_mean((early - late).square())
    after = window_mean((warp(early, -flow / 2) - warp(late, flow / 2)).square())
    explained = divide(before - after, before + 0.1 * before.mean((2, 3), keepdim=True))
    trust = window_mean(
        ((explained - MIN_EXPLAINED) / (TRUSTED_EXPLAINED - MIN_EXPLAINED)).clamp(0, 1)
    )
    return flow * (2 * trust).clamp_max(1)


def _flow_step(early: Tensor, late: Tensor) -> Tensor:
    """Solve for each window's shift, with a regulariser that limits it to about a pixel."""
    return solve_translation(
        (early + late) / 2,
        late - early,
        pool=window_mean,
        regulariser=lambda slope, change: 0.25 * change + 0.02 * slope.mean((1, 2), keepdim=True),
    ).shift


def warp(images: Tensor, flow: Tensor, mode: str = "bilinear") -> Tensor:
    """Sample each pixel from where the flow points to. Beyond the frame, its border is repeated.

    Differentiable in both tensors.

    Args:
        images: Shape ``(N, C, H, W)``.
        flow: Shape ``(N, 2, h, w)``. A smaller one is interpolated to the images' size.
        mode: ``"bilinear"`` or ``"bicubic"``.
    """
    size, (rows, columns) = images.shape[-2:], flow.shape[-2:]
    grid = enlarged(scaled_flow(flow, 2 / columns, 2 / rows), size)  # `grid_sample` spans -1 to 1
    ys, xs = (
        torch.linspace(1 / n - 1, 1 - 1 / n, n, dtype=grid.dtype, device=grid.device) for n in size
    )
    grid.select(1, 0).add_(xs)
    grid.select(1, 1).add_(ys.unsqueeze(1))
    return grid_sample(images, grid.movedim(1, -1), mode, "border", align_corners=False)


def warp_between(
    a: Tensor, b: Tensor, flow: Tensor, progress: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """Move two frames along the flow from ``a`` to ``b``, until they meet at ``progress``.

    Returns:
        Both frames, and the weight ``(N, 1, H, W)`` of the second in their blend. That is
        ``progress``, except where only one of them is sampled inside its border.
    """
    back, ahead = -progress * flow, (1 - progress) * flow
    early, late = (1 - progress) * inside_frame(back), progress * inside_frame(ahead)
    weight = enlarged(late / (early + late), a.shape[-2:])
    return warp(a, back, "bicubic"), warp(b, ahead, "bicubic"), weight


def resized_flow(flow: Tensor, size: Sequence[int]) -> Tensor:
    """Enlarge a flow ``(N, 2, h, w)`` to ``size``, and express it in the new pixels."""
    return enlarged(scaled_flow(flow, size[1] / flow.shape[-1], size[0] / flow.shape[-2]), size)


def scaled_flow(flow: Tensor, x: float, y: float) -> Tensor:
    """Multiply the components of a flow by ``x`` and ``y``."""
    return flow * constant((x, y), flow).view(2, 1, 1)


def inside_frame(flow: Tensor) -> Tensor:
    """Return ``(N, 1, h, w)``: 1 where the flow points into the frame, nearly 0 a pixel beyond."""
    height, width = flow.shape[-2:]
    (xs, ys), (right, down) = pixel_centres((height, width), flow), flow.unbind(1)
    x, y = xs + right, ys + down
    margin = x.minimum(width - 1 - x).minimum(y.minimum(height - 1 - y))
    return (1 + margin).clamp(1e-3, 1).unsqueeze(1)


def pixel_centres(size: Sequence[int], like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the pixels' x ``(W,)`` and y ``(H, 1)``."""
    ys, xs = (torch.arange(n, device=like.device).to(like) for n in size)
    return xs, ys.unsqueeze(1)


def window_mean(maps: Tensor, side: int = WINDOW) -> Tensor:
    """Return the mean of the square around each pixel, ignoring any part outside the frame."""
    for window in ((side, 1), (1, side)):
        maps = avg_pool2d(
            maps, window, 1, (window[0] // 2, window[1] // 2), count_include_pad=False
        )
    return maps

"""The geometry of a camera's motion: how far it strays, and the warp that undoes it.

A *motion* is a homography for each frame, ``(T, 3, 3)``, from its pixels to those of a reference
view. Each is a similarity: a shift, a rotation and a zoom. ``size`` is the frames' ``(H, W)``.
"""

from collections.abc import Iterator

import torch
from kornia.geometry import transform_points
from torch import Tensor

from torchdt.ops.flow import pixel_centres, warp
from torchdt.tensors import as_float, chunk_length


def corner_paths(motion: Tensor, size: torch.Size) -> Tensor:
    """Return where each frame's corners lie in the reference, ``(T, 4, 2)``, in reading order."""
    bottom, right = size[0] - 1, size[1] - 1
    corners = motion.new_tensor([[0, 0], [right, 0], [0, bottom], [right, bottom]])
    return transform_points(motion, corners.expand(len(motion), -1, -1))


def displacement(motion: Tensor, size: torch.Size, *, detrend: bool = False) -> float:
    """Return the corners' RMS distance from their mean place, as a fraction of the shorter side.

    With ``detrend``, their motion at constant velocity is removed first.
    """
    path = corner_paths(motion, size).flatten(1)
    path = path - path.mean(0)
    if detrend:
        time = torch.linspace(-1, 1, len(path), dtype=path.dtype, device=path.device).unsqueeze(1)
        path = path - time * (time * path).sum(0) / time.square().sum()
    return float((2 * path.square().mean()).sqrt()) / min(size)  # 2, for x and y


def common_view(motion: Tensor, size: torch.Size) -> Tensor:
    """Return the homography from the output's pixels to the reference's.

    The output shows a rectangle of the frame's shape that lies inside every frame's corners.
    """
    x, y = corner_paths(motion, size).unbind(-1)
    top_left = torch.stack([x[:, ::2].max(), y[:, :2].max()])
    bottom_right = torch.stack([x[:, 1::2].min(), y[:, 2:].min()])
    extent = motion.new_tensor([size[1] - 1, size[0] - 1])
    scale = ((bottom_right - top_left) / extent).min()
    view = torch.eye(3, dtype=motion.dtype, device=motion.device)
    view[:2] *= scale
    view[:2, 2] = (top_left + bottom_right - scale * extent) / 2
    return view


def view_maps(motion: Tensor, size: torch.Size) -> Tensor:
    """Return the homographies from the output's pixels to those of each frame."""
    return motion.inverse() @ common_view(motion, size)


def required_zoom(motion: Tensor, size: torch.Size) -> float:
    """Return the factor by which the stabilised clip must zoom in to hide every frame's borders."""
    scale = float(common_view(motion, size)[0, 0])
    return 1 / scale if scale > 0 else torch.inf


def stabilised_frames(clip: Tensor, motion: Tensor) -> Iterator[Tensor]:
    """Yield the frames of ``(T, C, H, W)`` with the motion undone, a few at a time, as floats.

    The warp and the zoom are combined, so that each frame is resampled only once.
    """
    size = clip.shape[-2:]
    maps = view_maps(motion, size)
    # At least two frames, since `grid_sample` gives each thread a frame of its own.
    length = max(2, chunk_length(clip[0].numel(), clip.device))
    for frames, part in zip(clip.split(length), maps.split(length), strict=True):
        yield warp_affine(as_float(frames), part, size)


def warp_affine(frames: Tensor, maps: Tensor, size: torch.Size) -> Tensor:
    """Resample frames by affine maps from output to input pixels, given for frames of ``size``.

    The frames may be a reduced copy. kornia's ``warp_perspective`` takes three times as long.
    """
    y, x = (new / old for new, old in zip(frames.shape[-2:], size, strict=True))
    to_copy = maps.new_tensor([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]])
    shifts = to_copy @ (maps - torch.eye(3, device=maps.device)) @ to_copy.inverse()
    per_x, per_y, at_origin = shifts[:, :2, :, None, None].to(frames).unbind(2)
    xs, ys = pixel_centres(frames.shape[-2:], frames)
    return warp(frames, (per_x * xs + at_origin) + per_y * ys, "bicubic")

"""Following a part of the first frame as the camera moves."""

import math
from collections.abc import Iterable

import torch
from kornia.geometry import transform_points
from torch import Tensor

from torchdt.analysis import camera
from torchdt.analysis.warping import warp_affine
from torchdt.ops.morphology import bounding_box, resized
from torchdt.tensors import as_float, divide


def fixed_share(clip: Tensor, motion: Tensor, part: Tensor) -> float:
    """Return how much of the lasting detail in a part ``(H, W)`` is fixed in the frame, as a logo.

    The mean of the frames is sharp on a logo, and that of the aligned frames on the scene. So each
    mean is compared with the other, blurred by the motion. ``clip`` may be a reduced copy.
    """
    size = clip.shape[-2:]
    to_first = motion[0].inverse() @ motion

    def mean(frames: Tensor, maps: Tensor) -> Tensor:
        return warp_affine(frames.expand(clip.shape), maps, size).mean(0)

    picture, scene = as_float(clip).mean(0), mean(as_float(clip), to_first.inverse())
    differences = picture - mean(scene, to_first), scene - mean(picture, to_first.inverse())
    inside = resized(part[None], size)[0]
    in_frame, in_scene = (difference[:, inside].square().sum() for difference in differences)
    return float(divide(in_frame, in_frame + in_scene))


def scene_path(segments: Iterable[Tensor], part: Tensor) -> tuple[Tensor, int]:
    """Follow a part ``(H, W)`` through the segments ``(T, C, h, w)`` of a reduced clip.

    Returns:
        The whole pixels ``(x, y)`` by which its middle has moved, ``(T, 2)``; and the most pixels
        by which rotation, zoom and rounding move any of it further.
    """
    first, maps = None, []
    for segment in segments:
        first = segment[:1] if first is None else first
        motion = camera.estimate_motion(torch.cat([first, segment])[None], forced=True)[0]
        maps.append(motion[1:].inverse() @ motion[0])
    factor = torch.tensor(part.shape[::-1]) / torch.tensor(segment.shape[:-3:-1])
    rows, columns = (torch.tensor([side.start, side.stop]) for side in bounding_box(part))
    corners = torch.cartesian_prod(columns, rows)
    points = (corners / factor - 0.5).expand(sum(map(len, maps)), -1, -1)
    moves = ((transform_points(torch.cat(maps), points) - points) * factor).nan_to_num(0, 0, 0)
    shifts = moves.mean(1).round()
    return shifts.long(), math.ceil((moves - shifts[:, None]).abs().max())

"""Continuous motion features that do not depend on where the character stands or faces.

Euler angles wrap and flip, so each rotation is represented by two columns of its matrix. The hips'
heading (yaw) and ground position are replaced by their changes from frame to frame. The change in
position is expressed relative to the current heading.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdt.checks import check_tensor
from torchdt.mocap.rotations import axis_rotation, from_columns, to_euler, unwrap
from torchdt.mocap.skeleton import Motion, check_motion
from torchdt.tensors import cumulative_sum


def to_features(motion: Motion) -> Tensor:
    """Convert a motion of two frames or more to a sequence ``(T, D)`` for ``fit_sequence``."""
    check_motion(motion)
    if len(motion.values) < 2:
        raise ValueError(f"motion must have at least 2 frames, got {len(motion.values)}")
    up_axes, unit = _up_axes_of_hips(motion), _longest_bone(motion)
    parts = []
    for index, (position_channels, rotation_channels) in enumerate(motion.channels()):
        position = motion.values[:, position_channels.columns]
        if sorted(rotation_channels.axes) != [0, 1, 2]:
            angles = motion.values[:, rotation_channels.columns].deg2rad()
            parts += [position / unit, unwrap(angles)]
            continue
        rotation = rotation_channels.rotation(motion.values)
        if (up := up_axes.get(index)) is not None:
            position = position[:, [position_channels.axes.index(a) for a in range(3)]]
            heading = _heading(rotation, up)
            steps = _differences(position).unsqueeze(-1)
            velocity = (axis_rotation(up, -heading) @ steps).squeeze(-1)
            velocity[:, up] = position[:, up]
            position = velocity
            rotation = axis_rotation(up, -heading) @ rotation
            parts.append(_differences(heading).unsqueeze(1))
        parts += [position / unit, rotation[..., :2].flatten(1)]
    return torch.cat(parts, 1)


def from_features(features: Tensor, like: Motion) -> Motion:
    """Convert ``(T, D)`` to a motion with the skeleton, frame rate and start of ``like``."""
    check_tensor(features, "features", "T, D")
    size = to_features(like).shape[1:]
    if features.shape[1:] != size:
        raise ValueError(f"features must have shape (T, {size[0]}), got {tuple(features.shape)}")
    up_axes, unit = _up_axes_of_hips(like), _longest_bone(like)
    columns = iter(features.to(like.values).T)
    values = like.values.new_zeros(len(features), like.values.shape[1])

    def next_columns(count: int) -> Tensor:
        return torch.stack([next(columns) for _ in range(count)], 1) if count else values[:, :0]

    for index, (position_channels, rotation_channels) in enumerate(like.channels()):
        three_angles = sorted(rotation_channels.axes) == [0, 1, 2]
        yaw_rate = next_columns(1 if index in up_axes else 0)
        position = next_columns(len(position_channels.axes)) * unit
        angles = next_columns(6 if three_angles else len(rotation_channels.axes))
        if three_angles:
            rotation = from_columns(angles.view(-1, 3, 2))
            if (up := up_axes.get(index)) is not None:
                first = rotation_channels.rotation(like.values[:1])
                heading = axis_rotation(up, _heading(first, up) + _exclusive_cumsum(yaw_rate[:, 0]))
                steps = (heading @ position.unsqueeze(-1)).squeeze(-1)
                displacement = _exclusive_cumsum(steps)[:, position_channels.axes]
                rotation = heading @ rotation
                height = position[:, up]
                position = like.values[0, position_channels.columns] + displacement
                position[:, position_channels.axes.index(up)] = height
            angles = unwrap(to_euler(rotation, rotation_channels.axes))
        values[:, position_channels.columns] = position
        values[:, rotation_channels.columns] = angles.rad2deg()
    return replace(like, values=values)


def _up_axes_of_hips(motion: Motion) -> dict[int, int]:
    """Map each hip joint with six degrees of freedom to the axis of its parent that is vertical."""
    up, channels, rotations = motion.up_axis(), list(motion.channels()), motion._poses()[1]
    up_axes = {}
    for index in motion._hips():
        if all(sorted(kind.axes) == [0, 1, 2] for kind in channels[index]):
            parent = motion.joints[index].parent
            up_axes[index] = up if parent < 0 else int(rotations[parent][0, up].abs().argmax())
    return up_axes


def _heading(rotation: Tensor, up: int) -> Tensor:
    """Return the twist angle about the vertical, defined unless the character is upside down."""
    a, b = (up + 1) % 3, (up + 2) % 3
    return unwrap(
        torch.atan2(rotation[:, b, a] - rotation[:, a, b], rotation[:, a, a] + rotation[:, b, b])
    )


def _differences(values: Tensor) -> Tensor:
    """Return forward differences in time, with the last one repeated to keep the length."""
    changes = values.diff(dim=0)
    return torch.cat([changes, changes[-1:]])


def _exclusive_cumsum(changes: Tensor) -> Tensor:
    """Return the sum of the changes before each frame."""
    return cumulative_sum(changes.movedim(0, -1)).movedim(-1, 0) - changes


def _longest_bone(motion: Motion) -> float:
    """Return the longest bone's length: the unit that makes positions comparable to angles."""
    return max((math.hypot(*j.offset) for j in motion.joints if j.parent >= 0), default=0) or 1

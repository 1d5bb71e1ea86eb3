"""A continuous form of a take, which does not depend on where the figure stands or faces.

Euler angles wrap and flip, so each rotation becomes two columns of its matrix. The hips' place on
the ground and their heading become their changes from frame to frame, in the hips' own heading.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdt.checks import check_tensor
from torchdt.mocap.rotations import axis_rotation, from_columns, from_euler, to_euler, unwrap
from torchdt.mocap.skeleton import Motion, check_motion


def to_features(motion: Motion) -> Tensor:
    """Return a take of two frames or more as a sequence ``(T, D)`` for ``fit_sequence``."""
    check_motion(motion)
    if len(motion.values) < 2:
        raise ValueError(f"motion must have at least 2 frames, got {len(motion.values)}")
    ups, unit = _up_axes_of_hips(motion), _longest_bone(motion)
    parts = []
    for index, (moves, turns) in enumerate(motion.channels()):
        place = motion.values[:, moves.columns]
        angles = motion.values[:, turns.columns].deg2rad()
        if sorted(turns.axes) != [0, 1, 2]:
            parts += [place / unit, unwrap(angles)]
            continue
        rotation = from_euler(angles, turns.axes)
        if (up := ups.get(index)) is not None:
            place = place[:, [moves.axes.index(a) for a in range(3)]]
            heading = _heading(rotation, up)
            stride = (axis_rotation(up, -heading) @ _differences(place).unsqueeze(-1)).squeeze(-1)
            stride[:, up] = place[:, up]
            place = stride
            rotation = axis_rotation(up, -heading) @ rotation
            parts.append(_differences(heading).unsqueeze(1))
        parts += [place / unit, rotation[..., :2].flatten(1)]
    return torch.cat(parts, 1)


def from_features(features: Tensor, like: Motion) -> Motion:
    """Turn ``(T, D)`` into a take with the skeleton, rate and starting place of ``like``."""
    check_tensor(features, "features", "T, D")
    size = to_features(like).shape[1:]
    if features.shape[1:] != size:
        raise ValueError(f"features must have shape (T, {size[0]}), got {tuple(features.shape)}")
    ups, unit = _up_axes_of_hips(like), _longest_bone(like)
    columns = iter(features.to(like.values).T)
    values = like.values.new_zeros(len(features), like.values.shape[1])

    def take(count: int) -> Tensor:
        return torch.stack([next(columns) for _ in range(count)], 1) if count else values[:, :0]

    for index, (moves, turns) in enumerate(like.channels()):
        three_angles = sorted(turns.axes) == [0, 1, 2]
        turning = take(1 if index in ups else 0)
        place = take(len(moves.axes)) * unit
        angles = take(6 if three_angles else len(turns.axes))
        if three_angles:
            rotation = from_columns(angles.view(-1, 3, 2))
            if (up := ups.get(index)) is not None:
                first = from_euler(like.values[:1, turns.columns].deg2rad(), turns.axes)
                heading = axis_rotation(up, _heading(first, up) + _exclusive_cumsum(turning[:, 0]))
                steps = (heading @ place.unsqueeze(-1)).squeeze(-1)
                strides = _exclusive_cumsum(steps)[:, moves.axes]
                rotation = heading @ rotation
                height = place[:, up]
                place = like.values[0, moves.columns] + strides
                place[:, moves.axes.index(up)] = height
            angles = unwrap(to_euler(rotation, turns.axes))
        values[:, moves.columns] = place
        values[:, turns.columns] = angles.rad2deg()
    return replace(like, values=values)


def _up_axes_of_hips(motion: Motion) -> dict[int, int]:
    """Return the hips that are free to move and turn, each with its parent's vertical axis."""
    up, channels, frames = motion.up_axis(), list(motion.channels()), motion._poses()[1]
    ups = {}
    for index in motion._hips():
        if all(sorted(kind.axes) == [0, 1, 2] for kind in channels[index]):
            parent = motion.joints[index].parent
            ups[index] = up if parent < 0 else int(frames[parent][0, up].abs().argmax())
    return ups


def _heading(rotation: Tensor, up: int) -> Tensor:
    """Return the twist about the vertical, which is defined unless the figure is upside down."""
    a, b = (up + 1) % 3, (up + 2) % 3
    return unwrap(
        torch.atan2(rotation[:, b, a] - rotation[:, a, b], rotation[:, a, a] + rotation[:, b, b])
    )


def _differences(values: Tensor) -> Tensor:
    """Return each frame's change to the next; the last repeats the one before."""
    changes = values.diff(dim=0)
    return torch.cat([changes, changes[-1:]])


def _exclusive_cumsum(changes: Tensor) -> Tensor:
    """Return the sum of the changes before each frame."""
    return changes.cumsum(0) - changes


def _longest_bone(motion: Motion) -> float:
    """Return the longest bone, so that lengths weigh about as much as angles."""
    return max((math.hypot(*j.offset) for j in motion.joints if j.parent >= 0), default=0) or 1

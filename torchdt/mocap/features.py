"""A continuous form of a take, which does not depend on where the figure stands or faces.

Euler angles wrap and flip, so each rotation becomes two columns of its matrix. The root's place on
the ground and its heading become their changes from frame to frame, in the root's own heading.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdt.checks import check_tensor
from torchdt.mocap.rotations import about, from_columns, from_euler, to_euler, unwrap
from torchdt.mocap.skeleton import Motion, check_motion


def to_features(motion: Motion) -> Tensor:
    """Return a take of two frames or more as a sequence ``(T, D)`` for ``fit_sequence``."""
    check_motion(motion)
    if len(motion.values) < 2:
        raise ValueError(f"motion must have at least 2 frames, got {len(motion.values)}")
    up, unit, parts = motion.up_axis(), _unit(motion), []
    for joint, (moves, turns) in zip(motion.joints, motion.channels(), strict=True):
        place, angles = motion.values[:, moves.columns], motion.values[:, turns.columns].deg2rad()
        if sorted(turns.axes) != [0, 1, 2]:
            parts += [place / unit, unwrap(angles)]
            continue
        rotation = from_euler(angles, turns.axes)
        if joint.parent < 0 and sorted(moves.axes) == [0, 1, 2]:
            place, heading = (
                place[:, [moves.axes.index(a) for a in range(3)]],
                _heading(rotation, up),
            )
            stride = (about(up, -heading) @ _changes(place).unsqueeze(-1)).squeeze(-1)
            stride[:, up] = place[:, up]
            place, rotation = stride, about(up, -heading) @ rotation
            parts.append(_changes(heading).unsqueeze(1))
        parts += [place / unit, rotation[..., :2].flatten(1)]
    return torch.cat(parts, 1)


def from_features(features: Tensor, like: Motion) -> Motion:
    """Turn ``(T, D)`` into a take with the skeleton, rate and starting place of ``like``."""
    check_tensor(features, "features", "T, D")
    if features.shape[1:] != (size := to_features(like).shape[1:]):
        raise ValueError(f"features must have shape (T, {size[0]}), got {tuple(features.shape)}")
    up, unit, columns = like.up_axis(), _unit(like), iter(features.to(like.values).T)
    values = like.values.new_zeros(len(features), like.values.shape[1])

    def take(count: int) -> Tensor:
        return torch.stack([next(columns) for _ in range(count)], 1) if count else values[:, :0]

    for joint, (moves, turns) in zip(like.joints, like.channels(), strict=True):
        full = sorted(turns.axes) == [0, 1, 2]
        roaming = full and joint.parent < 0 and sorted(moves.axes) == [0, 1, 2]
        turning, place = take(int(roaming)), take(len(moves.axes)) * unit
        angles = take(6 if full else len(turns.axes))
        if full:
            rotation = from_columns(angles.view(-1, 3, 2))
            if roaming:
                first = from_euler(like.values[:1, turns.columns].deg2rad(), turns.axes)
                heading = about(up, _heading(first, up) + _totals(turning[:, 0]))
                strides = _totals((heading @ place.unsqueeze(-1)).squeeze(-1))[:, moves.axes]
                rotation, height = heading @ rotation, place[:, up]
                place = like.values[0, moves.columns] + strides
                place[:, moves.axes.index(up)] = height
            angles = unwrap(to_euler(rotation, turns.axes))
        values[:, moves.columns], values[:, turns.columns] = place, angles.rad2deg()
    return replace(like, values=values)


def _heading(rotation: Tensor, up: int) -> Tensor:
    """Return the twist about the vertical, which is defined unless the figure is upside down."""
    a, b = (up + 1) % 3, (up + 2) % 3
    return unwrap(
        torch.atan2(rotation[:, b, a] - rotation[:, a, b], rotation[:, a, a] + rotation[:, b, b])
    )


def _changes(values: Tensor) -> Tensor:
    """Return each frame's change to the next; the last repeats the one before."""
    changes = values.diff(dim=0)
    return torch.cat([changes, changes[-1:]])


def _totals(changes: Tensor) -> Tensor:
    return changes.cumsum(0) - changes


def _unit(motion: Motion) -> float:
    """Return the longest bone, so that lengths weigh about as much as angles."""
    return max((math.hypot(*j.offset) for j in motion.joints if j.parent >= 0), default=0) or 1

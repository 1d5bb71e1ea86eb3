"""A motion-capture recording, and its forward kinematics."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdt.checks import check_finite, check_positive, check_tensor
from torchdt.mocap.rotations import from_euler


class Joint(NamedTuple):
    """A joint of a skeleton. One with an empty name is the tip of a limb (a BVH ``End Site``).

    Example:
        >>> dt.mocap.Joint("knee", parent=1, offset=(0, -4, 0), channels=("Xrotation",)).name
        'knee'
    """

    name: str
    parent: int
    """The parent's index among the joints; -1 for a root."""
    offset: tuple[float, ...]
    channels: tuple[str, ...] = ()
    """The names of the joint's channels, such as ``"Xposition"`` or ``"Zrotation"``."""


class Channels(NamedTuple):
    """The columns of ``Motion.values`` for one joint's position or rotation, and their axes."""

    columns: list[int]
    axes: list[int]

    def rotation(self, values: Tensor) -> Tensor:
        """Return the matrices ``(T, 3, 3)`` of the angles that these columns hold."""
        return from_euler(values[:, self.columns].deg2rad(), self.axes)


@dataclass(frozen=True)
class Motion:
    """A motion-capture recording: a skeleton, and its channels' values ``(T, channels)``.

    Each joint comes after its parent. Angles are in degrees, and ``frame_time`` is in seconds.

    Example:
        >>> hip = dt.mocap.Joint("hip", -1, (0, 0, 0), ("Zrotation", "Xrotation", "Yrotation"))
        >>> take = dt.mocap.Motion((hip,), torch.zeros(10, 3), frame_time=1 / 30)
        >>> dt.write_bvh("still.bvh", take)
        >>> dt.read_bvh("still.bvh").values.shape
        torch.Size([10, 3])
    """

    joints: tuple[Joint, ...]
    values: Tensor
    frame_time: float

    def __post_init__(self) -> None:
        check_tensor(self.values, "values", "T, channels")
        count = sum(len(joint.channels) for joint in self.joints)
        if self.values.shape[1:] != (count,):
            raise ValueError(f"values must have shape (T, {count}), got {tuple(self.values.shape)}")
        check_finite(self.values, "values")
        check_positive(self.frame_time, "frame_time")

    def channels(self) -> Iterator[tuple[Channels, Channels]]:
        """Yield the position channels and the rotation channels of each joint."""
        column = 0
        for joint in self.joints:
            position_channels, rotation_channels = Channels([], []), Channels([], [])
            for name in joint.channels:
                kind = position_channels if name.endswith("position") else rotation_channels
                kind.columns.append(column)
                kind.axes.append("XYZ".index(name[0]))
                column += 1
            yield position_channels, rotation_channels

    def positions(self) -> Tensor:
        """Return world positions ``(T, joints, 3)``. Position channels override joint offsets."""
        return torch.stack(self._poses()[0], 1)

    def _poses(self) -> tuple[list[Tensor], list[Tensor]]:
        """Return each joint's world position ``(T, 3)`` and world rotation ``(T, 3, 3)``."""
        positions: list[Tensor] = []
        rotations: list[Tensor] = []
        for joint, (position_channels, rotation_channels) in zip(
            self.joints, self.channels(), strict=True
        ):
            position = self.values.new_tensor(joint.offset).repeat(len(self.values), 1)
            position[:, position_channels.axes] = self.values[:, position_channels.columns]
            rotation = rotation_channels.rotation(self.values)
            if joint.parent >= 0:
                bone = (rotations[joint.parent] @ position.unsqueeze(-1))[..., 0]
                position = positions[joint.parent] + bone
                rotation = rotations[joint.parent] @ rotation
            positions.append(position)
            rotations.append(rotation)
        return positions, rotations

    def up_axis(self) -> int:
        """Return the vertical axis: 1 (Y), or 2 (Z) if the character is clearly taller along Z."""
        positions = self.positions()[:, self._body_joints()]
        _, y, z = (positions.amax(1) - positions.amin(1)).mean(0)
        return 2 if z > 1.2 * y else 1

    def _hips(self) -> list[int]:
        """Return each character's hip joint: its root, or a moving joint below a static root."""
        changes = (self.values != self.values[:1]).any(0)
        channels = list(self.channels())
        moving = [
            bool(changes[position_channels.columns + rotation_channels.columns].any())
            for position_channels, rotation_channels in channels
        ]
        # From the leaves up, collect each subtree's topmost animated joints. If a skeleton has
        # exactly one, and that joint translates, it is the hips.
        below: list[list[int]] = [[] for _ in self.joints]
        hips = []
        for index, joint in reversed(list(enumerate(self.joints))):
            found = [index] if moving[index] else below[index]
            if joint.parent >= 0:
                below[joint.parent] += found[:2]
            else:
                translates = len(found) == 1 and changes[channels[found[0]][0].columns].any()
                hips.append(found[0] if translates else index)
        return hips[::-1]

    def _body_joints(self) -> list[int]:
        """Return the hips and their descendants, which excludes a root that marks the origin."""
        inside = set(self._hips())
        for index, joint in enumerate(self.joints):
            if joint.parent in inside:
                inside.add(index)
        return sorted(inside)


def check_motion(motion: object) -> None:
    """Require a :class:`Motion`."""
    if not isinstance(motion, Motion):
        raise TypeError(
            f"motion must be a Motion, got {type(motion).__name__}; "
            "make one with read_bvh or from_features"
        )

"""A motion-capture take, and its forward kinematics."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdt.checks import check_finite, check_positive, check_tensor
from torchdt.mocap.rotations import from_euler


class Joint(NamedTuple):
    """A joint, or with an empty name the end of a limb.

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
    """The columns of a take that hold one joint's positions or rotations, and their axes."""

    columns: list[int]
    axes: list[int]


@dataclass(frozen=True)
class Motion:
    """A skeleton, with each joint after its parent, and its channels ``(T, channels)``.

    Angles are in degrees, and ``frame_time`` is in seconds.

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
            moves, turns = Channels([], []), Channels([], [])
            for name in joint.channels:
                kind = moves if name.endswith("position") else turns
                kind.columns.append(column)
                kind.axes.append("XYZ".index(name[0]))
                column += 1
            yield moves, turns

    def positions(self) -> Tensor:
        """Return where each joint is, ``(T, joints, 3)``. Position channels replace offsets."""
        return torch.stack(self._poses()[0], 1)

    def _poses(self) -> tuple[list[Tensor], list[Tensor]]:
        """Return each joint's place ``(T, 3)`` and rotation ``(T, 3, 3)`` in the world."""
        places: list[Tensor] = []
        frames: list[Tensor] = []
        for joint, (moves, turns) in zip(self.joints, self.channels(), strict=True):
            place = self.values.new_tensor(joint.offset).repeat(len(self.values), 1)
            place[:, moves.axes] = self.values[:, moves.columns]
            frame = from_euler(self.values[:, turns.columns].deg2rad(), turns.axes)
            if joint.parent >= 0:
                place = places[joint.parent] + (frames[joint.parent] @ place.unsqueeze(-1))[..., 0]
                frame = frames[joint.parent] @ frame
            places.append(place)
            frames.append(frame)
        return places, frames

    def up_axis(self) -> int:
        """Return the vertical axis: Y, unless the figure clearly stands taller along Z."""
        places = self.positions()[:, self._figure()]
        _, y, z = (places.amax(1) - places.amin(1)).mean(0)
        return 2 if z > 1.2 * y else 1

    def _hips(self) -> list[int]:
        """Return the joint that carries each figure: its root, or one below a root that stays."""
        changes = (self.values != self.values[:1]).any(0)
        channels = list(self.channels())
        moving = [bool(changes[moves.columns + turns.columns].any()) for moves, turns in channels]
        # Going up from the last joint, find the one joint under which all the motion lies, if any.
        below: list[list[int]] = [[] for _ in self.joints]
        hips = []
        for index, joint in reversed(list(enumerate(self.joints))):
            found = [index] if moving[index] else below[index]
            if joint.parent >= 0:
                below[joint.parent] += found[:2]
            else:
                travels = len(found) == 1 and changes[channels[found[0]][0].columns].any()
                hips.append(found[0] if travels else index)
        return hips[::-1]

    def _figure(self) -> list[int]:
        """Return the joints from the hips down, without any that mark the origin."""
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

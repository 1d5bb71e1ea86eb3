"""The controls as one vector, in units in which a step of 1 is a visible change of any of them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine


class Scale(NamedTuple):
    """How a control maps to coordinates. A factor's coordinate is its logarithm."""

    unit: float
    reach: float
    """How far from the neutral value the search starts, in units."""
    limit: float
    is_factor: bool = False


class Estimate(NamedTuple):
    """Each target's best point ``(B, P)``, its deviations, and its distance ``(B,)``."""

    point: Tensor
    deviation: Tensor
    distance: Tensor


SCALES = {
    "speed": Scale(0.25, 6, 9, is_factor=True),
    "drift": Scale(1, 3.5, 8),
    "angle": Scale(15, 12, 48),
    "zoom": Scale(0.25, 4, 6, is_factor=True),
    "contrast": Scale(0.25, 2, 40, is_factor=True),
    "weights": Scale(0.2, 5, 10),
}
HALF_TURN = 180 / SCALES["angle"].unit


class Space:
    """The vectors ``(..., P)`` that stand for some controls, with weights for ``models``."""

    def __init__(self, names: Sequence[str], models: int, like: Tensor) -> None:
        self.widths = {name: {"drift": 2, "weights": models}.get(name, 1) for name in names}
        owners = [name for name, width in self.widths.items() for _ in range(width)]
        self.unit, self.reach, self.limit, _ = like.new_tensor([SCALES[x] for x in owners]).T
        self._owners = owners
        self.is_angle, self.is_weight = self.marks("angle"), self.marks("weights")

    def marks(self, *names: str) -> Tensor:
        """Return which coordinates belong to these controls."""
        return self.unit.new_tensor([x in names for x in self._owners]).bool()

    def starts(self, count: int) -> Tensor:
        """Return ``(count, P)``: the neutral controls, and then others that spread evenly."""
        with torch.device("cpu"):
            even = SobolEngine(len(self.unit)).draw(count + 1)[1:].to(self.unit)
        return self.bounded(self.reach * even.pow(4).where(self.is_weight, 2 * even - 1))

    def bounded(self, points: Tensor, least_weight: float = 0) -> Tensor:
        """Return the nearest points within the limits, with weights that sum to 1."""
        points = points.clamp(-self.limit, self.limit)
        weights = points.clamp_min(least_weight / self.unit) * self.is_weight
        return (weights / (weights * self.unit).sum(-1, keepdim=True)).where(self.is_weight, points)

    def values(self, points: Tensor) -> dict[str, Tensor]:
        """Return each control, as ``steered`` and ``mix`` accept it."""
        values = {k: x.exp() if SCALES[k].is_factor else x for k, x in self.split(points).items()}
        if "angle" in values:
            values["angle"] = (values["angle"] + 180) % 360 - 180
        if "weights" in values:
            values["weights"] = values["weights"] / values["weights"].sum(-1, keepdim=True)
        return values

    def split(self, points: Tensor) -> dict[str, Tensor]:
        """Return each control's coordinates, times their unit."""
        parts = (points * self.unit).split([*self.widths.values()], -1)
        return {name: x.squeeze(-1) for name, x in zip(self.widths, parts, strict=True)}

    def apart(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the distance along each coordinate. Angles that differ by 180° count as equal."""
        turn = (a - b + HALF_TURN / 2) % HALF_TURN - HALF_TURN / 2
        return turn.where(self.is_angle, a - b).abs()

    def deviations(self, point: Tensor, covariance: Tensor) -> Tensor:
        """Return the deviations ``(..., P)`` that remain once the weights are normalised."""
        share = (point * self.unit * self.is_weight).unsqueeze(-1) * self.is_weight
        change = torch.eye(len(self.unit), device=point.device) - share
        return ((change @ covariance) * change).sum(-1).clamp_min(0).sqrt().minimum(self.reach)

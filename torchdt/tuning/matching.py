"""Tuning without new samples, by matching structure functions.

Speed, drift, angle and zoom are a linear map of space-time, so they only move the lags at which a
model's structure function is read. Damped Gauss-Newton steps, from many starts at once, minimise
the logarithm of its ratio to the target's.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from torchdt.ops.structure import structure_function, with_midpoints
from torchdt.tuning.space import Estimate, Space

MODEL_REACH = 24, 48, 48  # lags of a model, which a faster or a smaller target reads further out
MAX_FRAME_LAG = 3
RADII = 0, 1, 1.5, 2, 3, 4, 6, 8, 12, 16  # pixels, in 16 directions, up to a sixth of the frame
IN_PLACE_WEIGHT = 7  # of a lag in time alone, of which there are few
FLOOR = 0.02  # of a clip's largest RMS difference; below it, a ratio means nothing
CANDIDATES, STARTS, STEPS = 512, 24, 20
PROBE = 0.1  # units; the step of the finite differences
# The residuals for a deviation of 1: in a control, which only decides ties; in one that was not
# asked for; in the softness of the finest detail; and in colour or the logarithm of contrast.
TIE_WEIGHT, NUISANCE_WEIGHT, SOFTNESS_WEIGHT, COLOUR_WEIGHT = 3e-4, 0.01, 0.02, 0.2
DEGREES_OF_FREEDOM = 8  # of the residuals, which are strongly correlated
VARIABILITY = 0.015  # distance between two clips of one texture, which the controls may absorb
MIN_DEVIATION = 0.2  # units; what interpolating between pixels and frames leaves open


class Measured(NamedTuple):
    """What is compared of clips."""

    table: Tensor
    """The structure function, ``(B, time, y, x)``."""
    reach: Tensor
    """Its largest lags, as ``(x, y, time)``."""
    colour: Tensor
    contrast: Tensor

    @classmethod
    def of(cls, videos: Tensor, reach: Sequence[int]) -> "Measured":
        sides = videos.shape[1], *videos.shape[3:]
        time, y, x = (min(most, 2 * n // 3) for most, n in zip(reach, sides, strict=True))
        table, colour = structure_function(videos, (time, y, x)), videos.mean((1, 3, 4))
        contrast = videos.var((3, 4)).mean((1, 2)).sqrt()
        return cls(table, table.new_tensor([x, y, time]).clamp_min(1), colour, contrast)

    def refined(self) -> "Measured":
        """Return it as RMS differences, at half the spacing."""
        table = with_midpoints(with_midpoints(with_midpoints(self.table, 1), 2), 3).relu().sqrt()
        # Halfway between what a faster camera would film, and what blending frames would give.
        table[:, 1::2] = table[:, 1::2] / 2 + (table[:, :-1:2] + table[:, 2::2]) / 4
        return self._replace(table=table)

    def at(self, lags: Tensor) -> Tensor:
        """Interpolate one table, or one for each target, at lags ``(B, S, N, 3)``."""
        tables, grid = self.table.unsqueeze(1).expand(len(lags), 1, -1, -1, -1), lags / self.reach
        return grid_sample(tables, grid.unsqueeze(1), "bilinear", "border", True)[:, 0, 0]


class Match:
    """The residuals between targets ``(B, T, C, H, W)`` and a steered mix of the references.

    The ratio's overall level is left out, and so is most of what mere blur or noise would explain.
    """

    def __init__(self, references: Sequence[Tensor], target: Tensor, space: Space) -> None:
        self.space, clips = space, [target, *references]
        frames, _, *sides = map(min, zip(*(x.shape[1:] for x in clips), strict=True))
        self.target = Measured.of(clips[0], (MAX_FRAME_LAG, *[int(RADII[-1])] * 2))
        self.models = [Measured.of(x, MODEL_REACH).refined() for x in clips[1:]]
        self.lags = self.target.table.new_tensor(_lags(frames, min(sides)))
        self.wanted = _floored(self.target.at(self.lags.expand(len(target), 1, -1, -1)).sqrt())
        weights = 1 + (IN_PLACE_WEIGHT - 1) * (self.lags[:, :2] == 0).all(1).to(self.lags)
        self.weights = weights / weights.norm()
        finest = self.weights * self.wanted.amin(-1, keepdim=True) / self.wanted
        self.finest = self._levelled(finest)

    def __call__(self, points: Tensor) -> Tensor:
        """Map points ``(B, S, P)`` to residuals ``(B, S, N)``."""
        values, target = self.space.values(points), self.target
        lags = self._moved(values).expand(*points.shape[:2], -1, -1)
        weights = values.get("weights", torch.ones_like(points[..., :1]))
        parts = list(zip(weights.split(1, -1), self.models, strict=True))
        found = torch.stack([weight * model.at(lags) for weight, model in parts]).sum(0).relu()
        ratios = self._levelled(self.weights * (_floored(found) / self.wanted).log())
        spread = self.finest.square().sum(-1, keepdim=True) + SOFTNESS_WEIGHT**2
        softness = (ratios * self.finest).sum(-1, keepdim=True) / spread
        residuals = [ratios - softness * self.finest, SOFTNESS_WEIGHT * softness]
        if values.keys() & {"contrast", "weights"}:
            contrast = sum(weight * model.contrast.view(-1, 1, 1) for weight, model in parts)
            gain = values.get("contrast", torch.ones_like(points[..., 0])).unsqueeze(-1)
            ratio = gain * contrast / target.contrast.view(-1, 1, 1)
            residuals.append(COLOUR_WEIGHT * ratio.clamp_min(FLOOR**2).log())
        if "weights" in values:
            colour = sum(weight * model.colour.unsqueeze(1) for weight, model in parts)
            offset = (colour - target.colour.unsqueeze(1)) / target.contrast.view(-1, 1, 1)
            residuals += [COLOUR_WEIGHT * offset.asinh(), 4 * weights.clamp_max(0)]
        return torch.cat(residuals, -1)

    def _levelled(self, ratios: Tensor) -> Tensor:
        return ratios - (ratios @ self.weights).unsqueeze(-1) * self.weights

    def _moved(self, values: dict[str, Tensor]) -> Tensor:
        """Return where a steered model reads the lags."""
        given = {name: x.unsqueeze(2) for name, x in values.items()}
        x, y, time = self.lags.unbind(1)
        if "drift" in given:
            x, y = x - given["drift"][..., 0] * time, y - given["drift"][..., 1] * time
        if "angle" in given:
            cos, sin = given["angle"].deg2rad().cos(), given["angle"].deg2rad().sin()
            x, y = cos * x - sin * y, sin * x + cos * y
        zoom, speed = given.get("zoom", 1), given.get("speed", 1)
        return torch.stack(torch.broadcast_tensors(x / zoom, y / zoom, time * speed), -1)


def matched(
    references: Sequence[Tensor], target: Tensor, names: Sequence[str], steps: int | None = None
) -> Estimate:
    """Descend from the best of many candidates, and judge the result by its rivals."""
    # Or else a drift would make up for a difference in speed, and an angle for one in scale.
    free = [] if {"speed", "zoom"} & {*names} else ["speed", "zoom"]
    space = Space([*names, *free], len(references), target)
    match = Match(references, target, space)
    prior = TIE_WEIGHT + NUISANCE_WEIGHT * space.marks(*free)

    def residuals(points: Tensor) -> Tensor:
        return torch.cat([match(points), prior * points], -1)

    asked = len(space.unit) - len(free)
    candidates = space.starts(CANDIDATES * 2 ** min(asked - 1, 3)) * ~space.marks("contrast", *free)
    candidates = candidates.expand(len(target), -1, -1)
    costs = torch.cat([residuals(x).square().sum(-1) for x in candidates.split(128, 1)], 1)
    chosen = costs[:, 1:].topk(STARTS, largest=False).indices.unsqueeze(-1) + 1
    starts = torch.cat([candidates[:, :1], candidates.take_along_dim(chosen, 1)], 1)
    ends, end_costs, curvature = _descended(residuals, starts, space.limit, steps or STEPS)

    least = end_costs.amin(1, keepdim=True)
    variance = (least + VARIABILITY**2) / DEGREES_OF_FREEDOM
    # Of two angles that are half a turn apart, the larger must fit three deviations better.
    is_far = ((ends * space.unit).deg2rad().cos() < 0).logical_and(space.is_angle).any(-1)
    best = (end_costs + 9 * variance * is_far).argmin(1, keepdim=True)
    point = space.bounded(ends.take_along_dim(best.unsqueeze(-1), 1))
    curvature = curvature.take_along_dim(best.view(-1, 1, 1, 1), 1)
    covariance = variance.view(-1, 1, 1, 1) * torch.linalg.inv_ex(curvature).inverse
    # Any point whose cost is within two deviations should lie within two deviations.
    is_rival = torch.cat([costs, end_costs], 1) < least + 4 * variance
    apart = space.apart(torch.cat([candidates, space.bounded(ends)], 1), point)
    rivals = (apart * is_rival.unsqueeze(-1)).amax(1, keepdim=True) / 2
    deviation = space.deviations(point, covariance).maximum(rivals)
    deviation = (deviation.square() + MIN_DEVIATION**2).sqrt()
    # A control that was not asked for stays neutral in the result, and so in its distance.
    distance = match(point * ~space.marks(*free)).norm(dim=-1)
    return Estimate(point[:, 0, :asked], deviation[:, 0, :asked], distance[:, 0])


def _descended(
    residuals: Callable[[Tensor], Tensor], points: Tensor, limit: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Take Levenberg-Marquardt steps. Return the points, their costs and their curvatures."""
    eye = torch.diag(torch.ones_like(limit))
    probes = PROBE * torch.cat([eye, -eye])
    current, damping = residuals(points), torch.full_like(points[..., :1], 0.1)
    for _ in range(steps):
        around = residuals((points.unsqueeze(2) + probes).flatten(1, 2))
        ahead, behind = around.unflatten(1, (-1, 2, len(eye))).unbind(2)
        jacobian, cost = (ahead - behind) / (2 * PROBE), current.square().sum(-1, keepdim=True)
        curvature = jacobian @ jacobian.mT
        curvature = curvature + torch.diag_embed(1e-5 * curvature.diagonal(0, -2, -1))  # rounding
        damped = curvature + (damping * cost).unsqueeze(-1) * eye
        step = torch.linalg.solve_ex(damped, jacobian @ current.unsqueeze(-1)).result
        trial = (points - step.squeeze(-1)).clamp(-limit, limit)
        is_better = (new := residuals(trial)).square().sum(-1, keepdim=True) < cost
        points, current = trial.where(is_better, points), new.where(is_better, current)
        damping = (damping / 3).where(is_better, 5 * damping)
    return points, current.square().sum(-1), curvature


def _floored(differences: Tensor) -> Tensor:
    return differences + FLOOR * differences.amax(-1, keepdim=True) + 1e-12


def _lags(frames: int, side: int) -> list[tuple[int, int, int]]:
    """Return the lags ``(x, y, time)`` that are compared: one of each opposite pair."""
    turns = [k * math.tau / 16 for k in range(16)]
    radii = [radius for radius in RADII if radius <= max(2, side / 6)]
    offsets = sorted(
        {(round(r * math.cos(a)), round(r * math.sin(a))) for r in radii for a in turns}
    )
    times = range(min(MAX_FRAME_LAG, frames // 2) + 1)
    return [(*offset, time) for time in times for offset in offsets if time or offset > (0, 0)]

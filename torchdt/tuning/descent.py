"""Tuning through a caller's loss, by descent on real samples."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchdt.randomness import uniform
from torchdt.tuning.space import Estimate, Space

CANDIDATES, STEPS = 16, 60
RATE = 0.5  # units for each step of Adam, at first
MIN_WEIGHT = 0.01  # at 0, a mix leaves a model out, and gives its weight no gradient
PROBES = 6  # pairs of samples, a unit to either side of the result, that tell its error

# Maps points (B, P) and a seed of the noise to the loss: one number, or (B,).
Objective = Callable[[Tensor, int], Tensor]


def descended(
    objective: Objective, space: Space, guess: Tensor, steps: int, generator: Generator | None
) -> Estimate:
    """Start from the best of a guess ``(B, P)`` and some others. Each step has new noise."""
    seeds = (2**24 * uniform((steps + PROBES + 1,), guess, generator)).long().tolist()
    starts = torch.cat([guess[None], space.starts(CANDIDATES)[:, None].expand(-1, *guess.shape)])
    starts = space.bounded(starts, MIN_WEIGHT)

    def evaluated(point: Tensor, seed: int) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            loss = objective(point := point.detach().requires_grad_(), seed)
            found = loss.requires_grad and torch.autograd.grad(loss.sum(), point, allow_unused=True)
        if not found or found[0] is None:
            raise ValueError(
                "loss returns no gradient; it must be a differentiable function of the sample, "
                "without detach, item or no_grad"
            )
        if not (loss.isfinite().all() and found[0].isfinite().all()):
            raise ValueError("loss, or its gradient, is NaN or infinite")
        return loss.detach().expand(len(point)), found[0]

    if not any(evaluated(start, seeds[0])[1].any() for start in starts[:3]):
        raise ValueError("loss returns no gradient: it is zero for every control")
    costs = torch.stack([objective(start, seeds[0]).expand(len(guess)) for start in starts])
    point = starts.take_along_dim(costs.nan_to_num(torch.inf).argmin(0).view(1, -1, 1), 0)[0]
    optimiser = torch.optim.Adam([point], betas=(0.7, 0.95), eps=1e-30)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = RATE * (1 - step / steps)
        point.grad = evaluated(point, seeds[1 + step])[1]
        optimiser.step()
        point.copy_(space.bounded(point, MIN_WEIGHT))
    point.grad = None

    # The error is the step to where the slope vanishes, with that slope's own noise.
    losses, slopes, curvatures = [], [], []
    for seed in seeds[-PROBES:]:
        side = (uniform(point.shape, point, generator) < 0.5) * 2 - 1
        ends = [space.bounded(point + sign * side, MIN_WEIGHT) for sign in (1, -1)]
        (loss, slope), (_, ahead), (_, behind) = (evaluated(x, seed) for x in (point, *ends))
        losses.append(loss)
        slopes.append(slope)
        curvatures.append((ahead - behind) * side / 2)
    noise, slope = torch.std_mean(torch.stack(slopes), 0)
    curvature = torch.stack(curvatures).mean(0)
    deviation = (slope.hypot(noise) / curvature).where(curvature > 0, space.limit)
    is_left_out = space.is_weight & (point * space.unit < 2 * MIN_WEIGHT) & (slope > 0)
    variance = deviation.minimum(space.limit).where(~is_left_out, 0).square()
    deviation = space.deviations(point, torch.diag_embed(variance))
    return Estimate(point, deviation, torch.stack(losses).mean(0))

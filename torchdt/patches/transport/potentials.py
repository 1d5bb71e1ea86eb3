"""Dual potentials, which make the cells use all of the clip's patches about equally often.

Plain nearest-neighbour search mostly picks low-contrast patches, which are close to every target.
Adding the dual potential of the entropic optimal transport from the guide's patches to the clip's
removes that bias (Galerne et al., 2018). Its sign is such that it is added to the squared distance.
"""

import math

import torch
from torch import Tensor

from torchdt.ops.sinkhorn import sinkhorn
from torchdt.patches.transport.catalogue import Catalogue
from torchdt.tensors import chunk_length, divide

# A target is partly made of neighbouring patches of the clip, which have no bias to correct.
POTENTIAL_SCALE = 0.6  # factor on the dual potentials

# Dual ascent in `MomentMatching`, which takes one step for each revision of a layer.
MEAN_RATE = 0.3  # step size for the error in the mean
ENERGY_RATE = 0.075  # step size for the relative error in the energy
ENERGY_SMOOTHING = 0.05  # weight of each step in the running mean of the guide's energy
MULTIPLIER_DECAY = 0.01  # fraction per step, so that an unreachable moment cannot dominate the cost


def fit_potentials(catalogue: Catalogue, targets: Tensor, max_use: float | None = None) -> Tensor:
    """Return the dual potentials ``(B, T, Y, X)``, given guide patches ``(n, B, y, x, K, 8 D)``.

    The catalogue's own potentials count as part of the cost, and are included in the result.
    ``max_use`` is that of :func:`sinkhorn`, for when most patches do not belong in the output.
    """

    def costs_of(sources: Tensor) -> Tensor:
        patches, own = catalogue(sources)
        constant = catalogue.grouped((patches.square().sum(-1) + own).unsqueeze(-1))
        norms = targets.square().sum(-1, keepdim=True) + constant.mT
        return norms.baddbmm_(targets, catalogue.grouped(patches).mT, alpha=-2).clamp_min_(0)

    targets = catalogue.grouped(targets)
    target_potentials, _, epsilon = sinkhorn(costs_of(catalogue.shortlist()), max_use)

    # The targets' potentials determine that of any patch, whether on the shortlist or not.
    potentials = catalogue.potentials.new_zeros(catalogue.potentials.shape)
    length = chunk_length(targets.shape[:2].numel(), targets.device)
    for sources in catalogue.all_sources().split(length, -2):
        log_use = _log_mean_exp(costs_of(sources).add_(target_potentials).div_(-epsilon), 1)
        excess = log_use if max_use is None else (log_use - math.log(max_use)).relu()
        found = POTENTIAL_SCALE * epsilon * excess
        potentials.view(-1)[catalogue.index(sources)[..., -1].flatten()] = found.flatten()
    return catalogue.potentials + potentials


class MomentMatching:
    """Lagrange multipliers that keep the output's :func:`moments` equal to the guide's.

    The dual potentials are fitted to the guide alone, but a target also includes neighbouring
    patches. That feedback can drive fire on a black background to all fire or all black. So the
    multipliers are updated by dual ascent during planning, separately for each output.
    """

    def __init__(self) -> None:
        self._multipliers: Tensor | None = None
        self._running_energy: Tensor | None = None

    def multipliers(self, targets: Tensor) -> Tensor:
        """Return the cost per unit of each moment, for targets ``(n, B, y, x, 8 D)``."""
        if self._multipliers is None:
            return targets.new_zeros(*targets.shape[:-1], targets.shape[-1] // 4)
        return self._multipliers[:, :, None, None].expand(*targets.shape[:-1], -1)

    def update(self, patches: Tensor, guide: Tensor) -> None:
        """Take one step, given the chosen and guide patches ``(n, B, y, x, 2, 2, 2, D)``."""
        cells = (2, 3, 4, 5, 6)
        energy, wanted = patches.square().mean(cells), guide.square().mean(cells)
        running = (
            wanted
            if self._running_energy is None
            else self._running_energy.lerp(wanted, ENERGY_SMOOTHING)
        )
        excess = divide(energy - wanted, running).clamp(-1, 1)
        step = torch.cat([MEAN_RATE * (patches - guide).mean(cells), ENERGY_RATE * excess], -1)
        self._multipliers = (
            step if self._multipliers is None else (1 - MULTIPLIER_DECAY) * self._multipliers + step
        )
        self._running_energy = running


def _log_mean_exp(x: Tensor, dim: int) -> Tensor:
    peak = x.amax(dim, keepdim=True)
    # Far below the peak, exp would give denormal numbers, which are slow.
    total = (x - peak).clamp_min_(-50).exp_().sum(dim, keepdim=True)
    return total.log() + peak - math.log(x.shape[dim])

"""Semi-discrete optimal transport between two sets of patches (Houdard et al., 2021)."""

import torch
from torch import Tensor

SINKHORN_STEPS = 6
# Sinkhorn's epsilon, as a fraction of the mean squared distance from a patch to its nearest target.
ENTROPIC_REGULARISER = 0.1
MAX_EXPONENT = 30  # beyond it, exp would give subnormal numbers, which are slow


def transport_cost(patches: Tensor, targets: Tensor) -> Tensor:
    """Return the mean cost ``([B])`` of moving patches ``([B,] N, C, t, h, w)`` to their targets.

    Each patch is assigned to one target, since the average of several would be blurred. The cost is
    the absolute difference of the pixels and of their spatial gradients. Unlike a squared one, it
    still removes faint noise where the match is good. Differentiable with the assignment fixed.
    """
    ours, theirs = patches.flatten(-4), targets.flatten(-4)
    chosen = assignment(ours.detach(), theirs.detach()).unsqueeze(-1)
    errors = ours - theirs.expand(*chosen.shape[:-2], -1, -1).take_along_dim(chosen, -2)
    errors = errors.unflatten(-1, patches.shape[-4:])
    terms = [errors, *(errors.diff(dim=dim) for dim in (-2, -1) if errors.shape[dim] > 1)]
    return torch.stack([term.abs().flatten(-5).mean(-1) for term in terms]).sum(0)


def assignment(patches: Tensor, targets: Tensor) -> Tensor:
    """Return each patch's target ``([B,] N)``, so that all targets are used about equally often.

    It minimises the squared distance plus the target's dual potential. Without the potentials,
    most patches would choose the same few targets, which have little contrast.
    """
    centre = targets.mean(-2, keepdim=True)
    patches, targets = patches - centre, targets - centre
    costs = targets.square().sum(-1).unsqueeze(-2) - (2 * patches) @ targets.mT
    nearest = costs.amin(-1, keepdim=True)
    mean_nearest = (nearest + patches.square().sum(-1, keepdim=True)).mean(-2, keepdim=True)
    epsilon = (ENTROPIC_REGULARISER * mean_nearest).clamp_min(1e-12)
    # Every row and column then holds a 0, so the kernel's sums cannot underflow.
    costs = costs - nearest
    kernel = ((costs.amin(-2, keepdim=True) - costs) / epsilon).clamp_min(-MAX_EXPONENT).exp()
    scaling = torch.ones_like(kernel[..., :1, :])
    for _ in range(SINKHORN_STEPS):
        scaling = 1 / ((1 / (scaling @ kernel.mT)) @ kernel)
    return (kernel * scaling).max(-1).indices

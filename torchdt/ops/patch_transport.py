"""Semi-discrete optimal transport between two sets of patches (Houdard et al., 2021)."""

import torch
from torch import Tensor

from torchdt.ops.sinkhorn import sinkhorn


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
    """Return each patch's target ``([B,] N)``, so that all targets are used about equally often."""
    centre = targets.mean(-2, keepdim=True)
    patches, targets = patches - centre, targets - centre
    distances = ((-2 * patches) @ targets.mT).add_(patches.square().sum(-1, keepdim=True))
    distances += targets.square().sum(-1).unsqueeze(-2)
    return distances.add_(sinkhorn(distances).sources).min(-1).indices

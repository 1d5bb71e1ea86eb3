"""Candidates for each frame of a patch (Xu et al., 2014, algorithm 1)."""

import torch
from torch import Tensor


@torch.no_grad()
def select_candidates(
    samples: Tensor, centres: slice, target: Tensor, known: Tensor, count: int, pull: float
) -> Tensor:
    """Return the indices ``(P, T - 2, K)`` of the samples that suit each inner frame of a patch.

    A forward and a backward pass work toward the middle. Each uses its samples up, which keeps the
    patch moving, and renews them when too few are left.

    Args:
        samples: Patches from around this one in both images, ``(P, S, D)``.
        centres: Where among them the patch itself is, in the first and the last frame. Those two
            are never chosen, or the second frame would repeat the first.
        target: The inner frames of finished neighbours, ``(P, T - 2, D)``.
        known: 1 where they overlap this patch and 0 elsewhere, ``(P, D)``.
        count: The candidates for a frame, ``K``.
        pull: The weight of a term, not in the paper, that draws them toward the ends' cross-fade.
    """
    origin = samples[:, centres].mean(1, keepdim=True)
    samples, target = samples - origin, target - origin
    ends = samples[:, centres]
    patches, inner, size = target.shape
    times = torch.arange(1, inner + 1, dtype=ends.dtype, device=ends.device).unsqueeze(1)
    course = ends[:, :1].lerp(ends[:, 1:], times / (inner + 1))
    # All terms are squared distances to a sample, so constants drop and the rest is linear in it.
    weight = (known * size / known.sum(-1, keepdim=True).clamp_min(1)).unsqueeze(1)
    fixed = (weight + pull + 1) @ samples.square().mT - 2 * (
        weight * target + pull * course
    ) @ samples.mT

    fixed[..., centres] = torch.inf

    chosen = samples.new_empty(patches, inner, count, dtype=torch.long)
    rows = torch.arange(patches, device=samples.device).view(-1, 1, 1)
    used, previous = torch.zeros_like(fixed[:, :1]).repeat(1, 2, 1), ends
    for step in range((inner + 1) // 2):
        if step % ((samples.shape[1] - 2) // count) == 0:
            used.zero_()
        # The mean distance to K candidates is the distance to their mean, plus a constant. The
        # paper prints the same weights for both passes; the backward one needs them mirrored.
        guide = previous.lerp(previous.flip(1), (step + 1) / (inner + 1) if step else 0)
        frames = [step, inner - 1 - step]
        if frames[0] == frames[1]:
            guide = previous.mean(1, keepdim=True).expand_as(previous)
        costs = fixed[:, frames] + used - 2 * (samples @ guide.mT).mT
        best = costs.topk(count, largest=False).indices
        used.scatter_(2, best, torch.inf)
        chosen[:, frames[1]], chosen[:, frames[0]] = best[:, 1], best[:, 0]
        previous = samples[rows, best].mean(2)
    return chosen

"""Selecting candidate samples for each frame of a patch (Xu et al., 2014, algorithm 1)."""

import torch
from torch import Tensor


@torch.no_grad()
def select_candidates(
    regions: Tensor, target: Tensor, known: Tensor, count: int, pull: float
) -> Tensor:
    """Return the indices ``(P, T - 2, K)`` of the samples that best fit each inner frame.

    A forward pass from the first frame and a backward pass from the last meet in the middle. Each
    selects without replacement, which keeps the patch moving, and refills its pool of samples when
    fewer than ``K`` remain.

    Args:
        regions: The pixels around each patch in both images, ``(P, 2, C, side, side)``. Every
            patch-sized window is a sample, except the two central ones, with which the second frame
            would repeat the first. Subtract the mean first, or rounding errors affect the ranking.
        target: The inner frames of finished neighbours, ``(P, T - 2, C, patch, patch)``.
        known: A mask that is 1 where those neighbours overlap this patch, ``(P, patch, patch)``.
        count: How many candidates to select for each frame, ``K``.
        pull: The weight of a term, not in the paper, that pulls candidates toward the cross-fade
            of the first and last frames.
    """
    patches, inner, _, patch, _ = target.shape
    centres = centres_of(regions, patch)
    ends = samples_at(regions, patch, centres)
    previous = ends
    weight = (known / known.mean((1, 2), keepdim=True).clamp_min(patch**-2))[:, None, None]
    weight = weight.contiguous()
    # Each cost term is a squared distance |s - x|² = |s|² - 2 s·x + constant, for a sample s.
    lines = _unfold_lines(regions, patch)
    energies = _cross_correlate(
        _unfold_lines(regions.square().sum(2, keepdim=True), patch), weight + pull + 1
    )
    energies = energies.scatter(2, centres.unsqueeze(1), torch.inf).expand(-1, 2, -1)

    steps = (inner + 1) // 2
    targets = torch.stack([target[:, :steps], target[:, -steps:].flip(1)], 2).contiguous()
    chosen = centres.new_empty(patches, inner, count)
    for step in range(steps):
        if step % ((energies.shape[2] - 2) // count) == 0:
            unused = energies
        # The mean distance to K candidates is the distance to their mean, plus a constant. The
        # paper prints the same weights for both passes; the backward one needs them mirrored.
        frames = [step, inner - 1 - step]
        time = (step + 1) / (inner + 1)
        if frames[0] == frames[1]:  # the passes meet
            opposite_weight = 0.5
        elif step == 0:
            opposite_weight = 0
        else:
            opposite_weight = time
        query = previous.lerp(previous.flip(1), opposite_weight)
        query.add_(ends.lerp(ends.flip(1), time), alpha=pull)
        query.addcmul_(weight, targets[:, step])
        costs = unused.sub(_cross_correlate(lines, query), alpha=2)
        best = costs.topk(count, largest=False).indices
        unused = unused.scatter(2, best, torch.inf)
        chosen[:, frames[1]], chosen[:, frames[0]] = best[:, 1], best[:, 0]
        previous = samples_at(regions, patch, best).mean(2)
    return chosen


def _unfold_lines(regions: Tensor, patch: int) -> Tensor:
    """Return every horizontal line of ``patch`` pixels, ``(P, C × patch, 2, side, positions)``."""
    return regions.unfold(4, patch, 1).permute(0, 2, 5, 1, 3, 4).flatten(1, 2)


def _cross_correlate(lines: Tensor, blocks: Tensor) -> Tensor:
    """Cross-correlate blocks ``(P, N, C, patch, patch)`` with the regions: ``(P, N, samples)``.

    One matrix product multiplies every row of a block by every line from :func:`_unfold_lines`,
    which at this size is faster than an FFT. The inner product with a sample is then a sum along a
    diagonal, which pairs the block's row ``k`` with the line ``k`` rows below the sample's top.
    """
    patches, count, _, patch, _ = blocks.shape
    side, positions = lines.shape[-2:]
    rows = blocks.transpose(2, 3).reshape(patches, count * patch, -1)
    row_products = (rows @ lines.flatten(2)).view(patches, count, patch, 2, side * positions)
    strides = row_products.stride()
    diagonals = row_products.as_strided(
        (*row_products.shape[:4], positions**2),
        (*strides[:2], strides[2] + positions, *strides[3:]),
    )
    return diagonals.sum(2).flatten(2)


def samples_at(regions: Tensor, patch: int, index: Tensor) -> Tensor:
    """Extract the samples ``(P, ..., C, patch, patch)`` whose indices are ``(P, ...)``."""
    patches, _, channels, side, _ = regions.shape
    positions = side - patch + 1
    within = torch.arange(patch, device=index.device)
    flat = index.flatten(1)
    image = 2 * torch.arange(patches, device=index.device).view(-1, 1) + flat // positions**2
    y, x = flat // positions % positions, flat % positions
    corners = (image * channels * side + y) * side + x
    lines = (torch.arange(channels, device=index.device).unsqueeze(1) * side + within) * side
    # Gathering whole lines is several times faster than gathering single pixels.
    table = regions.flatten().unfold(0, patch, 1)
    rows = table.index_select(0, (corners[..., None, None] + lines).flatten())
    return rows.view(*index.shape, channels, patch, patch)


def centres_of(regions: Tensor, patch: int) -> Tensor:
    """Return the sample indices ``(P, 2)`` of the patch itself, in the first and last images."""
    per_image = (regions.shape[-1] - patch + 1) ** 2
    return (per_image // 2 + per_image * torch.arange(2, device=regions.device)).expand(
        len(regions), 2
    )

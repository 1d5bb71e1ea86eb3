"""Candidates for each frame of a patch (Xu et al., 2014, algorithm 1)."""

import torch
from torch import Tensor


@torch.no_grad()
def select_candidates(
    regions: Tensor, target: Tensor, known: Tensor, count: int, pull: float
) -> Tensor:
    """Return the indices ``(P, T - 2, K)`` of the samples that suit each inner frame of a patch.

    A forward and a backward pass work toward the middle. Each uses its samples up, which keeps the
    patch moving, and renews them when too few are left.

    Args:
        regions: The pixels around each patch in both images, ``(P, 2, C, side, side)``. Every
            window of them is a sample, but for the two centres: with those the second frame
            repeats the first. Centre the values, or rounding blurs the ranking.
        target: The inner frames of finished neighbours, ``(P, T - 2, C, patch, patch)``.
        known: A mask that is 1 where those neighbours overlap this patch, ``(P, patch, patch)``.
        count: How many candidates to select for each frame, ``K``.
        pull: The weight of a term, not in the paper, that draws candidates toward the cross-fade
            of the two ends.
    """
    patches, inner, _, patch, _ = target.shape
    centres = centres_of(regions, patch)
    ends = samples_at(regions, patch, centres)
    previous = ends
    weight = (known / known.mean((1, 2), keepdim=True).clamp_min(patch**-2))[:, None, None]
    # Each term is a squared distance to a sample: its energy, less a correlation, plus a constant.
    lines = _lines(regions, patch)
    energies = _products(_lines(regions.square().sum(2, keepdim=True), patch), weight + pull + 1)
    energies = energies.scatter(2, centres.unsqueeze(1), torch.inf).expand(-1, 2, -1)

    chosen = centres.new_empty(patches, inner, count)
    for step in range((inner + 1) // 2):
        if step % ((energies.shape[2] - 2) // count) == 0:
            unused = energies
        # The mean distance to K candidates is the distance to their mean, plus a constant. The
        # paper prints the same weights for both passes; the backward one needs them mirrored.
        frames = [step, inner - 1 - step]
        share = (step + 1) / (inner + 1)
        if frames[0] == frames[1]:  # the passes meet
            other = 0.5
        elif step == 0:
            other = 0
        else:
            other = share
        aim = previous.lerp(previous.flip(1), other)
        aim.add_(ends.lerp(ends.flip(1), share), alpha=pull)
        aim.addcmul_(weight, target[:, frames])
        costs = unused.sub(_products(lines, aim), alpha=2)
        best = costs.topk(count, largest=False).indices
        unused = unused.scatter(2, best, torch.inf)
        chosen[:, frames[1]], chosen[:, frames[0]] = best[:, 1], best[:, 0]
        previous = samples_at(regions, patch, best).mean(2)
    return chosen


def _lines(regions: Tensor, patch: int) -> Tensor:
    """Return every line of ``patch`` pixels, ``(P, C × patch, 2, side, places)``."""
    return regions.unfold(4, patch, 1).permute(0, 2, 5, 1, 3, 4).flatten(1, 2)


def _products(lines: Tensor, blocks: Tensor) -> Tensor:
    """Return the inner products ``(P, N, samples)`` of blocks ``(P, N, C, patch, patch)``.

    Each row of a block meets each line in one matrix product, which at this size beats an FFT. A
    sample's product is then a sum along a diagonal: row ``k`` meets the line ``k`` further down.
    """
    patches, count, _, patch, _ = blocks.shape
    side, places = lines.shape[-2:]
    rows = blocks.transpose(2, 3).reshape(patches, count * patch, -1)
    met = (rows @ lines.flatten(2)).view(patches, count, patch, 2, side * places)
    strides = met.stride()
    diagonals = met.as_strided(
        (*met.shape[:4], places**2), (*strides[:2], strides[2] + places, *strides[3:])
    )
    return diagonals.sum(2).flatten(2)


def samples_at(regions: Tensor, patch: int, index: Tensor) -> Tensor:
    """Cut the samples ``(P, ..., C, patch, patch)`` whose indices are ``(P, ...)``."""
    patches, _, channels, side, _ = regions.shape
    places = side - patch + 1
    within = torch.arange(patch, device=index.device)
    flat = index.flatten(1)
    image = 2 * torch.arange(patches, device=index.device).view(-1, 1) + flat // places**2
    y, x = flat // places % places, flat % places
    corners = (image * channels * side + y) * side + x
    lines = (torch.arange(channels, device=index.device).unsqueeze(1) * side + within) * side
    # Whole lines at a time, which is several times faster than pixel by pixel.
    table = regions.flatten().unfold(0, patch, 1)
    rows = table.index_select(0, (corners[..., None, None] + lines).flatten())
    return rows.view(*index.shape, channels, patch, patch)


def centres_of(regions: Tensor, patch: int) -> Tensor:
    """Return the indices ``(P, 2)`` of the patch itself, in the first and the last image."""
    half = (regions.shape[-1] - patch + 1) ** 2
    return (half // 2 + half * torch.arange(2, device=regions.device)).expand(len(regions), 2)

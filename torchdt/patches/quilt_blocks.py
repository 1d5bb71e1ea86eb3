"""Choosing a quilt's blocks in raster order, and joining them (Lizarraga-Morales et al., 2014)."""

import math
from itertools import product

import torch
from torch import Generator, Tensor

from torchdt._core.tracing import is_plain
from torchdt.ops.seams import cut, feather
from torchdt.patches.matching import PLANES, block_means, choose, equalise_spread
from torchdt.patches.overlaps import Overlaps, crop, neighbours
from torchdt.patches.plan import QuiltAxis
from torchdt.randomness import uniform
from torchdt.tensors import constant, safe_sqrt, select_flat

REUSE_PENALTY = 0.08  # fraction added to a block's distance for each earlier use of its pixels

# Flat, static regions match best and would fill the output. So the quilt's running surplus or
# deficit of detail and motion is tracked, in units of one average block, and penalised.
BALANCE_WEIGHT = 0.2  # weight of the squared surplus in a block's distance
MAX_IMBALANCE = 2.0  # bound on the surplus, so that it cannot dominate the distance

SOFT_CANDIDATES = 3  # best matches blended with the chosen block, at a temperature above 0
MIN_STRIP_SAMPLES = 4  # samples per model from which overlaps are matched by strips, for speed
DISTANCE_FLOOR = 0.01  # the features have unit variance, so a smaller distance is rounding error


def place_blocks(
    cues: Tensor,
    activity: Tensor,
    lead: tuple[int, ...],
    grid: tuple[QuiltAxis, QuiltAxis],
    match: str,
    tolerance: float,
    temperature: float,
    generator: Generator | None,
) -> tuple[Tensor, Tensor]:
    """Return the source corners of all blocks as flat indices, and their weights.

    Both are ``(*lead, rows, columns, K)``. The first of the ``K`` is the chosen block, and the
    only one at temperature 0.
    """
    down, across = grid
    criteria = [slice(-PLANES), slice(-PLANES, None)] if match == "both" else [slice(None)]
    many = math.prod(lead) // cues.shape[:-3].numel() >= MIN_STRIP_SAMPLES and is_plain(cues)
    by_strips = many and not cues.requires_grad and down.overlap > 0 and across.overlap > 0
    searches = [Overlaps(cues[..., planes, :, :], grid, by_strips) for planes in criteria]
    width = cues.shape[-1]
    ys = torch.arange(cues.shape[-2] - down.extent + 1, device=cues.device).unsqueeze(1)
    xs = torch.arange(width - across.extent + 1, device=cues.device)
    corners = (ys * width + xs).flatten()
    usage = cues.new_zeros(*lead, len(ys), len(xs))
    # Feathering removes a third of the energy in the overlaps, so the blocks must supply more.
    target_activity = 1 + (down.overlap / down.extent + across.overlap / across.extent) / 3
    excess_activity = (
        block_means(activity, down.extent, across.extent).flatten(-2) - target_activity
    )
    excess_activity = excess_activity.expand(*lead, -1, -1)
    surplus = cues.new_zeros(*lead, 2, 1)

    placed: dict[tuple[int, int], Tensor] = {}
    candidates, logits = [], []
    cells = list(product(range(len(down.steps)), range(len(across.steps))))
    # Drawn at once, since each draw from a CPU generator is a transfer that a GPU waits for.
    levels = uniform((len(cells), *lead, 1), cues.new_empty(0, dtype=torch.float32), generator)
    for cell, level in zip(cells, levels, strict=True):
        known = [(placed[other], side) for other, side in neighbours(cell, grid) if other in placed]
        if known:
            distances = [safe_sqrt(search(known)) for search in searches]
        else:
            distances = [torch.zeros_like(usage)]
        distance = equalise_spread(torch.stack(distances).flatten(-2)).mean(0) + DISTANCE_FLOOR
        reuse = (usage - usage.amin((-2, -1), True)).flatten(-2)
        distance = distance * (1 + REUSE_PENALTY * reuse)
        distance = distance + BALANCE_WEIGHT * (surplus + excess_activity).square().sum(-2)
        choice = choose(distance.detach(), tolerance, level)
        placed[cell] = select_flat(corners, choice)
        surplus = surplus + excess_activity.take_along_dim(choice[..., None, None], -1)
        surplus = surplus.clamp(-MAX_IMBALANCE, MAX_IMBALANCE)
        y = (placed[cell] // width)[..., None, None]
        x = (placed[cell] % width)[..., None, None]
        shared_rows = (1 - (ys - y).abs() / down.extent).relu()
        shared_columns = (1 - (xs - x).abs() / across.extent).relu()
        usage += shared_rows * shared_columns

        best = distance.topk(
            min(SOFT_CANDIDATES, len(corners)) if temperature else 0, largest=False
        )
        excess = best.values / best.values[..., :1] - 1 + max(tolerance, DISTANCE_FLOOR)
        candidates.append(torch.cat([placed[cell].unsqueeze(-1), corners[best.indices]], -1))
        logits.append(torch.nn.functional.pad(-excess / (temperature or 1), (1, 0)))
    shape = (*lead, len(down.steps), len(across.steps), -1)
    return torch.stack(candidates, -2).view(shape), torch.stack(logits, -2).softmax(-1).view(shape)


def join_blocks(
    cues: Tensor,
    corners: Tensor,
    block_weights: Tensor,
    grid: tuple[QuiltAxis, QuiltAxis],
    seam: str,
) -> tuple[Tensor, Tensor]:
    """Turn placed blocks into each pixel's sources and weights, ``(*lead, H, W, 4K)``."""
    down, across = grid
    rows, ys, under_top = down.covering_blocks(cues.device)
    columns, xs, under_left = across.covering_blocks(cues.device)
    lefts = _seam_weights(cues, corners[..., 0], grid, 1, seam)
    tops = _seam_weights(cues, corners[..., 0], grid, 0, seam)

    def at(table: Tensor, row: Tensor, column: Tensor, along: Tensor, across: Tensor) -> Tensor:
        return table[..., row.unsqueeze(1), column, along, across.clamp_max(table.shape[-1] - 1)]

    top = at(tops, rows[0], columns[0], xs[0], ys[0].unsqueeze(1)).where(under_top.unsqueeze(1), 1)
    sources, weights = [], []
    for row, y, row_weight in zip(rows, ys, (top, 1 - top), strict=True):
        left = at(lefts, row, columns[0], y.unsqueeze(1), xs[0]).where(under_left, 1)
        for column, x, weight in zip(columns, xs, (left, 1 - left), strict=True):
            offset = (y.unsqueeze(1) * cues.shape[-1] + x).unsqueeze(-1)
            sources.append(corners[..., row.unsqueeze(1), column, :] + offset)
            weights.append(
                block_weights[..., row.unsqueeze(1), column, :]
                * (row_weight * weight).unsqueeze(-1)
            )
    return torch.cat(sources, -1), torch.cat(weights, -1)


def _seam_weights(
    cues: Tensor, corners: Tensor, grid: tuple[QuiltAxis, QuiltAxis], dim: int, seam: str
) -> Tensor:
    """Return each block's weight where it overlaps the previous block along ``dim``.

    The result has shape ``(..., rows, columns, length, overlap)``.
    """
    axis = grid[dim]
    length = grid[1 - dim].extent
    if seam == "feather" or not axis.overlap:
        return feather(max(1, axis.overlap), cues).expand(*corners.shape[-2:], length, -1)
    steps = constant(axis.steps, corners) * (1 if dim else cues.shape[-1])
    tails = (corners + (steps if dim else steps.unsqueeze(1))).roll(1, dim - 2)
    shape = (length, axis.overlap) if dim else (axis.overlap, length)
    cuts = []
    for new, old in zip(corners.unbind(-2), tails.unbind(-2), strict=True):  # a row at a time
        strips = [crop(cues.detach(), corner.movedim(-1, 0), *shape) for corner in (new, old)]
        mismatch = (strips[0] - strips[1]).square().sum(-3).movedim(0, -3)
        cuts.append(cut(mismatch if dim else mismatch.mT))
    return torch.stack(cuts, -4)

"""Choosing where in the frame each part of a hole is copied from.

The clip is summarised as one small image, whose channels describe each pixel's time series. As in
the patch model, patches lie on a grid of cells and overlap by half. Each cell takes the patch that
minimises its distance to what is known or already chosen, plus a dual potential.
"""

from functools import reduce

import torch
from torch import Generator, Tensor
from torch.nn.functional import avg_pool2d, fold, interpolate, max_pool2d, pad, unfold

from torchdt.ops.smooth_fill import pull_push
from torchdt.patches.transport.assignment import REVISIONS, SPACE_DISCOUNT
from torchdt.patches.transport.potentials import overuse_potentials
from torchdt.randomness import uniform
from torchdt.tensors import as_float, divide

COMPONENTS = 4  # principal components of the time series
# Weights relative to the mean colour. The energies keep a fill from being softer or calmer.
ENERGY_WEIGHT = 3.0
COMPONENT_WEIGHT = 0.5
# Weights of the pixels of a target, relative to a known one.
GUIDE_WEIGHT = 0.15
NEIGHBOUR_WEIGHT = 0.15
# A scene changes with height more than sideways, so a vertical shift costs more.
SHIFT_COSTS = 0.05, 0.004  # fraction of the distance, for each squared block, down and across
FOREIGN_COST = 1.0  # for a patch whose colours all are absent from the hole's surroundings
COLOUR_LEVELS = 16
MAX_SOURCES = 12_000
CHUNK = 512  # cells that are matched at a time


def describe(pairs: Tensor, known: Tensor, near: Tensor, factor: int) -> tuple[Tensor, Tensor]:
    """Summarise pairs of consecutive frames ``(N, 2, C, H, W)``, reduced by a whole factor.

    Returns:
        The features ``(1, D, h, w)`` of the pixels that are ``known``, and how often each has a
        colour that is not found in the mask ``near``, ``(1, 1, h, w)``.
    """
    found = _colour_bins(as_float(pairs[:, 0][..., near]).transpose(0, 1))
    is_foreign = found.flatten().bincount(minlength=COLOUR_LEVELS**3) == 0

    def summary(pair: Tensor) -> Tensor:
        grey, next_grey = pair.mean(1)
        # The hole's outline is no edge.
        down = pad((grey.diff(dim=0) * (known[1:] & known[:-1])).square(), (0, 0, 0, 1))
        across = pad((grey.diff(dim=1) * (known[:, 1:] & known[:, :-1])).square(), (0, 1))
        planes = [down + across, (next_grey - grey).square(), is_foreign[_colour_bins(pair[0])]]
        return avg_pool2d(torch.cat([pair[0], torch.stack(planes)]), factor, ceil_mode=True)

    summaries = torch.stack([summary(as_float(pair).float()) for pair in pairs])
    colours, energies, foreign = summaries.split([pairs.shape[2], 2, 1], 1)
    series = colours.mean(1) - colours.mean((0, 1))
    basis = torch.linalg.eigh(series.flatten(1) @ series.flatten(1).T).eigenvectors[:, -COMPONENTS:]
    features = [
        colours.mean(0) / colours.shape[1] ** 0.5,
        ENERGY_WEIGHT * energies.mean(0).sqrt(),
        COMPONENT_WEIGHT * torch.einsum("nk,nhw->khw", basis, series) / len(series) ** 0.5,
    ]
    return torch.cat(features)[None], foreign.mean(0, keepdim=True)


def _colour_bins(pixels: Tensor) -> Tensor:
    """Return the histogram bin of each pixel of ``(C, ...)``, from its first three channels."""
    levels = (pixels[:3] * COLOUR_LEVELS).clamp(0, COLOUR_LEVELS - 1).int()
    return reduce(lambda bins, level: bins * COLOUR_LEVELS + level, levels)


def initial_guide(features: Tensor, known: Tensor) -> Tensor:
    """Continue the known features smoothly, and mainly sideways, as a horizon continues."""
    weight = known.to(features)
    sums, weight = (avg_pool2d(x, (1, 4), ceil_mode=True) for x in (features * weight, weight))
    return interpolate(pull_push(sums, weight), features.shape[-2:], mode="bilinear")


class ShiftSearch:
    """The patches that may be copied, and the cells that need one.

    All images are ``(1, ·, h, w)``, with sides that are multiples of ``block``.

    Args:
        features: From :func:`describe`.
        foreign: The same.
        known: Where the features are valid.
        hole: What is to be covered.
        usable: What may be copied.
        block: The distance between cells, which is half a patch.
        extent: The ``(h, w)`` of the picture; the rest is padding.
    """

    def __init__(
        self,
        features: Tensor,
        foreign: Tensor,
        known: Tensor,
        hole: Tensor,
        usable: Tensor,
        block: int,
        extent: tuple[int, int],
    ) -> None:
        self.block, self.size, self.extent, side = block, features.shape[-2:], extent, 2 * block
        inside = torch.zeros_like(known)
        inside[..., : extent[0], : extent[1]] = True
        self.features, self.known = features * known, known.to(features)
        self.unknown = (inside & ~known).to(features)
        self.needed = max_pool2d(hole.float(), side, block, block)[0, 0] > 0
        self.cells = self.needed.nonzero()

        # A cell at the picture's border overhangs it, and so may its source.
        barred, features, foreign = (
            pad(x, [block] * 4) for x in ((inside & ~usable).float(), features, foreign)
        )
        fits = max_pool2d(barred, side, 1) == 0
        whole = fits[..., block : extent[0] - block + 1, block : extent[1] - block + 1]
        reached = max_pool2d(pad(whole.float(), [side - 1] * 4), side, 1)
        self.coverage = float(divide(reached.sum(), usable.sum()))
        """The fraction of what may be copied that lies in some whole patch."""
        corners = fits[0, 0].nonzero()
        corners = corners[:: max(1, -(-len(corners) // MAX_SOURCES))]
        self.corners, (ys, xs) = corners - block, corners.unbind(1)
        self.numbers = torch.full(fits.shape[2:], -1, device="cpu")
        self.numbers[ys, xs] = torch.arange(len(ys), device="cpu")
        patches = features[0].unfold(1, side, 1).unfold(2, side, 1)[:, ys, xs]
        self.patches = patches.transpose(0, 1).flatten(2)
        self.groups = (ys // block * self.size[1] + xs // block).unique(return_inverse=True)[1]
        self.norms = self.patches.square().sum(1)
        self.penalties = FOREIGN_COST * avg_pool2d(foreign, side, 1)[0, 0, ys, xs]

    def solve(self, guide: Tensor, generator: Generator | None) -> tuple[Tensor, Tensor]:
        """Return each cell's shift ``(y, x, 2)`` to its source, and the features that result."""
        chosen = torch.full((len(self.cells),), -1, device="cpu")
        # Cells are first chosen from the rim inward, so that edges are carried into the hole.
        while (chosen < 0).any():
            targets, weights, support = self._targets(guide, chosen)
            support = support.where(chosen < 0, -1)
            front = support >= 0.6 * support.max()
            chosen[front] = self._best(targets, weights, front, chosen, self.penalties, generator)
        for revision in range(REVISIONS):
            targets, weights, _ = self._targets(guide, chosen)
            some = slice(None, None, -(-len(targets) // CHUNK))
            distances = self._costs(targets[some], weights[some], self.cells[some]) + self.penalties
            # Sources less than a block apart show the same thing, so they share a potential.
            groups = self.groups.expand_as(distances)
            nearest = distances.new_zeros(len(distances), int(groups.max()) + 1)
            nearest.scatter_reduce_(1, groups, distances, "amin", include_self=False)
            penalties = self.penalties + overuse_potentials(nearest[None])[0, 0, self.groups]
            half = self.cells.sum(1) % 2 == revision % 2
            if half.any():
                chosen[half] = self._best(targets, weights, half, chosen, penalties, generator)
        total, count = self._votes(chosen)
        result = self.features.where(self.known > 0, divide(total, count).where(count > 0, guide))
        return self._shifts(chosen), result

    def _shifts(self, chosen: Tensor) -> Tensor:
        shifts = torch.zeros(*self.needed.shape, 2, dtype=torch.long, device="cpu")
        own = self.corners[chosen] - (self.cells - 1) * self.block
        shifts[self.needed] = own.where(chosen.unsqueeze(1) >= 0, sum(self.size))
        return shifts

    def _votes(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sum of the chosen patches at each pixel, and their number."""
        patches = pad(self.patches[chosen], (0, 0, 0, 1), value=1) * (chosen >= 0).view(-1, 1, 1)
        columns = patches.new_zeros(*self.needed.shape, patches[0].numel())
        columns[self.needed] = patches.flatten(1)
        votes = fold(
            columns.flatten(0, 1).T[None], self.size, 2 * self.block, 1, self.block, self.block
        )
        return votes[:, :-1], votes[:, -1:]

    def _targets(self, guide: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each cell's target, its pixels' weights, and how much of it is not the guide."""

        def at_cells(image: Tensor) -> Tensor:
            columns = unfold(image, 2 * self.block, 1, self.block, self.block)[0].T
            return columns[self.needed.flatten()].unflatten(1, (image.shape[1], -1))

        total, count = self._votes(chosen)
        known, unknown = at_cells(self.known), at_cells(self.unknown)
        is_chosen = (chosen >= 0).view(-1, 1, 1).to(known)
        others = NEIGHBOUR_WEIGHT * (at_cells(total) - self.patches[chosen] * is_chosen)
        support = known + unknown * NEIGHBOUR_WEIGHT * (at_cells(count) - is_chosen)
        weights = support + unknown * GUIDE_WEIGHT
        sums = at_cells(self.features) + unknown * (others + GUIDE_WEIGHT * at_cells(guide))
        return (
            divide(sums, weights),
            divide(weights, weights.sum(2, keepdim=True)),
            support.mean((1, 2)),
        )

    def _costs(self, targets: Tensor, weights: Tensor, cells: Tensor) -> Tensor:
        """Return weighted squared distances ``(cells, sources)``, raised for distant sources."""
        weighted = targets * weights
        distances = torch.addmm(
            weights[:, 0] @ self.norms.T, weighted.flatten(1), self.patches.flatten(1).T, alpha=-2
        )
        distances = distances.add_((weighted * targets).sum((1, 2)).unsqueeze(1)).clamp_min_(1e-7)
        factor = torch.ones_like(distances)
        overhangs = torch.zeros_like(distances, dtype=torch.bool)
        for dim, cost in enumerate(SHIFT_COSTS):
            source, own = self.corners[:, dim], (cells[:, dim, None] - 1) * self.block
            factor.add_((source - own).square_(), alpha=cost / self.block**2)
            last = self.extent[dim] - 2 * self.block
            overhangs |= (source < own.clamp_max(0)) | (source > own.clamp_min(last))
        return distances.mul_(factor.sqrt_()).masked_fill_(overhangs, 1e6)

    def _best(
        self,
        targets: Tensor,
        weights: Tensor,
        active: Tensor,
        chosen: Tensor,
        penalties: Tensor,
        generator: Generator | None,
    ) -> Tensor:
        """Return the cheapest source of each active cell, favouring its neighbours' shifts."""
        far = sum(self.size)
        shifts = pad(
            self._shifts(chosen).where(self.needed.unsqueeze(2), far), (0, 0, 1, 1, 1, 1), value=far
        )
        best = []
        for part in active.nonzero().flatten().split(CHUNK):
            cells = self.cells[part]
            costs = self._costs(targets[part], weights[part], cells)
            costs *= 1 + 0.05 * uniform(costs.shape[1:], costs, generator)
            for dy, dx in ((0, 1), (2, 1), (1, 0), (1, 2)):
                corners = cells * self.block + shifts[cells[:, 0] + dy, cells[:, 1] + dx]
                inside = ((corners >= 0) & (corners < corners.new_tensor(self.numbers.shape))).all(
                    1
                )
                numbers = self.numbers[*corners[inside].T]
                costs[inside.nonzero().flatten()[numbers >= 0], numbers[numbers >= 0]] *= (
                    SPACE_DISCOUNT
                )
            best.append(costs.add_(penalties).argmin(1))
        return torch.cat(best)

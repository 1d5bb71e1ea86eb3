"""Choosing each cell's source, one layer after another.

A cell gets the source that minimises the squared distance to its target, plus the dual potential
(Galerne et al., 2018). The target depends on the neighbours' choices, so each layer is revised a
few times, as in texture optimisation (Kwatra et al., 2005). A *continuation* is the source that
extends a neighbour's patch without a seam; the cost favours continuations.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt._core.tracing import is_plain
from torchdt.ops.enlarging import WHOLE
from torchdt.ops.morphology import dilate
from torchdt.patches.transport.catalogue import Catalogue
from torchdt.patches.transport.descriptors import as_patches, sum_in_blocks
from torchdt.patches.transport.grid import Sources
from torchdt.patches.transport.potentials import MomentMatching
from torchdt.tensors import chunk_length, constant, divide

# The weight in a target of a patch from an adjacent layer; one from the same layer has weight 1.
# With a higher weight, a mismatch between neighbours would persist from layer to layer.
OTHER_LAYER_WEIGHT = 0.5
# Each block of a patch is also covered by 3 patches of its layer and 4 of the adjacent layer.
# From this weight on, the guide outweighs all overlapping patches together. It then keeps the
# output from drifting, and moment matching is turned off.
DOMINANT_GUIDE_WEIGHT = 3 + 4 * OTHER_LAYER_WEIGHT
REVISIONS = 4  # passes over a layer after the first; each updates one colour of a checkerboard
RIM_FRACTION = 0.2  # of a patch that must be known, for its cell to be among the first inpainted
INPAINTED_CELLS = 512  # that are chosen at a time, which bounds the memory

# Costs are squared distances between descriptors. A block's descriptor is scaled to a mean squared
# norm of 1, and a patch has 8 blocks.
TIME_DISCOUNT = 0.65  # factor on the distance, for each neighbour continued in time
SPACE_DISCOUNT = 0.85  # factor on the distance, for each neighbour continued in space
# Subtracted from the cost for each neighbour continued. Nearly static cells then show the same
# pixels as their neighbours, which renders faster.
CONTINUATION_BONUS = 0.1
REPEAT_PENALTY = 1e3  # cost of repeating what the cell recently showed, or what a neighbour shows
RECENT_PERIODS = 3  # how far back in the clip a jump counts as a repeat

SOFT_CANDIDATES = 3  # alternatives blended with the chosen source, at a temperature above 0
# Added to the alternatives' relative costs, so that the chosen source has the largest weight.
SOFT_MARGIN = 0.05

Cells = tuple[Tensor | slice, ...]  # an index into the rows and the columns of cells


class Layer(NamedTuple):
    """A planned layer: its sources, and the :func:`sum_in_blocks` of its patches."""

    sources: Sources
    blocks: tuple[Tensor, Tensor]


class Planner:
    """Plans the layers of one output.

    Args:
        catalogue: The clip's patches.
        guide_weight: The guide's weight in a target, relative to a patch of the same layer.
        temperature: Above 0, each source is blended with the best alternatives.
    """

    def __init__(self, catalogue: Catalogue, guide_weight: float, temperature: float) -> None:
        self.catalogue, self.grid, self.temperature = catalogue, catalogue.grid, temperature
        self.guide_weight, self.moment_matching = guide_weight, MomentMatching()
        geometry, device = catalogue.geometry, catalogue.potentials.device
        self.axes = torch.eye(3, dtype=torch.long, device=device).unbind()
        steps = zip(self.axes, geometry.steps, catalogue.movable, strict=True)
        shifts = torch.stack([axis * step for axis, step, movable in steps if movable])
        self.shifts = torch.cat([0 * shifts[:1], shifts, -shifts])
        rows, columns = (torch.arange(count, device=device) for count in self.grid.shape)
        self.checkerboard = ((rows.unsqueeze(1) + columns) % 2).view(*self.grid.shape, 1, 1)
        self.gaps = [
            pad(axis.cuts(device).diff(), (0, 1))[: axis.cells].view(-1, *[1] * (3 - dim))
            * self.axes[dim + 1]
            for dim, axis in enumerate((self.grid.down, self.grid.across))
        ]
        self.shortlist, self.terms = catalogue.search_terms
        # Numbers each source, so that two are compared in one operation.
        _, height, width = geometry.extent
        self.strides = constant([16 * height * width, 4 * width, 1], self.axes[0])
        # For a continuation in time and in space: the logarithm of its discount, and its bonus.
        discounts = [TIME_DISCOUNT] * 2 + [SPACE_DISCOUNT] * 4
        rewards = [x for discount in discounts for x in (math.log(discount), CONTINUATION_BONUS)]
        self.rewards = constant(rewards, self.terms).view(-1, 2)

    def layers(self, guide: Iterable[Tensor], loop: bool = False) -> Iterator[Sources]:
        """Yield the layer between each two consecutive periods of a guide, ``(n, B, Y, X, D)``."""
        time, first, last = self.grid.time, None, None
        for index, (before, after) in enumerate(pairwise(guide)):
            known: list[tuple[Layer, int]] = []
            if last is not None:
                known.append((last, time.cut(index) - time.cut(index - 1)))
            if loop and first is not None and index == time.blocks - 1:
                known.append((first, time.cut(index) - time.length))
            # A hard choice has no gradient, and each operation is cheaper without the bookkeeping.
            with (
                torch.inference_mode()
                if not self.temperature and is_plain(after)
                else nullcontext()
            ):
                last = self._layer(before, after, known)
            first = first or last
            yield Sources(*(x.clone() for x in last.sources))

    def inpaint(
        self, guide: Tensor, known: Tensor, unknown: Tensor, needed: Tensor, cells: Tensor
    ) -> Tensor:
        """Return the sources ``(y, x, 1, 3)`` of the one layer of a partly known still image.

        Cells are first chosen from the rim inward, so that edges are carried into the unknown part
        (Newson et al., 2014). A block counts in a distance by its total weight in the target.

        Args:
            guide: The blocks' descriptors, ``(1, 1, Y, X, D)``.
            known: The fraction of each block in which the guide is exact, ``(Y, X)``. It has
                ``guide_weight`` there, and patches have no weight.
            unknown: The fraction in which it is a guess, with the weight of one patch.
            needed: The cells to plan, ``(y, x)``.
            cells: Each cell's own position, ``(y, x, 1, 3)``, which the others keep.
        """
        known, unknown = (x[None, None, :, :, None] for x in (known, unknown))
        guide, known, unknown = (as_patches(x, x, self.grid) for x in (guide, known, unknown))
        own_weight = self.guide_weight * known + unknown
        listed, potentials = (x.flatten(0, 4) for x in self.catalogue(self.shortlist))
        terms = torch.cat([listed.square(), -2 * listed], 1).T

        centres, chosen = cells[None, None].clone(), torch.zeros_like(needed)
        for active in self._rim_inward(known[0, 0].flatten(2).mean(2) > RIM_FRACTION, needed):
            # A last component of 1 counts the overlapping patches.
            patches = pad(self.catalogue(centres)[0].view(guide.shape), (0, 1), value=1)
            patches = patches * chosen.view(*chosen.shape, 1, 1, 1, 1)
            others = unknown * (as_patches(*sum_in_blocks(patches, self.grid), self.grid) - patches)
            count = own_weight + others[..., -1:]
            targets = divide(own_weight * guide + others[..., :-1], count).flatten(-4)
            weights = divide(count, count.mean((-4, -3, -2), True)).expand_as(guide).flatten(-4)
            for part in active.nonzero().split(INPAINTED_CELLS):
                at = tuple(part.T.unsqueeze(1))
                target, weight = targets[:, :, *at], weights[:, :, *at]
                costs = torch.cat([weight, weight * target], -1) @ terms + potentials
                found = self.shortlist.view(-1, 1, 3)[costs.min(-1).indices]
                candidates = [found, centres[:, :, *at] + self.shifts]
                centres[:, :, *at] = self._cheapest(target, candidates, [], centres, weight, at)
            chosen |= active
        return centres[0, 0]

    def _rim_inward(self, rim: Tensor, needed: Tensor) -> Iterator[Tensor]:
        """Yield the cells to choose at each step: ring after ring, and then the revisions."""
        done, reached = ~needed, rim if rim.any() else needed
        while not done.all():
            yield reached & ~done
            done, reached = done | reached, dilate(reached, 1)
        for revision in range(REVISIONS):
            yield needed & (self.checkerboard[..., 0, 0] == revision % 2)

    def _layer(self, before: Tensor, after: Tensor, known: list[tuple[Layer, int]]) -> Layer:
        """Plan the layer between two periods of the guide.

        ``known`` lists the adjacent layers that are already planned, each with the signed number of
        frames from it to this layer.
        """
        guide = as_patches(before, after, self.grid)
        totals = [self.guide_weight * before, self.guide_weight * after]
        counts = [self.guide_weight] * 2
        in_time = []
        for layer, frames in known:
            half = 0 if frames > 0 else 1
            totals[half] = totals[half] + OTHER_LAYER_WEIGHT * layer.blocks[1 - half]
            counts[half] += 4 * OTHER_LAYER_WEIGHT
            elapsed = frames if self.catalogue.geometry.frames > 1 else 0
            in_time.append(layer.sources.centres.narrow(-2, 0, 1) + elapsed * self.axes[0])
        context = as_patches(totals[0], totals[1], self.grid)
        count = torch.stack([context.new_full((1, 1, 1), count) for count in counts])

        targets = (context / count).flatten(-4)
        centres = self._cheapest(targets, [self._search(targets, in_time)], in_time, None)
        for revision in range(REVISIONS):
            patches = self.catalogue(centres)[0].view(context.shape)
            if self.guide_weight < DOMINANT_GUIDE_WEIGHT:
                self.moment_matching.update(patches, guide.detach())
            others = as_patches(*sum_in_blocks(patches, self.grid), self.grid) - patches
            targets = ((context + others) / (count + 3)).flatten(-4)
            candidates = [centres + self.shifts]
            if revision < 2:
                candidates.append(self._search(targets, in_time))
            best = self._cheapest(targets, candidates, in_time, centres)
            centres = best.where(self.checkerboard == revision % 2, centres)

        blocks = sum_in_blocks(self.catalogue(centres)[0].view(context.shape), self.grid)
        if self.temperature:
            return Layer(self._soft_choice(centres, targets), blocks)
        return Layer(Sources(centres, targets.new_ones(centres.shape[:-1])), blocks)

    def _continuations(self, centres: Tensor) -> list[Tensor]:
        """Return, for each of a cell's four neighbours, the source that continues its patch."""
        found = []
        for dim, step in enumerate(self.gaps):
            found += [(centres + step).roll(1, dim + 2), centres.roll(-1, dim + 2) - step]
        return found

    def _cheapest(
        self,
        targets: Tensor,
        candidates: list[Tensor],
        in_time: list[Tensor],
        layer: Tensor | None,
        weights: Tensor | None = None,
        at: Cells = WHOLE,
    ) -> Tensor:
        """Return the lowest-cost source among the candidates and the neighbours' continuations.

        ``in_time`` holds the continuations of adjacent layers, and ``layer`` the current sources of
        this one, if it has any yet. ``weights`` are those of the targets' components. The
        targets and the candidates are those of the cells ``at``.
        """
        in_space = [] if layer is None else [x[:, :, *at] for x in self._continuations(layer)]
        given = torch.cat([*candidates, *in_time, *in_space], -2)
        centres = given.clamp(self.catalogue.low[at], self.catalogue.high[at])
        descriptors, potentials = self.catalogue(centres)
        multipliers = self.moment_matching.multipliers(targets)
        linear, quadratic = (x.tile(8).unsqueeze(-2) for x in multipliers.chunk(2, -1))
        penalties = potentials + linear.addcmul(quadratic, descriptors).mul_(descriptors).sum(-1)
        if in_time:
            penalties = penalties + REPEAT_PENALTY * self._repeats_recent(centres, in_time[0])
        if layer is not None and self.catalogue.moves_in_space:
            penalties = penalties + REPEAT_PENALTY * self._duplicates_neighbour(centres, layer, at)
        errors = descriptors.sub_(targets.detach().unsqueeze(-2)).square_()
        distances = (errors if weights is None else errors.mul_(weights.unsqueeze(-2))).sum(-1)
        if count := len(in_time) + len(in_space):
            codes, continued = (
                (x * self.strides).sum(-1) for x in (centres, given[..., -count:, :])
            )
            same = (codes.unsqueeze(-1) == continued.unsqueeze(-2)).to(distances.dtype)
            logarithm, bonus = (same @ self.rewards[2 - len(in_time) :][:count]).unbind(-1)
            distances, penalties = distances * logarithm.exp(), penalties - bonus
        return centres.take_along_dim((distances + penalties).argmin(-1)[..., None, None], -2)

    def _search(self, targets: Tensor, in_time: list[Tensor], count: int = 1) -> Tensor:
        """Return the lowest-cost sources on the shortlist, ``(n, B, y, x, count, 3)``."""
        factors = torch.cat(
            [pad(targets.detach(), (1, 0), value=1), self.moment_matching.multipliers(targets)], -1
        )
        rows = self.catalogue.grouped(factors.unsqueeze(-2))
        length = chunk_length(self.terms.shape[:2].numel(), rows.device)
        costs: Iterable[Tensor] = (part @ self.terms.mT for part in rows.split(length, 1))
        # In a fixed layout, the best match is often what the cell has just shown.
        if in_time and not self.catalogue.moves_in_space:
            repeats = self.catalogue.grouped(
                self._repeats_recent(self.shortlist, in_time[0]).unsqueeze(-2)
            )
            costs = (
                a + REPEAT_PENALTY * b for a, b in zip(costs, repeats.split(length, 1), strict=True)
            )
        found = [
            part.topk(min(count, part.shape[-1]), largest=False)[1]
            if count > 1
            else part.min(-1, True)[1]
            for part in costs
        ]
        index = self.catalogue.ungrouped(torch.cat(found, 1), targets.shape[:4])
        return self.shortlist.take_along_dim(index.unsqueeze(-1), -2)

    def _repeats_recent(self, centres: Tensor, continued: Tensor) -> Tensor:
        """Return a mask of the sources that would repeat what their cell has just shown."""
        geometry = self.catalogue.geometry
        back, down, across = (continued - centres).unbind(-1)
        recent = min(RECENT_PERIODS * geometry.period, geometry.frames // 4)
        nearby = down.abs().maximum(across.abs()) <= geometry.stride // 2
        return nearby & (2 * back > geometry.period) & (back <= recent)

    def _duplicates_neighbour(self, centres: Tensor, layer: Tensor, at: Cells) -> Tensor:
        """Return a mask of the sources that nearly equal the source of an adjacent cell."""
        geometry = self.catalogue.geometry
        beside = torch.cat([layer.roll(step, dim) for dim in (2, 3) for step in (1, -1)], -2)
        offsets = centres.unsqueeze(-2) - beside[:, :, *at].unsqueeze(-3)
        time, down, across = offsets.abs().unbind(-1)
        is_near = (time <= 2 * geometry.period) & (down.maximum(across) < geometry.stride / 3)
        return is_near.any(-1)

    def _soft_choice(self, centres: Tensor, targets: Tensor) -> Sources:
        """Blend each source with the best alternatives. Differentiable in ``targets``."""
        centres = torch.cat([centres, self._search(targets, [], SOFT_CANDIDATES)], -2)
        descriptors, potentials = self.catalogue(centres)
        distances = (descriptors - targets.unsqueeze(-2)).square().sum(-1)
        costs = distances + potentials
        excess = divide(costs - costs.amin(-1, keepdim=True), distances.mean(-1, keepdim=True))
        excess = pad(excess.narrow(-1, 1, excess.shape[-1] - 1) + SOFT_MARGIN, (1, 0))
        return Sources(centres, (-excess / self.temperature).softmax(-1))

"""Choosing where in the frame each part of a hole is copied from.

The clip's summary is planned as a still image of the patch model, in the free layout. The terms are
those of :mod:`torchdt.patches.transport`.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from torchdt.ops.morphology import bounding_box
from torchdt.patches.fill.summary import continued, summarise
from torchdt.patches.transport.assignment import Planner
from torchdt.patches.transport.catalogue import Catalogue
from torchdt.patches.transport.descriptors import as_patches, describe_clip, fit_basis
from torchdt.patches.transport.grid import BLOCK_SAMPLES, Geometry, Grid
from torchdt.patches.transport.potentials import fit_potentials
from torchdt.randomness import uniform

MIN_COVERAGE = 0.9  # fraction of what may be copied that patches of the usual size must fit into
KNOWN_WEIGHT = 7.0  # of a known block in a target, where an overlapping patch has weight 1
MAX_USE = 1.5  # cells for each block's worth of sources, or times the mean if that is more
TRANSPORT_CELLS = 256  # at most, to which the dual potentials are fitted

# Costs, in the units of `Planner`. A scene changes with height more than sideways.
SHIFT_COSTS = 0.03, 0.003  # for each squared block of a shift, down and across
FOREIGN_COST = 200.0  # for a patch whose colours all are absent from the hole's surroundings
BARRED_COST = 1e6  # for a patch that may not be copied
RANDOM_COST = 0.05  # at most; it decides among patches that match about equally well


class ShiftMap(NamedTuple):
    """The cells of a box around a hole, ``stride`` apart. The first is at its ``corner``."""

    shifts: Tensor
    """From each cell to its source, ``(y, x, 2)``."""
    needed: Tensor
    """Which cells touch the hole, ``(y, x)``."""
    corner: tuple[int, int]
    stride: int


class Masks(NamedTuple):
    """The pixels ``(H, W)`` that a fill reads and writes."""

    known: Tensor
    hole: Tensor
    """What is to be covered."""
    usable: Tensor
    """What may be copied."""
    near: Tensor
    """The hole's surroundings, whose colours the fill should keep to."""


def plan_shifts(
    pairs: Tensor, masks: Masks, factor: int, stride: int, generator: Generator | None
) -> ShiftMap | None:
    """Choose a source for each cell that touches the hole, or return ``None`` if too few fit.

    Args:
        pairs: Pairs of consecutive frames, ``(N, 2, C, H, W)``.
        masks: Of those frames.
        factor: By which the frames are reduced.
        stride: The side of a block in reduced pixels, which divides ``BLOCK_SAMPLES``.
        generator: The source of randomness.
    """
    height, width = (length // factor for length in pairs.shape[-2:])
    side = 2 * stride
    if min(height, width) < side:
        return None
    unknown, hole, barred = (
        max_pool2d(mask[None, None].float(), factor, ceil_mode=True)
        for mask in (~masks.known, masks.hole, ~masks.usable)
    )
    fits = 1 - max_pool2d(barred[..., :height, :width], side, 1)
    reached = max_pool2d(pad(fits, [side - 1] * 4), side, 1).sum()
    if not reached or (stride == BLOCK_SAMPLES and reached < MIN_COVERAGE * (1 - barred).sum()):
        return None

    # A cell at the picture's edge overhangs it, so all images get a border of a block or more.
    border = stride, stride + -hole.shape[3] % stride, stride, stride + -hole.shape[2] % stride
    features, foreign = summarise(pairs, masks.known, masks.near, factor)
    guide = pad(continued(features, unknown == 0), border, "replicate")
    geometry = Geometry((1, guide.shape[2], guide.shape[3]), "free", stride, 1)
    blocks = _describe(guide, geometry)
    costs = _costs(pad(foreign, border), pad(barred, border), geometry, generator)
    hole, unknown, known = (
        avg_pool2d(pad(x, border), stride)[0, 0] for x in (hole, unknown, 1 - unknown)
    )

    # The grid holds the blocks around the needed cells. It wraps, which adds a first, idle cell.
    touching = max_pool2d(hole[None], 2, 1)[0] > 0
    rows, columns = bounding_box(touching)
    box = slice(rows.start, rows.stop + 1), slice(columns.start, columns.stop + 1)
    needed = pad(touching[rows, columns], (1, 0, 1, 0))
    grid = Grid.cover(geometry, (stride * needed.shape[0], stride * needed.shape[1]))
    top, left = rows.start * stride, columns.start * stride

    # Sources are (t, y, x) in the bordered image.
    sources = pad(fits[0, 0].nonzero() + side, (1, 0))
    catalogue = Catalogue(blocks, costs, geometry, grid, sources)
    # A source may overhang the picture only as far as its cell does.
    cells = grid.centres(sources.device).unsqueeze(2) + sources.new_tensor([0, top, left])
    catalogue.low = cells.clamp_max(side)
    catalogue.high = cells.maximum(sources.new_tensor([0, height, width]))

    wanted = blocks[:, :, ::BLOCK_SAMPLES, ::BLOCK_SAMPLES][:, :, *box]
    targets = as_patches(wanted, wanted, grid)[0, 0, needed].flatten(1)
    max_use = MAX_USE * max(1, len(sources) / stride**2 / len(targets))
    some = targets[None, None, None, None, :: -(-len(targets) // TRANSPORT_CELLS)]
    catalogue.potentials = fit_potentials(catalogue, some, max_use)

    planner = Planner(catalogue, KNOWN_WEIGHT, temperature=0)
    shifts = planner.inpaint(wanted, known[box], unknown[box], needed, cells) - cells
    return ShiftMap(
        factor * shifts[1:, 1:, 0, 1:],
        needed[1:, 1:],
        (factor * top, factor * left),
        factor * stride,
    )


def _describe(image: Tensor, geometry: Geometry) -> Tensor:
    """Return the descriptors of all blocks. Two more components hold each block's position."""
    residual = interpolate(image - image.mean((2, 3), True), geometry.reduced_size)[None]
    # Whitening would match detail at the expense of shading, and leave the fill blotchy.
    blocks = describe_clip(residual, fit_basis(residual, geometry, whitening=0), geometry)
    scales = [(cost / 8) ** 0.5 / BLOCK_SAMPLES for cost in SHIFT_COSTS]  # a patch has 8 blocks
    ys, xs = (
        scale * (torch.arange(count, dtype=image.dtype, device=image.device) - count / 2)
        for count, scale in zip(blocks.shape[2:4], scales, strict=True)
    )
    return torch.cat([blocks, torch.cartesian_prod(ys, xs).view(*blocks.shape[:-1], 2)], -1)


def _costs(
    foreign: Tensor, barred: Tensor, geometry: Geometry, generator: Generator | None
) -> Tensor:
    """Return the cost of copying each patch, indexed as a catalogue's potentials are."""
    window = 2 * geometry.stride, 1, geometry.stride
    costs = FOREIGN_COST * avg_pool2d(foreign, *window) + BARRED_COST * max_pool2d(barred, *window)
    _, rows, columns = geometry.descriptor_shape
    costs = interpolate(costs[..., :-1, :-1], geometry.reduced_size)[..., :rows, :columns]
    return costs + RANDOM_COST * uniform(costs.shape, costs, generator)

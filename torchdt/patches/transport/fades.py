"""From layers to frames: each cell fades from one patch into the next, at its own moment."""

from collections.abc import Iterable, Iterator
from itertools import chain, cycle, islice, pairwise

import torch
from torch import Tensor

from torchdt.patches.transport.grid import Geometry, Grid, Sources

# Steps of a sequence that fills a square evenly: the powers of 1 / x, where x³ = x + 1.
STAGGER = 0.7548776662466927, 0.5698402909980532


def fade(
    layers: Iterable[Sources], geometry: Geometry, grid: Grid, loop: bool
) -> Iterator[Sources]:
    """Yield what the cells show in each period, with time as a new third axis.

    A centre's first number becomes the frame of the clip to show. If all cells changed at once,
    the video would beat.
    """
    if loop:
        layers = iter(layers)
        start = list(islice(layers, 2))
        layers = chain(start, layers, islice(cycle(start), 2))
    shortest = grid.time.length // grid.time.blocks
    for index, ((first, second), (_, third)) in enumerate(pairwise(pairwise(layers))):
        device = first.centres.device
        cuts = [grid.time.cut(index + k) for k in range(3)]
        now = torch.arange(cuts[0], cuts[1], device=device).view(-1, 1, 1, 1)
        own_time = now + _head_starts(grid, shortest, device)
        ahead = own_time >= cuts[1]  # such a cell has gone on to the next pair of layers
        begin, end = torch.where(ahead, cuts[1], cuts[0]), torch.where(ahead, cuts[2], cuts[1])
        share = (own_time - begin + 0.5) / (end - begin)

        centres, weights = [], []
        for early, late, cut, weight in (
            (first, second, begin, 1 - share),
            (second, third, end, share),
        ):
            centre = late.centres.unsqueeze(2).where(
                ahead.unsqueeze(-1), early.centres.unsqueeze(2)
            )
            time, y, x = centre.unbind(-1)
            centres.append(
                torch.stack([geometry.frame_of(time + now + shortest // 2 - cut), y, x], -1)
            )
            weights.append(
                weight * late.weights.unsqueeze(2).where(ahead, early.weights.unsqueeze(2))
            )
        yield Sources(torch.cat(centres, -2), torch.cat(weights, -1))


def _head_starts(grid: Grid, period: int, device: torch.device) -> Tensor:
    """Return by how many frames each cell's fades come early, ``(y, x, 1)``."""
    rows, columns = (torch.arange(count, device=device) for count in grid.shape)
    shares = (rows.unsqueeze(1) * STAGGER[0] + columns * STAGGER[1]) % 1
    return (shares * period).long().unsqueeze(-1)

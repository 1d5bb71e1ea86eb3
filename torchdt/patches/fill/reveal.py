"""Filling a moving hole with the same place, at a time when it is seen."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchdt.ops.flow import window_mean

MAX_LAGS = 12
BLEND = 3  # frames and cells, on each side, over which one lag gives way to the next
ENOUGH = 0.02  # fraction of the hole that may be seen only briefly, or beside the object
COMPARED_FRAMES = 256  # at most, when the lags are chosen
COMPARED_CELLS = 2048


class Reveal:
    """The lags at which a hole is seen, each to be used where those before it are hidden.

    Args:
        holes: The hole in each frame, ``(T, h, w)``, on the CPU and at a low resolution.
        allowed: The cells that may be copied, ``(h, w)``.
        max_lag: In frames.
    """

    def __init__(self, holes: Tensor, allowed: Tensor, max_lag: int) -> None:
        self.holes, self.allowed = holes, allowed
        self.lags = _choose_lags(holes, allowed, max_lag)
        hidden = holes.clone()
        for lag in self.lags:
            count = len(holes) - abs(lag)
            seen = ~holes.narrow(0, max(lag, 0), count) & allowed
            hidden.narrow(0, max(-lag, 0), count).logical_and_(~seen)
        self.hidden = hidden.any(0)
        """The cells that some frame needs, and none of the lags shows."""

    def weights(self, time: int, needed: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Yield frames to copy into the cells ``needed``, with weights that sum to at most 1."""
        left, last = needed.float(), len(self.holes) - 1
        for centre in (time + lag for lag in self.lags if -BLEND <= time + lag <= last + BLEND):
            # Just past an end of the clip, a lag plays backward while it fades out.
            source = max(0, last - abs(last - abs(centre)))
            near = ~self.holes[max(0, centre - BLEND) : centre + BLEND + 1]
            clear = window_mean(near.sum(0, keepdim=True) / (2 * BLEND + 1), 2 * BLEND + 1)[0]
            weight = left * clear.square() * (~self.holes[source] & self.allowed)
            if weight.any():
                left = left - weight
                yield source, weight


def _choose_lags(holes: Tensor, allowed: Tensor, max_lag: int) -> list[int]:
    """Greedily pick the lags that uncover most of what is still hidden."""
    cells = (holes.any(0) & ~holes.all(0) & allowed).flatten().nonzero().flatten()
    if not len(cells):
        return []
    seen = (~holes.flatten(1)[:, cells[:: -(-len(cells) // COMPARED_CELLS)]]).float()
    times = (seen.amin(1) == 0).nonzero().flatten()
    times = times[:: -(-len(times) // COMPARED_FRAMES)]
    # A place counts for more if it is seen for some frames on end, away from the object's fringe.
    clear = seen * (0.1 + window_mean(seen.T.unsqueeze(1), 4 * BLEND + 1).squeeze(1).T ** 4) / 1.1
    # Of equal lags the first is taken, and an earlier frame shows no wake.
    lags = torch.arange(1, min(max_lag, len(holes) - 1) + 1, device="cpu").repeat_interleave(2)
    lags[::2] *= -1
    sources = times.unsqueeze(1) + lags
    exists, sources = (sources >= 0) & (sources < len(holes)), sources.clamp(0, len(holes) - 1)
    hidden = faint = 1 - seen[times]
    chosen: list[int] = []
    least = ENOUGH * hidden.sum()
    # Once all is seen, more lags let one fade into the next.
    while len(chosen) < MAX_LAGS and (hidden.any() or faint.sum() > least):
        gains = (((hidden + faint) @ clear.T).gather(1, sources) * exists).sum(0)
        gains = gains * ~torch.isin(lags, lags.new_tensor(chosen))
        if not gains.any():
            break
        best = int((gains >= (1 - 1e-5) * gains.max()).nonzero()[0])  # equal but for rounding
        chosen.append(int(lags[best]))
        hidden, faint = (
            rest * (1 - shown[sources[:, best]] * exists[:, best, None])
            for rest, shown in ((hidden, seen), (faint, clear))
        )
    return chosen

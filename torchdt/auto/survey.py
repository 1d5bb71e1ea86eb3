"""Measuring a clip, to tell a still, a texture and a scene apart, and fine grain from structure."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from torchdt.tensors import as_float, divide

# The clip is measured in grey: on so many frames, about so many pixels high, in so many cells.
FRAMES, SIDE, CELLS = 64, 64, 8
# A scene has more than these shares of its edges or its contrast in a fixed place...
FIXED_EDGES, FIXED_CONTRAST = 0.3, 0.75
# ... or moves in less than this share of its frame.
MOVING_AREA = 0.45
# The kurtosis of a Gaussian's edges is 3. Above this a few strong edges make shapes.
GRAIN_KURTOSIS = 5.5


class Survey(NamedTuple):
    """What a clip is like; of a batch, the mean over its clips."""

    frames: int
    fixed_edges: float
    """The share of the edges' energy that both halves of the clip have in the same place."""
    fixed_contrast: float
    """The same, for the frames less their mean."""
    moving_area: float
    """1 if all parts of the frame vary alike, and else about the share that does."""
    kurtosis: float
    """Of the differences between neighbouring pixels."""

    @property
    def layout(self) -> str | None:
        """What shows that the clip is a scene, if it is one."""
        if self.frames == 1:
            return None
        if self.fixed_edges > FIXED_EDGES:
            return f"{self.fixed_edges:.0%} of its edges stay in place"
        if self.fixed_contrast > FIXED_CONTRAST:
            return f"{self.fixed_contrast:.0%} of its contrast stays in place"
        if self.moving_area < MOVING_AREA:
            return f"only {self.moving_area:.0%} of its frame moves"
        return None

    @property
    def kind(self) -> str:
        return "still" if self.frames == 1 else "scene" if self.layout else "texture"

    @property
    def fine_grained(self) -> bool:
        return self.kurtosis < GRAIN_KURTOSIS


@torch.no_grad()
def survey(video: Tensor) -> Survey:
    """Measure ``([B,] T, C, H, W)``, in memory that does not grow with its length."""
    frames, _, height, width = video.shape[-4:]
    times = torch.linspace(0, frames - 1, min(frames, FRAMES), device="cpu").round().long().tolist()

    def reduced(side: int) -> Tensor:
        size = [round(n * min(1, side / min(height, width))) for n in (height, width)]
        greys = (as_float(video[..., t, :, :, :]).mean(-3, keepdim=True) for t in times)
        return torch.cat([adaptive_avg_pool2d(grey, (size[0], size[1])) for grey in greys], -3)

    grey = reduced(SIDE)
    edges = torch.cat([grey.diff(dim=dim).flatten(-2) for dim in (-2, -1)], -1)
    activity = adaptive_avg_pool2d(grey.var(-3, correction=0, keepdim=True), CELLS).flatten(-3)
    fine = reduced(4 * SIDE)
    energies = [fine.diff(dim=dim).square().flatten(-3) for dim in (-2, -1)]
    measures = (
        _fixed_share(edges),
        _fixed_share((grey - grey.mean((-2, -1), keepdim=True)).flatten(-2)),
        divide(activity.sqrt().mean(-1).square(), activity.mean(-1)),
        torch.stack([divide(e.square().mean(-1), e.mean(-1).square()) for e in energies]),
    )
    return Survey(frames, *(float(measure.nan_to_num(0).mean()) for measure in measures))


def _fixed_share(values: Tensor) -> Tensor:
    """Return the share of the energy of ``(..., T, D)`` that is common to both halves of time."""
    early, late = (half.mean(-2) for half in values.tensor_split(2, -2))
    return divide((early * late).mean(-1), values.square().mean((-2, -1)))

"""Measuring a clip, to tell a still, a texture and a scene apart, and fine grain from structure."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from torchdt.ops.thumbnails import evenly_spaced, grey_thumbnails
from torchdt.tensors import divide

# The clip is measured in grey: on so many frames, about so many pixels high, in so many cells.
FRAMES, SIDE, CELLS = 64, 64, 8
# A scene has more than these shares of its edges or its contrast in a fixed place...
FIXED_EDGES, FIXED_CONTRAST = 0.3, 0.75
# ... or moves in less than this share of its frame.
MOVING_AREA = 0.45
# A scene is alike along its rows if, less their means, under these shares stay in place, and over
# this share of each row moves.
ROW_EDGES, ROW_CONTRAST, ROW_AREA = 0.15, 0.3, 0.8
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
    """The kurtosis of the differences between neighbouring pixels."""
    row_edges: float
    row_contrast: float
    row_area: float
    """The first three shares again, for what varies along a row."""

    @property
    def scene_evidence(self) -> str | None:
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
        return "still" if self.frames == 1 else "scene" if self.scene_evidence else "texture"

    @property
    def layout(self) -> str:
        """Where the clip's patches may go: ``"free"``, ``"rows"`` or ``"fixed"``."""
        if self.kind != "scene":
            return "free"
        alike = self.row_edges < ROW_EDGES and self.row_contrast < ROW_CONTRAST
        return "rows" if alike and self.row_area > ROW_AREA else "fixed"

    @property
    def fine_grained(self) -> bool:
        return self.kurtosis < GRAIN_KURTOSIS


@torch.no_grad()
def survey(video: Tensor) -> Survey:
    """Measure ``([B,] T, C, H, W)``, in memory that does not grow with its length."""
    some, side = evenly_spaced(video, FRAMES), min(video.shape[-2:])
    fine = grey_thumbnails(some, min(1, 4 * SIDE / side)).squeeze(-3)
    grey = grey_thumbnails(some, min(1, SIDE / side)).squeeze(-3)
    along_rows = grey - grey.mean((-3, -1), keepdim=True)
    variances = adaptive_avg_pool2d(grey.var(-3, correction=0, keepdim=True), CELLS).squeeze(-3)
    spreads = variances.sqrt()
    energies = [fine.diff(dim=dim).square().flatten(-3) for dim in (-2, -1)]
    measures = (
        _fixed_share(_edges(grey)),
        _fixed_share((grey - grey.mean((-2, -1), keepdim=True)).flatten(-2)),
        divide(spreads.mean((-2, -1)).square(), variances.mean((-2, -1))),
        torch.stack([divide(e.square().mean(-1), e.mean(-1).square()) for e in energies]),
        _fixed_share(_edges(along_rows)),
        _fixed_share(along_rows.flatten(-2)),
        divide(spreads.mean(-1).square().mean(-1), variances.mean((-2, -1))),
    )
    return Survey(video.shape[-4], *(float(measure.nan_to_num(0).mean()) for measure in measures))


def _edges(grey: Tensor) -> Tensor:
    return torch.cat([grey.diff(dim=dim).flatten(-2) for dim in (-2, -1)], -1)


def _fixed_share(values: Tensor) -> Tensor:
    """Return the share of the energy of ``(..., T, D)`` that is common to both halves of time."""
    early, late = (half.mean(-2) for half in values.tensor_split(2, -2))
    return divide((early * late).mean(-1), values.square().mean((-2, -1)))


@torch.no_grad()
def steps_to_renew(video: Tensor) -> float:
    """Return how far apart unrelated frames are, in steps from one frame to the next."""
    if video.shape[-4] == 1:
        return 0
    grey = grey_thumbnails(video, min(1, SIDE / min(video.shape[-2:])))
    variance = grey.var(-4, correction=0).mean((-3, -2, -1))
    return float(
        divide(2 * variance, grey.diff(dim=-4).square().mean((-4, -3, -2, -1))).sqrt().mean()
    )

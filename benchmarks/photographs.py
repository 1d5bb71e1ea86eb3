"""Quality and speed of `FlowTexture` on photographs."""

from collections.abc import Iterator
from time import perf_counter

import torch
from torch.nn.functional import affine_grid, grid_sample

import torchdt as dt
from benchmarks.measure import Row, data
from tests.flow.test_flow_texture import photo_metrics


def loops() -> Iterator[Row]:
    """One cycle at 1.5 pixels per frame, measured inside the mask.

    *Softest* is a frame's sharpness over the photograph's (at least 0.85), and *pulse* the sharpest
    frame's over the softest's (at most 1.1). *Speed* and *angle* are scikit-image's optical flow,
    relative to the given one (within 25% and 15°). *Cost* is the time of a frame over that of one
    bicubic `grid_sample` of the picture (at most 3).
    """
    for path in sorted(data("photos").glob("*.jpg")):
        photo = dt.read_video(path)
        mask = dt.read_video(path.with_name(f"{path.stem}_mask.png"))[0, 0] > 0.5
        stream = dt.FlowTexture.fit(photo, mask=mask, flow=(1.5, 0)).stream()
        grid = affine_grid(torch.tensor([[[1, 0, 1e-3], [0, 1, 1e-3]]]), list(photo.shape), False)
        ours, theirs = [], []
        for _ in range(10):
            start = perf_counter()
            next(stream)
            middle = perf_counter()
            grid_sample(photo, grid, "bicubic", align_corners=False)
            ours.append(middle - start)
            theirs.append(perf_counter() - middle)
        yield {"photo": path.name, **photo_metrics(photo, mask), "cost": min(ours) / min(theirs)}

"""Turning the `arrow` flags into a flow."""

import torch
from torch import Tensor

from torchdt.analysis.clip import Clip
from torchdt.flow.arrows import flow_from_arrows
from torchdt.workflows.steps.clip_reader import ClipReader, cropped_and_scaled_points


def drawn_flow(reader: ClipReader, clip: Clip) -> Tensor:
    """Return the arrows' flow over the prepared clip, in pixels per second."""
    excerpt, size = reader.excerpt, clip.stats.size
    assert excerpt.arrow is not None
    points = torch.tensor(excerpt.arrow).view(-1, 2)
    points = cropped_and_scaled_points(excerpt, points, reader.source_size, reader.first.shape[-2:])
    starts, ends = clip.placed_points(points).view(-1, 2, 2).unbind(1)
    mask = torch.ones(size, dtype=torch.bool) if clip.mask is None else clip.mask
    # The errors name the points as they were typed, before any crop or scaling.
    for arrow, (x, y) in zip(excerpt.arrow, (starts + 0.5).floor().long().tolist(), strict=True):
        name = f"`arrow` {','.join(f'{number:g}' for number in arrow)}"
        if not (0 <= x < size[1] and 0 <= y < size[0]):
            height, width = reader.source_size
            part = "" if size == reader.source_size else ", or the part of it that is used"
            raise ValueError(f"{name} starts outside the picture, which is {width}x{height}{part}")
        if not mask[y, x]:
            raise ValueError(f"{name} starts outside the mask, where nothing moves")
    if starts.equal(ends):  # beside others, such an arrow marks a calm place
        raise ValueError("every `arrow` ends where it starts, so nothing would move")
    return flow_from_arrows(torch.cat([starts, ends - starts], 1), mask)

"""Turning the `arrow` flags into a flow. Errors name the points as they were typed."""

from collections.abc import Sequence

import torch
from kornia.geometry import transform_points
from torch import Tensor

from torchdt.analysis.clip import Clip
from torchdt.flow.arrows import flow_from_arrows

Arrows = Sequence[Sequence[float]]


def check_arrows(arrows: Arrows, size: tuple[int, int]) -> None:
    """Refuse an arrow that starts outside a file's frames, before the clip is read."""
    height, width = size
    for arrow in arrows:
        if not (0 <= arrow[0] + 0.5 < width and 0 <= arrow[1] + 0.5 < height):
            raise ValueError(
                f"{_named(arrow)} starts outside the picture, which is {width}x{height}"
            )


def drawn_flow(arrows: Arrows, clip: Clip) -> Tensor:
    """Return the arrows' flow over the prepared clip, in pixels per second."""
    points, size = torch.tensor(arrows).view(1, -1, 2), clip.stats.size
    starts, ends = transform_points(clip.from_file[None], points).view(-1, 2, 2).unbind(1)
    mask = torch.ones(size, dtype=torch.bool) if clip.mask is None else clip.mask
    for arrow, (x, y) in zip(arrows, (starts + 0.5).floor().long().tolist(), strict=True):
        if not (0 <= x < size[1] and 0 <= y < size[0]):
            raise ValueError(f"{_named(arrow)} starts outside the part of the picture that is used")
        if not mask[y, x]:
            raise ValueError(f"{_named(arrow)} starts outside the mask, where nothing moves")
    if starts.equal(ends):  # beside others, such an arrow marks a calm place
        raise ValueError("every `arrow` ends where it starts, so nothing would move")
    return flow_from_arrows(torch.cat([starts, ends - starts], 1), mask)


def _named(arrow: Sequence[float]) -> str:
    return f"`arrow` {','.join(f'{number:g}' for number in arrow)}"

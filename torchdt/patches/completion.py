"""Filling holes and extending borders from the rest of a video."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchdt._core.limits import MAX_GROW, check_elements
from torchdt._core.tracing import eager_only
from torchdt.checks import (
    check_choice,
    check_count,
    check_finite,
    check_hole,
    check_size,
    check_video,
)
from torchdt.ops.morphology import dilate
from torchdt.patches.block_fill import fill_with_blocks
from torchdt.patches.fill.stream import Fill, Masked, sampled_times
from torchdt.tensors import as_float, full_precision

COVERS_ALL = "mask covers the whole video, so there is nothing to fill it from"


@eager_only
@full_precision()
def complete(
    video: Tensor,
    mask: Tensor | None = None,
    *,
    size: tuple[int, int] | None = None,
    grow: int = 0,
    method: str | None = None,
    sample_from: Tensor | None = None,
    block: int | None = None,
    match: str | None = None,
    tolerance: float | None = None,
    generator: Generator | None = None,
) -> Tensor:
    """Fill holes, and extend borders, from elsewhere in the video.

    Where a hole moves, what is behind it is revealed from other times. The rest is filled from
    other places. Known pixels are returned unchanged. Masked pixels are never read, so they may be
    NaN. Differentiable in the known pixels.

    Args:
        video: The video to complete, ``([B,] T, C, H, W)``.
        mask: A boolean mask ``(H, W)`` or ``([B,] T, H, W)``, true where to fill.
        size: A larger ``(H, W)`` to extend the frames to, equally on all sides.
        grow: Pixels by which to dilate the mask, to cover an object's shadow.
        method: ``"patches"``, the default, or ``"blocks"`` (Lizarraga-Morales et al., 2014), which
            ``block``, ``match`` or ``tolerance`` also select.
        sample_from: A boolean mask ``(H, W)`` of where ``"patches"`` may copy from.
        block: The side of a block in pixels. The default depends on the size of the video's shapes.
        match: How a block is compared with the known pixels around a hole, as in ``Quilt.fit``. By
            default, and where those are too few to compute an LBP-TOP code, ``"pixels"``.
        tolerance: A block is drawn at random from those whose distance exceeds the best by at most
            this fraction, by default 0.02.
        generator: The source of randomness.

    Example:
        >>> hole = torch.zeros(48, 48, dtype=torch.bool)
        >>> hole[20:28, 20:28] = True
        >>> dt.complete(dt.examples.water(10, (48, 48)), hole, size=(48, 64)).shape
        torch.Size([10, 3, 48, 64])

    References:
        Lizarraga-Morales, Guo, Zhao, Pietikäinen and Sanchez-Yanez (2014), EURASIP Journal on Image
        and Video Processing. https://doi.org/10.1186/1687-5281-2014-17
    """
    given = {"block": block, "match": match, "tolerance": tolerance}
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    method = choose_fill(method, list(options), sample_from is not None)
    check_video(video, finite=False)
    mask = video.new_zeros(video.shape[-2:], dtype=torch.bool) if mask is None else mask
    hole = dilate(check_hole(mask, "mask", video), check_grow(grow))
    borders = padding_to(size, video.shape[-2:])
    if size is not None:
        count = 3 * video[..., 0, 0].numel() * size[0] * size[1]
        check_elements(count, "the extended video", "ask for fewer or smaller frames")
    video = as_float(video).masked_fill(hole.unsqueeze(-3), 0)
    check_finite(video, "video, outside the mask,")
    if hole.flatten(-3).all(-1).any():
        raise ValueError(COVERS_ALL)
    if method == "blocks":
        return fill_with_blocks(video, hole.unsqueeze(-3), borders, generator, **options)
    if sample_from is not None:
        sample_from = pad(check_sample_from(sample_from, hole.all(-3)), borders)
    video, hole = pad(video, borders), pad(hole, borders, value=True)
    clips = video.view(-1, *video.shape[-4:])
    filled = []
    for clip, holes in zip(clips, hole.expand(len(clips), -1, -1, -1), strict=True):
        frames = filled_frames(clip.unbind(), holes, holes.__getitem__, sample_from, generator)
        filled.append(torch.stack(list(frames)))
    return torch.stack(filled).view(video.shape)


def filled_frames(
    frames: Sequence[Tensor],
    outline: Tensor,
    hole_at: Callable[[int], Tensor],
    sample_from: Tensor | None,
    generator: Generator | None,
) -> Iterator[Tensor]:
    """Fill a clip that is in memory, given all its holes at any resolution, and each in full."""

    def masked(times: Sequence[int] = range(len(frames))) -> Iterator[Masked]:
        return ((frames[time], hole_at(time)) for time in times)

    samples = masked(sampled_times(len(frames)))
    return iter(Fill(outline, samples, masked, sample_from, len(frames), generator))


def choose_fill(method: str | None, block_options: Sequence[str], has_sample_from: bool) -> str:
    """Return the method of filling, after checking that it accepts the options given."""
    if method is None:
        method = "blocks" if block_options else "patches"
    check_choice(method, "method", ["patches", "blocks"])
    if method == "patches" and block_options:
        raise ValueError(f"`{block_options[0]}` is an option of `method` blocks, not of patches")
    if method == "blocks" and has_sample_from:
        raise ValueError("`sample_from` is an option of `method` patches, not of blocks")
    return method


def check_sample_from(sample_from: Any, always_hidden: Tensor) -> Tensor:
    """Return a mask of where to copy from, given the pixels ``([B,] H, W)`` that no frame shows."""
    if not isinstance(sample_from, Tensor) or sample_from.dtype != torch.bool:
        found = sample_from.dtype if isinstance(sample_from, Tensor) else type(sample_from).__name__
        raise TypeError(f"sample_from must be a boolean tensor, got {found}")
    if sample_from.shape != always_hidden.shape[-2:]:
        raise ValueError(
            f"sample_from must have the frames' shape {tuple(always_hidden.shape[-2:])}, got "
            f"{tuple(sample_from.shape)}"
        )
    sample_from = sample_from.to(always_hidden.device)
    if not sample_from.any():
        raise ValueError("`sample_from` is empty, so there is nothing to copy")
    if not (sample_from & ~always_hidden).flatten(-2).any(-1).all():
        raise ValueError("`sample_from` lies wholly inside the hole, so there is nothing to copy")
    return sample_from


def check_grow(grow: int) -> int:
    """Return the number of pixels by which a mask may be dilated."""
    if check_count(grow, "grow", least=0) > MAX_GROW:
        raise ValueError(f"grow is {grow:,} pixels, over the limit of {MAX_GROW:,}")
    return int(grow)


def padding_to(size: tuple[int, int] | None, own: Sequence[int]) -> list[int]:
    """Return the padding (left, right, top, bottom) that extends frames to ``size``."""
    size = (own[0], own[1]) if size is None else check_size(size)
    if size[0] < own[0] or size[1] < own[1]:
        raise ValueError(
            f"size must be at least the video's {own[1]}x{own[0]} to extend it, "
            f"got {size[1]}x{size[0]}"
        )
    extra = size[1] - own[1], size[0] - own[0]
    return [side for total in extra for side in (total // 2, total - total // 2)]

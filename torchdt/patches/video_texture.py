"""Video textures (Schödl et al., 2000), matched on LBP-TOP and pixels."""

import math
import warnings
from collections.abc import Iterator
from itertools import repeat
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchdt.checks import check_count, check_video
from torchdt.lbp.hard import lbp_top
from torchdt.patches.matching import to_bits
from torchdt.patches.timeline import Moment, play, run_costs, scores
from torchdt.tensors import as_float, block_length, divide, full_precision, grouped, has_values
from torchdt.texture import Request, Texture

# Frames are compared on a grid of about so many pixels.
PIXELS = 4096
# A shorter clip is played to and fro until it has so many frames.
LEAST_FRAMES = 6
# A blend takes a third of a second if the clip can spare it, and longer until its fade moves by at
# most GENTLE typical steps a frame. Longer fades than that only show double images for longer.
USUAL_BLEND, GENTLE = 8, 0.65


class VideoTexture(Texture):
    """A clip that plays for ever, by blended jumps between runs of frames that match.

    It suits scenes, and shows only the clip's own frames. ``clip`` is the parameter of
    :meth:`trainable`; the jumps stay as fitted.

    Args:
        clip: The exemplar, ``([B,] T, C, H, W)``.
        distances: Between its frames, ``([B,] T, T)``, in typical steps.
        blend: The frames that a jump takes.
    """

    axes: ClassVar = {"clip": "T C H W", "distances": "T T"}
    learnable = ("clip",)

    clip: Tensor
    distances: Tensor
    blend: int

    def __init__(self, clip: Tensor, distances: Tensor, blend: int) -> None:
        super().__init__(clip=clip, distances=distances, blend=check_blend(blend, clip.shape[-4]))

    @classmethod
    @full_precision()
    def fit(cls, video: Tensor, *, blend: int | None = None) -> Self:
        """Find the jumps of a clip, with a warning if none is usable. Gradients reach its pixels.

        Args:
            video: Shape ``([B,] T, C, H, W)``, of two frames or more.
            blend: The frames that a jump takes, up to a third of the clip; by default enough to
                hide the best jump.
        """
        check_video(video, least_frames=2)
        return cls(*analyse(video, blend))

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(self.clip.shape[-3:])

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        for frame in replay(self.clip, self.distances, self.blend, request):
            yield frame.unsqueeze(-4)


def analyse(video: Tensor, blend: int | None) -> tuple[Tensor, Tensor, int]:
    """Return a copy of the clip, the distances between its frames, and the length of a blend."""
    frames = video.shape[-4]
    order = torch.arange(frames if frames == 1 else max(frames, LEAST_FRAMES), device=video.device)
    order = frames - 1 - (order % max(1, 2 * frames - 2) - (frames - 1)).abs()
    clip = as_float(video.index_select(-4, order))
    distances = frame_distances(clip.detach())
    return clip, distances, _choose_blend(distances) if blend is None else blend


def frame_distances(video: Tensor) -> Tensor:
    """Return the RMS distances ``([B,] T, T)`` between frames, in typical steps.

    Half of each square is scaled by the frames' LBP-TOP Hamming distance, over the mean one.
    Patterns alone would ignore brightness.
    """
    stride = math.ceil(math.sqrt(math.prod(video.shape[-2:]) / PIXELS))
    grid = video[..., ::stride, ::stride]
    pixels = _squared_distances((grid - grid[..., :1, :, :, :]).flatten(-3).double())
    bits = to_bits(lbp_top(grid).transpose(-5, -4))
    patterns = _squared_distances(bits.flatten(-4).float())
    usual = patterns.mean((-2, -1), keepdim=True)
    squared = pixels * (2 + divide(patterns - usual, usual))
    step = squared.diagonal(1, -2, -1).sum(-1)[..., None, None] / max(1, video.shape[-4] - 1)
    return divide(squared, step).sqrt().to(video.dtype)


def replay(clip: Tensor, distances: Tensor, blend: int, request: Request) -> Iterator[Tensor]:
    """Yield frames ``(*lead, C, H, W)`` of a clip as it jumps; a still stays as it is."""
    frames, lead = clip.shape[-4], request.lead
    table = as_float(clip).flatten(0, -4)
    first = torch.arange(0, len(table), frames, device=clip.device).view(clip.shape[:-4])
    first = first.expand(lead).flatten()
    moments: Iterator[Moment] = repeat(Moment(0 * first, 0 * first, table.new_zeros(len(first))))
    if frames > 1:
        distances = distances.expand(*lead, -1, -1).reshape(-1, frames, frames)
        moments = play(
            distances, blend, request.frames if request.loop else None, request.generator
        )
    # Gathered in groups, since each gather's backward pass is as large as the clip.
    length = block_length(len(first) * table[0].numel(), clip.device)
    for group in grouped(moments, length):
        leaving, entering, share = (torch.stack(part) for part in zip(*group, strict=True))
        ends = (table.index_select(0, (first + index).flatten()) for index in (leaving, entering))
        mixed = next(ends).lerp(next(ends), share.to(table).view(-1, 1, 1, 1))
        yield from mixed.view(len(group), *lead, *table.shape[1:]).unbind()


def _squared_distances(rows: Tensor) -> Tensor:
    gram = rows @ rows.mT
    norms = gram.diagonal(0, -2, -1)
    return (norms.unsqueeze(-1) + norms.unsqueeze(-2) - 2 * gram).clamp_min(0)


def _choose_blend(distances: Tensor) -> int:
    frames = distances.shape[-1]
    longest = max(1, frames // 5)  # or a short clip would be little but fades
    blend = min(max(2, frames // 16), USUAL_BLEND, longest)
    if frames == 1 or not has_values(distances):
        return blend
    while (fade := _fade(distances, blend)) > GENTLE and blend < longest:
        blend = min(blend + max(1, blend // 2), longest)
    if fade > 1.4 * GENTLE:
        warnings.warn(
            f"the clip has no usable jump, so it will cross-fade visibly, over {blend} frames; "
            "a longer clip, or one that returns to an earlier look, plays better",
            stacklevel=2,
        )
    return blend


def _fade(distances: Tensor, blend: int) -> float:
    """Return the typical steps a frame by which the best jump fades, in the worst of a batch."""
    costs = run_costs(distances, blend)
    best = scores(costs, blend).flatten(-2).argmin(-1, keepdim=True)
    return float(costs.flatten(-2).gather(-1, best).max()) / (blend + 1)


def check_blend(blend: int, frames: int) -> int:
    """Return ``blend`` if a clip of so many frames has room for it."""
    if check_count(blend, "blend") > max(1, frames // 3):
        raise ValueError(f"blend must be at most {frames // 3}, a third of the clip; got {blend}")
    return int(blend)

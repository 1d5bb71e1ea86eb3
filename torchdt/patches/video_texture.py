"""Video textures (Schödl et al., 2000), matched on LBP-TOP and pixels."""

import math
from collections.abc import Iterable, Iterator
from itertools import cycle, islice, tee
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchdt.checks import check_video
from torchdt.lbp.hard import lbp_top
from torchdt.limits import check_values
from torchdt.linalg.neighbours import centred, gram_of, squared_distances
from torchdt.ops.timeline import (
    FrameBlend,
    check_blend,
    choose_blend,
    distances_in_steps,
    ping_pong_order,
    play,
)
from torchdt.patches.matching import to_bits
from torchdt.tensors import as_float, block_length, divide, full_precision, grouped
from torchdt.texture import Request, Texture

# Frames are compared on a grid of about this many pixels.
COMPARED_PIXELS = 4096
# The share of the frame over which one staggered half gives way to the other.
STAGGER_OVERLAP = 0.2


class VideoTexture(Texture):
    """A clip that plays for ever, by blended jumps between runs of frames that match.

    It suits scenes, and shows only the clip's own frames. ``clip`` is the parameter of
    :meth:`trainable`; the jumps stay as fitted.

    Args:
        clip: The exemplar, ``([B,] T, C, H, W)``.
        distances: The distances between the exemplar's frames, ``([B,] T, T)``, in typical steps.
        blend: How many frames a jump takes.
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
            video: The clip, ``([B,] T, C, H, W)``, of two frames or more.
            blend: How many frames a jump takes, up to a third of the clip; by default enough to
                hide the best jump.
        """
        check_video(video, least_frames=2)
        return cls(*prepare_clip(video, blend))

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(self.clip.shape[-3:])

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        for frame in render_frames(
            self.clip, play(self.distances, self.blend, request), request.lead
        ):
            yield frame.unsqueeze(-4)


def prepare_clip(video: Tensor, blend: int | None) -> tuple[Tensor, Tensor, int]:
    """Return a copy of the clip, the distances between its frames, and the length of a blend."""
    check_values(2 * video.numel(), "the fit", "fit fewer or smaller frames")
    clip = as_float(video.index_select(-4, ping_pong_order(video.shape[-4], video.device)))
    distances = frame_distances(clip.detach())
    if blend is None:
        blend = choose_blend(distances)
    return clip, distances, blend


def frame_distances(video: Tensor) -> Tensor:
    """Return the RMS distances ``([B,] T, T)`` between frames, in typical steps.

    Half of each square is scaled by the frames' LBP-TOP Hamming distance, over the mean one.
    Patterns alone would ignore brightness.
    """
    stride = math.ceil(math.sqrt(math.prod(video.shape[-2:]) / COMPARED_PIXELS))
    grid = video[..., ::stride, ::stride]
    _, offsets = centred(grid.flatten(-3).double())
    pixels = squared_distances(gram_of(offsets))
    bits = to_bits(lbp_top(grid).transpose(-5, -4))
    patterns = squared_distances(gram_of(bits.flatten(-4).float()))
    usual = patterns.mean((-2, -1), keepdim=True)
    return distances_in_steps(pixels * (2 + divide(patterns - usual, usual))).to(video.dtype)


def render_frames(
    clip: Tensor, moments: Iterable[FrameBlend], lead: tuple[int, ...]
) -> Iterator[Tensor]:
    """Yield the frames ``(*lead, C, H, W)`` that a clip shows at those moments."""
    table = as_float(clip).flatten(0, -4)
    first = torch.arange(0, len(table), clip.shape[-4], device=clip.device).view(clip.shape[:-4])
    # Gathered in groups, since each gather's backward pass is as large as the clip.
    for group in grouped(moments, block_length(math.prod(lead) * table[0].numel(), clip.device)):
        leaving, entering, share = (torch.stack(part) for part in zip(*group, strict=True))
        old = table.index_select(0, (first + leaving).flatten())
        new = table.index_select(0, (first + entering).flatten())
        mixed = old.lerp(new, share.to(table).view(-1, 1, 1, 1))
        del old, new  # or they would stay in memory while the caller works
        yield from mixed.view(len(group), *lead, *table.shape[1:]).unbind()


def render_staggered(
    clip: Tensor, moments: Iterable[FrameBlend], request: Request
) -> Iterator[Tensor]:
    """Yield frames whose two halves show the clip at different times, and so are new."""
    ahead, behind = tee(moments)
    lag = clip.shape[-4] // 3
    if request.loop and request.frames:
        ahead = cycle(ahead)
        lag = min(lag, request.frames // 2)
    dim = -1 if clip.shape[-1] >= clip.shape[-2] else -2
    mean = as_float(clip).mean(-4)
    places = torch.linspace(-0.5, 0.5, clip.shape[dim], dtype=mean.dtype, device=mean.device)
    angle = (places / STAGGER_OVERLAP + 0.5).clamp(0, 1).view(-1, *[1] * (-1 - dim)) * math.pi / 2
    plays = (render_frames(clip, part, request.lead) for part in (islice(ahead, lag, None), behind))
    # The halves are unrelated, so sine and cosine weights keep the contrast between them.
    for one, other in zip(*plays, strict=False):
        yield mean + angle.cos() * (one - mean) + angle.sin() * (other - mean)

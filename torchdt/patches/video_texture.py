"""Video textures (Schödl et al., 2000), matched on LBP-TOP and pixels."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import cycle, islice, tee
from typing import ClassVar, Self

import torch
from torch import Generator, Tensor
from torch.utils.checkpoint import checkpoint

from torchdt.checks import check_video
from torchdt.clips import ClipTexture, check_room, own_copy
from torchdt.lbp.hard import lbp_top
from torchdt.linalg.neighbours import centred, gram_of, squared_distances
from torchdt.ops.crossfade import crossfade
from torchdt.ops.playing import FrameBlend, play
from torchdt.ops.timeline import (
    check_blend,
    choose_blend,
    distances_in_steps,
    ping_pong_order,
)
from torchdt.patches.matching import to_bits
from torchdt.tensors import (
    as_float,
    block_length,
    divide,
    full_precision,
    grouped,
    widened,
    without_autocast,
)
from torchdt.texture import Request
from torchdt.tracing import is_transforming, on_host, planning

# Frames are compared on a grid of about this many pixels.
COMPARED_PIXELS = 4096
# Up to so many comparisons of a bit are made in full.
COMPARED_BITS = 2e10
# The share of the frame over which one staggered half gives way to the other.
STAGGER_OVERLAP = 0.2
# In a fade of fewer frames than this, moving things into line would show as a lurch.
LEAST_MORPH = 8

Fade = Callable[[Tensor, Tensor, Tensor], Tensor]


class VideoTexture(ClipTexture):
    """A clip that plays for ever, by blended jumps between runs of frames that match.

    It suits scenes, and shows the clip's own frames. During a jump, the two are moved into line by
    optical flow and their contrast is kept. ``clip`` is the parameter of :meth:`trainable`;
    the jumps stay as fitted.

    Args:
        clip: The exemplar, ``([B,] T, C, H, W)``.
        distances: The distances between the exemplar's frames, ``([B,] T, T)``, in typical steps.
        blend: How many frames a jump takes.

    Example:
        >>> dt.VideoTexture.fit(dt.examples.flag(60, (24, 32))).sample(100, loop=True).shape
        torch.Size([100, 3, 24, 32])

    References:
        `Lizarraga-Morales et al. (2014)
        <https://scholar.google.com/scholar?q=Local+spatiotemporal+features+for+dynamic+texture+synthesis>`__
    """

    axes: ClassVar = {"clip": "T C H W", "distances": "T T"}

    distances: Tensor
    blend: int

    def __init__(self, clip: Tensor, distances: Tensor, blend: int) -> None:
        super().__init__(clip=clip, distances=distances, blend=check_blend(blend, clip.shape[-4]))

    @classmethod
    @planning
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

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        moments = play(self.distances, self.blend, request)
        for frame in render_frames(self._stored, moments, request.lead, self._fade):
            yield frame.unsqueeze(-4)

    def _fade(self, old: Tensor, new: Tensor, share: Tensor) -> Tensor:
        return crossfade(old, new, share, follow=self.blend >= LEAST_MORPH)

    def _frames_to_write(
        self, frames: int, size: tuple[int, int] | None, loop: bool, generator: Generator
    ) -> Iterator[Tensor]:
        request, clip = self._request(frames, size, None, loop, generator, None), self._stored

        def shown(moment: FrameBlend) -> Tensor:
            if moment.share > 0:
                return next(render_frames(clip, [moment], (), self._fade))
            return clip[int(moment.leaving)]

        moments = islice(play(self.distances, self.blend, request), frames)
        return without_autocast(map(shown, moments))


def prepare_clip(video: Tensor, blend: int | None) -> tuple[Tensor, Tensor, int]:
    """Return a copy of the clip, the distances between its frames, and the length of a blend."""
    check_room(video)
    order = ping_pong_order(video.shape[-4], video.device)
    clip = own_copy(video if len(order) == video.shape[-4] else video.index_select(-4, order))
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
    grid = as_float(video[..., ::stride, ::stride])
    _, offsets = centred(widened(grid.flatten(-3)))
    pixels = squared_distances(gram_of(offsets))
    codes = lbp_top(grid).transpose(-5, -4)
    # All pairs of many frames are compared on fewer of their rows.
    skip = math.ceil(8 * codes.shape[-4:].numel() * codes.shape[-5] ** 2 / COMPARED_BITS)
    rows = codes[..., :: skip**2, :]
    grams = (gram_of(to_bits(part).flatten(-4).float()) for part in rows.split(8, -2))
    patterns = squared_distances(reduce(torch.add, grams))
    usual = patterns.mean((-2, -1), keepdim=True)
    return distances_in_steps(pixels * (2 + divide(patterns - usual, usual))).to(grid.dtype)


def plain_fade(old: Tensor, new: Tensor, share: Tensor) -> Tensor:
    """Return the weighted mean of frames ``(N, C, H, W)``."""
    return old.lerp(new, share.view(-1, 1, 1, 1))


def render_frames(
    clip: Tensor, moments: Iterable[FrameBlend], lead: tuple[int, ...], fade: Fade = plain_fade
) -> Iterator[Tensor]:
    """Yield the frames ``(*lead, C, H, W)`` that a clip shows at those moments."""
    table = clip.flatten(0, -4)
    first = torch.arange(0, len(table), clip.shape[-4], device=clip.device).view(clip.shape[:-4])
    # Gathered in groups, since each gather's backward pass is as large as the clip.
    for group in grouped(moments, block_length(math.prod(lead) * table[0].numel(), clip.device)):
        leaving, entering, share = (torch.stack(part) for part in zip(*group, strict=True))
        indices = (first + leaving).flatten(), (first + entering).flatten()
        mixed = _mixed(table, *indices, share.flatten(), fade)
        yield from mixed.view(len(group), *lead, *table.shape[1:]).unbind()


def _mixed(table: Tensor, leaving: Tensor, entering: Tensor, share: Tensor, fade: Fade) -> Tensor:
    """Fade between frames of a table."""
    old = as_float(table.index_select(0, leaving))
    if on_host(share) and not share.any():
        return old
    new, share = as_float(table.index_select(0, entering)), share.to(old)
    if fade is plain_fade:
        return fade(old, new, share)
    # The steps of an optical flow would hold many times the frames. torch.func cannot drop them.
    if old.requires_grad and not is_transforming():
        return checkpoint(_where_fading, old, new, share, fade, use_reentrant=False)
    return _where_fading(old, new, share, fade)


def _where_fading(old: Tensor, new: Tensor, share: Tensor, fade: Fade) -> Tensor:
    """Fade the frames whose share is above 0. Only a CPU can pick them out without waiting."""
    if not on_host(share):
        return fade(old, new, share).where((share > 0).view(-1, 1, 1, 1), old)
    fading = share.nonzero().squeeze(1)
    return old.index_copy(0, fading, fade(old[fading], new[fading], share[fading]))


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

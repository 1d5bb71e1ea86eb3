"""Video textures (Schödl et al., 2000), matched on LBP-TOP and pixels."""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import groupby
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchdt._core.clip_texture import ClipTexture
from torchdt._core.request import Request
from torchdt._core.tracing import eager_only
from torchdt.analysis.clip import Clip
from torchdt.checks import check_switch, check_video
from torchdt.lbp.hard import lbp_top
from torchdt.linalg.neighbours import centred, gram_of, squared_distances
from torchdt.ops.jumps import check_blend, choose_blend, distances_in_steps, ping_pong_order
from torchdt.patches.matching import to_bits
from torchdt.replay.jump_schedule import play
from torchdt.replay.scheduled_frames import Fade, render_frames
from torchdt.tensors import as_float, divide, full_precision, widened

COMPARED_PIXELS = 4096  # approximate size to which frames are subsampled for comparison
MAX_BIT_COMPARISONS = 2e10  # over all pairs of frames; above it, rows of LBP-TOP codes are skipped
# In a cross-fade of fewer frames than this, alignment by optical flow would look like a jerk.
MIN_FLOW_BLEND = 8


class VideoTexture(ClipTexture):
    """A clip that plays endlessly, by cross-fading between segments that match.

    It suits scenes, and shows the clip's own frames. During a jump, the two segments are aligned by
    optical flow and their contrast is preserved. :meth:`trainable` makes ``clip`` a parameter; the
    jumps stay as fitted.

    Args:
        clip: The exemplar, ``([B,] T, C, H, W)``.
        distances: The distances between the exemplar's frames, ``([B,] T, T)``, relative to the RMS
            distance between consecutive frames.
        blend: The length of a jump's cross-fade, in frames.
        align: Whether a cross-fade aligns its two segments.

    Example:
        >>> dt.VideoTexture.fit(dt.examples.flag(60, (24, 32))).sample(100, loop=True).shape
        torch.Size([100, 3, 24, 32])

    References:
        Schödl, Szeliski, Salesin and Essa (2000), ACM SIGGRAPH.
        https://doi.org/10.1145/344779.345012

        Lizarraga-Morales, Guo, Zhao, Pietikäinen and Sanchez-Yanez (2014), EURASIP Journal on Image
        and Video Processing. https://doi.org/10.1186/1687-5281-2014-17
    """

    axes: ClassVar = {"clip": "T C H W", "distances": "T T"}

    distances: Tensor
    blend: int
    align: bool = True

    def __init__(self, clip: Tensor, distances: Tensor, blend: int, align: bool = True) -> None:
        blend = check_blend(blend, clip.shape[-4])
        check_switch(align, "align")
        super().__init__(clip=clip, distances=distances, blend=blend, align=align)

    @classmethod
    @eager_only
    @full_precision()
    def fit(cls, video: Tensor | Clip, *, blend: int | None = None, align: bool = True) -> Self:
        """Find a clip's jumps, and warn if none is usable.

        Samples are differentiable in the clip's pixels.

        Args:
            video: The clip, ``([B,] T, C, H, W)``, of two frames or more.
            blend: The length of a jump's cross-fade in frames, up to a third of the clip. The
                default is long enough to hide the best jump.
            align: Align the two segments of a jump by optical flow. That would move a travelling
                camera backward; without it they dissolve, and as seldom as possible.
        """
        clip = Clip.of(video)
        check_video(clip.video, least_frames=2)
        frames, distances, blend = prepare_clip(clip, blend)
        if not align:  # no jump matches, so each costs the same and the fewest are taken
            shortest = distances.diagonal(check_blend(blend, frames.shape[-4]), -2, -1).mean(-1)
            distances = distances.minimum(shortest[..., None, None])
        return cls(frames, distances, blend, align)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        blend, clip = self.blend, self._clip_to_render()
        if request.loop and request.frames and not self.align:
            blend = _sparing_blend(blend, clip.shape[-4], request.frames)
        schedule = play(self.distances, blend, request)
        fade: Fade = "aligned" if self.align and self.blend >= MIN_FLOW_BLEND else "sharp"
        keeps_bytes = request.allows_bytes and not request.lead
        for is_stored, entries in groupby(schedule, lambda x: keeps_bytes and not x.weight):
            if is_stored:
                yield from (clip[int(entry.leaving)].unsqueeze(-4) for entry in entries)
            else:
                frames = render_frames(clip, entries, request.lead, fade)
                yield from (frame.unsqueeze(-4) for frame in frames)


def _sparing_blend(blend: int, frames: int, period: int) -> int:
    """Shorten a loop's dissolves by up to half, if the frames that this frees save a dissolve."""
    dissolves = math.ceil(period / max(1, frames - math.ceil(blend / 2)))
    return max(1, min(blend, frames - math.ceil(period / dissolves)))


def prepare_clip(given: Clip, blend: int | None) -> tuple[Tensor, Tensor, int]:
    """Return a copy of the clip, the distances between its frames, and the cross-fade's length."""
    given.check_storable()
    video = given.video
    order = ping_pong_order(video.shape[-4], video.device)
    clip = (
        given if len(order) == video.shape[-4] else Clip(video.index_select(-4, order))
    ).to_store()
    distances = frame_distances(clip.detach())
    if blend is None:
        blend = choose_blend(distances)
    return clip, distances, blend


def frame_distances(video: Tensor) -> Tensor:
    """Return the distances ``([B,] T, T)`` between frames, in the units of ``distances_in_steps``.

    The squared distance between pixels is multiplied by ``1 + h / mean(h)``, where ``h`` is the
    Hamming distance between the frames' LBP-TOP codes. The codes alone would ignore brightness.
    """
    stride = math.ceil(math.sqrt(math.prod(video.shape[-2:]) / COMPARED_PIXELS))
    grid = as_float(video[..., ::stride, ::stride])
    _, offsets = centred(widened(grid.flatten(-3)))
    pixels = squared_distances(gram_of(offsets))
    codes = lbp_top(grid).transpose(-5, -4)
    # The number of pairs is quadratic in the clip's length, so long clips use fewer rows.
    skip = math.ceil(8 * codes.shape[-4:].numel() * codes.shape[-5] ** 2 / MAX_BIT_COMPARISONS)
    rows = codes[..., :: skip**2, :]
    grams = (gram_of(to_bits(part).flatten(-4).float()) for part in rows.split(8, -2))
    patterns = squared_distances(reduce(torch.add, grams))
    mean = patterns.mean((-2, -1), keepdim=True)
    return distances_in_steps(pixels * (2 + divide(patterns - mean, mean))).to(grid.dtype)

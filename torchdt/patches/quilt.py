"""Quilting with LBP-TOP (Lizarraga-Morales et al., 2014)."""

import math
import warnings
from collections.abc import Iterator
from typing import ClassVar, Self

import torch
from torch import Generator, Tensor

from torchdt._core.clip_texture import ClipTexture
from torchdt._core.limits import check_elements
from torchdt._core.request import Request
from torchdt._core.tracing import eager_only
from torchdt.analysis.clip import Clip
from torchdt.checks import check_choice, check_count, check_positive, check_video
from torchdt.ops.jumps import check_blend
from torchdt.patches.matching import CRITERIA, PLANES, TOLERANCE, activity_of, block_size, cues_of
from torchdt.patches.plan import Plan, QuiltAxis
from torchdt.patches.quilt_blocks import SOFT_CANDIDATES, join_blocks, place_blocks
from torchdt.patches.video_texture import prepare_clip
from torchdt.replay.jump_schedule import play
from torchdt.replay.scheduled_frames import render_frames, render_staggered
from torchdt.tensors import as_float, full_precision, grouped

SEAMS = ("feather", "cut")
FRAMES_AT_ONCE = 8  # rendered together, since gathering a pixel costs the same for a few as for one
# Above this, half as many frames are rendered together, which is then faster.
MAX_CHUNK_ELEMENTS = 2**23


class Quilt(ClipTexture):
    """A larger video, stitched from blocks of the clip and played as a video texture.

    Each block spans all frames of the clip. It suits structured textures and still images.
    :meth:`trainable` makes ``clip`` a parameter; the features used for matching stay as fitted.

    Args:
        clip: The exemplar, ``([B,] T, C, H, W)``.
        cues: The feature maps on which the exemplar's blocks are matched, ``([B,] F, H, W)``.
        activity: The exemplar's amount of detail and of motion at each pixel, ``([B,] 2, H, W)``.
        distances: The distances between the exemplar's frames, ``([B,] T, T)``.

    The other arguments are the options of :meth:`fit`.

    Example:
        >>> dt.Quilt.fit(dt.examples.water(60, (48, 48))).sample(10, (64, 96)).shape
        torch.Size([10, 3, 64, 96])

    References:
        Lizarraga-Morales, Guo, Zhao, Pietikäinen and Sanchez-Yanez (2014), EURASIP Journal on Image
        and Video Processing. https://doi.org/10.1186/1687-5281-2014-17
    """

    axes: ClassVar = {"clip": "T C H W", "cues": "F H W", "activity": "2 H W", "distances": "T T"}
    resizable = True

    cues: Tensor
    activity: Tensor
    distances: Tensor
    block: int
    overlap: int
    match: str
    tolerance: float
    seam: str
    tileable: bool
    stagger: bool
    temperature: float
    blend: int

    def __init__(
        self,
        clip: Tensor,
        cues: Tensor,
        activity: Tensor,
        distances: Tensor,
        *,
        block: int,
        overlap: int,
        tolerance: float,
        seam: str,
        tileable: bool,
        stagger: bool,
        temperature: float,
        blend: int,
        match: str = "pixels",
    ) -> None:
        check_choice(match, "match", CRITERIA)
        if match == "both" and cues.shape[-3] <= PLANES:
            raise ValueError(f'match="both" needs cues with more than {PLANES} feature planes')
        check_choice(seam, "seam", SEAMS)
        if stagger and (tileable or clip.shape[-4] == 1):
            raise ValueError("stagger=True needs more than one frame, and tileable=False")
        if check_count(overlap, "overlap", least=0) > block_size(clip, block) // 2:
            raise ValueError(f"overlap must be at most {block // 2}, half the block; got {overlap}")
        super().__init__(
            clip=clip,
            cues=cues,
            activity=activity,
            distances=distances,
            block=int(block),
            overlap=int(overlap),
            match=match,
            tolerance=check_positive(tolerance, "tolerance", or_zero=True),
            seam=seam,
            tileable=bool(tileable),
            stagger=bool(stagger),
            temperature=check_positive(temperature, "temperature", or_zero=True),
            blend=check_blend(blend, clip.shape[-4]),
        )

    @classmethod
    @eager_only
    @full_precision()
    def fit(
        cls,
        video: Tensor | Clip,
        *,
        block: int | None = None,
        overlap: int | None = None,
        match: str = "both",
        tolerance: float = TOLERANCE,
        seam: str = "feather",
        tileable: bool = False,
        stagger: bool = False,
        temperature: float = 0,
        blend: int | None = None,
    ) -> Self:
        """Prepare a clip or a still image for quilting. Samples are differentiable in its pixels.

        Args:
            video: The clip or still image, ``([B,] T, C, H, W)``.
            block: The side of a block in pixels. The default depends on the size of the shapes in
                the clip.
            overlap: The overlap of adjacent blocks in pixels; by default a sixth of the block.
            match: What blocks are compared on: ``"pixels"``, ``"lbp"`` (the bits of LBP-TOP codes),
                ``"both"``, or ``"codes"`` (LBP-TOP codes as integers, as in the paper).
            tolerance: A block is drawn at random from those whose distance exceeds the best by at
                most this fraction.
            seam: ``"feather"`` blends an overlap; ``"cut"`` splits it along the path where the
                blocks differ least.
            tileable: Whether opposite borders of the output join without a seam.
            stagger: When sampling at the clip's own size, play the two halves of the frame at
                different times instead of rearranging blocks. It suits a clip that is too small to
                offer a choice of blocks.
            temperature: Above 0, each block is blended with the best alternatives by a softmax of
                their relative distances. The softmax weights are differentiable in the video too.
            blend: The length of the cross-fade at a jump in time, in frames; see ``VideoTexture``.
        """
        given = Clip.of(video)
        check_video(video := given.video)
        check_choice(match, "match", CRITERIA)
        block_options = block, overlap, match, tolerance, seam, temperature
        if stagger and block_options != (None, None, "both", TOLERANCE, "feather", 0):
            warnings.warn(
                "with stagger=True, no blocks are moved at the clip's own size, so block, overlap, "
                "match, tolerance, seam and temperature apply only at other sizes",
                stacklevel=2,
            )
        cue_values = 4 * PLANES * video[..., 0, 0, :, :].numel()
        check_elements(2 * video.numel() + cue_values, "the fit", "fit fewer or smaller frames")
        block = block_size(video, block)
        clip, distances, blend = prepare_clip(Clip(as_float(video), given.is_owned), blend)
        return cls(
            clip,
            cues_of(clip if temperature else clip.detach(), match),
            activity_of(clip.detach()),
            distances,
            block=block,
            overlap=round(block / 6) if overlap is None else overlap,
            match=match,
            tolerance=tolerance,
            seam=seam,
            tileable=tileable,
            stagger=stagger,
            temperature=temperature,
            blend=blend,
        )

    @eager_only
    @full_precision()
    def plan(
        self,
        size: tuple[int, int] | None = None,
        *,
        n: int | None = None,
        generator: Generator | None = None,
    ) -> Plan:
        """Choose the blocks that ``sample`` would from the same seed, without rendering them.

        ``plan(clip)`` then quilts the exemplar, or any video aligned with it, such as its mask.
        """
        request = self._request(None, size, n, False, generator, None)
        if self.stagger and request.shape == self.frame_shape:
            raise ValueError(
                "a staggered quilt has no plan at the clip's own size; fit with stagger=False"
            )
        return self._plan(request)

    def _plan(self, request: Request) -> Plan:
        down, across = (
            QuiltAxis.divide(n, self.block, self.overlap, self.tileable) for n in request.size
        )
        grid = (down, across)
        cues = as_float(self.cues)
        corners, block_weights = place_blocks(
            cues,
            as_float(self.activity),
            request.lead,
            grid,
            self.match,
            self.tolerance,
            self.temperature,
            request.generator,
        )
        sources, weights = join_blocks(cues, corners, block_weights, grid, self.seam)
        return Plan(sources, weights, self.frame_shape[1:])

    def _working_elements(self, request: Request) -> int:
        # For each sample: the feature maps' spectra, and a few elements per source of each pixel.
        blended = 1 + SOFT_CANDIDATES if self.temperature else 1
        sources = 16 * blended * math.prod(request.size)
        plan = 2 * math.prod(self.cues.shape[-3:]) + sources
        return math.prod(request.lead) * plan + super()._working_elements(request)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        schedule = play(self.distances, self.blend, request)
        if self.stagger and request.shape == self.frame_shape:
            yield from (x.unsqueeze(-4) for x in render_staggered(self.clip, schedule, request))
            return
        plan = self._plan(request)
        frames = render_frames(self.clip, schedule, request.lead)
        large = FRAMES_AT_ONCE * math.prod(request.lead + request.shape) > MAX_CHUNK_ELEMENTS
        for group in grouped(frames, FRAMES_AT_ONCE // 2 if large else FRAMES_AT_ONCE):
            yield plan(torch.stack(group, -4))

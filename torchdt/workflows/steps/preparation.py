"""Preparing a clip for its fit: black bars, camera shake and drifting exposure.

Each step overwrites the clip, which may fill most of the memory, and reports what it did.
"""

import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import torch
from kornia.geometry import transform_points
from torch import Tensor

from torchdt._core.clip_texture import own_crop, without_copying
from torchdt.analysis import camera
from torchdt.analysis.borders import picture_within_bars
from torchdt.analysis.camera import Verdict
from torchdt.analysis.kinds import kind_of
from torchdt.analysis.light import correct_exposure, find_exposure
from torchdt.analysis.segments import MAX_TRAVEL
from torchdt.analysis.stats import ClipStats
from torchdt.analysis.warping import (
    displacement,
    required_zoom,
    stabilised_frames,
    view_maps,
    warp_affine,
)
from torchdt.auto.choice import MIN_TEXTURE_AREA, has_moving_ground
from torchdt.tensors import as_float, stored_as
from torchdt.workflows.progress import Reporter
from torchdt.workflows.steps.loading import Segment

# Stabilising only the calmest part of a clip needs less zoom, but leaves fewer frames.
MIN_CALM_FRAMES = 100  # the part must also keep half of the clip
MAX_USEFUL_FRAMES = 250  # more add little to a loop, and each must be warped
ZOOM_COST = 6  # 1% less zoom is worth this many per cent of the frames


@dataclass
class Framing:
    """Where the pixels of a prepared clip come from, so that masks can follow them."""

    frames: range
    """Its frames' numbers in the file."""
    window: tuple[slice, slice] = field(default=(slice(None), slice(None)))
    """The rows and columns inside any black bars."""
    maps: Tensor | None = None
    """If it is stabilised, the homographies from its pixels to those of each frame as shot."""
    first_map: Tensor | None = None
    """The same for the first frame that the flags select, which may not be among ``frames``."""

    @property
    def is_warped(self) -> bool:
        return self.maps is not None

    def of_frame(self, mask: Tensor, time: int) -> Tensor:
        """Move a mask ``(H, W)`` as the clip's frame at ``time`` was moved."""
        return self._moved(mask, None if self.maps is None else self.maps[time])

    def of_first_frame(self, mask: Tensor) -> Tensor:
        """Move a mask that was painted on the first frame."""
        return self._moved(mask, self.first_map)

    def of_points(self, points: Tensor) -> Tensor:
        """Move points ``(N, 2)`` that were drawn on the first frame."""
        points = points - points.new_tensor([self.window[1].start or 0, self.window[0].start or 0])
        if self.first_map is None:
            return points
        return transform_points(self.first_map.inverse()[None].to(points), points[None])[0]

    def _moved(self, mask: Tensor, homography: Tensor | None) -> Tensor:
        mask = mask[self.window]
        if homography is None:
            return mask
        return warp_affine(mask[None, None].float(), homography[None], mask.shape)[0, 0] > 0.25


def prepare(
    path: Path,
    segment: Segment,
    first: Tensor,
    stabilise: bool | None,
    may_trim: bool,
    report: Reporter,
) -> tuple[Tensor, Verdict, Framing]:
    """Crop bars, stabilise and correct the exposure.

    Args:
        path: The clip's file, for notices.
        segment: Its clip is overwritten.
        first: The first frame that the flags select, on which any mask was painted.
        stabilise: ``True`` stabilises under looser tests, ``False`` never does, and ``None`` does
            if the camera shakes. A clip with transparency is stabilised only with ``True``.
        may_trim: Whether to keep only the calmest part of a shaky clip, which needs less zoom.
            That is allowed when the user has given neither ``start`` nor ``length``.
        report: Receives the progress.
    """
    clip, verdict, framing = segment.clip, Verdict.LEAVE, Framing(segment.frames)
    if len(clip) == 1:
        if stabilise:
            _notice(f"{path} is a still, so there is nothing to stabilise")
        return clip, verdict, framing
    # What surrounds a transparent cut-out says nothing about bars, exposure or the camera.
    is_opaque = clip.shape[1] != 4
    if is_opaque:
        framing.window = picture_within_bars(clip)
        clip = _without_bars(path, clip, framing.window)
    if stabilise or (stabilise is None and is_opaque):
        clip, verdict = _stabilised(path, clip, first, framing, bool(stabilise), may_trim, report)
    if is_opaque and (light := find_exposure(clip)) is not None:
        for index in report.track("Correcting exposure", range(len(clip)), len(clip)):
            clip[index] = stored_as(
                correct_exposure(as_float(clip[index]), light, index), clip.dtype
            )
        gains = light.gains().mean(0)
        change = gains.max() / gains.min() - 1
        _notice(f"the exposure of {path} drifts by {change:.0%}, and is corrected")
    return clip, verdict, framing


def report_travel(path: Path, verdict: Verdict, stats: ClipStats) -> bool:
    """Tell whether the whole picture of a scene moves, and give a notice if so."""
    # Water and fire move all over the frame too, but they have no layout to hold still.
    if verdict not in (Verdict.PANS, Verdict.TRAVELS) or kind_of(stats) != "scene":
        return False
    solids, ground_moves = stats.solids[0], has_moving_ground(stats)
    follows_content = not ground_moves or solids.texture_area() < MIN_TEXTURE_AREA
    if verdict is Verdict.TRAVELS and solids.regions and follows_content:
        return False  # the alignment has followed a current around an object, or a flag
    # Clouds also move as a whole, but hold nothing solid.
    cause = ", as when the camera travels" if ground_moves else ""
    if verdict is Verdict.PANS:
        _notice(
            f"the whole picture in {path} moves steadily{cause}; it is not stabilised, but "
            "`stabilise` can remove a pan"
        )
    else:
        _notice(
            f"the whole picture in {path} moves{cause}, and no shift, rotation or zoom holds it "
            "still; it is not stabilised"
        )
    return True


def _without_bars(path: Path, clip: Tensor, window: tuple[slice, slice]) -> Tensor:
    (rows, columns), (height, width) = window, clip[..., *window].shape[-2:]
    if (height, width) == clip.shape[-2:]:
        return clip
    _notice(
        f"{path} has black bars, and is cropped to {width}x{height}+{columns.start}+{rows.start}"
    )
    with without_copying(clip):
        return own_crop(clip, window)


def _stabilised(
    path: Path,
    clip: Tensor,
    first: Tensor,
    framing: Framing,
    forced: bool,
    may_trim: bool,
    report: Reporter,
) -> tuple[Tensor, Verdict]:
    """Stabilise the clip if that helps, and record in ``framing`` how its frames were moved."""
    report.step("Estimating camera motion")
    motion = camera.estimate_motion(clip[None], forced=forced)[0]
    part, verdict = _part_to_stabilise(clip, motion, forced, may_trim)
    if verdict is not Verdict.STABILISE:
        if forced:
            _notice(
                f"stabilising would not make {path} steadier, or would zoom in more than twofold, "
                "so it is not stabilised"
            )
        return clip, verdict

    framing.frames, framing.maps = framing.frames[part], view_maps(motion[part], clip.shape[-2:])
    # The first frame may lie before the segment, so it is aligned with the segment's own first.
    pair = torch.stack([as_float(x).mean(0, True) for x in (first[..., *framing.window], clip[0])])
    earlier = camera.estimate_motion(pair[None], forced=True)[0, 0]
    if not displacement(torch.stack([earlier, torch.eye(3)]), clip.shape[-2:]) < MAX_TRAVEL:
        earlier = torch.eye(3)  # they have nothing in common
    framing.first_map = (motion[0] @ earlier).inverse() @ motion[part][0] @ framing.maps[0]

    kept, done = clip[part], 0
    for frames in stabilised_frames(kept, motion[part]):
        kept[done : done + len(frames)] = stored_as(frames.clamp_(0, 1), kept.dtype)
        done += len(frames)
        report.step("Stabilising", done, len(kept))
    zoom = required_zoom(motion[part], clip.shape[-2:]) - 1
    notice = f"the camera in {path} moves, and is stabilised by zooming in {zoom:.1%}"
    if len(kept) < len(clip):
        notice += f", on the steadiest {len(kept)} of {len(clip)} frames, from frame {part.start}"
    _notice(notice)
    return kept, verdict


def _part_to_stabilise(
    clip: Tensor, motion: Tensor, forced: bool, may_trim: bool
) -> tuple[slice, Verdict]:
    """Return the frames to keep if the clip is stabilised, and whether it should be."""
    whole = slice(0, len(clip))
    part = _calmest_part(motion, clip) if may_trim else whole
    verdict = camera.judge(clip[part], motion[part], forced=forced)
    if verdict is Verdict.STABILISE or part == whole:
        return part, verdict
    # The calmest part may shake too little to count, although the clip as a whole does. Then
    # the part is judged again under the looser tests, and if it fails, the whole clip is kept.
    if camera.judge(clip, motion, forced=forced) is not Verdict.STABILISE:
        return whole, verdict
    helps = camera.judge(clip[part], motion[part], forced=True) is Verdict.STABILISE
    return part if helps else whole, Verdict.STABILISE


def _calmest_part(motion: Tensor, clip: Tensor) -> slice:
    """Return the run of frames with the best balance of length against zoom."""
    frames, size = len(clip), clip.shape[-2:]
    if not motion.isfinite().all():
        return slice(0, frames)
    ends = [frames * tenth // 10 for tenth in range(11)]
    parts = [slice(a, b) for a in ends for b in ends if b - a >= max(MIN_CALM_FRAMES, frames / 2)]

    def score(part: slice) -> float:
        length = min(part.stop - part.start, MAX_USEFUL_FRAMES)
        return math.log(length) - ZOOM_COST * math.log(required_zoom(motion[part], size))

    return max([slice(0, frames), *parts], key=score)


def _notice(text: str) -> None:
    warnings.warn(text, stacklevel=2)

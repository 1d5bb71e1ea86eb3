"""Preparing a clip for its fit: black bars, camera shake and drifting exposure.

Each step overwrites the clip, which may fill most of the memory, and reports what it did.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdt.analysis import camera
from torchdt.analysis.borders import picture_within_bars
from torchdt.analysis.camera import Verdict
from torchdt.analysis.clip import Clip
from torchdt.analysis.kinds import kind_of
from torchdt.analysis.light import correct_exposure, find_exposure
from torchdt.analysis.segments import MAX_TRAVEL
from torchdt.analysis.stats import ClipStats
from torchdt.analysis.warping import (
    displacement,
    required_zoom,
    stabilised_frames,
    view_maps,
)
from torchdt.auto.recipe import has_moving_ground
from torchdt.flags.groups import Excerpt
from torchdt.tensors import as_float, stored_as
from torchdt.workflows.progress import Reporter, notice

# Stabilising only the calmest part of a clip needs less zoom, but leaves fewer frames.
MIN_CALM_SECONDS = 3  # the part must also keep half of the clip
MAX_USEFUL_SECONDS = 8  # more add little to a loop, and each frame must be warped
ZOOM_COST = 6  # 1% less zoom is worth this many per cent of the frames


def prepare(clip: Clip, first: Tensor, excerpt: Excerpt, report: Reporter) -> tuple[Clip, Verdict]:
    """Crop bars, stabilise and correct the exposure.

    Args:
        clip: Its frames are overwritten.
        first: Its reference frame, on which any mask was painted.
        excerpt: The flags. With ``stabilise``, the camera is judged under looser tests, and a clip
            with transparency is stabilised too. Without ``start`` and ``length``, only the
            steadiest part of a shaky clip may be kept, which needs less zoom.
        report: Receives the progress.
    """
    verdict, stabilise = Verdict.LEAVE, excerpt.stabilise
    if len(clip.video) == 1:
        if stabilise:
            notice(f"{clip.path} is a still, so there is nothing to stabilise")
        return clip, verdict
    # What surrounds a transparent cut-out says nothing about bars, exposure or the camera.
    is_opaque = clip.video.shape[1] != 4
    if is_opaque and excerpt.crop_bars is not False:
        clip = _without_bars(clip)
    if stabilise or (stabilise is None and is_opaque):
        may_trim = excerpt.start is None and excerpt.length is None
        clip, verdict = _stabilised(clip, first, bool(stabilise), may_trim, report)
    if is_opaque and excerpt.even_exposure is not False:
        clip = _evenly_exposed(clip, report)
    return clip, verdict


def report_travel(clip: Clip, verdict: Verdict) -> bool:
    """Tell whether the whole picture of a scene moves, and give a notice if so."""
    path, stats = clip.path, clip.stats
    # Water and fire move all over the frame too, but they have no layout to hold still.
    if verdict not in (Verdict.PANS, Verdict.TRAVELS) or kind_of(stats) != "scene":
        return False
    solids, ground_moves = stats.solids[0], has_moving_ground(stats)
    if verdict is Verdict.TRAVELS and solids.regions and not ground_moves:
        return False  # the alignment has followed a current around an object
    # Clouds also move as a whole, but hold nothing solid.
    cause = ", as when the camera travels" if ground_moves else ""
    if verdict is Verdict.PANS:
        notice(
            f"the whole picture in {path} moves steadily{cause}; it is not stabilised, but "
            "`stabilise` can remove a pan"
        )
    else:
        notice(
            f"the whole picture in {path} moves{cause}, and no shift, rotation or zoom holds it "
            "still; it is not stabilised"
        )
    return True


def _without_bars(clip: Clip) -> Clip:
    rows, columns = window = picture_within_bars(clip.video)
    height, width = clip.video[..., *window].shape[-2:]
    if (height, width) == clip.stats.size:
        return clip
    box = f"{width}x{height}+{columns.start}+{rows.start}"
    notice(f"{clip.path} has black bars, and is cropped to {box}; `no_crop_bars` keeps them")
    return replace(clip.cropped(window), window=window)


def _evenly_exposed(clip: Clip, report: Reporter) -> Clip:
    video = clip.video
    if (light := find_exposure(video, clip.stats.fps)) is None:
        return clip
    for time, frame in enumerate(report.track("Correcting exposure", video, len(video))):
        frame.copy_(stored_as(correct_exposure(as_float(frame), light, time), video.dtype))
    gains = light.gains().mean(0)
    change = gains.max() / gains.min() - 1
    notice(
        f"the exposure of {clip.path} drifts by {change:.0%}, and is corrected; "
        "`no_even_exposure` leaves it"
    )
    return clip.edited(video)


def _stabilised(
    given: Clip, first: Tensor, forced: bool, may_trim: bool, report: Reporter
) -> tuple[Clip, Verdict]:
    """Stabilise the clip if that helps, and record in it how its frames were moved."""
    clip, path = given.video, given.path
    report.step("Estimating camera motion")
    motion = camera.estimate_motion(clip[None], forced=forced)[0]
    calmest = _calmest_part(motion, given.stats) if may_trim else slice(0, len(clip))
    part, verdict = _part_to_stabilise(clip, motion, calmest, forced)
    if verdict is not Verdict.STABILISE:
        if forced:
            notice(
                f"stabilising would not make {path} steadier, or would zoom in more than twofold, "
                "so it is not stabilised"
            )
        return given, verdict

    maps = view_maps(motion[part], clip.shape[-2:])
    # The first frame may lie before the segment, so it is aligned with the segment's own first.
    pair = torch.stack([as_float(x).mean(0, True) for x in (first[..., *given.window], clip[0])])
    earlier = camera.estimate_motion(pair[None], forced=True)[0, 0]
    if not displacement(torch.stack([earlier, torch.eye(3)]), clip.shape[-2:]) < MAX_TRAVEL:
        earlier = torch.eye(3)  # they have nothing in common
    first_map = (motion[0] @ earlier).inverse() @ motion[part][0] @ maps[0]

    kept, done = clip[part], 0
    for frames in stabilised_frames(kept, motion[part]):
        kept[done : done + len(frames)] = stored_as(frames.clamp_(0, 1), kept.dtype)
        done += len(frames)
        report.step("Stabilising", done, len(kept))
    zoom = required_zoom(motion[part], clip.shape[-2:]) - 1
    text = f"the camera in {path} moves, and is stabilised by zooming in {zoom:.1%}"
    if len(kept) < len(clip):
        text += f", on the steadiest {len(kept)} of {len(clip)} frames, from frame {part.start}"
    notice(text)
    moved = replace(given, numbers=given.numbers[part], maps=maps, first_map=first_map)
    return moved.edited(kept), verdict


def _part_to_stabilise(
    clip: Tensor, motion: Tensor, part: slice, forced: bool
) -> tuple[slice, Verdict]:
    """Return the calmest ``part`` or the whole clip, and whether to stabilise that."""
    whole = slice(0, len(clip))
    verdict = camera.judge(clip[part], motion[part], forced=forced)
    if verdict is Verdict.STABILISE or part == whole:
        return part, verdict
    # The calmest part may shake too little to count, although the clip as a whole does. Then
    # the part is judged again under the looser tests, and if it fails, the whole clip is kept.
    if camera.judge(clip, motion, forced=forced) is not Verdict.STABILISE:
        return whole, verdict
    helps = camera.judge(clip[part], motion[part], forced=True) is Verdict.STABILISE
    return part if helps else whole, Verdict.STABILISE


def _calmest_part(motion: Tensor, stats: ClipStats) -> slice:
    """Return the run of frames with the best balance of length against zoom."""
    frames, size = stats.frames, stats.video.shape[-2:]
    if not motion.isfinite().all():
        return slice(0, frames)
    ends = [frames * tenth // 10 for tenth in range(11)]
    shortest = max(MIN_CALM_SECONDS * stats.fps, frames / 2)
    parts = [slice(a, b) for a in ends for b in ends if b - a >= shortest]

    def score(part: slice) -> float:
        length = min(part.stop - part.start, MAX_USEFUL_SECONDS * stats.fps)
        return math.log(length) - ZOOM_COST * math.log(required_zoom(motion[part], size))

    return max([slice(0, frames), *parts], key=score)

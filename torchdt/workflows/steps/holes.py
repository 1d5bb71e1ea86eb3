"""The frames that `fill` streams, and the holes in them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import repeat
from pathlib import Path

import torch
from torch import Tensor

from torchdt.analysis import camera, solids
from torchdt.analysis.budget import MAX_FRAMES
from torchdt.analysis.following import fixed_share, scene_path
from torchdt.analysis.warping import corner_paths, stabilised_frames, view_maps, warp_affine
from torchdt.io.decoders.floats import MAX_HALF
from torchdt.io.decoders.frame import Frame
from torchdt.ops.alpha import bleed_colours
from torchdt.ops.morphology import dilate, resized
from torchdt.ops.thumbnails import ANALYSIS_SIDE, reduced_size, thumbnails
from torchdt.patches.fill.stream import sampled_times
from torchdt.tensors import grouped, stored_as
from torchdt.workflows.progress import Reporter, notice
from torchdt.workflows.steps.clip_reader import crop_and_scale
from torchdt.workflows.steps.edit import Edit
from torchdt.workflows.steps.mask_files import MaskFile

# Of a hole's detail. If more is fixed in the frame, it may be a faint logo, and stays covered too.
MAX_FIXED_SHARE = 0.2


class Footage:
    """A clip that is too long to hold. A first pass counts its frames, and keeps a few of them."""

    def __init__(self, edit: Edit, report: Reporter) -> None:
        self.edit, self.reader = edit, (reader := edit.reader)
        # Bytes pass through unchanged, and take a quarter of the memory.
        is_exact = reader.dtype == torch.uint8 and reader.excerpt.scale is None and not reader.alpha
        self.dtype = torch.uint8 if is_exact and edit.job.encoding.bits == 8 else torch.float32
        self.size, expected = (reader.first.shape[1], reader.first.shape[2]), reader.count()
        self.times, self.channels, kept = sampled_times(expected), 1, {}
        coarse = torch.float16 if edit.is_light else torch.uint8  # enough for a plan
        with closing(edit.first_pass()) as frames:
            for time, frame in enumerate(report.track("Reading", frames, expected)):
                if frame.thumbnail is None:  # a folder may mix grey and colour images
                    self.channels = max(self.channels, len(reader.unedited(frame)))
                if time in self.times:
                    kept[time] = stored_as(self._prepared(self._values(frame)), coarse)
        if not edit.is_light:
            reader.note_alpha()
        self.frames, self.channels = len(reader.times), max(self.channels, len(kept[0]))
        self.times = [min(time, max(kept)) for time in self.times]  # a damaged file ends early
        self.samples = [kept[time].expand(self.channels, -1, -1) for time in self.times]

    def __iter__(self) -> Iterator[Tensor]:
        return map(self._prepared, self.originals())

    def originals(self) -> Iterator[Tensor]:
        """Yield the frames, with whatever colours their transparent pixels have."""
        return (image.expand(self.channels, -1, -1) for image in self.reader.images(self._values))

    def shown(self) -> Iterator[Tensor]:
        """Yield the frames in sRGB."""
        images = self.reader.images(partial(self.reader.pixels, dtype=self.dtype))
        return (image.expand(self.channels, -1, -1) for image in images)

    def _values(self, frame: Frame) -> Tensor:
        frame = frame._replace(array=partial(self.edit.values, frame))
        image, excerpt = self.reader.unedited(frame, self.dtype), self.reader.excerpt
        if self.edit.is_light and excerpt.scale:  # rescaling clamps, and premultiplies
            planes = (crop_and_scale(excerpt, plane / MAX_HALF) for plane in image.split(1))
            return MAX_HALF * torch.cat(list(planes))
        return crop_and_scale(excerpt, image)

    def _prepared(self, image: Tensor) -> Tensor:
        """Spread colours into the transparent parts, so that blends get no fringe."""
        return bleed_colours(image) if len(image) == 4 and not self.edit.is_light else image


class Holes:
    """Each frame's hole ``(H, W)``, from a mask's file, from ``"auto"``, or none. Re-iterable."""

    def __init__(
        self, mask: Path | str | None, footage: Footage, grow: int, report: Reporter
    ) -> None:
        self.footage, self.grow, reader = footage, grow, footage.reader
        self.file = MaskFile(mask, reader.path, "filled") if isinstance(mask, Path) else None
        self.found = None
        self._following: tuple[Tensor, Tensor] | None = None
        self.shifts = torch.zeros(1, 2, dtype=torch.long).expand(footage.frames, 2)
        """The ``(x, y)`` that hold a hand-held scene in place, if they were measured."""
        self.still: Tensor | None = None
        """The hole, if it is the same in all frames."""
        if mask == "auto":
            frames = report.track("Detecting transient objects", footage.shown(), footage.frames)
            self.found, shifts = _transients(
                frames, footage.frames, float(footage.edit.playback().fps)
            )
            self.shifts = (shifts * (footage.size[0] / self.found.shape[1])).round().long()
        elif self.file is None:
            self.still = torch.zeros(footage.size, dtype=torch.bool)
        elif not self.file.moves:
            self.still = dilate(self.file.read(reader.excerpt), grow)
            if reader.excerpt.stabilise is not False and self.still.any():
                self._follow_camera(self.still, report)

    def __iter__(self) -> Iterator[Tensor]:
        if self._following is not None:
            moving, fixed = self._following
            return (shifted(moving, shift) | fixed for shift in (-self.shifts).tolist())
        if self.still is not None:
            return repeat(self.still, self.footage.frames)
        if self.found is not None:
            masks = (resized(mask[None], self.footage.size)[0] for mask in self.found)
            return (dilate(mask, self.grow) for mask in masks)
        assert self.file is not None
        marks = self.file.stream(self.footage.reader.excerpt, self.footage.frames)
        return (dilate(mask, self.grow) for mask in marks)

    def _follow_camera(self, hole: Tensor, report: Reporter) -> None:
        """Move a still's hole with the scene, if the camera moves and the hole is no logo's."""
        footage, forced = self.footage, bool(self.footage.reader.excerpt.stabilise)
        sampled = torch.stack([_small(frame) for frame in footage.samples[::2]])
        motion = camera.estimate_motion(sampled[None], forced=forced)[0]
        verdict = camera.judge(sampled, motion, forced=forced)
        if verdict not in (camera.Verdict.STABILISE, camera.Verdict.PANS):
            return
        share, name = 0 if forced else fixed_share(sampled, motion, hole), footage.reader.path
        # A steady motion may be a current, and what is fixed in the frame may be a logo.
        if doubts := (verdict is camera.Verdict.PANS) + (share > 1 / 2):
            if doubts == 1:
                notice(f"the picture in {name} moves, but the mask follows only with `stabilise`")
            return
        frames = report.track("Estimating camera motion", footage, footage.frames)
        shifts, spread = scene_path(_segments(frames, footage.frames), hole)
        self._following = dilate(hole, spread), hole & (share > MAX_FIXED_SHARE)
        self.still, self.shifts = None, -shifts
        notice(
            f"the camera in {name} moves by up to {shifts.abs().max()} pixels, and the mask "
            "follows it from the first frame; `no_stabilise` holds the mask still"
        )


def shifted(image: Tensor, shift: Sequence[int], margin: int = 0) -> Tensor:
    """Move an image by ``(x, y)`` on a canvas with a margin, and repeat its edges."""
    for dim, step in zip((-1, -2), shift, strict=True):
        if step or margin:
            lines = torch.arange(-margin, image.shape[dim] + margin) - step
            image = image.index_select(dim, lines.clamp(0, image.shape[dim] - 1))
    return image


def _small(frame: Tensor) -> Tensor:
    return stored_as(thumbnails(frame, reduced_size(frame.shape[-2:], ANALYSIS_SIDE)), torch.uint8)


def _segments(frames: Iterable[Tensor], count: int) -> Iterator[Tensor]:
    """Yield a small copy of the frames, in equal parts that fit the memory."""
    length = math.ceil(count / math.ceil(count / MAX_FRAMES))
    return map(torch.stack, grouped(map(_small, frames), length))


def _transients(frames: Iterable[Tensor], count: int, fps: float) -> tuple[Tensor, Tensor]:
    """Return ``transient_mask`` and the camera's shifts, at a low resolution, for any length."""
    masks, paths = [], [torch.zeros(1, 2)]
    for mask, path in (_in_segment(clip, fps) for clip in _segments(frames, count)):
        masks.append(mask)
        paths.append(path - path[0] + paths[-1][-1])
    shifts = torch.cat(paths[1:])
    return torch.cat(masks), shifts - shifts.median(0).values


def _in_segment(clip: Tensor, fps: float) -> tuple[Tensor, Tensor]:
    motion, size = camera.estimate_motion(clip[None])[0], clip.shape[-2:]
    if camera.judge(clip, motion) is not camera.Verdict.STABILISE:
        return solids.Solids(clip, fps).transients(), torch.zeros(len(clip), 2)
    steady = torch.cat([stored_as(x, torch.uint8) for x in stabilised_frames(clip, motion)])
    found = solids.Solids(steady, fps).transients().unsqueeze(1)
    pairs = zip(found.split(16), view_maps(motion, size).inverse().split(16), strict=True)
    masks = torch.cat([warp_affine(part.float(), maps, size)[:, 0] > 0.25 for part, maps in pairs])
    return masks, corner_paths(motion, size).mean(1)

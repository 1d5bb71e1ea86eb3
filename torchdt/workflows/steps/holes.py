"""The frames that `fill` streams, and the holes in them."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import repeat
from pathlib import Path

import torch
from torch import Tensor

from torchdt.analysis import camera, solids
from torchdt.analysis.budget import MAX_FRAMES
from torchdt.analysis.warping import corner_paths, stabilised_frames, view_maps, warp_affine
from torchdt.io.decoders.frame import Frame
from torchdt.io.read import Reader, count_frames
from torchdt.ops.morphology import dilate, resized
from torchdt.ops.thumbnails import thumbnails
from torchdt.patches.fill.stream import sampled_times
from torchdt.tensors import grouped, stored_as
from torchdt.workflows.progress import Reporter
from torchdt.workflows.steps.loading import crop_and_scale, first_frame, note_alpha, without_fringe
from torchdt.workflows.steps.mask_files import MaskFile
from torchdt.workflows.steps.settings import Excerpt


class Footage:
    """The selected part of a file. A first pass counts its frames, and keeps a few of them."""

    def __init__(self, path: Path, excerpt: Excerpt, alpha: bool, report: Reporter) -> None:
        self.path, self.excerpt, self.alpha = path, excerpt, alpha
        first, dtype = first_frame(path, excerpt, alpha=alpha)
        # Bytes pass through unchanged, and take a quarter of the memory.
        is_exact = dtype == torch.uint8 and excerpt.scale is None and not alpha
        self.dtype = torch.uint8 if is_exact else torch.float32
        self.channels, self.size = len(first), (first.shape[1], first.shape[2])
        start, length = excerpt.frames_of(path)
        expected = count_frames(path, start + (length or 2**62)) - start
        self.times, kept = sampled_times(expected), {}
        reader = Reader(path, start, length, alpha=alpha)
        with closing(iter(reader)) as frames:
            for time, frame in enumerate(report.track("Reading", frames, expected)):
                if frame.thumbnail is None:  # a folder may mix grey and colour images
                    self.channels = max(self.channels, len(reader.pixels(frame)))
                if time in self.times:
                    kept[time] = self._pixels(reader, frame)
        note_alpha(reader)
        self.frames, self.playback = time + 1, reader.playback()
        self.timestamps = reader.times
        self.times = [min(time, max(kept)) for time in self.times]  # a damaged file ends early
        self.samples = [kept[time].expand(self.channels, -1, -1) for time in self.times]

    def __iter__(self) -> Iterator[Tensor]:
        reader = Reader(
            self.path, self.excerpt.frames_of(self.path)[0], self.frames, alpha=self.alpha
        )
        with closing(iter(reader)) as frames:
            for _ in range(self.frames):
                with warnings.catch_warnings(action="ignore"):  # the first pass gave them
                    pixels = self._pixels(reader, next(frames))
                yield pixels.expand(self.channels, -1, -1)

    def _pixels(self, reader: Reader, frame: Frame) -> Tensor:
        return without_fringe(crop_and_scale(self.excerpt, reader.pixels(frame, self.dtype)))


class Holes:
    """Each frame's hole ``(H, W)``, from a mask's file, from ``"auto"``, or none. Re-iterable."""

    def __init__(
        self, mask: Path | str | None, footage: Footage, grow: int, report: Reporter
    ) -> None:
        self.footage, self.grow = footage, grow
        self.file = MaskFile(mask, footage.path, "filled") if isinstance(mask, Path) else None
        self.found = None
        self.shifts = torch.zeros(1, 2, dtype=torch.long).expand(footage.frames, 2)
        """The ``(y, x)`` that hold a hand-held scene in place, if they were measured."""
        self.still: Tensor | None = None
        """The hole, if it is the same in all frames."""
        if mask == "auto":
            frames = report.track("Watching", footage, footage.frames)
            self.found, shifts = _transients(frames, footage.frames)
            self.shifts = (shifts * (footage.size[0] / self.found.shape[1])).round().long()
        elif self.file is None:
            self.still = torch.zeros(footage.size, dtype=torch.bool)
        elif not self.file.moves:
            self.still = dilate(self.file.read(footage.excerpt), grow)

    def __iter__(self) -> Iterator[Tensor]:
        if self.still is not None:
            return repeat(self.still, self.footage.frames)
        if self.found is not None:
            masks = (resized(mask[None], self.footage.size)[0] for mask in self.found)
            return (dilate(mask, self.grow) for mask in masks)
        assert self.file is not None
        marks = self.file.stream(self.footage.excerpt, self.footage.frames)
        return (dilate(mask, self.grow) for mask in marks)


def _transients(frames: Iterable[Tensor], count: int) -> tuple[Tensor, Tensor]:
    """Return ``transient_mask`` and the camera's shifts, at a low resolution, for any length."""

    def small(frame: Tensor) -> Tensor:
        size = solids.measured_size(frame.shape[-2:])
        return stored_as(thumbnails(frame, size), torch.uint8)

    masks, paths = [], [torch.zeros(1, 2)]
    for part in grouped(map(small, frames), math.ceil(count / math.ceil(count / MAX_FRAMES))):
        mask, path = _in_segment(torch.stack(part))
        masks.append(mask)
        paths.append(path - path[0] + paths[-1][-1])
    shifts = torch.cat(paths[1:])
    return torch.cat(masks), shifts - shifts.median(0).values


def _in_segment(clip: Tensor) -> tuple[Tensor, Tensor]:
    motion, size = camera.estimate_motion(clip[None])[0], clip.shape[-2:]
    if camera.judge(clip, motion) is not camera.Verdict.STABILISE:
        return solids.Solids(clip).transients(), torch.zeros(len(clip), 2)
    steady = torch.cat([stored_as(x, torch.uint8) for x in stabilised_frames(clip, motion)])
    found = solids.Solids(steady).transients().unsqueeze(1)
    pairs = zip(found.split(16), view_maps(motion, size).inverse().split(16), strict=True)
    masks = torch.cat([warp_affine(part.float(), maps, size)[:, 0] > 0.25 for part, maps in pairs])
    return masks, corner_paths(motion, size).mean(1).flip(1)

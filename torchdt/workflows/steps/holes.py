"""The frames that `fill` streams, and the holes in them."""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import repeat
from pathlib import Path

import torch
from torch import Tensor

from torchdt.analysis import camera, solids
from torchdt.analysis.budget import MAX_FRAMES
from torchdt.analysis.warping import corner_paths, stabilised_frames, view_maps, warp_affine
from torchdt.ops.morphology import dilate, resized
from torchdt.ops.thumbnails import reduced_size, thumbnails
from torchdt.patches.fill.stream import sampled_times
from torchdt.tensors import grouped, stored_as
from torchdt.workflows.progress import Reporter
from torchdt.workflows.steps.clip_reader import ClipReader
from torchdt.workflows.steps.mask_files import MaskFile


class Footage:
    """A clip that is too long to hold. A first pass counts its frames, and keeps a few of them."""

    def __init__(self, reader: ClipReader, report: Reporter) -> None:
        self.reader = reader
        # Bytes pass through unchanged, and take a quarter of the memory.
        is_exact = reader.dtype == torch.uint8 and reader.excerpt.scale is None and not reader.alpha
        self.dtype = torch.uint8 if is_exact else torch.float32
        self.channels, height, width = reader.first.shape
        self.size, expected = (height, width), reader.count()
        self.times, kept = sampled_times(expected), {}
        with closing(reader.decode()) as frames:
            for time, frame in enumerate(report.track("Reading", frames, expected)):
                if frame.thumbnail is None:  # a folder may mix grey and colour images
                    self.channels = max(self.channels, len(reader.unedited(frame)))
                if time in self.times:
                    kept[time] = reader.pixels(frame, self.dtype)
        reader.note_alpha()
        self.frames = len(reader.times)
        self.times = [min(time, max(kept)) for time in self.times]  # a damaged file ends early
        self.samples = [kept[time].expand(self.channels, -1, -1) for time in self.times]

    def __iter__(self) -> Iterator[Tensor]:
        return (image.expand(self.channels, -1, -1) for image in self.reader.images(self.dtype))


class Holes:
    """Each frame's hole ``(H, W)``, from a mask's file, from ``"auto"``, or none. Re-iterable."""

    def __init__(
        self, mask: Path | str | None, footage: Footage, grow: int, report: Reporter
    ) -> None:
        self.footage, self.grow, reader = footage, grow, footage.reader
        self.file = MaskFile(mask, reader.path, "filled") if isinstance(mask, Path) else None
        self.found = None
        self.shifts = torch.zeros(1, 2, dtype=torch.long).expand(footage.frames, 2)
        """The ``(x, y)`` that hold a hand-held scene in place, if they were measured."""
        self.still: Tensor | None = None
        """The hole, if it is the same in all frames."""
        if mask == "auto":
            frames = report.track("Detecting transient objects", footage, footage.frames)
            self.found, shifts = _transients(frames, footage.frames)
            self.shifts = (shifts * (footage.size[0] / self.found.shape[1])).round().long()
        elif self.file is None:
            self.still = torch.zeros(footage.size, dtype=torch.bool)
        elif not self.file.moves:
            self.still = dilate(self.file.read(reader.excerpt), grow)

    def __iter__(self) -> Iterator[Tensor]:
        if self.still is not None:
            return repeat(self.still, self.footage.frames)
        if self.found is not None:
            masks = (resized(mask[None], self.footage.size)[0] for mask in self.found)
            return (dilate(mask, self.grow) for mask in masks)
        assert self.file is not None
        marks = self.file.stream(self.footage.reader.excerpt, self.footage.frames)
        return (dilate(mask, self.grow) for mask in marks)


def _transients(frames: Iterable[Tensor], count: int) -> tuple[Tensor, Tensor]:
    """Return ``transient_mask`` and the camera's shifts, at a low resolution, for any length."""

    def small(frame: Tensor) -> Tensor:
        size = reduced_size(frame.shape[-2:], solids.SIDE)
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
    return masks, corner_paths(motion, size).mean(1)

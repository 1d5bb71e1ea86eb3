"""Reading mask files, so that they follow a clip's crop, scaling and stabilisation."""

import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import count, pairwise, repeat
from pathlib import Path

import torch
from torch import Tensor

from torchdt.analysis.clip import Clip
from torchdt.flags.groups import Excerpt
from torchdt.io.masks import Marking, hole_detector
from torchdt.io.read import Reader, frame_times
from torchdt.ops.morphology import dilate, reduced, resized
from torchdt.ops.rescaling import rescale
from torchdt.patches.fill.stream import PLAN_SIDE
from torchdt.workflows.progress import notice
from torchdt.workflows.steps.clip_reader import crop_and_scale, frame_of, frames_of


class MaskFile:
    """An image or a video that marks parts of a clip's frames.

    Args:
        path: The mask's file.
        source: The clip's file, whose frames must have the same aspect ratio.
        use: What happens to the marked part, such as ``"filled"``, for notices.
    """

    def __init__(self, path: Path, source: Path, use: str) -> None:
        with warnings.catch_warnings(action="ignore"):  # any warnings come again in the main pass
            video, mask = (Reader(file, 0, 2, alpha=True).read() for file in (source, path))
        self.path, self.use, self.moves = path, use, len(mask) > 1
        self.size, self.source_size = ((x.shape[-2], x.shape[-1]) for x in (mask, video))
        self._matches = _matched_by_time(path, source) if self.moves and len(video) > 1 else None
        self._marks: Marking | None = None
        self._source, self._mask, self._first = source, mask[0], rescale(video[0], self.size)
        (height, width), (rows, columns) = self.size, self.source_size
        # A scaled copy may be rounded by a pixel.
        if abs(height * columns - width * rows) > max(height, width, rows, columns):
            raise ValueError(
                f"the mask is {width}x{height} but the video is {columns}x{rows}; {path} and "
                f"{source} must match in aspect ratio"
            )

    def stream(self, excerpt: Excerpt, frames: int) -> Iterator[Tensor]:
        """Yield the marks ``(H, W)`` of each frame or of the still, cut and scaled as the clip."""
        part = excerpt if self.moves else replace(excerpt, start=0)
        span, found, numbers = frames_of(part, self.path), 0, None
        if self._matches is not None:
            numbers = self._matches[span[0] :][:frames]
            if len(numbers) < frames:
                raise ValueError(f"the mask {self.path} ends before the video does")
            span = numbers[0], numbers[-1] - numbers[0] + 1
        uses = Counter(numbers or range(span[0], span[0] + frames))
        if self._marks is None:
            self._marks = hole_detector(self.path, *span, self._painted_on(excerpt), self.use)
        reader = Reader(self.path, *span, alpha=True)
        with closing(reader.decode()) as source:
            for found, frame in enumerate(source, 1):
                if repeats := uses[span[0] + found - 1]:
                    marks = resized(self._marks(reader.pixels(frame))[None], self.source_size)
                    # Rescaling blends pixels, so mark every one that a marked pixel touches.
                    marks = (crop_and_scale(part, 0.5 + marks / 4) - 0.5).abs()[0] > 1e-4
                    yield from repeat(marks, repeats)
        if self.moves and found != (span[1] if numbers else frames):
            raise ValueError(
                f"the mask has {found} frames in {self.path}, but the video has {frames}"
            )

    def read(self, excerpt: Excerpt) -> Tensor:
        """Return the marks of a still."""
        (marks,) = self.stream(excerpt, 1)
        return marks

    def _painted_on(self, excerpt: Excerpt) -> Tensor:
        """Return the file's first frame or that at ``start``, whichever is more like the mask."""
        if self.moves or not (start := frames_of(excerpt, self._source)[0]):
            return self._first
        later = rescale(frame_of(self._source, start, alpha=True), self.size)
        return min(self._first, later, key=lambda frame: float((frame - self._mask).abs().mean()))


def _matched_by_time(mask: Path, source: Path) -> list[int] | None:
    """Return the mask's nearest frame for each of the clip's, if their rates and counts differ."""
    ours, theirs = frame_times(mask), frame_times(source)
    if not ours or not theirs or len(ours) == len(theirs) or not (ours[-1] and theirs[-1]):
        return None
    our_rate, their_rate = ((len(times) - 1) / times[-1] for times in (ours, theirs))
    # At equal rates, the timestamps differ only by their rounding.
    if abs(our_rate / their_rate - 1) * min(len(ours), len(theirs)) < 0.5:
        return None
    notice(
        f"the mask {mask} has {float(our_rate):.4g} frames a second and the video "
        f"{float(their_rate):.4g}, so they are matched by time"
    )
    midpoints, end = [(a + b) / 2 for a, b in pairwise(ours)], ours[-1] + 1 / our_rate
    return [bisect_right(midpoints, time) for time in theirs if time < end + 1 / their_rate]


def open_still_mask(path: Path, source: Path, flag: str) -> MaskFile:
    """Open the file of a flag that needs a still."""
    file = MaskFile(path, source, "used")
    if file.moves:
        raise ValueError(f"`{flag}` must be one image, but {path} has several frames")
    return file


def moving_part(file: MaskFile, excerpt: Excerpt, clip: Clip) -> Tensor:
    """Return where the prepared clip is to move, ``(H, W)``."""
    mask = clip.placed_mask(file.read(replace(excerpt, start=clip.reference)))
    if not mask.any():
        raise ValueError(
            f"the mask {file.path} is empty in the part of the frame that is used, so nothing "
            "would move; paint it white where the picture should"
        )
    return mask


def excluded_part(file: MaskFile, excerpt: Excerpt, clip: Clip) -> Tensor:
    """Return what to remove from the prepared clip, ``(1 or T, h, w)``, at any resolution."""
    frames, times, is_warped = clip.numbers, count(), clip.maps is not None

    def placed(marks: Tensor) -> Tensor:
        # Stabilising resamples the clip, which spreads each pixel.
        return dilate(reduced(clip.placed_mask(marks, next(times)), PLAN_SIDE), is_warped)

    if file.moves:
        part = replace(excerpt, start=frames.start, length=len(frames))
        hole = torch.stack([placed(marks) for marks in file.stream(part, len(frames))])
    else:
        # What a still marks may be fixed in the scene, as a post is, or in the frame, as a logo is.
        marks = file.read(replace(excerpt, start=clip.reference))
        hole = clip.placed_mask(marks)[None]
        if is_warped:
            in_frame = torch.stack([placed(marks) for _ in frames])
            hole = dilate(reduced(hole, PLAN_SIDE), 1) | in_frame
    if not hole.any():
        notice(f"{file.path} marks nothing here, so nothing is excluded")
    return hole

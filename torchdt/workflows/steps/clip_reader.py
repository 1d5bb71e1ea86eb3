"""Reading the frames that the flags select. Every command reads its clips through this."""

import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from torchdt.checks import check_size
from torchdt.flags.groups import Excerpt
from torchdt.flags.kinds import Box, named_size, seconds_of
from torchdt.io.decoders.frame import Frame, to_tensor
from torchdt.io.read import TIMESTAMP_TOLERANCE, Reader, Span, frames_within, resampled
from torchdt.ops.alpha import bleed_colours
from torchdt.ops.thumbnails import thumbnails
from torchdt.workflows.progress import notice


class ClipReader(Reader):
    """A reader that applies ``start``, ``length``, ``crop`` and ``scale``.

    Attributes:
        excerpt: The flags, with ``start`` and ``length`` in frames.
        first: The first frame ``(C, H, W)``, as floats; after ``read_clip``, that of the shot.
        source_size: The frames' ``(H, W)`` in the file.
        dtype: The smallest dtype that holds the file's values.
    """

    def __init__(self, path: Path, excerpt: Excerpt, *, alpha: bool) -> None:
        start, length = frames_of(excerpt, path)
        self.excerpt = replace(excerpt, start=excerpt.start and start, length=length)
        edit = partial(_edited, excerpt)
        super().__init__(path, start, length, alpha=alpha, edit=edit)
        # Any warnings come again in the first pass.
        with warnings.catch_warnings(action="ignore"), closing(self.peek(range(1))) as frames:
            frame = next(frames)
            whole, bits = self.unedited(frame), frame.bits or 8 * frame.array().itemsize
        self.first, self.source_size = edit(whole), (whole.shape[1], whole.shape[2])
        self.dtype = torch.uint8 if bits <= 8 else torch.float16 if bits <= 10 else torch.float32

    def scale_to(self, size: tuple[int, int]) -> None:
        """Replace ``scale`` before the first pass, to meet a memory budget."""
        self.excerpt = replace(self.excerpt, scale=size)
        self.edit, self.first = partial(_edited, self.excerpt), resampled(self.first, size)

    def framing(self) -> Tensor:
        """Return the homography from the file's pixels to those that are read."""
        rows, columns = _window(self.excerpt.crop, self.source_size)
        y = self.first.shape[1] / (rows.stop - rows.start)
        x = self.first.shape[2] / (columns.stop - columns.start)
        left, top = (0.5 - columns.start) * x - 0.5, (0.5 - rows.start) * y - 0.5
        return torch.tensor([[x, 0, left], [0, y, top], [0, 0, 1]])

    def thumbnail(self, frame: Frame, side: int) -> Tensor:
        """Return a colour copy of a frame's cropped part, with a shorter side up to ``side``."""
        crop, size = self.excerpt.crop, self.source_size
        rows, columns = _window(crop, size)
        height, width = rows.stop - rows.start, columns.stop - columns.start
        factor = min(1, side / min(height, width))
        array = frame.thumbnail(round(min(size) * factor)) if frame.thumbnail else frame.array()
        small = to_tensor(array, alpha=self.alpha)
        if self.alpha:  # invisible colours must not count
            small[:3] *= small[3]
        if crop:
            down, across = small.shape[1] / size[0], small.shape[2] / size[1]
            top, left = int(rows.start * down), int(columns.start * across)
            bottom, right = top + max(1, int(height * down)), left + max(1, int(width * across))
            small = small[:, top:bottom, left:right]
        shape = max(1, round(height * factor)), max(1, round(width * factor))
        small = small if small.shape[1:] == shape else thumbnails(small, shape)
        return small if self.alpha else small.expand(3, -1, -1)

    def note_alpha(self) -> None:
        """Give a notice if ``alpha`` does not suit the frames that were read."""
        if self.transparent and not self.alpha:
            notice(f"{self.path} is composited over black; `alpha` keeps its transparency")
        elif self.alpha and not self.transparent:
            notice(
                f"{self.path} is opaque, so there is no transparency to keep. For light on black, "
                "blend the output additively, or first take each pixel's brightest channel as its "
                'alpha, as "Transparency" in docs/files.md shows'
            )


def frames_of(
    excerpt: Excerpt, path: Path, span: Callable[[Path, int, float], Span] = frames_within
) -> tuple[int, int | None]:
    """Return the first frame to read, and the number of frames if it is given.

    ``span(path, first frame, seconds)`` converts times that are given in seconds.
    """
    start, length = excerpt.start or 0, excerpt.length
    if isinstance(start, str):
        seconds = seconds_of(start) or 0
        start, clip_seconds = span(path, 0, seconds)
        if clip_seconds is not None:  # no frame begins that late
            if seconds >= clip_seconds - TIMESTAMP_TOLERANCE:
                duration = f"{round(clip_seconds, 2):g} s"
                raise ValueError(f"`start` is {excerpt.start}, but {path} is only {duration} long")
            start -= 1
    if isinstance(length, str):
        length = max(1, span(path, start, seconds_of(length) or 0).frames)
    return start, length


def _edited(excerpt: Excerpt, frame: Tensor) -> Tensor:
    frame = crop_and_scale(excerpt, frame)
    # Colours are spread into the transparent parts, so that blends get no fringe.
    return bleed_colours(frame) if len(frame) == 4 else frame


def crop_and_scale(excerpt: Excerpt, frame: Tensor) -> Tensor:
    """Apply ``crop`` and ``scale`` to one frame."""
    if excerpt.crop:
        frame = frame[:, *_window(excerpt.crop, frame.shape[-2:])].clone()
    if excerpt.scale is None or isinstance(excerpt.scale, tuple):
        return resampled(frame, excerpt.scale)
    factor = excerpt.scale
    if isinstance(factor, str):
        factor = named_size(factor)[0] / min(frame.shape[-2:])
    size = [max(1, round(length * factor)) for length in frame.shape[-2:]]
    return resampled(frame, check_size(size, "`scale`"))


def frame_of(path: Path, number: int, *, alpha: bool) -> Tensor:
    """Return one whole frame ``(C, H, W)`` of a file, whose warnings another pass gives."""
    with warnings.catch_warnings(action="ignore"):
        return Reader(path, number, 1, alpha=alpha).read()[0]


def _window(crop: Box | None, size: tuple[int, ...]) -> tuple[slice, slice]:
    """Return the rows and columns that a crop keeps of a frame of ``size``."""
    height, width = size
    box = crop or Box(height, width)
    top = (height - box.height) // 2 if box.top is None else box.top
    left = (width - box.width) // 2 if box.left is None else box.left
    if not (0 <= top <= height - box.height and 0 <= left <= width - box.width):
        raise ValueError(f"`crop` reaches outside the frame, which is {width}x{height}")
    return slice(top, top + box.height), slice(left, left + box.width)

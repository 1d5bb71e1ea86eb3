"""Reading the best segment of a clip into a buffer of bounded size."""

import warnings
from contextlib import closing
from typing import NamedTuple

import torch
from torch import Tensor

from torchdt.analysis.segments import FOCUS_STEP, FrameLog
from torchdt.io.background import Background
from torchdt.io.decoders.frame import Frame
from torchdt.io.files import Playback
from torchdt.ops.sharpness import focus
from torchdt.tensors import stored_as
from torchdt.workflows.progress import Reporter
from torchdt.workflows.steps.clip_reader import ClipReader, frames_of

THUMBNAIL_SIDE = 36  # pixels; cuts and the best segment are found at this size
FOCUS_SIDE = 360  # pixels; blur is found at this size


class Segment(NamedTuple):
    """The frames that were kept, and where they lie in the file."""

    clip: Tensor
    playback: Playback
    frames: range
    cuts: list[int]
    """The file's frames that begin a new shot, as far as it was read."""
    source_size: tuple[int, int]
    """The frames' ``(H, W)`` in the file."""
    is_partial: bool
    """Whether the shot is longer than the segment."""
    has_blur: bool
    """Whether a blurred part of the shot was left out."""
    has_planes: bool = False
    """Whether the file stores exactly these frames, in the form of ``io.yuv``."""

    @property
    def inner_cuts(self) -> list[int]:
        return [cut for cut in self.cuts if cut in self.frames[1:]]


def read_segment(reader: ClipReader, buffer: Tensor, report: Reporter) -> Segment:
    """Read the best segment of one shot into an empty ``buffer`` of shape ``(T, C, H, W)``.

    The best is sharp, and has the least camera motion, change of brightness and frozen frames.
    A given ``length`` is read whole, across any cuts. A given ``start`` is kept, and reading ends
    with the buffer or the shot. With neither, the whole clip is measured on thumbnails while its
    first frames fill the buffer; a second pass fetches any of the best segment that did not fit.
    """
    start, length = frames_of(reader.excerpt, reader.path)
    searches = reader.excerpt.start is None and length is None
    capacity, log = len(buffer), FrameLog()
    # One frame more than fits shows whether the shot goes on.
    most = None if searches else length or capacity + 1
    with closing(reader.decode(most)) as frames, FrameStore(buffer, reader) as store:
        for index, frame in enumerate(report.track("Reading", frames, length)):
            log.add(reader.thumbnail(frame, THUMBNAIL_SIDE).numpy())
            if searches and index % FOCUS_STEP == 0:
                log.focus.append(float(focus(reader.thumbnail(frame, FOCUS_SIDE))))
            if index < capacity:
                store.put(index, frame)

    shots = log.shots()
    if searches:
        shot = max(shots, key=len)
        sharp = log.sharp_part(shot)
        best = log.best(sharp, capacity)
    else:
        shot = sharp = range(len(log)) if length else shots[0]
        best = shot[:capacity]
    buffered = range(best.start, min(best.stop, capacity))
    if best.start:
        for target, source in enumerate(buffered):
            store.frames[target] = store.frames[source]
    if missing := best[len(buffered) :]:
        rest = reader.peek(missing)
        with warnings.catch_warnings(action="ignore"), closing(rest) as frames, store:
            fetched = report.track("Reading the best segment", frames, len(missing))
            for index, frame in enumerate(fetched, len(buffered)):
                store.put(index, frame)
    reader.note_alpha()
    return Segment(
        store.frames[: len(best)],
        reader.playback(slice(best.start, best.stop) if searches else slice(None)),
        frames=range(start + best.start, start + best.stop),
        cuts=[start + later.start for later in shots[1:]],
        source_size=reader.source_size,
        is_partial=len(best) < len(sharp),
        has_blur=sharp != shot,
        has_planes=store.has_planes,
    )


class FrameStore(Background):
    """Converts frames into a buffer. Inside ``with``, it does so while the next ones decode."""

    def __init__(self, buffer: Tensor, reader: ClipReader) -> None:
        self.frames, self.reader = buffer, reader
        is_whole = reader.excerpt.crop is None and reader.excerpt.scale is None
        self.has_planes = is_whole and buffer.shape[1] == 3 and buffer.dtype == torch.uint8

    def put(self, index: int, frame: Frame) -> None:
        # Only a movie's frames, which have thumbnails, stay valid after the next one is read.
        if frame.thumbnail:
            self.submit(self._store, index, frame)
        else:
            self._store(index, frame)

    def _store(self, index: int, frame: Frame) -> None:
        dtype, stored = self.frames.dtype, frame.planes
        if not stored or (stored.height, stored.width) != self.frames.shape[2:]:
            self.has_planes = False
        pixels = self.reader.pixels(frame, dtype if dtype == torch.uint8 else torch.float32)
        if len(pixels) > self.frames.shape[1]:  # the first colour frame among grey ones
            self.frames = self.frames.expand(-1, 3, -1, -1).contiguous()
        # NumPy copies on this thread alone, and leaves the other cores to the decoder.
        self.frames.numpy()[index] = stored_as(pixels, dtype).numpy()

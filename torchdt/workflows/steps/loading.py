"""Reading the best segment of a clip into a buffer of bounded size."""

import math
import warnings
from contextlib import closing
from itertools import chain, islice

import torch
from torch import Tensor

from torchdt._core.limits import check_elements, max_elements
from torchdt.analysis.budget import budget_for
from torchdt.analysis.clip import Clip, analysis_rate
from torchdt.analysis.light import CELLS
from torchdt.analysis.segments import FrameLog
from torchdt.io.background import Background
from torchdt.io.decoders.frame import Frame
from torchdt.ops.sharpness import detail_energies
from torchdt.tensors import stored_as
from torchdt.workflows.progress import Reporter, frames_in_words, notice
from torchdt.workflows.steps.clip_reader import ClipReader, frames_of

THUMBNAIL_SIDE = 36  # pixels; cuts and the best segment are found at this size
FOCUS_SIDE = 360  # pixels; blur is found at this size
OPENING_FRAMES = 8  # whose times give the rate at which the rest are analysed


def read_clip(reader: ClipReader, copies: int, report: Reporter) -> Clip:
    """Read the best segment that fits a method's memory budget, with a notice of what is left out.

    Any scaling that the budget needs is left in the reader's excerpt.
    """
    path, excerpt, frame = reader.path, reader.excerpt, reader.first
    length, dtype = frames_of(excerpt, path)[1], torch.float32 if copies else reader.dtype
    shape, rescale = (len(frame), frame.shape[1], frame.shape[2]), excerpt.scale is None
    size, capacity = budget_for(
        copies, shape, dtype.itemsize, reader.count, rescale=rescale, length=length
    )
    if length is not None:  # the user's length overrides the budget
        capacity = length if length <= capacity else reader.count()
    frame_floats = shape[0] * math.prod(size) * dtype.itemsize // 4
    if capacity * frame_floats > max_elements():  # the clip may be shorter than that
        capacity = reader.count(capacity)
    check_elements(
        capacity * frame_floats, f"reading {path}", "read fewer frames, or at a smaller size"
    )
    limits = []
    if size != shape[1:]:
        reader.scale_to(size)
        limits.append(f"at {size[1]}x{size[0]} (see `scale`)")
    # The system commits memory only when it is written to, so spare capacity costs nothing.
    return _read_segment(
        reader, torch.empty(capacity, shape[0], *size, dtype=dtype), limits, report
    )


def _read_segment(reader: ClipReader, buffer: Tensor, limits: list[str], report: Reporter) -> Clip:
    """Read the best segment of one shot into an empty ``buffer`` of shape ``(T, C, H, W)``.

    The best is sharp, and has the least camera motion, change of brightness and frozen frames.
    A given ``length`` is read whole, across any cuts. A given ``start`` is kept, and reading ends
    with the buffer or the shot. With neither, the whole clip is measured on thumbnails while its
    first frames fill the buffer; a second pass fetches any of the best segment that did not fit.
    """
    start, length = frames_of(reader.excerpt, reader.path)
    searches = reader.excerpt.start is None and length is None
    capacity = len(buffer)
    # One frame more than fits shows whether the shot goes on.
    most = None if searches else length or capacity + 1
    with closing(reader.decode(most)) as frames, FrameStore(buffer, reader) as store:
        # The rate in the header may be several times the true one, so the timestamps decide.
        opening = [*islice(frames, OPENING_FRAMES)]
        with warnings.catch_warnings(action="ignore"):
            log = FrameLog(analysis_rate(reader.playback().fps))
        for index, frame in enumerate(report.track("Reading", chain(opening, frames), length)):
            log.add(reader.thumbnail(frame, THUMBNAIL_SIDE).numpy())
            if searches and index % log.focus_step == 0:
                energies = detail_energies(reader.thumbnail(frame, FOCUS_SIDE), CELLS)
                log.details.append(energies.numpy())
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
    if shot.start:
        with warnings.catch_warnings(action="ignore"), closing(reader.peek(shot[:1])) as frames:
            reader.first = reader.pixels(next(frames))
    reader.note_alpha()

    path, numbers = reader.path, range(start + best.start, start + best.stop)
    cuts = [later.start for later in shots[1:] if later.start in best[1:]]
    kept = f"for {frames_in_words(len(best))} from frame {numbers.start}"
    if len(best) < len(sharp):
        limits = [*limits, f"{kept} (see `start` and `length`)"]
    if limits:
        notice(f"{path} is large, so it is read {' and '.join(limits)}")
    if sharp != shot:
        notice(f"{path} is blurred in part, so a sharp segment is read, {kept} (see `start`)")
    if cuts:
        notice(
            f"{path} has a cut at frame {start + cuts[0]}, which `length` includes; "
            "without `length`, one shot is read"
        )
    elif len(shots) > 1:
        notice(f"{path} has a cut, so one shot is read, {kept}")
    return Clip(
        store.frames[: len(best)],
        is_owned=True,
        has_cut=bool(cuts),
        path=path,
        playback=reader.playback(slice(best.start, best.stop) if searches else slice(None)),
        numbers=numbers,
        reference=start + shot.start,
        framing=reader.framing(),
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

"""Reading the part of a clip that the flags select, in bounded memory."""

import warnings
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchdt.analysis.segments import FOCUS_STEP, FrameLog
from torchdt.checks import check_size
from torchdt.flags.groups import Box
from torchdt.flags.parsers import named_size
from torchdt.io.background import Background
from torchdt.io.decoders.frame import Frame, to_tensor
from torchdt.io.files import Playback
from torchdt.io.read import Reader, resampled
from torchdt.ops.alpha import bleed_colours
from torchdt.ops.sharpness import focus
from torchdt.ops.thumbnails import thumbnails
from torchdt.tensors import stored_as
from torchdt.workflows.progress import Reporter
from torchdt.workflows.steps.settings import Excerpt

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


def crop_and_scale(excerpt: Excerpt, frame: Tensor) -> Tensor:
    """Apply ``crop`` and ``scale`` to one frame."""
    if excerpt.crop:
        frame = frame[:, *_crop(excerpt.crop, frame.shape[-2:])].clone()
    if excerpt.scale is None or isinstance(excerpt.scale, tuple):
        return resampled(frame, excerpt.scale)
    factor = excerpt.scale
    if isinstance(factor, str):
        factor = named_size(factor)[0] / min(frame.shape[-2:])
    size = [max(1, round(length * factor)) for length in frame.shape[-2:]]
    return resampled(frame, check_size(size, "`scale`"))


def cropped_and_scaled_points(
    excerpt: Excerpt, points: Tensor, source: tuple[int, int], size: torch.Size
) -> Tensor:
    """Move points ``(N, 2)`` as :func:`crop_and_scale` takes ``source`` to ``size``."""
    rows, columns = _crop(excerpt.crop or Box(*source), torch.Size(source))
    factors = size[1] / (columns.stop - columns.start), size[0] / (rows.stop - rows.start)
    corner = points.new_tensor([columns.start, rows.start])
    return (points - corner + 0.5) * points.new_tensor(factors) - 0.5


def read_excerpt(path: Path, excerpt: Excerpt, *, alpha: bool) -> tuple[Tensor, Playback]:
    """Read exactly what the flags select, as floats."""
    reader = Reader(path, *excerpt.frames_of(path), alpha=alpha)
    video = reader.read(lambda frame: without_fringe(crop_and_scale(excerpt, frame)))
    note_alpha(reader)
    return video, reader.playback()


def first_frame(path: Path, excerpt: Excerpt, *, alpha: bool) -> tuple[Tensor, torch.dtype]:
    """Return the first frame that the flags select, and the smallest dtype that holds it."""
    reader = Reader(path, excerpt.frames_of(path)[0], 1, alpha=alpha)
    with warnings.catch_warnings(action="ignore"), closing(iter(reader)) as frames:
        frame = next(frames)  # any warnings come again in the main pass
        bits = frame.bits or 8 * frame.array().itemsize
        dtype = torch.uint8 if bits <= 8 else torch.float16 if bits <= 10 else torch.float32
        return crop_and_scale(excerpt, reader.pixels(frame)), dtype


def read_segment(path: Path, excerpt: Excerpt, buffer: Tensor, report: Reporter) -> Segment:
    """Read the best segment of one shot into an empty ``buffer`` of shape ``(T, C, H, W)``.

    The best is sharp, and has the least camera motion, change of brightness and frozen frames.
    A given ``length`` is read whole, across any cuts. A given ``start`` is kept, and reading ends
    with the buffer or the shot. With neither, the whole clip is measured on thumbnails while its
    first frames fill the buffer; a second pass fetches any of the best segment that did not fit.
    """
    start, length = excerpt.frames_of(path)
    searches = excerpt.start is None and length is None
    capacity, alpha, log = len(buffer), buffer.shape[1] == 4, FrameLog()
    # One frame more than fits shows whether the shot goes on.
    reader = Reader(path, start, None if searches else length or capacity + 1, alpha=alpha)
    with closing(iter(reader)) as frames, FrameStore(buffer, reader, excerpt) as store:
        for index, frame in enumerate(report.track("Reading", frames, length)):
            if index == 0:  # it gives the size that thumbnails need
                store.put(0, frame)
            log.add(_thumbnail(frame, excerpt.crop, store.source_size, alpha).numpy())
            if searches and index % FOCUS_STEP == 0:
                larger = _thumbnail(frame, excerpt.crop, store.source_size, alpha, FOCUS_SIDE)
                log.focus.append(float(focus(larger)))
            if 0 < index < capacity:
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
        rest = Reader(path, start + missing.start, len(missing))
        with warnings.catch_warnings(action="ignore"), closing(iter(rest)) as frames, store:
            fetched = report.track("Fetching", frames, len(missing))
            for index, frame in enumerate(fetched, len(buffered)):
                store.put(index, frame)
    note_alpha(reader)
    return Segment(
        store.frames[: len(best)],
        reader.playback(slice(best.start, best.stop) if searches else slice(None)),
        frames=range(start + best.start, start + best.stop),
        cuts=[start + later.start for later in shots[1:]],
        source_size=(store.source_size[0], store.source_size[1]),
        is_partial=len(best) < len(sharp),
        has_blur=sharp != shot,
        has_planes=store.has_planes,
    )


class FrameStore(Background):
    """Converts frames into a buffer. Inside ``with``, it does so while the next ones decode."""

    def __init__(self, buffer: Tensor, reader: Reader, excerpt: Excerpt) -> None:
        self.frames, self.reader, self.excerpt = buffer, reader, excerpt
        is_whole = excerpt.crop is None and excerpt.scale is None
        self.has_planes = is_whole and buffer.shape[1] == 3 and buffer.dtype == torch.uint8
        self.source_size = torch.Size()
        """The frames' ``(H, W)`` before any crop or scaling, once the first is stored."""

    def put(self, index: int, frame: Frame) -> None:
        # Only a movie's frames, which have thumbnails, stay valid after the next one is read.
        if frame.thumbnail and self.source_size:
            self.submit(self._store, index, frame)
        else:
            self._store(index, frame)

    def _store(self, index: int, frame: Frame) -> None:
        dtype, stored = self.frames.dtype, frame.planes
        if not stored or (stored.height, stored.width) != self.frames.shape[2:]:
            self.has_planes = False
        whole = self.reader.pixels(frame, dtype if dtype == torch.uint8 else torch.float32)
        self.source_size, pixels = (
            whole.shape[-2:],
            without_fringe(crop_and_scale(self.excerpt, whole)),
        )
        if len(pixels) > self.frames.shape[1]:  # the first colour frame among grey ones
            self.frames = self.frames.expand(-1, 3, -1, -1).contiguous()
        # NumPy copies on this thread alone, and leaves the other cores to the decoder.
        self.frames.numpy()[index] = stored_as(pixels, dtype).numpy()


def without_fringe(frame: Tensor) -> Tensor:
    """Spread an RGBA frame's colours into its transparent parts, so that blends get no fringe."""
    return bleed_colours(frame) if len(frame) == 4 else frame


def note_alpha(reader: Reader) -> None:
    """Give a notice if ``alpha`` does not suit the frames that were read."""
    if reader.transparent and not reader.alpha:
        warnings.warn(
            f"{reader.path} is laid over black; `alpha` keeps its transparency", stacklevel=2
        )
    elif reader.alpha and not reader.transparent:
        warnings.warn(
            f"{reader.path} is opaque, so there is no transparency to keep. For light on black, "
            "blend the output additively, or first take each pixel's brightest channel as its "
            'alpha, as "Transparency" in docs/files.md shows',
            stacklevel=2,
        )


def _thumbnail(
    frame: Frame, crop: Box | None, size: torch.Size, alpha: bool, side: int = THUMBNAIL_SIDE
) -> Tensor:
    """Return a small colour copy of the cropped part of a frame, whose full size is given."""
    rows, columns = _crop(crop or Box(*size), size)
    height, width = rows.stop - rows.start, columns.stop - columns.start
    factor = min(1, side / min(height, width))
    whole = round(min(size) * factor)
    small = to_tensor(frame.thumbnail(whole) if frame.thumbnail else frame.array(), alpha=alpha)
    if alpha:  # invisible colours must not count
        small[:3] *= small[3]
    if crop:
        down, across = small.shape[1] / size[0], small.shape[2] / size[1]
        top, left = int(rows.start * down), int(columns.start * across)
        small = small[
            :, top : top + max(1, int(height * down)), left : left + max(1, int(width * across))
        ]
    shape = max(1, round(height * factor)), max(1, round(width * factor))
    small = small if small.shape[1:] == shape else thumbnails(small, shape)
    return small if alpha else small.expand(3, -1, -1)


def _crop(box: Box, size: torch.Size) -> tuple[slice, slice]:
    height, width = size
    top = (height - box.height) // 2 if box.top is None else box.top
    left = (width - box.width) // 2 if box.left is None else box.left
    if not (0 <= top <= height - box.height and 0 <= left <= width - box.width):
        raise ValueError(f"`crop` reaches outside the frame, which is {width}x{height}")
    return slice(top, top + box.height), slice(left, left + box.width)

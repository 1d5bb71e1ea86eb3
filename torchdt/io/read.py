"""Reading a clip from a video, an animation, a still or a folder of frames."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdt._core.limits import check_elements, max_elements
from torchdt.analysis.clip import Playback
from torchdt.checks import check_count, check_size, check_switch
from torchdt.io.decoders.boxes import appended_video
from torchdt.io.decoders.frame import (
    EVERY_FRAME,
    Frame,
    check_start,
    is_transparent,
    selected,
    to_tensor,
)
from torchdt.io.decoders.images import image_frames, is_image
from torchdt.io.decoders.index import FrameIndex, frame_index
from torchdt.io.decoders.movies import MIN_SEEK, movie_frames
from torchdt.io.decoders.sequence import folder_frames
from torchdt.io.files import AppendedVideo, PathLike, check_input
from torchdt.io.frame_rate import frame_rate
from torchdt.ops.rescaling import rescale, rescale_with_alpha
from torchdt.tensors import stored_as

TIMESTAMP_TOLERANCE = 1e-3  # seconds; containers round their timestamps
# After reading this number of elements, check the whole clip against the memory limit.
MAX_UNCHECKED_ELEMENTS = 2**24


class VideoInfo(NamedTuple):
    """What :func:`probe` finds."""

    frames: int
    size: tuple[int, int]
    fps: Fraction
    alpha: bool
    aspect: Fraction


def probe(path: PathLike) -> VideoInfo:
    """Describe a file or folder as :func:`read_video` would read it, in constant memory.

    Headers cannot be trusted, so it counts the packets, and decodes the first and the last frame.
    A file that cannot be sought is decoded in full. Use the fields by name: more may be added.

    Returns:
        A named tuple of ``frames``; the upright ``size`` as ``(H, W)``; ``fps``, a fraction that is
        25 where the file has none; ``alpha``, whether any pixel is transparent; and ``aspect``, a
        pixel's width over its height.

    Example:
        >>> dt.write_video("water.mp4", dt.examples.water(12), fps=30)
        >>> info = dt.probe("water.mp4")
        >>> info.frames, info.size, float(info.fps)
        (12, (96, 128), 30.0)
    """
    path = check_input(path)
    return _probe_by_index(path) or _probe_by_decoding(path)


def _probe_by_index(path: Path) -> VideoInfo | None:
    index = _index(path)
    if index is None or len(index) <= MIN_SEEK + 1:
        return None
    with warnings.catch_warnings(action="ignore"):
        ends = list(movie_frames(path, range(0, len(index), len(index) - 1)))
    # Decoding may have contradicted the index; and transparency may show in any frame.
    if _index(path) is None or not all(frame.opaque for frame in ends):
        return None
    height, width = ends[0].array().shape[:2]
    rate = frame_rate(path, [index.time(number) for number in range(len(index))], ends[-1])
    return VideoInfo(len(index), (height, width), rate, False, ends[-1].aspect)


def _probe_by_decoding(path: Path) -> VideoInfo:
    times, size, alpha = [], None, False
    with closing(_frames(path)) as frames:
        for frame in frames:
            times.append(frame.time)
            if size is None or not (alpha or frame.opaque):
                array = frame.array()
                size = size or (array.shape[0], array.shape[1])
                alpha = is_transparent(array)
    assert size is not None
    return VideoInfo(len(times), size, frame_rate(path, times, frame), alpha, frame.aspect)


def read_video(
    path: PathLike,
    *,
    size: tuple[int, int] | None = None,
    start: int = 0,
    frames: int | None = None,
    step: int = 1,
    alpha: bool = False,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """Read a video, an animation, a still or a folder of frames, as a player shows it.

    Frames are upright, deinterlaced and in sRGB. A damaged file gives a warning and the frames that
    are intact. The reader seeks to ``start``, and gives the same frames as a full decode, unless
    it skips damage that only decoding would show.

    Args:
        path: A file or folder on disk; never a URL or a pattern.
        size: Rescale the frames to ``(H, W)``.
        start: The index of the first frame to keep.
        frames: The most frames to return.
        step: Keep every ``step``-th frame, beginning with ``start``.
        alpha: Return red, green, blue and alpha, not premultiplied. By default transparency is
            composited over black.
        dtype: A floating type, or ``torch.uint8`` for a quarter of the memory.

    Returns:
        Shape ``(T, C, H, W)``, in [0, 1] or as bytes. Grey files give one channel, others three.

    Example:
        >>> dt.write_video("water.mp4", dt.examples.water(12))
        >>> dt.read_video("water.mp4", size=(48, 64), start=2).shape
        torch.Size([10, 3, 48, 64])
    """
    wanted = None if size is None else check_size(size)
    if not (dtype == torch.uint8 or (isinstance(dtype, torch.dtype) and dtype.is_floating_point)):
        raise TypeError(f"dtype must be a floating type or torch.uint8, got {dtype!r}")
    check_switch(alpha, "alpha")
    edit = None if wanted is None else partial(resampled, size=wanted)
    reader = Reader(path, start, frames, step=step, alpha=alpha, edit=edit)
    if not isinstance(path, AppendedVideo) and appended_video(reader.path):
        warnings.warn(
            f"{path} is a motion photo, and its still is read; the commands use its video",
            stacklevel=2,
        )
    video = reader.read(dtype)
    reader.playback()  # for its notice of a variable rate
    return video


class Reader:
    """Reads selected frames of a file or folder.

    The first pass, :meth:`decode` or :meth:`read`, gives the warnings and finds the frame rate.
    ``edit`` maps each converted frame ``(C, H, W)`` to the one that is returned.
    """

    def __init__(
        self,
        path: PathLike,
        start: int = 0,
        frames: int | None = None,
        *,
        step: int = 1,
        alpha: bool = False,
        edit: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        start, step = check_count(start, "start", least=0), check_count(step, "step")
        if start >= EVERY_FRAME.stop:
            raise ValueError(f"start is {start}, which is past the end of any clip")
        count = None if frames is None else check_count(frames, "frames")
        self.wanted = EVERY_FRAME[start::step][:count]
        self.path, self.alpha, self.edit = check_input(path), alpha, edit
        self.transparent = False
        """Whether any frame that was converted has a transparent pixel."""
        self.times: list[Fraction | None] = []
        """The timestamps of the frames read."""
        self._size: tuple[int, int] | None = None

    def count(self, most: int | None = None) -> int:
        """Return how many of the selected frames the file holds, counting up to ``most``."""
        wanted = self.wanted[:most]
        return len(range(wanted.start, count_frames(self.path, wanted[-1] + 1), wanted.step))

    def decode(self, most: int | None = None) -> Generator[Frame]:
        """Yield up to ``most`` frames, which :meth:`pixels` converts."""
        with closing(_frames(self.path, self.wanted[:most], self.alpha)) as frames:
            for frame in frames:
                if frame.hdr and not self.times:
                    warnings.warn(f"{self.path} is HDR, and is tone-mapped to sRGB", stacklevel=2)
                self.times.append(frame.time)
                self._last = frame
                yield frame

    def peek(self, part: range) -> Generator[Frame]:
        """Yield a run of the selected frames, before or after the first pass."""
        return _frames(self.path, self.wanted[part.start : part.stop], self.alpha)

    def images(self, convert: Callable[[Frame], Tensor] | None = None) -> Generator[Tensor]:
        """Yield the converted frames. It gives no warnings, and so suits any later pass."""
        wanted = self.wanted[: len(self.times) or None]
        with closing(_frames(self.path, wanted, self.alpha)) as frames:
            while True:
                # The caller's own warnings, between frames, must not be hidden.
                with warnings.catch_warnings(action="ignore"):
                    if (frame := next(frames, None)) is None:
                        return
                    image = (convert or self.pixels)(frame)
                yield image

    def pixels(self, frame: Frame, dtype: torch.dtype = torch.float32) -> Tensor:
        """Convert a frame to ``(C, H, W)``, and edit it."""
        image = self.unedited(frame, dtype)
        return self.edit(image) if self.edit else image

    def unedited(
        self, frame: Frame, dtype: torch.dtype = torch.float32, *, keep_bytes: bool = False
    ) -> Tensor:
        """Convert a frame to ``(C, H, W)``, at the size of the clip's first frame.

        With ``keep_bytes``, the result is ``uint8`` wherever that loses nothing.
        """
        array = frame.array()
        self.transparent = self.transparent or is_transparent(array)
        self._size = self._size or frame.first_size or (array.shape[0], array.shape[1])
        if array.shape[:2] != self._size:
            warnings.warn(f"{self.path} changes size, and is scaled to its first", stacklevel=2)
        elif keep_bytes and frame.opaque and array.dtype == np.uint8:
            dtype = torch.uint8
        return resampled(to_tensor(array, dtype, alpha=self.alpha), self._size)

    def playback(self, frames: slice = slice(None)) -> Playback:
        """Return the rate of the frames read, or of some, and the pixel aspect ratio."""
        return Playback(frame_rate(self.path, self.times[frames], self._last), self._last.aspect)

    def read(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Return all the selected frames, ``(T, C, H, W)``."""
        pixels: deque[Tensor] = deque()
        # Widening bytes straight into the result saves allocating each frame twice as floats.
        keep_bytes = self.edit is None and dtype == torch.float32
        with closing(self.decode()) as frames:
            for frame in frames:
                image = self.unedited(frame, dtype, keep_bytes=keep_bytes)
                pixels.append(self.edit(image) if self.edit else image)
                if len(pixels) == math.ceil(MAX_UNCHECKED_ELEMENTS / pixels[0].numel()):
                    self._check_size(pixels[0].numel())
        # Each frame is freed as it is copied. Grey frames among colour ones broadcast.
        shape = len(pixels), *max(image.shape for image in pixels)
        video = pixels[0].new_empty(shape, dtype=dtype if keep_bytes else None)
        for target in video:
            target.copy_(image := pixels.popleft())
            if image.dtype == torch.uint8 != target.dtype:
                target.div_(255)
        return video

    def _check_size(self, frame_elements: int) -> None:
        """Refuse a clip that would pass the memory limit, before the rest of it is read."""
        most = max_elements() // frame_elements
        if len(self.wanted) > most:
            remedy = "read fewer frames, or at a smaller size"
            check_elements(self.count(most + 1) * frame_elements, f"reading {self.path}", remedy)


class Span(NamedTuple):
    """The frames that a period of time holds."""

    frames: int
    clip_seconds: float | None = None
    """How long the clip lasts from the period's start, if it ends within the period."""


def frames_within(path: Path, start: int, seconds: float) -> Span:
    """Count the frames shown within ``seconds`` from frame ``start``, by their timestamps."""
    count, first, last = 0, Fraction(0), Fraction(0)
    with warnings.catch_warnings(action="ignore"), closing(_times(path, start, seconds)) as times:
        for time in times:
            first, last = first if count else time, time
            if time - first >= seconds - TIMESTAMP_TOLERANCE:
                return Span(count)
            count += 1
    mean_step = (last - first) / (count - 1) if count > 1 else 1 / Playback().fps
    return Span(count, float(count * mean_step))


def frame_times(path: Path) -> list[Fraction] | None:
    """Return when each frame is shown, from 0 on; ``None`` for a file with no rate of its own."""
    with warnings.catch_warnings(action="ignore"):
        with closing(_frames(path)) as frames:
            if next(frames).time is None:
                return None
        times = list(_times(path, 0, math.inf))
    return [time - times[0] for time in times]


def time_of(path: Path, frame: int) -> Fraction:
    """Return a frame's timestamp, in seconds."""
    with warnings.catch_warnings(action="ignore"), closing(_times(path, frame, 0)) as times:
        return next(times)


def as_clip(path: Path) -> Path:
    """Return the path, or for a motion photo, with a notice, one that stands for its video."""
    if not appended_video(path):
        return path
    warnings.warn(f"{path} is a motion photo, and its video is used", stacklevel=2)
    return AppendedVideo(path)


def count_frames(path: Path, most: int | None = None, *, decode: bool = False) -> int:
    """Return the number of frames, counting up to ``most``. It gives no warnings.

    A movie's packets are counted if they can be trusted, unless ``decode`` is true.
    """
    wanted = EVERY_FRAME[:most]
    if not decode and (index := _index(check_input(path), len(wanted))):
        return min(len(index), len(wanted))
    with warnings.catch_warnings(action="ignore"):
        return sum(1 for _ in _frames(path, wanted))


def resampled(frame: Tensor, size: tuple[int, int] | None) -> Tensor:
    """Rescale a frame, and keep its dtype and its range."""
    if size is None or size == frame.shape[1:]:
        return frame
    resample = rescale_with_alpha if len(frame) == 4 else rescale
    return stored_as(resample(frame, size).clamp_(0, 1), frame.dtype)


def _times(path: Path, start: int, seconds: float) -> Generator[Fraction]:
    """Yield the time of each frame from ``start`` on, for at least ``seconds`` or to the end."""
    index = _index(check_input(path), start)
    if index and start < len(index):
        index = _index(path, start, float(index.time(start) - index.time(0)) + seconds)
    if index:
        yield from map(index.time, range(start, len(index)))
        return
    with closing(_frames(path, EVERY_FRAME[start:])) as frames:
        for count, frame in enumerate(frames):
            yield count / (frame.rate or Playback().fps) if frame.time is None else frame.time


def _frames(path: Path, wanted: range = EVERY_FRAME, alpha: bool = False) -> Generator[Frame]:
    if is_movie(path):
        return movie_frames(path, wanted)
    frames = (folder_frames if path.is_dir() else image_frames)(path, alpha=alpha)
    return selected(frames, wanted, partial(check_start, path, wanted.start))


def _index(path: Path, frames: float = math.inf, seconds: float = 0) -> FrameIndex | None:
    return frame_index(path, frames, seconds) if is_movie(path) else None


def is_movie(path: Path) -> bool:
    """Tell whether FFmpeg reads the file."""
    return not path.is_dir() and not is_image(path)

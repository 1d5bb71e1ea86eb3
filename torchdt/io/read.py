"""Reading a clip from a video, an animation, a still or a folder of frames."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from fractions import Fraction
from itertools import islice, pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple

from torch import Tensor

from torchdt.checks import check_count, check_size
from torchdt.io.files import PathLike, Playback, check_input
from torchdt.io.images import folder_frames, image_frames, is_image
from torchdt.io.movies import movie_frames
from torchdt.io.sources import Frame, is_transparent, to_frame
from torchdt.limits import check_values, most_values
from torchdt.scaling import rescale

# Timestamps are rounded, GIF's to a hundredth of a second: smaller deviations mean nothing.
JITTER = Fraction(1, 100)
# Once so many numbers are read, the rest of the file is counted before more is.
UNCOUNTED = 2**24


class VideoInfo(NamedTuple):
    """What :func:`probe` finds."""

    frames: int
    size: tuple[int, int]
    fps: Fraction
    alpha: bool
    aspect: Fraction


def probe(path: PathLike) -> VideoInfo:
    """Describe a file or folder as :func:`read_video` would read it, in constant memory.

    Headers cannot be trusted, so every frame is decoded. Use the fields by name: more may come.

    Returns:
        A named tuple of ``frames``; the upright ``size`` as ``(H, W)``; ``fps``, a fraction that is
        25 where the file has none; ``alpha``, whether any pixel is transparent; and ``aspect``, a
        pixel's width over its height.
    """
    path = check_input(path)
    times, size, alpha = [], None, False
    with closing(_frames(path)) as source:
        for frame in source:
            times.append(frame.time)
            if size is None or not (alpha or frame.opaque):
                array = frame.array()
                size = size or (array.shape[0], array.shape[1])
                alpha = is_transparent(array)
    if size is None:
        raise ValueError(f"{path} holds no frame that decodes")
    return VideoInfo(len(times), size, _rate(path, times, frame), alpha, frame.aspect)


def read_video(
    path: PathLike,
    *,
    size: tuple[int, int] | None = None,
    start: int = 0,
    frames: int | None = None,
) -> Tensor:
    """Read a video, an animation, a still or a folder of frames, as a player shows it.

    Frames are upright, and transparency is laid over black. A file that breaks off gives a warning
    and the frames before the break.

    Args:
        path: A file or folder on disk; never a URL or a pattern.
        size: Rescale the frames to ``(H, W)``.
        start: The index of the first frame to keep.
        frames: The most frames to keep.

    Returns:
        Shape ``(T, C, H, W)``, float32 in [0, 1]. Grey files give one channel, all others three.
    """
    wanted = None if size is None else check_size(size)
    return read_clip(path, start, frames, lambda frame: resampled(frame, wanted))[0]


def read_clip(
    path: PathLike, start: int, frames: int | None, edit: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Playback]:
    """Read frames, passing each through ``edit``, and find how they are to be shown."""
    start = check_count(start, "start", least=0)
    stop = None if frames is None else start + check_count(frames, "frames")
    path = check_input(path)
    pixels: deque[Tensor] = deque()
    times, seen, size = [], 0, None
    with closing(_frames(path)) as source:
        for seen, frame in enumerate(islice(source, stop), 1):
            if seen <= start:
                continue
            image = to_frame(frame.array())
            size = size or (image.shape[1], image.shape[2])
            if image.shape[1:] != size:
                warnings.warn(f"{path} changes size, and is scaled to its first", stacklevel=2)
            pixels.append(edit(resampled(image, size)))
            times.append(frame.time)
            if len(pixels) == math.ceil(UNCOUNTED / pixels[0].numel()):
                _check_length(path, start, stop, pixels[0].numel())
    if not seen:
        raise ValueError(f"{path} holds no frame that decodes")
    if not pixels:
        raise ValueError(f"start is {start}, but {path} has only {seen} frames")
    # Each frame is freed as it is copied. Grey frames among colour ones broadcast.
    video = pixels[0].new_empty(len(pixels), *max(image.shape for image in pixels))
    for target in video:
        target.copy_(pixels.popleft())
    return video, Playback(_rate(path, times, frame), frame.aspect)


def count_frames(path: Path, most: int | None = None) -> int:
    """Return how many frames really decode, counting up to ``most``. It gives no warning."""
    with warnings.catch_warnings(action="ignore"), closing(_frames(check_input(path))) as source:
        return sum(1 for _ in islice(source, most))


def resampled(frame: Tensor, size: tuple[int, int] | None) -> Tensor:
    """Rescale a frame, and keep it within [0, 1]."""
    return frame if size in (None, frame.shape[1:]) else rescale(frame, size).clamp_(0, 1)


def _check_length(path: Path, start: int, stop: int | None, values: int) -> None:
    """Refuse a clip that would not fit, by counting its frames: headers cannot be trusted."""
    too_many = start + most_values() // values + 1
    if stop is None or stop >= too_many:
        count = (count_frames(path, too_many) - start) * values
        check_values(count, f"reading {path}", "read fewer frames, or at a smaller size")


def _frames(path: Path) -> Generator[Frame]:
    if path.is_dir():
        return folder_frames(path)
    return image_frames(path) if is_image(path) else movie_frames(path)


def _rate(path: Path, times: list[Fraction | None], last: Frame) -> Fraction:
    """Return the claimed rate if the timestamps bear it out, and else their mean rate."""
    known, claimed = sorted(time for time in times if time is not None), last.rate
    if len(known) < max(2, len(times)) or known[-1] <= known[0]:
        return claimed or Playback().fps
    steps = [later - earlier for earlier, later in pairwise(known)]
    span, usual = known[-1] - known[0], median(steps)
    rate = (len(known) / (span + (last.duration or span / len(steps)))).limit_denominator(1001)
    # A frame dropped here and there does not make a rate variable.
    if sum(abs(step - usual) for step in steps if abs(step - usual) > JITTER) > span / 20:
        warnings.warn(
            f"{path} has a variable frame rate; its mean is {float(rate):.4g} a second",
            stacklevel=2,
        )
    elif claimed and abs(len(steps) / claimed - span) <= max(JITTER, span / 50):
        return claimed
    return rate

"""Reading a clip from a video, an animation, a still or a folder of frames."""

import warnings
from collections.abc import Callable, Generator
from contextlib import closing
from fractions import Fraction
from itertools import islice, pairwise
from pathlib import Path
from statistics import median

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchdt.checks import check_count, check_size
from torchdt.io.files import PathLike, Playback, check_input
from torchdt.io.images import folder_frames, image_frames, is_image
from torchdt.io.movies import movie_frames
from torchdt.io.sources import Frame

# Timestamps are rounded, GIF's to a hundredth of a second: smaller deviations mean nothing.
JITTER = Fraction(1, 100)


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
    return read_clip(path, start, frames, lambda frame: rescale(frame, wanted))[0]


def read_clip(
    path: PathLike, start: int, frames: int | None, edit: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Playback]:
    """Read frames, passing each through ``edit``, and find how they are to be shown."""
    start = check_count(start, "start", least=0)
    stop = None if frames is None else start + check_count(frames, "frames")
    path = check_input(path)
    pixels, times, seen = [], [], 0
    with closing(_frames(path)) as source:
        for seen, frame in enumerate(islice(source, stop), 1):
            if seen <= start:
                continue
            pixels.append(edit(frame.pixels()))
            times.append(frame.time)
            if pixels[-1].shape[1:] != pixels[0].shape[1:]:
                raise ValueError(f"{path} changes size at frame {seen - 1}; read the parts apart")
    if not seen:
        raise ValueError(f"{path} holds no frame that decodes")
    if not pixels:
        raise ValueError(f"start is {start}, but {path} has only {seen} frames")
    video = torch.stack(torch.broadcast_tensors(*pixels))  # grey frames among colour ones
    return video, Playback(_rate(path, times, frame), frame.aspect)


def count_frames(path: Path) -> int:
    """Return how many frames really decode."""
    return sum(1 for _ in _frames(check_input(path)))


def rescale(frame: Tensor, size: tuple[int, int] | None) -> Tensor:
    """Resample ``(C, H, W)`` to ``size``, without aliasing."""
    if size is None or size == frame.shape[1:]:
        return frame
    return interpolate(frame[None], size, mode="bicubic", antialias=True)[0].clamp(0, 1)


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

"""Opening a movie file with PyAV, and what its header says."""

import errno
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import av
from av.container import InputContainer
from av.stream import Disposition

from torchdt._core.limits import check_pixels
from torchdt.io.decoders.boxes import Crop, appended_video, container_crop
from torchdt.io.files import AppendedVideo

MATRICES = {0, 1, 2, 4, 5, 6, 7, 9}  # the H.273 codes of those that FFmpeg converts
MAX_HEADER_EXCESS = 3  # frames by which a header may overstate an intact file's length
MIN_LENGTH = 0.1  # of a video stream that may be read, as a fraction of the frames of the longest
MIN_RATE = 8  # frames per second; a slower stream is read only if there is no faster one
# Old files have tags in any encoding. A PyAV without this argument accepts them by default.
ANY_TAG_ENCODING: dict[str, Any] = (
    {"metadata_errors": "replace"} if hasattr(InputContainer, "metadata_errors") else {}
)


@contextmanager
def open_movie(path: Path) -> Iterator[tuple[InputContainer, av.VideoStream]]:
    """Open a file, and yield its container and its video stream."""
    # FFmpeg gets an open file and no protocols, so no name or playlist can send it elsewhere.
    options = {"protocol_whitelist": "none"}
    with (
        _nameless(path) as file,
        av.open(file, "r", options=options, **ANY_TAG_ENCODING) as container,
    ):
        stream = _video_stream(container, path)
        codec = stream.codec_context
        if codec is None:
            raise ValueError(f"{path} uses a video codec that PyAV cannot decode")
        check_pixels(codec.height, codec.width, f"{path} has frames of", "rescale it first")
        if codec.colorspace not in MATRICES and (codec.pix_fmt or "").startswith("yuv"):
            raise ValueError(
                f"{path} has a colour matrix that FFmpeg cannot convert, such as YCgCo or ICtCp "
                f"(H.273 code {codec.colorspace}); export it as BT.709 or BT.2020"
            )
        yield container, stream


def crop_of(container: InputContainer, stream: av.VideoStream, path: Path) -> Crop:
    """Return the borders that the container tells a player to hide."""
    if container.format.name.partition(",")[0] not in ("mov", "matroska"):
        return Crop()
    track = _video_streams(container).index(stream)
    return container_crop(path, _first_byte(path), track, _size(stream))


def note_other_streams(container: InputContainer, stream: av.VideoStream, path: Path) -> None:
    """Give a notice if the file holds several videos."""
    count, (height, width) = len(_video_streams(container)), _size(stream)
    if count > 1 and container.metadata.get("major_brand") != "avis":  # an animation, and its alpha
        warnings.warn(
            f"{path} has {count} video streams, and the one of {width}x{height} is read",
            stacklevel=1,
        )


def first_time(stream: Any) -> Fraction:
    """Return when a stream begins, in seconds."""
    return (stream.start_time or 0) * Fraction(stream.time_base or 0)


def ends_early(container: InputContainer, stream: av.VideoStream, end: Fraction) -> bool:
    """Tell whether a stream whose last frame ends at ``end`` seconds is truncated."""
    length = end - first_time(stream)
    if length <= 0 or not stream.guessed_rate:
        return False
    return _stated_length(container, stream) - length > MAX_HEADER_EXCESS / stream.guessed_rate


@contextmanager
def _nameless(path: Path) -> Iterator[Any]:
    """Open a file without its name, from which FFmpeg would guess a format or a pattern.

    Its methods are all built in. Python code could receive a Ctrl-C, which FFmpeg would then drop.
    """
    with path.open("rb") as whole:
        file = BytesIO(whole.read()) if whole.seek(_first_byte(path)) else whole
        try:
            yield SimpleNamespace(read=file.read, seek=file.seek, tell=file.tell)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise av.InvalidDataError(errno.EINVAL, "it points outside itself") from error


def _first_byte(path: Path) -> int:
    return (appended_video(path) or 0) if isinstance(path, AppendedVideo) else 0


def _video_streams(container: InputContainer) -> list[av.VideoStream]:
    return [s for s in container.streams.video if not s.disposition & Disposition.attached_pic]


def _size(stream: av.VideoStream) -> tuple[int, int]:
    codec = stream.codec_context
    return (codec.height, codec.width) if codec else (0, 0)


def _video_stream(container: InputContainer, path: Path) -> av.VideoStream:
    streams = _video_streams(container)
    if not streams:
        raise ValueError(f"{path} has no video stream")
    best, longest = container.streams.best("video"), max(stream.frames for stream in streams)
    # A phone stores a few large stills as one more stream.
    moving = [s for s in streams if not 0 < s.frames < MIN_LENGTH * longest]
    moving = [s for s in moving if (s.average_rate or MIN_RATE) >= MIN_RATE] or moving
    return max(moving, key=lambda stream: (math.prod(_size(stream)), stream is best))


def _stated_length(container: InputContainer, stream: av.VideoStream) -> Fraction:
    tick = Fraction(stream.time_base or 0)
    if container.format.name == "avi":  # its duration is scaled to the bytes that remain
        return stream.frames * tick
    if stream.duration:
        return stream.duration * tick
    # Matroska and FLV state the time at which they end, and Matroska often that of each stream.
    end = Fraction(container.duration or 0, av.time_base)
    if own := re.fullmatch(r"(\d+):(\d+):(\d+\.\d+)", stream.metadata.get("DURATION", "")):
        hours, minutes, seconds = map(Fraction, own.groups())
        return min(3600 * hours + 60 * minutes + seconds, end) - first_time(stream)
    if len(container.streams) > 1:  # sound may outlast the picture
        return Fraction(0)
    return end - Fraction(max(0, container.start_time or 0), av.time_base)

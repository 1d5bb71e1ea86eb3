"""An index of a movie's frames, built from its packets without decoding any.

A header's frame count and frame rate cannot be trusted, so frame numbers come from the packets'
timestamps. That is valid only if each packet decodes to exactly one frame. A file that shows any
sign of the contrary gets no index, and is decoded from its start.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from av.container import InputContainer
from numpy.typing import NDArray

from torchdt.io.decoders.container import ends_early, open_movie
from torchdt.io.decoders.packets import packet_check

# Formats that store presentation times. In the others, FFmpeg only guesses those of B-frames.
FORMATS_WITH_PTS = {"mov", "matroska", "mpegts", "flv", "nut"}
PROGRESSIVE = 1  # FFmpeg's field order; higher values are interlaced
MAX_REORDERING = 32  # frames between a packet's place in the file and its place in time
MIN_SCAN = 1024  # packets; a scan also goes twice as far as asked, so that it is seldom repeated
CACHED_FILES = 128


class Keyframe(NamedTuple):
    """A packet at which decoding can begin."""

    number: int
    """The number of the first frame that is shown from here on."""
    pts: int
    position: int | None
    """Its byte offset in the file, which identifies the packet after a seek."""


@dataclass
class FrameIndex:
    """The frames from the start of a movie, in presentation order."""

    pts: NDArray[np.int64]
    time_base: Fraction
    keyframes: list[Keyframe]
    is_complete: bool
    """Whether it reaches the end of the file."""

    def __len__(self) -> int:
        return len(self.pts)

    def time(self, number: int) -> Fraction:
        """Return when a frame is shown, in seconds."""
        return int(self.pts[number]) * self.time_base

    def keyframe_for(self, number: int) -> Keyframe:
        """Return the last keyframe that is shown no later than a frame.

        The frames of an open GOP that are shown before its keyframe thus use the previous one.
        """
        return self.keyframes[bisect_right(self.keyframes, number, key=lambda k: k.number) - 1]

    def covers(self, frames: float, seconds: float) -> bool:
        """Tell whether it holds that many frames and seconds, or all that the file has."""
        has_frames = len(self) > frames
        return self.is_complete or (has_frames and self.time(-1) - self.time(0) > seconds)


@dataclass
class _CacheEntry:
    index: FrameIndex | None = None
    is_unreliable: bool = False
    decoded_frames: int | None = None
    """How many frames a full decode gave, if there has been one."""


def frame_index(path: Path, frames: float = math.inf, seconds: float = 0) -> FrameIndex | None:
    """Return an index of at least the first ``frames`` and ``seconds``, if one can be trusted."""
    entry = _cache_entry(path)
    if entry.decoded_frames is not None:  # a complete index can be checked against that
        frames = math.inf
    while not entry.is_unreliable and not (entry.index and entry.index.covers(frames, seconds)):
        try:
            with open_movie(path) as (container, stream):
                entry.index = _scan(container, stream, 2 * frames + MIN_SCAN, 2 * seconds)
                # Deinterlacing needs each frame's neighbours, and a packet may hold a single field.
                if entry.index and stream.codec_context.field_order > PROGRESSIVE:
                    entry.index = None
        except (av.FFmpegError, EOFError):  # decoding reports the cause
            entry.index = None
        entry.is_unreliable = entry.index is None
        frames *= 2
    if entry.index and entry.decoded_frames not in (None, len(entry.index)):
        entry.is_unreliable = True
    return None if entry.is_unreliable else entry.index


def distrust(path: Path) -> None:
    """Stop using a file's index, because decoding has contradicted it."""
    _cache_entry(path).is_unreliable = True


def record_full_decode(path: Path, frames: int) -> None:
    """Note how many frames a full decode gave. An index that disagrees is not used."""
    _cache_entry(path).decoded_frames = frames


def _cache_entry(path: Path) -> _CacheEntry:
    status = path.stat()
    return _entry_for(path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(CACHED_FILES)
def _entry_for(*identity: object) -> _CacheEntry:
    return _CacheEntry()


def _scan(
    container: InputContainer, stream: av.VideoStream, frames: float, seconds: float
) -> FrameIndex | None:
    """Read packets until they span ``frames`` and ``seconds``."""
    codec, time_base = stream.codec_context, Fraction(stream.time_base or 0)
    is_one_frame = packet_check(codec.codec.canonical_name, codec.extradata or b"")
    pts_is_guessed = container.format.name.partition(",")[0] not in FORMATS_WITH_PTS
    if not (is_one_frame and time_base) or (pts_is_guessed and codec.has_b_frames):
        return None

    shown: list[int] = []
    keys: list[tuple[int, int | None]] = []
    end, is_complete = 0, True
    for packet in container.demux(stream):
        if packet.size == 0:  # "no change", or the end of the stream
            continue
        if packet.pts is None or packet.is_corrupt:
            return None
        if not is_one_frame(bytes(packet), packet.is_keyframe):
            return None
        # An edit list marks the packets outside it as discarded: they are decoded, but not shown.
        if packet.is_keyframe and not (keys and packet.is_discard):
            keys.append((packet.pts, packet.pos))
        if packet.is_discard:
            continue
        # A stream that was cut in mid-GOP begins with frames that cannot be decoded.
        if not keys or packet.pts < keys[0][0]:
            return None
        shown.append(packet.pts)
        end = max(end, packet.pts + (packet.duration or 0))
        if len(shown) > frames and (packet.pts - shown[0]) * time_base > seconds:
            is_complete = False
            break
    if not shown or (is_complete and ends_early(container, stream, end * time_base)):
        return None
    return _in_presentation_order(shown, keys, time_base, is_complete)


def _in_presentation_order(
    shown: list[int], keys: list[tuple[int, int | None]], time_base: Fraction, is_complete: bool
) -> FrameIndex | None:
    order = np.argsort(shown, kind="stable")
    pts = np.array(shown, np.int64)[order]
    # Timestamps repeat or jump back where recordings were joined.
    if (np.diff(pts) == 0).any() or np.abs(order - np.arange(len(pts))).max() > MAX_REORDERING:
        return None
    keyframes = [Keyframe(int(pts.searchsorted(time)), time, position) for time, position in keys]
    if not is_complete:  # unread packets may still belong among the last frames
        pts = pts[:-MAX_REORDERING]
    return FrameIndex(pts, time_base, keyframes, is_complete)

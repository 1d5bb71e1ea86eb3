"""Reading the sound that goes with a part of a movie."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

from torchdt.io.decoders.container import open_movie
from torchdt.io.read import is_movie

Samples = NDArray[np.float32]
"""Shape ``(channels, N)``."""

LEAD_IN = 1  # seconds read before the start, since a decoder needs the packets before it
MAX_JITTER = 0.02  # seconds by which timestamps may differ from the count of samples


class Sound(NamedTuple):
    """A sound track of a file."""

    path: Path
    stream: int
    rate: int
    layout: str
    tracks: int
    """How many the file has."""

    def blocks(self, start: Fraction, seconds: Fraction) -> Iterator[Samples]:
        """Yield up to ``seconds`` of samples from the time ``start``. Gaps are silent."""
        wanted, done, position = round(seconds * self.rate), 0, None
        with open_movie(self.path) as (movie, _):
            for time, block in self._decoded(movie, start):
                stated = position if time is None else round((time - start) * self.rate)
                if position is None or abs((stated or 0) - position) > MAX_JITTER * self.rate:
                    position = stated or 0
                while done < min(position, wanted):
                    gap = min(min(position, wanted) - done, self.rate)
                    yield np.zeros((len(block), gap), np.float32)
                    done += gap
                part = block[:, done - position :][:, : wanted - done]
                position += block.shape[1]
                if part.size:
                    yield np.nan_to_num(part)
                    done += part.shape[1]
                if done == wanted:
                    return

    def _decoded(self, movie: Any, start: Fraction) -> Iterator[tuple[Fraction | None, Samples]]:
        """Yield blocks and their times, from a little before ``start`` seconds."""
        if start - Fraction(movie.start_time or 0, av.time_base) > LEAD_IN:
            with suppress(av.FFmpegError):  # then it is read from its beginning
                movie.seek(int((start - LEAD_IN) * av.time_base))
        form = None
        for packet in intact(movie.demux(self.stream), self.path):
            try:
                frames = packet.decode()
            except av.FFmpegError:
                _warn_of_damage(self.path)
                continue
            for frame in frames:
                if form != (form := (frame.format.name, frame.layout.name, frame.sample_rate)):
                    resampler = av.AudioResampler("fltp", self.layout, self.rate, threads=1)
                for part in resampler.resample(frame):
                    tick = part.time_base or Fraction(1, self.rate)
                    time = None if part.pts is None else part.pts * tick
                    yield time, np.asarray(part.to_ndarray(), np.float32)


def sound_of(path: Path) -> Sound | None:
    """Return a file's sound, if it has any that can be decoded."""
    if not path.is_file() or not is_movie(path):
        return None
    with suppress(av.FFmpegError, ValueError), open_movie(path) as (container, _):
        streams = filter(None, [container.streams.best("audio"), *container.streams.audio])
        return next(filter(None, (sound_in(path, stream) for stream in streams)), None)
    return None  # reading the frames reports any damage


def sound_in(path: Path, stream: Any) -> Sound | None:
    """Return the sound of one of a file's streams, if it can be decoded."""
    if not ((codec := stream.codec_context) and codec.sample_rate and codec.channels):
        return None
    layout = _usual_layout(codec.channels) if "channels" in codec.layout.name else codec.layout.name
    return Sound(path, stream.index, codec.sample_rate, layout, len(stream.container.streams.audio))


def _usual_layout(channels: int) -> str:
    with suppress(ValueError):
        return av.AudioLayout(f"{channels}c").name
    return "stereo"


def intact(packets: Iterator[Any], path: Path) -> Iterator[Any]:
    """Yield packets until the file is damaged."""
    try:
        yield from packets
    except (av.FFmpegError, OSError):
        _warn_of_damage(path)


def _warn_of_damage(path: Path) -> None:
    warnings.warn(f"the sound of {path} is damaged, and is silent where it is", stacklevel=1)

"""Encoding the sound track of a movie that is being written."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from fractions import Fraction
from itertools import chain, repeat
from typing import Any

import av
import numpy as np
from av.container import OutputContainer

from torchdt.io.sound.source import Samples, Sound

Track = Callable[[OutputContainer], AbstractContextManager[Iterator[Any]]]
"""Adds streams to a container, and gives their packets in order."""

ENCODERS = {"mp4": "aac", "mov": "aac", "webm": "libopus", "matroska": "flac"}
SUFFIXES = ".mp4", ".mov", ".webm", ".mkv"
BIT_RATE = 96_000  # per channel and second, for the lossy codecs
DEFAULT_RATE = 48_000  # for a sound whose own sample rate the encoder lacks
# Layouts that every encoder above accepts, by their number of channels. Others are remixed.
LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
BLOCK = 8192  # samples encoded at a time


@contextmanager
def encoded(
    sound: Sound, blocks: Iterable[Samples], seconds: Fraction, container: OutputContainer
) -> Iterator[Iterator[Any]]:
    """A :data:`Track` of samples in the form of ``sound``, padded with silence to ``seconds``."""
    name = ENCODERS[container.format.name]
    rates, channels = av.Codec(name, "w").audio_rates, av.AudioLayout(sound.layout).nb_channels
    rate = sound.rate if not rates or sound.rate in rates else DEFAULT_RATE
    if channels not in LAYOUTS:
        warnings.warn(f"the {channels} channels of {sound.path} are mixed to stereo", stacklevel=1)
    layout = LAYOUTS.get(channels, "stereo")
    stream: Any = container.add_stream(name, rate=rate, layout=layout)
    encoder = stream.codec_context
    encoder.thread_count = 1  # also for its resampler, which is a graph like `ffmpeg.Filter`'s
    if name == "flac":
        encoder.format = "s32"  # stored as 24 bits
    else:
        encoder.bit_rate = min(BIT_RATE, 3 * rate) * encoder.channels

    def packets() -> Iterator[Any]:
        done, wanted = 0, round(seconds * sound.rate)
        silence = np.zeros((channels, BLOCK), np.float32)
        for block in chain(blocks, repeat(silence)):
            for offset in range(0, block.shape[1], BLOCK):
                part = np.ascontiguousarray(block[:, offset : offset + min(BLOCK, wanted - done)].T)
                frame = av.AudioFrame.from_ndarray(part.reshape(1, -1), "flt", sound.layout)
                frame.sample_rate, frame.pts = sound.rate, done
                frame.time_base = Fraction(1, sound.rate)
                yield from stream.encode(frame)
                done += len(part)
                if done == wanted:
                    yield from stream.encode(None)
                    return

    yield packets()

"""Looping GIF and WebP. Pillow's own writers would hold the whole animation in memory."""

import math
import struct
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import av
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from torchdt.analysis.clip import Playback
from torchdt.io.encoders.movies import bleed_if_transparent
from torchdt.io.encoders.stills import encoded, write_still
from torchdt.io.ffmpeg import Filter, packed_frame

# Viewers slow down a GIF's frames that last under 0.02 s, and others' of 0.01 s or less.
MAX_ANIMATION_FPS = {".gif": 50, ".webp": 90, ".apng": 90}
# Ordered dithering keeps still regions still, where error diffusion would make them shimmer.
DITHER = "dither=bayer:bayer_scale=4"
WEBP_OPTIONS: dict[str, Any] = {"quality": 90, "method": 2}
WEBP_ANIMATED = 0x02  # header flag
WEBP_HAS_ALPHA = 0x10  # header flag
WEBP_NO_BLEND = 0x02  # frame flag: replace the previous frame instead of blending over it


def write_gif(
    path: Path, frames: Iterator[NDArray[Any]], playback: Playback, one_palette: bool = True
) -> None:
    """Write a GIF. Frames are spooled to disk until their common palette is computed."""
    first = next(frames)
    height, width = first.shape[:2]
    with TemporaryFile(dir=path.parent) as spool:
        palettegen, count = Filter("palettegen", "", _bgra(first, 0)), 0
        for pixels in chain([first], frames):
            spool.write(pixels.tobytes())
            palettegen(_bgra(pixels, count))
            count += 1
        (palette,) = palettegen(None)
        palette.pts = 0
        paletteuse = Filter("paletteuse", DITHER, _bgra(first, 0), palette)
        paletteuse.inputs[1].push(palette)
        paletteuse.inputs[1].push(None)

        def indexed() -> Iterator[av.VideoFrame]:
            spool.seek(0)
            for index in range(count):
                pixels = np.frombuffer(spool.read(first.nbytes), np.uint8).reshape(first.shape)
                frame = _bgra(pixels, _tick(index, playback, 100))
                yield from paletteuse(frame) if one_palette else [_with_own_palette(frame)]
            yield from paletteuse(None)

        options = {"final_delay": str(_delay(count - 1, playback, 100))}
        with av.open(f"file:{path}", "w", "gif", container_options=options) as container:
            stream = container.add_stream("gif", 100, width=width, height=height, pix_fmt="pal8")
            for frame in chain(indexed(), [None]):
                container.mux(stream.encode(frame))


def write_webp(path: Path, frames: Iterator[NDArray[Any]], playback: Playback) -> None:
    """Write a still for one frame, or else an animation whose frames Pillow compresses singly.

    libwebp's animation encoder drops repeated frames, and FFmpeg's muxer blends transparent ones.
    """
    first, second = next(frames), next(frames, None)
    if second is None:
        write_still(".webp", path, iter([first]), playback)
        return
    extent = _uint24(first.shape[1] - 1) + _uint24(first.shape[0] - 1)
    flags = WEBP_ANIMATED | (WEBP_HAS_ALPHA if first.shape[2:] == (4,) else 0)
    with path.open("wb") as file:
        file.write(b"RIFF\0\0\0\0WEBP" + _chunk(b"VP8X", struct.pack("<I", flags) + extent))
        file.write(_chunk(b"ANIM", bytes(6)))  # transparent background, infinite loop
        for index, pixels in enumerate(chain([first, second], frames)):
            chunks = encoded(bleed_if_transparent(pixels), "WEBP", WEBP_OPTIONS)[12:]
            bitstream = chunks[18:] if chunks.startswith(b"VP8X") else chunks
            timing = _uint24(_delay(index, playback, 1000)) + bytes([WEBP_NO_BLEND])
            file.write(_chunk(b"ANMF", bytes(6) + extent + timing + bitstream))
            if (size := file.tell() - 8) >= 2**32:
                raise ValueError("a WebP holds at most 4 GiB; write fewer frames, or .webm")
        file.seek(4)
        file.write(struct.pack("<I", size))


def _tick(index: int, playback: Playback, per_second: int) -> int:
    """Return a frame's start time in ticks. Rounding times instead of delays avoids drift."""
    return math.floor(per_second * playback.time(index) + 0.5)


def _delay(index: int, playback: Playback, per_second: int) -> int:
    return _tick(index + 1, playback, per_second) - _tick(index, playback, per_second)


def _bgra(pixels: NDArray[Any], hundredths: int) -> av.VideoFrame:
    frame = packed_frame(pixels).reformat(format="bgra")
    frame.pts, frame.time_base = hundredths, Fraction(1, 100)
    return frame


def _with_own_palette(frame: av.VideoFrame) -> av.VideoFrame:
    image = Image.fromarray(frame.to_ndarray(format="rgb24")).quantize()
    colours = np.resize(np.array(image.getpalette("RGBA"), np.uint8), (256, 4))
    planes: Any = np.asarray(image), np.roll(colours, 1, 1)  # FFmpeg has alpha first
    indexed = av.VideoFrame.from_ndarray(planes, "pal8")
    indexed.pts, indexed.time_base = frame.pts, frame.time_base
    return indexed


def _chunk(name: bytes, body: bytes) -> bytes:
    return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


def _uint24(value: int) -> bytes:
    return value.to_bytes(3, "little")

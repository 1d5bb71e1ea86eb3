"""Decoding with PyAV."""

import warnings
from collections.abc import Generator, Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.video.reformatter import Colorspace, Interpolation, VideoReformatter
from numpy.typing import NDArray

from torchdt.io.sources import Frame
from torchdt.limits import check_pixels

# FFmpeg's defaults trade a few levels of accuracy for speed.
ACCURATE = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
# Codes of ITU-T H.273: no stated matrix; the PQ and HLG transfer curves.
UNSPECIFIED, HDR_CURVES = 2, (16, 18)
# FFmpeg's own VP8 and VP9 decoders drop the alpha plane.
ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
# Headers overstate a sound file's length by up to this many frames.
SLACK = 3
# Brands of files whose video streams are the tiles of one picture.
TILED = ("heic", "heix", "mif1", "avif")


def movie_frames(path: Path) -> Generator[Frame]:
    """Yield the frames that really decode, with a warning if the file breaks off."""
    count = 0
    try:
        # FFmpeg gets an open file and no protocols, so no name or playlist can send it elsewhere.
        with (
            path.open("rb") as file,
            av.open(_Nameless(file), "r", options={"protocol_whitelist": "none"}) as container,
        ):
            for frame in _decode(container, path):
                count += 1
                yield frame
    except (av.FFmpegError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        if not count:
            raise ValueError(f"{path} is not a readable video or image: {cause}") from error
        warnings.warn(f"{path} is truncated or damaged after {count} frames: {cause}", stacklevel=2)


class _Nameless:
    """A file without its name, from which FFmpeg would guess a format or a pattern."""

    def __init__(self, file: Any) -> None:
        self.read, self.seek, self.tell = file.read, file.seek, file.tell


def _decode(container: InputContainer, path: Path) -> Iterator[Frame]:
    if not container.streams.video:
        raise ValueError(f"{path} has no video stream")
    stream = container.streams.best("video") or container.streams.video[0]  # not the cover art
    assert isinstance(stream, av.VideoStream)
    if len(container.streams.video) > 1 and container.metadata.get("major_brand") in TILED:
        raise ValueError(
            f"{path} is a HEIF or AVIF picture in tiles or layers; export it as JPEG or PNG"
        )
    decoder: Any = stream.codec_context
    if decoder is None:
        raise ValueError(f"{path} uses a video codec that PyAV cannot decode")
    check_pixels(decoder.height, decoder.width, f"{path} has frames of", "rescale it first")
    if decoder.color_trc in HDR_CURVES:
        warnings.warn(f"{path} is HDR and is read without tone mapping", stacklevel=2)
    tags = {key.lower(): value for key, value in stream.metadata.items()}
    if tags.get("alpha_mode") == "1" and decoder.name in ALPHA_DECODERS:
        decoder = av.CodecContext.create(ALPHA_DECODERS[decoder.name], "r")
    decoder.thread_type = "AUTO"  # later frames decode while the caller converts this one

    rate, aspect = stream.guessed_rate, stream.sample_aspect_ratio or Fraction(1)
    reformatter, shrinker = VideoReformatter(), VideoReformatter()
    tick = stream.time_base or Fraction(0)
    end, cut = Fraction(0), False
    for packet in container.demux(stream):
        if packet.is_corrupt:
            cut = True
            continue
        for frame in decoder.decode(packet):
            if frame.is_corrupt:
                raise EOFError("a frame is incomplete")
            time = None if frame.pts is None else frame.pts * tick
            if frame.pts is not None:
                end = max(end, (frame.pts + frame.duration - (stream.start_time or 0)) * tick)
            upright = 1 / aspect if frame.rotation % 180 else aspect
            yield Frame(
                partial(_pixels, frame, reformatter),
                time,
                frame.duration * tick,
                rate,
                upright,
                opaque=not _has_alpha(frame),
                bits=frame.format.components[0].bits,
                thumbnail=partial(_pixels, frame, shrinker),
            )
    if cut or (end and rate and _stated_length(container, stream) - end > SLACK / rate):
        raise EOFError("it ends before its header says")


def _stated_length(container: InputContainer, stream: av.VideoStream) -> Fraction:
    tick = stream.time_base or Fraction(0)
    if container.format.name == "avi":  # its duration is scaled to the bytes that remain
        return stream.frames * tick
    if stream.duration:
        return stream.duration * tick
    alone = len(container.streams) == 1  # sound may outlast the picture
    return Fraction(container.duration or 0, av.time_base) if alone else Fraction(0)


def _pixels(
    frame: av.VideoFrame, reformatter: VideoReformatter, side: int | None = None
) -> NDArray[Any]:
    components = frame.format.components
    alpha = _has_alpha(frame)
    grey = len(components) <= 2 and not frame.format.has_palette
    if components[0].bits > 8:
        layout = "rgba64le" if alpha else "gray16le" if grey else "rgb48le"
    else:
        layout = (
            "rgba" if alpha else "gray" if grey else "gbrp"
        )  # planes convert several times faster
    matrix = None
    if frame.colorspace == UNSPECIFIED:  # players guess from the size
        high_definition = frame.width >= 1280 or frame.height > 576
        matrix = Colorspace.ITU709 if high_definition else Colorspace.ITU601
    factor = 1 if side is None else min(1, side / min(frame.width, frame.height))
    converted = reformatter.reformat(
        frame,
        round(frame.width * factor),
        round(frame.height * factor),
        layout,
        src_colorspace=matrix,
        dst_color_range="JPEG",
        interpolation=ACCURATE if side is None else Interpolation.AREA,
    )
    array: NDArray[Any]
    if layout == "gbrp":
        green, blue, red = plane_arrays(converted)
        array = np.stack([red, green, blue]).transpose(1, 2, 0)
    else:
        array = converted.to_ndarray()
    array = _upright(array, frame)
    return array[..., [0, 3]] if grey and alpha else array


def plane_arrays(frame: av.VideoFrame) -> list[NDArray[np.uint8]]:
    """View the planes of an 8-bit frame as arrays ``(H, W)``."""
    return [
        np.frombuffer(memoryview(plane), np.uint8).reshape(plane.height, -1)[:, : plane.width]
        for plane in frame.planes
    ]


def _has_alpha(frame: av.VideoFrame) -> bool:
    return frame.format.has_palette or any(part.is_alpha for part in frame.format.components)


def _upright(array: NDArray[Any], frame: av.VideoFrame) -> NDArray[Any]:
    """Apply the display matrix: quarter turns, and the mirror that front cameras add."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return array
    # A stored pixel (x, y) is shown at (ax + cy, bx + dy).
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if abs(b) > abs(a):
        array, a, d = array.swapaxes(0, 1), c, b
    return array[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]

"""Decoding selected frames of a movie with PyAV: by seeking if possible, or else from its start."""

import warnings
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from functools import partial
from io import BytesIO
from itertools import chain, dropwhile, groupby
from pathlib import Path
from typing import Any, TypeAlias

import av
from av.container import InputContainer
from av.video.reformatter import VideoReformatter
from PIL import Image

from torchdt.io.decoders.colour import LINEAR, UNSPECIFIED, ColourSpace
from torchdt.io.decoders.container import crop_of, ends_early, note_other_streams, open_movie
from torchdt.io.decoders.floats import exceeds_white, float_values, shown
from torchdt.io.decoders.frame import EVERY_FRAME, Frame, check_start, selected
from torchdt.io.decoders.index import (
    FrameIndex,
    Keyframe,
    distrust,
    frame_index,
    record_full_decode,
)
from torchdt.io.decoders.to_srgb import Picture
from torchdt.io.ffmpeg import Filter

# FFmpeg's own VP8 and VP9 decoders drop the alpha plane.
ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
# These decoders attach a profile in a way that PyAV frees twice, as soon as `side_data` is read.
PNG_DECODERS = ("png", "apng")
MIN_SEEK = 8  # frames; decoding fewer costs less than emptying and restarting the decoder

Packet: TypeAlias = "av.Packet[Any]"  # generic only in the type stubs


class _WrongIndexError(Exception):
    """The decoded frames are not those that the index lists."""


def movie_frames(path: Path, wanted: range = EVERY_FRAME) -> Generator[Frame]:
    """Yield the frames ``wanted``, numbered as in a full decode. They may go past the end."""
    start, skipped = wanted.start, max(wanted.start, wanted.step - 1)
    if skipped >= MIN_SEEK and (index := frame_index(path, wanted.stop)):
        check_start(path, start, len(index))
        try:
            with _open_decoder(path) as decoder:
                numbers = range(start, min(wanted.stop, len(index)), wanted.step)
                for frame in decoder.frames_at(index, numbers):
                    yield frame
                    wanted = wanted[1:]
            return
        except (_WrongIndexError, av.FFmpegError, EOFError):
            distrust(path)
    yield from selected(_from_the_start(path), wanted, partial(check_start, path, start))


def _from_the_start(path: Path) -> Generator[Frame]:
    """Yield all the frames that decode, with a warning if some do not."""
    count = 0
    try:
        with _open_decoder(path) as decoder:
            for frame in decoder.all_frames():
                count += 1
                yield frame
    except (av.FFmpegError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        if not count:
            raise ValueError(f"{path} is not a readable video or image: {cause}") from error
        warnings.warn(
            f"{path} is truncated or damaged, and {count} frames are read: {cause}", stacklevel=2
        )
    record_full_decode(path, count)


@contextmanager
def _open_decoder(path: Path) -> Iterator["_Decoder"]:
    with open_movie(path) as (container, stream):
        note_other_streams(container, stream, path)
        decoder = _Decoder(container, stream, path)
        try:
            yield decoder
        finally:
            # PyAV holds the GIL while it joins the decoder's threads, which need the GIL to log if
            # a log level is set. Flushing waits for them without it, and so avoids a deadlock.
            decoder.codec.flush_buffers()


class _Decoder:
    """Decodes one open video stream, once."""

    def __init__(self, container: InputContainer, stream: av.VideoStream, path: Path) -> None:
        self.container, self.stream, self.path = container, stream, path
        self.codec: Any = stream.codec_context
        tags = {key.lower(): value for key, value in stream.metadata.items()}
        if tags.get("alpha_mode") == "1" and self.codec.name in ALPHA_DECODERS:
            self.codec = av.CodecContext.create(ALPHA_DECODERS[self.codec.name], "r")
        self.codec.thread_type = "AUTO"  # later frames decode while the caller converts this one
        self.reformatter, self.thumbnailer = VideoReformatter(), VideoReformatter()
        self.crop = crop_of(container, stream, path)
        self.png_profile: bytes | None = None
        self.damage: str | None = None
        self.first_size: tuple[int, int] | None = None

    def all_frames(self) -> Iterator[Frame]:
        """Yield the intact frames, and raise ``EOFError`` at the end if any were lost."""
        end = Fraction(0)
        decoded = self._decode(self.container.demux(self.stream))
        for frame in map(self._describe, _deinterlaced(decoded, self.path)):
            if frame.time is not None:
                end = max(end, frame.time + frame.duration)
            yield frame
        if self.damage:
            raise EOFError(self.damage)
        if ends_early(self.container, self.stream, end):
            raise EOFError("it ends before its header says")

    def frames_at(self, index: FrameIndex, numbers: range) -> Iterator[Frame]:
        """Yield the frames with these numbers, and check each decoded frame against the index."""
        packets = self.container.demux(self.stream)
        decoded, upcoming = self._decode(packets), 0
        for number in numbers:
            keyframe = index.keyframe_for(number)
            if keyframe.number - upcoming >= MIN_SEEK:
                if upcoming == 0:
                    # The first packet may name the encoder, whose bugs the decoder then allows for.
                    list(self._decode([next(packets), av.Packet()]))
                decoded, upcoming = self._decode_from(keyframe), keyframe.number
            for pts in index.pts[upcoming : number + 1]:
                frame = next(decoded, None)
                if frame is None or frame.pts != pts or frame.interlaced_frame or self.damage:
                    raise _WrongIndexError
            assert frame is not None
            upcoming = number + 1
            yield self._describe(frame)

    def _decode_from(self, keyframe: Keyframe) -> Iterator[av.VideoFrame]:
        """Seek, and yield the frames from a keyframe on."""
        packets = self._packets_from(keyframe)
        self.codec.flush_buffers()
        # An open GOP begins with frames that refer to the GOP before it.
        decoded = dropwhile(lambda frame: (frame.pts or 0) < keyframe.pts, self._decode(packets))
        first = next(decoded, None)
        if first is None or not first.key_frame:  # the container's flag was wrong
            raise _WrongIndexError
        return chain([first], decoded)

    def _packets_from(self, keyframe: Keyframe) -> Iterator[Packet]:
        """Return the packets from a keyframe's on. Demuxers seek inexactly, so aim ever earlier."""
        assert self.stream.time_base is not None
        for seconds_early in (0, 1, 10, 100):
            aim = keyframe.pts - int(seconds_early / self.stream.time_base)
            self.container.seek(max(aim, self.stream.start_time or 0), stream=self.stream)
            packets = self.container.demux(self.stream)
            for packet in packets:
                if (packet.pts, packet.pos) == (keyframe.pts, keyframe.position):
                    return chain([packet], packets)
                if packet.dts is not None and packet.dts > keyframe.pts:
                    break
        raise _WrongIndexError

    def _decode(self, packets: Iterable[Packet]) -> Iterator[av.VideoFrame]:
        """Yield all frames except those that are damaged, or are predicted from one that is."""
        broken, is_png = False, self.codec.name in PNG_DECODERS
        for packet in packets:
            if packet.is_corrupt:
                self.damage = "a frame is incomplete"
                continue
            if packet.size == 0 and packet.pts is not None:  # "no change"; it would end the decoder
                continue
            if is_png and self.png_profile is None:
                self.png_profile = _png_profile(bytes(packet))
            try:
                frames = self.codec.decode(packet)
            except av.InvalidDataError:
                frames, broken, self.damage = [], True, "a frame does not decode"
            for frame in _without_profiles(frames) if is_png else frames:
                if frame.is_corrupt:
                    broken, self.damage = True, "a frame is incomplete"
                elif frame.key_frame or not broken:
                    broken = False
                    self.first_size = self.first_size or (frame.height, frame.width)
                    yield frame

    def _describe(self, frame: av.VideoFrame) -> Frame:
        profile = frame.side_data.get("ICC_PROFILE")
        values = float_values(frame)
        # FFmpeg tags every DPX that it writes as linear, but integers hold display values.
        is_mistagged = self.codec.name == "dpx" and values is None
        space = ColourSpace(
            frame.color_primaries,
            UNSPECIFIED if is_mistagged else frame.color_trc,
            self.png_profile if profile is None else bytes(profile),
        )
        if values is not None and space.transfer == LINEAR and exceeds_white(values):
            space = space._replace(exceeds_white=True)
        floats = None if values is None else partial(shown, values, space, self.path)
        picture = Picture(frame, space, self.crop, floats)
        tick = Fraction(frame.time_base or self.stream.time_base or 0)
        aspect = Fraction(self.stream.sample_aspect_ratio or 1)
        return Frame(
            partial(picture.array, self.reformatter),
            # The gap that lost frames leave must not count as a change of frame rate.
            time=None if frame.pts is None or self.damage else frame.pts * tick,
            duration=frame.duration * tick,
            rate=Fraction(self.stream.guessed_rate or 0) or None,
            aspect=1 / aspect if frame.rotation % 180 else aspect,
            opaque=not picture.has_alpha,
            bits=picture.bits,
            thumbnail=None if floats else partial(picture.array, self.thumbnailer),
            hdr=space.is_hdr,
            first_size=self.first_size and picture.upright_size(self.first_size),
            stamp=None if frame.pts is None else frame.pts * tick,
            origin=picture,
            planes=frame if picture.is_encoder_ready else None,
        )


def _png_profile(packet: bytes) -> bytes:
    with suppress(OSError, ValueError):
        return Image.open(BytesIO(packet), formats=["PNG"]).info.get("icc_profile") or b""
    return b""


def _without_profiles(frames: Iterable[av.VideoFrame]) -> Iterator[av.VideoFrame]:
    for frame in frames:
        yield from Filter("sidedata", "mode=delete:type=15", frame)(frame)


def _deinterlaced(frames: Iterable[av.VideoFrame], path: Path) -> Iterator[av.VideoFrame]:
    """Deinterlace the frames that are marked as interlaced, one output frame for each."""
    warned = False
    for (interlaced, *_), run in groupby(frames, lambda f: (f.interlaced_frame, f.width, f.height)):
        if not interlaced:
            yield from run
            continue
        if not warned:
            warnings.warn(f"{path} is interlaced, and is deinterlaced", stacklevel=2)
        first, warned = next(run), True
        bwdif = Filter("bwdif", "mode=send_frame", first)
        for frame in chain([first], run, [None]):
            yield from bwdif(frame)

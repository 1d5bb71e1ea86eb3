"""Carrying all of a movie but its picture into a new one: streams, chapters and metadata."""

import heapq
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import av
from av.container import InputContainer, OutputContainer
from av.stream import Discard, Disposition

from torchdt.editing.timing import advanced
from torchdt.io.decoders.container import first_time, open_movie
from torchdt.io.sound.source import intact, sound_in
from torchdt.io.sound.tracks import encoded

_APPLE = "aac", "ac3", "alac", "eac3", "mp3"
_PCM = "pcm_s16le", "pcm_s24le", "pcm_s32le", "pcm_f32le", "pcm_s16be", "pcm_s24be"
# The codecs that players accept in each container.
COPIED_SOUND = {
    "mp4": (*_APPLE, "flac", "opus"),
    "mov": (*_APPLE, *_PCM),
    "webm": ("opus", "vorbis"),
    "matroska": (*_APPLE, *_PCM, "dts", "flac", "mp2", "opus", "vorbis"),
}
SUBTITLE_ENCODERS = {"mp4": "mov_text", "mov": "mov_text", "webm": "webvtt", "matroska": "ass"}
TEXT_SUBTITLES = "ass", "mov_text", "subrip", "text", "webvtt"
# Tags that describe how a file was encoded, and would be false of another.
ENCODING_TAGS = re.compile(
    r"(major_brand|minor_version|compatible_brands|encoder|software|vendor_id|alpha_mode|duration"
    r"|bps|number_of_\w+|_statistics_\w+)(-\w+)?"
)
# MP4 and MOV have a box for each of these. Other tags need QuickTime's table of keys.
BOXED_TAGS = {"album", "artist", "comment", "copyright", "creation_time", "date", "genre", "title"}
# MOV knows each language by only one of its codes.
MOV_LANGUAGES = {"deu": "ger", "ell": "gre", "fre": "fra", "nld": "dut", "swe": "sve", "zho": "chi"}
MAX_DISORDER = 10  # seconds by which a file may store one stream ahead of another


class Period(NamedTuple):
    """The part of a movie that is written, in seconds."""

    start: Fraction
    end: Fraction
    is_cut: bool
    """Whether the other streams end with it, or run on to their own end."""


def tags_of(owner: Any) -> dict[str, str]:
    """Return the metadata of a container or a stream that another encoding leaves true."""
    tags = {key.lower(): value for key, value in owner.metadata.items()}
    if "creation_time" in tags:  # MP4 may state it twice, and newer FFmpeg joins the two
        tags["creation_time"] = tags["creation_time"].partition(";")[0]
    return {key: value for key, value in tags.items() if not ENCODING_TAGS.fullmatch(key)}


def other_streams(movie: InputContainer, picture: av.VideoStream) -> list[Any]:
    """Return the streams beside the picture. A muxer makes those of timecode and chapters anew."""
    others = (s for s in movie.streams if s is not picture and s.discard != Discard.all)
    return [s for s in others if s.type != "data" or "timecode" not in s.metadata]


def timecode_of(movie: InputContainer) -> str | None:
    """Return the timecode of the first frame."""
    return next(filter(None, (tags_of(x).get("timecode") for x in (*movie.streams, movie))), None)


def start_of(source: Path, first_frame: Fraction) -> Fraction:
    """Return the time at which a movie begins. Only MP4 and Matroska count from 0."""
    with open_movie(source) as (movie, _):
        is_absolute = movie.format.name.startswith(("mov", "matroska"))
        start = 0 if is_absolute else movie.start_time or 0
    return min(first_frame, Fraction(start, av.time_base))


@contextmanager
def remuxed(
    source: Path, period: Period | None, sound: bool, output: OutputContainer
) -> Iterator[Iterator[Any]]:
    """A ``Track`` of all that the output can hold; without a ``period``, of nothing timed."""
    with open_movie(source) as (movie, picture), ExitStack() as stack:
        # A muxer holds all frames while it waits for a sparse stream, by default for 10 s.
        output.container_options["max_interleave_delta"] = str(av.time_base)
        _copy_tags(movie, picture, period, output)
        copies, tracks, name = {}, [], output.format.name
        for stream in other_streams(movie, picture):
            if stream.type == "attachment":
                if name == "matroska":
                    output.add_stream_from_template(stream)
                continue
            if period is None or (stream.type == "audio" and not sound):
                continue
            if _can_copy(stream, name, period):
                copies[stream] = output.add_stream_from_template(stream, opaque=True)
            elif stream.type == "audio" and (track := sound_in(source, stream)):
                seconds = period.end - period.start + _overhang(source, stream.index, period)
                blocks = track.blocks(period.start, seconds)
                tracks.append(stack.enter_context(encoded(track, blocks, seconds, output)))
            elif _codec_name(stream) in TEXT_SUBTITLES:
                stream.codec_context.open()
                copies[stream] = output.add_stream(
                    SUBTITLE_ENCODERS[name], time_base=stream.time_base
                )
                copies[stream].codec_context.subtitle_header = stream.codec_context.subtitle_header
            else:
                continue
            output.streams[-1].metadata.update(tags_of(stream))
            if name == "mov" and stream.language in MOV_LANGUAGES:
                output.streams[-1].metadata["language"] = MOV_LANGUAGES[stream.language]
            output.streams[-1].disposition = stream.disposition
        if copies and period:
            packets = intact(movie.demux(list(copies)), source)
            tracks.append(_copied(packets, copies, period, name in ("mp4", "mov")))
        yield heapq.merge(*tracks, key=lambda packet: packet.pts * Fraction(packet.time_base))


def _copy_tags(
    movie: InputContainer, picture: av.VideoStream, period: Period | None, output: OutputContainer
) -> None:
    """Copy the metadata, with the timecode and the chapters moved to the period."""
    video = output.streams.video[0]
    for target, owner in ((output, movie), (video, picture)):
        target.metadata.update({k: v for k, v in tags_of(owner).items() if k != "timecode"})
    if "movflags" in output.container_options and output.metadata.keys() - BOXED_TAGS:
        output.container_options["movflags"] += "+use_metadata_tags"
    if period is None:
        return
    if (timecode := timecode_of(movie)) and (rate := Fraction(picture.guessed_rate or 0)):
        skipped = period.start - first_time(picture)
        video.metadata["timecode"] = advanced(timecode, max(0, round(skipped * rate)), round(rate))
    chapters = []
    for chapter in movie.chapters():
        tick = Fraction(chapter["time_base"] or 1)
        start, end = round(period.start / tick), round(period.end / tick)
        chapter["start"] = max(0, chapter["start"] - start)
        chapter["end"] = (min(chapter["end"], end) if period.is_cut else chapter["end"]) - start
        chapters.append(chapter)
    output.set_chapters([chapter for chapter in chapters if chapter["start"] < chapter["end"]])


def _codec_name(stream: Any) -> str | None:
    return stream.codec_context.codec.canonical_name if stream.codec_context else None


def _can_copy(stream: Any, name: str, period: Period) -> bool:
    """Tell whether a format holds a stream as it is. Its muxer has the last word."""
    if stream.type == "audio" and _codec_name(stream) not in COPIED_SOUND[name]:
        return False
    if stream.type == "data" and not stream.name:  # it would be written under a false codec tag
        return False
    if stream.disposition & Disposition.attached_pic:
        return name == "mp4"
    if stream.type == "video" and period.start > first_time(stream):
        return False  # it may have no keyframe there
    try:
        with av.open(BytesIO(), "w", name) as trial:
            trial.add_stream_from_template(stream, opaque=True)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True


def _overhang(source: Path, index: int, period: Period) -> Fraction:
    """Return the seconds by which a stream is to outlast the picture."""
    if period.is_cut:
        return Fraction(0)
    with open_movie(source) as (movie, _):
        tick = Fraction(movie.streams[index].time_base or 0)
        packets = intact(movie.demux(index), source)
        return tick * sum(p.duration or 0 for p in packets if (p.pts or 0) * tick >= period.end)


def _copied(
    packets: Iterator[Any], copies: dict[Any, Any], period: Period, has_edit_list: bool
) -> Iterator[Any]:
    """Move packets to the period's start, and to their streams in the output."""
    latest: dict[Any, int] = {}
    for packet in packets:
        source, tick, target = packet.stream, Fraction(packet.time_base), copies[packet.stream]
        if source.disposition & Disposition.attached_pic:
            packet.pts = packet.dts = round(period.start / tick)
        if packet.pts is None or not packet.size:
            continue
        if source.type == "audio" and packet.pts <= latest.get(source, packet.pts - 1):
            continue
        latest[source], start = packet.pts, round(period.start / tick)
        pts, end = packet.pts - start, packet.pts + (packet.duration or 0) - start
        if period.is_cut:
            if packet.pts * tick > period.end + MAX_DISORDER:
                return
            if pts >= (stop := round(period.end / tick) - start):
                continue
            end = min(end, stop)
        if pts < 0 and not (source.type == "audio" and _primes(packet, pts, start, has_edit_list)):
            if source.type != "subtitle" or end <= 0:
                continue
            pts = 0
        dts = pts if source.type != "video" else None if packet.dts is None else packet.dts - start
        if _codec_name(target) != _codec_name(source):
            if not ((text := source.codec_context.decode2(packet)) and len(text)):
                continue
            packet = target.codec_context.encode_subtitle(text)
        packet.stream, packet.time_base = target, tick
        packet.pts, packet.dts, packet.duration = pts, dts, end - pts
        yield packet


def _primes(packet: Any, pts: int, start: int, has_edit_list: bool) -> bool:
    """Tell whether sound from before the start is kept, to prime the decoder.

    An edit list hides it, and Opus states its own lead-in. Otherwise it would delay the picture.
    """
    is_hidden = has_edit_list or (_codec_name(packet.stream) == "opus" and not start)
    return is_hidden and pts >= -2 * (packet.duration or 0)

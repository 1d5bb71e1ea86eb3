"""Seeking gives exactly the frames of a full decode, and decodes few others."""

import struct
import threading
import warnings
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdt as dt
from tests.support import data, water
from torchdt.io.decoders import index, movies
from torchdt.io.decoders.colour import UNSPECIFIED
from torchdt.io.read import Reader, count_frames, frames_within

FRAMES = 60
CONTAINERS = {
    "libx264": ["mp4", "mov", "mkv", "ts", "flv", "avi", "h264"],
    "libx265": ["mp4", "mkv", "ts"],
    "mpeg4": ["mp4", "mkv", "avi"],
    "mpeg2video": ["ts", "mpg", "mkv"],
    "libvpx": ["webm"],
    "libvpx-vp9": ["webm", "mp4"],
    "mjpeg": ["avi", "mov"],
    "ffv1": ["mkv"],
}
# x265's encoder overruns its buffers on frames of under 64 pixels a side.
PIXELS = (255 * water(FRAMES, (64, 64))).byte().permute(0, 2, 3, 1).contiguous().numpy()


class Recipe(NamedTuple):
    codec: str = "libx264"
    container: str = "mp4"
    gop: int = 10
    b_frames: int = 2
    open_gop: bool = False
    first: int = 0
    """The first timestamp, in frames. In MP4, a negative one makes an edit list hide frames."""
    variable_rate: bool = False
    extra: str = ""
    width: int = 64


def encode(path, recipe):
    params = f"open-gop={recipe.open_gop:d}:scenecut=0:b-adapt=0{recipe.extra}"
    options = {"g": str(recipe.gop), "bf": str(recipe.b_frames)} | {
        "libx264": {"x264-params": params},
        "libx265": {"x265-params": f"{params}:log-level=none:pools=none", "preset": "ultrafast"},
        "libvpx": {"cpu-used": "8"},
        "libvpx-vp9": {"cpu-used": "8"},
        "mjpeg": {"bf": "0"},
    }.get(recipe.codec, {})
    path = path.with_suffix(f".{recipe.container}")
    with av.open(path, "w") as container:
        stream = container.add_stream(recipe.codec, 25, options, width=recipe.width, height=64)
        stream.codec_context.pix_fmt = "yuvj420p" if recipe.codec == "mjpeg" else "yuv420p"
        for number, pixels in enumerate(PIXELS):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts = recipe.first + number + (number**2 // 40 if recipe.variable_rate else 0)
            frame.time_base = Fraction(1, 25)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def read(path, **selection):
    with warnings.catch_warnings(action="ignore"):
        return dt.read_video(path, dtype=torch.uint8, **selection)


def assert_every_start_is_right(path, forget=True):
    """With `forget`, no read profits from what an earlier one found out about the file."""
    whole = read(path)
    for start in range(len(whole)):
        if forget:
            index._entry_for.cache_clear()
        assert torch.equal(read(path, start=start, frames=2), whole[start : start + 2]), start
    assert count_frames(path) == len(whole)


@pytest.fixture
def decoded(monkeypatch):
    """The timestamps of the frames that leave the decoder."""
    seen, decode = [], movies._Decoder._decode

    def spy(decoder, packets):
        for frame in decode(decoder, packets):
            seen.append(frame.pts)
            yield frame

    monkeypatch.setattr(movies._Decoder, "_decode", spy)
    return seen


@st.composite
def recipes(draw):
    codec = draw(st.sampled_from(list(CONTAINERS)))
    container = draw(st.sampled_from(CONTAINERS[codec]))
    return Recipe(
        codec,
        container,
        gop=draw(st.sampled_from([12, 1, 5, 25])),
        b_frames=draw(st.sampled_from([3, 0, 1])),
        open_gop=draw(st.booleans()),
        first=draw(st.sampled_from([0, 30, -4, -17] if container in ("mp4", "mov") else [0, 30])),
        variable_rate=draw(st.booleans()),
    )


selections = st.tuples(st.integers(0, 42), st.sampled_from([None, 1, 5]), st.integers(1, 25))


@pytest.mark.slow
@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(recipes(), st.lists(selections, min_size=4, max_size=4))
def test_seeking_gives_the_frames_of_a_full_decode(tmp_path_factory, recipe, selections):
    path = encode(tmp_path_factory.mktemp("seek") / "clip", recipe)
    whole = read(path)
    index._entry_for.cache_clear()  # forget what the full decode found
    with warnings.catch_warnings(action="ignore"):
        assert dt.probe(path).frames == len(whole)
    for start, frames, step in selections:
        part = read(path, start=start, frames=frames, step=step)
        assert torch.equal(part, whole[start::step][:frames])


@pytest.mark.slow
@pytest.mark.parametrize(
    "recipe",
    [
        Recipe(),
        Recipe(open_gop=True, b_frames=3),
        Recipe(first=-14),
        Recipe(first=30, variable_rate=True),
        *(Recipe(container=name, open_gop=True) for name in ("mkv", "ts", "flv")),
        Recipe("libx265", open_gop=True),
        Recipe("mpeg2video", "ts"),
        Recipe("mpeg4", "avi", b_frames=0),
        Recipe("libvpx-vp9", "webm"),
        Recipe("mjpeg", "avi"),
    ],
    ids=str,
)
def test_a_late_start_decodes_at_most_one_gop_more(tmp_path, recipe, decoded):
    path = encode(tmp_path / "clip", recipe)
    assert_every_start_is_right(path)
    decoded.clear()
    read(path, start=42, frames=3)
    assert len(decoded) <= 1 + recipe.gop + recipe.b_frames + 3


def test_a_long_step_skips_whole_gops_and_counting_decodes_nothing(tmp_path, decoded):
    path = encode(tmp_path / "clip", Recipe(gop=5))
    assert (count_frames(path), frames_within(path, 10, 1).frames, decoded) == (FRAMES, 25, [])
    assert len(read(path, step=25)) == 3
    assert len(decoded) < 10


def test_intra_refresh_and_a_wrong_table_of_keyframes_are_read_right(tmp_path):
    assert_every_start_is_right(encode(tmp_path / "a", Recipe(extra=":intra-refresh=1")))
    path = encode(tmp_path / "b", Recipe(b_frames=0))
    path.write_bytes(
        path.read_bytes().replace(b"stss", b"free")
    )  # now every frame claims to be one
    assert_every_start_is_right(path)


def test_an_edit_list_of_several_parts_is_followed(tmp_path):
    path = encode(tmp_path / "clip", Recipe())
    content = bytearray(path.read_bytes())
    entries = struct.pack(">2Ii2Ii", 700, 512 * 5, 1 << 16, 900, 512 * 35, 1 << 16)
    start = content.rindex(b"elst") + 8
    content[start : start + 16] = struct.pack(">I", 2) + entries
    for box in (b"elst", b"edts", b"trak", b"moov"):  # each grows by one entry
        place = content.rindex(box) - 4
        struct.pack_into(">I", content, place, struct.unpack_from(">I", content, place)[0] + 12)
    path.write_bytes(content)
    assert len(read(path)) < 45
    assert_every_start_is_right(path)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["cut in mid-GOP", "joined", "truncated"])
def test_a_transport_stream_that_was_edited_as_bytes_is_read_right(tmp_path, change):
    path = encode(tmp_path / "clip", Recipe(container="ts", open_gop=True))
    content = path.read_bytes()
    cut = len(content) // 188 // 4 * 188
    edits = {"cut in mid-GOP": content[cut:], "joined": 2 * content, "truncated": content[:-cut]}
    path.write_bytes(edits[change])
    assert_every_start_is_right(path)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [Recipe(), Recipe("mjpeg", "mov"), Recipe("mpeg4")], ids=str)
@pytest.mark.parametrize("filler", [b"\0", b"\x7f"])
def test_a_destroyed_packet_shifts_the_numbers_as_in_a_full_decode(tmp_path, recipe, filler):
    path = encode(tmp_path / "clip", recipe)
    content = bytearray(path.read_bytes())
    with av.open(path) as container:
        packet = list(container.demux())[13]
    content[packet.pos : packet.pos + packet.size] = filler * packet.size
    path.write_bytes(content)
    assert len(read(path)) < FRAMES
    assert_every_start_is_right(path)


@pytest.mark.filterwarnings("ignore:.* is truncated or damaged")
def test_damage_that_only_decoding_shows_still_gives_whole_training_clips(tmp_path):
    (tmp_path / "sea").mkdir()
    path = encode(tmp_path / "sea/clip", Recipe("mjpeg", "mov"))
    content = bytearray(path.read_bytes())
    with av.open(path) as container:
        for packet in list(container.demux())[30:-1]:
            content[packet.pos + 3 : packet.pos + packet.size] = bytes(packet.size - 3)
    path.write_bytes(content)
    clips = dt.datasets.ClipFolder(tmp_path, 16, random_start=True)
    assert count_frames(path) == FRAMES
    assert [len(clips[0][0]) for _ in range(6)] == [16] * 6
    assert count_frames(path) == len(read(path)) == 30


@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
def test_frames_after_a_change_of_size_are_scaled_to_the_first(tmp_path, codec):
    small = encode(tmp_path / "a", Recipe(codec, "ts"))
    large = encode(tmp_path / "b", Recipe(codec, "ts", first=FRAMES + 2, width=80))
    with av.open(path := tmp_path / "joined.ts", "w") as joined:
        for part in (small, large):
            with av.open(part) as container:
                if part == small:
                    stream = joined.add_stream_from_template(container.streams.video[0])
                for packet in list(container.demux())[:-1]:
                    packet.stream = stream
                    joined.mux(packet)
    late = read(path, start=90)  # before any full decode, from which the reader would learn
    assert torch.equal(late, read(path)[90:])


def test_a_full_decode_that_loses_frames_overrules_the_index(tmp_path):
    source = encode(tmp_path / "whole", Recipe("libx265", gop=20))
    with av.open(source) as container, av.open(path := tmp_path / "gap.mp4", "w") as copy:
        stream = copy.add_stream_from_template(container.streams.video[0])
        for number, packet in enumerate(list(container.demux())[:-1]):
            packet.stream = stream
            if number != 21:
                copy.mux(packet)
    assert len(read(path)) < FRAMES - 1
    assert_every_start_is_right(path, forget=False)


def test_a_partial_index_grows_and_a_rewritten_file_gets_a_new_one(tmp_path, monkeypatch):
    monkeypatch.setattr(index, "MIN_SCAN", 8)
    monkeypatch.setattr(index, "MAX_REORDERING", 4)
    path = encode(tmp_path / "clip", Recipe())
    assert not index.frame_index(path, 10).is_complete
    assert frames_within(path, 0, 2).frames == 50
    assert torch.equal(read(path, start=55), read(path)[55:])
    assert_every_start_is_right(encode(path, Recipe(gop=7, first=-9)), forget=False)


@pytest.mark.parametrize("name", ["a.gif", "frames"])
def test_a_step_applies_to_animations_and_folders_too(tmp_path, name):
    dt.write_video(path := tmp_path / name, water())
    assert torch.equal(read(path, start=3, frames=4, step=5), read(path)[3::5][:4])


def test_a_start_past_the_end_and_a_step_below_one_are_refused_without_decoding(tmp_path, decoded):
    path = encode(tmp_path / "clip", Recipe())
    with pytest.raises(ValueError, match=r"start is 60, but .*clip\.mp4 has only 60 frames"):
        dt.read_video(path, start=60)
    with pytest.raises(ValueError, match="step must be at least 1, got 0"):
        dt.read_video(path, step=0)
    with pytest.raises(ValueError, match=r"`start` is 7s, but .*clip\.mp4 is only 2\.4 s long"):
        dt.workflows.synth(path, tmp_path / "a.mp4", start="7s")
    assert decoded == []


@pytest.mark.parametrize("recipe", [Recipe(), Recipe(container="avi")], ids=str)
def test_a_command_decodes_each_frame_once(tmp_path, recipe, decoded):
    path = encode(tmp_path / "clip", recipe)
    dt.workflows.synth(path, tmp_path / "a.mp4", method="ar", frames=2, stabilise=False)
    assert len(decoded) == FRAMES + 1  # the first one also gives the size


def test_two_threads_get_the_same_colours_from_one_untagged_hd_frame(tmp_path):
    with av.open(tmp_path / "a.mkv", "w") as container:
        stream = container.add_stream("ffv1", 25, width=1280, height=64, pix_fmt="yuv420p")
        red = av.VideoFrame.from_ndarray(np.full((64, 1280, 3), (200, 40, 90), np.uint8), "rgb24")
        frame = av.VideoFrame.from_ndarray(red.reformat(format="yuv420p").to_ndarray(), "yuv420p")
        container.mux(stream.encode(frame) + stream.encode())
    (frame,) = Reader(tmp_path / "a.mkv").decode()
    expected, done = frame.array(), threading.Event()

    def make_thumbnails():
        while not done.is_set():
            frame.thumbnail(16)

    (other := threading.Thread(target=make_thumbnails)).start()
    try:
        wrong = sum(not np.array_equal(frame.array(), expected) for _ in range(300))
    finally:
        done.set()
        other.join()
    assert wrong == 0
    # Conversions that overlap restore each other's temporary tags, which then stay.
    assert frame.array.func.__self__.frame.colorspace == UNSPECIFIED


@pytest.mark.clips
@pytest.mark.parametrize(
    "name",
    [
        *("footage/flag_closeup.mp4", "footage/lake_swan_handheld.mp4", "footage/snow_forest.mp4"),
        *("scenes/boats.mp4", "scenes/escalator.avi", "scenes/flame.mpg", "textures/fire.avi"),
        *("formats/alpha.webm", "reported/interlaced.mp4", "reported/one_bad_frame_of_100.avi"),
    ],
)
def test_real_files_give_the_frames_of_a_full_decode(name):
    path = data(name)
    whole = read(path, alpha=True)
    index._entry_for.cache_clear()
    for start, step in ((len(whole) // 2, 1), (len(whole) - 2, 1), (11, 37)):
        part = read(path, start=start, frames=4, step=step, alpha=True)
        assert torch.equal(part, whole[start::step][:4])
    assert count_frames(path) == len(whole)

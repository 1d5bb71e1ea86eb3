"""A movie that is damaged, or has rare colour tags, is never silently misread."""

import warnings

import av
import numpy as np
import pytest
import torch

import torchdt as dt
from tests.io.makers import with_sound
from tests.support import water
from torchdt.io.ffmpeg import packed_frame
from torchdt.io.read import count_frames

FRAMES = 30
WRITTEN = ["a.mp4", "a.mov", "a.webm", "a.mkv", "a.gif", "a.webp", "a.apng"]
CODECS = {
    "a.avi": ("mpeg4", "yuv420p"),
    "a.flv": ("libx264", "yuv420p"),
    "a.mpg": ("mpeg2video", "yuv420p"),
    "a.ts": ("libx264", "yuv420p"),
    "mjpeg.avi": ("mjpeg", "yuvj420p"),
    "prores.mov": ("prores_ks", "yuv422p10le"),
}


def encode(path, codec, frames, **tags):
    with av.open(path, "w") as container:
        options = {"x265-params": "lossless=1:log-level=none"} if codec == "libx265" else {}
        stream = container.add_stream(codec, 25, options, width=48, height=32, **tags)
        for frame in [*frames, None]:
            container.mux(stream.encode(frame))


def make(path):
    clip = 0.3 + 0.6 * water(FRAMES, (32, 48))
    if path.name in CODECS:
        frames = map(packed_frame, (255 * clip).byte().permute(0, 2, 3, 1).numpy())
        codec, layout = CODECS[path.name]
        encode(path, codec, frames, pix_fmt=layout)
    elif path.stem == "sound":
        with_sound(path, np.zeros((1, 16_000)), 8000, frames=FRAMES)
    else:
        dt.write_video(path, clip)
    return dt.read_video(path)


def outcome(read, path):
    """The result, and whether an error or a warning named the file."""
    with warnings.catch_warnings(record=True, action="always") as notes:
        try:
            return read(path), any(path.name in str(note.message) for note in notes)
        except ValueError as error:
            return None, path.name in str(error)


@pytest.mark.parametrize("name", [*WRITTEN, *CODECS, "sound.mkv", "sound.mp4"])
def test_a_truncated_file_is_reported(tmp_path, name):
    whole = make(path := tmp_path / name)
    content = path.read_bytes()
    for percent in range(5, 90, 7):
        path.write_bytes(content[: len(content) * percent // 100])
        video, is_reported = outcome(dt.read_video, path)
        if path.suffix in (".ts", ".mpg") and not is_reported:  # they state no length
            assert torch.cdist(video.flatten(1), whole.flatten(1), 1).amin(1).max() == 0, percent
        elif video is None or len(video) < FRAMES - 3:
            assert is_reported, percent
            assert outcome(dt.probe, path)[1], percent
        elif not is_reported:
            assert torch.equal(video, whole[: len(video)]), percent


@pytest.mark.slow
@pytest.mark.parametrize("name", [*WRITTEN, *CODECS])
@pytest.mark.parametrize("byte", [b"\0", b"\xff"])
def test_a_corrupt_file_gives_no_silently_black_frame(tmp_path, name, byte):
    make(path := tmp_path / name)
    content = path.read_bytes()
    for start in range(len(content) // 8, len(content) - 200, len(content) // 8):
        path.write_bytes(content[:start] + 200 * byte + content[start + 200 :])
        video, is_reported = outcome(dt.read_video, path)
        assert is_reported or video.mean((1, 2, 3)).min() > 0.1, start


def test_an_offset_beyond_any_file_is_reported(tmp_path):
    make(path := tmp_path / "a.mp4")
    content = path.read_bytes()
    start = content.index(b"moov") - 4
    path.write_bytes(content[:start] + b"\0\0\0\1free" + (2**62).to_bytes(8) + content[start:])
    assert outcome(dt.read_video, path) == (None, True)


@pytest.mark.parametrize(
    ("name", "codec", "bits"),
    [
        ("a.mp4", "libx265", 8),
        ("a.mp4", "libx265", 10),
        ("a.mkv", "ffv1", 8),
        ("a.mkv", "ffv1", 12),
    ],
)
@pytest.mark.parametrize("is_limited", [True, False])
def test_grey_follows_its_range_tag(tmp_path, name, codec, bits, is_limited):
    black, white = (16 << bits - 8, 235 << bits - 8) if is_limited else (0, 2**bits - 1)
    levels = np.linspace(black, white, 48).round()
    frame = av.VideoFrame(48, 32, layout := "gray" if bits == 8 else f"gray{bits}le")
    plane = np.frombuffer(memoryview(frame.planes[0]), np.uint8 if bits == 8 else "<u2")
    plane.reshape(32, -1)[:, :48] = levels
    encode(tmp_path / name, codec, [frame], pix_fmt=layout, color_range=1 if is_limited else 2)
    expected = (levels - black) / (white - black)
    assert dt.read_video(tmp_path / name)[0, 0, 0].numpy() == pytest.approx(expected, abs=2**-bits)


@pytest.mark.parametrize("matrix", [8, 10, 14])
@pytest.mark.parametrize("read", [dt.read_video, dt.probe, count_frames])
def test_a_matrix_that_ffmpeg_lacks_is_refused_by_name(tmp_path, matrix, read):
    planes = np.full((12, 48, 48), 99, np.uint8)
    frames = [av.VideoFrame.from_ndarray(frame, "yuv420p") for frame in planes]
    encode(tmp_path / "a.mp4", "libx264", frames, colorspace=matrix)
    with pytest.raises(ValueError, match=rf"a\.mp4 has a colour matrix .* code {matrix}"):
        read(tmp_path / "a.mp4")

"""Files as cameras and editors save them, generated here."""

import struct
import subprocess
import sys
import zlib
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from PIL import Image, ImageCms
from torch.testing import assert_close

import torchdt as dt
from tests.support import data, read_clip, water
from torchdt.analysis.clip import Playback
from torchdt.cli import main
from torchdt.io.read import Reader
from torchdt.io.write import write_clip


def read(path):
    return read_clip(path, 0, None, torch.clone)


def encode(path, times, layout="gray", values=None):
    """Write lossless frames at those milliseconds."""
    with av.open(path, "w") as container:
        stream = container.add_stream("ffv1", 25, width=16, height=16, pix_fmt=layout)
        stream.codec_context.time_base = Fraction(1, 1000)
        for time in times:
            frame = av.VideoFrame(16, 16, layout)
            for plane in frame.planes:
                plane.update(np.full(plane.buffer_size // 2, values or 0, np.uint16))
            frame.pts, frame.time_base = time, Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


@pytest.mark.parametrize(
    ("matrix", "shown"),
    [
        ((0, 1, -1, 0), lambda v: v.rot90(-1, (2, 3))),  # a phone held upright
        ((0, -1, 1, 0), lambda v: v.rot90(1, (2, 3))),
        ((-1, 0, 0, -1), lambda v: v.rot90(2, (2, 3))),
        ((-1, 0, 0, 1), lambda v: v.flip(3)),
        ((0, 1, 1, 0), lambda v: v.mT),
    ],
)
def test_the_display_matrix_turns_and_mirrors(tmp_path, matrix, shown):
    def packed(a, b, c, d):  # ISO 14496-12, the track header
        return struct.pack(">9i", a << 16, b << 16, 0, c << 16, d << 16, 0, 0, 0, 1 << 30)

    path = tmp_path / "a.mp4"
    dt.write_video(path, water(3))
    stored, (movie, track) = dt.read_video(path), path.read_bytes().split(b"tkhd")
    path.write_bytes(movie + b"tkhd" + track.replace(packed(1, 0, 0, 1), packed(*matrix), 1))
    assert torch.equal(dt.read_video(path), shown(stored))


def test_a_variable_rate_gives_its_mean_and_a_notice(tmp_path):
    encode(tmp_path / "a.mkv", [200 * (i // 2) + 20 * (i % 2) for i in range(101)])
    with pytest.warns(UserWarning, match="variable frame rate"):
        video, playback = read(tmp_path / "a.mkv")
    assert (len(video), float(playback.fps)) == (101, pytest.approx(10, abs=0.15))


@pytest.mark.parametrize("claimed", [0, 3])
def test_a_wrong_frame_count_in_the_header_is_not_believed(tmp_path, claimed):
    path = tmp_path / "a.avi"
    with av.open(path, "w") as container:
        stream = container.add_stream("ffv1", 25, width=16, height=16, pix_fmt="gray")
        for level in range(20):
            frame = av.VideoFrame.from_ndarray(np.full((16, 16), level, np.uint8), "gray")
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    content = bytearray(path.read_bytes())
    for chunk, offset in ((b"avih", 24), (b"strh", 40)):
        struct.pack_into("<I", content, content.index(chunk) + offset, claimed)
    path.write_bytes(content)
    with av.open(path) as container:
        assert container.streams.video[0].frames == claimed
    assert_close(dt.read_video(path)[:, 0, 0, 0] * 255, torch.arange(20.0))


def test_ten_bit_video_and_sixteen_bit_colour_keep_their_precision(tmp_path):
    levels = []
    for level in (500, 501):
        encode(tmp_path / "a.mkv", [0], "gbrp10le", level)
        levels.append(dt.read_video(tmp_path / "a.mkv").mean())
    assert_close(torch.stack(levels), torch.tensor([500, 501]) / 1023, atol=2e-4, rtol=0)

    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    header, row = struct.pack(">2I5B", 6, 6, 16, 2, 0, 0, 0), struct.pack(">3H", 1000, 1001, 60000)
    chunks = (b"IHDR", header), (b"IDAT", zlib.compress((b"\0" + row * 6) * 6)), (b"IEND", b"")
    (tmp_path / "b.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*c) for c in chunks))
    colour = dt.read_video(tmp_path / "b.png")[0, :, 0, 0]
    assert_close(colour * 65535, torch.tensor([1000.0, 1001, 60000]), atol=0.1, rtol=0)


@pytest.mark.parametrize(("disposal", "kept"), [(1, 1), (2, 0)])
def test_partial_gif_frames_build_on_what_is_left_of_the_last(tmp_path, disposal, kept):
    frames = [Image.new("P", (12, 12), 0) for _ in range(2)]
    for index, frame in enumerate(frames):
        frame.putpalette([0, 255, 0, 255, 0, 0, 0, 0, 255])  # transparent, red, blue
        frame.paste(index + 1, (6 * index, 0, 6 * index + 6, 6))
    options = {"transparency": 0, "disposal": disposal, "optimize": False}
    frames[0].save(tmp_path / "a.gif", save_all=True, append_images=frames[1:], **options)
    second = dt.read_video(tmp_path / "a.gif")[1]
    assert second[:, [2, 2, 9], [2, 9, 9]].T.tolist() == [[kept, 0, 0], [0, 0, 1], [0, 0, 0]]


def test_a_colour_profile_is_followed(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = profile.replace(b"rXYZ", b"____").replace(b"bXYZ", b"rXYZ").replace(b"____", b"bXYZ")
    Image.new("RGB", (6, 6), (255, 0, 0)).save(tmp_path / "a.png", icc_profile=swapped)
    colour = dt.read_video(tmp_path / "a.png")[0, :, 0, 0]
    assert_close(colour, torch.tensor([0.0, 0, 1]), atol=0.02, rtol=0)


def test_non_square_pixels_are_not_resampled_and_reach_the_commands_output(tmp_path):
    write_clip(tmp_path / "a.mp4", water(), Playback(aspect=Fraction(2)), False)
    with pytest.raises(SystemExit):
        main(["synth", str(tmp_path / "a.mp4"), "-o", str(tmp_path / "b.mp4"), "--frames", "3"])
    with av.open(tmp_path / "b.mp4") as container:
        stream = container.streams.video[0]
        assert (
            stream.codec_context.width,
            stream.codec_context.height,
            stream.sample_aspect_ratio,
        ) == (28, 20, 2)


def test_a_protocol_or_a_playlist_is_not_followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dt.write_video("a.mp4", water())
    for name in ("file:a.mp4", "concat:a.mp4|a.mp4", (tmp_path / "a.mp4").as_uri()):
        with pytest.raises(FileNotFoundError):
            dt.read_video(name)
    Path("list.mp4").write_text("ffconcat version 1.0\nfile a.mp4\n")
    with pytest.raises(ValueError, match="not a readable video"):
        dt.read_video("list.mp4")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux gives it")
def test_memory_follows_the_frames_asked_for(tmp_path):
    dt.write_video(tmp_path / "a.mp4", torch.zeros(1, 1, 1, 1).expand(1000, 3, 256, 256))
    script = f"""
import re, torchdt as dt
def peak(): return int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
dt.read_video({str(tmp_path / "a.mp4")!r}, frames=1)
before = peak()
dt.read_video({str(tmp_path / "a.mp4")!r}, start=980, frames=16)
print(peak() - before)"""
    kilobytes = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert int(kilobytes.stdout) < 80_000  # of the 786,000 that all frames take


@pytest.mark.clips
def test_both_exif_orientations_of_a_real_photo_show_the_same():
    one, six = (dt.read_video(data(f"formats/exif_orientation_{n}.jpg")) for n in (1, 6))
    assert (one - six).abs().median() < 0.02


def test_the_poster_of_an_animated_png_is_no_frame(tmp_path):
    poster, *frames = (Image.new("L", (8, 8), level) for level in (255, 51, 102))
    poster.save(tmp_path / "a.png", save_all=True, append_images=frames, default_image=True)
    assert dt.read_video(tmp_path / "a.png")[:, 0, 0, 0].tolist() == pytest.approx([0.2, 0.4])


@pytest.mark.parametrize("width", [40, 360])
def test_a_thumbnail_at_full_size_is_the_frame(tmp_path, width):
    dt.write_video(tmp_path / "a.mp4", dt.examples.water(3, (30, width)))
    for frame in Reader(tmp_path / "a.mp4").decode():
        assert (frame.thumbnail(360) == frame.array()).all()

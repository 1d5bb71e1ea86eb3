"""Traits that users' files have: first in files made here, then in the reported ones."""

import warnings
from fractions import Fraction
from io import BytesIO

import av
import numpy as np
import pytest
import torch
from PIL import Image, PngImagePlugin

import torchdt as dt
from tests.support import data, water


def pictures(count=20, size=(32, 48)):
    return [
        Image.fromarray(f) for f in (255 * water(count, size)).byte().permute(0, 2, 3, 1).numpy()
    ]


def encode(path, codec, frames, *, first=0, options=None, title=None, layout="yuv420p"):
    with av.open(path, "w") as container:
        container.metadata["title"] = title or ""
        stream = container.add_stream(codec, 25, options, pix_fmt=layout)
        stream.codec_context.width, stream.codec_context.height = frames[0].size
        stream.metadata["title"] = title or ""
        for index, image in enumerate(frames):
            frame = av.VideoFrame.from_image(image)
            frame.pts = first + index
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize("name", ["a.avi", "a.mkv", "a.mp4"])
def test_tags_may_have_any_encoding(tmp_path, name):
    path = encode(tmp_path / name, "mpeg4", pictures(), title="Caf?!")
    path.write_bytes(path.read_bytes().replace(b"Caf?!", "Café!".encode("latin-1")))
    assert len(dt.read_video(path)) == 20


@pytest.mark.parametrize("name", ["a.mkv", "a.flv", "a.ts", "a.mp4"])
def test_a_late_start_is_no_damage(tmp_path, name):
    info = dt.probe(encode(tmp_path / name, "libx264", pictures(), first=25))
    assert (info.frames, info.fps) == (20, 25)


@pytest.mark.parametrize("name", ["a.mp4", "a.ts"])
def test_interlaced_video_loses_its_combs_and_keeps_its_frames(tmp_path, name):
    fields = np.zeros((20, 64, 128, 3), np.uint8)
    for time, field in enumerate(fields):
        field[:, 5 * time : 5 * time + 24] = 255
    woven = fields[::2].copy()
    woven[:, 1::2] = fields[1::2, 1::2]
    options = {"crf": "4", "x264-params": "tff=1"}
    path = encode(tmp_path / name, "libx264", list(map(Image.fromarray, woven)), options=options)
    with pytest.warns(UserWarning, match="is interlaced"):
        video, info = dt.read_video(path), dt.probe(path)
    assert (len(video), info.fps) == (10, 25)
    combs = np.abs(np.diff(woven / 255, axis=1)).mean()
    assert video.diff(dim=2).abs().mean() < combs / 10


@pytest.mark.parametrize(
    ("codec", "layout", "least"),
    [("mjpeg", "yuvj420p", 39), ("png", "rgb24", 39), ("libx264", "yuv420p", 28)],
)
def test_one_bad_frame_costs_no_more_than_what_is_built_on_it(tmp_path, codec, layout, least):
    options = {"g": "10", "bf": "0"} if codec == "libx264" else {}
    path = encode(tmp_path / "a.mov", codec, pictures(40), options=options, layout=layout)
    whole, content = dt.read_video(path), bytearray(path.read_bytes())
    with av.open(path) as container:
        packet = list(container.demux())[13]
        content[packet.pos : packet.pos + packet.size] = b"\x7f" * packet.size
    path.write_bytes(content)
    with pytest.warns(UserWarning, match="damaged"):
        video = dt.read_video(path)
    assert least <= len(video) < 40
    assert all((whole == frame).flatten(1).all(1).any() for frame in video)


@pytest.mark.parametrize("name", ["a.gif", "a.png", "a.webp"])
@pytest.mark.parametrize("held", [0, -1])
def test_a_held_end_does_not_change_the_rate(tmp_path, name, held):
    (first, *rest), delays = pictures(), [40] * 20
    delays[held] = 2000
    first.save(tmp_path / name, save_all=True, append_images=rest, duration=delays)
    assert dt.probe(tmp_path / name).fps == 25


def test_an_animated_png_has_its_exact_rate(tmp_path):
    dt.write_video(tmp_path / "a.apng", water(), fps=Fraction(30000, 1001))
    assert dt.probe(tmp_path / "a.apng").fps == Fraction(30000, 1001)


def test_jpegs_in_a_row_are_a_video_but_a_photo_with_a_preview_is_not(tmp_path):
    def jpeg(image):
        image.save(file := BytesIO(), "JPEG")
        return file.getvalue()

    (tmp_path / "a.mjpeg").write_bytes(b"".join(map(jpeg, pictures())))
    (tmp_path / "a.jpg").write_bytes(jpeg(pictures()[0]) + jpeg(pictures()[0].reduce(2)))
    assert [len(dt.read_video(tmp_path / name)) for name in ("a.mjpeg", "a.jpg")] == [20, 1]


def test_a_png_may_hold_megabytes_of_text(tmp_path):
    (text := PngImagePlugin.PngInfo()).add_itxt("XML:com.adobe.xmp", "history " * 500_000, zip=True)
    pictures()[0].save(tmp_path / "a.png", pnginfo=text)
    pictures()[0].save(tmp_path / "b.png")
    assert torch.equal(dt.read_video(tmp_path / "a.png"), dt.read_video(tmp_path / "b.png"))


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.webp", "a.avif", "a.tga", "a.bmp"])
@pytest.mark.parametrize("kept", [0.02, 0.5])
@pytest.mark.filterwarnings("ignore:Truncated File Read")
def test_every_error_names_the_file(tmp_path, name, kept):
    pictures()[0].save(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=name):
        dt.read_video(path)


@pytest.mark.clips
@pytest.mark.parametrize(
    ("name", "frames", "fps", "colour", "notice"),
    [
        ("alpha.avif", 1, 25, (200, 100, 50, 128), None),
        ("apng_30fps.png", 30, 30, None, None),
        ("display_p3.mov", 10, 25, (200, 100, 50, 255), None),
        ("hlg.mov", 10, 25, (200, 100, 50, 255), "HDR"),
        ("interlaced.mp4", 50, 25, None, "interlaced"),
        ("large_metadata.png", 1, 25, None, None),
        ("last_frame_held.gif", 20, 25, None, None),
        ("latin1_title.avi", 50, 25, None, None),
        ("one_bad_frame_of_100.avi", 99, 25, None, "damaged"),
        ("profile_16bit.png", 1, 25, None, None),
        ("profile_16bit.tif", 1, 25, (100, 200, 50, 255), None),
        ("profile_8bit.tif", 1, 25, (100, 200, 50, 255), None),
        ("prores4444_alpha.mov", 10, 25, (200, 100, 50, 128), None),
        ("raw_50_frames.mjpeg", 50, 25, None, None),
        ("starts_at_one_second.mkv", 25, 25, None, None),
    ],
)
def test_a_reported_file_gives_its_right_result(name, frames, fps, colour, notice):
    path = data(f"reported/{name}")
    with warnings.catch_warnings(record=True, action="always") as caught:
        video = dt.read_video(path, alpha=True)
    assert [notice in str(warning.message) for warning in caught] == ([True] if notice else [])
    with warnings.catch_warnings(action="ignore"):
        assert (len(video), dt.probe(path).fps) == (frames, fps)
    if colour:
        assert (255 * video.mean((0, 2, 3))).tolist() == pytest.approx(
            colour, abs=10 if notice else 2
        )

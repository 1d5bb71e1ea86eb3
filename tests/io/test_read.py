import subprocess
import sys
import warnings
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

import torchdt as dt
from tests.support import data, read_clip, water


@pytest.mark.parametrize(("tag", "red", "blue"), [(1, 0.2126, 0.0722), (6, 0.299, 0.114)])
@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("bits", [8, 10])
def test_colours_follow_the_tagged_standard(tmp_path, tag, red, blue, full, bits):
    r, g, b = 0.8, 0.3, 0.1
    y = red * r + (1 - red - blue) * g + blue * b
    u, v = (b - y) / (2 - 2 * blue), (r - y) / (2 - 2 * red)
    levels = (
        [255 * y, 128 + 255 * u, 128 + 255 * v]
        if full
        else [16 + 219 * y, 128 + 224 * u, 128 + 224 * v]
    )
    layout = "yuv444p" if bits == 8 else "yuv444p10le"
    with av.open(tmp_path / "a.mkv", "w") as container:
        stream = container.add_stream("ffv1", 25, width=32, height=32, pix_fmt=layout)
        frame = av.VideoFrame(32, 32, layout)
        for target in (stream.codec_context, frame):
            target.colorspace, target.color_range = tag, 1 + full
        for plane, level in zip(frame.planes, levels, strict=True):
            values = np.frombuffer(plane, np.uint8 if bits == 8 else np.uint16)
            plane.update(np.full_like(values, round(level * 2 ** (bits - 8))))
        container.mux(stream.encode(frame) + stream.encode())
    colour = dt.read_video(tmp_path / "a.mkv")[0, :, 8, 8]
    assert_close(colour, torch.tensor([r, g, b]), atol=3 / 255, rtol=0)


def test_start_frames_and_size_select_and_rescale(tmp_path):
    dt.write_video(tmp_path / "a.mkv", water())
    whole = dt.read_video(tmp_path / "a.mkv")
    assert torch.equal(dt.read_video(tmp_path / "a.mkv", start=5, frames=3), whole[5:8])
    small = dt.read_video(tmp_path / "a.mkv", size=(10, 14))
    assert_close(small, torch.nn.functional.avg_pool2d(whole, 2), atol=0.05, rtol=0)
    with pytest.raises(ValueError, match="only 24 frames"):
        dt.read_video(tmp_path / "a.mkv", start=24)


def test_folder_is_read_in_natural_order_without_strays(tmp_path):
    for index in range(1, 11):
        Image.new("L", (6, 5), index).save(tmp_path / f"{index}.{'PNG' if index % 2 else 'png'}")
    for stray in (".DS_Store", "Thumbs.db", "._1.png"):
        (tmp_path / stray).write_text("stray")
    assert_close(dt.read_video(tmp_path)[:, :, 0, 0] * 255, torch.arange(1.0, 11).view(10, 1))
    Image.new("L", (7, 5)).save(tmp_path / "11.png")
    with pytest.raises(ValueError, match=r"11\.png is 7x5"):
        dt.read_video(tmp_path)


def test_exif_orientation_transparency_and_sixteen_bits(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6  # turn clockwise
    Image.fromarray(np.uint8([[255] * 16] * 4 + [[0] * 16] * 4)).save(tmp_path / "a.jpg", exif=exif)
    upright = dt.read_video(tmp_path / "a.jpg")[0, 0]
    assert_close(upright, torch.tensor([[0.0] * 4 + [1] * 4] * 16), atol=0.05, rtol=0)
    Image.new("RGBA", (6, 6), (255, 0, 0, 51)).save(tmp_path / "b.png")
    assert_close(dt.read_video(tmp_path / "b.png")[0, :, 0, 0], torch.tensor([0.2, 0, 0]))
    Image.fromarray(np.full((6, 6), 1000, np.uint16)).save(tmp_path / "c.png")
    assert_close(dt.read_video(tmp_path / "c.png"), torch.full((1, 1, 6, 6), 1000 / 65535))


def test_values_outside_the_range_of_their_type_are_refused(tmp_path):
    Image.fromarray(np.full((6, 6), 255, np.float32)).save(tmp_path / "a.tif")
    with pytest.raises(ValueError, match="rescale it"):
        dt.read_video(tmp_path / "a.tif")


@pytest.mark.parametrize("name", ["a b.mp4", "%d.mp4", "%03d.png", "pipe:0.mp4", "море海.mkv"])
def test_any_name_is_a_plain_file(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    dt.write_video(name, water(1))
    assert Path(name).is_file()
    assert dt.read_video(name).shape == (1, 3, 20, 28)


@pytest.mark.parametrize(
    ("content", "error", "message"),
    [
        (None, FileNotFoundError, "does not exist"),
        (b"", ValueError, "is empty"),
        (b"plain text\n" * 50, ValueError, "not a readable video"),
    ],
)
def test_unreadable_file_is_named(tmp_path, content, error, message):
    if content is not None:
        (tmp_path / "a.mp4").write_bytes(content)
    with pytest.raises(error, match=rf"a\.mp4 .*{message}"):
        dt.read_video(tmp_path / "a.mp4")


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.webm", "a.gif", "a.png", "a.jpg"])
def test_truncated_file_gives_a_warning_and_true_frames_or_an_error(tmp_path, name):
    path = tmp_path / name
    dt.write_video(path, water(1 if name[2:] in ("png", "jpg") else 40, (64, 64)))
    whole = dt.read_video(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    if name[2:] in ("png", "jpg"):
        with pytest.raises(ValueError, match="not a readable"):
            dt.read_video(path)
    else:
        with pytest.warns(UserWarning, match="truncated"):
            part = dt.read_video(path)
        assert torch.equal(part, whole[: len(part)])


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="counts handles as Linux does")
@pytest.mark.parametrize("name", ["a.mp4", "a.gif"])
def test_abandoned_reads_leak_no_handles(tmp_path, name):
    dt.write_video(tmp_path / name, water())
    before = len(list(Path("/proc/self/fd").iterdir()))
    for _ in range(200):
        dt.read_video(tmp_path / name, frames=2)
    assert len(list(Path("/proc/self/fd").iterdir())) <= before


@pytest.mark.slow
def test_abandoned_reads_do_not_deadlock_while_pyav_logs(tmp_path):
    """Older torchvision sets a log level on import. A deadlock holds the GIL, hence the process."""
    dt.write_video(tmp_path / "a.mp4", water(40, (96, 128)))
    code = (
        "import av, torchdt; av.logging.set_level(av.logging.ERROR)\n"
        "for _ in range(300): torchdt.read_video('a.mp4', frames=2)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=120)


@pytest.mark.clips
@pytest.mark.parametrize(
    ("name", "shape", "fps", "notice"),
    [
        ("formats/alpha.webm", (150, 3, 200, 200), 30, None),
        ("formats/anim.webp", (42, 3, 245, 245), 14.84, None),
        ("formats/exif_orientation_6.jpg", (1, 3, 1200, 1800), 25, None),
        ("formats/iphone14_hevc10_dolbyvision_rot90.MOV", (4, 3, 1280, 720), 30, "HDR"),
        ("formats/rgb16.png", (1, 3, 32, 32), 25, None),
        ("formats/vfr_3026x1386.mp4", (63, 3, 1386, 3026), 7.22, "variable frame rate"),
        ("formats/vp9_odd_161x121.webm", (30, 3, 121, 161), 29.97, None),
        ("scenes/escalator.avi", (198, 3, 130, 160), 15, None),
        ("scenes/flame.mpg", (89, 3, 240, 320), 30, None),
    ],
)
def test_real_files_have_the_shape_and_rate_that_a_player_shows(name, shape, fps, notice):
    shapes = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _, playback = read_clip(
            data(name), 0, None, lambda f: shapes.append(f.shape) or f[:, :1, :1].clone()
        )
    assert (len(shapes), *shapes[0]) == shape
    assert float(playback.fps) == pytest.approx(fps, abs=0.02)
    assert [notice in str(warning.message) for warning in caught] == ([True] if notice else [])

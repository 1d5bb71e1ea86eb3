import weakref
from fractions import Fraction

import av
import pytest
import torch
from PIL import Image, ImageSequence

import torchdt as dt
from tests.support import read_clip, water
from torchdt.analysis.clip import Playback
from torchdt.io.write import write_clip

NAMES = ["a.mp4", "a.mov", "a.webm", "a.mkv", "a.gif", "a.webp", "a.apng", "frames"]


def playback(path):
    return read_clip(path, 0, None, lambda frame: frame)[1]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("channels", [1, 3])
def test_every_format_reads_back(tmp_path, name, channels):
    clip = water(12, (32, 48))[:, :channels]
    dt.write_video(tmp_path / name, iter(clip))
    back = dt.read_video(tmp_path / name)
    assert back.shape[0::2] == clip.shape[0::2]
    assert (back - clip).abs().mean() < 0.02
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("name", "frames"), [("a.mkv", 5), ("a.apng", 5), ("frames", 5), ("a.png", 1)]
)
@pytest.mark.parametrize("channels", [1, 3])
def test_lossless_formats_are_exact(tmp_path, name, frames, channels):
    clip = torch.randint(256, (frames, channels, 33, 47), dtype=torch.uint8)
    dt.write_video(tmp_path / name, clip)
    assert torch.equal(dt.read_video(tmp_path / name), clip / 255)


def test_values_are_clamped_and_the_input_is_untouched(tmp_path):
    clip = torch.tensor([-0.25, 0, 1, 1.25, 0.2]).expand(1, 1, 5, 5).clone().requires_grad_()
    dt.write_video(tmp_path / "a.png", clip)
    assert torch.equal(dt.read_video(tmp_path / "a.png"), clip.clamp(0, 1))
    assert clip.max() == 1.25


@pytest.mark.parametrize("name", ["a.mp4", "a.webm"])
def test_files_are_tagged_bt709_and_hold_its_values(tmp_path, name):
    dt.write_video(tmp_path / name, torch.tensor([1.0, 0, 0]).view(3, 1, 1).expand(3, 3, 32, 32))
    with av.open(tmp_path / name) as container:
        frame = next(container.decode(video=0))
    assert (frame.colorspace, frame.color_range) == (1, 1)
    planes = frame.to_ndarray()
    assert planes[0, 0] == pytest.approx(16 + 219 * 0.2126, abs=1.5)
    assert planes[32, 0] == pytest.approx(128 - 112 * 0.2126 / (1 - 0.0722), abs=1.5)


def test_odd_size_is_kept_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="odd size"):
        dt.write_video(tmp_path / "a.mp4", water(3, (47, 33)))
    assert dt.read_video(tmp_path / "a.mp4").shape == (3, 3, 47, 33)


@pytest.mark.parametrize("name", ["a.mp4", "a.webm", "a.mkv", "a.webp", "a.apng"])
@pytest.mark.parametrize("fps", [29.97, Fraction(30000, 1001), 7.5, 24])
def test_rate_reads_back(tmp_path, name, fps):
    dt.write_video(tmp_path / name, water(30), fps=fps)
    assert float(playback(tmp_path / name).fps) == pytest.approx(float(fps), abs=0.01)


def test_pixel_aspect_reads_back(tmp_path):
    write_clip(tmp_path / "a.mp4", water(), Playback(aspect=Fraction(12, 11)), False)
    assert playback(tmp_path / "a.mp4").aspect == Fraction(12, 11)


def test_thirty_gif_frames_last_a_second_and_loop(tmp_path):
    dt.write_video(tmp_path / "a.gif", water(15).repeat_interleave(2, 0), fps=30)
    with Image.open(tmp_path / "a.gif") as image:
        assert image.info["loop"] == 0
        delays = [frame.info["duration"] for frame in ImageSequence.Iterator(image)]
    assert (len(delays), sum(delays)) == (30, 1000)
    assert playback(tmp_path / "a.gif").fps == 30


@pytest.mark.parametrize("name", NAMES)
def test_only_a_few_frames_are_held(tmp_path, name):
    made = []

    def frames():
        for _ in range(30):
            assert sum(reference() is not None for reference in made) <= 2
            made.append(weakref.ref(frame := torch.rand(3, 16, 16)))
            yield frame

    dt.write_video(tmp_path / name, frames())
    assert len(made) == 30


@pytest.mark.parametrize("name", NAMES)
def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path, name):
    def interrupted():
        yield from water()
        raise KeyboardInterrupt

    dt.write_video(tmp_path / name, water(3))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        dt.write_video(tmp_path / name, water())
    with pytest.raises(KeyboardInterrupt):
        dt.write_video(tmp_path / name, interrupted(), overwrite=True)
    assert len(dt.read_video(tmp_path / name)) == 3
    dt.write_video(tmp_path / name, water(2), overwrite=True)
    assert len(dt.read_video(tmp_path / name)) == 2
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_folder_of_other_files_is_never_replaced(tmp_path):
    (tmp_path / "1.png").mkdir()
    with pytest.raises(IsADirectoryError, match="choose another name"):
        dt.write_video(tmp_path, water(), overwrite=True)


@pytest.mark.parametrize(
    ("name", "frames", "fps", "message"),
    [
        ("a.xyz", water(), 25, "suffix must be one of"),
        ("a.png", water(), 25, "holds one frame"),
        ("a.mp4", [], 25, "empty"),
        ("a.mp4", water()[None], 25, "one video at a time"),
        ("a.mp4", water().movedim(1, -1), 25, "channels-last"),
        ("a.mp4", water()[:, :2], 25, "1, 3 or 4 channels"),
        ("a.mp4", [torch.zeros(3, 8, 8), torch.zeros(3, 8, 6)], 25, r"frames\[1\] has shape"),
        ("a.mp4", water() / 0, 25, "infinite"),
        ("a.mp4", water(), 0, "fps must lie between"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(tmp_path, name, frames, fps, message):
    with pytest.raises(ValueError, match=message):
        dt.write_video(tmp_path / name, frames, fps=fps)
    assert not list(tmp_path.iterdir())

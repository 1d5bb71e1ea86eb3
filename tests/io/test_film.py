"""Files from film, VFX tools and phones."""

import warnings
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.io.makers import cropped_movie, motion_photo, write_image
from tests.support import data, water


def to_light(x):
    return torch.where(x <= 0.04045, x / 12.92, ((x + 0.055) / 1.055) ** 2.4)


def sequence(folder, clip, suffix, **options):
    folder.mkdir(parents=True)
    for index, frame in enumerate(clip):
        write_image(folder / f"shot.{1001 + index}{suffix}", frame, **options)
    return folder


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize(("precision", "error"), [("float", 1e-5), ("half", 1e-3)])
def test_exr_is_linear_and_premultiplied(tmp_path, channels, precision, error):
    clip = 0.1 + 0.9 * torch.rand(3, channels, 9, 11)
    light = (
        torch.cat([to_light(clip[:, :3]) * clip[:, 3:], clip[:, 3:]], 1)
        if channels == 4
        else to_light(clip)
    )
    folder = sequence(tmp_path / "a", light, ".exr", format=precision)
    assert_close(dt.read_video(folder, alpha=channels == 4), clip, atol=error, rtol=0)
    assert dt.probe(folder)[:2] == (3, (9, 11))


def test_highlights_are_rolled_off_alike_in_every_frame_of_a_sequence(tmp_path):
    light = torch.full((70, 3, 8, 8), 0.9)
    light[67, :, 0, :4] = torch.tensor([2, 8, torch.inf, torch.nan])
    with pytest.warns(UserWarning, match="is HDR, and is tone-mapped"):
        video = dt.read_video(sequence(tmp_path / "a", light, ".exr", format="float"))
    assert torch.equal(video[0, :, 1:], video[67, :, 1:])
    assert video[0].max() < video[67, 0, 0, 0] < video[67, 0, 0, 1] < 1
    assert video.isfinite().all()


@pytest.mark.parametrize(("layout", "bits"), [("rgb24", 8), ("gbrp10le", 10), ("rgb48be", 16)])
def test_integer_dpx_holds_display_values_whatever_its_tag(tmp_path, layout, bits):
    clip = torch.rand(2, 3, 8, 12)
    folder = sequence(tmp_path / "a", clip, ".dpx", layout=layout)
    assert (folder / "shot.1001.dpx").read_bytes()[801] == 2  # linear
    assert_close(dt.read_video(folder), clip, atol=1.5 / 2**bits, rtol=0)
    assert_close(dt.read_video(folder / "shot.1001.dpx"), clip[:1], atol=1.5 / 2**bits, rtol=0)


@pytest.mark.parametrize(
    "options", [{}, {"byteorder": ">"}, {"planarconfig": "separate"}, {"compression": "zlib"}]
)
def test_a_float_tiff_is_read_as_it_is(tmp_path, options):
    frame, path = torch.rand(3, 9, 11), tmp_path / "a.tif"
    array = frame if "planarconfig" in options else frame.permute(1, 2, 0)
    tifffile.imwrite(path, array.numpy(), photometric="rgb", **options)
    assert torch.equal(dt.read_video(tmp_path)[0], frame)
    tifffile.imwrite(path, 9 * array.numpy(), photometric="rgb", **options)
    with pytest.raises(ValueError, match=r"a\.tif holds values from"):
        dt.read_video(path)


def test_film_sequences_are_single_clips_of_a_dataset_and_of_a_batch(tmp_path):
    for suffix in (".exr", ".dpx"):
        sequence(tmp_path / "in/sea" / suffix[1:], water(6), suffix)
    assert len(dt.datasets.ClipFolder(tmp_path / "in", 6)) == 2
    dt.workflows.batch(tmp_path / "in", tmp_path / "out", frames=3, method="ar")
    assert sorted(p.name for p in (tmp_path / "out/sea").iterdir()) == ["dpx.mp4", "exr.mp4"]


@pytest.mark.parametrize("name", ["a.mov", "a.webm"])
def test_a_containers_crop_is_applied(tmp_path, name):
    expected = cropped_movie(path := tmp_path / name)
    assert_close(dt.read_video(path), expected, atol=0.01, rtol=0)
    assert_close(dt.read_video(path, start=10), expected[10:], atol=0.01, rtol=0)
    dt.workflows.synth(path, tmp_path / "b.mkv", frames=2, method="ar")
    assert dt.probe(path).size == dt.probe(tmp_path / "b.mkv").size == (26, 32)


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4"])
def test_the_largest_video_stream_is_read(tmp_path, name):
    with av.open(tmp_path / name, "w") as container:
        streams = [container.add_stream("mpeg4", 25, width=w, height=16) for w in (16, 48, 32)]
        streams[0].disposition = av.stream.Disposition.default
        for stream in streams:
            frame = av.VideoFrame.from_ndarray(
                np.zeros((16, stream.codec_context.width, 3), np.uint8)
            )
            container.mux([*stream.encode(frame), *stream.encode()])
    with pytest.warns(UserWarning, match="3 video streams, and the one of 48x16"):
        assert dt.read_video(tmp_path / name).shape[-1] == 48


def numbered(folder, names):
    for level, name in enumerate(names):
        dt.write_video(folder / name, torch.full((1, 1, 4, 4), level / 255))


def levels(folder):
    return (255 * dt.read_video(folder).mean((1, 2, 3))).round().int().tolist()


@pytest.mark.parametrize(
    ("numbers", "gap"), [([1, 2, 3, 7, 8], "4 to 6"), ([10, 20, 30, 50], "40,")]
)
def test_a_gap_is_named(tmp_path, numbers, gap):
    numbered(tmp_path, [f"v2_f{n}_1080p.png" for n in numbers])
    with pytest.warns(UserWarning, match=f"lacks frames {gap}"):
        assert len(levels(tmp_path)) == len(numbers)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("s.{:04}.depth.png", "s.{:04}.png"),
        ("a_{}.png", "b_{}.png"),
        ("cam1_{:02}.png", "cam2_{:02}.png"),
        ("s_010.{:04}.png", "s_020.{:04}.png"),
        ("{}.bmp", "{}.png"),
        ("shot_1_{:02}.png", "shot_2_{:02}.png"),
        ("f{:02}_0.png", "f{:02}_1.png"),
        ("f{:04}.png", "f{:03}.png"),
    ],
)
def test_of_two_sequences_the_longer_or_else_the_first_is_read(tmp_path, first, second):
    (folder := tmp_path / "sea/shot").mkdir(parents=True)
    numbered(folder, [pattern.format(n) for pattern in (first, second) for n in (1, 2, 3)])
    with pytest.warns(
        UserWarning, match=f"{first.format(1)} to .* is read, and not {second.format(1)}"
    ):
        assert levels(folder) == [0, 1, 2]
    dt.write_video(folder / second.format(4), torch.zeros(1, 1, 4, 4))
    with pytest.warns(UserWarning, match="several sequences"):
        assert levels(folder) == [3, 4, 5, 0]
    assert dt.datasets.ClipFolder(tmp_path).samples == [(folder, 0)]


def test_many_short_takes_are_told_apart_by_take(tmp_path):
    numbered(tmp_path, [f"take{take}_{n:03}.png" for take in range(1, 6) for n in (1, 2, 3)])
    with pytest.warns(UserWarning, match="take1_001.png to take1_003.png is read"):
        assert levels(tmp_path) == [0, 1, 2]


@pytest.mark.parametrize(
    "names",
    [
        ["a1.png", "a2.png", "b3.png", "b4.png"],
        ["10.png", "20.png", "30.png"],
        ["1.png", "17.png", "48.png", "50.png"],
        [f"at_12-{m:02}-{s:02}.png" for m in (0, 1) for s in (0, 1, 2)],
        [f"{s}.{ms:03}.png" for s in (0, 1) for ms in (0, 40, 80)],
        ["cat.png", "dog.png"],
    ],
)
def test_other_folders_are_read_whole_and_in_silence(tmp_path, names):
    numbered(tmp_path, names)
    assert levels(tmp_path) == list(range(len(names)))


def test_read_video_gives_a_motion_photos_still_and_a_dataset_its_video(tmp_path):
    (tmp_path / "sea").mkdir()
    clip = motion_photo(path := tmp_path / "sea/a.jpg")
    with pytest.warns(UserWarning, match="motion photo, and its still is read"):
        assert len(dt.read_video(path)) == 1
    with pytest.warns(UserWarning, match="its video is used"):
        dataset = dt.datasets.ClipFolder(tmp_path, len(clip))
    assert torch.equal(dataset[0][0], clip)


@pytest.mark.parametrize("name", ["a.gif", "a.webp", "a.apng"])
def test_an_animation_keeps_real_time_by_dropping_frames(tmp_path, name):
    with pytest.warns(UserWarning, match="cannot play 240 frames a second"):
        dt.write_video(tmp_path / name, water(120, (8, 8)), fps=240)
    info = dt.probe(tmp_path / name)
    assert info.frames / info.fps == pytest.approx(0.5, abs=0.02)


@pytest.mark.clips
@pytest.mark.parametrize(
    ("name", "shape", "notice"),
    [
        ("exr_frames", (12, 32, 48), None),
        ("dpx_frames", (12, 32, 48), None),
        ("float_tiff_frames", (8, 32, 48), None),
        ("clean_aperture.mov", (60, 64, 80), None),
        ("two_streams.mkv", (60, 64, 96), "2 video streams"),
        ("frames_with_gap", (41,), "21 to 39"),
        ("two_sequences", (20,), "depth"),
    ],
)
def test_a_reported_file_gives_its_right_result(name, shape, notice):
    with warnings.catch_warnings(record=True, action="always") as said:
        video = dt.read_video(data(f"reported/{name}"))
    assert video[:, 0].shape[: len(shape)] == shape
    assert [notice in str(warning.message) for warning in said] == [True] * bool(notice)
    if Path(name).name.endswith("_frames"):
        assert video[0].mean() == pytest.approx(0.355, abs=0.002)

from fractions import Fraction

import numpy as np
import pytest
from PIL import Image

import torchdt as dt
from tests.support import data, water


@pytest.mark.parametrize(
    ("name", "fps"), [("a.mp4", Fraction(30000, 1001)), ("a.gif", 20), ("a.webm", 12), ("a", 25)]
)
def test_probe_finds_what_was_written(tmp_path, name, fps):
    dt.write_video(tmp_path / name, water(7), fps=fps)
    info = dt.probe(tmp_path / name)
    assert (info.frames, info.size, info.fps, info.alpha) == (7, (20, 28), fps, False)
    assert type(info.fps) is type(info.aspect) is Fraction


@pytest.mark.parametrize(("level", "alpha"), [(255, False), (254, True)])
def test_alpha_means_a_transparent_pixel_in_any_frame(tmp_path, level, alpha):
    for index in range(3):
        pixels = np.full((6, 8, 4), 255, np.uint8)
        pixels[0, 0, 3] = level if index == 1 else 255
        Image.fromarray(pixels).save(tmp_path / f"{index}.png")
    assert dt.probe(tmp_path).alpha is alpha


def test_a_file_that_is_no_video_is_named(tmp_path):
    (tmp_path / "text.mp4").write_text("not a video")
    with pytest.raises(ValueError, match=r"text\.mp4 is not a readable video"):
        dt.probe(tmp_path / "text.mp4")


@pytest.mark.clips
@pytest.mark.filterwarnings("ignore:.* is HDR")
def test_probe_sees_rotation_transparency_and_the_pixels_shape():
    assert dt.probe(data("formats/iphone14_hevc10_dolbyvision_rot90.MOV")).size == (1280, 720)
    assert dt.probe(data("formats/alpha.webm")).alpha
    assert dt.probe(data("formats/sar_2x1.mp4")).aspect == 2

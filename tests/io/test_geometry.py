"""Pixels keep their shape, and colour keeps its place."""

from fractions import Fraction

import av
import numpy as np
import pytest
import torch

import torchdt as dt
from tests.support import water
from torchdt.analysis.clip import Playback
from torchdt.io.write import Encoding, write_clip
from torchdt.io.yuv import SITINGS, siting_of


def spot(frames=3):
    """Grey, with a blue spot around row 16 and column 30."""
    rows, columns = torch.meshgrid(torch.arange(32), torch.arange(64), indexing="ij")
    clip = torch.full((frames, 3, 32, 64), 0.4)
    clip[:, 2] += 0.45 * torch.exp(-((rows - 16) ** 2 + (columns - 30) ** 2) / 32)
    return clip


def centre_of_colour(clip):
    blue = (clip[0, 2] - clip[0, 0] - 0.05).relu()
    profiles = blue.sum(1), blue.sum(0)
    return [float((p * torch.arange(len(p))).sum() / p.sum()) for p in profiles]


@pytest.mark.parametrize(
    ("suffix", "alpha"), [(".mp4", False), (".mov", False), (".webm", False), (".webm", True)]
)
def test_colour_stays_in_place_over_round_trips(tmp_path, suffix, alpha):
    clip = torch.cat([spot(), torch.ones(3, int(alpha), 32, 64)], 1)
    for trip in range(3):
        dt.write_video(path := tmp_path / f"{trip}{suffix}", clip, alpha=alpha)
        clip = dt.read_video(path, alpha=alpha)
    assert centre_of_colour(clip) == pytest.approx([16, 30], abs=0.25)


@pytest.mark.parametrize("siting", SITINGS)
@pytest.mark.parametrize("name", ["b.mp4", "b.webm"])
def test_a_clips_own_planes_keep_their_siting(tmp_path, siting, name):
    with av.open(source := tmp_path / "a.mp4", "w") as container:
        options = {"chroma_sample_location": siting, "crf": "4"}
        stream = container.add_stream("libx264", 25, options, width=64, height=32)
        stream.codec_context.colorspace = 1
        for pixels in (255 * spot(20)).byte().permute(0, 2, 3, 1):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels))
            container.mux(stream.encode(frame.reformat(format="yuv420p", dst_colorspace="ITU709")))
        container.mux(stream.encode())
    with av.open(source) as container:
        assert siting_of(next(container.decode(video=0))) == siting
    dt.workflows.synth(source, tmp_path / name, method="patch", layout="fixed", frames=8, seed=0)
    expected = centre_of_colour(dt.read_video(source))
    assert centre_of_colour(dt.read_video(tmp_path / name)) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("name", ["a.webm", "a.mkv", "a.gif", "a.webp", "a.apng", "frames"])
@pytest.mark.parametrize(
    ("aspect", "size", "centre"),
    [(Fraction(2), (32, 128), [16, 60.5]), (Fraction(2, 3), (48, 64), [24.25, 30])],
)
def test_a_format_without_a_pixel_aspect_is_resampled(tmp_path, name, aspect, size, centre):
    with pytest.warns(UserWarning, match=f"resampled to {size[1]}x{size[0]}"):
        write_clip(tmp_path / name, spot(), Playback(aspect=aspect), False)
    info = dt.probe(tmp_path / name)
    assert (info.size, info.aspect) == (size, 1)
    assert centre_of_colour(dt.read_video(tmp_path / name)) == pytest.approx(centre, abs=0.3)


def test_resampling_keeps_alpha_and_depth(tmp_path):
    clip = torch.full((1, 4, 8, 8), 0.301)
    with pytest.warns(UserWarning, match="resampled"):
        write_clip(
            tmp_path / "a.png", clip, Playback(aspect=Fraction(2)), False, Encoding(True, 16)
        )
    back = dt.read_video(tmp_path / "a.png", alpha=True)
    torch.testing.assert_close(back, torch.full((1, 4, 8, 16), 0.301), atol=1e-4, rtol=0)


def test_a_clips_own_planes_are_resampled_too(tmp_path):
    write_clip(tmp_path / "a.mp4", water(20, (32, 48)), Playback(aspect=Fraction(4, 3)), False)
    flags = {"method": "patch", "layout": "fixed", "frames": 8, "seed": 0}
    dt.workflows.synth(tmp_path / "a.mp4", tmp_path / "b.mp4", **flags)
    with pytest.warns(UserWarning, match="resampled to 64x32"):
        dt.workflows.synth(tmp_path / "a.mp4", tmp_path / "b.webm", **flags)
    expected = dt.read_video(tmp_path / "b.mp4", size=(32, 64))
    assert (dt.read_video(tmp_path / "b.webm") - expected).abs().mean() < 0.02

from pathlib import Path

import pytest
import torch

import torchdt as dt
from tests.support import correlation, ring, seeded
from torchdt import metrics


@pytest.fixture(autouse=True)
def _files(run):
    dt.write_video("fire.mkv", dt.examples.fire(40, (48, 48), generator=seeded()))
    dt.write_video("ring.png", ring(96))
    dt.write_video("rings.mkv", ring(96).expand(12, 3, -1, -1) * torch.rand(3, 1, 1))


def test_a_grey_drawing_becomes_a_loop_of_its_size_also_from_a_saved_model(run):
    run("synth fire.mkv -o a.mkv --guide ring.png --frames 30 --loop --seed 1")
    video = dt.read_video("a.mkv")
    assert video.shape == (30, 3, 96, 96)
    assert correlation(video.mean((0, 1)), ring(96)) > 0.6
    assert 0.7 < metrics.seam(video) < 1.4
    run("fit fire.mkv -o m.safetensors --layout free --patch-size 24")
    run("synth m.safetensors -o b.mkv --guide ring.png --frames 30 --loop --seed 1")
    assert torch.equal(dt.read_video("b.mkv"), video)


def test_a_moving_guide_sets_the_length_and_size_stretches_it(run):
    run("batch fire.mkv -o out --guide rings.mkv --size 120x64 --format mkv")
    assert dt.probe("out/fire.mkv.mkv")[:2] == (12, (64, 120))
    dt.write_video("rings.mkv", ring(64).expand(9, 3, -1, -1), overwrite=True)
    again = "batch fire.mkv -o out --guide rings.mkv --size 120x64 --format mkv"
    assert "not made with these flags" in run(again, status=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fire.mkv --guide nowhere.png", "nowhere.png does not exist"),
        ("fire.mkv --guide ring.png --method ar", "--guide needs --method patch"),
        ("fire.mkv --guide rings.mkv --frames 13", "has 12 frames"),
        ("ring.png --guide rings.mkv", "rings.mkv is in colour"),
        ("fire.mkv --guide ring.png --layout fixed", "makes frames of 48x48 only"),
        ("fire.mkv --layout rows --size 64x64", "makes frames 48 pixels high only"),
    ],
)
def test_a_mistake_is_named(run, arguments, message):
    assert message in run(f"synth {arguments} -o out.mp4", status=2)
    assert not Path("out.mp4").exists()

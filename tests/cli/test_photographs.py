"""`--arrow`, and `--drift` on a still."""

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.flow.test_flow_texture import grain, lower_half, measured_flow
from tests.support import data, shore
from torchdt.analysis.kinds import is_scenic_still
from torchdt.analysis.stats import ClipStats


@pytest.fixture(autouse=True)
def photo(run):
    dt.write_video("photo.png", grain())
    dt.write_video("mask.png", lower_half().float()[None, None])


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--arrow 20,70,45,70", (1, 0)),
        ("--arrow 20,70,45,70 --arrow 90,80,115,80 --fps 50 --period 20", (0.5, 0)),
        ("--drift 0.5,-1", (0.5, -1)),
        ("--arrow 20,70,45,70 --drift 0,1 --speed 1.5", (1.5, 1)),
    ],
)
def test_a_direction_makes_a_still_a_loop(run, flags, expected):
    said = run(f"synth photo.png --mask mask.png -o a.mkv --loop --frames 32 {flags}")
    assert "note" not in said
    video = dt.read_video("a.mkv")
    assert (video[..., :48, :] == dt.read_video("photo.png")[..., :48, :]).all()
    assert_close(
        measured_flow(video, lower_half()), torch.tensor(expected).float(), atol=0.2, rtol=0
    )


def test_arrows_follow_crop_and_scale_and_are_saved(run):
    part = "--crop 40x60+80+30 --scale 2"
    run(f"fit photo.png -o m.safetensors --mask mask.png --arrow 100,60,125,60 {part}")
    model = dt.load("m.safetensors")
    assert type(model) is dt.FlowTexture
    assert_close(model.flow[:, 60, 40], torch.tensor([2.0, 0]))
    run("synth m.safetensors -o a.webp --size 40x60")
    assert dt.probe("a.webp")[:2] == (250, (60, 40))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "needs a direction: --arrow or --drift"),
        ("--arrow 1,2,3", "expected four numbers"),
        ("--arrow 1,70,nan,4", "expected four numbers"),
        ("--arrow 200,70,210,70", "200,70,210,70 starts outside the picture, which is 128x96"),
        ("--arrow 20,10,30,10", "20,10,30,10 starts outside the mask"),
        ("--arrow 20,70,20,70", "ends where it starts"),
        ("--arrow 20,70,30,70 --method ar", "needs --method flow"),
        ("--arrow 20,70,30,70 --block 9", "--block"),
    ],
)
def test_a_missing_or_bad_direction_is_refused(run, flags, message):
    said = run(f"synth photo.png --mask mask.png -o a.mp4 {flags}", status=2)
    assert message in " ".join(said.replace("│", "").split())


def test_a_still_scene_gets_a_notice_and_a_texture_none(run):
    dt.write_video("scene.png", shore(1, (96, 128)))
    assert "--mask and --arrow" in run("synth scene.png -o a.png")
    assert "--arrow" not in run("synth photo.png -o b.png")


@pytest.mark.clips
def test_real_photographs_are_scenes_and_real_textures_are_not():
    for paths, expected in (
        (data("photos").glob("*.jpg"), True),
        (data("stills").iterdir(), False),
    ):
        for path in paths:
            assert is_scenic_still(ClipStats(dt.read_video(path))) is expected, path.name

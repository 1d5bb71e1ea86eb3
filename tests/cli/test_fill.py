import pytest
import torch

import torchdt as dt


@pytest.fixture
def mask(run):
    mask = torch.zeros(30, 1, 32, 48)
    mask[..., 10:20, 20:30] = 1
    dt.write_video("mask.png", mask[:1])
    dt.write_video("mask.mkv", mask)
    dt.write_video("short.mkv", mask[:5])
    dt.write_video("small.png", mask[:1, :, :16])
    return mask.bool()


@pytest.mark.parametrize("name", ["mask.png", "mask.mkv"])
def test_fill_changes_the_hole_alone(run, mask, name):
    run(f"fill clip.mkv --mask {name} -o out.mkv --start 3 --grow 1")
    changed = (dt.read_video("out.mkv") != dt.read_video("clip.mkv", start=3)).any((0, 1))
    assert changed[9:21, 19:31].all()
    assert changed.sum() == 12 * 12


def test_a_thin_scratch_is_removed_when_rescaled_and_an_empty_mask_gets_a_notice(run):
    scratch = torch.zeros(1, 1, 64, 64)
    dt.write_video("none.png", scratch)
    scratch[..., 31] = 1
    dt.write_video("scratch.png", scratch)
    dt.write_video("still.png", 0.2 + scratch)
    run("fill still.png --mask scratch.png --scale 0.25 -o a.png")
    assert (dt.read_video("a.png") - 0.2).abs().max() < 0.005
    assert "no white pixel" in run("fill still.png --mask none.png -o b.png")


def test_size_extends_the_borders(run):
    run("fill clip.mkv --size 60x40 -o out.mkv")
    assert torch.equal(dt.read_video("out.mkv")[..., 4:36, 6:54], dt.read_video("clip.mkv"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "needs --mask"),
        ("--mask small.png --scale 24x16", "the mask is 48x16 but the video is 48x32"),
        ("--mask short.mkv", "the mask has 5 frames"),
        ("--mask mask.png --crop 4x4+22+12", "covers the whole video"),
    ],
)
def test_a_mistake_is_named(run, mask, arguments, message):
    assert message in run(f"fill clip.mkv -o out.mp4 {arguments}", status=2)

"""`--mask`, `--exclude` and `--tileable`."""

from pathlib import Path

import pytest
import torch
from PIL import Image
from torch.nn.functional import pad

import torchdt as dt
from tests.support import crossing, redness, shaken, valley, water, with_disc
from torchdt import metrics
from torchdt.ops.morphology import dilate, erode

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")


def write_mask(path, mask):
    dt.write_video(path, mask.float().view(-1, 1, *mask.shape[-2:]), overwrite=True)


def box(size, rows, columns):
    mask = torch.zeros(size, dtype=torch.bool)
    mask[slice(*rows), slice(*columns)] = True
    return mask


def moving(path):
    return dt.read_video(path).diff(dim=0).abs().amax((0, 1)) > 0


def test_a_mask_of_any_size_follows_crop_scale_and_bars_and_is_saved(run):
    dt.write_video("in.mkv", pad(0.1 + water(30, (64, 96)), (0, 0, 8, 8)))
    write_mask("m.png", box((160, 192), (64, 128), (80, 160)))
    flags = "--mask m.png --crop 64x80+32+0 --scale 2"
    run(f"synth in.mkv -o a.mkv {flags} --frames 20 --seed 1")
    moves = moving("a.mkv")
    top = (moves.shape[0] - 128) // 2
    expected = box(moves.shape, (top + 48, top + 112), (16, 96))
    assert moves[erode(expected, 3)].all()
    assert not moves[~dilate(expected, 4)].any()
    run(f"fit in.mkv -o m.safetensors {flags}")
    run("synth m.safetensors -o b.mkv --frames 20 --seed 1")
    assert torch.equal(dt.read_video("a.mkv"), dt.read_video("b.mkv"))
    assert "apply to clips only" in run("synth m.safetensors -o c.mkv --mask m.png", status=2)


def test_a_mask_may_be_erased_from_a_frame(run):
    frame = (dt.read_video("clip.mkv")[0] * 255).round().byte().permute(1, 2, 0)
    mask = box(frame.shape[:2], (4, 20), (6, 26))
    Image.fromarray(torch.cat([frame, 255 * (~mask).byte()[..., None]], 2).numpy()).save("m.png")
    run("synth clip.mkv -o a.mkv --mask m.png --frames 20")
    assert torch.equal(moving("a.mkv"), mask)


@pytest.mark.slow
def test_masks_that_are_painted_on_the_first_frame_follow_the_stabilisation(run):
    clip = shaken(with_disc(valley(), 90, 76, 8), 0.02)[0]
    dt.write_video("in.mkv", clip)
    write_mask("first.png", redness(clip[0]) > 0.1)
    write_mask("all.mkv", redness(clip) > 0.1)
    assert "stabilised" in run("fit in.mkv -o m.safetensors --mask first.png")
    model = dt.load("m.safetensors")
    (top, left), (height, width) = model.mask.corner, model.mask.weight.shape
    disc = redness(model.mask.still)
    assert (
        disc[top : top + height, left : left + width] * (model.mask.weight > 0)
    ).sum() > 0.97 * (disc[70:].sum() + disc[60:70, 70:].sum())
    for name in ("first.png", "all.mkv"):
        run(f"synth in.mkv -o a.mkv --exclude {name} --frames 30 --force")
        assert redness(dt.read_video("a.mkv"))[:, 66:].max() < 0.1


def test_auto_excludes_what_crosses_also_in_a_batch(run):
    Path("clips").mkdir()
    dt.write_video("clips/in.mkv", crossing())
    run("batch clips -o out --exclude auto --frames 90 --format mkv")
    assert redness(dt.read_video("out/in.mkv.mkv")).max() < 0.05
    assert "no transient object" in run("synth clip.mkv -o a.mkv --exclude auto --frames 2")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--mask square.png", "must match in aspect ratio"),
        ("--exclude square.png", "must match in aspect ratio"),
        ("--mask black.png", "is empty"),
        ("--exclude white.png", "covers the whole of every frame"),
        ("--mask clip.mkv", "must be one image"),
        ("--mask absent.png", "absent.png"),
        ("--mask white.png --guide white.png", "cannot keep a --mask"),
    ],
)
def test_a_bad_mask_is_refused(run, flags, message):
    size = dt.probe("clip.mkv").size
    write_mask("square.png", box((40, 40), (5, 30), (5, 30)))
    write_mask("black.png", torch.zeros(size))
    write_mask("white.png", torch.ones(size))
    assert message in run(f"synth clip.mkv -o a.mkv {flags}", status=2)
    assert not Path("a.mkv").exists()


def test_tileable_gets_the_patch_model_unless_a_quilt_option_is_given(run):
    dt.write_video("in.mkv", valley(30, (48, 64)))
    assert "method patch, layout free" in run("synth in.mkv -o a.mkv --tileable --frames 20")
    assert metrics.seam(dt.read_video("a.mkv"), "height") < 1.5
    assert "method quilt" in run("synth in.mkv -o b.mkv --tileable --block 12 --frames 2")
    assert type(dt.fit(water(), tileable=True)) is dt.Quilt

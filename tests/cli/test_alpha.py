import pytest
import torch
from PIL import Image

import torchdt as dt
from tests.support import METHODS, plume, water


@pytest.fixture
def smoke(run):
    dt.write_video("smoke", plume(60), alpha=True)


def assert_no_fringe(video):
    """The plume has one colour, so any other would show over white or over black."""
    assert (video[:, 3] < 0.02).float().mean() > 0.1 < (video[:, 3] > 0.3).float().mean()
    error = (video[:, :3] - plume(1)[:, :3].amax((2, 3), keepdim=True)).abs().amax(1)
    assert error[video[:, 3] > 0.02].max() < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_every_method_loops_smoke_without_a_fringe(run, smoke, method):
    run(f"synth smoke -o out.webm --alpha --loop --frames 40 --seed 0 --method {method}")
    video = dt.read_video("out.webm", alpha=True)
    assert_no_fringe(video)
    assert 0.5 < dt.metrics.motion(video[:, 3:], plume(60)[:, 3:]) < 1.5


def test_a_sheet_holds_a_loops_frames_row_by_row(run, smoke):
    run("synth smoke -o sheet.png --alpha --sheet 6x4 --seed 0")
    run("synth smoke -o loop --alpha --loop --frames 24 --seed 0")
    sheet, loop = (dt.read_video(name, alpha=True) for name in ("sheet.png", "loop"))
    cells = [cell for row in sheet.chunk(4, 2) for cell in row.chunk(6, 3)]
    assert torch.equal(torch.cat(cells), loop)
    assert_no_fringe(loop)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "synth model.safetensors --frames 9",
        "synth smoke --frames 9 --scale 0.7",
        "synth smoke --frames 9 --guide smoke",
        "mix smoke smoke --frames 9",
        "between smoke/00000.png smoke/00008.png --frames 9",
        "fill smoke --length 9 --size 56x64",
    ],
)
def test_every_command_keeps_alpha_or_says_how_to(run, smoke, command):
    run("fit smoke -o model.safetensors --alpha")
    run(f"{command} -o out.apng --alpha --seed 0")
    assert_no_fringe(dt.read_video("out.apng", alpha=True))
    assert "--alpha keeps its transparency" in run(f"{command} -o out.mkv")
    assert not dt.probe("out.mkv").alpha


def test_a_batch_makes_sheets_and_knows_them_from_opaque_ones(run, smoke):
    dt.write_video("smoke.mkv", plume(30), alpha=True)
    command = "batch smoke.mkv -o out --format png --sheet 3x2"
    run(f"{command} --alpha")
    assert dt.probe("out/smoke.mkv.png")[:4] == (1, (128, 144), 25, True)
    assert "not made with these flags" in run(command, status=2)


def test_webp_is_a_still_unless_motion_is_asked_for(run):
    for flags, frames in {"": 1, "--frames 7": 7, "--seconds 1": 12, "--loop": 250}.items():
        run(f"synth clip.mkv -o out.webp --force --method ar {flags}")
        with Image.open("out.webp") as image:
            assert image.n_frames == frames


def test_bits_reach_the_file(run):
    run("synth clip.mkv -o out --frames 2 --method ar --bits 16")
    assert len(dt.read_video("out")[:, 0].unique()) > 1000


@pytest.mark.parametrize("width", [2, 8])
def test_a_texture_between_black_bars_is_still_a_texture(run, width):
    dt.write_video("bars.mkv", torch.nn.functional.pad(water(40, (64, 96)), (0, 0, width, width)))
    said = run("synth bars.mkv -o out.mkv --frames 9 --size 150x100")
    assert f"cropped to 96x64+0+{width}" in said
    assert "texture" in said


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("clip.mkv -o out.mp4 --alpha", "with --alpha: the suffix must be one of .webm"),
        ("clip.mkv -o out.mp4 --bits 16", "at 16 --bits"),
        ("clip.mkv -o out.png --bits 9", "must be 8, 10, 12 or 16"),
        ("clip.mkv -o out.mp4 --sheet 2x2", "as a --sheet"),
        ("clip.mkv -o out.png --sheet 2x2 --frames 5", "makes 4 frames"),
        ("clip.mkv -o out.png --sheet 8", "COLUMNSxROWS"),
        ("clip.mkv -o out.png --sheet 400x1", "over the limit of 16,384"),
        ("clip.mkv -o out.jpg --size 70000x2 --method spot", "cannot write out.jpg"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(run, tmp_path, arguments, message):
    assert message in run(f"synth {arguments}", status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["clip.mkv"]


def test_a_hole_erased_from_a_transparent_frame_is_no_larger_than_what_was_erased(run, smoke):
    clip = dt.read_video("smoke", frames=4, alpha=True)
    erased = clip[:1].clone()
    erased[:, 3, 40:50, 20:30] = 0
    dt.write_video("mask.png", erased, alpha=True)
    run("fill smoke --length 4 --mask mask.png -o out --alpha")
    changed = (dt.read_video("out", alpha=True) != clip)[:, 3].any(0)
    assert changed.sum() == changed[40:50, 20:30].sum()
    assert changed[40:50, 20:30][clip[0, 3, 40:50, 20:30] > 0].float().mean() > 0.9

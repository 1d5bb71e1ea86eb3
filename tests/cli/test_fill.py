import pytest
import torch
from PIL import Image

import torchdt as dt
from tests.support import data, redness, seeded, shaken, valley, water, with_disc


@pytest.fixture
def mask(run):
    mask = torch.zeros(30, 1, 32, 48)
    mask[..., 10:20, 20:30] = 1
    dt.write_video("mask.png", mask[:1])
    dt.write_video("mask.mkv", mask)
    dt.write_video("short.mkv", mask[:5], fps=12)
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
        ("--mask mask.png --grow 1000000000", "over the limit of 8,192"),
        ("--mask mask.png --crop 4x4+22+12", "covers the whole video"),
    ],
)
def test_a_mistake_is_named(run, mask, arguments, message):
    assert message in run(f"fill clip.mkv -o out.mp4 {arguments}", status=2)


def painted(mode, background, paint):
    image = Image.new(mode, (48, 32), background)
    image.paste(paint, (20, 10, 30, 20))
    return image


def erased(paint=(0, 0, 0, 0)):
    frame = dt.read_video("clip.mkv", frames=1, alpha=True, dtype=torch.uint8)[0]
    frame[:, 10:20, 20:30] = torch.tensor(paint).view(4, 1, 1)
    return Image.fromarray(frame.permute(1, 2, 0).numpy())


def two_labels(mode, background, first, second):
    image = painted(mode, background, first)
    image.paste(second, (20, 10, 25, 20))
    return image


@pytest.mark.parametrize(
    ("make", "doubt"),
    [
        (lambda: painted("RGB", 0, (128, 0, 0)).quantize(), None),
        (lambda: painted("RGB", 0, (0, 0, 255)), None),
        (lambda: painted("L", 0, 1), None),
        (lambda: painted("I;16", 0, 1), None),
        (lambda: painted("1", 0, 1), None),
        (lambda: two_labels("L", 0, 1, 7), None),
        (lambda: two_labels("RGB", 0, (255, 255, 255), (0, 64, 0)), None),
        (lambda: painted("RGBA", (0, 0, 0, 0), (0, 0, 0, 255)), None),
        (lambda: painted("RGBA", (255, 255, 255, 0), (255, 0, 0, 90)), None),
        (erased, None),
        (lambda: two_labels("RGBA", (0, 0, 0, 0), (255, 0, 0, 255), (255, 0, 0, 100)), None),
        (lambda: two_labels("RGBA", (0, 0, 0, 0), (255, 0, 0, 255), (0, 0, 0, 255)), "opaque one"),
        (lambda: painted("RGB", "white", (255, 0, 0)), "not on black"),
        (lambda: painted("RGB", (68, 1, 84), (253, 231, 37)), "not on black"),
        (lambda: erased((255, 0, 0, 255)), "not on black"),
        (lambda: painted("RGBA", (0, 0, 0, 255), (0, 0, 0, 0)), "the transparent one is filled"),
    ],
)
def test_a_mask_is_read_as_its_tool_meant_it(run, make, doubt):
    make().save("mask.png")
    said = run("fill clip.mkv --mask mask.png -o out.mkv --length 5")
    changed = (dt.read_video("out.mkv") != dt.read_video("clip.mkv", frames=5)).any((0, 1))
    assert changed[10:20, 20:30].sum() == changed.sum() == 100
    assert doubt in said if doubt else "ambiguous" not in said


@pytest.mark.parametrize("brightness", [0.15, 0.5])
@pytest.mark.parametrize("paint", [(1, 1, 1), (1, 0, 0)])
def test_paint_on_a_dark_frame_with_highlights_marks_only_the_paint(run, brightness, paint):
    clip = brightness * dt.read_video("clip.mkv", frames=5)
    clip[..., 2:6, 2:12] = 0.9
    dt.write_video("dark.mkv", clip)
    frame = (clip := dt.read_video("dark.mkv"))[:1].clone()
    frame[..., 10:20, 20:30] = torch.tensor(paint).view(3, 1, 1)
    dt.write_video("mask.png", frame)
    assert "not on black" in run("fill dark.mkv --mask mask.png -o out.mkv")
    changed = (dt.read_video("out.mkv") != clip).any((0, 1))
    assert changed[10:20, 20:30].sum() == changed.sum() > 90


def test_greys_and_a_mask_that_may_be_inverted_get_a_notice(run):
    two_labels("L", 0, 255, 100).save("greys.png")
    assert "it has greys" in run("fill clip.mkv --mask greys.png -o a.mkv --length 3")
    two_labels("L", 0, 1, 255).save("void.png")
    assert "it has greys" in run("fill clip.mkv --mask void.png -o c.mkv --length 3")
    inverted = Image.new("L", (48, 32), 255)
    inverted.paste(0, (0, 0, 22, 32))
    inverted.save("inverted.png")
    assert "invert it" in run("fill clip.mkv --mask inverted.png -o b.mkv --length 3")


def test_a_moving_mask_of_labels_may_begin_empty(run, mask):
    mask[:4] = False
    dt.write_video("labels", mask.byte())
    run("fill clip.mkv --mask labels -o out.mkv --length 8")
    changed = (dt.read_video("out.mkv") != dt.read_video("clip.mkv", frames=8)).any(1, keepdim=True)
    assert not changed[:4].any()
    assert torch.equal(changed.any(0), mask[7])


@pytest.mark.clips
@pytest.mark.parametrize("name", ["palette", "zero_one", "on_transparent"])
def test_a_reported_mask_marks_its_hole(run, name):
    dt.write_video("sea.mkv", water(4, (64, 96)))
    run(f"fill sea.mkv --mask {data(f'reported/mask_{name}.png')} -o out.mkv")
    assert (dt.read_video("out.mkv") != dt.read_video("sea.mkv")).any((0, 1)).sum() == 16 * 16


def test_the_stream_gives_what_complete_does_with_a_progress_bar(run, mask):
    mask[:15] = mask[:15].roll(-15, -1)
    dt.write_video("mask.mkv", mask.float(), overwrite=True)
    events = []
    dt.workflows.fill("clip.mkv", "out.mkv", mask="mask.mkv", seed=1, progress=events.append)
    expected = dt.complete(dt.read_video("clip.mkv"), mask[:, 0], generator=seeded(1)).clamp(0, 1)
    assert (dt.read_video("out.mkv") - expected).abs().max() < 0.003
    assert ("Writing", 30, 30) in events


@pytest.mark.slow
def test_auto_removes_what_crosses_even_from_a_hand_held_clip(run):
    clip = with_disc(valley(60), 2.5 * torch.arange(60) - 10, 74)
    for name, video in (("fixed", clip), ("shaken", shaken(clip, 0.01)[0])):
        dt.write_video(f"{name}.mkv", video)
        run(f"fill {name}.mkv --mask auto -o out.mkv --force")
        assert redness(dt.read_video("out.mkv"))[:, 64:, 6:-6].max() < 0.1


def test_method_and_sample_from(run, mask):
    assert dt.workflows.fill("clip.mkv", "a.mkv", mask="mask.png", block=8).method == "blocks"
    dt.write_video("left.png", (torch.arange(48) < 16).float().expand(1, 1, 32, -1))
    run("fill clip.mkv --mask mask.png --sample-from left.png -o b.mkv --seed 1")
    run("fill clip.mkv --mask mask.png -o c.mkv --seed 1")
    assert not torch.equal(dt.read_video("b.mkv"), dt.read_video("c.mkv"))
    dt.write_video("none.png", torch.zeros(1, 1, 32, 48))
    for flags, message in (
        ("--sample-from none.png", "--sample-from is empty"),
        ("--sample-from small.png", "must match in aspect ratio"),
        ("--sample-from mask.png", "wholly inside the hole"),
        ("--method patches --block 8", "--block is an option of --method blocks"),
    ):
        assert message in run(f"fill clip.mkv --mask mask.png -o d.mkv {flags}", status=2)

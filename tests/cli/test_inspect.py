"""`inspect`, and masks that are painted on its picture."""

from pathlib import Path

import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import torchdt as dt
from tests.support import bobbing, seeded, shaken, valley, water
from torchdt.workflows.steps import inputs

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")

GREEN, MAGENTA, YELLOW, CYAN = (0, 1, 0), (1, 0, 1), (1, 1, 0), (0, 1, 1)


def drawn(path, colour):
    """The points `(x, y)` that have exactly this colour."""
    matches = dt.read_video(path)[0] == torch.tensor(colour).view(3, 1, 1)
    return matches.all(0).nonzero().flip(1).float()


def box_of(points):
    return torch.cat([points.amin(0), points.amax(0)])


def with_cut():
    return torch.cat([dt.examples.fire(15, (96, 128), generator=seeded()), valley()])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "flags", "reference"),
    [
        (valley, "--crop 90x70+30+20 --scale 0.8", 0),
        (lambda: shaken(valley(50))[0], "--start 10", 10),
        (lambda: pad(0.1 + shaken(valley())[0], (0, 0, 10, 10)), "--start 0.2s --scale 0.75", 5),
        (with_cut, "", 15),
    ],
)
def test_a_mask_painted_on_the_plain_picture_is_used_where_it_was_painted(
    run, make, flags, reference
):
    dt.write_video("in.mkv", make())
    flags += " --method patch"
    run(f"inspect in.mkv -o plain.png --plain {flags}")
    picture = dt.read_video("plain.png")
    assert torch.equal(picture[0], dt.read_video("in.mkv")[reference])
    picture[..., 60:84, 54:96] = torch.tensor([1.0, 0, 0]).view(3, 1, 1)
    dt.write_video("painted.png", picture)
    dt.write_video("white.png", (picture[:, :1] - picture[:, 1:2] == 1).float())

    run(f"inspect in.mkv -o shown.png --mask painted.png {flags}")
    corners = box_of(drawn("shown.png", GREEN)).view(2, 2)
    assert_close(corners.mean(0), torch.tensor([74.5, 71.5]), atol=1, rtol=0)
    margins = (corners[1] - corners[0] - torch.tensor([41, 23])) / 2
    assert 0 <= margins.min() <= margins.max() <= 4  # scaling marks all that its kernel touches
    for name in ("painted", "white"):
        run(f"synth in.mkv -o {name}.mkv --mask {name}.png --frames 3 --seed 0 {flags}")
    assert torch.equal(dt.read_video("painted.mkv"), dt.read_video("white.mkv"))


@pytest.mark.slow
def test_it_prints_the_recipe_of_synth_and_outlines_what_is_replayed(run):
    dt.write_video("in.mkv", pad(bobbing(), (40, 0, 0, 0), value=0.5))
    flags = "--crop 96x72+40+0 --seconds 0.2 --loop"
    said = run(f"inspect in.mkv -o a.png --quiet --bits 10 --crf 30 {flags}")
    [recipe] = (line for line in said.splitlines() if line.startswith("method"))
    assert "1 replayed region" in recipe
    assert recipe in run(f"synth in.mkv -o a.mkv {flags}")
    left, top, right, bottom = box_of(drawn("a.png", MAGENTA))
    assert 40 < left < 88 - 9 < 88 + 9 < right  # the disc, of radius 9
    assert top < 36 - 9 < 36 + 9 < bottom


def test_the_grid_the_arrows_and_the_flow_are_in_the_pixels_of_the_file(run):
    dt.write_video("photo.png", torch.full((1, 1, 120, 160), 0.25))
    result = dt.workflows.inspect(
        "photo.png", "a.png", arrow=[(110, 70, 140, 70)], crop=(60, 80, 60, 80), scale=2
    )
    assert (result.method, result.options) == ("flow", {})
    assert_close(box_of(drawn("a.png", YELLOW))[::2], torch.tensor([110.0, 140]), atol=1, rtol=0)
    assert (drawn("a.png", CYAN) >= torch.tensor([80, 60])).all()
    row = dt.read_video("a.png")[0, 0, 40]
    assert (row > 0.5).nonzero().flatten().tolist() == [50, 100, 150]
    assert row[:50].max() < 0.1  # it is cropped away


def test_a_masked_photograph_needs_no_arrow_yet(run):
    dt.write_video("photo.png", water(1, (60, 80)))
    dt.write_video("mask.png", pad(torch.ones(1, 1, 20, 30), (10, 40, 20, 20)))
    assert "needs a direction" in run("inspect photo.png --mask mask.png -o a.png")
    assert box_of(drawn("a.png", GREEN)).tolist() == [10, 20, 39, 39]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("clip.mkv -o a.mp4", "writes a picture, such as a .png, not a.mp4"),
        ("clip.mkv -o a", "writes a picture"),
        ("clip.mkv -o a.png --arrow 48,5,9,9", "starts outside the picture, which is 48x32"),
        ("m.safetensors -o a.png", "is a saved model"),
    ],
)
def test_a_mistake_is_named_before_the_clip_is_read(run, monkeypatch, arguments, message):
    dt.save(dt.ARTexture.fit(water()), "m.safetensors")
    monkeypatch.delattr(inputs, "read_clip")
    assert message in run(f"inspect {arguments}", status=2)
    assert not list(Path().glob("a*"))

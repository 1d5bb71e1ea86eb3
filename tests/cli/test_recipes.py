"""A saved model and its clip give the same video, and no flag drops an effect."""

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.release.record import disc
from tests.support import bobbing, flashing, seeded, valley, water


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clip", "flags"),
    [
        (valley(40, (48, 64)), ""),
        (valley(40, (48, 64)), "--patch-size 8"),
        (valley(40, (48, 64)), "--layout fixed"),
        (valley(40, (48, 64)), "--mask mask.png"),
        (valley(40, (48, 64)), "--size 96x72"),
        (flashing(60, times=(30, 31)), ""),
        (water(1, (48, 64)), ""),
    ],
)
def test_a_saved_model_is_steered_as_its_clip_is(run, clip, flags):
    source = "a.mkv" if len(clip) > 1 else "a.png"
    dt.write_video(source, clip)
    dt.write_video("mask.png", disc((48, 64), 32, 30, 16).float()[None, None])
    run(f"fit {source} -o a.safetensors {flags}")
    run(f"synth {source} -o b.mkv --drift 1,0 --frames 8 --seed 1 {flags}")
    dt.save(dt.load("a.safetensors"), "again.safetensors")
    run("synth again.safetensors -o c.mkv --drift 1,0 --frames 8 --seed 1")
    assert_close(dt.read_video("c.mkv"), dt.read_video("b.mkv"), atol=1.1 / 255, rtol=0)


def test_an_enlarged_photograph_flows_instead_of_panning(run):
    picture = water(1, (48, 64)) * torch.linspace(0.2, 1, 64)
    dt.write_video("a.png", picture)
    run("synth a.png -o b.mkv --drift 1.5,0 --size 128x96 --frames 20 --seed 1 --device cpu")
    flowing = dt.Rescaled(dt.FlowTexture.fit(dt.read_video("a.png"), flow=(0.75, 0)), (96, 128))
    expected = flowing.sample(20, generator=seeded(1)).clamp(0, 1)
    assert_close(dt.read_video("b.mkv"), expected, atol=1 / 255, rtol=0)


def test_a_guide_is_refused_rather_than_dropping_effects(run):
    dt.save(dt.fit(bobbing()), "a.safetensors")
    dt.write_video("guide.png", water(1))
    assert "replayed regions" in run("synth a.safetensors -o b.mkv --guide guide.png", status=2)


def test_saved_models_of_different_methods_mix(run):
    run("fit clip.mkv -o a.safetensors --method lds")
    run("fit clip.mkv -o b.safetensors --method spot")
    run("mix a.safetensors b.safetensors clip.mkv -o c.mkv --frames 5")
    assert dt.read_video("c.mkv").shape == (5, 3, 32, 48)

import pytest
import torch

import torchdt as dt
from tests.support import seeded, valley

FLAGS = "--speed 2 --drift -1,0.5 --angle 30 --zoom 1.5"
CONTROLS = {"speed": 2, "drift": (-1, 0.5), "angle": 30, "zoom": 1.5}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ar", "patch --layout free", "lds"])
def test_the_flags_steer_a_clip_a_saved_model_and_a_batch(run, method):
    run(f"fit clip.mkv -o m.safetensors --method {method}")
    expected = dt.load("m.safetensors").steered(**CONTROLS).sample(5, generator=seeded(1))
    run(f"synth clip.mkv -o a.mkv --method {method} --frames 5 --seed 1 {FLAGS}")
    run(f"synth m.safetensors -o b.mkv --frames 5 --seed 1 {FLAGS}")
    for name in ("a.mkv", "b.mkv"):
        assert (dt.read_video(name) - expected.clamp(0, 1)).abs().max() < 0.003
    run(f"batch clip.mkv -o out --frames 5 {FLAGS}")
    assert "already done" in run(f"batch clip.mkv -o out --frames 5 {FLAGS}")


def test_speed_keeps_autos_choice_and_the_other_flags_free_a_scenes_layout(run):
    dt.write_video("scene.mkv", valley(30, (48, 64)))

    def synth(**flags):
        result = dt.workflows.synth("scene.mkv", "out.mkv", frames=4, seed=1, force=True, **flags)
        return result.method, result.options

    assert synth(speed=0.5) == synth() == synth(speed=2, size=(96, 128))
    assert synth(angle=20) == ("patch", {"layout": "free"})
    assert synth(angle=20, layout="fixed") == ("patch", {"layout": "fixed"})
    assert "layout free: --drift moves" in run("synth scene.mkv -o a.mkv --frames 4 --drift 1,0")


def test_a_guide_refuses_a_steered_model(run):
    dt.save(dt.fit(dt.read_video("clip.mkv"), "patch").steered(speed=2), "m.safetensors")
    assert "plain patch model" in run("synth m.safetensors -o a.mkv --guide clip.mkv", status=2)


@pytest.mark.slow
def test_a_mix_and_a_morph_are_steered(run):
    for name, flags in (("a", ""), ("b", FLAGS)):
        run(f"mix clip.mkv clip.mkv -o {name}.safetensors {flags}")
        run(f"mix clip.mkv clip.mkv -o {name}.mkv --morph --frames 4 --seed 1 {flags}")
    assert (
        dt.ot_distance(dt.load("a.safetensors").steered(**CONTROLS), dt.load("b.safetensors"))
        < 1e-4
    )
    assert not torch.equal(dt.read_video("a.mkv"), dt.read_video("b.mkv"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--speed 0", "--speed must be positive"),
        ("--drift 1", "--drift must be two numbers"),
        ("--angle nan", "--angle must be a finite number"),
        ("--zoom 2 --guide clip.mkv", "--zoom cannot steer a video that follows --guide"),
    ],
)
def test_a_control_that_cannot_be_followed_is_refused(run, flags, message):
    assert message in run(f"synth clip.mkv -o out.mkv {flags}", status=2)

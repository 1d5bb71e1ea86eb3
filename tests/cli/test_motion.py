import pytest

import torchdt as dt
from tests.support import walker


def test_a_take_becomes_a_longer_take_or_a_moving_figure(run):
    dt.write_bvh("walk.bvh", walker())
    run("synth walk.bvh -o long.bvh --frames 300")
    take = dt.read_bvh("long.bvh")
    assert (take.joints, len(take.values)) == (walker().joints, 300)
    assert "one frame in 2" in run("synth walk.bvh -o walk.gif --frames 40 --size 64x48")
    video = dt.read_video("walk.gif")
    assert video.shape == (20, 3, 48, 64)
    assert video.diff(dim=0).abs().flatten(1).amax(1).min() > 0.1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("synth walk.bvh -o out.bvh --method ar", "mppca, lle or lds"),
        ("synth walk.bvh -o out.bvh --start 89", "at least 2 frames"),
        ("synth walk.bvh -o out.bvh --start 500", "has only 90 frames"),
        ("synth walk.bvh -o out.bvh --start 5s", "is only 1.12 s long"),
        ("synth walk.bvh -o out.bvh --exclude auto", "--exclude does not apply"),
        ("fit walk.bvh -o out.safetensors", "only synth takes"),
        ("synth clip.mkv -o out.mp4 --method lle --size 64x64", "quilt make any size"),
    ],
)
def test_a_mistake_is_named(run, command, message):
    dt.write_bvh("walk.bvh", walker())
    assert message in run(command, status=2)

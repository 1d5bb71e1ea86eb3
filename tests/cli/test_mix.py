import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import seeded, shore


@pytest.fixture
def means(run):
    fire = dt.examples.fire(20, (40, 40), generator=seeded())
    dt.write_video("fire.mkv", fire)
    dt.write_video("fire.png", fire[:1])
    return torch.stack([dt.read_video(name).mean((0, 2, 3)) for name in ("clip.mkv", "fire.mkv")])


@pytest.mark.parametrize("method", ["ar", "spot"])
def test_a_saved_model_and_a_clip_mix_by_normalised_weights(run, means, method):
    run(f"fit clip.mkv -o sea.safetensors --method {method}")
    run("mix sea.safetensors fire.mkv -o mix.safetensors --weights 2,1")
    assert_close(dt.load("mix.safetensors").mean, (2 * means[0] + means[1]) / 3)
    run(
        "mix sea.safetensors fire.mkv -o a.mkv --length 20 --weights 2,1 --frames 8 --loop --seed 1"
    )
    run("synth mix.safetensors -o b.mkv --frames 8 --loop --seed 1")
    assert torch.equal(dt.read_video("a.mkv"), dt.read_video("b.mkv"))


def test_morph_passes_through_each_input(run, means):
    run("mix clip.mkv fire.mkv clip.mkv -o out.mkv --morph --frames 21 --size 96x96 --seed 0")
    found = dt.read_video("out.mkv")[::10].mean((2, 3))
    assert_close(found, means[[0, 1, 0]], atol=0.06, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "output", "flags", "method"),
    [
        ("fire.mkv", "out.mkv", {"frames": 4}, "patch"),
        ("fire.mkv", "out.mkv", {"frames": 4, "match_colours": True}, "ar"),
        ("fire.mkv", "out.png", {}, "ar"),
        ("fire.mkv", "out.safetensors", {}, "ar"),
        ("fire.mkv", "out.safetensors", {"method": "patch"}, "patch"),
        ("fire.png", "out.mkv", {"frames": 4}, "spot"),
    ],
)
@pytest.mark.filterwarnings("ignore:fire.png looks like a scene")
def test_auto_is_the_patch_model_for_a_video_made_from_clips(means, other, output, flags, method):
    assert dt.workflows.mix(["clip.mkv", other], output, **flags).method == method


@pytest.mark.slow
@pytest.mark.parametrize("method", ["patch", "ar"])
def test_a_looping_morph_returns_to_its_start(run, means, method):
    flags = f"--morph --loop --frames 40 --size 96x96 --seed 0 --method {method}"
    run(f"mix clip.mkv fire.mkv -o out.mkv {flags}")
    video = dt.read_video("out.mkv")
    assert_close(video[[0, 20, 39]].mean((2, 3)), means[[0, 1, 0]], atol=0.06, rtol=0)
    assert dt.metrics.seam(video) < 1.4


def test_a_map_places_the_inputs_and_stays_put_while_they_drift(run, means):
    dt.write_video("map.png", (torch.arange(128) >= 64).float().expand(1, 3, 48, 128))
    for flags, size in (("", (48, 128)), ("--size 192x64 --drift 4,0", (64, 192))):
        run(f"mix clip.mkv fire.mkv -o out.mkv --map map.png --frames 24 --seed 0 --force {flags}")
        video = dt.read_video("out.mkv")
        assert video.shape[2:] == size
        halves = torch.stack([half.mean((0, 2, 3)) for half in video.chunk(2, -1)])
        assert_close(halves, means, atol=0.06, rtol=0)
    assert "must be grey" in run("mix clip.mkv fire.mkv -o a.mkv --map fire.png", status=2)


def test_stills_mix_to_a_still_and_a_video_of_one_gets_a_notice(run, means):
    run("mix fire.png fire.png -o out.png --size 50x60")
    assert dt.read_video("out.png").shape == (1, 3, 60, 50)
    for method in ("spot", "quilt", "patch"):
        command = f"synth fire.png -o {method}.mp4 --frames 3 --method {method}"
        assert "note: a still has no motion" in run(command)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "two or more"),
        ("clip.mkv --weights 1,2,3", "must hold 2 numbers"),
        ("clip.mkv --weights=-1,2", "not be negative"),
        ("clip.mkv --weights 0,0", "all zero"),
        ("clip.mkv --weights half", "such as 0.7,0.3"),
        ("clip.mkv --weights 1,1 --morph", "no --weights"),
        ("clip.mkv --map clip.mkv --morph", "--map sets the weights"),
        ("clip.mkv --map clip.mkv", "--map must be one image"),
        ("clip.mkv --method patch --match-colours", "colours"),
    ],
)
def test_a_mistake_is_named(run, arguments, message):
    assert message in run(f"mix clip.mkv {arguments} -o out.mp4", status=2)


@pytest.fixture
def coasts(run):
    """Two scenes as clips and as stills, and the mean colour of each row of each."""
    clips = torch.stack([shore(48, (48, 64)), shore(48, (48, 64)).flip(1, 2)])
    for name, clip in zip("ab", clips, strict=True):
        dt.write_video(f"{name}.mkv", clip)
        dt.write_video(f"{name}.png", clip[:1])
    return clips.mean((1, 4))


@pytest.mark.parametrize("suffix", ["mkv", "png"])
def test_each_end_of_a_morph_of_scenes_keeps_its_layout(run, coasts, suffix):
    run(f"mix a.{suffix} b.{suffix} -o out.mkv --morph --frames 12 --seed 0")
    assert (dt.read_video("out.mkv")[[0, -1]].mean(3) - coasts).abs().mean() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("output", ["out.png", "out.safetensors"])
def test_a_scene_keeps_its_layout_in_any_mix_or_a_notice_names_crop(run, coasts, output):
    assert "--crop" not in run(f"mix a.mkv clip.mkv -o {output} --weights 1,0 --seed 0")
    frames = dt.read_video(output) if output == "out.png" else dt.load(output).sample(2)
    assert (frames.mean((0, 3)) - coasts[0]).abs().mean() < 0.03
    for cause in ("--method ar", "--angle 20"):
        said = run(f"mix a.mkv clip.mkv -o {output} --force {cause}")
        assert f"a.mkv looks like a scene, but {cause.split()[0]}" in said
        assert "--crop selects" in said

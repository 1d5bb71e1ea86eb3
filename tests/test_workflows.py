"""The workflows from Python. `tests/cli` covers what they share with the commands."""

import json
import subprocess
import sys
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import pytest
import torch

import torchdt as dt
from tests.support import data, seeded, walker, water
from torchdt import metrics
from torchdt.cli import main


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dt.write_video("clip.mkv", water(30, (32, 48)), fps=12)


def command(words):
    with suppress(SystemExit):
        main(words.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--loop", {"loop": True}),
        ("--size 64x40 --method ar --fps 10", {"size": (40, 64), "method": "ar", "fps": 10}),
        ("--crop 30x20+4+2 --start 3 --block 8", {"crop": (20, 30, 2, 4), "start": 3, "block": 8}),
        ("--crop 30x20 --scale 2 --length 25", {"crop": [20, 30], "scale": 2, "length": 25}),
    ],
)
def test_synth_writes_the_commands_frames_and_prints_nothing(flags, keywords, capsys):
    dt.workflows.synth("clip.mkv", "ours.mkv", frames=20, seed=1, **keywords)
    assert capsys.readouterr() == ("", "")
    command(f"synth clip.mkv -o theirs.mkv --frames 20 --seed 1 {flags}")
    assert torch.equal(dt.read_video("ours.mkv"), dt.read_video("theirs.mkv"))
    assert dt.probe("ours.mkv") == dt.probe("theirs.mkv")


@pytest.mark.clips
def test_synth_writes_the_commands_loop_of_a_real_clip():
    Path("sea.avi").symlink_to(data("textures/ocean.avi"))
    dt.workflows.synth("sea.avi", "loop.mp4", loop=True, seed=1)
    command("synth sea.avi -o theirs.mp4 --loop --seed 1")
    assert torch.equal(dt.read_video("loop.mp4"), dt.read_video("theirs.mp4"))


def test_the_result_repeats_the_video_and_progress_counts_its_frames():
    events = []
    method, options, seed = dt.workflows.synth(
        "clip.mkv", "a.mkv", frames=5, progress=events.append
    )
    assert [event[1:] for event in events if event.text == "Writing"] == [(n, 5) for n in range(6)]
    assert f"seed {seed}" in [event.text for event in events]
    events.clear()
    flags = {"method": method, "seed": seed, "quiet": True, **options}
    dt.workflows.synth("clip.mkv", "b.mkv", frames=5, progress=events.append, **flags)
    assert events == []
    assert torch.equal(dt.read_video("a.mkv"), dt.read_video("b.mkv"))


@pytest.mark.parametrize("workflow", ["synth", "batch"])
@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"method": "ar", "block": 8}, TypeError, "ar has no option block"),
        ({"lop": True}, TypeError, "has no flag lop"),
        ({"method": "magic"}, ValueError, "one of auto, ar"),
        ({"size": "64x48"}, TypeError, "`size` must be a pair"),
        ({"frames": 0}, ValueError, "`frames` must be at least 1"),
        ({"start": -1}, ValueError, "`start` must be at least 0"),
        ({"crop": (1, 2, 3)}, TypeError, "`crop` must be"),
        ({"scale": 0}, ValueError, "`scale` must be positive"),
        ({"seed": 2**32}, ValueError, "`seed` must be at most"),
        ({"force": "no"}, TypeError, "`force` must be True or False"),
        ({"device": "tpu"}, ValueError, "not present"),
        ({"progress": True}, TypeError, "progress must be a function"),
    ],
)
def test_a_wrong_keyword_is_named_before_any_work(workflow, keywords, error, message):
    with pytest.raises(error, match=message):
        getattr(dt.workflows, workflow)("clip.mkv", "out", **keywords)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("name", "inputs", "flags", "keywords"),
    [
        ("fit", "clip.mkv", "--method ar --start 2", {"method": "ar", "start": 2}),
        ("fill", "clip.mkv", "--size 56x32 --length 4", {"size": (32, 56), "length": 4}),
        (
            "mix",
            ["clip.mkv", "a.png"],
            "--weights 3,1 --frames 4",
            {"weights": (3, 1), "frames": 4},
        ),
        ("mix", ["clip.mkv", "clip.mkv"], "--morph --frames 4", {"morph": True, "frames": 4}),
        ("between", ["a.png", "b.png"], "--frames 4 --pace 0.6", {"frames": 4, "pace": 0.6}),
    ],
)
@pytest.mark.filterwarnings("ignore:a.png looks like a scene")
def test_each_workflow_writes_what_its_command_writes(name, inputs, flags, keywords):
    for seed, image in enumerate(("a.png", "b.png")):
        dt.write_video(image, water(1, (32, 48), seed))
    workflow, suffix = getattr(dt.workflows, name), "safetensors" if name == "fit" else "mkv"
    assert workflow(inputs, f"ours.{suffix}", seed=3, **keywords).seed == 3
    words = inputs if isinstance(inputs, str) else " ".join(inputs)
    command(f"{name} {words} -o theirs.{suffix} --seed 3 {flags}")
    read = (lambda path: dt.load(path).dynamics) if name == "fit" else dt.read_video
    assert torch.equal(read(f"ours.{suffix}"), read(f"theirs.{suffix}"))


@pytest.mark.parametrize(
    ("name", "inputs", "keywords", "message"),
    [
        ("fit", "clip.mkv", {"frames": 3}, "fit has no flag frames"),
        ("fill", "clip.mkv", {"loop": True}, "fill has no flag loop"),
        ("mix", ["clip.mkv"] * 2, {"guide": "clip.mkv"}, "mix has no flag guide"),
        ("mix", "clip.mkv", {}, "sources must be a list"),
        ("fill", torch.zeros(2, 3, 8, 8), {}, "source must be a path, got Tensor"),
        ("between", ["clip.mkv"] * 2, {"loop": True}, "between has no flag loop"),
    ],
)
def test_a_workflow_refuses_what_its_command_lacks(name, inputs, keywords, message):
    with pytest.raises(TypeError, match=message):
        getattr(dt.workflows, name)(inputs, "out.mkv", **keywords)


def test_an_existing_output_is_kept_unless_forced():
    Path("out.mkv").write_text("mine")
    with pytest.raises(FileExistsError, match="`force`"):
        dt.workflows.synth("clip.mkv", "out.mkv", frames=3)
    dt.workflows.synth("clip.mkv", "out.mkv", frames=3, force=True)
    assert dt.probe("out.mkv").frames == 3


@pytest.mark.slow
def test_compare_returns_the_figures_of_each_methods_loop():
    figures = dt.workflows.compare("clip.mkv", "report", frames=20, features=False, seed=1)
    clip = dt.read_video("clip.mkv")
    loop = dt.ARTexture.fit(clip).sample(20, loop=True, generator=seeded(1))
    assert figures["ar"]["motion"] == pytest.approx(metrics.motion(loop, clip).item())
    assert {path.name for path in Path("report").iterdir()} == {"compare.mp4", "index.html"}
    with pytest.raises(TypeError, match="no flag loop"):
        dt.workflows.compare("clip.mkv", "other", loop=True)


def test_the_command_goes_on_with_a_batch_begun_in_python(capsys):
    manifest = dt.workflows.batch("clip.mkv", "out", count=1, frames=4, crop=(20, 30), scale=2)
    command("batch clip.mkv -o out --count 2 --frames 4 --crop 30x20 --scale 2")
    assert "1 to make, 1 already done" in capsys.readouterr().err
    assert len(json.loads(manifest.read_text())["results"]) == 2


@pytest.mark.slow
def test_synth_does_not_pay_for_importing_torchvision():
    code = "import sys, torchdt; torchdt.workflows.synth('clip.mkv', 'a.mp4', frames=3); "
    subprocess.run(
        [sys.executable, "-c", code + "sys.exit('torchvision' in sys.modules)"], check=True
    )


def test_the_version_is_the_installed_one(capsys):
    command("--version")
    assert capsys.readouterr().out == f"torchdt {version('torch-dyntex')}\n"
    assert dt.__version__ == version("torch-dyntex")


def test_a_take_is_drawn_as_the_command_draws_it():
    dt.write_bvh("walk.bvh", walker())
    dt.workflows.synth("walk.bvh", "long.bvh", frames=6, seed=1)
    command("synth walk.bvh -o walk.mkv --frames 6 --seed 1 --size 40x32")
    ours = torch.stack(list(dt.mocap.stick_figure(dt.read_bvh("long.bvh"), (32, 40))))
    assert ours.std() > 0.05
    assert (ours - dt.read_video("walk.mkv")).abs().mean() < 1e-3
    with pytest.raises(TypeError, match="must be a Motion"):
        dt.mocap.stick_figure("walk.bvh")


def test_a_length_of_no_seconds_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"length.* must be positive"):
        dt.workflows.synth(tmp_path / "in.mp4", tmp_path / "out.mp4", length="0s")

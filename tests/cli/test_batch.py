import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from PIL import Image

import torchdt as dt
from tests.support import seeded, torchrun, water
from torchdt.workflows.queue.worker import BatchWorker

FLAGS = "--frames 12 --size 64x48"


@pytest.fixture
def names(run):
    """Fill `clips/`, with names that would collide if folders or suffixes were dropped."""
    names = ["a/sea.mkv", "b/sea.mkv", "b/sea.gif", "frames", "still.png"]
    for folder in ("a", "b"):
        Path("clips", folder).mkdir(parents=True)
    for seed, name in enumerate(names):
        dt.write_video(f"clips/{name}", water(1 if "png" in name else 30, (32, 32), seed))
    Path("clips/notes.txt").write_text("not a clip")
    return sorted(names)


def manifest(folder):
    return json.loads(Path(folder, "manifest.json").read_text())


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*.mp4")}


def test_each_clip_gets_a_result_that_synth_repeats_from_the_manifest(run, names):
    run(f"batch clips -o clips/out {FLAGS} --block 12")
    records = manifest("clips/out")["results"]
    assert sorted(record["source"] for record in records) == names
    assert len({record["seed"] for record in records}) == len(stamps("clips/out")) == len(names)
    source, result, method, options, seed = map(
        records[0].get, ("source", "result", "method", "options", "seed")
    )
    assert (method, options) == ("quilt", {"block": 12})
    run(f"synth clips/{source} -o again.mp4 {FLAGS} --method quilt --block 12 --seed {seed}")
    difference = dt.read_video("again.mp4") - dt.read_video(f"clips/out/{result}")
    assert difference.abs().mean() < 1e-3

    before = stamps("clips/out")
    Path("clips/out/frames.mp4").unlink()
    assert "1 to make, 4 already done" in run(f"batch clips -o clips/out {FLAGS} --block 12")
    assert len(before.items() & stamps("clips/out").items()) == 4
    assert manifest("clips/out")["results"] == records


def test_many_seeds_of_one_clip_differ_and_can_be_added_to(run):
    command = f"batch clip.mkv -o out {FLAGS} --method ar --format mkv --count"
    run(f"{command} 2")
    assert "1 to make, 2 already done" in run(f"{command} 3")
    videos = torch.stack([dt.read_video(f"out/clip.mkv.{i}.mkv") for i in (1, 2, 3)])
    assert torch.pdist(videos.flatten(1)).min() > 1


def test_other_flags_or_other_files_are_never_overwritten_unasked(run):
    run(f"batch clip.mkv -o out {FLAGS} --seed 1")
    before = stamps("out")
    assert "not made with these flags" in run(f"batch clip.mkv -o out {FLAGS} --seed 2", status=2)
    assert stamps("out") == before
    run(f"batch clip.mkv -o out {FLAGS} --seed 2 --force")
    assert stamps("out") != before
    for name in ("clip.mkv.mp4", "manifest.json"):
        Path(name + "-in").mkdir()
        Path(name + "-in", name).write_text("mine")
        assert "--force" in run(f"batch clip.mkv -o {name}-in", status=2)


def test_another_clip_of_the_same_name_is_not_taken_for_finished(run):
    run(f"batch clip.mkv -o out {FLAGS}")
    dt.write_video("clip.mkv", water(9), overwrite=True)
    assert "not made from clip.mkv as it is" in run(f"batch clip.mkv -o out {FLAGS}", status=2)


def die_on(monkeypatch, name):
    def synth(self, task, partial, original=BatchWorker._synth):
        if task.record["source"] == name:
            raise KeyboardInterrupt
        return original(self, task, partial)

    monkeypatch.setattr(BatchWorker, "_synth", synth)


@pytest.mark.slow
def test_an_interrupted_force_resumes(run, names, monkeypatch):
    run(f"batch clips -o out {FLAGS} --seed 1")
    with monkeypatch.context() as patch:
        die_on(patch, "b/sea.mkv")
        run(f"batch clips -o out {FLAGS} --seed 2 --force", status=130)
    assert "3 to make, 2 already done" in run(f"batch clips -o out {FLAGS}")
    assert [record["settings"]["seed"] for record in manifest("out")["results"]] == [2] * 5


CRASH = """
import os, sys
sys.addaudithook(lambda event, args: event == "open" and "a/sea" in str(args[0])
    and str(args[0]).endswith(".mkv") and os._exit(139))
"""


@pytest.mark.slow
def test_a_clip_that_crashes_its_worker_is_named_and_a_rerun_finishes_the_rest(run, names):
    Path("hooks").mkdir()
    Path("hooks/sitecustomize.py").write_text(CRASH)
    command = [sys.executable, "-m", "torchdt", *f"batch clips -o out {FLAGS}".split()]
    first, second = (
        subprocess.run(command, env=os.environ | {"PYTHONPATH": "hooks"}, capture_output=True)
        for _ in range(2)
    )
    assert (first.returncode, second.returncode) == (139, 2)
    assert b"a/sea.mkv: the worker process crashed" in second.stderr
    assert [record["source"] for record in manifest("out")["results"]] == names[1:]
    assert "an earlier run crashed on clips/a/sea.mkv" in run(f"batch clips -o out {FLAGS}")
    assert [record["source"] for record in manifest("out")["results"]] == names


def test_a_clip_is_known_by_its_content_and_a_model_is_passed_over_with_a_notice(run):
    Path("clips").mkdir()
    for name in ("sea", "sea.v2"):
        Path("clips", name).write_bytes(Path("clip.mkv").read_bytes())
    Path("clips/notes.txt").write_text("not a clip\n" * 99)
    run("fit clip.mkv -o clips/sea.safetensors")
    assert "sea.safetensors is not a clip" in run(f"batch clips -o out {FLAGS}")
    assert sorted(record["source"] for record in manifest("out")["results"]) == ["sea", "sea.v2"]


def test_numbered_animations_are_clips_and_earlier_results_are_not(run):
    Path("clips/web").mkdir(parents=True)
    for seed in (1, 2):
        first, *rest = map(Image.fromarray, (255 * water(8, seed=seed)[:, 0]).byte().numpy())
        first.save(f"clips/web/{seed}.webp", save_all=True, append_images=rest)
    for output in ("clips/one", "clips/two"):
        assert "2 to make" in run(f"batch clips -o {output} {FLAGS}")
    with pytest.warns(UserWarning, match="each gives its first frame"):
        dt.read_video("clips/web")


def test_a_bad_clip_is_named_the_rest_finish_and_a_rerun_tries_it_again(run, names):
    Path("clips/a/broken.mp4").write_text("not a video")
    assert "except for a/broken.mp4" in run(f"batch clips -o out {FLAGS} --quiet", status=2)
    assert len(stamps("out")) == len(names)
    assert "not a readable video" in manifest("out")["failed"][0]["error"]
    dt.write_video("clips/a/broken.mp4", water(), overwrite=True)
    assert "1 to make" in run(f"batch clips -o out {FLAGS}")
    assert manifest("out")["failed"] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("empty -o out", "holds no videos"),
        ("nowhere -o out", "does not exist"),
        ("empty -o empty", "a folder of their own"),
        ("clip.mkv -o out --format doc", "suffix must be one of"),
        ("clip.mkv -o out --format .", "must be a suffix"),
        ("clip.mkv -o out --block 8 --order 2", "no method takes"),
        ("clip.mkv -o out --method ar --block 8", "--block does not apply"),
    ],
)
def test_a_mistake_is_named_before_any_work(run, arguments, message):
    Path("empty").mkdir()
    assert message in run(f"batch {arguments}", status=2)
    assert not Path("out").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers in /proc")
def test_two_workers_killed_and_rerun_make_what_one_process_makes(run, names):
    Path("clips/a/broken.mp4").write_text("not a video")
    dt.write_video("clips/a/flag.mkv", dt.examples.flag(30, (32, 32), generator=seeded()))
    flags = ["--frames", 300, "--size", "160x120", "--seed", 5, "--start", 0]
    command = ["batch", Path("clips").resolve(), "-o", Path("two").resolve(), *flags]

    with torchrun("torchdt", *command) as launcher:
        while launcher.poll() is None and not (
            list(Path("two").glob("[ab]/*.mp4")) and list(Path("two").glob(".batch/partial/*/*"))
        ):
            time.sleep(0.01)
        workers = Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children").read_text().split()
        os.kill(int(workers[0]), signal.SIGKILL)
        launcher.communicate()
    survivors = stamps("two")
    assert 0 < len(survivors) < len(names) + 1

    with torchrun("torchdt", *command) as launcher:
        assert "except for a/broken.mp4" in launcher.communicate()[1]
    assert launcher.returncode != 0
    assert len(survivors.items() - stamps("two").items()) <= 2  # except those in progress
    assert not list(Path("two/.batch/partial").iterdir())

    run(f"batch clips -o one {' '.join(map(str, flags))}", status=2)
    assert manifest("two")["results"] == manifest("one")["results"]
    assert len(manifest("one")["results"]) == len(names) + 1
    for path in stamps("one"):
        twin = Path("two", *path.parts[1:])
        assert torch.equal(dt.read_video(path), dt.read_video(twin))

import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import torchdt as dt
from tests.support import METHODS, read_clip, water
from torchdt import metrics
from torchdt.flags.kinds import METHOD_NAMES


def test_synth_writes_a_loop_of_that_size_at_the_inputs_rate(run):
    run("synth clip.mkv -o out.mp4 --method ar --size 96x64 --frames 50 --loop --seed 1")
    video, playback = read_clip("out.mp4", 0, None, lambda frame: frame)
    assert (video.shape, playback.fps) == ((50, 3, 64, 96), 12)
    assert 0.7 < metrics.seam(video) < 1.4
    assert 0.85 < metrics.sharpness(video, dt.read_video("clip.mkv")) < 1.15


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_saved_model_gives_the_same_video_from_the_same_seed(run, method):
    run(f"fit clip.mkv -o model.safetensors --method {method} --seed 3")
    run(f"synth clip.mkv -o direct.mkv --frames 20 --method {method} --seed 3")
    run("synth model.safetensors -o saved.mkv --frames 20 --seed 3")
    direct, saved = (read_clip(f"{name}.mkv", 0, None, torch.clone) for name in ("direct", "saved"))
    assert torch.equal(direct[0], saved[0])
    assert direct[1] == saved[1]


def test_the_printed_seed_repeats_the_result(run):
    seed = re.search(r"seed (\d+)", run("synth clip.mkv -o a.png"))[1]
    assert run(f"synth clip.mkv -o b.png --seed {seed} --quiet") == ""
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()


def test_input_flags_select_what_is_fitted(run):
    flags = "--start 4 --length 10 --crop 20x12+5+2"
    run(f"fit clip.mkv -o m.safetensors --method ar --device cpu {flags}")
    expected = dt.ARTexture.fit(dt.read_video("clip.mkv")[4:14, :, 2:14, 5:25])
    assert torch.equal(dt.load("m.safetensors").colouring, expected.colouring)
    run("synth clip.mkv -o small.png --scale 0.5")
    assert dt.read_video("small.png").shape == (1, 3, 16, 24)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.mp4 -o out.mp4", "missing.mp4 does not exist"),
        ("empty.mp4 -o out.mp4", "empty.mp4 is empty"),
        ("text.mp4 -o out.mp4", "text.mp4 is not a readable video"),
        ("still.png -o out.mp4 --method ar", "1 frame, and at least 2"),
        ("clip.mkv -o out.mp4 --size large", "WIDTHxHEIGHT"),
        ("clip.mkv -o out.mp4 --size 0x10", "WIDTHxHEIGHT"),
        ("clip.mkv -o out.mp4 --size 99999x99999", "over the limit"),
        ("clip.mkv -o out.mp4 --frames 0", "--frames"),
        ("clip.mkv -o out.mp4 --fps 0", "fps must lie between"),
        ("clip.mkv -o out.mp4 --crop 64x64", "outside the frame"),
        ("clip.mkv -o out.mp4 --device cuda:99", "not present"),
        ("clip.mkv -o out.mp4 --method magic", "expected one of auto, ar"),
        ("clip.mkv -o still.png", "already exists; pass --force"),
        ("clip.mkv -o out.png --frames 5", "holds one frame"),
        ("clip.mkv -o out.txt", "suffix must be one of"),
        ("clip.mkv -o nowhere/out.mp4", "nowhere does not exist"),
    ],
)
def test_a_mistake_is_named_and_changes_no_file(run, arguments, message):
    Path("empty.mp4").touch()
    Path("text.mp4").write_text("not a video")
    dt.write_video("still.png", water(1))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in run(f"synth {arguments}", status=2)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_flags_for_clips_are_refused_on_a_saved_model(run):
    run("fit clip.mkv -o m.safetensors")
    assert "apply to clips only" in run("synth m.safetensors -o out.mp4 --scale 2", status=2)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_a_terminated_run_leaves_no_file(run):
    command = ["-m", "torchdt", "synth", "clip.mkv", "-o", "out.mp4", "--frames", "1000000"]
    with subprocess.Popen([sys.executable, *command], stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not list(Path().glob(".torchdt-*/*")):
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 130
    assert [path.name for path in Path().iterdir()] == ["clip.mkv"]


def test_help_knows_every_method_and_does_not_import_torch():
    assert ("auto", *METHODS) == METHOD_NAMES
    command = [sys.executable, "-X", "importtime", "-m", "torchdt", "synth", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--loop" in result.stdout
    assert not re.search(r"\| +torch$", result.stderr, re.MULTILINE)


@pytest.mark.slow
def test_demo_needs_no_file_and_says_what_to_open(run):
    named = re.findall(r"(\S+-loop\.mp4)  ", run("demo --quiet --seed 0"))
    assert [len(dt.read_video(name, size=(8, 8))) for name in named] == [100] * 5
    assert "--force" in run("demo", status=2)

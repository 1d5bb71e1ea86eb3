"""No command loses the user's work, and its messages are true."""

import errno
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import torch

import torchdt as dt
from tests.io.makers import motion_photo
from tests.support import walker, water
from torchdt.workflows.queue.records import Records
from torchdt.workflows.steps import inputs

QUICK = "--method ar --frames 3"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals, links and limits")


@posix
@pytest.mark.parametrize(
    ("command", "victim"),
    [
        (f"synth clip.mkv -o clip.mkv {QUICK}", "clip.mkv"),
        (f"synth clip.mkv -o link.mkv {QUICK}", "clip.mkv"),
        (f"synth link.mkv -o ./clip.mkv {QUICK}", "clip.mkv"),
        ("synth clip.mkv -o mask.png --method ar --mask mask.png", "mask.png"),
        ("fill still.png --mask mask.png -o mask.png", "mask.png"),
        ("fill clip.mkv --mask mask.png -o clip.mkv", "clip.mkv"),
        ("mix still.png clip.mkv -o clip.mkv --frames 3", "clip.mkv"),
        ("between frames/00000.png frames/00001.png -o frames --frames 3", "frames"),
        (f"synth frames -o frames {QUICK}", "frames"),
        ("synth walk.bvh -o walk.bvh --frames 9", "walk.bvh"),
    ],
)
def test_an_output_that_is_an_input_is_refused_or_else_kept(run, command, victim):
    def content(path):
        return [x.read_bytes() for x in (sorted(path.iterdir()) if path.is_dir() else [path])]

    mask, victim = torch.zeros(1, 1, 32, 48), Path(victim)
    mask[..., 8:20, 8:24] = 1
    for name, video in (
        ("mask.png", mask),
        ("still.png", water(1, (32, 48))),
        ("frames", water(6)),
    ):
        dt.write_video(name, video)
    dt.write_bvh("walk.bvh", walker())
    Path("link.mkv").symlink_to("clip.mkv")
    original, said = content(victim), run(command, status=2)
    assert "the input" in said
    assert "--force" not in said
    victim.with_stem(f"{victim.stem}.original").write_text("taken")
    assert "the original is kept as" in run(f"{command} --force")
    assert content(victim.with_stem(f"{victim.stem}.original-2")) == original != content(victim)


def test_a_batch_skips_only_the_results_of_another(run):
    Path("clips/old").mkdir(parents=True)
    run(f"batch clip.mkv -o clips/old {QUICK}")
    dt.write_video("clips/old/mine.mp4", water())
    assert "1 to make" in run(f"batch clips -o out {QUICK}")
    assert Path("out/old/mine.mp4.mp4").exists()


def test_a_batch_keeps_a_clip_that_has_the_name_of_anothers_result(run):
    Path("top/in/in").mkdir(parents=True)
    dt.write_video("top/in/in/a.mp4", water())
    dt.write_video(victim := Path("top/in/a.mp4.mp4"), water(size=(16, 24)))
    original = victim.read_bytes()
    assert "is the input" in run(f"batch top/in -o top {QUICK}", status=2)
    assert "the original is kept" in run(f"batch top/in -o top {QUICK} --force")
    assert Path("top/in/a.mp4.original.mp4").read_bytes() == original != victim.read_bytes()
    assert dt.probe("top/a.mp4.mp4.mp4").size == (16, 24)


def test_a_video_inside_a_folder_of_frames_is_no_input(run):
    dt.write_video("frames", water())
    run(f"synth frames -o frames/a.mp4 {QUICK}")
    assert "already exists" in run(f"synth frames -o frames/a.mp4 {QUICK}", status=2)


def test_a_second_batch_into_a_folder_is_refused_while_the_first_runs(run):
    with Records(Path("out")).locked():
        assert "another batch is writing to out" in run(f"batch clip.mkv -o out {QUICK}", status=2)
    assert not Path("out").exists()
    run(f"batch clip.mkv -o out {QUICK}")


@pytest.mark.parametrize(
    "command", ["synth clip.mkv -o a.mp4", "fit clip.mkv -o a.safetensors", "batch clip.mkv -o a"]
)
def test_a_read_only_folder_is_found_before_any_work(run, monkeypatch, command):
    def refuse(path, *_, **__):
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    monkeypatch.setattr(Path, "mkdir", refuse)  # permissions do not stop root
    (line,) = run(command, status=2).splitlines()
    assert "Permission denied" in line
    assert "'a" in line


@posix
@pytest.mark.parametrize(
    "name", ["a.mkv", "a.gif", "a.webp", "a", "a.safetensors", "a.bvh", "batch"]
)
def test_a_full_disk_names_the_file(run, name):
    import resource

    dt.write_bvh("walk.bvh", walker())
    command = {
        "a.safetensors": "fit clip.mkv -o a.safetensors",
        "a.bvh": "synth walk.bvh -o a.bvh",
        "batch": "batch clip.mkv -o out --format mkv --method ar",
    }.get(name, f"synth clip.mkv -o {name} --method ar")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1500, limits[1]))
    try:
        said = run(command, status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    named = "out/clip.mkv.mkv" if name == "batch" else name
    assert f"'{named}'" in said or f"cannot write {named}" in said
    assert not list(Path().rglob(".torchdt-*"))


@posix
@pytest.mark.slow
def test_a_hang_up_leaves_nothing_behind(run):
    command = "-m torchdt synth clip.mkv -o a.mkv --frames 1000000 --method ar"
    process = subprocess.Popen(
        [sys.executable, *command.split()],
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )
    while process.poll() is None and not list(Path().glob(".torchdt-*/new")):
        time.sleep(0.05)
    process.send_signal(signal.SIGHUP)
    assert process.wait(60) == 130
    assert [path.name for path in Path().iterdir()] == ["clip.mkv"]


def test_an_interrupt_that_breaks_a_lock_still_ends_as_an_interrupt(run, monkeypatch):
    def interrupted_wait(*_):
        condition = threading.Condition()
        with condition:
            condition.release()
            raise KeyboardInterrupt

    monkeypatch.setattr("torchdt.io.background.Background.submit", interrupted_wait)
    run("synth clip.mkv -o a.mkv --frames 9 --method ar", status=130)
    assert [path.name for path in Path().iterdir()] == ["clip.mkv"]


@pytest.mark.slow
def test_too_many_frames_to_compare_are_refused_unread(run, monkeypatch):
    dt.write_video("long.mp4", torch.zeros(5010, 1, 16, 16, dtype=torch.uint8))
    monkeypatch.setattr(inputs, "read_clip", None)
    for flags in ("--method videotexture", "--method lle", "--block 8"):
        assert "5,010 are over its limit" in run(
            f"synth long.mp4 -o a.mp4 --length 9000 {flags}", status=2
        )


@pytest.mark.parametrize("name", ["a`b`c.mp4", "`loop`.mp4", "(`force`).mp4"])
def test_a_backtick_in_a_name_is_printed_as_it_is(run, name):
    Path("clips").mkdir()
    Path("clips", name).write_text("no video")
    assert f"clips/{name} is not" in run(f"synth clips/{name} -o a.mp4", status=2)
    assert f"except for {name}" in run("batch clips -o out", status=2)
    assert f"{name} already exists; pass --force" in run(
        f"synth clip.mkv -o clips/{name}", status=2
    )


@posix
@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("a\nwrote b", r"a\nwrote b"),
        ("a\x1b[2Jb\r", r"a\x1b[2Jb\r"),
        ("a\x9b\u202eb", r"a\x9b\u202eb"),
        ("波\u3000é", "波\u3000é"),
    ],
)
def test_a_name_cannot_forge_a_message(run, name, shown):
    Path("clips").mkdir()
    dt.write_video(good := f"clips/{name}.mkv", water())
    Path(bad := f"clips/{name}.mp4").write_text("no video")
    for command, status in (
        (["synth", good, "-o", f"{name}.mp4", *QUICK.split()], 0),
        (["synth", bad, "-o", "a.mp4"], 2),
        (["batch", "clips", "-o", "out", *QUICK.split()], 2),
    ):
        said = run(command, status)
        assert shown in said
        assert name == shown or name not in said
    assert name == shown or name not in run(["synth", good, bad, "-o", "a.mp4"], 2)


@posix
def test_without_flock_a_killed_batchs_lock_is_named(run, monkeypatch):
    def missing(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", missing)
    lock = Records(Path("out")).home / "lock"
    lock.parent.mkdir(parents=True)
    lock.write_text("4242\nanother-node\n")
    assert f"remove {lock}" in run(f"batch clip.mkv -o out {QUICK}", status=2)
    lock.unlink()
    run(f"batch clip.mkv -o out {QUICK}")


def test_an_error_that_only_mentions_memory_is_not_reworded(run, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("an illegal memory access was encountered")

    monkeypatch.setattr(inputs, "read_clip", fail)
    with pytest.raises(RuntimeError, match="illegal memory access"):
        run("synth clip.mkv -o a.mp4")


def test_alpha_on_an_opaque_clip_gives_the_next_step(run):
    assert "brightest channel" in run(f"synth clip.mkv -o a.webm --alpha {QUICK}")


def test_a_motion_photo_gives_its_video_only_where_a_clip_is_wanted(run):
    motion_photo(Path("a.jpg"))
    for command in (
        f"synth a.jpg -o b.mp4 {QUICK}",
        "fit a.jpg -o b.safetensors",
        f"mix a.jpg clip.mkv -o c.mp4 {QUICK}",
    ):
        said = run(command)
        assert said.count("its video is used") == 1
        assert "a.jpg: 20 frames of 48x32" in said
    for command in (
        "synth a.jpg -o b.png",
        "synth a.jpg -o d.mp4 --drift 1,0 --frames 3",
        "synth a.jpg -o e.mp4 --arrow 9,9,30,9 --frames 3",
        "between a.jpg a.jpg -o f.mp4 --frames 3",
        "synth clip.mkv --guide a.jpg -o g.mp4 --frames 3",
    ):
        assert "motion photo" not in run(command)
        assert dt.probe(command.partition("-o ")[2].split()[0]).size == (64, 96)


@pytest.mark.parametrize(
    ("rate", "frames", "by_time"), [(30, 75, True), (6, 15, True), (30, 30, False)]
)
def test_a_mask_of_another_rate_is_matched_by_time(run, rate, frames, by_time):
    masks = torch.zeros(frames, 1, 32, 48)
    for index, mask in enumerate(masks):  # it moves 12 pixels a second, or one a frame
        left = round(index * 12 / rate) if by_time else index
        mask[:, 8:16, left : left + 8] = 1
    dt.write_video("mask.mkv", masks, fps=rate)
    said = run("fill clip.mkv --mask mask.mkv -o a.mkv --start 10 --length 15")
    assert said.count("matched by time") == by_time
    changed = (dt.read_video("a.mkv") != dt.read_video("clip.mkv")[10:25]).any(1).any(1)
    assert (changed.int().argmax(1) - torch.arange(10, 25)).abs().max() <= 1

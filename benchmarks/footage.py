"""Today's footage, from the command line."""

import os
import re
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor

import torchdt as dt
from benchmarks.measure import Row, data
from tests.support import dip, likeness
from torchdt import metrics
from torchdt.workflows.synthesis import fit

# The last second of 280 frames fades into their first, under the settings of our own encoder.
FFMPEG_LOOP = (
    "[0]setpts=N/30/TB,fps=30,split[a][b];"
    "[a]trim=start_frame=30:end_frame=280,setpts=PTS-STARTPTS[x];"
    "[b]trim=end_frame=30,setpts=PTS-STARTPTS[y];"
    "[x][y]xfade=duration=1:offset=7.3333,format=yuv420p"
)
ENCODER = "-an -frames:v 250 -c:v libx264 -crf 16 -preset veryfast -tune grain -threads 4"


def process(*words: str | Path) -> tuple[float, float]:
    """Run a program, and return its seconds and its peak memory in GB. Linux only."""
    start = time.perf_counter()
    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as child:
        peak = 0
        # The child's own mark: what the system reports at its end includes this process's.
        while os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None:
            status = Path(f"/proc/{child.pid}/status").read_text()
            peak = max([peak, *map(int, re.findall(r"VmHWM:\s+(\d+)", status))])
            time.sleep(0.02)
    assert child.returncode == 0, words
    return time.perf_counter() - start, peak * 1024 / 1e9


def synth(source: Path, folder: str, *flags: str) -> tuple[float, float]:
    words = [
        "synth",
        source,
        "-o",
        f"{folder}/ours.mp4",
        "--loop",
        "--force",
        "--seed",
        "0",
        *flags,
    ]
    return process(sys.executable, "-m", "torchdt", *words)


def speed() -> Iterator[Row]:
    """The whole process for a loop of 250 frames, beside an ffmpeg cross-fade; best of two."""
    if not shutil.which("ffmpeg"):
        print("skipped: this needs ffmpeg")
        return
    for name, method in (
        ("waterfall_pool.mp4", "videotexture"),
        ("waterfall_pool.mp4", "auto"),
        ("beach_handheld.mp4", "auto"),
        ("lake_swan_handheld.mp4", "auto"),
        ("weir_handheld.mp4", "auto"),
    ):
        source, times = data(f"footage/{name}"), []
        with TemporaryDirectory() as folder:
            peer = "-y", "-i", source, "-filter_complex", FFMPEG_LOOP, *ENCODER.split()
            for _ in range(2):
                ours = synth(source, folder, "--method", method)
                times.append((ours[0], process("ffmpeg", "-nostdin", *peer, f"{folder}/a.mp4")[0]))
        seconds, theirs = map(min, zip(*times, strict=True))
        row = {"clip": name, "method": method, "seconds": seconds, "ffmpeg": theirs}
        yield row | {"ratio": f"{seconds / theirs:.1f}× its time"}


def memory() -> Iterator[Row]:
    """`synth --loop` on 1080p. The long clip is `smoke_plume_black.mp4` ten times over."""
    smoke = data("footage/smoke_plume_black.mp4")
    with TemporaryDirectory() as folder:
        sources = [data("footage/leaves_rain.mp4"), smoke]
        if shutil.which("ffmpeg"):
            sources.append(Path(folder, "long.mp4"))
            process(
                "ffmpeg", "-nostdin", "-stream_loop", "9", "-i", smoke, "-c", "copy", sources[-1]
            )
        for source in sources:
            seconds, peak = synth(source, folder)
            yield {"clip": source.name, "seconds": seconds, "peak GB": peak}


def in_runs(
    figure: Callable[..., Tensor], video: Tensor, clip: Tensor, reduce: Callable[..., Tensor]
) -> float:
    """Work a figure out from overlapping runs of two videos of bytes, too large to widen whole."""
    unit = torch.tensor([0.0, 1]).view(2, 1, 1, 1).expand(-1, clip.shape[1], 2, 2).clone()
    unit[..., 0] = 1 - unit[..., 0]
    levels = [
        reduce(torch.stack([figure(run.movedim(-1, 0), unit) for run in x.unfold(0, 3, 2)]))
        for x in (video, clip)
    ]
    return float(levels[0] / levels[1])


def quality() -> Iterator[Row]:
    """`synth --loop` at full size, before encoding, against the clip as it was prepared."""
    for source in sorted(data("footage").iterdir()):
        with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            fit(source, Path(folder, "model.safetensors"))
            model = dt.load(Path(folder, "model.safetensors"))
        stream = model.stream(frames=250, loop=True, generator=torch.Generator().manual_seed(0))
        clip = model.state_dict()["clip"]
        video = torch.stack([frame.clamp(0, 1).mul(255).round().byte() for frame in stream])
        ends = torch.stack([video[-1], video[0], video[-1]])

        def rms(values: Tensor) -> Tensor:
            return values.square().mean().sqrt()

        yield {
            "clip": source.name,
            "size": f"{video.shape[-1]}×{video.shape[-2]}",
            "model": getattr(model, "layout", "replay"),
            "sharpness": in_runs(metrics.sharpness, video[::5], clip[::5], rms),
            "motion": in_runs(metrics.motion, video, clip, rms),
            "jump": in_runs(metrics.jump, video, clip, torch.max),
            "seam": in_runs(metrics.motion, ends, video, rms),
            "likeness": likeness(video, clip),
            "dip": dip(video, clip),
        }
        # To look at each loop's softest frame, name a folder for them.
        if folder := os.environ.get("TORCHDT_WORST_FRAMES"):
            softest = min(video, key=lambda frame: float(metrics.sharpness(frame[None], clip[:1])))
            dt.write_video(Path(folder, f"{source.stem}.png"), softest[None], overwrite=True)


def lock() -> Iterator[Row]:
    """Steadiness of whole clips, before and after `dt.stabilise`."""
    for source in sorted(data("footage").glob("*handheld*")):
        with warnings.catch_warnings(action="ignore"):
            clip = dt.read_video(source, dtype=torch.uint8)
        before, after = metrics.steadiness(clip), metrics.steadiness(dt.stabilise(clip))
        yield {"clip": source.name, "as shot": before, "locked": after}


BENCHMARKS = [quality, lock, speed, memory]

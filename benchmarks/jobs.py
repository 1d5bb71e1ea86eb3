"""The time of steering, mixing, masks, photographs, filling and the losses."""

import shutil
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

import torchdt as dt
from benchmarks.measure import Row, best_times, clip, judged, race
from benchmarks.speed import process

FRAMES, SIDE = 24, 90


def _jobs(frames: int, side: int) -> dict[str, Callable[[], Any]]:
    sea = clip("textures/seawave.avi", frames=frames, size=(side, side))
    models = [dt.PatchTexture.fit(x[:FRAMES], layout="free") for x in (sea, 1 - sea.mT)]
    mask = torch.zeros(side, side, dtype=torch.bool, device=sea.device)
    mask[side // 3 : 2 * side // 3, side // 3 : 2 * side // 3] = True
    video = sea[: frames // 3].flip(-1).requires_grad_()

    def stepped(loss: torch.nn.Module) -> None:
        loss(video, sea[: frames // 3]).backward()

    return {
        "steering": partial(models[0].steered(speed=0.5, angle=30).sample, frames),
        "mixing": partial(dt.mix(models, [1, 1]).sample, frames),
        "a mask": partial(dt.fit(sea[:FRAMES], "patch", mask=mask).sample, frames),
        "a photograph": partial(dt.FlowTexture.fit(sea[:1], mask=mask, flow=(1, 0)).sample, frames),
        "`complete`": partial(dt.complete, sea, mask),
        "`PatchLoss`": partial(stepped, dt.losses.PatchLoss()),
        "`FeatureLoss`": partial(stepped, dt.losses.FeatureLoss()),
    }


def growth() -> Iterator[Row]:
    """Seconds for 24 frames of 90×90, or for a loss's forward and backward pass on 8 of them; and
    the factor by which that grows with ten times the frames or the pixels.
    """
    sizes = (FRAMES, SIDE), (10 * FRAMES, SIDE), (FRAMES, round(10**0.5 * SIDE))
    usual, *larger = (_jobs(*size) for size in sizes)
    for name, work in usual.items():
        seconds, longer, wider = best_times(work, *(jobs[name] for jobs in larger), rounds=1)
        yield {
            "work": name,
            "seconds": f"{seconds:.3f}",
            "frames": f"{longer / seconds:.1f}",
            "pixels": f"{wider / seconds:.1f}",
        }


def slow_motion() -> Iterator[Row]:
    """Half speed for 41 frames of `waterfall_pool.mp4` at 640×360, from a lossless file."""
    if not shutil.which("ffmpeg"):
        print("slow motion is left out: its peer is ffmpeg")
        return
    with TemporaryDirectory() as folder:
        path = Path(folder, "clip.mkv")
        dt.write_video(path, clip("footage/waterfall_pool.mp4", frames=41, size=(360, 640)))
        peer = "ffmpeg", "-nostdin", "-i", path, "-vf", "minterpolate=fps=50", "-f", "null", "-"
        row = race(
            "`retime`",
            lambda: dt.functional.retime(dt.read_video(path), 0.5),
            "ffmpeg's `minterpolate`",
            partial(process, *peer),
            rounds=1,
        )
    yield judged(row, faster=1)

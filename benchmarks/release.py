"""The calls of a training step, compared with the last release. As a script, it times them."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import repeat
from typing import Any

import torch

import torchdt as dt

ROOT = Path(__file__).parents[1]
RELEASE = "3e3693f"
ROUNDS = 3  # of alternating processes
# The minimum speed-up over that release.
JOBS = {
    **dict.fromkeys(["patch", "OTMixUp", "SyntheticMixes", "Resynthesis"], 1),
    **dict.fromkeys(["BuresLoss", "LBPTopLoss", "inbetween", "quilt"], 1),
    "controls": 2,
    "a bank, against `SyntheticClips`": 15,
}
CONTROLS = {"speed": (0.5, 2), "drift": (-1, 1), "angle": (-30, 30), "zoom": (0.7, 1.4)}


def against_release() -> Iterator[dict[str, Any]]:
    """Small samples, loaders, a loss, in-betweening and a batch of quilts, on the CPU."""
    from benchmarks.measure import judged  # here, since the release cannot import it

    with TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "torchdt"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        rounds = [(_run(ROOT), _run(old)) for _ in range(ROUNDS)]
    for name, faster in JOBS.items():
        ours, theirs = (min(run[name] for run in runs) for runs in zip(*rounds, strict=True))
        yield judged({"work": name, "seconds": ours, "baseline seconds": theirs}, faster=faster)


def _run(package: Path | str) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(package)}
    return json.loads(subprocess.check_output([sys.executable, "-P", __file__], env=environment))


def _jobs() -> dict[str, Callable[[], Any]]:
    sea = dt.read_video(Path(os.environ["TORCHDT_DATA"], "textures/seawave.avi"), frames=48)
    small = sea[..., :128, :128].contiguous()
    patch, quilt = (dt.fit(small, method) for method in ("patch", "quilt"))
    models = [dt.ARTexture.fit(x) for x in (small, small.mT)]
    batch, labels = torch.stack([*small.split(16), small[:16].mT]), torch.tensor([0, 1, 0, 1])
    video, target = torch.rand(2, 4, 16, 3, 64, 64)
    steered = dt.datasets.SyntheticClips(models, 16, length=4, controls=CONTROLS)
    batch_of_8 = partial(list, dt.datasets.SyntheticClips([patch], 16, length=8, controls=CONTROLS))
    if hasattr(dt, "TextureBank"):
        drawn = {name: torch.empty(8).uniform_(*ends) for name, ends in CONTROLS.items()}
        drawn["drift"] = torch.empty(8, 2).uniform_(*CONTROLS["drift"])
        batch_of_8 = partial(
            dt.TextureBank([patch], size=(192, 192)), [0] * 8, 16, (128, 128), **drawn
        )
    return {
        "patch": lambda: [patch.sample(16) for _ in range(4)],
        "OTMixUp": partial(dt.transforms.OTMixUp(num_classes=2), batch, labels),
        "controls": partial(list, steered),
        "SyntheticMixes": partial(list, dt.datasets.SyntheticMixes(models, 16, length=4)),
        "Resynthesis": lambda: [dt.transforms.Resynthesis()(clip) for clip in batch],
        "a bank, against `SyntheticClips`": batch_of_8,
        "BuresLoss": lambda: dt.losses.BuresLoss()(video.requires_grad_(), target).backward(),
        "LBPTopLoss": lambda: dt.losses.LBPTopLoss()(video.requires_grad_(), target).backward(),
        "inbetween": partial(dt.inbetween, sea[0], sea[29], 30),
        "quilt": partial(quilt.sample, 16, (128, 128), n=64),
    }


if __name__ == "__main__":
    rounds = {"inbetween": 2, "quilt": 3, "a bank, against `SyntheticClips`": 2}
    best = {k: min(repeat(work, number=1, repeat=rounds.get(k, 6))) for k, work in _jobs().items()}
    print(json.dumps(best))

"""The default method, and the command line."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torch import Tensor

import torchdt as dt
from benchmarks.measure import Row, clips, data, footprint, seeded
from tests.support import shaken
from torchdt import metrics
from torchdt.cli import main
from torchdt.io.networks import resnet_features
from torchdt.methods import METHODS, method_of
from torchdt.ops.survey import survey
from torchdt.scaling import rescale

FOLDERS = {"textures": "texture", "scenes": "scene"}


def default_result(exemplar: Tensor, kind: str) -> Row:
    model = dt.fit(exemplar)
    video = model.sample(250, generator=seeded())
    shift = (video.mean(0) - exemplar.mean(0)).square().mean().sqrt() / exemplar.std()
    return {
        "method": method_of(model),
        "sharpness": metrics.sharpness(video, exemplar),
        "motion": metrics.motion(video, exemplar),
        "jump": metrics.jump(video, exemplar),
        "feature": metrics.feature_distance(video, exemplar, resnet_features()),
        "novelty": metrics.novelty(video, exemplar) if kind == "texture" else "",
        "originality": metrics.originality(video, exemplar),
        "layout": shift if kind == "scene" else "",
    }


def quality() -> Iterator[Row]:
    """250 frames with no option. Layout is the mean frame's RMS change, in standard deviations."""
    for folder, kind in FOLDERS.items():
        for name, exemplar in clips(folder):
            row = default_result(exemplar, kind)
            yield {"clip": name, **row, "feature": f"{row['feature']:.3f}"}


def kinds() -> Iterator[Row]:
    """How often altered copies of the real clips, at up to 160 pixels, are taken for their kind."""
    changes: dict[str, Callable[[Tensor], Tensor]] = {
        "as they are": lambda v: v,
        "lower right three quarters": lambda v: v[..., v.shape[-2] // 4 :, v.shape[-1] // 4 :],
        "upper left three quarters": lambda v: v[..., : -v.shape[-2] // 4, : -v.shape[-1] // 4],
        "upside down, first half": lambda v: v[: len(v) // 2].flip(-2),
        "squeezed to 96×96": lambda v: rescale(v, (96, 96)).clamp(0, 1),
        "grey": lambda v: v.mean(1, keepdim=True),
        "shaken by 1%": lambda v: shaken(v, 0.01, seed=1)[0],
        "shaken by 4%": lambda v: shaken(v, 0.04, seed=2)[0],
    }
    right: dict[str, dict[str, list[bool]]] = {n: {"scene": [], "texture": []} for n in changes}
    for folder, kind in (FOLDERS | {"footage": "scene"}).items():
        for path in sorted(data(folder).iterdir()):
            if "mask" in path.name:
                continue
            size = dt.read_video(path, frames=1).shape[-2:]
            size = [round(n * min(1, 160 / max(size))) for n in size]
            video = dt.read_video(path, size=size, frames=200)
            for name, change in changes.items():
                right[name][kind].append(survey(change(video)).kind == kind)
    for name, found in right.items():
        yield {"clips": name, **{f"{k}s": f"{sum(v)} of {len(v)}" for k, v in found.items()}}


def command(words: list[str]) -> Callable[[], Any]:
    import torchdt.workflows  # noqa: F401  (so that imports are not timed)

    def run() -> None:
        with suppress(SystemExit):
            main([*words, "--quiet", "--seed", "0"])
        assert Path(words[words.index("-o") + 1]).exists()

    return run


def commands() -> Iterator[Row]:
    """`torchdt synth seawave.avi` to 250 frames of MP4, after start-up, in a fresh process."""
    for method, cls in METHODS.items():
        for size in ["352x288", *["1280x720"] * cls.resizable]:
            with TemporaryDirectory() as folder:
                flags = ["--method", method, "--size", size, "--loop", "-o", f"{folder}/out.mp4"]
                cost = footprint(command, ["synth", str(data("textures/seawave.avi")), *flags])
            yield {"method": method, "size": size.replace("x", "×"), **cost}


def growth() -> Iterator[Row]:
    """The default method on generated water, from 100 frames of 256×192 to 250 of that size."""
    with TemporaryDirectory() as name:
        folder, water = Path(name), dt.examples.water(1000, (192, 256), generator=seeded())
        dt.write_video(folder / "long.mp4", water)
        dt.write_video(folder / "wide.mp4", (rescale(frame, (608, 810)) for frame in water[:100]))
        for count in (3, 30):
            (folder / str(count)).mkdir()
            for index in range(count):
                dt.write_video(folder / f"{count}/{index}.mp4", water[30 * index :][:100])
        for work, words in {
            "`synth`": "synth 3/0.mp4",
            "10× the output's frames": "synth 3/0.mp4 --frames 2500",
            "10× the output's pixels": "synth 3/0.mp4 --size 810x608",
            "10× the input's frames": "synth long.mp4 --length 1000",
            "10× the input's and the output's pixels": "synth wide.mp4",
            "`batch` of 3 clips": "batch 3",
            "`batch` of 30 clips": "batch 30",
        }.items():
            verb, source, *flags = words.split()
            with TemporaryDirectory() as scratch:
                output = f"{scratch}/out" + ".mp4" * (verb == "synth")
                cost = footprint(command, [verb, str(folder / source), *flags, "-o", output])
            yield {"work": work, **cost}


BENCHMARKS = [quality, kinds, commands, growth]

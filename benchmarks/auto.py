"""The default method, and the command line."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor

import torchdt as dt
from benchmarks.measure import Row, clips, data, footprint, seeded
from torchdt import metrics
from torchdt.cli import main
from torchdt.io.networks import resnet_features
from torchdt.methods import METHODS, method_of
from torchdt.ops.survey import survey
from torchdt.scaling import rescale

FOLDERS = {"textures": "texture", "scenes": "scene"}
BANDS = {
    "sharpness": (0.85, 1.15),
    "motion": (0.75, 1.25),
    "jump": (0, 1.5),
    "feature": (0, 0.1),
    "novelty": (0.5, torch.inf),
    "layout": (0, 0.25),
}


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


def other_clips() -> Iterator[Row]:
    """How many of some other clips are taken for their kind, and keep within each band."""

    def crop(video: Tensor) -> Tensor:
        height, width = video.shape[-2:]
        return video[..., height // 8 :, : width * 7 // 8]

    def scaled(video: Tensor) -> Tensor:
        factor = 2 if video.shape[-1] < 128 else 0.5
        return rescale(video, [round(factor * n) for n in video.shape[-2:]]).clamp(0, 1)

    def altered(change: Callable[[Tensor], Tensor]) -> Iterator[tuple[Tensor, str]]:
        return ((change(v), kind) for folder, kind in FOLDERS.items() for _, v in clips(folder))

    makers = {dt.examples.water: "texture", dt.examples.fire: "texture", dt.examples.flag: "scene"}
    shapes = (60, (72, 72)), (100, (128, 192)), (40, (240, 160))
    groups = {
        "cropped by an eighth": altered(crop),
        "doubled if small, else halved": altered(scaled),
        "last two thirds, transposed": altered(lambda video: video[len(video) // 3 :].mT),
        "generated": ((m(*s, generator=seeded(7)), k) for m, k in makers.items() for s in shapes),
    }
    for name, group in groups.items():
        rows = [{"kind": survey(v).kind == kind, **default_result(v, kind)} for v, kind in group]
        row = {"clips": name, "kind": f"{sum(r['kind'] for r in rows)} of {len(rows)}"}
        for key, (low, high) in BANDS.items():
            values = [r[key] for r in rows if isinstance(r[key], Tensor)]
            row[key] = f"{sum(bool(low <= x <= high) for x in values)} of {len(values)}"
        yield row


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


BENCHMARKS = [quality, other_clips, commands, growth]

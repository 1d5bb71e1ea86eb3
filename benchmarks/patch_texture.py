"""The patch model."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

import torchdt as dt
from benchmarks.measure import Row, best_times, clip, clips, data, drain, footprint, seeded
from torchdt import metrics

FOOTAGE = ["campfire_night.mp4", "waterfall_pool.mp4", "smoke_plume_black.mp4"]
SCENES = ["boiling.avi", "candle", "flag.avi", "flame.mpg"]


def figures(model: dt.PatchTexture, exemplar: Tensor, size: tuple[int, int] | None) -> Row:
    """Measure a loop of 250 frames, and the last 400 of 2,000 streamed ones."""
    loop = model.sample(250, size, loop=True, generator=seeded())
    tail = torch.stack(list(deque(model.stream(size, frames=2000, generator=seeded(1)), 400)))
    row: Row = {"patch": f"{2 * model.stride}²×{2 * model.period}"}
    for name in ("sharpness", "motion", "jump", "originality"):
        row[name] = [getattr(metrics, name)(video, exemplar) for video in (loop, tail)]
    distances = (metrics.feature_distance(v, exemplar, dt.resnet_features()) for v in (loop, tail))
    row["feature"] = [f"{distance:.3f}" for distance in distances]
    if model.resizable:
        row["repetition"] = [metrics.repetition(video, exemplar) for video in (loop, tail)]
    axes = ("time", "height", "width") if model.resizable else ("time",)
    return row | {"seams": [metrics.seam(loop, axis) for axis in axes]}


def free() -> Iterator[Row]:
    """A loop of 250 frames / the last fifth of 2,000. Halves: the clip's own feature distance."""
    for name, exemplar in clips("textures"):
        model, (height, width) = dt.PatchTexture.fit(exemplar), exemplar.shape[-2:]
        early, late = exemplar.tensor_split(2)
        halves = metrics.feature_distance(late, early, dt.resnet_features())
        for factor in (1, 3 if width < 100 else 1.5):
            row = figures(model, exemplar, (round(factor * height), round(factor * width)))
            yield {"clip": f"{name} ×{factor}", **row, "halves": f"{halves:.3f}"}


def fixed() -> Iterator[Row]:
    """A loop of 250 frames / the last fifth of 2,000. Footage is reduced to 320×180."""
    for name in FOOTAGE + SCENES:
        if name in FOOTAGE:
            exemplar = clip(f"footage/{name}", size=(180, 320), frames=400)
        else:
            exemplar = clip(f"scenes/{name}")
        yield {
            "clip": name,
            **figures(dt.PatchTexture.fit(exemplar, layout="fixed"), exemplar, None),
        }


def speed() -> Iterator[Row]:
    """Seconds of work for each second of video, at the clip's own rate. Under 1 is real time."""
    for name in (
        "textures/seawave.avi",
        "textures/fire.avi",
        "textures/flames.gif",
        "scenes/boiling.avi",
    ):
        exemplar, fps = clip(name), float(dt.probe(data(name)).fps)
        (fitting,) = best_times(lambda exemplar=exemplar: dt.PatchTexture.fit(exemplar), rounds=2)
        stream = dt.PatchTexture.fit(exemplar).stream((288, 352))
        next(stream)
        start = time.perf_counter()
        drain(islice(stream, 250))
        streaming = (time.perf_counter() - start) * 25 / 250
        yield {"clip": name, "fit": fitting * fps / len(exemplar), "352×288 at 25 fps": streaming}


def streaming(frames: int, size: tuple[int, int]) -> Callable[[], Any]:
    model = dt.PatchTexture.fit(clip("textures/seawave.avi"))
    return lambda: drain(model.stream(size, frames=frames))


def memory() -> Iterator[Row]:
    """Streams of `seawave.avi`, each in a fresh process, set-up included."""
    for frames, size in ((200, (288, 352)), (2000, (288, 352)), (200, (910, 1114))):
        cost = footprint(streaming, frames, size)
        work = f"{frames} frames of {size[1]}×{size[0]}"
        yield {"work": work, "frames/s": round(frames / cost["seconds"]), **cost}


BENCHMARKS = [free, fixed, speed, memory]

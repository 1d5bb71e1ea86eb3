"""Running and measuring the methods for ``torchdt compare``, and laying their videos out."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torchdt import metrics
from torchdt.analysis.kinds import kind_of
from torchdt.analysis.stats import ClipStats
from torchdt.auto.choice import choose_method
from torchdt.ops.rescaling import rescale
from torchdt.registry import suited_to
from torchdt.workflows.steps.inputs import Input
from torchdt.workflows.steps.job import Job

MIN_TILE_SIDE = 192  # pixels, along the longer side of each video in the grid
MAX_TILE_SIDE = 400
LABEL_HEIGHT = 22  # pixels
TILE_GAP = 4  # pixels

Network = Callable[[Tensor], Tensor]
Metrics = dict[str, float | list[float]]


class Trial(NamedTuple):
    """One method's result, or the exemplar."""

    name: str
    tile: Tensor
    """The video as it is shown: ``uint8``, and in colour."""
    metrics: Metrics


def run_trials(
    job: Job, source: Input, frames: int, network: Network | None
) -> tuple[str, list[Trial]]:
    """Return the choice of ``auto`` in words, and trials of the exemplar and the methods."""
    stats = source.content
    assert isinstance(stats, ClipStats)
    clip = stats.video
    choice = choose_method(stats, camera_travels=source.camera_travels, has_cut=source.has_cut)
    if len(clip) == 1:
        frames = 1
    trials = [Trial("exemplar", _tile(clip[:frames]), _measure(clip, None, None))]
    for method in suited_to(kind_of(stats)):
        generator = job.generator()
        start = _clock(job.device)
        try:
            model = job.fit(source, method, {}).model
            fitted = _clock(job.device)
            video = model.sample(frames, loop=True, generator=generator)
        except ValueError as error:
            warnings.warn(f"{method} is left out: {error}", stacklevel=1)
            continue
        times = {"fit, s": fitted - start, "sample, s": _clock(job.device) - fitted}
        results = _measure(video, clip, network) | times
        trials.append(Trial(method, _tile(video), results))
        job.report.say(f"{method}: {sum(times.values()):.1f} s")
    if len(trials) == 1:
        raise ValueError(f"no method can model {source.path}")
    return f"The default is {choice.method}: {choice.reason}.", trials


def _clock(device: torch.device) -> float:
    torch.zeros((), device=device).item()  # reading a value waits for the work queued before it
    return time.perf_counter()


def _measure(video: Tensor, exemplar: Tensor | None, network: Network | None) -> Metrics:
    """Return those metrics that the video is long and large enough for."""
    measures: dict[str, Callable[[], Tensor]] = {
        "drift": lambda: metrics.drift(video),
        "repetition": lambda: metrics.repetition(video, video if exemplar is None else exemplar),
        "steadiness": lambda: metrics.steadiness(video),
    }
    if exemplar is not None:
        measures = {
            "sharpness": lambda: metrics.sharpness(video, exemplar),
            "motion": lambda: metrics.motion(video, exemplar),
            "jump": lambda: metrics.jump(video, exemplar),
            "seam": lambda: metrics.seam(video),
            **measures,
            "patch distance": lambda: metrics.patch_distance(video, exemplar),
            "novelty": lambda: metrics.novelty(video, exemplar),
            "originality": lambda: metrics.originality(video, exemplar),
        }
        if network and video.shape[1] in (1, 3):
            measures["feature distance"] = lambda: metrics.feature_distance(
                video, exemplar, network
            )
    results: Metrics = {}
    for name, measure in measures.items():
        with suppress(ValueError):
            results[name] = measure().tolist()
    return results


def _tile(video: Tensor) -> Tensor:
    longer = max(video.shape[-2:])
    factor = min(max(longer, MIN_TILE_SIDE), MAX_TILE_SIDE) / longer
    height, width = (2 * math.ceil(factor * n / 2) for n in video.shape[-2:])
    frames = (rescale(frame, (height, width)).clamp(0, 1).mul(255).round() for frame in video)
    return torch.stack([frame.byte().cpu() for frame in frames]).expand(-1, 3, -1, -1)


def side_by_side(trials: list[Trial]) -> Iterator[Tensor]:
    """Yield frames that show each trial under its name. A short exemplar starts over."""
    from torchvision.utils import make_grid  # slow to import, and synth does not need it

    labels = [_label(trial.name, trial.tile.shape[-1]) for trial in trials]
    columns = math.ceil(len(trials) / math.ceil(len(trials) / 4))
    for index in range(len(trials[-1].tile)):
        shown = [trial.tile[index % len(trial.tile)] for trial in trials]
        tiles = [torch.cat(pair, 1) for pair in zip(labels, shown, strict=True)]
        yield make_grid(tiles, columns, TILE_GAP)


def _label(text: str, width: int) -> Tensor:
    image = Image.new("L", (width, LABEL_HEIGHT))
    ImageDraw.Draw(image).text((2, 1), text, 255, ImageFont.load_default(LABEL_HEIGHT - 6))
    return torch.from_numpy(np.array(image)).expand(3, -1, -1)

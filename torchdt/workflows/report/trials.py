"""Running and measuring the methods for ``torchdt compare``, and laying their videos out."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torchdt import metrics
from torchdt.analysis.clip import Clip
from torchdt.analysis.kinds import kind_of
from torchdt.auto.fitting import fit_clip
from torchdt.auto.recipe import Wishes, choose_recipe, suited_to
from torchdt.ops.rescaling import rescale
from torchdt.workflows.progress import notice
from torchdt.workflows.steps.job import Job

MIN_TILE_SIDE = 192  # pixels, along the longer side of each video in the grid
MAX_TILE_SIDE = 400
LABEL_HEIGHT = 22  # pixels
TILE_GAP = 4  # pixels

# Functions of `torchdt.metrics`, each with its ideal value and what a departure from it means.
METRICS = {
    "sharpness": "1; lower is blurred",
    "motion": "1; lower freezes, higher flickers",
    "jump": "at most 1; higher has cuts",
    "seam": "1; otherwise the loop point shows",
    "frozen": "0; the share of a scene's motion that stands still",
    "foreign colour": "0; pixels in 10,000 of a colour that the exemplar lacks",
    "drift": "the exemplar's, rightward and downward",
    "repetition": "the exemplar's; higher shows a grid of copies",
    "steadiness": "the exemplar's; how much of the picture stays in place",
    "patch distance": "0; higher has lost structure",
    "novelty": "0 is a replay; above 1 on a scene usually means ghosts",
    "originality": "about 1, as new footage scores; 0 is a copy, also of shifted parts",
    "feature distance": "0; higher has lost shapes, as ResNet-18 sees them",
}
WITHOUT_EXEMPLAR = "seam", "drift", "steadiness"  # these accept the video alone
OF_EXEMPLAR = "drift", "repetition", "steadiness"  # these are also measured on the exemplar

Network = Callable[[Tensor], Tensor]
Metrics = dict[str, float | list[float]]


class Trial(NamedTuple):
    """One method's result, or the exemplar."""

    name: str
    tile: Tensor
    """The video as it is shown: ``uint8``, and in colour."""
    metrics: Metrics


def run_trials(
    job: Job, source: Clip, frames: int, network: Network | None, steps: int | None
) -> tuple[str, list[Trial]]:
    """Return the choice of ``auto`` in words, and trials of the exemplar and the methods."""
    clip, choice = source.video, choose_recipe(source, Wishes())
    if len(clip) == 1:
        frames = 1
    trials = [Trial("exemplar", _tile(clip[:frames]), _measure(OF_EXEMPLAR, clip, clip))]
    for method in suited_to(kind_of(source.stats)) + ["neural"] * bool(steps):
        wishes = Wishes(method, {"steps": steps} if method == "neural" else {})
        generator = job.generator()
        start = _clock(job.device)
        try:
            model = fit_clip(source, job.for_training(wishes)).model
            fitted = _clock(job.device)
            video = model.sample(frames, loop=True, generator=generator)
        except ValueError as error:
            notice(f"{method} is left out: {error}")
            continue
        times = {"fit, s": fitted - start, "sample, s": _clock(job.device) - fitted}
        results = _measure(METRICS, video, clip, network) | times
        trials.append(Trial(method, _tile(video), results))
        job.report.say(f"{method}: {sum(times.values()):.1f} s")
    if len(trials) == 1:
        raise ValueError(f"no method can model {source.path}")
    return f"The default is {choice.method}: {choice.reason}.", trials


def _clock(device: torch.device) -> float:
    torch.zeros((), device=device).item()  # reading a value waits for the work queued before it
    return time.perf_counter()


def _measure(
    names: Iterable[str], video: Tensor, exemplar: Tensor, network: Network | None = None
) -> Metrics:
    """Return those metrics that the video is long and large enough for."""
    results = {}
    for name in names:
        arguments: list[Any] = [video] if name in WITHOUT_EXEMPLAR else [video, exemplar]
        if name == "feature distance":
            if network is None or video.shape[1] not in (1, 3):
                continue
            arguments.append(network)
        with suppress(ValueError):
            results[name] = getattr(metrics, name.replace(" ", "_"))(*arguments).tolist()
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

"""How real the neural model looks, beside AR and the patch model, and how fast it streams."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor

import torchdt as dt
from benchmarks.measure import (
    Row,
    clip,
    data,
    drain,
    fitted_for_timing,
    judged,
    race,
    seeded,
)
from torchdt import metrics

FRAMES = 48


def parts_of(name: str) -> list[Tensor]:
    video = clip(f"textures/{name}")
    return list(video.tensor_split([2 * len(video) // 3]))


@torch.no_grad()
def scores(name: str, model: dt.Texture) -> Row:
    seen, unseen = parts_of(name)
    network = dt.resnet_features("resnet50", str(seen.device))
    models = model, dt.fit(seen, "ar"), dt.fit(seen, "patch")
    videos = [x.sample(FRAMES, loop=True, generator=seeded()) for x in models]
    ours, gaussian, copied = (metrics.feature_distance(x, unseen, network) for x in videos)
    seams = [metrics.seam(videos[0], axis) for axis in ("time", "height", "width")]
    with TemporaryDirectory() as folder:
        dt.save(model, path := Path(folder, "model.safetensors"))
        megabytes = path.stat().st_size / 1e6
    return {
        "clip": name,
        "feature": ours / gaussian,
        "feature, patch model": copied / gaussian,
        **{
            kind: getattr(metrics, kind)(videos[0], seen)
            for kind in ("sharpness", "motion", "jump", "originality")
        },
        "seams": seams,
        "MB": megabytes,
    }


def textures() -> Iterator[Row]:
    """`NeuralTexture` with its defaults, fitted to each clip's first two thirds, as a loop of 48
    frames; one seed. *Feature* is the distance from the last third on ResNet-50, which training
    does not use, as a fraction of the AR model's. The settings were chosen on `flames.gif`,
    `seawave.avi` and `ocean.avi`; the others are held out.

    The targets are a feature of at most 0.5 on `seawave.avi` and `flames.gif`, and below 1 on all;
    sharpness and motion of 0.85 to 1.15; a jump of at most 1.3; an originality of at least 0.7; and
    seams, in time and along both axes, of 0.7 to 1.4. On the ocean and the waterfall, which are
    fine grain without shapes, not even the patch model improves on AR.
    """
    for path in sorted(data("textures").iterdir()):
        with warnings.catch_warnings(action="ignore"):
            model = dt.NeuralTexture.fit(parts_of(path.name)[0], generator=seeded())
            yield scores(path.name, model)


def speed() -> Iterator[Row]:
    """A stream of 60 frames at 352×288."""
    video = clip("textures/seawave.avi", frames=100)
    ours, theirs = (
        partial(lambda model: drain(model.stream(frames=60)), fitted_for_timing(video, method))
        for method in ("neural", "patch")
    )
    yield judged(race("`NeuralTexture`", ours, "the patch model", theirs, 3), at_most=2.5)

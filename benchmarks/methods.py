"""The methods side by side, and the default's choice among them."""

from collections.abc import Callable, Iterator

from torch import Tensor

import torchdt as dt
from benchmarks.measure import Row, clip, clock, data, seeded
from benchmarks.quality import measured
from tests.support import shaken
from torchdt.analysis.kinds import kind_of
from torchdt.analysis.stats import ClipStats
from torchdt.ops.rescaling import rescale
from torchdt.registry import REGISTRY

FOLDERS = {"textures": "texture", "scenes": "scene"}


def side_by_side() -> Iterator[Row]:
    """Loops of 250 frames at 352×288. Each cell gives breaking waves / a flag.

    A copy has the best fidelity and noise the best originality, so read the two together.
    """
    exemplars = clip("textures/seawave.avi"), clip("scenes/flag.avi")
    for method in [name for name in REGISTRY if name != "neural"]:  # which has its own table
        results = []
        for exemplar in exemplars:
            start = clock()
            model = dt.fit(exemplar, method)
            fitted = clock()
            video = model.sample(250, loop=True, generator=seeded())
            rate = round(250 / (clock() - fitted))
            scores = measured(video, exemplar)
            results.append(
                [
                    f"{scores['feature']:.3f}",
                    scores["motion"],
                    scores["originality"],
                    f"{fitted - start:.1f}",
                    rate,
                ]
            )
        names = "feature distance", "motion", "originality", "fit time (s)", "frames per second"
        yield {
            "method": f"`{method}`",
            **{name: both for name, *both in zip(names, *results, strict=True)},
        }


def kinds() -> Iterator[Row]:
    """How often altered copies of the real clips, at up to 160 pixels, are classified correctly."""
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
                right[name][kind].append(kind_of(ClipStats(change(video))) == kind)
    for name, found in right.items():
        yield {"clips": name, **{f"{k}s": f"{sum(v)} of {len(v)}" for k, v in found.items()}}

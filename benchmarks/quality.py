"""Each method with its default options, against its target ranges on the real clips."""

import math
from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

import torchdt as dt
from benchmarks.measure import Row, clip, clips, device, seeded
from tests.support import SCENES, TEXTURES, calm_steps
from torchdt import metrics

Scores = dict[str, float]
Targets = dict[str, tuple[float, float]]
Runs = Iterator[tuple[str, Scores]]

UNBOUNDED = math.inf
WITHIN_15_PERCENT = (0.85, 1.15)
WITHIN_10_PERCENT = (0.9, 1.1)
FOOTAGE = ["campfire_night.mp4", "waterfall_pool.mp4", "smoke_plume_black.mp4"]
BETWEEN_BANDS = {"sharpness": (0.8, UNBOUNDED), "motion": (0.6, 1.4), "jump": (0, 1.5)}
BETWEEN_BANDS |= {"dB below a cross-fade": (-UNBOUNDED, 1)}
MPPCA_BANDS = {"sharpness": WITHIN_15_PERCENT, "motion": (0.75, 1.25), "jump": (0, 1.5)}
MPPCA_BANDS |= {"novelty": (0.1, 1), "originality": (0.3, UNBOUNDED)}
SHOWN_METRICS = ("sharpness", "motion", "jump", "originality", "feature")


def targets() -> Iterator[Row]:
    """The range of each metric over the clips, at full size, its bands, and the runs outside.

    The misses have these causes.

    - A quarter of the frames of `goldenlines.avi` are repeats, so a single step, such as a loop's
      seam, may be small.
    - The plume and the candle are each one narrow, slow shape, which a fixed layout can rearrange
      in only a few ways.
    - MPPCA's noise takes its walk away from the clip's path, but adds to the largest of 1,000
      steps. With less noise, its originality falls below the band.
    - LLE only blends whole frames of the clip, which limits its originality.
    - Two stills do not determine a texture's speed, so in-betweening is too slow for a campfire.
      It shows a swaying candle as one slow slide.
    """
    usual = {"sharpness": WITHIN_15_PERCENT, "motion": WITHIN_15_PERCENT, "jump": (0, 1.3)}
    for method in ("ar", "spot"):
        limits = usual | {"seam": (0.7, 1.4), "drift error": (0, 0.1)}
        yield summary_row(method, "textures at 1× and 2×", _gaussian(method), limits)
    yield summary_row("quilt", "textures at 2×", _quilts(), usual | {"seam": (0, 1.5)})
    new = usual | {"sharpness": WITHIN_10_PERCENT, "originality": (0.7, UNBOUNDED)}
    limits = new | {"seam": (0.7, 1.4), "repetition": (0, 0.08), "feature ÷ limit": (0, 1)}
    yield summary_row("patch, free", "textures at 1× and enlarged", _free(), limits)
    yield summary_row(
        "patch, fixed", "scenes", _fixed(), new | {"seam": (0, 1.4), "feature": (0, 0.03)}
    )
    limits = usual | {"sharpness": WITHIN_10_PERCENT, "jump": (0, 1.2)}
    yield summary_row("videotexture", "scenes", _long("videotexture"), limits)
    limits = MPPCA_BANDS | {"scene feature": (0, 0.05)}
    yield summary_row("mppca", "scenes and textures", _long("mppca"), limits)
    for method, sharpness, motion, jump, more in (
        ("lle", (0.75, 1.2), (0.55, 1.4), 2, {"originality": (0.6, UNBOUNDED)}),
        ("lds", (0.8, 1.2), (0.7, 1.3), 1.5, {}),
    ):
        limits = {"sharpness": sharpness, "motion": motion, "jump": (0, jump), **more}
        yield summary_row(method, "scenes and seawave", _long(method), limits)
    yield summary_row("between", "textures", _between(clips("textures")), BETWEEN_BANDS)
    footage = ((name, clip(f"footage/{name}", frames=30, size=(360, 640))) for name in FOOTAGE[:2])
    limits = {
        "sharpness": (0.8, UNBOUNDED),
        "motion": (0.5, 2),
        "static-region motion ÷ limit": (0, 1),
    }
    yield summary_row("between", "scenes", _between(chain(clips("scenes"), footage)), limits)


def outside(scores: Scores, limits: Targets) -> str:
    """List the metrics that lie outside their target ranges."""
    found = ((name, scores[name], *limits[name]) for name in limits if name in scores)
    return ", ".join(f"{name} {x:.3g}" for name, x, low, high in found if not low <= x <= high)


def bands(limits: Targets) -> str:
    def band(low: float, high: float) -> str:
        return f"≥ {low}" if high == UNBOUNDED else f"≤ {high}" if low <= 0 else f"{low}–{high}"

    return "; ".join(f"{name} {band(*limit)}" for name, limit in limits.items())


def measured(video: Tensor, exemplar: Tensor) -> Scores:
    """Return the metrics that are reported for every method."""
    found = {name: float(getattr(metrics, name)(video, exemplar)) for name in SHOWN_METRICS[:4]}
    return found | {
        "feature": float(
            metrics.feature_distance(video, exemplar, dt.resnet_features(device=device()))
        )
    }


def summary_row(method: str, on: str, runs: Runs, limits: Targets) -> Row:
    found = dict(runs)
    row: Row = {"method": method, "on": on}
    for name in SHOWN_METRICS:
        values = [scores[name] for scores in found.values() if name in scores]
        row[name] = f"{min(values):.2f}–{max(values):.2f}" if values else ""
    misses = [f"{name}: {text}" for name, x in found.items() if (text := outside(x, limits))]
    return row | {
        "bands": bands(limits),
        "on target": f"{len(found) - len(misses)} of {len(found)}",
        "misses": "; ".join(misses),
    }


def _loop(
    model: dt.Texture, exemplar: Tensor, frames: int, factor: float = 1
) -> tuple[Tensor, Scores]:
    height, width = (round(factor * n) for n in exemplar.shape[-2:])
    video = model.sample(frames, (height, width), loop=True, generator=seeded())
    return video, measured(video, exemplar) | {"seam": float(metrics.seam(video))}


def _gaussian(method: str) -> Runs:
    for name, exemplar in clips("textures"):
        model = dt.fit(exemplar, method)
        for factor in (1, 2):
            video, scores = _loop(model, exemplar, 200, factor)
            if len(exemplar) > 12:  # too few frames give no estimate of drift
                error = metrics.drift(video) - metrics.drift(exemplar)
                scores["drift error"] = float(error.abs().max())
            yield f"{name} ×{factor}", scores


def _quilts() -> Runs:
    for name, exemplar in clips("textures"):
        yield name, _loop(dt.Quilt.fit(exemplar), exemplar, 2 * len(exemplar), 2)[1]


def _free() -> Runs:
    for name, exemplar in clips("textures"):
        model, (early, late) = dt.PatchTexture.fit(exemplar), exemplar.tensor_split(2)
        limit = max(
            0.06,
            1.2 * float(metrics.feature_distance(late, early, dt.resnet_features(device=device()))),
        )
        for factor in (1, 3 if exemplar.shape[-1] < 100 else 1.5):
            video, scores = _loop(model, exemplar, 250, factor)
            scores["repetition"] = float(metrics.repetition(video, exemplar))
            yield (
                f"{name} ×{factor}",
                scores | {"feature ÷ limit": scores["feature"] / limit},
            )


def _fixed() -> Runs:
    footage = ((name, clip(f"footage/{name}", size=(180, 320), frames=400)) for name in FOOTAGE)
    names = "boiling.avi", "candle", "flag.avi", "flame.mpg"
    for name, exemplar in chain(footage, ((name, clip(f"scenes/{name}")) for name in names)):
        yield name, _loop(dt.PatchTexture.fit(exemplar, layout="fixed"), exemplar, 250)[1]


def _long(method: str) -> Runs:
    textures = {"videotexture": [], "mppca": TEXTURES}.get(method, ["seawave.avi"])
    for name, exemplar in chain(clips("scenes"), ((x, clip(f"textures/{x}")) for x in textures)):
        video = dt.fit(exemplar, method).sample(1000, generator=seeded())
        scores = measured(video, exemplar)
        if method == "mppca":
            scores["novelty"] = float(metrics.novelty(video, exemplar))
            if name in SCENES or name == "seawave.avi":
                scores["scene feature"] = scores["feature"]
        yield name, scores


def _between(exemplars: Iterator[tuple[str, Tensor]]) -> Runs:
    return ((name, between_scores(exemplar[:30])) for name, exemplar in exemplars)


def between_scores(truth: Tensor) -> Scores:
    video, count = dt.inbetween(truth[0], truth[-1], len(truth)), len(truth)
    middle, (calm, own) = slice(count // 3, 2 * count // 3), calm_steps(video, truth)
    return {
        "sharpness": float(metrics.sharpness(video[middle], truth[middle])),
        "motion": float(metrics.motion(video, truth)),
        "jump": float(metrics.jump(video, truth)),
        "dB below a cross-fade": float(psnr(cross_fade(truth), truth) - psnr(video, truth)),
        "static-region motion ÷ limit": float(calm / max(1.5 * own, 1 / 255)),
    }


def cross_fade(truth: Tensor) -> Tensor:
    return truth[0].lerp(truth[-1], torch.linspace(0, 1, len(truth)).to(truth).view(-1, 1, 1, 1))


def psnr(video: Tensor, truth: Tensor) -> Tensor:
    """Return the mean over the inner frames, in decibels."""
    return (-10 * (video.clamp(0, 1) - truth)[1:-1].square().mean((1, 2, 3)).log10()).mean()

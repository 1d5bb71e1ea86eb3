"""Quality on phone and stock footage, prepared as the command line prepares it."""

import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor

import torchdt as dt
from benchmarks.measure import Row, data
from benchmarks.quality import outside
from benchmarks.speed import process
from tests.support import dip, likeness
from torchdt import metrics
from torchdt.ops.morphology import inscribed_box
from torchdt.texture import source_and_effects
from torchdt.workflows import fit

TARGETS = {
    "sharpness": (0.85, 1.15),
    "motion": (0.75, 1.25),
    "jump": (0, 1.3),
    "seam": (0, 1.4),
    "likeness": (0.75, math.inf),
    "dip": (0.95, math.inf),
}
CHECKS = {"frozen": (0, 0.15), "foreign": (0, 2)}
# Top, bottom, left and right, as fractions of the frame.
MASKS = {
    "waterfall_pool": (0.15, 0.8, 0.38, 0.68),
    "campfire_night": (0.0, 0.65, 0.25, 0.75),
    "lake_swan_handheld": (0.32, 0.6, 0.0, 1.0),
}


def chunked_metric(
    metric: Callable[..., Tensor], video: Tensor, clip: Tensor, reduce: Callable[..., Tensor]
) -> float:
    """Compute a metric on overlapping chunks of two uint8 videos, too large to convert at once."""
    unit = torch.tensor([0.0, 1]).view(2, 1, 1, 1).expand(-1, clip.shape[1], 2, 2).clone()
    unit[..., 0] = 1 - unit[..., 0]
    levels = [
        reduce(torch.stack([metric(chunk.movedim(-1, 0), unit) for chunk in x.unfold(0, 3, 2)]))
        for x in (video, clip)
    ]
    return float(levels[0] / levels[1])


def loops() -> Iterator[Row]:
    """`synth --loop` for 5 s at full size on the CPU, before encoding, against the prepared clip.

    The bands are: sharpness 0.85–1.15, motion 0.75–1.25, jump at most 1.3, seam at most 1.4,
    likeness at least 0.75, dip at least 0.95, frozen at most 0.15, and foreign colour at most 2.
    Of `hard/`, the first 8 s are used. `footage.variations` doubles the frame rate, or darkens.

    *Model* is the patch model's layout, or "replay" for a video texture. *Replayed* is the
    fraction of the frame in regions of solid objects. *Likeness* is a frame's best correlation
    with any frame of the clip, on 8×8 thumbnails; a scrambled scene scores under 0.75. *Dip* is the
    sharpness of the blurriest frame divided by that of the median frame, relative to the same ratio
    in the clip; an obvious double image scores under 0.95.
    """
    for source in _sources():
        yield default_loop(source, length=_length(source))[0]


def variations() -> Iterator[Row]:
    """`footage.loops` again, at twice each clip's frame rate, and at a quarter of its levels."""
    dark = "-vf", "colorchannelmixer=rr=.25:gg=.25:bb=.25", "-crf", "12", "-preset", "veryfast"
    fast = "-c", "copy", "-bsf:v", "setts=pts=PTS/2:dts=DTS/2:duration=DURATION/2"
    for source in _sources():
        for name, options, speed in (("twice the rate", fast, 2), ("dark", dark, 1)):
            with TemporaryDirectory() as folder:
                path = Path(folder, source.name)
                process("ffmpeg", "-nostdin", "-i", source, "-an", *options, path)
                yield {"variation": name} | default_loop(path, length=_length(source, speed))[0]


def _sources() -> list[Path]:
    return [*sorted(data("footage").iterdir()), *sorted(data("hard").iterdir())]


def _length(source: Path, speed: int = 1) -> str | None:
    """Return how much of a clip is used, when it plays at ``speed``; ``None`` for all."""
    return f"{8 // speed}s" if source.parent.name == "hard" else None


def default_loop(source: Path, **flags: Any) -> tuple[Row, Tensor, Tensor]:
    """Return a clip's row, its loop, and the clip as it was fitted."""
    model = fitted(source, **flags)
    method, replay = source_and_effects(model)[0], getattr(model, "replay", None)
    video, clip = loop_of(model, round(5 * dt.probe(source).fps)), method._stored
    row: Row = {"clip": source.name, "model": getattr(method, "layout", "replay")}
    row["replayed"] = 0.0 if replay is None else float(replay.weights.sum(0).mean())
    row |= measured(video, clip)
    row["frozen"] = float(metrics.frozen(video, clip))
    row["foreign"] = float(metrics.foreign_colour(video, clip))
    del row["misses"]
    return row | {"misses": outside(row, TARGETS | CHECKS)}, video, clip


def fitted(source: Path, **flags: Any) -> dt.Texture:
    """Return the model that `torchdt fit` saves."""
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        fit(source, Path(folder, "model.safetensors"), device="cpu", **flags)
        return dt.load(Path(folder, "model.safetensors"))


def loop_of(model: dt.Texture, frames: int = 250) -> Tensor:
    stream = model.stream(frames=frames, loop=True, generator=torch.Generator().manual_seed(0))
    return torch.stack([frame.clamp(0, 1).mul(255).round().byte() for frame in stream])


def measured(video: Tensor, clip: Tensor) -> Row:
    """Return the metrics of a uint8 loop, and those that miss their bands."""

    def rms(values: Tensor) -> Tensor:
        return values.square().mean().sqrt()

    row = {
        "size": f"{video.shape[-1]}×{video.shape[-2]}",
        "sharpness": chunked_metric(metrics.sharpness, video[::5], clip[::5], rms),
        "motion": chunked_metric(metrics.motion, video, clip, rms),
        "jump": chunked_metric(metrics.jump, video, clip, torch.max),
        "seam": chunked_metric(metrics.motion, video[[-1, 0, -1]], video, rms),
        "likeness": likeness(video, clip),
        "dip": dip(video, clip),
    }
    return row | {"misses": outside(row, TARGETS)}


def masks() -> Iterator[Row]:
    """`synth --loop --mask` with a rectangle over the water or the fire, measured well inside it.

    *Outside* is the largest change of any pixel outside the mask, in levels, and *still* the
    sharpness there, relative to the clip's frames.
    """
    for name, (top, bottom, left, right) in MASKS.items():
        source = data(f"footage/{name}.mp4")
        height, width = dt.probe(source).size
        mask = torch.zeros(1, 1, height, width)
        mask[
            ..., int(top * height) : int(bottom * height), int(left * width) : int(right * width)
        ] = 1
        with TemporaryDirectory() as folder:
            dt.write_video(Path(folder, "mask.png"), mask)
            model = fitted(source, mask=Path(folder, "mask.png"))
        video, clip = loop_of(model), fitted(source, method="patch").state_dict()["clip"]
        (y, x), (rows, columns) = model.mask.corner, inscribed_box(model.mask.weight == 1)
        inside = (
            ...,
            slice(y + rows.start, y + rows.stop),
            slice(x + columns.start, x + columns.stop),
        )
        beside = ..., slice(y + len(model.mask.weight), None), slice(None)
        yield {
            "clip": source.name,
            "outside": int((video[beside].amax(0) - video[beside].amin(0)).max()),
            "still": metrics.sharpness(video[:1][beside], clip[::10][beside]),
            **measured(video[inside], clip[inside]),
        }


def stabilisation() -> Iterator[Row]:
    """Steadiness of whole clips, before and after `dt.stabilise`.

    The remaining motion in the weir clip is parallax.
    """
    for source in sorted(data("footage").glob("*handheld*")):
        with warnings.catch_warnings(action="ignore"):
            clip = dt.read_video(source, dtype=torch.uint8)
        before, after = metrics.steadiness(clip), metrics.steadiness(dt.stabilise(clip))
        yield {"clip": source.name, "as shot": before, "stabilised": after}

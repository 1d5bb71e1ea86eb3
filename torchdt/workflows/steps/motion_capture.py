"""Synthesis from motion capture."""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch

from torchdt._core.limits import DEFAULT_FRAMES
from torchdt._core.scalars import check_rate
from torchdt.analysis.clip import Playback
from torchdt.flags.groups import Excerpt
from torchdt.io.bvh import read_bvh, write_bvh
from torchdt.io.decoders.frame import check_start
from torchdt.io.originals import keep_original
from torchdt.io.read import Span
from torchdt.io.write import PLAIN
from torchdt.mocap import from_features, to_features
from torchdt.mocap.drawing import stick_figure
from torchdt.registry import check_method, model_class
from torchdt.tensors import has_float64
from torchdt.workflows.steps.clip_reader import frames_of
from torchdt.workflows.steps.job import Job


def synth_motion(
    job: Job, source: Path, excerpt: Excerpt, method: str, options: dict[str, Any]
) -> str:
    """Write a longer take, as BVH or as video of a stick figure, and return the method."""
    method = "mppca" if method == "auto" else method
    kind, target, suffix = model_class(method), job.target, job.output.suffix.lower()
    if not hasattr(kind, "fit_sequence"):
        raise ValueError(f"motion capture needs `method` mppca, lle or lds, not {method}")
    check_method(method, options)
    for name, value in vars(excerpt).items():
        if value is not None and name not in ("start", "length"):
            raise ValueError(f"`{name}` does not apply to motion capture")
    if job.run.alpha:
        raise ValueError("`alpha` does not apply to motion capture")
    if suffix == ".bvh" and (target.size or job.encoding != PLAIN):
        raise ValueError(
            "`size`, `sheet`, `crf` and `bits` are for a video of the figure, not for .bvh"
        )

    take = read_bvh(source)
    job.report.say(f"{source}: {len(take.values)} frames of {take.values.shape[1]} channels")
    frames = target.frames_at(job.run.fps or 1 / Fraction(take.frame_time))
    if suffix == ".bvh":
        count = frames or DEFAULT_FRAMES
    else:
        count = job.output_length(frames, moving=target.loop)

    def span(_path: Path, _start: int, seconds: float) -> Span:
        frames, whole = round(seconds / take.frame_time), len(take.values)
        return Span(frames, whole * take.frame_time if frames >= whole else None)

    start, length = frames_of(excerpt, source, span)
    check_start(source, start, len(take.values))
    take = replace(take, values=take.values[start:][:length])
    features = to_features(take)
    dtype = features.dtype if has_float64(job.device) else torch.float32
    model = kind.fit_sequence(features.to(job.device, dtype), **options)
    sample = model.sample(count, loop=target.loop, generator=job.generator())
    motion = from_features(sample.cpu().to(features.dtype), take)
    if job.run.fps:
        motion = replace(motion, frame_time=float(1 / job.run.fps))

    if suffix == ".bvh":
        keep_original(job.output, job.inputs)
        write_bvh(job.output, motion, overwrite=job.run.force)
        job.report.say(f"wrote {job.output}: {count} frames")
        return method
    rate = check_rate(round(1 / motion.frame_time, 2))
    size = target.size_for((1, 1))
    pictures = stick_figure(motion, size) if size else stick_figure(motion)
    job.write(pictures, len(motion.values), Playback(rate))
    return method

"""``torchdt synth`` on motion capture."""

import math
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from torchdt.checks import check_size
from torchdt.cli.flags import DEFAULT_FRAMES, Excerpt, Shot
from torchdt.cli.job import Job, check_options, length_of
from torchdt.cli.stick_figure import stick_figure
from torchdt.io.bvh import read_bvh, write_bvh
from torchdt.io.files import Playback
from torchdt.io.write import MAX_GIF_FPS, exact_rate
from torchdt.latent.model import LatentTexture
from torchdt.methods import METHODS
from torchdt.mocap import from_features, to_features

FIGURE_SIZE = (256, 256)


def synth_motion(
    job: Job,
    source: Path,
    excerpt: Excerpt,
    method: str,
    options: dict[str, Any],
    shot: Shot,
) -> None:
    """Write a longer take, as BVH or as video of a stick figure."""
    method = "mppca" if method == "auto" else method
    kind, suffix = METHODS[method], job.output.suffix.lower()
    if not issubclass(kind, LatentTexture):
        raise ValueError(f"motion capture takes --method mppca, lle or lds, not {method}")
    check_options(method, options)
    if excerpt.crop or excerpt.scale:
        raise ValueError("--crop and --scale do not apply to motion capture")
    if suffix == ".bvh" and shot.size:
        raise ValueError("--size is for a video of the stick figure, not for a .bvh file")
    count = (
        (shot.frames or DEFAULT_FRAMES) if suffix == ".bvh" else length_of(job.output, shot.frames)
    )

    take = read_bvh(source)
    job.say(f"{source}: {len(take.values)} frames of {take.values.shape[1]} channels")
    take = replace(take, values=take.values[excerpt.start :][: excerpt.length])
    model = kind.fit_sequence(to_features(take).to(job.device), **options)
    motion = from_features(model.sample(count, loop=shot.loop, generator=job.generator()), take)
    if job.fps:
        motion = replace(motion, frame_time=float(1 / job.fps))

    if suffix == ".bvh":
        write_bvh(job.output, motion, overwrite=job.force)
        job.say(f"wrote {job.output}: {count} frames")
        return
    rate = exact_rate(round(1 / motion.frame_time, 2))
    # Takes run far faster than a GIF can: dropping frames keeps the speed.
    stride = math.ceil(rate / MAX_GIF_FPS) if suffix == ".gif" and not job.fps else 1
    if stride > 1:
        job.say(f"keeping one frame in {stride}, since a GIF cannot play {float(rate):g} a second")
    motion = replace(motion, values=motion.values[::stride])
    pictures = stick_figure(motion, check_size(shot.size or FIGURE_SIZE))
    job.write(pictures, len(motion.values), Playback(Fraction(rate, stride)))

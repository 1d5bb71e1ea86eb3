"""Loops of generated clips, to show the library without an input file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdt import examples
from torchdt.directing.mixing import mix
from torchdt.flags.groups import Excerpt, Target
from torchdt.flow.arrows import flow_from_arrows
from torchdt.flow.flow_texture import FlowTexture
from torchdt.io.files import Playback, check_output
from torchdt.io.write import write_clip
from torchdt.workflows.progress import Callback
from torchdt.workflows.steps.job import Job
from torchdt.workflows.steps.settings import settings_of

FRAMES = 100
PHOTO_SIZE = 360, 640
MIX_SIZE = 180, 320
# Each generated clip with its method and the size to make. The flag is a scene, and keeps its size.
EXAMPLES = {
    "water": ("ar", (360, 640)),
    "fire": ("patch", (360, 640)),
    "flag": ("videotexture", None),
}


def demo(output: Path, *, progress: Callback | None = None, **flags: Any) -> str:
    """Write each generated clip and a loop of it, and return a report of what to open."""
    run = settings_of("demo", flags).run
    output.mkdir(parents=True, exist_ok=True)
    paths = {name: (output / f"{name}.mp4", output / f"{name}-loop.mp4") for name in EXAMPLES}
    paths["photo"] = output / "photo.png", output / "photo-loop.mp4"
    paths["mix"] = paths["fire"][0], output / "mix-loop.mp4"
    for pair in paths.values():
        for path in pair:
            check_output(path, run.force, "`force`")

    for name, (method, size) in EXAMPLES.items():
        exemplar, loop = paths[name]
        job = Job(loop, run, progress)
        run = replace(run, seed=job.seed)
        clip = getattr(examples, name)(generator=torch.Generator().manual_seed(job.seed))
        write_clip(exemplar, clip, Playback(), run.force)
        model = job.fit(job.open(exemplar, Excerpt()), method, {}).model
        job.write_sample(model, Target(size, FRAMES, loop=True), Playback())

    still, alive = paths["photo"]
    job = Job(alive, run, progress)
    picture = examples.waves(1, PHOTO_SIZE, generator=torch.Generator().manual_seed(job.seed))
    write_clip(still, picture, Playback(), run.force)
    job.write_sample(_river(picture).to(job.device), Target(None, FRAMES, loop=True), Playback())

    job = Job(paths["mix"][1], run, progress)
    models = [
        job.fit(job.open(paths[name][0], Excerpt()), "patch", {"layout": "free"}).model
        for name in ("water", "fire")
    ]
    job.write_sample(mix(models, [0.5, 0.5]), Target(MIX_SIZE, FRAMES, loop=True), Playback())
    listed = "".join(f"  {loop}  (from {clip.name})\n" for clip, loop in paths.values())
    return (
        f"Open each loop beside the clip that it was made from:\n{listed}"
        "Then try your own: torchdt synth clip.mp4 -o loop.mp4 --loop"
    )


def _river(picture: Tensor) -> FlowTexture:
    """Let the lower two thirds of a picture flow to the right, faster toward the bottom."""
    height, width = picture.shape[-2:]
    mask = (torch.arange(height) >= height // 3).unsqueeze(1).expand(height, width)
    arrows = [[width / 2, 0.4 * height, 0.5, 0], [width / 2, 0.9 * height, 2, 0]]
    return FlowTexture.fit(picture, mask=mask, flow=flow_from_arrows(arrows, mask))

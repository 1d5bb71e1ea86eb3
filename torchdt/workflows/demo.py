"""Loops of generated clips, to show the library without an input file."""

from pathlib import Path
from typing import Any

import torch

from torchdt import examples
from torchdt._core.text import printable
from torchdt.io.files import check_output
from torchdt.io.write import write_video, writer_for
from torchdt.workflows.mix import mix
from torchdt.workflows.progress import Callback, Reporter
from torchdt.workflows.steps.job import encoding_of, new_seed
from torchdt.workflows.steps.settings import settings_of
from torchdt.workflows.synth import synth

FRAMES = 100
PHOTO_SIZE = 360, 640
PHOTO_ARROWS = [(320, 144, 332.5, 144), (320, 324, 370, 324)]  # to the right, and faster below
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
    writer_for(output / "water-loop.mp4", encoding_of(run, None))
    output.mkdir(parents=True, exist_ok=True)
    clips = {name: output / f"{name}.mp4" for name in EXAMPLES}
    clips |= {"photo": output / "photo.png", "mix": clips["fire"]}
    loops, mask = {name: output / f"{name}-loop.mp4" for name in clips}, output / "photo-mask.png"
    for path in (*clips.values(), *loops.values(), mask):
        check_output(path, run.force, "`force`")
    seed = new_seed(Reporter(progress, run.quiet)) if run.seed is None else run.seed
    flags |= {"seed": seed, "frames": FRAMES, "loop": True, "progress": progress}

    for name, (method, size) in EXAMPLES.items():
        clip = getattr(examples, name)(generator=torch.Generator().manual_seed(seed))
        write_video(clips[name], clip, overwrite=run.force)
        synth(clips[name], loops[name], method=method, size=size, **flags)

    photo = examples.waves(1, PHOTO_SIZE, generator=torch.Generator().manual_seed(seed))
    river = torch.ones_like(photo)
    river[..., : PHOTO_SIZE[0] // 3, :] = 0
    write_video(clips["photo"], photo, overwrite=run.force)
    write_video(mask, river, overwrite=run.force)
    synth(clips["photo"], loops["photo"], mask=mask, arrow=PHOTO_ARROWS, **flags)

    mix([clips["water"], clips["fire"]], loops["mix"], method="patch", size=MIX_SIZE, **flags)
    listed = "".join(
        f"  {printable(str(loops[name]))}  (from {clips[name].name})\n" for name in clips
    )
    return (
        f"Open each loop beside the clip that it was made from:\n{listed}"
        "Then try your own: torchdt synth clip.mp4 -o loop.mp4 --loop"
    )

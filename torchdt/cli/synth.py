"""``torchdt synth``."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from torchdt.cli import flags


def synth(
    source: Annotated[Path, Argument(help="A clip, a folder of frames, a model or a .bvh take.")],
    output: flags.Output,
    method: flags.Method = "auto",
    size: flags.Size = None,
    frames: flags.Frames = None,
    loop: flags.Loop = False,
    match_colours: flags.MatchColours = None,
    block: flags.Block = None,
    tileable: flags.Tileable = False,
    fps: flags.Fps = None,
    seed: flags.Seed = None,
    device: flags.Device = None,
    force: flags.Force = False,
    quiet: flags.Quiet = False,
    start: flags.Start = 0,
    length: flags.Length = None,
    crop: flags.Crop = None,
    scale: flags.Scale = None,
) -> None:
    """Make video of any length and size from a short clip."""
    from torchdt.cli.job import Excerpt, Job

    job = Job(output, force=force, quiet=quiet, device=device, seed=seed, fps=fps)
    if source.suffix.lower() == ".bvh":
        from torchdt.cli.motion import synth_motion

        if crop or scale or block or tileable or match_colours is not None:
            raise ValueError("motion capture takes no flag that is about pixels, but for --size")
        synth_motion(job, source, Excerpt(start, length), method, size, frames, loop)
        return
    count = job.length(frames)
    opened = job.open(source, Excerpt(start, length, crop, scale))
    model = job.fit(
        opened, method, match_colours=match_colours, block=block, tileable=tileable or None
    )
    job.play(model, count, size, loop, opened.playback)

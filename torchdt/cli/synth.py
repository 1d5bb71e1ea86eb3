"""``torchdt synth``."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from torchdt.cli.flags import Excerpt, Method, Output, Run, Shot
from torchdt.cli.options import FitOptions, given


def synth(
    source: Annotated[Path, Argument(help="A clip, a folder of frames, a model or a .bvh take.")],
    output: Output,
    *,
    method: Method = "auto",
    shot: Shot,
    run: Run,
    excerpt: Excerpt,
    options: FitOptions,
) -> None:
    """Make video of any length and size from a short clip."""
    from torchdt.cli.job import Job, length_of

    job = Job(output, run)
    if source.suffix.lower() == ".bvh":
        from torchdt.cli.motion import synth_motion

        synth_motion(job, source, excerpt, method, given(options), shot)
        return
    length_of(output, shot.frames)
    opened = job.open(source, excerpt, method)
    model, playback = job.fit(opened, method, given(options), shot.size).model, opened.playback
    del opened  # the clip may be the larger part of the memory
    job.play(model, shot, playback)

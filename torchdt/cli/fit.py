"""``torchdt fit``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchdt.cli import flags


def fit(
    source: Annotated[Path, Argument(help="A clip or a folder of frames.")],
    output: Annotated[Path, Option("--output", "-o", help="The .safetensors file to write.")],
    method: flags.Method = "auto",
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
    """Fit a model and save it, to use in place of the clip."""
    from torchdt.cli.job import Excerpt, Job

    if output.suffix.lower() != ".safetensors":
        raise ValueError(f"fit writes a .safetensors model, not {output}; synth makes video")
    job = Job(output, force=force, quiet=quiet, device=device, seed=seed, fps=fps)
    opened = job.open(source, Excerpt(start, length, crop, scale))
    model = job.fit(
        opened, method, match_colours=match_colours, block=block, tileable=tileable or None
    )
    job.save(model, opened.playback)

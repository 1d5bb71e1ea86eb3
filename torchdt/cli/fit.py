"""``torchdt fit``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchdt.cli.flags import Excerpt, Method, Run
from torchdt.cli.options import FitOptions, given
from torchdt.cli.parsers import parse_size


def fit(
    source: Annotated[Path, Argument(help="A clip or a folder of frames.")],
    output: Annotated[Path, Option("--output", "-o", help="The .safetensors file to write.")],
    *,
    method: Method = "auto",
    size: Annotated[
        Any, Option(parser=parse_size, metavar="WxH", help="Tells auto what will be asked for.")
    ] = None,
    run: Run,
    excerpt: Excerpt,
    options: FitOptions,
) -> None:
    """Fit a model and save it, to use in place of the clip."""
    from torchdt.cli.job import Job

    if output.suffix.lower() != ".safetensors":
        raise ValueError(f"fit writes a .safetensors model, not {output}; synth makes video")
    job = Job(output, run)
    opened = job.open(source, excerpt, method)
    job.save(job.fit(opened, method, given(options), size).model, opened.playback)

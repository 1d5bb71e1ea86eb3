"""``torchdt batch``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchdt.cli.flags import Excerpt, Folder, Method, Run, Shot
from torchdt.cli.options import FitOptions, given


def batch(
    source: Annotated[Path, Argument(help="A folder of clips, or one clip or model.")],
    output: Folder,
    *,
    count: Annotated[
        int | None, Option(min=1, help="Make this many numbered results of each clip.")
    ] = None,
    format: Annotated[str, Option(metavar="SUFFIX", help="Of the results, as for synth.")] = "mp4",
    method: Method = "auto",
    shot: Shot,
    run: Run,
    excerpt: Excerpt,
    options: FitOptions,
) -> None:
    """Run synth on many clips or seeds, alone or under torchrun. A rerun skips finished work."""
    from torchdt.cli.orders import Order
    from torchdt.cli.workers import run_batch

    suffix = "." + format.removeprefix(".")
    run_batch(Order(source, output, count, suffix, method, given(options), shot, excerpt), run)

"""``torchdt between``."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchdt.cli.flags import Excerpt, Output, Run
from torchdt.cli.options import BetweenOptions, given


def between(
    keys: Annotated[list[Path], Argument(help="Two or more images of one size.")],
    output: Output,
    *,
    frames: Annotated[int, Option(min=2, help="From each image to the next, both included.")] = 30,
    run: Run,
    excerpt: Excerpt,
    options: BetweenOptions,
) -> None:
    """Invent the frames between images of a texture."""
    import torch

    from torchdt.between.synthesis import inbetween
    from torchdt.cli.inputs import read_excerpt
    from torchdt.cli.job import Job, length_of
    from torchdt.io.files import Playback

    if len(keys) < 2:
        raise ValueError("between needs two or more images")
    job = Job(output, run)
    count = length_of(output, (len(keys) - 1) * (frames - 1) + 1)
    excerpt = replace(excerpt, length=min(2, excerpt.length or 2))
    images = [read_excerpt(path, excerpt)[0].to(job.device) for path in keys]
    for path, image in zip(keys, images, strict=True):
        if len(image) > 1:
            raise ValueError(f"{path} is a video; between takes images, or one frame by --length 1")
        if image.shape[-2:] != images[0].shape[-2:]:
            raise ValueError(
                f"{path} differs in size from {keys[0]}; make them equal with --scale WxH"
            )

    def video() -> Iterator[Any]:
        stills = torch.cat(torch.broadcast_tensors(*images))  # grey among colour
        yield stills[0]
        for first, last in pairwise(stills):
            yield from inbetween(first, last, frames, **given(options))[1:]

    job.write(video(), count, Playback())

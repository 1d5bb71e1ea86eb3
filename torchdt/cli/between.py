"""``torchdt between``."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchdt.cli import flags


def between(
    keys: Annotated[list[Path], Argument(help="Two or more images of one size.")],
    output: flags.Output,
    frames: Annotated[int, Option(min=2, help="From each image to the next, both included.")] = 30,
    flow: Annotated[bool, Option(help="Follow optical flow where it can be trusted.")] = True,
    fps: flags.Fps = None,
    device: flags.Device = None,
    force: flags.Force = False,
    quiet: flags.Quiet = False,
    crop: flags.Crop = None,
    scale: flags.Scale = None,
) -> None:
    """Invent the frames between images of a texture."""
    import torch

    from torchdt.between.synthesis import inbetween
    from torchdt.cli.job import Excerpt, Job
    from torchdt.io.files import Playback

    if len(keys) < 2:
        raise ValueError("between needs two or more images")
    job = Job(output, force=force, quiet=quiet, device=device, seed=None, fps=fps)
    count = job.length((len(keys) - 1) * (frames - 1) + 1)
    images = [job.read(path, Excerpt(0, 2, crop, scale))[0] for path in keys]
    for path, image in zip(keys, images, strict=True):
        if len(image) > 1:
            raise ValueError(f"{path} is a video; between takes single images")
        if image.shape[-2:] != images[0].shape[-2:]:
            raise ValueError(
                f"{path} differs in size from {keys[0]}; make them equal with --scale WxH"
            )

    def video() -> Iterator[Any]:
        stills = torch.cat(torch.broadcast_tensors(*images))  # grey among colour
        yield stills[0]
        for first, last in pairwise(stills):
            yield from inbetween(first, last, frames, flow=flow)[1:]

    job.write(video(), count, Playback())

"""``torchdt fill``."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchdt.cli.flags import Excerpt, Output, Run
from torchdt.cli.options import FillOptions, given
from torchdt.cli.parsers import parse_size


def fill(
    source: Annotated[Path, Argument(help="A clip, a still or a folder of frames.")],
    output: Output,
    *,
    mask: Annotated[Path | None, Option(help="An image or a video, white where to fill.")] = None,
    size: Annotated[
        Any, Option(parser=parse_size, metavar="WxH", help="Extend the borders to this size.")
    ] = None,
    grow: Annotated[int, Option(min=0, help="Widen the mask by so many pixels.")] = 0,
    run: Run,
    excerpt: Excerpt,
    options: FillOptions,
) -> None:
    """Fill holes in a video, or extend its borders, from the rest of it."""
    from torch.nn.functional import max_pool2d

    from torchdt.cli.inputs import edit, read_excerpt
    from torchdt.cli.job import Job, length_of
    from torchdt.io.read import read_clip
    from torchdt.patches.completion import complete

    if mask is None and size is None:
        raise ValueError("fill needs --mask to fill holes, or --size to extend the borders")
    job = Job(output, run)
    video, playback = read_excerpt(source, excerpt)
    length_of(output, len(video))

    hole = None
    if mask is not None:
        # Sizes are compared before any rescaling could hide a difference.
        ours, theirs = (read_clip(path, 0, 2, lambda frame: frame)[0] for path in (source, mask))
        if ours.shape[-2:] != theirs.shape[-2:]:
            sizes = (f"{clip.shape[-1]}x{clip.shape[-2]}" for clip in (theirs, ours))
            raise ValueError("the mask is {} but the video is {}; they must match".format(*sizes))
        moving = len(theirs) > 1
        part = excerpt if moving else replace(excerpt, start=0)

        def covered(frame: Any) -> Any:
            # Rescaling blends pixels, so mask every one that a masked pixel touches.
            white = (frame.mean(0, keepdim=True) > 0.5).float()
            return (edit(part, 0.5 + white / 4) - 0.5).abs()[0] > 1e-4

        levels = read_clip(mask, part.start, part.length, covered)[0].float()
        if moving and len(levels) != len(video):
            raise ValueError(f"the mask has {len(levels)} frames but the video has {len(video)}")
        for window in ((2 * grow + 1, 1), (1, 2 * grow + 1)):
            levels = max_pool2d(levels, window, 1, (window[0] // 2, window[1] // 2))
        if not (hole := levels.squeeze(0) > 0).any():
            warnings.warn(f"{mask} has no white pixel here, so no hole is filled", stacklevel=1)

    with job.console.status("Filling"):
        filled = complete(
            video.to(job.device), hole, size=size, generator=job.generator(), **given(options)
        )
    job.write(filled, len(filled), playback)

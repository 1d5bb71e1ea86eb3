"""The frames between image files."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdt._core.devices import memory_advice
from torchdt.analysis.clip import Playback
from torchdt.between.synthesis import inbetween
from torchdt.checks import check_count
from torchdt.flags.by_command import BETWEEN_FRAMES
from torchdt.io.files import PathLike
from torchdt.workflows.progress import Callback, Result
from torchdt.workflows.steps.clip_reader import ClipReader
from torchdt.workflows.steps.job import Job
from torchdt.workflows.steps.settings import as_paths, settings_of


@memory_advice("lower `frames` or `scale`")
def between(
    keys: Sequence[PathLike],
    output: PathLike,
    *,
    frames: int = BETWEEN_FRAMES,
    progress: Callback | None = None,
    **flags: Any,
) -> Result:
    """Invent the frames from each image to the next, as ``torchdt between`` does.

    Args:
        keys: Two or more images of one size.
        output: The file or folder to write; its suffix sets the format.
        frames: The frames from each image to the next, both included.
        progress: Called with each message and step.
        flags: The command's other flags, such as ``pace`` and ``scale``.

    Returns:
        The same named tuple as :func:`synth`, with the method ``"between"`` and the options of
        :func:`torchdt.inbetween`. It is not random, so ``seed`` is the given one or 0.

    Example:
        >>> clip = dt.examples.water(10, (32, 32))
        >>> dt.write_video("first.png", clip[:1])
        >>> dt.write_video("last.png", clip[-1:])
        >>> dt.workflows.between(["first.png", "last.png"], "water.mp4", pace=0.5).options
        {'pace': 0.5}
    """
    _, excerpt, run, options = settings_of("between", flags)
    paths, frames = as_paths(keys, "keys"), check_count(frames, "`frames`", least=2)
    if len(paths) < 2:
        raise ValueError("between needs two or more images")
    job = Job(Path(output), run, progress, inputs=paths)
    count = job.output_length((len(paths) - 1) * (frames - 1) + 1)
    # A second frame shows that a file is a video.
    excerpt = replace(excerpt, length=1 if excerpt.length == 1 else 2)
    images = []
    for path in paths:
        reader = ClipReader(path, excerpt, alpha=run.alpha)
        images.append(image := reader.read().to(job.device))
        reader.note_alpha()
        if len(image) > 1:
            raise ValueError(f"{path} is a video; between takes images, or one frame by `length` 1")
        if image.shape[-2:] != images[0].shape[-2:]:
            raise ValueError(
                f"{path} differs in size from {paths[0]}; make them equal with `scale`"
            )

    def video() -> Iterator[Tensor]:
        stills = torch.cat(torch.broadcast_tensors(*images))  # grey images get three channels
        yield stills[0]
        for first, last in pairwise(stills):
            yield from inbetween(first, last, frames, **options)[1:]

    job.write(video(), count, Playback())
    return Result("between", options, run.seed or 0)

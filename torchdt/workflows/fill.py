"""Filling the holes that a mask file marks."""

import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

from torchdt._core.devices import memory_advice
from torchdt.flags.by_command import check_flags
from torchdt.io.files import PathLike
from torchdt.io.model_files import is_model
from torchdt.patches.completion import complete
from torchdt.workflows.progress import Callback, Result
from torchdt.workflows.steps.job import Job
from torchdt.workflows.steps.loading import read_excerpt
from torchdt.workflows.steps.mask_files import MaskFile
from torchdt.workflows.steps.settings import Excerpt, Run, Target, as_path, without_none


@memory_advice("lower `length`, `scale` or `size`")
def fill(
    source: PathLike,
    output: PathLike,
    *,
    mask: PathLike | None = None,
    size: tuple[int, int] | str | None = None,
    progress: Callback | None = None,
    **flags: Any,
) -> Result:
    """Fill holes in a video, or extend its borders, as ``torchdt fill`` does.

    Args:
        source: A clip, a still or a folder of frames.
        output: The file or folder to write; its suffix sets the format.
        mask: An image or a video of the same aspect ratio, painted or erased where to fill.
        size: Extend the borders to this ``(H, W)``, or to a named size such as ``"1080p"``.
        progress: Called with each message and step.
        flags: The command's other flags, such as ``grow``, ``start`` and ``seed``.

    Returns:
        The same named tuple as :func:`synth`, with the method ``"blocks"`` and the options of
        :func:`torchdt.complete`.

    Example:
        >>> dt.write_video("water.mp4", dt.examples.water(8, (32, 32)))
        >>> dt.workflows.fill("water.mp4", "wide.mp4", size=(32, 48), seed=1).seed
        1
    """
    check_flags("fill", flags)
    source, output = as_path(source, "source"), as_path(output, "output")
    target, excerpt, run = Target(size), Excerpt.pop_from(flags), Run.pop_from(flags)
    options = without_none(flags)
    if mask is None and size is None:
        raise ValueError("fill needs `mask` to fill holes, or `size` to extend the borders")
    if is_model(source):
        raise ValueError(f"{source} is a model, and fill needs the clip itself")
    job = Job(output, run, progress)
    excerpt = excerpt.in_frames_of(source)
    video, playback = read_excerpt(source, excerpt, alpha=run.alpha)
    size = target.size_for(video.shape)
    job.output_length(len(video))
    hole = None if mask is None else _read_mask(as_path(mask, "mask"), source, excerpt, len(video))
    generator = job.generator()
    job.report.step("Filling")
    filled = complete(video.to(job.device), hole, size=size, generator=generator, **options)
    job.write(filled, len(filled), playback)
    return Result("blocks", options, job.seed)


def _read_mask(path: Path, source: Path, excerpt: Excerpt, frames: int) -> Tensor:
    """Return where to fill, ``([T,] H, W)``, cut and rescaled as the video is."""
    hole = MaskFile(path, source, "filled").read(excerpt, frames)
    if not hole.any():
        warnings.warn(
            f"{path} has no white pixel or other mark here, so no hole is filled", stacklevel=1
        )
    return hole.squeeze(0)

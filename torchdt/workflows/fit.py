"""From a clip to a saved model."""

from dataclasses import replace
from typing import Any

from torchdt.flags.kinds import as_path
from torchdt.io.files import PathLike
from torchdt.workflows.progress import Callback, Result
from torchdt.workflows.steps.inputs import shape_of
from torchdt.workflows.steps.job import Job
from torchdt.workflows.steps.settings import pop_method, settings_of, wishes_of


def fit(
    source: PathLike, output: PathLike, *, progress: Callback | None = None, **flags: Any
) -> Result:
    """Fit a model to a clip and save it, as ``torchdt fit`` does.

    Args:
        source: A clip, a still or a folder of frames.
        output: The ``.safetensors`` file to write.
        progress: Called with each message and step.
        flags: The command's flags, such as ``method``, ``size`` and ``start``.

    Returns:
        The same named tuple as :func:`synth`. A fit is not random, so ``seed`` is the given one
        or 0.

    Example:
        >>> dt.write_video("water.mp4", dt.examples.water(20, (32, 32)))
        >>> dt.workflows.fit("water.mp4", "water.safetensors", method="ar").method
        'ar'
    """
    source, output = as_path(source, "source"), as_path(output, "output")
    target, excerpt, run, options = settings_of("fit", flags)
    method = pop_method(options, target)
    if output.suffix.lower() != ".safetensors":
        raise ValueError(f"fit writes a .safetensors model, not {output}; synth makes video")
    job = Job(output, run, progress, inputs=[source, *excerpt.files])
    source, wishes = job.clip_at(source, excerpt), wishes_of(method, options, target)
    opened = job.open(source, excerpt, wishes)
    fitted = job.fit(source, opened, replace(wishes, size=target.size_for(shape_of(opened))))
    job.save(fitted)
    return Result(fitted.method, fitted.options, run.seed or 0)

"""From a clip to a longer or larger video."""

from typing import Any

from torchdt.flags.kinds import as_path
from torchdt.io.files import PathLike
from torchdt.workflows.progress import Callback, Result
from torchdt.workflows.steps.job import Job
from torchdt.workflows.steps.motion_capture import synth_motion
from torchdt.workflows.steps.settings import pop_method, settings_of


def synth(
    source: PathLike, output: PathLike, *, progress: Callback | None = None, **flags: Any
) -> Result:
    """Make video of any length and size from a short clip, as ``torchdt synth`` does.

    Args:
        source: A clip, a still, a folder of frames, a saved model or a ``.bvh`` take.
        output: The file or folder to write; its suffix sets the format.
        progress: Called with each message and step.
        flags: The command's flags, such as ``method``, ``size``, ``frames``, ``loop`` and ``seed``.

    Returns:
        A named tuple of the ``method``, its ``options`` and the ``seed``, given or chosen.

    Example:
        >>> dt.write_video("water.mp4", dt.examples.water(40, (48, 64)))
        >>> dt.workflows.synth("water.mp4", "loop.mp4", frames=30, loop=True, seed=1).seed
        1
    """
    source, output = as_path(source, "source"), as_path(output, "output")
    target, excerpt, run, options = settings_of("synth", flags)
    method = pop_method(options, target)
    job = Job(output, run, progress, target, [source, target.guide, *excerpt.files])
    if source.suffix.lower() == ".bvh":
        target.check_no_controls("motion capture")
        if target.sound:
            raise ValueError("`sound` does not apply to motion capture")
        method = synth_motion(job, source, excerpt, method, options)
        return Result(method, options, job.seed)
    job.output_length(target.frames)  # refuses an impossible output before any work
    fit, audio = job.fit_for_synth(source, excerpt, method, options)
    job.write_sample(fit, target, audio, is_last=True)
    return Result(fit.method, fit.options, job.seed)

"""Every method that suits a clip, side by side."""

from importlib.util import find_spec
from typing import Any

from torchdt._core.devices import memory_advice
from torchdt.analysis.clip import Clip
from torchdt.auto.recipe import Wishes
from torchdt.checks import check_count
from torchdt.flags.by_command import COMPARE_FRAMES
from torchdt.flags.kinds import as_path
from torchdt.io.files import PathLike, check_output
from torchdt.io.model_files import is_model
from torchdt.io.networks import resnet_features
from torchdt.io.write import writer_for
from torchdt.workflows.progress import Callback, notice
from torchdt.workflows.report.page import write_page
from torchdt.workflows.report.trials import Metrics, Network, run_trials, side_by_side
from torchdt.workflows.steps.job import Job, encoding_of
from torchdt.workflows.steps.settings import settings_of


@memory_advice("lower `frames`, `length` or `scale`")
def compare(
    source: PathLike,
    output: PathLike,
    *,
    frames: int = COMPARE_FRAMES,
    features: bool | None = None,
    steps: int | None = None,
    progress: Callback | None = None,
    **flags: Any,
) -> dict[str, Metrics]:
    """Loop a clip by every method that suits it, as ``torchdt compare`` does.

    Args:
        source: A clip, a still or a folder of frames.
        output: The folder for ``compare.mp4`` and ``index.html``.
        frames: The length of each loop.
        features: Measure the feature distance; by default if its network can be loaded.
        steps: Also train the neural method, for this many steps.
        progress: Called with each message and step.
        flags: The command's other flags, such as ``scale`` and ``seed``.

    Returns:
        The page's metrics, by method and then by name. Each is a number, and the drift a pair.

    Example:
        >>> dt.write_video("flag.mp4", dt.examples.flag(40, (16, 24)))
        >>> results = dt.workflows.compare("flag.mp4", "report", frames=12, features=False)
        >>> "sharpness" in results["videotexture"]
        True
    """
    source, output = as_path(source, "source"), as_path(output, "output")
    _, excerpt, run, _ = settings_of("compare", flags)
    check_count(frames, "`frames`", least=2)
    steps = None if steps is None else check_count(steps, "`steps`")
    if is_model(source):
        raise ValueError(f"{source} is a model, and compare needs the clip itself")
    writer_for(output / "compare.mp4", encoding_of(run, None))
    output.mkdir(parents=True, exist_ok=True)
    job = Job(output / "compare.mp4", run, progress, inputs=[source])
    page = check_output(output / "index.html", run.force, "`force`")
    opened = job.open(job.clip_at(source, excerpt), excerpt, Wishes("spot"))  # the most memory
    assert isinstance(opened, Clip)

    verdict, trials = run_trials(job, opened, frames, _network(features, str(job.device)), steps)
    job.write(side_by_side(trials), len(trials[-1].tile), opened.playback)
    write_page(page, source.name, f"{verdict} Seed {job.seed}.", trials, job.output, run.force)
    job.report.say(f"wrote {page}")
    return {trial.name: trial.metrics for trial in trials}


def _network(wanted: bool | None, device: str) -> Network | None:
    if not (find_spec("huggingface_hub") if wanted is None else wanted):
        return None

    try:
        return resnet_features(device=device)
    except (OSError, ValueError) as error:
        if wanted:
            raise
        notice(f"the feature distance is left out: {error}")
        return None

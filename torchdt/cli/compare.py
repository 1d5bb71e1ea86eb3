"""``torchdt compare``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchdt.cli.flags import Excerpt, Folder, Run


def compare(
    source: Annotated[Path, Argument(help="A clip, a still or a folder of frames.")],
    output: Folder,
    *,
    frames: Annotated[int, Option(min=2, help="The length of each loop.")] = 100,
    features: Annotated[
        bool | None,
        Option(
            help="Measure the feature distance, which downloads ResNet-18 once; "
            "by default if huggingface_hub is installed.",
            show_default=False,
        ),
    ] = None,
    run: Run,
    excerpt: Excerpt,
) -> None:
    """Run every method that suits a clip; write a video and a page that set them side by side."""
    import warnings
    from importlib.util import find_spec

    from torchdt.cli.job import Job
    from torchdt.cli.page import write_page
    from torchdt.cli.trials import run_trials, side_by_side
    from torchdt.io.files import check_output
    from torchdt.io.models import is_model
    from torchdt.io.networks import resnet_features

    if is_model(source):
        raise ValueError(f"{source} is a model, and compare needs the clip itself")
    output.mkdir(parents=True, exist_ok=True)
    page = check_output(output / "index.html", run.force, "--force")
    job, network = Job(output / "compare.mp4", run), None
    opened = job.open(source, excerpt, "spot")  # the heaviest
    if features or (features is None and find_spec("huggingface_hub")):
        try:
            network = resnet_features(device=str(job.device))
        except (OSError, ValueError) as error:
            if features:
                raise
            warnings.warn(f"the feature distance is left out: {error}", stacklevel=1)

    verdict, trials = run_trials(job, opened, frames, network)
    job.write(side_by_side(trials), len(trials[-1].picture), opened.playback)
    write_page(page, source.name, f"{verdict} Seed {job.seed}.", trials, job.output, run.force)
    job.say(f"wrote {page}")

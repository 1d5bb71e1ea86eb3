"""``torchdt demo``."""

from dataclasses import replace
from pathlib import Path

from torchdt.cli.flags import Excerpt, Folder, Run, Shot

FRAMES = 100
# Each exemplar with its method and the size to make. The flag is a scene, and keeps its size.
SHOWS = {"water": ("ar", (360, 640)), "fire": ("quilt", (360, 640)), "flag": ("videotexture", None)}


def demo(output: Folder = Path("torchdt-demo"), *, run: Run) -> None:
    """Generate water, fire and a flag, and make a loop of each. Needs no input file."""
    import torch

    from torchdt import examples
    from torchdt.cli.job import Job
    from torchdt.io.files import Playback, check_output
    from torchdt.io.write import write_clip

    output.mkdir(parents=True, exist_ok=True)
    paths = {name: (output / f"{name}.mp4", output / f"{name}-loop.mp4") for name in SHOWS}
    for pair in paths.values():
        for path in pair:
            check_output(path, run.force, "--force")

    for name, (method, size) in SHOWS.items():
        exemplar, loop = paths[name]
        job = Job(loop, run)
        run = replace(run, seed=(seed := job.generator().initial_seed()))
        clip = getattr(examples, name)(generator=torch.Generator().manual_seed(seed))
        write_clip(exemplar, clip, Playback(), run.force)
        model = job.fit(job.open(exemplar, Excerpt()), method, {}).model
        job.play(model, Shot(size, FRAMES, loop=True), Playback())

    print("Open each loop beside the clip that it was made from:")
    for exemplar, loop in paths.values():
        print(f"  {loop}  (from {exemplar.name})")
    print("Then try your own: torchdt synth clip.mp4 -o loop.mp4 --loop")

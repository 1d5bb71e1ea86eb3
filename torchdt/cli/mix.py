"""``torchdt mix``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from torchdt.cli import flags


def parse_weights(text: str) -> list[float]:
    """Read ``0.7,0.3``."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise BadParameter(f"expected numbers such as 0.7,0.3, got {text!r}") from None


def mix(
    sources: Annotated[list[Path], Argument(help="Two or more clips, stills or saved models.")],
    output: Annotated[
        Path,
        Option("--output", "-o", help="A video or image as for synth, or a .safetensors model."),
    ],
    weights: Annotated[
        Any, Option(parser=parse_weights, metavar="A,B,...", help="One for each; by default equal.")
    ] = None,
    morph: Annotated[bool, Option("--morph", help="Turn from each input into the next.")] = False,
    method: Annotated[
        str, Option(parser=flags.parse_method, metavar="auto|ar|spot", help="The kind of model.")
    ] = "auto",
    size: flags.Size = None,
    frames: flags.Frames = None,
    loop: flags.Loop = False,
    match_colours: flags.MatchColours = None,
    fps: flags.Fps = None,
    seed: flags.Seed = None,
    device: flags.Device = None,
    force: flags.Force = False,
    quiet: flags.Quiet = False,
    start: flags.Start = 0,
    length: flags.Length = None,
    crop: flags.Crop = None,
    scale: flags.Scale = None,
) -> None:
    """Mix textures by optimal transport, or morph from one to the next."""
    import torch

    import torchdt as dt
    from torchdt.checks import check_weights
    from torchdt.cli.job import Excerpt, Job
    from torchdt.io.models import is_model

    saving = output.suffix.lower() == ".safetensors"
    if len(sources) < 2:
        raise ValueError("mix needs two or more inputs; synth takes one")
    if morph and (weights or loop or saving):
        raise ValueError("--morph makes one video from start to end: no --weights, --loop or model")
    if saving and (size or frames or loop):
        raise ValueError("--size, --frames and --loop apply to video; give them to synth")
    weights = check_weights(weights or [1] * len(sources), len(sources), torch.empty(0))
    job = Job(output, force=force, quiet=quiet, device=device, seed=seed, fps=fps)
    count = 0 if saving else job.length(frames)
    if morph and count < len(sources):
        raise ValueError(f"--morph needs a video of at least {len(sources)} frames, got {count}")

    # Flags for clips apply to the clips among the inputs, and are a mistake only if there are none.
    excerpt, clips = Excerpt(start, length, crop, scale), [not is_model(path) for path in sources]
    takes_flags = [clip or not any(clips) for clip in clips]
    inputs = [
        job.open(p, excerpt if t else Excerpt()) for p, t in zip(sources, takes_flags, strict=True)
    ]
    if method == "auto":
        saved = [source.method for source in inputs if isinstance(source.content, dt.Texture)]
        still = any(source.method == "spot" for source in inputs)
        method = saved[0] if saved else "spot" if still else "ar"
    if method not in ("ar", "spot"):
        raise ValueError(f"only the methods ar and spot can be mixed, not {method}")
    models: list[Any] = [
        job.fit(source, method, match_colours=match_colours if takes else None)
        for source, takes in zip(inputs, takes_flags, strict=True)
    ]
    playback = inputs[0].playback

    if morph:
        position = torch.linspace(0, len(models) - 1, count).unsqueeze(1)
        path = (1 - (position - torch.arange(len(models))).abs()).clamp_min(0)
        job.write(dt.morph(models, path, size, generator=job.generator()), count, playback)
    elif saving:
        job.save(dt.mix(models, weights), playback)
    else:
        job.play(dt.mix(models, weights), count, size, loop, playback)

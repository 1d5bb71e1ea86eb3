"""``torchdt mix``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchdt.cli.flags import Excerpt, Run, Shot
from torchdt.cli.options import MixOptions, given
from torchdt.cli.parsers import parse_method, parse_numbers


def mix(
    sources: Annotated[list[Path], Argument(help="Two or more clips, stills or saved models.")],
    output: Annotated[
        Path,
        Option("--output", "-o", help="A video or image as for synth, or a .safetensors model."),
    ],
    *,
    weights: Annotated[
        Any, Option(parser=parse_numbers, metavar="A,B,...", help="One for each; by default equal.")
    ] = None,
    morph: Annotated[bool, Option("--morph", help="Turn from each input into the next.")] = False,
    method: Annotated[
        str, Option(parser=parse_method, metavar="auto|ar|spot", help="The kind of model.")
    ] = "auto",
    shot: Shot,
    run: Run,
    excerpt: Excerpt,
    options: MixOptions,
) -> None:
    """Mix textures by optimal transport, or morph from one to the next."""
    import torch

    from torchdt.checks import check_weights
    from torchdt.cli.job import Job, length_of
    from torchdt.gaussian import mixing, morphing
    from torchdt.io.models import is_model
    from torchdt.methods import method_of
    from torchdt.texture import Texture

    saving = output.suffix.lower() == ".safetensors"
    if len(sources) < 2:
        raise ValueError("mix needs two or more inputs; synth takes one")
    if morph and (weights or shot.loop or saving):
        raise ValueError("--morph makes one video from start to end: no --weights, --loop or model")
    if saving and shot != Shot():
        raise ValueError("--size, --frames and --loop apply to video; give them to synth")
    weights = check_weights(weights or [1] * len(sources), len(sources), torch.empty(0))
    job = Job(output, run)
    count = 0 if saving else length_of(output, shot.frames)
    if morph and count < len(sources):
        raise ValueError(f"--morph needs a video of at least {len(sources)} frames, got {count}")

    # Flags for clips apply to the clips among the inputs, and are a mistake only if there are none.
    clips = [not is_model(path) for path in sources]
    takes_flags = [clip or not any(clips) for clip in clips]
    inputs = [
        job.open(path, excerpt if takes else Excerpt(), method)
        for path, takes in zip(sources, takes_flags, strict=True)
    ]
    if method == "auto":
        saved = [method_of(s.content) for s in inputs if isinstance(s.content, Texture)]
        still = any(isinstance(s.content, torch.Tensor) and len(s.content) == 1 for s in inputs)
        method = saved[0] if saved else "spot" if still else "ar"
    if method not in ("ar", "spot"):
        raise ValueError(f"only the methods ar and spot can be mixed, not {method}")
    models: list[Any] = [
        job.fit(source, method, given(options) if takes else {}).model
        for source, takes in zip(inputs, takes_flags, strict=True)
    ]
    playback = inputs[0].playback

    if morph:
        position = torch.linspace(0, len(models) - 1, count).unsqueeze(1)
        path = (1 - (position - torch.arange(len(models))).abs()).clamp_min(0)
        job.write(
            morphing.morph(models, path, shot.size, generator=job.generator()), count, playback
        )
    elif saving:
        job.save(mixing.mix(models, weights), playback)
    else:
        job.play(mixing.mix(models, weights), shot, playback)

"""The commands. Each passes its flags to the workflow of its name, imported only when it runs."""

from collections.abc import Callable
from importlib import import_module
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from torchdt.cli.messages import progress_display, spelling
from torchdt.flags.by_command import FLAGS
from torchdt.flags.groups import Flag

Clip = Annotated[Path, Argument(help="A clip, a still or a folder of frames.")]
Folder = Annotated[Path, Option("--output", "-o", help="The folder to fill.")]
Output = Annotated[
    Path,
    Option(
        "--output",
        "-o",
        help="A .mp4, .mov, .webm, .mkv (lossless), .gif, .webp, .apng or .png file, or a folder.",
    ),
]


def demo(output: Folder = Path("torchdt-demo"), **flags: Any) -> None:
    """Make loops of generated water, fire, a flag, a photograph and a mix. Needs no input file."""
    paths = _run("demo", output, **flags)
    print("Open each loop beside the clip that it was made from:")
    for exemplar, loop in paths:
        print(f"  {loop}  (from {exemplar.name})")
    print("Then try your own: torchdt synth clip.mp4 -o loop.mp4 --loop")


def synth(
    source: Annotated[Path, Argument(help="A clip, a folder of frames, a model or a .bvh take.")],
    output: Output,
    **flags: Any,
) -> None:
    """Make video of any length and size from a short clip."""
    _run("synth", source, output, **flags)


def fit(
    source: Clip,
    output: Annotated[Path, Option("--output", "-o", help="The .safetensors file to write.")],
    **flags: Any,
) -> None:
    """Fit a model and save it, to use instead of the clip."""
    _run("fit", source, output, **flags)


def mix(
    sources: Annotated[list[Path], Argument(help="Two or more clips, stills or saved models.")],
    output: Annotated[
        Path,
        Option("--output", "-o", help="A video or image as for synth, or a .safetensors model."),
    ],
    **flags: Any,
) -> None:
    """Mix textures, morph from one to the next, or place them side by side."""
    _run("mix", sources, output, **flags)


def between(
    keys: Annotated[list[Path], Argument(help="Two or more images of one size.")],
    output: Output,
    **flags: Any,
) -> None:
    """Invent the frames between images of a texture."""
    _run("between", keys, output, **flags)


def fill(source: Clip, output: Output, **flags: Any) -> None:
    """Fill holes in a video, or extend its borders, from the rest of it."""
    _run("fill", source, output, **flags)


def compare(source: Clip, output: Folder, **flags: Any) -> None:
    """Run every method that suits a clip; write a video and a page that show them side by side."""
    _run("compare", source, output, **flags)


def batch(
    source: Annotated[Path, Argument(help="A folder of clips, or one clip or model.")],
    output: Folder,
    **flags: Any,
) -> None:
    """Run synth on many clips or seeds, alone or under torchrun. A rerun skips finished work."""
    _run("batch", source, output, **flags)


def _run(command: str, *paths: Any, **flags: Any) -> Any:
    workflow = getattr(import_module(f"torchdt.workflows.{command}"), command)
    given = {name: value for name, value in flags.items() if value is not None}
    with progress_display() as progress:
        return workflow(*paths, progress=progress, **given)


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's ``**flags`` by its flags, in the signature that Typer reads."""
    own = [p for p in signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
    flags = [_parameter(name, flag) for name, flag in FLAGS[command.__name__].items()]
    command.__signature__ = Signature(own + flags)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in own + flags}
    return command


def _parameter(name: str, flag: Flag) -> Parameter:
    def parse(text: str) -> Any:
        assert flag.parse is not None
        try:
            return flag.parse(text)
        except ValueError as error:
            raise BadParameter(str(error)) from None

    option = Option(
        # Naming a switch that is off by default stops Typer from adding its negation.
        *([spelling(name)] if flag.default is False else []),
        help=flag.help,
        metavar=flag.metavar,
        parser=parse if flag.parse else None,
        show_default=bool(flag.default),
    )
    kind: Any = list[str] if flag.repeatable else Any if flag.parse else flag.kind
    annotation = Annotated[kind, option]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=flag.default, annotation=annotation)

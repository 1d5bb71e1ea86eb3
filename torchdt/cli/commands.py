"""Typer's commands. Each passes its flags to its workflow, which is imported only when it runs."""

from collections.abc import Callable
from importlib import import_module
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from torchdt.cli.messages import progress_display, spelling
from torchdt.flags.by_command import Command
from torchdt.flags.groups import Flag


def typer_function(name: str, command: Command) -> Callable[..., None]:
    """Return a function that runs a command, with the signature that Typer reads."""

    def run(**flags: Any) -> None:
        workflow = getattr(import_module(f"torchdt.workflows.{name}"), name)
        with progress_display() as progress:
            result = workflow(progress=progress, **flags)
        if isinstance(result, str):  # a report for the user
            print(result)

    output = Option("--output", "-o", help=command.output.help)
    parameters = [_parameter("output", Path, output, command.output.default or Parameter.empty)]
    parameters += [_option(name, flag) for name, flag in command.flags.items()]
    if source := command.source:
        kind = list[Path] if source.is_list else Path
        parameters.insert(0, _parameter(source.name, kind, Argument(help=source.help)))
    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _option(name: str, flag: Flag) -> Parameter:
    def parse(text: str) -> Any:
        try:
            return flag.kind.parse(text.strip())
        except ValueError as error:
            raise BadParameter(str(error)) from None

    is_type = isinstance(flag.kind.parse, type)
    option = Option(
        # Naming a switch that is off by default stops Typer from adding its negation.
        *([spelling(name)] if flag.default is False else []),
        help=flag.help,
        metavar=flag.kind.metavar,
        parser=None if is_type else parse,
        show_default=bool(flag.default),
    )
    kind = list[str] if flag.kind.repeatable else flag.kind.parse if is_type else Any
    return _parameter(name, kind, option, flag.default)


def _parameter(name: str, kind: Any, info: Any, default: Any = Parameter.empty) -> Parameter:
    return Parameter(
        name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, info]
    )

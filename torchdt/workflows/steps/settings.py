"""A workflow's keywords, checked and sorted into their groups."""

import os
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from torchdt._core.devices import choose_device
from torchdt.auto.recipe import Wishes
from torchdt.flags.by_command import COMMANDS
from torchdt.flags.groups import Excerpt, Group, Run, Target
from torchdt.flags.kinds import as_path
from torchdt.io.files import check_input
from torchdt.registry import check_method

AnyGroup = TypeVar("AnyGroup", bound=Group)


class Settings(NamedTuple):
    """What a command's flags ask for."""

    target: Target
    excerpt: Excerpt
    run: Run
    options: dict[str, Any]
    """The flags that were given and belong to no group: the method, and its options."""


def settings_of(command: str, flags: dict[str, Any]) -> Settings:
    """Check a command's flags, before any work. A value of ``None`` stands for the default."""
    known = COMMANDS[command].flags
    if unknown := flags.keys() - known.keys():
        raise TypeError(f"{command} has no flag {min(unknown)}; it accepts {', '.join(known)}")
    options = {name: value for name, value in flags.items() if value is not None}

    def take(group: type[AnyGroup]) -> AnyGroup:
        return group(**{name: options.pop(name) for name in group.flags() if name in options})

    target, excerpt, run = take(Target), take(Excerpt), take(Run)
    for path in (target.guide, *excerpt.files):
        if path is not None:
            check_input(path)
    run.device = str(choose_device(run.device))
    return Settings(target, excerpt, run, options)


def pop_method(options: dict[str, Any], target: Target) -> str:
    """Remove and return the method, and check the options that remain against it."""
    method = options.pop("method", "auto")
    target.check_guidable(method)
    if target.guide is not None:
        method = "patch"
    check_method(method, options)
    return method


def wishes_of(method: str, options: dict[str, Any], target: Target) -> Wishes:
    """Return what the flags ask of a recipe, except for the size, which may depend on the clip."""
    # The flag alone asks for frames that tile, and not for the quilt, whose option it also is.
    must_tile = method == "auto" and options == {"tileable": True}
    options = {} if must_tile else options
    return Wishes(method, options, None, target.controls, target.guide is not None, must_tile)


def as_paths(paths: Any, name: str) -> list[Path]:
    """Return a list of paths. One path alone would be split into its letters."""
    if isinstance(paths, str | os.PathLike):
        raise TypeError(f"{name} must be a list of two or more paths, got {paths!r}")
    return [as_path(path, f"each of {name}") for path in paths]

"""What a command shows on standard error: messages and a progress bar."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from torchdt._core.text import printable

if TYPE_CHECKING:
    from torchdt.workflows.progress import Callback, Progress

_ARGUMENTS: list[str] = []


def spelling(name: str) -> str:
    """Return a keyword as it is spelt on the command line."""
    return "--" + name.replace("_", "-")


def remember_arguments(arguments: Sequence[str]) -> None:
    """Note a command's arguments, so that :func:`show` leaves the names of its files alone."""
    _ARGUMENTS[:] = arguments
    _names_with_backticks.cache_clear()


def show(message: object) -> None:
    """Print a line. A keyword that a workflow names in backticks becomes its flag."""
    text = str(message)
    if "`" in text:
        pattern = "|".join([*map(re.escape, _names_with_backticks()), r"(?<![\w/])`([a-z_]+)`"])
        text = re.sub(pattern, lambda found: spelling(found[1]) if found[1] else found[0], text)
    print(printable(text), file=sys.stderr)


@cache
def _names_with_backticks() -> list[str]:
    paths = [Path(word.partition("=")[2] if word[:2] == "--" else word) for word in _ARGUMENTS]
    names = {part for path in paths for part in path.parts}
    for folder in (path for path in paths if path.parts and os.path.isdir(path)):  # noqa: PTH112
        names.update(path.name for path in folder.rglob("*`*"))
    return sorted((name for name in names if "`" in name), key=len, reverse=True)


@contextmanager
def progress_display() -> Iterator["Callback"]:
    """Yield a workflow's callback. It prints messages, and on a terminal draws each stage."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    bars = progress.Progress(console=console, transient=True)
    stages: dict[str, progress.TaskID] = {}

    def display(event: "Progress") -> None:
        if event.done is None:
            show(event.text)
        elif console.is_terminal:
            if event.text not in stages:
                while stages:
                    bars.remove_task(stages.popitem()[1])
                stages[event.text] = bars.add_task(event.text, total=event.total)
                bars.start()
            bars.update(stages[event.text], completed=event.done, total=event.total)

    try:
        yield display
    finally:
        if stages:
            bars.stop()

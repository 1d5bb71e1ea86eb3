"""How a workflow tells its caller what it is doing, and what it has done."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from torchdt._core.text import printable

Item = TypeVar("Item")


class Progress(NamedTuple):
    """A message, or one step of a stage such as ``"Writing"``.

    Attributes:
        text: The message, or the name of the stage.
        done: The steps of the stage so far; ``None`` for a message.
        total: All its steps, if they are known.

    Example:
        >>> def show(event):
        ...     print(event.text, "" if event.done is None else f"{event.done}/{event.total}")
        >>> show(dt.workflows.Progress("Writing", 10, 250))
        Writing 10/250
    """

    text: str
    done: int | None = None
    total: int | None = None


class Result(NamedTuple):
    """What is needed to make the same output again."""

    method: str
    options: dict[str, Any]
    seed: int


Callback = Callable[[Progress], object]


class Reporter:
    """Passes progress on to a callback. When quiet, it passes only what must not be missed."""

    def __init__(self, callback: Callback | None, quiet: bool) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"progress must be a function of one argument, got {callback!r}")
        self.callback, self.quiet = callback, quiet

    def say(self, text: str, *, always: bool = False) -> None:
        """Report a message."""
        if self.callback and (always or not self.quiet):
            self.callback(Progress(printable(text)))

    def step(self, stage: str, done: int = 0, total: int | None = None) -> None:
        """Report how far a stage has got."""
        if self.callback and not self.quiet:
            self.callback(Progress(stage, done, total))

    def track(self, stage: str, items: Iterable[Item], total: int | None) -> Iterator[Item]:
        """Yield the items, and report each as a step."""
        self.step(stage, 0, total)
        for done, item in enumerate(items, 1):
            yield item
            self.step(stage, done, total)


def frames_in_words(count: int) -> str:
    return "1 frame" if count == 1 else f"{count} frames"


def notice(text: str) -> None:
    """Tell the user of something that was done or found: a warning in Python."""
    warnings.warn(text, stacklevel=2)

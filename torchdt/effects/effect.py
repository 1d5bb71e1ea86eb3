"""The base class of effects: small modules that edit the frames of a model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import IntEnum, auto
from typing import ClassVar

from torch import Tensor

from torchdt._core.fitted import Fitted
from torchdt._core.properties import Properties
from torchdt._core.request import Request


class Stage(IntEnum):
    """The fixed order of a pipeline. Effects of one stage apply in the order they were added."""

    REPLAY = auto()
    LIGHT = auto()
    CONFINE = auto()
    STEER = auto()
    MASK = auto()
    RESIZE = auto()
    FINISH = auto()  # for what belongs to the output's frame, and must not move with the texture


class Effect(Fitted, ABC):
    """One step of a ``Pipeline``. A subclass sets :attr:`stage`, and implements :meth:`edit`.

    Its constructor passes every argument on by name, as :class:`Fitted` describes; saving, loading
    and ``trainable`` need nothing more. Each method receives ``inner``, the properties of all that
    precedes the effect. The example in its docstring fits a ``model`` on its first line, and then
    applies the effect. The contract tests do the same with every source and every other effect.
    """

    stage: ClassVar[Stage]

    @property
    def changes_look(self) -> bool:
        """Whether its frames differ from the source's in their usual colours or scale."""
        return True

    @property
    def reads_items_apart(self) -> bool:
        """Whether the items of a batch consume their frames at different rates."""
        return False

    def needs_single_items(self, request: Request) -> bool:
        """Tell whether the items of a batch must be sampled one by one."""
        return False

    def _adopt_state(self, entries: dict[str, Tensor]) -> None:
        """Leave this to the pipeline, which can tell an absent control from a partial state."""

    def properties(self, inner: Properties) -> Properties:
        """Return the properties of the result, or raise if the effect does not suit ``inner``."""
        return inner

    def request(self, request: Request, inner: Properties) -> Request:
        """Return what to ask of the preceding steps, in order to answer ``request``."""
        return request

    @abstractmethod
    def edit(
        self, blocks: Iterator[Tensor], request: Request, inner: Properties
    ) -> Iterator[Tensor]:
        """Turn the preceding steps' blocks ``(*lead, t, C, H, W)`` into those that are requested.

        The blocks may be endless, and must not be overwritten.
        """

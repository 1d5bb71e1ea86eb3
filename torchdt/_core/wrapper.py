"""The base class of models that edit the frames of another."""

from typing import TYPE_CHECKING, Any, Self

from torch import Tensor

from torchdt._core.request import Request
from torchdt.texture import Border, Texture


class Wrapper(Texture):
    """A model of video around another, ``model``. By default it has that model's properties."""

    model: Texture

    def __init__(self, model: Texture, **fields: Any) -> None:
        if not isinstance(model, Texture):
            raise TypeError(f"model must be a fitted model of video, got {type(model).__name__}")
        if len(model.frame_shape) != 3:
            raise TypeError("model must be a fitted model of video, not one of a sequence")
        super().__init__(model=model, **fields)
        self.batch_shape = self.batch_shape or model.batch_shape

    @classmethod
    def fit(cls, video: Tensor, **options: Any) -> Self:
        raise TypeError(f"{cls.__name__} wraps a model that is already fitted")

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.model.frame_shape

    @property
    def _unwrapped(self) -> Texture:
        return self.model._unwrapped

    @property
    def _is_still(self) -> bool:
        return self.model._is_still


class Repair(Wrapper):
    """A wrapper that ``"auto"`` adds unasked, so it offers all of the model's attributes too."""

    def __init__(self, model: Texture, **fields: Any) -> None:
        super().__init__(model, **fields)
        self.resizable = model.resizable

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            try:
                return super().__getattr__(name)
            except AttributeError:
                if name.startswith("_") or name == "model" or name in self.axes:
                    raise
                return getattr(self.model, name)

    @property
    def _border(self) -> Border:
        return self.model._border

    def _example_frames(self) -> Tensor:
        return self.model._example_frames()

    def _supports_size(self, size: tuple[int, int]) -> bool:
        return self.model._supports_size(size)

    def _size_rule(self) -> str:
        return self.model._size_rule()

    def _working_elements(self, request: Request) -> int:
        return self.model._working_elements(request)

"""The base class of models that store their exemplar clip, possibly as ``uint8``."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchdt._core.properties import Properties
from torchdt._core.request import Request
from torchdt.tensors import as_float, with_precision_of
from torchdt.texture import EXAMPLE_FRAMES, Texture


class Decoded(NamedTuple):
    """The floats that ``model.clip`` gave for its bytes, and the versions of both at that time."""

    stored: Tensor
    floats: Tensor
    versions: tuple[int, int]


_DECODED: WeakKeyDictionary[Texture, Decoded] = WeakKeyDictionary()


class ClipTexture(Texture):
    """A model that stores its exemplar as ``clip``. A ``uint8`` clip is kept and saved as such.

    ``model.clip`` is then a float copy. The model keeps that, and stores it once it is edited.
    """

    learnable = ("clip",)

    clip: Tensor

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(self._stored.shape[-3:])

    @property
    def _stored(self) -> Tensor:
        """The clip in its stored dtype, ``uint8`` or float, without conversion."""
        clip = self._tensors()["clip"]
        return self.clip if clip is None else clip  # a parametrisation may have replaced it

    def _get_properties(self) -> Properties:
        clip = self._stored
        layout = None if self.resizable else clip
        return replace(super()._get_properties(), is_still=clip.shape[-4] == 1, clip=layout)

    def _example_frames(self, request: Request) -> Tensor:
        clip = self._stored
        step = -(-clip.shape[-4] // EXAMPLE_FRAMES)
        return as_float(clip[..., ::step, :, :, :]).to(self._like)

    def _clip_to_render(self) -> Tensor:
        """Return the stored clip, converted only if it is ``uint8`` in a float64 model."""
        return with_precision_of(self._stored, self._like)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name != "clip" or super().__getattr__(name).dtype != torch.uint8:
                return super().__getattr__(name)
            stored = self._stored
            if stored.dtype == torch.uint8 and self not in _DECODED:
                with torch.inference_mode(False):  # or the edits would not be counted
                    floats = as_float(self._clip_to_render())
                _DECODED[self] = Decoded(stored, floats, (_version(stored), floats._version))
            return _DECODED[self].floats if self in _DECODED else stored

    def _settle(self) -> None:
        if (decoded := _DECODED.get(self)) is None:
            return
        stored, floats, versions = decoded
        if stored is not self._buffers.get("clip") or _version(stored) != versions[0]:
            del _DECODED[self]
        elif floats._version != versions[1]:
            self._buffers["clip"] = _DECODED.pop(self).floats

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        result = super()._apply(*args, **kwargs)
        if self in _DECODED and _DECODED[self].floats.dtype != self._like.dtype:
            del _DECODED[self]
        return result

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Convert between ``uint8`` and float, where a plain copy would be off by 255 times."""
        key, own = f"{prefix}clip", self._tensors()["clip"]
        if own is not None and isinstance(given := state.get(key), Tensor):
            if given.dtype == torch.uint8 and own.dtype != torch.uint8:
                state[key] = given.to(torch.promote_types(own.dtype, torch.float32)) / 255
            elif given.dtype != torch.uint8 and own.dtype == torch.uint8:
                self.clip = as_float(self._clip_to_render())
        super()._load_from_state_dict(state, prefix, *rest)


def _version(x: Tensor) -> int:
    return 0 if x.is_inference() else x._version

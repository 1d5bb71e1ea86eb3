"""The base class of models that store their exemplar clip, possibly as ``uint8``."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchdt._core.limits import check_elements
from torchdt._core.properties import Properties
from torchdt._core.request import Request
from torchdt.tensors import as_float, with_precision_of
from torchdt.texture import EXAMPLE_FRAMES, Texture

_HANDED_OVER: ContextVar[Tensor | None] = ContextVar("handed over", default=None)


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

    @property
    def _properties(self) -> Properties:
        clip = self._stored
        layout = None if self.resizable else clip
        return replace(super()._properties, is_still=clip.shape[-4] == 1, clip=layout)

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


def own_copy(video: Tensor) -> Tensor:
    """Copy a clip for a model to store: ``uint8`` stays so, and the rest becomes float."""
    if video is _HANDED_OVER.get():
        return video
    kept = video if video.dtype == torch.uint8 else as_float(video)
    return kept.clone(memory_format=torch.contiguous_format)


@contextmanager
def without_copying(video: Tensor) -> Iterator[None]:
    """Make :func:`own_copy` return ``video`` itself, since a copy would double the memory."""
    token = _HANDED_OVER.set(video)
    try:
        yield
    finally:
        _HANDED_OVER.reset(token)


def check_clip_memory(video: Tensor) -> None:
    """Reject a clip that, together with the model's copy, would exceed the memory limit.

    The limit is in float32 elements, so four ``uint8`` elements count as one.
    """
    copies = 1 if video is _HANDED_OVER.get() else 2
    elements = video.numel() // 4 if video.dtype == torch.uint8 else video.numel()
    check_elements(copies * elements, "the fit", "fit fewer or smaller frames")


def _may_overwrite(video: Tensor) -> bool:
    return video is _HANDED_OVER.get() and not video.requires_grad


def own_crop(video: Tensor, box: tuple[slice, slice]) -> Tensor:
    """Return a contiguous crop of a clip. One that was handed over is overwritten with it."""
    part = video[..., *box]
    if not _may_overwrite(video):
        return own_copy(part)
    packed = video.view(-1)[: part.numel()].view(part.shape)
    # Each frame moves toward the start of the same memory, so none is overwritten unread.
    for target, frame in zip(packed, part, strict=True):
        target.copy_(frame.clone())
    return packed


class FrameEditor:
    """Replaces frames of ``([B,] T, C, H, W)``: in place if it was handed over, else in a copy."""

    def __init__(self, video: Tensor) -> None:
        self.in_place = _may_overwrite(video)
        self.video = video if self.in_place or video.dtype == torch.uint8 else as_float(video)
        self.frames = list(self.video.unbind(-4))

    def replace(self, time: int, pixels: Tensor) -> None:
        """Replace a frame."""
        if self.in_place:
            self.frames[time].copy_(pixels)
        else:
            self.frames[time] = pixels


@contextmanager
def edited_frames(video: Tensor) -> Iterator[FrameEditor]:
    """Yield an editor, whose ``video`` holds the result once the block has ended."""
    editor = FrameEditor(video)
    yield editor
    if not editor.in_place:
        editor.video = torch.stack(editor.frames, -4)

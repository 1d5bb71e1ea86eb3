"""What is asked of a model, and helpers for the models that answer it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Generator, Tensor

from torchdt._core.properties import Properties
from torchdt.checks import check_finite, check_tensor
from torchdt.randomness import normal
from torchdt.tensors import as_float

MAX_START_FRAMES = 16  # only the last frames of `start=` are used
REMAINDER_FADE_FRAMES = 50  # length of the fade in `with_remainder`


@dataclass(frozen=True)
class Request:
    """The checked arguments of ``sample`` or ``stream``."""

    lead: tuple[int, ...]
    """The axes before time: ``([n,] [B])``."""
    frames: int | None
    shape: tuple[int, ...]
    """The shape of one frame: ``(C, H, W)``, or ``(D,)`` for a sequence."""
    loop: bool
    generator: Generator | None = None
    noise: Tensor | None = None
    start: Tensor | None = None
    """The observed frames to continue from, ``(*lead, t, *shape)``."""
    scale: float = 1
    """The factor by which the frames will be enlarged afterwards."""
    is_whole: bool = False
    """Whether all the frames will be held at once, so that memory may grow with their number."""
    allows_bytes: bool = False
    """Whether a block may be ``uint8``, which saves a writer two conversions."""
    examples: dict[object, Tensor] = field(default_factory=dict)
    """The example frames of the models in a mix, so that nested mixes make each only once."""

    @property
    def size(self) -> tuple[int, int]:
        return self.shape[-2], self.shape[-1]

    def at_size(self, size: Sequence[int]) -> "Request":
        """Return the same request for frames of another ``(H, W)``."""
        return replace(self, shape=(self.shape[0], *size))


def with_start(request: Request, start: Tensor, model: Properties, any_size: bool) -> Request:
    """Check observed frames, and add them to a request. With ``any_size`` they set its size."""
    if not model.continues:
        raise TypeError(
            "start= needs ar, or lds without a closed loop, whose frames are not resampled or "
            "relit; this model does not support it"
        )
    if request.loop:
        raise ValueError("a loop has no start; pass either start= or loop=True")
    axes = len(model.frame_shape) + 1
    check_tensor(start, "start", "T, C, H, W" if axes == 4 else "T, D")
    check_finite(start, "start")
    shape, batch = tuple(start.shape[1 - axes :]), tuple(start.shape[:-axes])
    wanted = (request.shape[0], *shape[1:]) if any_size else request.shape
    lead = max(request.lead, batch, key=len)
    if (
        shape != wanted
        or not start.numel()
        or any(x != lead[len(lead) - len(x) :] for x in (batch, request.lead))
    ):
        raise ValueError(
            f"start must hold frames of shape {wanted}, preceded by a time axis and optionally "
            f"by the axes {request.lead} of n and the batch; got {tuple(start.shape)}"
        )
    count = min(MAX_START_FRAMES, start.shape[-axes])
    start = start.narrow(-axes, -count, count)
    start = as_float(start).expand(*lead, *start.shape[-axes:])
    return replace(request, lead=lead, shape=shape, start=start)


def truncated(blocks: Iterable[Tensor], request: Request) -> Iterator[Tensor]:
    """Yield blocks until they hold the requested number of frames."""
    time, left = len(request.lead), request.frames
    for block in blocks:
        if left is not None:
            if left <= block.shape[time]:
                yield block.narrow(time, 0, left)
                return
            left -= block.shape[time]
        yield block


def frames_of(blocks: Iterable[Tensor], time: int = -4) -> Iterator[Tensor]:
    """Yield the frames of blocks one by one."""
    return (frame for block in blocks for frame in block.unbind(time))


def noise_or_draw(
    noise: Tensor | None, shape: Sequence[int], like: Tensor, generator: Generator | None
) -> Tensor:
    """Return the caller's ``noise``, checked against ``shape``, or else draw white noise."""
    if noise is None:
        return normal(shape, like, generator)
    check_tensor(noise, "noise", "")
    if noise.shape != tuple(shape):
        raise ValueError(f"noise must have shape {tuple(shape)}, got {tuple(noise.shape)}")
    return as_float(noise).to(like)


def with_remainder(blocks: Iterable[Tensor], remainder: Tensor, time: int) -> Iterator[Tensor]:
    """Add ``remainder`` to blocks of frames, fading it out linearly along the axis ``time``.

    The remainder is the part of the last observed frame that the model cannot represent. Dropping
    it at once would cause a visible jump.
    """
    done = 0
    for block in blocks:
        ages = torch.arange(done + 1, done + 1 + block.shape[time], device=block.device)
        weights = (1 - ages.to(block) / REMAINDER_FADE_FRAMES).relu()
        yield block + weights.view(-1, *[1] * (block.ndim - time - 1)) * remainder
        done += block.shape[time]

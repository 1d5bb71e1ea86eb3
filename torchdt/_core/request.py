"""What is asked of a model, and helpers for the models that answer it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchdt.checks import check_tensor
from torchdt.randomness import forked_generators, normal
from torchdt.tensors import as_float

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

    @property
    def size(self) -> tuple[int, int]:
        return self.shape[-2], self.shape[-1]


def forked(request: Request, count: int) -> list[Request]:
    """Return copies of a request with independent generators, for streams read in turn."""
    return [replace(request, generator=own) for own in forked_generators(request.generator, count)]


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

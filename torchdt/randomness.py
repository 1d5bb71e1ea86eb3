"""Random draws that honour ``generator=`` on any device."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor


def normal(
    shape: Sequence[int], like: Tensor, generator: Generator | None, *, std: float = 1
) -> Tensor:
    """Draw centred normal values with the dtype and device of ``like``."""
    return _blank(shape, like, generator).normal_(0, std, generator=generator).to(like.device)


def uniform(shape: Sequence[int], like: Tensor, generator: Generator | None) -> Tensor:
    """Draw values in [0, 1) with the dtype and device of ``like``."""
    return _blank(shape, like, generator).uniform_(generator=generator).to(like.device)


def replay(generator: Generator | None, device: torch.device) -> Generator:
    """Return a generator that will repeat the next draws made for ``device``."""
    if generator is None:
        on_gpu = device.type == "cuda"
        generator = (
            torch.cuda.default_generators[device.index] if on_gpu else torch.default_generator
        )
    return generator.clone_state()


def _blank(shape: Sequence[int], like: Tensor, generator: Generator | None) -> Tensor:
    return like.new_empty(tuple(shape), device=generator.device if generator else like.device)

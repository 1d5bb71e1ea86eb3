"""Random draws that honour ``generator=`` on any device."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Generator, Tensor

from torchdt._core.tracing import is_transforming
from torchdt.tensors import cumulative_sum

Draw = Callable[[Sequence[int], Tensor, Generator], Tensor]


class ItemGenerators(Generator):
    """A generator for each item of a batch, so that each gets what it would if it were made alone.

    It stands for a generator in this module's functions. Their ``item_axes`` tells how many axes
    of a shape follow the batch axis.
    """

    items: list[Generator]

    def __new__(cls, items: Sequence[Generator]) -> Self:
        return super().__new__(cls, items[0].device)  # type: ignore[call-arg]

    def __init__(self, items: Sequence[Generator]) -> None:
        self.items = list(items)

    def drawn(self, draw: Draw, shape: Sequence[int], like: Tensor, item_axes: int) -> Tensor:
        """Draw each item's part of ``shape`` from its own generator."""
        inner = math.prod(shape[len(shape) - item_axes :])
        own = math.prod(shape) // (len(self.items) * inner), inner
        return torch.stack([draw(own, like, item) for item in self.items], 1).view(*shape)


def normal(
    shape: Sequence[int], like: Tensor, generator: Generator | None, item_axes: int = 1
) -> Tensor:
    """Draw standard normal values with the dtype and device of ``like``."""
    if isinstance(generator, ItemGenerators):
        return generator.drawn(normal, shape, like, item_axes)
    return _drawn(torch.randn, shape, like, generator)


def complex_normal(
    shape: Sequence[int], like: Tensor, generator: Generator | None, item_axes: int = 1
) -> Tensor:
    """Draw complex normal values of unit variance, with the precision and device of ``like``.

    A CPU generates random bits on one core, which dominates the sampling time. So there each
    real and imaginary part uses only 16 bits, which select one of 65,536 equally likely quantiles.
    The Fourier transforms that consume these values average the quantisation away.
    """
    if isinstance(generator, ItemGenerators):
        return generator.drawn(complex_normal, shape, like, item_axes)
    if _generator_device(like, generator).type != "cpu":
        return torch.view_as_complex(normal((*shape, 2), like, generator).mul_(math.sqrt(0.5)))
    count = 2 * math.prod(shape)
    # Each 64-bit word supplies four 16-bit values.
    words = like.new_empty((count + 3) // 4, dtype=torch.int64, device="cpu")
    words = words.random_(-(2**63), None, generator=generator).to(like.device)
    if is_transforming():  # before PyTorch 2.13, `vmap` cannot view a tensor as another dtype
        bits = torch.stack([words >> shift for shift in (0, 16, 32, 48)], -1).flatten().short()
    else:
        bits = words.view(torch.int16)
    parts = bits[:count].to(like.dtype).add_(0.5).mul_(2**-15).erfinv_()
    return torch.view_as_complex(parts.view(*shape, 2))


def uniform(
    shape: Sequence[int], like: Tensor, generator: Generator | None, item_axes: int = 1
) -> Tensor:
    """Draw values in [0, 1) with the dtype and device of ``like``."""
    if isinstance(generator, ItemGenerators):
        return generator.drawn(uniform, shape, like, item_axes)
    return _drawn(torch.rand, shape, like, generator)


def fixed_normal(shape: Sequence[int], like: Tensor) -> Tensor:
    """Return the same white noise on every call. It hashes the indices, so a graph can hold it."""
    bits = torch.arange(1, math.prod(shape) + 1, device=like.device)
    for _ in range(3):
        bits = (bits ^ (bits >> 16)) * 0x45D9F3B % 2**32
    return (((bits >> 10).to(like) + 0.5) / 2**21 - 1).erfinv().view(*shape) * math.sqrt(2)


def draw_index(weights: Tensor, generator: Generator | None) -> Tensor:
    """Draw an index along the last axis, with probability proportional to its weight."""
    like = weights.new_empty(0, dtype=torch.float32)
    return index_at(weights, uniform((*weights.shape[:-1], 1), like, generator))


def index_at(weights: Tensor, levels: Tensor) -> Tensor:
    """Invert the CDF of ``weights`` along the last axis, at ``levels`` ``(..., 1)`` in [0, 1)."""
    totals = cumulative_sum(weights)
    return (totals <= levels * totals[..., -1:]).sum(-1).clamp_max(weights.shape[-1] - 1)


def seeded_generator(device: torch.device, seed: int) -> Generator:
    """Return a generator on a device, or on the CPU if the device has none."""
    try:
        return Generator(device).manual_seed(seed)
    except RuntimeError:
        return Generator().manual_seed(seed)


def cloneable(generator: Generator | None, device: torch.device) -> Generator:
    """Return the generator to draw from for a device, so that a clone of it repeats the draws."""
    if generator is not None:
        return generator
    if device.type == "cpu":
        return torch.default_generator
    if device.type == "cuda":
        return torch.cuda.default_generators[device.index]
    # Other devices do not expose their default generator, so the CPU's seeds a new one.
    return seeded_generator(device, int(torch.randint(2**62, (), device="cpu")))


def _drawn(
    draw: Callable[..., Tensor], shape: Sequence[int], like: Tensor, generator: Generator | None
) -> Tensor:
    device = _generator_device(like, generator)
    return draw(tuple(shape), generator=generator, dtype=like.dtype, device=device).to(like.device)


def _generator_device(like: Tensor, generator: Generator | None) -> torch.device:
    """Return the device that the generator draws on."""
    return generator.device if generator else like.device


def forked_generators(generator: Generator | None, count: int) -> list[Generator | None]:
    """Return generators seeded from one, so that the order in which they are used is immaterial."""
    if generator is None:
        return [None] * count
    if isinstance(generator, ItemGenerators):
        forks = (_seeded_from(item, count, item.device) for item in generator.items)
        return [*map(ItemGenerators, zip(*forks, strict=True))]
    return [*_seeded_from(generator, count, generator.device)]


def item_generators(generator: Generator | None, count: int, like: Tensor) -> ItemGenerators:
    """Return generators for ``count`` items, seeded from one."""
    if isinstance(generator, ItemGenerators) and len(generator.items) == count:
        return generator
    return ItemGenerators(_seeded_from(generator, count, _generator_device(like, generator)))


def items_of(generator: Generator | None) -> int:
    """Return how many items have a generator of their own, or 1 if they share it."""
    return len(generator.items) if isinstance(generator, ItemGenerators) else 1


def _seeded_from(generator: Generator | None, count: int, device: torch.device) -> list[Generator]:
    source = generator.device if generator else "cpu"
    seeds = torch.randint(2**62, (count,), generator=generator, device=source)
    return [seeded_generator(device, seed) for seed in seeds.tolist()]

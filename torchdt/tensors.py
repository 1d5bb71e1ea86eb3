"""Tensor helpers for precision, and for splitting work into chunks."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import islice
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt._core.tracing import is_placeholder, is_transforming, uncompiled

Item = TypeVar("Item")

# Tensor elements in one chunk of work.
CPU_CHUNK = 2**19  # small enough to stay in the cache
GPU_CHUNK = 2**24  # large, to need few kernel launches
# Frames synthesised at a time. Longer blocks are no faster, and a short sample would waste more.
MAX_BLOCK = 16


def as_float(x: Tensor) -> Tensor:
    """Scale ``uint8`` to [0, 1] and promote half precision to float32; keep other floats."""
    if x.dtype != torch.uint8:
        return x.to(torch.promote_types(x.dtype, torch.float32))
    if x.is_cpu:
        return x.float().div_(255)
    # CUDA divides by multiplying with a rounded reciprocal, which would break LBP's ties in another
    # way. In binary, x / 255 is x's bits repeated: three copies are exact, and three more suffice.
    three_copies = x.float().mul_(0x010101 / 2**24)
    return three_copies.add(three_copies, alpha=2**-24)


def with_precision_of(x: Tensor, like: Tensor) -> Tensor:
    """Convert ``uint8`` to float64 if ``like`` is that, since :func:`as_float` would not."""
    return x.double().div_(255) if (x.dtype, like.dtype) == (torch.uint8, torch.float64) else x


def stored_as(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Undo :func:`as_float`: for ``uint8``, clamp to [0, 1], scale and round."""
    if dtype != torch.uint8 or x.dtype == torch.uint8:
        return x.to(dtype)
    return x.clamp(0, 1).mul_(255).round_().short().to(dtype)  # faster than converting directly


def widest(device: torch.device) -> torch.dtype:
    """Return float64, or float32 where the device lacks it or ``TORCHDT_FLOAT64`` is 0."""
    setting = os.environ.get("TORCHDT_FLOAT64", "1")
    if setting not in ("0", "1"):
        raise ValueError(f"TORCHDT_FLOAT64 must be 0 or 1, got {setting!r}")
    return torch.float64 if setting == "1" and has_float64(device) else torch.float32


def has_float64(device: torch.device) -> bool:
    """Tell whether a device supports float64, which MPS and some others do not."""
    if torch.compiler.is_compiling():
        return device.type != "mps"
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (RuntimeError, TypeError):
        return False
    return True


def widened(x: Tensor) -> Tensor:
    """Promote real or complex values to the precision of :func:`widest`."""
    return x.to(torch.promote_types(x.dtype, widest(x.device)))


@contextmanager
def full_precision() -> Iterator[None]:
    """Disable autocast on every kind of device, as a context manager or a decorator."""
    with torch.autocast("cpu", enabled=False), torch.autocast(_autocast_device(), enabled=False):
        yield


def _autocast_device() -> str:
    """Return the kind of accelerator on which autocast is enabled, or else any kind."""
    kinds = ["cuda", "mps", "xpu"]
    if not torch.compiler.is_compiling():
        kinds.append(torch._C._get_privateuse1_backend_name())
    for kind in kinds:
        if torch.is_autocast_enabled(kind):
            return kind
    return "cpu"


def without_autocast(items: Iterator[Tensor]) -> Iterator[Tensor]:
    """Compute each item with autocast disabled, without disabling it in the caller's loop."""
    while (item := _next_item(items)) is not None:
        yield item


@uncompiled
def _next_item(items: Iterator[Tensor]) -> Tensor | None:
    with full_precision():
        return next(items, None)


def constant(values: Iterable[float], like: Tensor) -> Tensor:
    """Return a read-only ``like.new_tensor(values)``, which is sent to a GPU only once.

    Each upload would make the host wait, and a CUDA graph cannot record one.
    """
    if torch.compiler.is_compiling() or like.is_cpu or is_placeholder(like) or is_transforming():
        return like.new_tensor(list(values))
    return _uploaded(tuple(values), like.dtype, like.device)


@cache  # never evicted, since a graph may hold the address
@torch.inference_mode(False)
def _uploaded(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def divide(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """Divide, giving zero and a zero gradient where the denominator is zero."""
    valid = denominator != 0
    return numerator / denominator.where(valid, 1) * valid


def safe_sqrt(x: Tensor) -> Tensor:
    """Return the square root, with value and gradient zero where ``x`` is not positive."""
    flat = x <= 0
    return x.masked_fill(flat, 1).sqrt().masked_fill(flat, 0)


def magnitude(x: Tensor) -> Tensor:
    """Return ``x.abs()``, with a gradient of 1 at zero, so that training can leave it."""
    return x.where(x >= 0, -x)


def cumulative_sum(x: Tensor) -> Tensor:
    """Return ``x.cumsum(-1)``, reproducibly. CUDA's own sums floats in an order that varies."""
    if x.is_cpu or not x.is_floating_point():
        return x.cumsum(-1)
    for doubling in range((x.shape[-1] - 1).bit_length()):  # the scan of Hillis and Steele
        x = x + pad(x[..., : -(2**doubling)], (2**doubling, 0))
    return x


def nan_median(x: Tensor) -> Tensor:
    """Return ``x.nanmedian(-1, keepdim=True).values``, which deterministic CUDA refuses."""
    count = x.isnan().logical_not().sum(-1, keepdim=True)
    return x.sort().values.gather(-1, (count - 1).relu() // 2)  # NaN sorts last


def kth_smallest(x: Tensor, k: int, dim: int) -> Tensor:
    """Return ``x.kthvalue(k, dim).values`` of a plain CPU tensor, by NumPy's far faster sort."""
    lines = x.movedim(dim, -1).numpy().copy()
    lines.sort()
    return torch.from_numpy(lines[..., k - 1].copy())


def select_flat(x: Tensor, index: Tensor) -> Tensor:
    """Return ``x.take(index)``, which MPS lacks."""
    return x.reshape(-1).index_select(0, index.reshape(-1)).view(index.shape)


def chunk_length(elements: int, device: torch.device) -> int:
    """Return how many items fit in one chunk of work, if each has ``elements`` elements."""
    return max(1, (CPU_CHUNK if device.type == "cpu" else GPU_CHUNK) // max(1, elements))


def block_length(elements: int, device: torch.device) -> int:
    """Return how many frames to synthesise at a time, if each has ``elements`` elements."""
    return min(MAX_BLOCK, chunk_length(elements, device))


def map_matrices(function: Callable[..., Tensor], *matrices: Tensor, chunk_size: int = 0) -> Tensor:
    """Apply ``function`` to batches of matrices a chunk at a time, to bound its temporaries.

    Args:
        function: A map from tensors ``(N, rows, columns)`` to one tensor ``(N, ...)``.
        matrices: Its arguments, each ``(..., rows, columns)``, with equal batch axes.
        chunk_size: The maximum number of matrices in a chunk; by default it depends on the device.
    """
    first = matrices[0]
    length = chunk_size or chunk_length(first.shape[-2] * first.shape[-1], first.device)
    chunks = [m.unsqueeze(0).flatten(0, -3).split(length) for m in matrices]
    results = [function(*chunk) for chunk in zip(*chunks, strict=True)]
    result = torch.cat(results) if len(results) > 1 else results[0]
    return result.reshape(first.shape[:-2] + result.shape[1:])


def grouped(items: Iterable[Item], length: int) -> Iterator[list[Item]]:
    """Yield lists of ``length`` consecutive items; the last may be shorter."""
    iterator = iter(items)
    while group := list(islice(iterator, length)):
        yield group


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return ``dtype.to_real()``, in a form that ``torch.compile`` can trace."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def add_product(total: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Return ``total + a * b``, in place except under ``torch.func``, which cannot batch that."""
    if is_transforming():
        return total + a * b
    return total.addcmul_(a, b)

"""Choosing the device that a command runs on, and explaining when its memory runs out."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# MPS gained kernels that the library needs up to this version, such as `eigh` and `nanmedian`.
MPS_TORCH = "2.14"
# The allocators of the CPU and of MPS raise a plain RuntimeError, with one of these texts.
ALLOCATION_FAILURES = ("DefaultCPUAllocator", "MPS backend out of memory", "Invalid buffer size")


def choose_device(name: object = None, rank: int | None = None) -> torch.device:
    """Return the named device if it works. By default that is CUDA if it works, or else the CPU.

    Args:
        name: A device or its name.
        rank: A worker's number on this machine. It selects a GPU where the name does not.
    """
    if name is not None:
        device = _for_rank(_parse(str(name)), rank)
        if fault := _fault(device):
            raise ValueError(f"`device` {name} {fault}; choose from {', '.join(_present())}")
        if device.type == "mps" and torch.__version__ < MPS_TORCH:
            warnings.warn(
                f"`device` mps needs PyTorch {MPS_TORCH} for some operations; with this version, "
                "set PYTORCH_ENABLE_MPS_FALLBACK=1 to run those on the CPU",
                stacklevel=2,
            )
        return device
    # A GPU is counted even if its driver is broken or too old.
    if torch.cuda.device_count():
        device = _for_rank(torch.device("cuda"), rank)
        if not (fault := _fault(device)):
            return device
        warnings.warn(f"CUDA {fault}, so the CPU is used", stacklevel=2)
    return torch.device("cpu")


def _parse(name: str) -> torch.device:
    try:
        return torch.device(name)
    except RuntimeError:
        choices = ", ".join(_present())
        raise ValueError(f"`device` {name} is not present; choose from {choices}") from None


def _count(kind: str) -> int:
    count = getattr(getattr(torch, kind, None), "device_count", None)
    return count() if count else 0


def _for_rank(device: torch.device, rank: int | None) -> torch.device:
    if rank is None or device.index is not None or _count(device.type) < 2:
        return device
    return torch.device(device.type, rank % _count(device.type))


def _fault(device: torch.device) -> str | None:
    """Return what is wrong with a device, found by running one operation on it."""
    if (device.index or 0) >= _count(device.type):
        return "is not present"
    # PyTorch gives the cause of a driver's failure as a warning.
    with warnings.catch_warnings(record=True, action="always") as causes:
        is_available = getattr(torch, device.type).is_available()
    if not is_available:
        return f"does not work ({causes[0].message if causes else 'its driver did not start'})"
    try:
        torch.ones(1, device=device).add(1).item()
    except (AssertionError, RuntimeError) as error:  # such as a GPU too old for this PyTorch
        return f"does not work ({str(error).partition(chr(10))[0]})"
    return None


def _present() -> list[str]:
    names = ["cpu"]
    for kind in ("cuda", "mps", "xpu", torch._C._get_privateuse1_backend_name()):
        if _fault(torch.device(kind)) is None:
            names.append(kind)
            if (count := _count(kind)) > 1:
                names += [f"{kind}:{index}" for index in range(count)]
    return names


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an error is an allocation that failed, on any device."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(
        text in str(error) for text in ALLOCATION_FAILURES
    )


@contextmanager
def memory_advice(remedy: str) -> Iterator[None]:
    """Put a remedy into any out-of-memory error. An outer context's remedy replaces an inner's."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        kind = MemoryError if isinstance(error, MemoryError) else torch.OutOfMemoryError
        raise kind(f"out of memory; {remedy}") from error

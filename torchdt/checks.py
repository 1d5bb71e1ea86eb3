"""Input checks. Each error names the argument, the expected and actual values, and the remedy."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchdt._core.scalars import check_count as check_count
from torchdt._core.scalars import check_positive as check_positive
from torchdt._core.scalars import check_size as check_size
from torchdt._core.scalars import check_switch as check_switch
from torchdt._core.tracing import expect, has_values, require
from torchdt.tensors import as_float, widest

MAX_MEAN_OVERSHOOT = 0.02  # beyond [0, 1]; resampling and most samples of a model give far less


def choose_count(value: int | None, name: str, default: int, limit: int, reason: str) -> int:
    """Return ``value``, which must not exceed ``limit``, or else ``default`` clamped to it."""
    if value is None:
        return max(1, min(default, limit))
    if check_count(value, name) > limit:
        raise ValueError(f"{name} must be at most {limit}, {reason}; got {value}")
    return int(value)


def check_amount(value: Any, name: str) -> None:
    """Require a number, or a tensor of them, that is finite and not negative."""
    if not isinstance(value, Tensor):
        check_positive(value, name, or_zero=True)
    else:
        require((value >= 0) & value.isfinite(), f"{name} must be zero or positive and finite")


def check_fraction(value: Any, name: str) -> float:
    """Return ``value`` if it is a number from 0 to 1."""
    if check_positive(value, name, or_zero=True) > 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}")
    return float(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Require ``value`` to be one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def check_tensor(x: Any, name: str, axes: str, *, allow_complex: bool = False) -> None:
    """Require a float or ``uint8`` tensor with at least the ``axes``, such as ``"C, H, W"``."""
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{name} must be a tensor (..., {axes}), got {type(x).__name__}; "
            "use torchdt.read_video for a file, or torch.as_tensor for an array"
        )
    if not (x.is_floating_point() or x.dtype == torch.uint8 or (allow_complex and x.is_complex())):
        raise TypeError(f"{name} must be floating point or uint8, got {x.dtype}; convert it first")
    if x.ndim <= axes.count(","):
        raise ValueError(f"{name} must have shape (..., {axes}), got {tuple(x.shape)}")


def check_finite(x: Tensor, name: str) -> None:
    """Reject NaN and infinity, without allocating a temporary the size of ``x``."""
    if (x.is_floating_point() or x.is_complex()) and x.numel():
        x = torch.view_as_real(x.detach().resolve_conj()) if x.is_complex() else x.detach()
        # A sum is several times faster than amin and amax, but it may overflow.
        if not (has_values(x) and x.sum().isfinite()):
            require(
                x.amin().isfinite() & x.amax().isfinite(),
                f"{name} holds NaN or infinite values; replace them, e.g. with torch.nan_to_num",
            )


def check_unit_range(x: Tensor, name: str, tolerance: float = MAX_MEAN_OVERSHOOT) -> None:
    """Reject values that lie outside [0, 1] by more than ``tolerance``, on average."""
    if x.is_floating_point() and x.numel():
        x = as_float(x.detach())
        is_inside = (x - x.clamp(0, 1)).abs().mean() <= tolerance
        if not has_values(x):
            require(is_inside, f"{name} must lie in [0, 1]")
        elif not is_inside:
            check_finite(x, name)
            raise ValueError(
                f"{name} must lie in [0, 1], but ranges from {x.min():.3g} to {x.max():.3g}; undo "
                "any normalisation, divide values up to 255 by that, or clamp them"
            )


def check_channels_first(x: Tensor, name: str) -> None:
    """Reject frames that look like ``(H, W, C)``: many channels, and a width of 1, 3 or 4."""
    channels, height, width = x.shape[-3:]
    if width in (1, 3, 4) and min(channels, height) > 4:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, which looks channels-last; "
            f"pass frames as (C, H, W), e.g. {name}.movedim(-1, -3)"
        )


def check_video(
    video: Any,
    name: str = "video",
    *,
    least_frames: int = 1,
    finite: bool = True,
    any_width: bool = False,
) -> None:
    """Require a finite video ``(T, C, H, W)`` or a batch ``(B, T, C, H, W)``."""
    # A tensor with too few axes gets the more helpful error below.
    check_tensor(video, name, "" if isinstance(video, Tensor) else "T, C, H, W")
    shape = tuple(video.shape)
    if video.ndim not in (4, 5):
        remedy = f"; use {name}[:, None] for a grey video, or {name}[None] for one image"
        raise ValueError(
            f"{name} must have shape (T, C, H, W) or (B, T, C, H, W), got {shape}"
            + (remedy if video.ndim == 3 else "")
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty: its shape is {shape}")
    if not any_width:
        check_channels_first(video, name)
    if shape[-4] < least_frames:
        noun = "frames" if shape[-4] > 1 else "frame"
        raise ValueError(
            f"{name} has {shape[-4]} {noun}, and at least {least_frames} "
            "are needed to measure motion; pass a longer clip"
        )
    if finite:
        check_finite(video, name)


def check_pair(min_frames: int = 1, **videos: Tensor) -> None:
    """Apply :func:`check_video` and :func:`check_comparable` to two videos, passed by name."""
    for name, video in videos.items():
        check_video(video, name, least_frames=min_frames)
    check_comparable(**videos)


def check_comparable(**videos: Tensor) -> None:
    """Require two checked videos to agree in channels, batch size and device."""
    a, b = videos.values()
    unequal_batches = a.ndim == b.ndim == 5 and len(a) != len(b) and min(len(a), len(b)) > 1
    if a.shape[-3] != b.shape[-3] or unequal_batches:
        raise ValueError(
            f"{' and '.join(videos)} must have the same channels, and the same batch size if both "
            f"are batches; got shapes {tuple(a.shape)} and {tuple(b.shape)}"
        )
    if a.device != b.device:
        raise ValueError(
            f"{' and '.join(videos)} are on {a.device} and {b.device}; move them to one device"
        )


def check_state(state: Any, axes: Sequence[int | str]) -> None:
    """Require a float tensor whose shape ends in ``axes``, where a string matches any length."""
    expected = ", ".join(map(str, axes))
    if not isinstance(state, Tensor) or not state.is_floating_point():
        raise TypeError(
            f"state must be a tensor of floats (..., {expected}), as initial_state returns"
        )
    pairs = zip(reversed(axes), reversed(state.shape), strict=False)
    if (
        state.ndim < len(axes)
        or 0 in state.shape
        or any(isinstance(a, int) and a != b for a, b in pairs)
    ):
        raise ValueError(f"state must have shape (..., {expected}), got {tuple(state.shape)}")


def check_weights(weights: Any, count: int, like: Tensor, *, dim: int = -1) -> Tensor:
    """Return ``count`` mixing weights along ``dim``, normalised, on the device of ``like``."""
    weights = check_numbers(weights, "weights", device_of(weights))
    if weights.ndim == 0 or weights.shape[dim] != count or weights.numel() == 0:
        raise ValueError(
            f"weights must hold {count} numbers, one for each input, along the "
            f"{'last' if dim else 'first'} axis; got shape {tuple(weights.shape)}"
        )
    expect(weights.abs() < math.inf, "weights holds NaN or infinite values")
    largest = weights.detach().amax(dim, keepdim=True)
    remedy = "to learn them, pass the softmax of unconstrained parameters"
    expect(weights >= 0, f"weights must not be negative; {remedy}")
    expect(largest > 0, "weights must not be all zero; make at least one positive")
    weights = weights / largest  # so that the sum cannot overflow
    return (weights / weights.sum(dim, keepdim=True)).to(like.device, widest(like.device))


def device_of(values: Any) -> torch.device:
    """Return where a tensor or a list of them is. Plain numbers are on the CPU."""
    if isinstance(values, list | tuple):
        return next((x for x in map(device_of, values) if x.type != "cpu"), torch.device("cpu"))
    return values.device if isinstance(values, Tensor) else torch.device("cpu")


def check_numbers(
    values: Any, name: str, device: torch.device, dtype: torch.dtype | None = None
) -> Tensor:
    """Convert numbers, tensors or lists of them to one tensor, differentiably.

    Its dtype is by default the widest float that the device supports.
    """
    try:
        return _stacked(values, device, dtype or widest(device))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be numbers or a tensor, got {values!r}") from error


def _stacked(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Convert nested lists to a tensor, keeping the gradients of any tensors among them."""
    if isinstance(values, list | tuple) and values:
        return torch.stack([_stacked(value, device, dtype) for value in values])
    if isinstance(values, int | float):  # a copy from the host would make a GPU wait
        return torch.full((), float(values), dtype=dtype, device=device)
    return torch.as_tensor(values, dtype=dtype, device=device)


def common_batch(shapes: Iterable[torch.Size], what: str) -> torch.Size:
    """Return the batch shape of things that are each single, or a batch of one common size."""
    batches = {shape for shape in shapes if shape}
    if len(batches) > 1:
        found = sorted(shape[0] for shape in batches)
        raise ValueError(f"{what} must share one batch size, or be single; got {found}")
    return batches.pop() if batches else torch.Size()


def check_axes(tensors: Mapping[str, Tensor], axes: Mapping[str, str]) -> torch.Size:
    """Check tensors against named axes such as ``"C C H W"``, and return their batch shape.

    Each name must have the same length in all tensors. ``"C+1"`` is one more than ``"C"``, and a
    number is a fixed length.
    """
    lengths: dict[str, Any] = {}

    def fits(label: str, length: int) -> bool:
        if label.isdigit():
            return length == int(label)
        name, _, extra = label.partition("+")
        length -= int(extra or 0)
        return length > 0 and lengths.setdefault(name, length) == length

    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor):
            raise TypeError(f"{name} must be a tensor, got {type(tensor).__name__}")
        labels = axes[name].split()
        split = tensor.ndim - len(labels)
        if (
            split not in (0, 1)
            or lengths.setdefault("batch", tensor.shape[:split]) != tensor.shape[:split]
            or not all(map(fits, labels, tensor.shape[split:]))
        ):
            known = "".join(f", {k} = {v}" for k, v in lengths.items() if k in labels)
            raise ValueError(
                f"{name} must have shape ([B,] {', '.join(labels)}){known}, with the same B "
                f"as the other tensors; got {tuple(tensor.shape)}"
            )
    return lengths.get("batch", torch.Size())


def check_hole(hole: Any, name: str, video: Tensor) -> Tensor:
    """Return a boolean mask ``(H, W)`` or ``([B,] T, H, W)`` as the latter, on a video's device."""
    full = (*video.shape[:-3], *video.shape[-2:])
    if not isinstance(hole, Tensor) or hole.dtype != torch.bool:
        found = hole.dtype if isinstance(hole, Tensor) else type(hole).__name__
        raise TypeError(f"{name} must be a boolean tensor, got {found}; use, e.g., {name} > 0.5")
    shapes = [full[-count:] for count in range(2, len(full) + 1)]
    if hole.shape not in shapes:
        raise ValueError(
            f"{name} must have shape {' or '.join(map(str, shapes))} to match the video, got "
            f"{tuple(hole.shape)}"
        )
    return hole.to(video.device).expand(full[-max(3, hole.ndim) :])


def check_mask(mask: Any, video: Tensor) -> Tensor:
    """Return a mask ``(H, W)`` of where a picture moves, as floats on the video's device."""
    if not isinstance(mask, Tensor) or not (mask.dtype == torch.bool or mask.is_floating_point()):
        found = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(f"mask must be a boolean or float tensor, got {found}; use, e.g., mask > 0")
    if mask.shape != video.shape[-2:]:
        raise ValueError(
            f"mask must have the frames' shape {tuple(video.shape[-2:])}, got {tuple(mask.shape)}"
        )
    mask = mask.to(video.device, torch.promote_types(mask.dtype, torch.float32))
    if not ((mask >= 0) & (mask <= 1)).all():
        raise ValueError("mask must hold values in [0, 1], and no NaN")
    if not mask.any():
        raise ValueError("mask is empty, so nothing would move; set it where the picture should")
    return mask


def check_extent(extent: Any, name: str) -> tuple[int, ...]:
    """Return ``(frames, rows, columns)``, each a positive whole number."""
    if not isinstance(extent, Sequence) or len(extent) != 3:
        raise TypeError(f"{name} must be (frames, rows, columns), got {extent!r}")
    return tuple(check_count(length, name) for length in extent)


def check_range(ends: Any, name: str, *, positive: bool = False) -> tuple[Any, Any]:
    """Return a pair ``(low, high)`` of finite numbers."""
    is_pair = isinstance(ends, Sequence) and len(ends) == 2
    if not (is_pair and all(isinstance(end, Real) for end in ends)):
        raise TypeError(f"{name} must be two numbers (low, high), got {ends!r}")
    if not (0 if positive else -math.inf) < ends[0] <= ends[1] < math.inf:
        kind = "positive" if positive else "finite"
        raise ValueError(f"{name} must be {kind} and in increasing order, got {ends!r}")
    return ends[0], ends[1]

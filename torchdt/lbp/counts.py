"""Expected counts of soft LBP codes. The backward pass recomputes probabilities to save memory.

A code's probability is a product over its bits, so it factors into the probabilities of its low and
high halves. The counts are the outer product of those two, summed over the voxels, which is one
matrix product.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.functional import pad

from torchdt._core.tracing import Primitive, empty_like_first
from torchdt.lbp.circles import Circles
from torchdt.tensors import chunk_length, constant, full_precision

MIN_SPAN = 4096  # consecutive voxels that a chunk reads from each of its volumes


def soft_counts(volumes: Tensor, circles: Circles) -> Tensor:
    """Return each plain code's expected count, ``(..., planes, codes)``.

    Args:
        volumes: Pixel values divided by the temperature, ``(..., T, H, W)``, padded by
            ``circles.halo``.
        circles: The neighbours to compare.
    """
    options = list(circles.points), list(map(float, circles.radii))
    if forward_ad._current_level >= 0:  # the custom operator does not support forward-mode AD
        return plain_counts(volumes, *options)
    return _counts(volumes, *options)


def plain_counts(volumes: Tensor, points: Sequence[int], radii: Sequence[float]) -> Tensor:
    """Compute :func:`soft_counts` with ordinary operations, keeping every probability in memory."""
    circles, planes = Circles(tuple(points), tuple(radii)), []
    videos = volumes.reshape(-1, *volumes.shape[-3:]).unsqueeze(2)
    for plane, count in enumerate(points):
        logits = [part * factor for part, factor in circles.differences(videos, plane)]
        bits = torch.stack(logits, 1).flatten(2).sigmoid()
        low, high = map(_codes, bits.tensor_split(2, 1))
        planes.append(pad((high @ low.mT).flatten(1), (0, 2 ** max(points) - 2**count)))
    return torch.stack(planes, 1).view(*volumes.shape[:-3], len(points), -1)


def _codes(bits: Tensor) -> Tensor:
    """Turn bit probabilities ``(..., P, V)`` into those of the codes, ``(..., 2^P, V)``."""
    codes = bits.new_ones(*bits.shape[:-2], 1, bits.shape[-1])
    for bit in bits.unsqueeze(-2).unbind(-3):  # each bit splits every code in two
        codes = torch.cat([codes * (1 - bit), codes * bit], -2)
    return codes


def _paired(bits: Tensor) -> Tensor:
    """Split ``(N, P, V)`` into halves ``(N, 2, P / 2, V)``. An odd ``P`` gains a bit that is 0."""
    even = pad(bits, (0, 0, 0, 1)) if bits.shape[1] % 2 else bits
    return even.unflatten(1, (2, -1))


def _masked_codes(bits: Tensor, mask: Tensor) -> Tensor:
    """Return :func:`_codes` times a mask ``(V,)``. It is faster, but not differentiable."""
    codes = bits.new_empty(*bits.shape[:-2], 2 ** bits.shape[-2], len(mask))
    codes[..., 0, :] = mask
    for k, bit in enumerate(bits.split(1, -2)):
        without, with_bit = codes[..., : 2**k, :], codes[..., 2**k : 2 ** (k + 1), :]
        without.sub_(torch.mul(without, bit, out=with_bit))
    return codes


class _Neighbours:
    """One plane's neighbours as shifts of flattened volumes, so that every read is contiguous."""

    def __init__(self, circles: Circles, plane: int, volumes: Tensor) -> None:
        height, width = volumes.shape[-2:]
        taps = circles.taps(plane)
        offsets = sorted({offset for point in taps for offset, _ in point})
        self.shifts = [(t * height + y) * width + x for t, y, x in offsets]
        weights = [dict(point).get(offset, 0) for point in taps for offset in offsets]
        self.weights = constant(weights, volumes).view(len(taps), -1)

    def bits(self, rows: Tensor, span: slice) -> Tensor:
        """Return the bits' probabilities ``(N, P, V)`` in a span of ``(N, L)``."""
        around = torch.stack([rows[:, span.start + s : span.stop + s] for s in self.shifts], 1)
        return (self.weights @ around.sub_(rows[:, None, span])).sigmoid_()

    def scatter(self, gradient: Tensor, onto: Tensor, span: slice) -> None:
        """Backpropagate the gradient of the bits' logits to the voxels, and add it to ``onto``."""
        around = self.weights.T @ gradient
        onto[:, span].sub_(around.sum(1))
        for shift, part in zip(self.shifts, around.unbind(1), strict=True):
            onto[:, span.start + shift : span.stop + shift].add_(part)


def _chunks(volumes: Tensor, circles: Circles) -> Iterator[tuple[slice, slice, Tensor]]:
    """Yield a slice of the volumes, a span of their voxels, and a mask that is 0 on the padding."""
    (t, y, x), (frames, height, width) = circles.halo, volumes.shape[-3:]
    inside = volumes.new_ones(frames - 2 * t, height - 2 * y, width - 2 * x)
    inside = pad(inside, (x, x, y, y, t, t)).flatten()
    first = (t * height + y) * width + x
    last = len(inside) - first
    voxels = chunk_length(2 ** math.ceil(max(circles.points) / 2), volumes.device)
    count = volumes.shape[:-3].numel()
    # Prefer short spans of many volumes: a batched matrix product parallelises best over its batch.
    length = min(last - first, max(MIN_SPAN, voxels // count))
    volumes_per_chunk = max(1, voxels // length)
    for item in range(0, count, volumes_per_chunk):
        for start in range(first, last, length):
            span = slice(start, min(start + length, last))
            yield slice(item, item + volumes_per_chunk), span, inside[span]


class _Counts(Primitive):
    @staticmethod
    @full_precision()
    def forward(volumes: Tensor, points: Sequence[int], radii: Sequence[float]) -> Tensor:
        circles, counts = Circles(tuple(points), tuple(radii)), _empty_counts(volumes, points)
        rows = volumes.reshape(-1, volumes.shape[-3:].numel())
        totals = counts.zero_().view(-1, *counts.shape[-2:])
        planes = [_Neighbours(circles, plane, volumes) for plane in range(len(points))]
        for items, span, inside in _chunks(volumes, circles):
            for plane, neighbours in enumerate(planes):
                bits = _paired(neighbours.bits(rows[items], span))
                low, high = _masked_codes(bits, inside).unbind(1)
                used = slice(2 ** points[plane])
                totals[items, plane, used] += (high @ low.mT).flatten(1)[:, used]
        return counts

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _gradient(ctx.saved_tensors[1], gradient, *ctx.options), None, None


class _Gradient(Primitive):
    """The backward pass of the counts.

    The derivative of a code's probability ``p`` with respect to a bit's logit is
    ``p × (bit − the bit's probability)``.
    """

    @staticmethod
    @full_precision()
    def forward(
        volumes: Tensor, gradient: Tensor, points: Sequence[int], radii: Sequence[float]
    ) -> Tensor:
        circles, result = Circles(tuple(points), tuple(radii)), volumes.new_zeros(volumes.shape)
        rows, onto = (x.reshape(-1, x.shape[-3:].numel()) for x in (volumes, result))
        gradient = gradient.reshape(len(rows), *gradient.shape[-2:])
        for plane, count in enumerate(points):
            neighbours, half = _Neighbours(circles, plane, volumes), math.ceil(count / 2)
            by_code = pad(gradient[:, plane, : 2**count], (0, 4**half - 2**count))
            by_code = by_code.view(len(rows), 2**half, 2**half)
            by_other_half = torch.stack([by_code, by_code.mT], 1)
            # Sums over the codes in which each bit is set, and last over all codes.
            summation = pad(_bits_of_codes(half, volumes), (0, 0, 0, 1), value=1)
            for items, span, inside in _chunks(volumes, circles):
                bits = _paired(neighbours.bits(rows[items], span))
                codes = _masked_codes(bits, inside)
                by_half = by_other_half[items] @ codes  # the high half comes first
                by_half[:, 0].mul_(codes[:, 1])
                by_half[:, 1].mul_(codes[:, 0])
                sums = (summation @ by_half).flip(1)
                logits = sums[:, :, :-1].addcmul(bits, sums[:, :, -1:], value=-1)
                neighbours.scatter(logits.flatten(1, 2)[:, :count], onto[items], span)
        return result

    @staticmethod
    @full_precision()
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        def plain(volumes: Tensor, gradient: Tensor) -> Tensor:
            return torch.func.vjp(lambda x: plain_counts(x, *ctx.options), volumes)[1](gradient)[0]

        return *torch.func.vjp(plain, *ctx.saved_tensors[1:])[1](outer), None, None


def _bits_of_codes(count: int, like: Tensor) -> Tensor:
    """Return each bit of each code, ``(count, 2^count)``."""
    positions, codes = (torch.arange(n, device=like.device) for n in (count, 2**count))
    return (codes >> positions.unsqueeze(1) & 1).to(like)


def _empty_counts(volumes: Tensor, points: Sequence[int], *_: Any) -> Tensor:
    return volumes.new_empty(*volumes.shape[:-3], len(points), 2 ** max(points))


_counts = _Counts.operator(
    "soft_counts(Tensor volumes, int[] points, float[] radii)", _empty_counts
)
_gradient = _Gradient.operator(
    "soft_counts_gradient(Tensor volumes, Tensor gradient, int[] points, float[] radii)",
    empty_like_first,
)

"""A small U-Net whose frames tile, as a function of one flat tensor of weights.

The weights are stored at unit variance and scaled when they are used (Karras et al., 2018), so that
one learning rate suits them all. A batch of decoders runs as grouped convolutions.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Generator, Tensor
from torch.nn.functional import conv2d, interpolate, pixel_shuffle, pixel_unshuffle, silu

from torchdt.randomness import normal

WIDTHS = 16, 32, 48  # channels at a half, a quarter and an eighth of the size
FIRST_GAINS = 1, 0.4, 0.005  # on the first weights: of most layers, a residual one, and an output
OUTPUT_GAIN = 0.3  # on the result, so that the first steps of training do not overshoot

Layer = tuple[int, int, int]  # outputs, inputs, and the kernel's side


def layers_of(inputs: int, outputs: int, widths: Sequence[int]) -> list[Layer]:
    """Return the convolutions, in the order in which :func:`decoded` uses them."""
    down = [x for a, b in pairwise([4 * inputs, *widths]) for x in ((b, a, 3), (b, b, 3))]
    up = [x for a, b in pairwise(widths[::-1]) for x in ((b, a, 1), (b, b, 3))]
    return [*down, *up, (4 * outputs, widths[0], 3), (outputs, inputs, 1)]


def sizes_of(layers: Sequence[Layer]) -> list[int]:
    """Return how many values each layer's kernel has, and then its bias."""
    return [n for outputs, inputs, side in layers for n in (outputs * inputs * side**2, outputs)]


def first_weights(layers: Sequence[Layer], like: Tensor) -> Tensor:
    """Return the weights ``(P,)`` from which every training starts."""
    sizes = sizes_of(layers)
    parts = normal((sum(sizes),), like, Generator().manual_seed(0)).split(sizes)
    usual, residual, output = FIRST_GAINS
    gains = [usual, 0, residual, 0] * (len(layers) // 2 - 1) + [output, 0] * 2
    return torch.cat([gain * part for gain, part in zip(gains, parts, strict=True)])


def decoded(images: Tensor, weights: Tensor, layers: Sequence[Layer]) -> Tensor:
    """Map ``(N, B × inputs, H, W)`` to ``(N, B × outputs, H, W)``, with weights ``(B, P)``."""
    parts = weights.split(sizes_of(layers), -1)
    remaining = zip(layers, parts[::2], parts[1::2], strict=True)

    def convolved(x: Tensor, stride: int = 1) -> Tensor:
        (_, inputs, side), kernel, bias = next(remaining)
        kernel = kernel.reshape(-1, inputs, side, side) * math.sqrt(
            min(side, 2) / (inputs * side**2)
        )
        x = _wrapped(x, 1, 1, 1) if side > 1 else x
        return conv2d(x, kernel, 0.1 * bias.flatten(), stride, groups=len(weights))

    height, width = images.shape[-2:]
    x = pixel_unshuffle(_wrapped(images, 0, height % 2, width % 2), 2)
    levels = []
    for level in range(len(layers) // 4):
        x = silu(convolved(x, 2 if level else 1))
        levels.append(x := x + silu(convolved(x)))
    for skip in levels[-2::-1]:
        x = interpolate(convolved(x), scale_factor=2.0)[..., : skip.shape[-2], : skip.shape[-1]]
        x = skip + silu(convolved(x + skip))
    shapes = pixel_shuffle(convolved(x), 2).contiguous()
    for dim, length in ((-1, width), (-2, height)):
        shapes = _unpadded(_without_grid(shapes, dim), dim, length)
    # The linear path can cancel the texton's finest grain, which the other no longer reaches.
    return OUTPUT_GAIN * shapes + convolved(images)


def _without_grid(x: Tensor, dim: int) -> Tensor:
    """Remove the period of two pixels, which a shuffle would print, and little else."""
    length = x.shape[dim]
    x = torch.cat([x.narrow(dim, length - 2, 2), x, x.narrow(dim, 0, 2)], dim)
    a, b, c, d, e = (x.narrow(dim, start, length) for start in range(5))
    return (b + d).add(c, alpha=2.5).sub(a + e, alpha=0.25) / 4  # the taps (-1, 4, 10, 4, -1) / 16


def _unpadded(x: Tensor, dim: int, length: int) -> Tensor:
    """Merge the line that was repeated to make an odd length even, so that both sides meet it."""
    if x.shape[dim] == length:
        return x
    first, others, repeated = x.split([1, length - 1, 1], dim)
    return torch.cat([(first + repeated) / 2, others], dim)


def _wrapped(x: Tensor, before: int, below: int, right: int) -> Tensor:
    """Pad circularly, into the memory format in which convolutions are fastest."""
    x = x.permute(0, 2, 3, 1)
    for dim, after in ((1, below), (2, right)):
        ends = x.narrow(dim, x.shape[dim] - before, before), x.narrow(dim, 0, after)
        x = torch.cat([ends[0], x, ends[1]], dim)
    return x.contiguous().permute(0, 3, 1, 2)

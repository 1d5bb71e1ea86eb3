"""One continuous video whose mixing weights change from frame to frame.

Exact mixes are computed only at a few key frames (*keys*), at the models' own size. Between two
keys, both models filter the same noise and the results are interpolated. That follows the geodesic
closely, and so preserves contrast.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdt._core.request import Request
from torchdt.gaussian.ar import ARTexture
from torchdt.gaussian.base import ColourTransform
from torchdt.gaussian.convolution import TimeFilter
from torchdt.gaussian.mixing import Blend
from torchdt.gaussian.spot import SpotNoise
from torchdt.linalg.polar import align
from torchdt.ops.blending import contrast_gain
from torchdt.ops.spectra import apply_filter, to_kernel, white_frames
from torchdt.randomness import cloneable
from torchdt.tensors import divide, grouped, map_matrices, widened

MAX_KEY_SPACING = 0.13  # change in any weight from one key to the next
MAX_KEY_ERROR = 0.01  # deviation of any weight from linear interpolation between keys
LOOP_FADE_FRAMES = 100  # the most over which the end of a loop fades into its start

# The model at a key, and the interpolation fraction in (0, 1] of each frame since the previous key.
Segment = tuple[Any, list[float]]


class _SpotKey(NamedTuple):
    """The prepared filter of a spot noise at a key frame."""

    convolve: TimeFilter
    colours: ColourTransform


def morph_frames(blend: Blend[Any], weights: Tensor, request: Request) -> Iterator[Tensor]:
    """Yield a frame for each row of normalised ``weights``."""
    moves = not all(model._properties.is_still for model in blend.models)
    lead_in = min(LOOP_FADE_FRAMES, len(weights)) if request.loop and moves else 0
    weights = torch.cat([weights[len(weights) - lead_in :], weights])
    keys = choose_keys(weights.detach().cpu())
    play = _play_ar if isinstance(blend.models[0], ARTexture) else _play_spot
    if lead_in:
        request = replace(request, generator=cloneable(request.generator, weights.device))

    def frames(request: Request) -> Iterator[tuple[Tensor, ColourTransform]]:
        for spectrum, colours in play(_segments(blend, weights, keys), request):
            yield torch.fft.irfft2(spectrum, request.size, norm="ortho"), colours

    # A loop is played from before its start, and its end fades into a second run of that lead-in.
    twin = request.generator.clone_state() if lead_in and request.generator else None
    before = frames(replace(request, generator=twin))
    own = islice(frames(request), lead_in, None)
    for faded, (frame, colours) in enumerate(own, 2 * lead_in - len(weights) + 1):
        shown = _faded(frame, next(before)[0], faded / lead_in) if faded > 0 else frame
        yield colours.apply(shown.unsqueeze(-4)).squeeze(-4)


def _faded(a: Tensor, b: Tensor, progress: float) -> Tensor:
    """Fade between zero-mean frames at constant variance, however correlated they are."""
    blend = math.cos(progress * math.pi / 2) * a + math.sin(progress * math.pi / 2) * b
    first, second, own = (x.square().mean((-3, -2, -1), keepdim=True) for x in (a, b, blend))
    return blend * contrast_gain(1 - divide(own, first.lerp(second, progress)))


def choose_keys(weights: Tensor) -> list[int]:
    """Return row indices, including both ends, between which the weights are nearly linear."""
    keys = [0]
    pending = [len(weights) - 1] if len(weights) > 1 else []
    while pending:
        first, last = keys[-1], pending[-1]
        rows = weights[first : last + 1]
        t = torch.linspace(0, 1, len(rows), dtype=rows.dtype, device=rows.device).unsqueeze(1)
        error, worst = (rows - rows[0].lerp(rows[-1], t)).abs().amax(1).max(0)
        if error > MAX_KEY_ERROR:
            pending.append(first + int(worst))
        elif len(rows) > 2 and (rows[-1] - rows[0]).abs().max() > MAX_KEY_SPACING:
            pending.append((first + last) // 2)
        else:
            keys.append(pending.pop())
    return keys


def _segments(blend: Blend[Any], weights: Tensor, keys: list[int]) -> Iterator[Segment]:
    """Yield the segment that ends at each key, computing its mix only when it is needed."""
    for first, last in pairwise([-1, *keys]):
        fractions = [(t - first) / (last - first) for t in range(first + 1, last + 1)]
        yield blend.at(weights[last]), fractions


def _play_ar(
    segments: Iterator[Segment], request: Request
) -> Iterator[tuple[Tensor, ColourTransform]]:
    """Yield each frame's spectrum and colour transform, from one state that runs through all keys.

    Each step uses the nearer key's dynamics: interpolated ones would not keep the state white.
    """
    earlier = noise = state = None
    for model, fractions in segments:
        later = model._filters(request.size)
        earlier = earlier or later
        lead = (*request.lead, request.shape[0])
        noise = noise or white_frames(lead, request.size, model.mean, request.generator)
        for fraction in fractions:
            step = earlier.step if fraction < 0.5 else later.step
            state = next(noise) if state is None else step(state, next(noise))
            spectrum = apply_filter(earlier.colouring.lerp(later.colouring, fraction), state)
            yield spectrum, earlier.colours.lerp(later.colours, fraction)
        earlier = later


def _play_spot(
    segments: Iterator[Segment], request: Request
) -> Iterator[tuple[Tensor, ColourTransform]]:
    """Yield each frame's spectrum and colour transform, interpolated between two keys' outputs.

    Both keys filter the same noise sequence, or the same single noise frame for stills.
    """
    earlier = noise = factor = None
    window: list[Tensor] = []
    model: SpotNoise
    for model, fractions in segments:
        if factor is None:
            kernel, factor = model.kernel, model._factor(model._extent)
        else:  # filters of opposite phase would cancel when interpolated
            factor = map_matrices(_aligned, model._factor(model._extent), factor)
            kernel = to_kernel(factor, model._extent)
        convolve = TimeFilter(kernel, request.size)
        later = _SpotKey(convolve, model._colour_transform())
        earlier = earlier or later
        lead = (*request.lead, model.kernel.shape[-4])
        noise = noise or white_frames(lead, request.size, model.mean, request.generator)
        for block_fractions in grouped(fractions, convolve.block):
            window += islice(noise, convolve.history + len(block_fractions) - len(window))
            ends = (
                next(key.convolve(window, None, len(block_fractions))).unbind(-4)
                for key in (earlier, later)
            )
            for a, b, fraction in zip(*ends, block_fractions, strict=True):
                yield a.lerp(b, fraction), earlier.colours.lerp(later.colours, fraction)
            if convolve.history:
                del window[: len(block_fractions)]
        earlier = later


def _aligned(factor: Tensor, target: Tensor) -> Tensor:
    return align(widened(factor), widened(target)).to(factor)

"""One continuous video whose mixing weights change from frame to frame.

Mixes are made only at a few *keys*, at the models' own size. Between two keys the filters of the
same noise are blended, which follows the geodesic closely and so keeps the contrast.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import Any

import torch
from torch import Generator, Tensor

from torchdt.checks import check_weights
from torchdt.gaussian.ar import ARTexture
from torchdt.gaussian.base import Tone
from torchdt.gaussian.convolution import TimeFilter
from torchdt.gaussian.mixing import Blend, Model
from torchdt.gaussian.spot import SpotNoise
from torchdt.linalg.polar import align
from torchdt.ops.spectra import apply_filter, to_kernel, white_frames
from torchdt.tensors import as_double, grouped, map_matrices, without_autocast
from torchdt.texture import Request

# The most that a weight changes between keys, and that it strays from the line between them.
KEY_SPACING, KEY_ERROR = 0.13, 0.01

# A key's model, with the share of the way to it of each frame since the key before.
Leg = tuple[Any, list[float]]


def morph(
    models: Sequence[Model],
    weights: Sequence[Sequence[float]] | Tensor,
    size: tuple[int, int] | None = None,
    *,
    generator: Generator | None = None,
) -> Iterator[Tensor]:
    """Yield one frame ``([B,] C, H, W)`` for each row of ``weights``.

    AR models change under a running state, and spot noise under running noise. Stills keep their
    noise, so one picture turns into the next. Gradients reach the models and the key rows.

    Args:
        models: As for :func:`mix`.
        weights: Shape ``(T, K)``. Each row is normalised.
        size: ``(H, W)``; by default the largest among the models.
        generator: The source of randomness.
    """
    blend = Blend(models)
    weights = check_weights(weights, len(models), blend.means[0])
    if weights.ndim != 2:
        raise ValueError(f"weights must have shape (T, K), got {tuple(weights.shape)}")
    checked = models[0]._request(None, size or blend.extent[-2:], None, False, generator, None)
    request = Request(blend.batch_shape, None, (blend.channels, *checked.size), False, generator)
    return without_autocast(_frames(blend, weights, request))


def choose_keys(weights: Tensor) -> list[int]:
    """Return rows, from the first to the last, between which the weights are nearly linear."""
    keys, pending = [0], [len(weights) - 1] if len(weights) > 1 else []
    while pending:
        first, last = keys[-1], pending[-1]
        run = weights[first : last + 1]
        shares = torch.linspace(0, 1, len(run), dtype=run.dtype, device=run.device).unsqueeze(1)
        error, worst = (run - run[0].lerp(run[-1], shares)).abs().amax(1).max(0)
        if error > KEY_ERROR:
            pending.append(first + int(worst))
        elif len(run) > 2 and (run[-1] - run[0]).abs().max() > KEY_SPACING:
            pending.append((first + last) // 2)
        else:
            keys.append(pending.pop())
    return keys


def _frames(blend: Blend[Any], weights: Tensor, request: Request) -> Iterator[Tensor]:
    keys = choose_keys(weights.detach().cpu())
    legs = (
        (
            blend.at(weights[last]),
            [(t - first) / (last - first) for t in range(first + 1, last + 1)],
        )
        for first, last in pairwise([-1, *keys])
    )
    play = _play_ar if isinstance(blend.models[0], ARTexture) else _play_spot
    for spectrum, earlier, later, share in play(legs, request):
        pairs = zip(earlier, later, strict=True)
        tone = Tone(*(a if a is None or b is None else a.lerp(b, share) for a, b in pairs))  # type: ignore[arg-type]
        frame = torch.fft.irfft2(spectrum, request.size, norm="ortho")
        yield tone.finish(frame.unsqueeze(-4)).squeeze(-4)


def _play_ar(legs: Iterator[Leg], request: Request) -> Iterator[tuple[Tensor, Tone, Tone, float]]:
    """Run one white state under the nearer key's dynamics; blended ones would not keep it white."""
    earlier = noise = state = None
    for model, shares in legs:
        model = model.resized(request.size)
        later = (*model._recurrence(), model._tone())
        earlier = earlier or later
        lead = (*request.lead, request.shape[0])
        noise = noise or white_frames(lead, request.size, model.mean, request.generator)
        for share in shares:
            step = earlier[1] if share < 0.5 else later[1]
            state = next(noise) if state is None else step(state, next(noise))
            yield apply_filter(earlier[0].lerp(later[0], share), state), earlier[2], later[2], share
        earlier = later


def _play_spot(legs: Iterator[Leg], request: Request) -> Iterator[tuple[Tensor, Tone, Tone, float]]:
    """Pass one run of noise, or one frame of it for stills, through both keys' filters."""
    earlier = noise = factor = None
    window: list[Tensor] = []
    model: SpotNoise
    for model, shares in legs:
        if factor is None:
            kernel, factor = model.kernel, model._factor(model._extent)
        else:  # filters of opposite phase would cancel in a blend
            own = model._factor(model._extent)
            factor = map_matrices(
                lambda *pair: align(*map(as_double, pair)).to(pair[0]), own, factor
            )
            kernel = to_kernel(factor, model._extent)
        later = convolve, _ = TimeFilter(kernel, request.size), model._tone()
        earlier = earlier or later
        lead = (*request.lead, model.kernel.shape[-4])
        noise = noise or white_frames(lead, request.size, model.mean, request.generator)
        for run in grouped(shares, convolve.block):
            window += islice(noise, convolve.history + len(run) - len(window))
            ends = (key[0](window).unbind(-4) for key in (earlier, later))
            for a, b, share in zip(*ends, run, strict=True):
                yield a.lerp(b, share), earlier[1], later[1], share
            if convolve.history:
                del window[: len(run)]
        earlier = later

"""Extending a sound to any length, by cross-fading between random segments of it."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray

from torchdt.io.sound.source import Samples
from torchdt.ops.blending import blended
from torchdt.ops.template_matching import TemplateMatcher

FADE_SECONDS = 0.2
MIN_SAMPLES = 64
SILENCE = 1e-10  # mean power that is added, so that levels in silence are equal
VARIETY = 0.5  # decibels; starts whose level is within this of the best are about equally likely
CANCELLATION_COST = 20  # decibels of level mismatch that a correlation of -1 is as bad as


def extended(sound: Samples, rate: int, length: int, loop: bool, seed: int) -> Iterator[Samples]:
    """Yield ``length`` samples in blocks. With ``loop``, the last leads into the first."""
    available, random = sound.shape[1], np.random.default_rng(seed)
    if length < MIN_SAMPLES or (not loop and length <= available):
        yield sound[:, :length]
        return
    fade = min(round(FADE_SECONDS * rate), available // 8, length // 4)
    # A segment is at most half of the sound, so that it has many possible starts.
    count = max(2, math.ceil(length / ((available - fade) // 2)))
    ends = (length * index // count for index in range(count + 1))
    joins, tail, first = _Joins(sound, fade), None, 0
    for done, end in pairwise(ends):
        span = end - done
        starts = available - span - fade + 1
        if tail is None:
            # A loop begins at a typical level, to which it is easy to return.
            offsets = np.abs(joins.levels[:starts] - np.median(joins.levels))
            first = start = int(offsets.argmin()) if loop else 0
            yield sound[:, start + fade * loop : start + span]
        else:
            costs = joins.costs(tail)[:starts]
            if loop and end == length:
                costs += joins.costs(first)[span:]
            start = int((costs + VARIETY * random.random(starts)).argmin())
            yield _crossfade(sound[:, tail : tail + fade], sound[:, start : start + fade])
            yield sound[:, start + fade : start + span]
        tail = start + span
    if loop:
        yield _crossfade(sound[:, tail:][:, :fade], sound[:, first : first + fade])


class _Joins:
    """Rates the cross-fade between one window of a sound and every other."""

    def __init__(self, sound: Samples, fade: int) -> None:
        self.fade = fade
        extra = (1 << (sound.shape[1] - 1).bit_length()) - sound.shape[1]  # for a fast FFT
        self.matcher = TemplateMatcher(torch.from_numpy(np.pad(sound, [(0, 0), (0, extra)])), 1)
        totals = np.concatenate([[0], np.square(sound, dtype=np.float64).sum(0).cumsum()])
        self.energies = totals[fade:] - totals[:-fade] + SILENCE * fade
        self.levels = 10 * np.log10(self.energies)

    def costs(self, start: int) -> NDArray[np.float64]:
        """Return, for each window, the difference in level plus a cost for being out of phase."""
        products = self.matcher.products(self.matcher.planes[:, start : start + self.fade]).numpy()
        correlation = products[: len(self.energies)] / np.sqrt(self.energies * self.energies[start])
        mismatch = np.abs(self.levels - self.levels[start])
        return mismatch - CANCELLATION_COST * correlation.clip(-1, 0)


def _crossfade(leaving: Samples, entering: Samples) -> Samples:
    """Fade at equal power. Correlated sounds, such as a hum, would add up to more, or cancel."""
    norms = np.linalg.norm(leaving, axis=1) * np.linalg.norm(entering, axis=1) + SILENCE
    correlation = torch.from_numpy((leaving * entering).sum(1) / norms).clamp_min(-0.9)[:, None]
    angle = torch.from_numpy(np.arange(leaving.shape[1], dtype=np.float32) + 0.5)
    angle = angle * (math.pi / 2 / len(angle))
    weights = torch.stack([angle.cos(), angle.sin()])
    return blended(torch.from_numpy(np.stack([leaving, entering])), weights, correlation).numpy()

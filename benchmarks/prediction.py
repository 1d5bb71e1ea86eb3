"""Forecasts and recognition by the models that have a state."""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

import torchdt as dt
from benchmarks.measure import Row, clips
from torchdt.functional import chi_square, lbp_top_histogram, periodic_component

CROP_SIDE = 24  # pixels
CROP_FRAMES = 6
CELL = CROP_FRAMES, CROP_SIDE // 2, CROP_SIDE // 2
HORIZONS = (1, 5)  # frames ahead


def long_clips() -> Iterator[tuple[str, Tensor]]:
    """Yield the middle 128×128 pixels of each clip that is long enough to cut in two."""
    for name, video in chain(clips("textures"), clips("scenes")):
        top, left = (max(0, n - 128) // 2 for n in video.shape[-2:])
        if len(video) >= 30:
            yield name, video[..., top : top + 128, left : left + 128].clone()


def forecasts() -> Iterator[Row]:
    """RMS error 1 / 5 frames ahead, relative to repeating the last frame, on the held-out 30%.

    Each clip is cropped to its middle 128×128 pixels. The LDS has too few training frames for its
    basis to span new ones.
    """
    for name, video in long_clips():
        early, late = video.tensor_split([len(video) * 7 // 10])
        runs = late.unfold(0, 4 + max(HORIZONS), max(1, len(late) // 8)).movedim(-1, 1)
        seen, truth = runs[:, :4], runs[:, 4:]
        row: Row = {"clip": name}
        for method in ("ar", "lds"):
            model = dt.fit(early, method)
            silence = torch.zeros(model.noise_shape(max(HORIZONS), n=len(runs)))
            ahead = model.sample(max(HORIZONS), start=seen, noise=silence)
            row[method] = [
                (ahead - truth)[:, h - 1].norm() / (seen[:, -1] - truth[:, h - 1]).norm()
                for h in HORIZONS
            ]
        yield row


def crops(video: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Cut short, small crops at random positions."""
    limits = len(video) - CROP_FRAMES + 1, *(n - CROP_SIDE + 1 for n in video.shape[-2:])
    corners = zip(*(torch.randint(n, (count,), generator=generator) for n in limits), strict=True)
    return torch.stack(
        [video[t : t + CROP_FRAMES, :, y : y + CROP_SIDE, x : x + CROP_SIDE] for t, y, x in corners]
    )


def pattern_distances(a: Tensor, b: Tensor, window: tuple[int, ...] | None) -> Tensor:
    p, q = (lbp_top_histogram(x, mapping="uniform", window=window).flatten(1) for x in (a, b))
    return chi_square(p[:, None], q)


def recognition() -> Iterator[Row]:
    """Nearest-neighbour accuracy at identifying which clip a 24×24×6 crop comes from.
    Each clip gives 4 training crops from the left of its first half, and 8 test crops from the
    right of its second half.

    LBP-TOP histograms are the most accurate, and far cheaper. In a scene, the left and right sides
    show different things. The Martin distance compares pixels at equal positions, so it suits
    aligned views of a scene, and not random crops.
    """
    generator, known, tried = torch.Generator().manual_seed(0), [], []
    for _, video in chain(clips("textures"), clips("scenes")):
        (early, late), middle = video.tensor_split(2), video.shape[-1] // 2
        known.append(crops(early[..., :middle], 4, generator))
        tried.append(crops(late[..., middle:], 8, generator))
    labels = torch.arange(len(known))

    def accuracy(distances: Tensor) -> Tensor:
        return (distances.argmin(1).cpu() // 4 == labels.repeat_interleave(8)).float().mean()

    for kind in ("colour", "grey, mean removed"):
        a, b = (torch.cat(part) for part in (tried, known))
        if kind != "colour":
            a, b = (x.mean(2, keepdim=True) - x.mean((1, 2, 3, 4), keepdim=True) for x in (a, b))
        ours, theirs = (dt.ARTexture.fit(x, match_colours=False) for x in (a, b))
        systems = (dt.LDSTexture.fit(x, dimensions=4, order=1) for x in (a, b))
        yield {
            "crops": kind,
            "chance": 1 / len(known),
            "`ot_distances`": accuracy(dt.ot_distances(ours, theirs)),
            "`log_prob`": accuracy(
                -torch.stack([theirs.log_prob(periodic_component(x)) for x in a])
            ),
            "`martin_distances`": accuracy(dt.martin_distances(*systems)),
            "LBP-TOP, χ²": accuracy(pattern_distances(a, b, None)),
            "the same in 2×2 cells": accuracy(pattern_distances(a, b, CELL)),
        }

"""In-betweening."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any
from unittest.mock import patch

import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from skimage.metrics import structural_similarity
from torch import Tensor
from torch.nn.functional import interpolate, pad

import torchdt as dt
from benchmarks.measure import Row, clip, clips, footprint, race
from tests.support import calm_steps
from torchdt import metrics
from torchdt.functional import shortest_path


def runs(side: int) -> dict[str, Tensor]:
    """Return the first 30 frames of each texture, cut to at most ``side`` about the centre."""
    return {
        name: video[
            :30, :, *(slice(max(0, n - side) // 2, (n + side) // 2) for n in video.shape[-2:])
        ].clone()
        for name, video in clips("textures")
    }


def cross_fade(truth: Tensor) -> Tensor:
    return truth[0].lerp(truth[-1], torch.linspace(0, 1, len(truth)).view(-1, 1, 1, 1))


def scores(video: Tensor, truth: Tensor) -> Row:
    inner, middle = video[1:-1].clamp(0, 1), slice(len(truth) // 3, 2 * len(truth) // 3)
    pairs = zip(inner.numpy(), truth[1:-1].numpy(), strict=True)
    similarity = [structural_similarity(*pair, data_range=1, channel_axis=0) for pair in pairs]
    return {
        "PSNR": (-10 * (inner - truth[1:-1]).square().mean((1, 2, 3)).log10()).mean(),
        "SSIM": torch.tensor(similarity).mean(),
        "sharpness": metrics.sharpness(video[middle], truth[middle]),
        "motion": metrics.motion(video, truth),
        "jump": metrics.jump(video, truth),
    }


def speed() -> Iterator[Row]:
    """Best of a few rounds, each beside its peer."""
    costs = torch.rand(1500, 30, 5, 5, dtype=torch.float64) + 0.01
    graphs = [csr_array(pad(torch.block_diag(*graph), (5, 0, 0, 5)).numpy()) for graph in costs]

    def looped() -> list[float]:
        return [
            dijkstra(g, indices=range(5), min_only=True, return_predecessors=True)[0][-5:].min()
            for g in graphs
        ]

    torch.testing.assert_close(shortest_path(costs)[0], torch.tensor(looped()))
    yield race(
        "`shortest_path`, 1,500 graphs", lambda: shortest_path(costs), "Dijkstra, looped", looped
    )

    def singly() -> None:
        with patch("torchdt.between.synthesis.chunk_length", return_value=1):
            whole()

    whole = whole_frames()
    yield race("in-betweening, 352×288×30", whole, "one patch at a time", singly, rounds=1)


def whole_frames() -> Callable[[], Any]:
    first, last = clip("textures/seawave.avi", frames=30)[::29]
    return lambda: dt.inbetween(first, last, 30)


def memory() -> Iterator[Row]:
    """In a fresh process."""
    yield {"work": "in-betweening, 352×288×30", **footprint(whole_frames)}


def quality() -> Iterator[Row]:
    """The first 30 frames, or a sliding still, with defaults; second numbers are a cross-fade's."""
    still = interpolate(clip("stills/drygrass.png"), scale_factor=(1, 2), mode="bicubic")[0]
    slide = torch.stack([still[..., t : t + 224 : 2] for t in range(30)]).clamp(0, 1)
    for name, truth in (runs(400) | {"half a pixel a frame": slide}).items():
        guided, plain = (
            dt.inbetween(truth[0], truth[-1], len(truth), flow=on) for on in (True, False)
        )
        ours, fade = scores(guided, truth), scores(cross_fade(truth), truth)
        both = {key: [ours[key], fade[key]] for key in ours}
        yield {"clip": name, **both, "PSNR without flow": scores(plain, truth)["PSNR"]}


def scenes() -> Iterator[Row]:
    """The first 30 frames, footage at 640×360. Calm is the calmest quarter's step, in 255ths."""
    footage = [
        (name, clip(f"footage/{name}", frames=30, size=(360, 640)))
        for name in ("waterfall_pool.mp4", "campfire_night.mp4")
    ]
    for name, video in chain(clips("scenes"), footage):
        truth = video[:30]
        ours = dt.inbetween(truth[0], truth[-1], 30)
        row = scores(ours, truth)
        calm = [255 * step for step in calm_steps(ours, truth)]
        yield {"clip": name, **row, "calm / the clip's": calm}


def matching_error() -> Iterator[Row]:
    """Table 1 of Xu et al.: the best sample's error energy, in per cent of the true patch's."""
    truths = runs(64).values()

    def error(truth: Tensor, side: int) -> Tensor:
        regions = truth.unfold(2, 2 * side + 1, 12).unfold(3, 2 * side + 1, 12)
        windows = (
            regions.unfold(4, side, 1).unfold(5, side, 1).permute(2, 3, 0, 4, 5, 1, 6, 7).flatten(5)
        )
        true = windows[:, :, 1:-1, (side + 1) // 2, (side + 1) // 2]
        misses = torch.cdist(true, windows[:, :, [0, -1]].flatten(2, 4)).amin(-1).square()
        return 100 * misses.sum() / true.square().sum()

    for frames in (5, 10, 20, 30):
        errors = {
            s: torch.stack([error(t[:frames], s) for t in truths]).mean() for s in (5, 7, 9, 11, 13)
        }
        yield {"T": frames, **{f"s = {side}": value for side, value in errors.items()}}


def parameters() -> Iterator[Row]:
    """Tables 2 and 3 of Xu et al., without pull or pace: means over 45×45 crops of the textures."""
    truths = runs(45).values()

    def mean(make: Callable[[Tensor], Tensor]) -> list[Tensor]:
        rows = [list(scores(make(truth), truth).values())[:4] for truth in truths]
        return list(torch.tensor(rows).mean(0))

    for beta in (0, 0.5, 1, 2, 15):
        row: Row = {"PSNR / SSIM / sharpness / motion": f"β = {beta}"}
        for count in (2, 5, 10):
            options = {"beta": beta, "candidates": count, "pull": 0, "pace": 0, "flow": False}
            row[f"K = {count}"] = mean(lambda t, o=options: dt.inbetween(t[0], t[-1], len(t), **o))
        yield row
    yield dict(zip(row, ["cross-fade", mean(cross_fade), "", ""], strict=True))


BENCHMARKS = [speed, memory, quality, scenes, matching_error, parameters]

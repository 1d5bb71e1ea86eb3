"""LBP, quilting, video textures and completion."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from skimage.feature import local_binary_pattern
from torch.nn.functional import conv2d

import torchdt as dt
from benchmarks.measure import Row, clip, clips, drain, figures, footprint, race, seeded
from tests.support import overlap_mismatch
from torchdt import metrics
from torchdt.functional import lbp_top
from torchdt.ops.search import Search
from torchdt.patches.matching import CRITERIA


def papers_clip() -> torch.Tensor:
    return clip("textures/seawave.avi", size=(120, 176), frames=150)


def speed() -> Iterator[Row]:
    """Best of several rounds, each beside its peer."""
    video = (papers_clip() * 255).round().to(torch.uint8)

    def by_slices() -> None:
        for channel in video.unbind(1):
            for axis in range(3):
                drain(local_binary_pattern(s.numpy(), 8, 1) for s in channel.unbind(axis))

    yield race("`lbp_top`, 176×120×150 RGB", lambda: lbp_top(video), "scikit-image", by_slices, 3)

    cues = dt.Quilt.fit(video).cues
    block, weight = cues[:, 30:90, 40:100].flip(0), torch.ones(60, 60)
    weight[10:, 10:] = 0
    search = Search(cues)

    def direct() -> torch.Tensor:
        energy = conv2d(cues.square().sum(0, keepdim=True), weight[None, None])
        return (energy - 2 * conv2d(cues, (block * weight)[None]))[0] + (block**2 * weight).sum()

    torch.testing.assert_close(search(block, weight), direct(), rtol=1e-3, atol=0)
    yield race("quilt search, one 60×60 block", lambda: search(block, weight), "`conv2d`", direct)


def experiment() -> Callable[[], Any]:
    return lambda: dt.Quilt.fit(papers_clip()).sample(300, (200, 200))


def streaming(method: str, frames: int, size: tuple[int, int] | None) -> Callable[[], Any]:
    return lambda: drain(dt.fit(clip("textures/seawave.avi"), method).stream(size, frames=frames))


def memory() -> Iterator[Row]:
    """Each row in a fresh process, on `seawave.avi`; reading and fitting are included."""
    cost = footprint(experiment)
    yield {
        "work": "quilt: the paper's experiment",
        "frames/s": round(300 / cost["seconds"]),
        **cost,
    }
    for method, frames, size in (
        ("quilt", 250, (288, 352)),
        ("quilt", 2500, (288, 352)),
        ("quilt", 250, (720, 1280)),
        ("videotexture", 250, (288, 352)),
        ("videotexture", 2500, (288, 352)),
    ):
        cost = footprint(streaming, method, frames, size)
        work = f"{method}: stream {frames} of {size[1]}×{size[0]}"
        yield {"work": work, "frames/s": round(frames / cost["seconds"]), **cost}


def criteria() -> Iterator[Row]:
    """RMS difference of the two blocks in each overlap, on pixels; the mean of 8 quilts."""
    exemplars = {
        "seawave": papers_clip(),
        "grass": clip("stills/drygrass.png"),
        "flag": clip("scenes/flag.avi", size=(120, 176), frames=150),
    }

    def mismatch(video: torch.Tensor, **options: Any) -> str:
        plan = dt.Quilt.fit(video, block=48, **options).plan((200, 200), n=8, generator=seeded())
        return f"{overlap_mismatch(plan, video):.3f}"

    for name, options in {
        "chance": {"tolerance": 1e9},
        **{c: {"match": c} for c in CRITERIA},
    }.items():
        yield {"match": name, **{key: mismatch(v, **options) for key, v in exemplars.items()}}


def quilts() -> Iterator[Row]:
    """Loops of twice the length and size; the last row is the paper's experiment."""
    jobs = [(name, v, [2 * n for n in v.shape[-2:]]) for name, v in clips("textures")]
    for name, exemplar, size in [*jobs, ("seawave, 200×200", papers_clip(), (200, 200))]:
        model = dt.Quilt.fit(exemplar)
        video = model.sample(2 * len(exemplar), size, loop=True, generator=seeded())
        yield {
            "clip": name,
            "block": model.block,
            **figures(video, exemplar),
            "seam": metrics.seam(video),
        }


def video_textures() -> Iterator[Row]:
    """1,000 frames; the seam is that of a loop of the same length."""
    for name, exemplar in clips("scenes"):
        model = dt.VideoTexture.fit(exemplar)
        seam = metrics.seam(model.sample(1000, loop=True, generator=seeded()))
        video = model.sample(1000, generator=seeded())
        yield {"clip": name, "blend": model.blend, **figures(video, exemplar), "seam": seam}


def holes() -> Iterator[Row]:
    """The middle ninth of each frame, filled, against what was there: on pixels / on both."""
    for name, exemplar in clips("textures"):
        middle = (..., *(slice(n // 3, 2 * n // 3) for n in exemplar.shape[-2:]))
        mask = torch.zeros(exemplar.shape[-2:], dtype=torch.bool)
        mask[middle] = True
        truth = exemplar[middle]
        fills = [
            dt.complete(exemplar, mask, match=match, generator=seeded())[middle]
            for match in ("pixels", "both")
        ]
        yield {
            "clip": name,
            "sharpness": [metrics.sharpness(fill, truth) for fill in fills],
            "motion": [metrics.motion(fill, truth) for fill in fills],
            "RMS error": [f"{(fill - truth).square().mean().sqrt():.3f}" for fill in fills],
        }


BENCHMARKS = [speed, memory, criteria, quilts, video_textures, holes]

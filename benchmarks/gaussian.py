"""The Gaussian models."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from ot.gaussian import bures_wasserstein_barycenter
from torch import Tensor

import torchdt as dt
from benchmarks.measure import Row, clip, clips, drain, figures, footprint, race, seeded
from torchdt import metrics
from torchdt.functional import bures_barycenter, sqrtm
from torchdt.ops.spectra import white_frames

METHODS = ["ar", "spot"]


def speed() -> Iterator[Row]:
    """Best of several rounds, each beside its peer."""
    ocean = clip("textures/ocean.avi")

    def floor() -> None:
        for _ in range(40):
            noise = torch.randn(3, 512, 257, dtype=torch.complex64)
            torch.fft.irfft2(noise, (512, 512), norm="ortho")

    for label, match in (("", False), (", colours matched", True)):
        frames = dt.ARTexture.fit(ocean, match_colours=match).stream((512, 512))
        yield race(
            f"AR, 40 frames of a running 512×512 stream{label}",
            lambda frames=frames: drain(islice(frames, 40)),
            "`randn` and `irfft2`",
            floor,
            rounds=10,
        )

    frames = dt.ARTexture.fit(ocean).stream((512, 512))
    noise = white_frames((3,), (512, 512), ocean, None)
    yield race(
        "AR, 40 frames of a running 512×512 stream",
        lambda: drain(islice(frames, 40)),
        "its own 16-bit noise and `irfft2`",
        lambda: drain(torch.fft.irfft2(w, (512, 512), norm="ortho") for w in islice(noise, 40)),
    )

    sea = clip("textures/seawave.avi")
    yield race(
        "AR fit, 352×288×250",
        lambda: dt.ARTexture.fit(sea),
        "`rfft2` of each frame",
        lambda: drain(map(torch.fft.rfft2, sea)),
        rounds=10,
    )

    def by_eigh(a: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(a)
        return (vectors * values.clamp_min(0).sqrt().unsqueeze(-2)) @ vectors.mH

    factor = torch.randn(200_000, 3, 4, dtype=torch.complex64)
    a = factor @ factor.mH
    torch.testing.assert_close(sqrtm(a), by_eigh(a), atol=1e-4, rtol=0)
    yield race("`sqrtm`, 200,000 complex 3×3", lambda: sqrtm(a), "`eigh`", lambda: by_eigh(a), 10)


def mixing_speed() -> Iterator[Row]:
    """Best of several rounds, each beside its peer."""
    spot = dt.SpotNoise.fit(clip("textures/seawave.avi", frames=64)[..., :256, :256])

    def floor() -> Tensor:
        noise = torch.randn(3, 64, 256, 129, dtype=torch.complex64)
        return torch.fft.irfftn(noise, (64, 256, 256), norm="ortho")

    work = "spot noise, a loop of 256×256×64"
    yield race(work, lambda: spot.sample(64, loop=True), "`randn` and `irfftn`", floor)

    factors = torch.randn(3, 4096, 3, 5, dtype=torch.float64, generator=seeded())
    matrices, weights = factors @ factors.mT, torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64)
    results = {}

    def ours() -> None:
        results["ours"] = bures_barycenter(matrices, weights, tolerance=1e-6)

    def pot() -> None:
        means, shares = np.zeros((3, 3)), weights.numpy()
        triples = matrices.transpose(0, 1).numpy()
        found = [bures_wasserstein_barycenter(means, c, shares, eps=1e-6)[1] for c in triples]
        results["pot"] = torch.from_numpy(np.stack(found))

    yield race("`bures_barycenter`, 4,096 real 3×3 triples", ours, "POT, looped", pot, rounds=2)
    torch.testing.assert_close(results["ours"], results["pot"], atol=1e-4, rtol=0)


def mixing() -> Callable[[], Any]:
    names = ("textures/seawave.avi", "scenes/boiling.avi", "scenes/flag.avi")
    models = [dt.SpotNoise.fit(clip(name, frames=64)[..., :256, :256]) for name in names]
    return lambda: dt.mix(models, [0.5, 0.3, 0.2])


def streaming(method: str, frames: int, side: int) -> Callable[[], Any]:
    model = dt.fit(clip("textures/ocean.avi"), method)
    return lambda: drain(model.stream((side, side), frames=frames))


def fitting(frames: int) -> Callable[[], Any]:
    video = torch.randint(256, (frames, 3, 256, 256), dtype=torch.uint8)
    return lambda: dt.ARTexture.fit(video)


def memory() -> Iterator[Row]:
    """Each row in a fresh process, set-up included. The models are of `ocean.avi`."""
    for method in METHODS:
        for frames, side in ((200, 256), (2000, 256), (200, 810)):
            cost = footprint(streaming, method, frames, side)
            work = f"{method}: stream {frames} of {side}×{side}"
            yield {"work": work, "frames/s": round(frames / cost["seconds"]), **cost}
    for frames in (200, 2000):
        cost = footprint(fitting, frames)
        work = f"ar: fit {frames} of 256×256"
        yield {"work": work, "frames/s": round(frames / cost["seconds"]), **cost}
    yield {"work": "spot: mix three of 256×256×64", "frames/s": "", **footprint(mixing)}


def quality() -> Iterator[Row]:
    """200 frames with default options. Seams are in time (of a loop), height and width."""
    for name, exemplar in clips("textures"):
        for method in METHODS:
            model = dt.fit(exemplar, method)
            for factor in (1, 2):
                size = (factor * exemplar.shape[-2], factor * exemplar.shape[-1])
                loop_seam = metrics.seam(model.sample(200, size, loop=True, generator=seeded()))
                video = model.sample(200, size, generator=seeded())
                yield {
                    "clip": name,
                    "method": method,
                    "size": f"{factor}×",
                    **figures(video, exemplar),
                    "drift error": (metrics.drift(video) - metrics.drift(exemplar)).abs().max(),
                    "seams": [
                        loop_seam,
                        metrics.seam(video, "height"),
                        metrics.seam(video, "width"),
                    ],
                }


def stability() -> Iterator[Row]:
    """5,000 AR frames of each scene at full size: the spread about the mean, over the clip's."""
    for name, exemplar in clips("scenes"):
        model = dt.ARTexture.fit(exemplar)
        frames = model.stream(frames=5000, generator=seeded())
        spread = torch.tensor([float(frame.std()) for frame in frames]) / exemplar.std()
        yield {
            "clip": name,
            "first 1,000": spread[:1000].mean(),
            "last 1,000": spread[-1000:].mean(),
            "largest": spread.max(),
        }


BENCHMARKS = [speed, mixing_speed, memory, quality, stability]

"""The latent models."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from sklearn.manifold import LocallyLinearEmbedding

import torchdt as dt
from benchmarks.measure import Row, clip, clips, drain, figures, footprint, race, seeded
from torchdt import metrics
from torchdt.latent import LLE, MPPCA, PCA
from torchdt.latent.mixture import em_steps
from torchdt.latent.pca import principal_coordinates
from torchdt.linalg.neighbours import centred, gram_of
from torchdt.scaling import rescale

METHODS = ["mppca", "lle", "lds"]
# Outputs from the repository zhuziqi/Dynamic_Texture_Modeling_using_MKGPDM, contrast matched.
PUBLISHED = {
    "LDS": ([0.68, 0.62], 0.46, 1.56, "0.220", "0.317", 1.71),
    "HOSVD": ([0.74, 0.48], 0.78, 1.66, "0.135", "0.272", 1.58),
    "multi-kernel GPDM": ([0.86, 0.82], 0.82, 0.95, "0.062", "0.033", 1.80),
}


def speed() -> Iterator[Row]:
    """Best of several rounds."""
    values = clip("scenes/flag.avi", size=(100, 150), frames=150).flatten(1)
    reference = LocallyLinearEmbedding(n_neighbors=15, n_components=20)
    work = "LLE fit, 150 frames of 150×100 RGB"
    yield race(work, lambda: LLE.fit(values), "scikit-learn", lambda: reference.fit(values.numpy()))


def fitting(method: str) -> Callable[[], Any]:
    video = clip("scenes/flag.avi")
    return lambda: dt.fit(video, method)


def streaming(method: str, frames: int) -> Callable[[], Any]:
    model = dt.fit(clip("scenes/flag.avi"), method)
    return lambda: drain(model.stream(frames=frames))


def memory() -> Iterator[Row]:
    """Each row in a fresh process, on `flag.avi`: 250 frames of 352×288, 25 a second."""
    for method in METHODS:
        for work, frames, cost in (
            ("fit", 250, footprint(fitting, method)),
            *((f"stream {n}", n, footprint(streaming, method, n)) for n in (200, 2000)),
        ):
            yield {"work": f"{method}: {work}", "frames/s": round(frames / cost["seconds"]), **cost}


def reconstruction() -> Iterator[Row]:
    """Figure 5 of Liu et al.: `flag.avi` from 20 numbers a frame, as PSNR in decibels."""
    values = clip("scenes/flag.avi").flatten(1)
    pca = PCA.fit(values, dimensions=20)
    errors = {"PCA": (pca.decode(pca.encode(values)) - values).square().mean()}
    points = principal_coordinates(gram_of(centred(values)[1]), values.dtype)[0]
    for count in (2, 3):
        *_, mixture = islice(em_steps(points, count, 20), 15)
        densities, local = mixture.project(points, points.shape[-1])
        rebuilt = (local @ mixture.bases + mixture.means.unsqueeze(1))[
            densities.argmax(1), range(250)
        ]
        errors[f"mixture of {count}"] = (rebuilt - points).square().sum() / values.numel()
    aligned = MPPCA.fit(values, dimensions=20, compact=True)
    aligned.coefficients = None
    errors["mixture of 3, through its aligned states"] = (
        (aligned.decode(aligned.states) - values).square().mean()
    )
    for name, error in errors.items():
        yield {"model": name, "PSNR": -10 * error.log10()}


def compression() -> Iterator[Row]:
    """MPPCA at 128 pixels: its size over the clip's in floats / the motion of 1,000 frames."""
    for name, exemplar in [*clips("scenes"), ("seawave.avi", clip("textures/seawave.avi"))]:
        factor = 128 / max(exemplar.shape[-2:])
        height, width = (round(factor * n) for n in exemplar.shape[-2:])
        small, row = rescale(exemplar, (height, width)), {"clip": name}
        for label, options in {
            **{f"{d} dimensions": {"dimensions": d, "components": 3} for d in (5, 10, 20)},
            "default": {},
            "not compact": {"compact": False},
        }.items():
            model = dt.MPPCATexture.fit(small, **options)
            size = sum(tensor.numel() for tensor in model.buffers()) / small.numel()
            row[label] = [size, metrics.motion(model.sample(1000, generator=seeded()), small)]
        yield row


def _measured(exemplar: torch.Tensor, method: str, **options: Any) -> Row:
    video = dt.fit(exemplar, method, **options).sample(1000, generator=seeded())
    newness = {name: getattr(metrics, name)(video, exemplar) for name in ("novelty", "originality")}
    return figures(video, exemplar) | newness


def quality() -> Iterator[Row]:
    """1,000 frames with default options."""
    for name, exemplar in [*clips("scenes"), ("seawave.avi", clip("textures/seawave.avi"))]:
        for method in METHODS:
            yield {"clip": name, "method": method, **_measured(exemplar, method)}


def published() -> Iterator[Row]:
    """`seawave.avi` in grey at 160×120, beside the published outputs of other methods."""
    exemplar = clip("textures/seawave.avi", size=(120, 160)).mean(1, keepdim=True)
    for method, options in (
        ("mppca", {}),
        ("mppca", {"compact": False}),
        ("lle", {}),
        ("lle", {"closed_loop": True}),
        ("lds", {}),
        ("lds", {"basis": "hosvd"}),
        ("lds", {"closed_loop": True}),
    ):
        name = ", ".join([method, *(f"{key}={value}" for key, value in options.items())])
        yield (row := {"output": name, **_measured(exemplar, method, **options)})
    for name, values in PUBLISHED.items():
        yield dict(zip(row, (f"published {name}", *values, ""), strict=True))


BENCHMARKS = [speed, memory, reconstruction, compression, quality, published]

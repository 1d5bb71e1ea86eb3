"""The papers' own experiments, on our clips."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from skimage.metrics import structural_similarity
from torch import Tensor

import torchdt as dt
from benchmarks.measure import Row, clip, clips, seeded
from benchmarks.quality import cross_fade, measured, psnr
from tests.support import SCENES, overlap_mismatch
from torchdt import metrics
from torchdt.latent import MPPCA, PCA
from torchdt.latent.mixture import em_steps
from torchdt.latent.pca import principal_coordinates
from torchdt.linalg.neighbours import centred, gram_of
from torchdt.ops.blur import blurred
from torchdt.ops.rescaling import rescale

# Sharpness, motion, jump and feature distance, as quoted for the outputs in the repository
# zhuziqi/Dynamic_Texture_Modeling_using_MKGPDM, with their contrast matched. Not measured here.
PUBLISHED = {
    "LDS": (0.68, 0.46, 1.56, "", 0.317),
    "HOSVD": (0.74, 0.78, 1.66, "", 0.272),
    "multi-kernel GPDM": (0.86, 0.82, 0.95, "", 0.033),
}


def criteria() -> Iterator[Row]:
    """How much each criterion lowers the RMS pixel difference between overlapping blocks, below
    that of blocks chosen by chance, as a fraction of what `match="pixels"` gains. Each cell gives
    whole pixels / fine detail only, averaged over 8 quilts.

    This metric compares pixels, so it favours `match="pixels"`. LBP-TOP ignores brightness by
    design. In a scene such as the weir, blocks differ mainly in brightness, so it gains little on
    whole pixels, although it matches fine detail better. The default, `"both"`, avoids that.
    """
    size = 120, 176
    names = ["textures/seawave.avi", *(f"scenes/{name}" for name in SCENES)]
    names += [f"footage/{name}.mp4" for name in ("waterfall_pool", "weir_handheld", "sea_rocks")]
    for name in ["stills/drygrass.png", *names]:
        video = clip(name) if name.endswith("png") else clip(name, size=size, frames=60)
        chance, best = _mismatches(video, tolerance=1e9), _mismatches(video, match="pixels")
        row: Row = {"clip": name.partition("/")[2], "chance": list(chance), "pixels": list(best)}
        for match in ("both", "lbp", "codes"):
            gain = (chance - _mismatches(video, match=match)) / (chance - best)
            row[f"gain, {match}"] = list(gain)
        yield row


def _mismatches(video: Tensor, **options: Any) -> Tensor:
    plan = dt.Quilt.fit(video, block=48, **options).plan((200, 200), n=8, generator=seeded())
    return torch.stack([overlap_mismatch(plan, x) for x in (video, video - blurred(video, 2))])


def holes() -> Iterator[Row]:
    """Filling the middle ninth of each frame, compared with the original: `match` pixels / both."""
    for name, exemplar in clips("textures"):
        middle = (..., *(slice(n // 3, 2 * n // 3) for n in exemplar.shape[-2:]))
        mask = torch.zeros(exemplar.shape[-2:], dtype=torch.bool, device=exemplar.device)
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


def compression() -> Iterator[Row]:
    """MPPCA at 128 pixels: model size relative to the clip in floats / motion over 1,000 frames.

    Motion rises with size. The default keeps most of it, but is larger than the clip in `uint8`.
    """
    for name, exemplar in [*clips("scenes"), ("seawave.avi", clip("textures/seawave.avi"))]:
        factor = 128 / max(exemplar.shape[-2:])
        height, width = (round(factor * n) for n in exemplar.shape[-2:])
        small, row = rescale(exemplar, (height, width)), {"clip": name}
        for label, options in {
            **{f"{d} dimensions": {"dimensions": d, "components": 3} for d in (5, 20)},
            "default": {},
            "not compact": {"compact": False},
        }.items():
            model = dt.MPPCATexture.fit(small, **options)
            size = sum(tensor.numel() for tensor in model.buffers()) / small.numel()
            row[label] = [size, metrics.motion(model.sample(1000, generator=seeded()), small)]
        yield row


def reconstruction() -> Iterator[Row]:
    """Figure 5 of Liu et al.: `flag.avi` from 20 dimensions per frame, as PSNR in decibels."""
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


def published() -> Iterator[Row]:
    """`seawave.avi` in grey at 160×120, compared with the published outputs of other methods."""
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
        video = dt.fit(exemplar, method, **options).sample(1000, generator=seeded())
        yield (row := {"output": name, **measured(video, exemplar)})
    for name, values in PUBLISHED.items():
        yield dict(zip(row, (f"published {name}", *values), strict=True))


def opening_frames(side: int) -> dict[str, Tensor]:
    """Return the first 30 frames of each texture, centre-cropped to at most ``side`` pixels."""
    return {
        name: video[
            :30, :, *(slice(max(0, n - side) // 2, (n + side) // 2) for n in video.shape[-2:])
        ].clone()
        for name, video in clips("textures")
    }


def scores(video: Tensor, truth: Tensor) -> Row:
    inner, middle = video[1:-1].clamp(0, 1), slice(len(truth) // 3, 2 * len(truth) // 3)
    pairs = zip(inner.cpu().numpy(), truth[1:-1].cpu().numpy(), strict=True)
    similarity = [structural_similarity(*pair, data_range=1, channel_axis=0) for pair in pairs]
    return {
        "PSNR": psnr(video, truth),
        "SSIM": torch.tensor(similarity).mean(),
        "sharpness": metrics.sharpness(video[middle], truth[middle]),
        "motion": metrics.motion(video, truth),
        "jump": metrics.jump(video, truth),
    }


def matching_error() -> Iterator[Row]:
    """Table 1 of Xu et al.: the best sample's error energy, in per cent of the true patch's."""
    truths = opening_frames(64).values()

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
    truths = opening_frames(45).values()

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

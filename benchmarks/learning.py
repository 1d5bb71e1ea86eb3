"""What the losses and the labelled data achieve on real clips."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch.nn.functional import interpolate

import torchdt as dt
from benchmarks.measure import Row, clip, data, drain, judged, race, seeded
from torchdt import datasets, losses, metrics


def shapes() -> Iterator[Row]:
    """200 steps of Adam at 0.01 on the pixels of an AR sample of 8×80×80, with `PatchLoss` plus
    `FeatureLoss`. The clip is scaled to a square of the given side. *Feature* is the distance on
    ResNet-50, which the loss does not use, as a fraction of the AR sample's.

    The targets are 0.6 for feature, and 0.8 to 1.2 for sharpness and motion. The distance is biased
    upward for so small a video, as the last column shows: a sample of the patch model, which is
    made of the clip's own pixels.
    """
    for name in ("flames.gif", "seawave.avi"):
        for side in (80, 128):
            exemplar = clip(f"textures/{name}", frames=32, size=(side, side))
            network = dt.resnet_features("resnet50", str(exemplar.device))
            distance = partial(metrics.feature_distance, exemplar=exemplar, network=network)
            torch.manual_seed(0)
            start = dt.ARTexture.fit(exemplar).sample(8, (80, 80))
            video, terms = (
                start.clone().requires_grad_(),
                (losses.PatchLoss(), losses.FeatureLoss()),
            )
            optimiser = torch.optim.Adam([video], 0.01)
            for _ in range(200):
                optimiser.zero_grad()
                sum(term(video, exemplar) for term in terms).backward()
                optimiser.step()
            video = video.detach()
            copied = dt.PatchTexture.fit(exemplar, layout="free").sample(8, (80, 80))
            yield {
                "clip": name,
                "side": side,
                "feature": distance(video) / distance(start),
                "sharpness": metrics.sharpness(video, exemplar),
                "motion": metrics.motion(video, exemplar),
                "feature, patch model": distance(copied) / distance(start),
            }


def loading() -> Iterator[Row]:
    """Clips of 16×128×128, in one process. `ClipFolder` reads each clip of `footage/` once, at the
    same random starts as torchcodec, whose frames are resized by the same function.
    """
    sea = clip("textures/seawave.avi", frames=48)[..., :128, :128]
    models = [dt.ARTexture.fit(x) for x in (sea, sea.mT)]
    ours, plain = (
        partial(lambda dataset: drain(islice(dataset, 20)), dataset)
        for dataset in (
            datasets.SyntheticComposites([sea], models, 16, (128, 128)),
            datasets.SyntheticClips(models, 16, (128, 128)),
        )
    )
    yield judged(race("`SyntheticComposites`", ours, "`SyntheticClips`", plain), at_most=1.5)
    try:
        from torchcodec.decoders import VideoDecoder
    except (ImportError, RuntimeError):
        print("ClipFolder is left out: its baseline is torchcodec, with FFmpeg's libraries")
        return
    with TemporaryDirectory() as root, warnings.catch_warnings(action="ignore"):
        Path(root, "footage").symlink_to(data("footage"))
        folder = datasets.ClipFolder(root, 16, (128, 128), random_start=True)

        def read() -> None:
            torch.manual_seed(0)
            drain(folder[index] for index in range(len(folder)))

        def with_torchcodec() -> None:
            generator = seeded()
            for path, _ in folder.samples:
                decoder = VideoDecoder(path, num_ffmpeg_threads=torch.get_num_threads())
                start = int(torch.randint(len(decoder) - 15, (), generator=generator))
                for frame in decoder[start : start + 16].split(1):
                    interpolate(frame.float().div_(255), (128, 128), mode="bicubic", antialias=True)

        row = race("`ClipFolder(random_start=True)`", read, "torchcodec", with_torchcodec)
        yield judged(row, at_most=1.5)

"""Models and losses in a training loop."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, repeat
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset
from torchvision.tv_tensors import Video

import torchdt as dt
from benchmarks.measure import Row, best_times, clip, drain, fitted_for_timing, footprint, seeded
from tests.operations import Operations
from torchdt import datasets, losses, metrics, tensors, transforms
from torchdt.registry import REGISTRY


def fitted(method: str) -> dt.Texture:
    return fitted_for_timing(clip("textures/seawave.avi", frames=48)[..., :128, :128], method)


def throughput() -> Iterator[Row]:
    """Clips of 16×128×128 per second, from 48 frames of `seawave.avi`, in batches of 64 and singly.
    The last column counts the operations launched per extra frame of a stream / a loop, at the
    chunk size used on GPUs.
    """
    for method in REGISTRY:
        model = fitted(method)
        sample = partial(model.sample, 16, (128, 128))
        together, singly = best_times(
            partial(sample, n=64), lambda sample=sample: [sample() for _ in range(8)], rounds=3
        )
        row = {
            "method": f"`{method}`",
            "in batches": round(64 / together),
            "singly": round(8 / singly),
        }
        yield row | {
            "operations per frame": [f"{_operations(model, loop):.1f}" for loop in (False, True)]
        }


def _operations(model: dt.Texture, loop: bool) -> float:
    counts = []
    for frames in (128, 384):
        with patch.object(tensors, "CPU_CHUNK", tensors.GPU_CHUNK), Operations() as operations:
            model.sample(frames, loop=loop, generator=seeded())
        counts.append(len(operations.launches))
    return (counts[1] - counts[0]) / 256


class Transformed(Dataset):
    """A dataset that applies a transform to the same clip or batch for every item."""

    def __init__(self, transform: Callable[..., Any], *inputs: Any) -> None:
        self.transform, self.inputs = transform, inputs

    def __getitem__(self, _: int) -> Any:
        return self.transform(*self.inputs)


def loaders() -> Iterator[Row]:
    """Clips of 16×128×128 per second from a `DataLoader` with two workers, in batches of 4."""
    sea = clip("textures/seawave.avi", frames=48)[..., :128, :128].cpu()  # as workers need it
    video, models = Video(sea[:16].clone()), [dt.ARTexture.fit(x) for x in (sea, sea.mT)]
    pairs = Video(torch.stack([video, video.flip(0)] * 2)), torch.tensor([0, 1, 0, 1])
    with TemporaryDirectory() as root:
        Path(root, "sea").mkdir()
        dt.write_video(Path(root, "sea", "a.mp4"), sea)
        sets = {
            "`ClipFolder`": datasets.ClipFolder(root, 16),
            "`SyntheticClips`, AR": datasets.SyntheticClips(models, 16),
            "`SyntheticClips`, patch": datasets.SyntheticClips([fitted("patch").cpu()], 16),
            "`SyntheticMixes`": datasets.SyntheticMixes(models, 16),
            "`Resynthesis`": Transformed(transforms.Resynthesis(), video),
            "`OTMixUp`": Transformed(transforms.OTMixUp(num_classes=2), *pairs),
            "`TextureOverlay`": Transformed(transforms.TextureOverlay(models[0]), video),
            "`LBPTopCodes`": Transformed(transforms.LBPTopCodes(), video),
            "`LBPTopHistogram`": Transformed(transforms.LBPTopHistogram(), video),
        }
        for name, dataset in sets.items():
            sampler = None if isinstance(dataset, IterableDataset) else repeat(0)
            size = None if "MixUp" in name else 4
            batches = iter(DataLoader(dataset, size, sampler=sampler, num_workers=2))
            drain(islice(batches, 4))
            start, count = time.perf_counter(), 0
            while time.perf_counter() < start + 3:
                next(batches)
                count += 4
            yield {"from": name, "clips per second": round(count / (time.perf_counter() - start))}
            del batches


def _sampling(method: str, frames: int, side: int, n: int) -> Callable[[], Any]:
    model = fitted_for_timing(clip("textures/seawave.avi", frames=48, size=(side, side)), method)
    model.sample(1)
    return lambda: model.sample(frames, n=n)


def growth() -> Iterator[Row]:
    """Time and added memory for two samples of 100×90×90 in a fresh process. The last three columns
    give the factor by which time / memory grow with ten times the frames, the pixels (of both clip
    and sample) or the batch size.
    """
    larger = {"frames": (1000, 90, 2), "pixels": (100, 285, 2), "batch": (100, 90, 20)}
    for method in REGISTRY:
        usual = footprint(_sampling, method, 100, 90, 2)
        # The samples alone need 19 MB, even if they happen to reuse freed memory.
        seconds, memory = usual["seconds"], max(usual["added MB"], 19)
        row = {"method": f"`{method}`", "seconds": seconds, "MB": memory}
        for name, job in larger.items():
            cost = footprint(_sampling, method, *job)
            row[name] = [f"{cost['seconds'] / seconds:.1f}", f"{cost['added MB'] / memory:.1f}"]
        yield row


def descent() -> Iterator[Row]:
    """The patch distance after 100 steps of Adam, from white noise with the clip's contrast."""
    for name in ("fire.avi", "goldenlines.avi", "ocean.avi"):
        exemplar = clip(f"textures/{name}", frames=16)
        deviation, mean = torch.std_mean(exemplar, (0, 2, 3), keepdim=True)
        torch.manual_seed(0)
        start = mean + deviation * torch.randn(12, 3, 48, 48).to(mean)
        row = {"clip": name, "noise": metrics.patch_distance(start, exemplar)}
        for kind in losses.__all__:
            video, loss = start.clone().requires_grad_(), getattr(losses, kind)()
            optimiser = torch.optim.Adam([video], deviation.mean().item() / 2, eps=1e-12)
            schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, 100)
            for _ in range(100):
                optimiser.zero_grad()
                loss(video, exemplar).backward()
                optimiser.step()
                schedule.step()
            row[f"`{kind}`"] = metrics.patch_distance(video.detach(), exemplar)
        yield row

"""Models and losses in a training loop."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

import torchdt as dt
from benchmarks.measure import Row, best_times, clip, footprint
from torchdt import losses, metrics
from torchdt.methods import METHODS


def fitted(method: str) -> dt.Texture:
    return dt.fit(clip("textures/seawave.avi", frames=48)[..., :128, :128], method)


def batches() -> Iterator[Row]:
    """`sample(16, (128, 128), n=64)` beside 64 single calls, on 48 frames of `seawave.avi`."""
    for method in METHODS:
        sample = partial(fitted(method).sample, 16, (128, 128))
        together, singly = best_times(
            partial(sample, n=64), lambda sample=sample: [sample() for _ in range(64)], rounds=2
        )
        yield {"method": method, "clips/s": round(64 / together), "singly": round(64 / singly)}


def loss_step(name: str, channels: int, side: int) -> Callable[[], Any]:
    video, target = torch.rand(2, 4, 16, channels, side, side)
    loss = getattr(losses, name)()
    loss(video[0, :2].clone().requires_grad_(), target[0, :2]).backward()
    return lambda: loss(video.requires_grad_(), target).backward()


def sample_step(method: str, frames: int) -> Callable[[], Any]:
    model = fitted(method).trainable()
    model(2).sum().backward()
    return lambda: model(frames).square().mean().backward()


def backward() -> Iterator[Row]:
    """Forward and backward, each row in a fresh process. Samples are 128×128."""
    for name in losses.__all__:
        for channels, side in ((3, 64), (64, 16)):
            work = f"`{name}`, 4×16×{channels}×{side}×{side}"
            yield {"work": work, **footprint(loss_step, name, channels, side)}
    for method in METHODS:
        for frames in (100, 1000):
            yield {"work": f"{method}: {frames} frames", **footprint(sample_step, method, frames)}


def descent() -> Iterator[Row]:
    """The patch distance after 100 steps of Adam, from white noise with the clip's contrast."""
    for name in ("fire.avi", "goldenlines.avi", "ocean.avi"):
        exemplar = clip(f"textures/{name}", frames=16)
        deviation, mean = torch.std_mean(exemplar, (0, 2, 3), keepdim=True)
        torch.manual_seed(0)
        start = mean + deviation * torch.randn(12, 3, 48, 48)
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


BENCHMARKS = [batches, backward, descent]

"""Batches for training: the bank, and a report on any device that needs no clips."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

import torchdt as dt
from benchmarks.measure import (
    Row,
    best_times,
    clip,
    clips,
    device,
    fitted_for_timing,
    judged,
    race,
    seeded,
)
from benchmarks.quality import outside
from tests.support import dip
from torchdt import losses, metrics
from torchdt.registry import REGISTRY

FRAMES, SIZE = 16, (128, 128)
# The others run eagerly in any case.
COMPILED = "bank", "ar", "spot", "lds", "neural", *losses.__all__
DEADLINE = 420  # seconds, after which a GPU's report compiles nothing more


def _controls(count: int) -> dict[str, Tensor]:
    draws = torch.rand(6, count, generator=seeded()).to(device())
    factors = dict(zip(("speed", "zoom", "contrast"), 0.5 * 4 ** draws[:3], strict=True))
    return factors | {"angle": 360 * draws[3], "drift": 2 * draws[4:].T - 1}


def bank() -> Iterator[Row]:
    """8 clips of 16×128×128 with all five controls, from a bank of the patch model of
    `seawave.avi`. The baseline only resamples that many frames.
    """
    model = dt.PatchTexture.fit(clip("textures/seawave.avi", frames=48), layout="free")
    frames = torch.rand(8 * FRAMES, 3, 192, 192, device=device())
    turn = frames.new_tensor([[0.5, 0.3, 0], [-0.3, 0.5, 0]]).expand(len(frames), 2, 3)
    grid = affine_grid(turn, [len(frames), 3, *SIZE], align_corners=False)
    bare = partial(grid_sample, frames, grid, "bicubic", align_corners=False)
    for size in ((192, 192), (288, 352)):
        ours = partial(dt.TextureBank([model], size=size), [0] * 8, FRAMES, SIZE, **_controls(8))
        row = race(f"a bank of {size[1]}×{size[0]}", ours, "bicubic `grid_sample`", bare)
        yield judged(row, at_most=4)


def bank_quality() -> Iterator[Row]:
    """48 frames from a bank of each texture's patch model, against the clip. Each cell has the
    speeds 0.5 / 1 / 2. The bands are 0.85–1.15 for sharpness and motion, and at least 0.9 for dip.
    """
    for name, exemplar in clips("textures"):
        model = dt.PatchTexture.fit(exemplar, layout="free")
        draw = partial(dt.TextureBank([model], generator=seeded()), [0], 48, exemplar.shape[-2:])
        videos = [draw(speed=speed, generator=seeded())[0] for speed in (0.5, 1, 2)]
        sharpness = [metrics.sharpness(video, exemplar) for video in videos]
        dips, motion = [dip(x, exemplar) for x in videos], metrics.motion(videos[1], exemplar)
        worst = {"sharpness": max(sharpness, key=lambda x: abs(x - 1)), "dip": min(dips)}
        bands = {"sharpness": (0.85, 1.15), "dip": (0.9, torch.inf), "motion": (0.85, 1.15)}
        row = {"clip": name, "sharpness": sharpness, "dip": dips, "motion at 1": motion}
        yield row | {"misses": outside(worst | {"motion": motion}, bands)}


def report() -> Iterator[Row]:
    """Clips of 16×128×128 a second, in batches of 8 on a CPU and 32 on a GPU, from generated water.

    The bank has all five controls, and a model that compiles is given its noise. A loss is
    timed with its backward pass, and `FeatureLoss` with ResNet-18's layers at random weights.
    A compiled model computes its filters on every call, which an eager one caches.
    `make bench DEVICE=cuda` prints this table for a GPU, with CUDA graphs and the peak memory.
    """
    if device().type == "cuda":
        print(f"{torch.cuda.get_device_name(device())}, with PyTorch {torch.__version__}")
    start, context = time.perf_counter(), get_context("forkserver")
    context.set_forkserver_preload([__name__, "torch._dynamo"])
    for name in ("bank", *REGISTRY, *losses.__all__):
        has_time = device().type == "cpu" or time.perf_counter() < start + DEADLINE
        # A process for each, since a capture that fails may leave CUDA unusable.
        with ProcessPoolExecutor(1, context) as pool:
            row = pool.submit(measured, name, has_time).result()
        print(f"{name}: {', '.join(filter(None, row.values()))}", file=sys.stderr)
        yield {"work": f"`{name}`"} | row


def measured(name: str, has_time: bool) -> Row:
    """Return the clips a second of one work in each mode, and on CUDA its peak memory."""
    warnings.simplefilter("ignore")
    is_cuda, count = device().type == "cuda", 8 if device().type == "cpu" else 32
    forward = work(name, count)

    def step(function: Callable[[], Tensor]) -> None:
        if (result := function()).requires_grad:
            result.backward()

    def rate(run: Callable[[], Any]) -> str:
        if is_cuda:
            torch.cuda.empty_cache()
            torch.cuda.reset_peak_memory_stats()
        speed = f"{count / best_times(run, rounds=3)[0]:,.0f}"
        return f"{speed} ({torch.cuda.max_memory_reserved() / 1e6:,.0f} MB)" if is_cuda else speed

    row = {"eager": rate(partial(step, forward)), "compiled": "no time" * (name in COMPILED)}
    if name in COMPILED and has_time:
        row["compiled"] = _or_failure(lambda: rate(partial(step, torch.compile(forward))))
    if is_cuda:
        row["CUDA graph"] = _or_failure(lambda: rate(captured(partial(step, forward))))
    return row


def work(name: str, count: int) -> Callable[[], Tensor]:
    """Return a function that makes a batch, or that computes a loss of one."""
    water = dt.examples.water(48, SIZE, generator=seeded()).to(device())
    if name == "bank":
        bank = dt.TextureBank([dt.PatchTexture.fit(water, layout="free")], size=(192, 192))
        index = torch.zeros(count, dtype=torch.long, device=device())
        return partial(bank, index, FRAMES, SIZE, **_controls(count))
    if name in REGISTRY:
        model = fitted_for_timing(water, name)
        shape = model.noise_shape(FRAMES, n=count) if name in COMPILED else None
        return lambda: model(FRAMES, n=count, noise=shape and torch.randn(shape, device=device()))
    loss = (
        losses.FeatureLoss(_random_features()) if name == "FeatureLoss" else getattr(losses, name)()
    )
    video = water[:FRAMES].repeat(count, 1, 1, 1, 1).requires_grad_()
    return partial(loss, video, water[-FRAMES:].expand_as(video))


def _random_features() -> torch.nn.Module:
    from torchvision.models import resnet18

    trunk = torch.nn.Sequential(*list(resnet18().children())[:6])
    return trunk.eval().requires_grad_(False).to(device())


def captured(step: Callable[[], None]) -> Callable[[], None]:
    """Warm a step up on a stream of its own, as a capture requires, and record it."""
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(3):
            step()
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph, stream=stream):
        step()
    return graph.replay


def _or_failure(measure: Callable[[], str]) -> str:
    try:
        return measure()
    except RuntimeError as error:
        return f"fails: {str(error).splitlines()[0][:60]}"

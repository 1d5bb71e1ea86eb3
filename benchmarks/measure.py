"""Clip loading, timing and memory measurement for the benchmarks."""

import os
import re
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import mean, stdev
from typing import Any

import torch
from torch import Tensor

import torchdt as dt

Row = dict[str, Any]


def device() -> torch.device:
    """Return the device that torchdt runs on. Baselines from other libraries stay on the CPU."""
    return torch.device(os.environ.get("TORCHDT_DEVICE", "cpu"))


def clock() -> float:
    """Return the time in seconds, once the device has finished its work."""
    if device().type != "cpu":
        torch.accelerator.synchronize(device())
    return time.perf_counter()


def data(name: str) -> Path:
    """Return the path of a real clip or folder, such as ``textures/ocean.avi``."""
    root = os.environ.get("TORCHDT_DATA")
    if not root or not Path(root, name).exists():
        sys.exit(f"skipped: {name} is missing; point TORCHDT_DATA at the clips")
    return Path(root, name)


def clip(name: str, **options: Any) -> Tensor:
    """Read a real clip."""
    return dt.read_video(data(name), **options).to(device())


def clips(folder: str) -> Iterator[tuple[str, Tensor]]:
    """Yield the name and frames of each real clip in a folder."""
    for path in sorted(data(folder).iterdir()):
        if "mask" not in path.name:
            yield path.name, dt.read_video(path).to(device())


def fitted_for_timing(video: Tensor, method: str) -> dt.Texture:
    """Fit a model, but train a neural one for only a step, since its speed does not change."""
    options = {"steps": 1, "loss": dt.losses.PatchLoss()} if method == "neural" else {}
    with warnings.catch_warnings(action="ignore"):
        return dt.fit(video, method, **options)


def seeded(seed: int = 0) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def drain(items: Iterable[Any]) -> None:
    deque(items, maxlen=0)


def best_times(*works: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Time the functions in alternation, with a warm-up round; return each one's best time."""
    best = [float("inf")] * len(works)
    for _ in range(rounds + 1):
        for index, work in enumerate(works):
            start = clock()
            work()
            best[index] = min(best[index], clock() - start)
    return best


def race(
    work: str, ours: Callable[[], Any], peer: str, theirs: Callable[[], Any], rounds: int = 5
) -> Row:
    """Time torchdt and a baseline on the same task."""
    our_time, their_time = best_times(ours, theirs, rounds=rounds)
    return {"work": work, "seconds": our_time, "baseline": peer, "baseline seconds": their_time}


def judged(row: Row, *, at_most: float = 0, faster: float = 0) -> Row:
    """Add the time ratio to a row from `race`, and whether it meets its target."""
    ratio = row["seconds"] / row["baseline seconds"]
    row = row | {key: f"{row[key]:.3g}" for key in ("seconds", "baseline seconds")}
    if faster:
        return row | verdict(f"{1 / ratio:.1f}× faster", f"{faster:g}×", ratio * faster <= 1)
    return row | verdict(f"{ratio:.2f}× as long", f"{at_most:g}×", ratio <= at_most)


def verdict(result: str, target: str, met: bool) -> Row:
    return {"result": result, "target": target, "met": "yes" if met else "no"}


def footprint(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> Row:
    """Run ``prepare(*arguments)()`` in a fresh process, and measure the second call.

    The memory is the host's, on Linux only.
    """
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_footprint, prepare, *arguments).result()


def _footprint(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> Row:
    def megabytes(field: str) -> int:
        return (
            int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) // 1024
        )

    work = prepare(*arguments)
    Path("/proc/self/clear_refs").write_text("5")  # reset the peak resident size
    before, start = megabytes("VmRSS"), clock()
    work()
    seconds, peak = clock() - start, megabytes("VmHWM")
    return {"seconds": seconds, "peak MB": peak, "added MB": peak - before}


def cell(value: Any) -> str:
    if isinstance(value, list):
        return " / ".join(map(cell, value))
    return f"{value:.2f}" if isinstance(value, float | Tensor) else str(value)


def spread(values: list[float], digits: int = 2) -> str:
    """Return the mean and the standard deviation."""
    return f"{mean(values):.{digits}f} ± {stdev(values):.{digits}f}"

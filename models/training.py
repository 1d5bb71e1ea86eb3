"""The resumable training loop of the reference networks, for one process or for torchrun."""

import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from torchdt.io.files import atomic_write

SAVE_EVERY = 50  # steps between checkpoints
# Fraction of the steps over which the learning rate rises. It then decays linearly to zero.
WARM_UP = 0.05
MAX_GRADIENT_NORM = 1.0


def parser_for(description: str | None, steps: int) -> ArgumentParser:
    """Return a parser with the flags that every script has."""
    parser = ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, required=True, help="the folder for checkpoints")
    parser.add_argument("--steps", type=int, default=steps, help=f"training steps ({steps})")
    parser.add_argument("--stop-at", type=int, help="stop at this step; a rerun resumes")
    parser.add_argument("--seed", type=int, default=0)
    return parser


@contextmanager
def session(arguments: Namespace) -> Iterator[torch.device]:
    """Join torchrun's process group, if there is one, and yield this worker's device."""
    on_gpu = torch.cuda.is_available()
    device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if on_gpu else "cpu")
    if on_gpu:
        torch.cuda.set_device(device)
    joining = "RANK" in os.environ and not distributed.is_initialized()
    if joining:
        distributed.init_process_group("nccl" if on_gpu else "gloo")
    torch.manual_seed(arguments.seed)
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        yield device
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        if joining:
            distributed.destroy_process_group()


def rank() -> int:
    return distributed.get_rank() if distributed.is_initialized() else 0


def train(
    network: nn.Module,
    loss: Callable[[nn.Module, int], Tensor],
    arguments: Namespace,
    name: str,
    rate: float,
) -> bool:
    """Train with Adam, resuming from the checkpoint ``name`` if it exists.

    ``loss(network, step)`` uses the global random state, which is reseeded for each step and rank.
    So a checkpoint needs no random state, and resuming gives the same result as not stopping.

    Returns:
        Whether this process should report results: training is complete, and its rank is 0.
    """
    path, optimiser = arguments.out / f"{name}.pt", torch.optim.Adam(network.parameters(), rate)
    settings = {k: str(v) for k, v in vars(arguments).items() if k not in ("out", "stop_at")}
    steps, done = arguments.steps, _resume(path, settings, network, optimiser)
    stop = steps if arguments.stop_at is None else min(steps, arguments.stop_at)
    shared = DistributedDataParallel(network) if distributed.is_initialized() else network

    for step in range(done, stop):
        torch.manual_seed(hash((arguments.seed, step, rank())))
        optimiser.param_groups[0]["lr"] = rate * min((step + 1) / steps / WARM_UP, 1 - step / steps)
        optimiser.zero_grad()
        (value := loss(shared, step)).backward()
        nn.utils.clip_grad_norm_(network.parameters(), MAX_GRADIENT_NORM, error_if_nonfinite=True)
        optimiser.step()
        if rank() == 0 and ((step + 1) % SAVE_EVERY == 0 or step + 1 == stop):
            state = {"network": network.state_dict(), "optimiser": optimiser.state_dict()}
            with atomic_write(path, overwrite=True) as scratch:
                torch.save(state | {"done": step + 1, "settings": settings}, scratch)
            print(f"{name}: step {step + 1} of {steps}, loss {value.item():.4f}", file=sys.stderr)
    if distributed.is_initialized():
        for statistic in network.buffers():  # each rank has updated its own
            distributed.broadcast(statistic, 0)
        distributed.barrier()
    torch.manual_seed(arguments.seed)
    return max(done, stop) == steps and rank() == 0


def random_crop(video: Tensor, frames: int, side: int) -> Tensor:
    """Cut ``(frames, C, side, side)`` from anywhere in a video."""
    for dim, length in ((0, frames), (2, side), (3, side)):
        video = video.narrow(dim, int(torch.randint(video.shape[dim] - length + 1, ())), length)
    return video


def report(rows: dict[str, dict[str, Any]]) -> None:
    """Print results as a Markdown table."""
    columns = list(next(iter(rows.values())))
    print("| |", " | ".join(columns), "|\n|" + "---|" * (len(columns) + 1))
    for name, row in rows.items():
        print(f"| {name} |", " | ".join(f"{float(value):.3f}" for value in row.values()), "|")


def _resume(
    path: Path, settings: dict[str, str], network: nn.Module, optimiser: torch.optim.Optimizer
) -> int:
    if not path.exists():
        return 0
    try:
        state = torch.load(path, "cpu", weights_only=True)
    except Exception as error:  # a damaged archive raises errors of many kinds
        raise ValueError(f"{path} is not a readable checkpoint; choose another --out") from error
    if state["settings"] != settings:
        raise ValueError(f"{path} was trained with {state['settings']}; choose another --out")
    network.load_state_dict(state["network"])
    optimiser.load_state_dict(state["optimiser"])
    return state["done"]

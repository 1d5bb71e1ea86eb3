"""Sharing a batch among workers, so that no result depends on who makes it."""

import hashlib
import json
import os
import secrets
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import distributed

from torchdt.checks import check_size
from torchdt.cli.flags import Excerpt, Run, Shot
from torchdt.cli.job import Fit, Job, check_options, choose_device, length_of, new_seed
from torchdt.cli.ledger import Ledger, Record
from torchdt.io.files import Playback, check_input, check_output
from torchdt.io.folders import find_clips
from torchdt.io.write import exact_rate

# How long a worker that has finished waits for the others.
PATIENCE = timedelta(days=30)


@dataclass(frozen=True)
class Order:
    """What a batch is to make."""

    source: Path
    output: Path
    count: int | None
    suffix: str
    method: str
    options: dict[str, Any]
    shot: Shot
    excerpt: Excerpt


class Task(NamedTuple):
    """One result to make."""

    clip: Path
    record: Record

    @property
    def key(self) -> str:
        return f"results/{self.record['result']}"


def run_batch(order: Order, run: Run) -> None:
    """Make this worker's share. An error is raised only once every worker has finished."""
    _check(order, run)
    ledger = Ledger(order.output)
    with _team() as (rank, workers):
        tasks = _exchange(_plan(order, run, ledger) if rank == 0 else None)[0]
        maker = Maker(order, replace(run, device=_device(run.device)), ledger)
        failed = [task.record["source"] for task in tasks[rank::workers] if not maker.make(task)]
        failed = sorted({name for names in _exchange(failed) for name in names})
        if rank == 0:
            ledger.write_manifest()
            if failed:
                more = f" and {len(failed) - 10} more" if len(failed) > 10 else ""
                raise ValueError(f"all is done but for {', '.join(failed[:10])}{more}")


def _check(order: Order, run: Run) -> None:
    """Refuse once what would fail for every clip."""
    check_input(order.source)
    if order.source.resolve() == order.output.resolve():
        raise ValueError("the results need a folder of their own, or a rerun would take them in")
    length_of(Path(f"result{order.suffix}"), order.shot.frames)
    choose_device(run.device)
    if order.method != "auto":
        check_options(order.method, order.options)
    if order.shot.size:
        check_size(order.shot.size, "--size")
    if run.fps is not None:
        exact_rate(run.fps)


@contextmanager
def _team() -> Iterator[tuple[int, int]]:
    """Join torchrun's other workers, if any; yield this one's rank and their number."""
    threads, joining = torch.get_num_threads(), int(os.environ.get("WORLD_SIZE", 1)) > 1
    torch.set_num_threads(1)  # sums round differently with more, and torchrun gives each worker one
    if joining:
        distributed.init_process_group("gloo", timeout=PATIENCE)
    try:
        yield (distributed.get_rank(), distributed.get_world_size()) if joining else (0, 1)
    finally:
        torch.set_num_threads(threads)
        if joining:
            distributed.destroy_process_group()


def _exchange(value: Any) -> list[Any]:
    """Wait for all workers, and return each one's value."""
    values = [value]
    if distributed.is_initialized():
        values *= distributed.get_world_size()
        distributed.all_gather_object(values, value)
    return values


def _device(name: str | None) -> str | None:
    """Spread a machine's workers over its GPUs."""
    if name in (None, "cuda") and (gpus := torch.cuda.device_count()):
        return f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % gpus}"
    return name


def _plan(order: Order, run: Run, ledger: Ledger) -> list[Task]:
    """Return the tasks that are left."""
    root, clips = order.source.parent, [order.source]
    if order.source.is_dir():
        root, clips = order.source, find_clips(order.source, frozenset({order.output.resolve()}))
    if not clips:
        raise ValueError(f"{order.source} holds no videos or images")
    if not (earlier := ledger.read("run")) and order.output.exists():
        check_output(order.output / "manifest.json", run.force, "--force")
    seed = run.seed if run.seed is not None else earlier["seed"] if earlier else new_seed()
    settings = {"method": order.method, **order.options, **asdict(order.shot)}
    settings |= {**asdict(order.excerpt), "fps": run.fps and str(run.fps), "seed": seed}
    settings = json.loads(json.dumps(settings))

    tasks: list[Task] = []
    last: list[Task] = []
    done = 0
    for clip in clips:
        name = clip.relative_to(root).as_posix()
        for index in [""] if order.count is None else [f".{i + 1}" for i in range(order.count)]:
            # By name, so that neither the workers nor the other clips matter.
            digest = hashlib.sha256(os.fsencode(f"{seed} {name}{index}")).digest()
            record = {"source": name, "result": f"{name}{index}{order.suffix}"}
            task = Task(clip, record | {"seed": int.from_bytes(digest[:4]), "settings": settings})
            known, result = ledger.read(task.key), order.output / record["result"]
            if result.exists() and not run.force and known.get("state") != "started":
                if known.get("settings") != settings:
                    raise FileExistsError(
                        f"{result} exists, and was not made with these flags; "
                        "pass --force to replace it, or choose another folder"
                    )
                if known["state"] == "done":
                    done += 1
                    continue
            # A clip that was in hand when a worker died may have been the cause.
            (last if known.get("state") == "started" else tasks).append(task)
    ledger.prepare()
    ledger.write("run", {"seed": seed})
    if not run.quiet:
        print(f"{len(tasks) + len(last)} to make, {done} already done", file=sys.stderr)
    return tasks + last


class Maker:
    """Makes results one by one. It keeps the last model, for a clip's further seeds."""

    def __init__(self, order: Order, run: Run, ledger: Ledger) -> None:
        self.order, self.run, self.ledger = order, run, ledger
        self.fitted: dict[Path, tuple[Fit, Playback]] = {}

    def make(self, task: Task) -> bool:
        """Make and record one result, and tell whether that worked."""
        record = task.record
        try:
            self.ledger.write(task.key, record | {"state": "started"})
            with warnings.catch_warnings(record=True, action="always", category=UserWarning) as got:
                fit = self._synth(task)
            notes = sorted({str(warning.message) for warning in got or ()})
            record = record | {"method": fit.method, "options": fit.options, "notes": notes}
            self.ledger.write(task.key, record | {"state": "done"})
        except Exception as error:  # whatever one clip does, the others go on
            print(f"error: {record['source']}: {error}", file=sys.stderr)
            with suppress(OSError):
                self.ledger.write(task.key, record | {"state": "failed", "error": str(error)})
            return False
        for note in notes:
            print(f"note: {record['source']}: {note}", file=sys.stderr)
        if not self.run.quiet:
            print(f"wrote {record['result']} by {fit.method}", file=sys.stderr)
        return True

    def _synth(self, task: Task) -> Fit:
        order, result = self.order, self.order.output / task.record["result"]
        partial = self.ledger.scratch / f"{secrets.token_hex(8)}{order.suffix}"
        job = Job(partial, replace(self.run, seed=task.record["seed"], quiet=True))
        if task.clip not in self.fitted:
            self.fitted.clear()
            source = job.open(task.clip, order.excerpt, order.method)
            fit = job.fit(source, order.method, order.options, order.shot.size)
            self.fitted[task.clip] = fit, source.playback
            del source
        fit, playback = self.fitted[task.clip]
        job.play(fit.model, order.shot, playback)
        result.parent.mkdir(parents=True, exist_ok=True)
        partial.replace(result)
        return fit

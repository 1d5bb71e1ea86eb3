"""Sharing a batch among workers, so that no result depends on who makes it."""

import os
import secrets
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from torch import distributed

from torchdt.cli.flags import Run
from torchdt.cli.job import Fit, Job
from torchdt.cli.ledger import Ledger
from torchdt.cli.orders import Order, Task, check_order, plan
from torchdt.io.files import Playback

# How long a worker that has finished waits for the others.
PATIENCE = timedelta(days=30)


def run_batch(order: Order, run: Run) -> None:
    """Make this worker's share. An error is raised only once every worker has finished."""
    check_order(order, run)
    ledger, rounds, failed = Ledger(order.output), [], set[str]()
    with _team() as (rank, workers):
        try:
            if rank == 0:
                rounds = plan(order, run, ledger)
        finally:  # if that fails, the others get nothing to do
            rounds = _exchange(rounds)[0]
        maker = Maker(order, replace(run, device=_device(run.device)), ledger)
        for tasks in rounds:
            own = [task.record["source"] for task in tasks[rank::workers] if not maker.make(task)]
            failed.update(*_exchange(own))
            if rank == 0:
                ledger.write_manifest()
            _exchange(None)  # the next round may be the end of a worker
    if failed and rank == 0:
        more = f" and {len(failed) - 10} more" if len(failed) > 10 else ""
        raise ValueError(f"all is done but for {', '.join(sorted(failed)[:10])}{more}")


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


class Maker:
    """Makes results one by one. It keeps the last model, for a clip's further seeds."""

    def __init__(self, order: Order, run: Run, ledger: Ledger) -> None:
        self.order, self.run, self.ledger = order, run, ledger
        self.fitted: dict[Path, tuple[Fit, Playback]] = {}

    def make(self, task: Task) -> bool:
        """Make and record one result, and tell whether that worked."""
        record = task.record
        try:
            self.ledger.write(task.key, record | {"state": "open", "deaths": task.deaths + 1})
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

"""Dividing a batch among workers, so that no result depends on which worker makes it."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from torch import distributed

from torchdt._core.devices import choose_device
from torchdt.checks import check_count
from torchdt.flags.by_command import BATCH_FORMAT
from torchdt.io.files import PathLike
from torchdt.workflows.progress import Callback, Reporter
from torchdt.workflows.queue.records import Records
from torchdt.workflows.queue.tasks import BatchSpec, check_spec, remaining_tasks
from torchdt.workflows.queue.worker import BatchWorker
from torchdt.workflows.steps.settings import pop_method, settings_of

# How long a worker that has finished waits for the others.
MAX_WAIT = timedelta(days=30)


def batch(
    source: PathLike,
    output: PathLike,
    *,
    count: int | None = None,
    format: str = BATCH_FORMAT,
    progress: Callback | None = None,
    **flags: Any,
) -> Path:
    """Run :func:`synth` on many clips or seeds, as ``torchdt batch`` does; also under torchrun.

    A rerun skips finished work. If a clip fails, the others are finished before the error.

    Args:
        source: A folder of clips, or one clip or model.
        output: The folder to fill.
        count: Make this many numbered results of each clip.
        format: The suffix of the results.
        progress: Called with each message.
        flags: The flags of :func:`synth`.

    Returns:
        The path of ``manifest.json``, which lists each result with its method and seed.

    Example:
        >>> dt.write_video("water.mp4", dt.examples.water(20, (32, 32)))
        >>> dt.workflows.batch("water.mp4", "results", count=2, method="ar", frames=10).name
        'manifest.json'
    """
    flags["device"] = choose_device(flags.get("device"), int(os.environ.get("LOCAL_RANK", 0)))
    target, excerpt, run, options = settings_of("batch", flags)
    method = pop_method(options, target)
    if count is not None:
        count = check_count(count, "`count`")
    suffix = "." + format.removeprefix(".")
    source, output = Path(source), Path(output)
    spec = BatchSpec(source, output, count, suffix, method, options, target, excerpt, run)
    _run_batch(spec, Reporter(progress, run.quiet))
    return output / "manifest.json"


def _run_batch(spec: BatchSpec, report: Reporter) -> None:
    """Do this worker's tasks. An error is raised only once every worker has finished."""
    check_spec(spec)
    records, tasks = Records(spec.output), None
    with _workers() as (rank, workers), ExitStack() as stack:
        try:
            if rank == 0:
                stack.enter_context(records.locked())
                tasks = remaining_tasks(spec, records, report)
        finally:  # if that fails, the others get nothing to do
            tasks = _exchange(tasks)[0]
        if tasks is None:
            return
        worker = BatchWorker(spec, report)
        own = [task.record["source"] for task in tasks[rank::workers] if not worker.make(task)]
        failed = set[str]().union(*_exchange(own))
        if rank == 0:
            records.write_manifest()
        _exchange(None)  # torchrun ends all workers once one has ended with an error
    if failed and rank == 0:
        more = f" and {len(failed) - 10} more" if len(failed) > 10 else ""
        raise ValueError(f"the batch is done, except for {', '.join(sorted(failed)[:10])}{more}")


@contextmanager
def _workers() -> Iterator[tuple[int, int]]:
    """Join torchrun's other workers, if any; yield this one's rank and their number."""
    threads = torch.get_num_threads()
    joining = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not distributed.is_initialized()
    torch.set_num_threads(1)  # sums round differently with more, and torchrun gives each worker one
    if joining:
        if sys.platform == "win32":  # PyTorch for Windows is built without libuv
            os.environ.setdefault("USE_LIBUV", "0")
        distributed.init_process_group("gloo", timeout=MAX_WAIT)
    try:
        if distributed.is_initialized():
            yield distributed.get_rank(), distributed.get_world_size()
        else:
            yield 0, 1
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

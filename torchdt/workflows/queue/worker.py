"""Making and recording a batch's results, one by one."""

import pickle
import secrets
import subprocess
import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch

from torchdt.auto.fitting import Fit
from torchdt.io.originals import keep_original
from torchdt.workflows.progress import Reporter, notice
from torchdt.workflows.queue.records import CRASHES, Record, Records
from torchdt.workflows.queue.tasks import BatchSpec, Task
from torchdt.workflows.steps.job import Audio, Job


class BatchWorker:
    """Makes results one by one. It keeps the last model, for a clip's further seeds."""

    def __init__(self, spec: BatchSpec, report: Reporter) -> None:
        self.spec, self.records, self.report = spec, Records(spec.output), report
        self.fitted: dict[Path, tuple[Fit, Audio | None]] = {}

    def make(self, task: Task) -> bool:
        """Make and record one result, and tell whether that worked."""
        try:
            self.records.write(task.key, task.record | {"state": "open", CRASHES: task.crashes + 1})
            record = task.record | (
                self._attempt_in_subprocess(task) if task.crashes else self._attempt(task)
            )
            self.records.write(task.key, record)
        except KeyboardInterrupt:  # this does not count as a crash
            self.records.write(task.key, task.record | {"state": "open", CRASHES: task.crashes})
            raise
        except OSError as error:  # a full disk, say
            record = task.record | {"state": "failed", "error": str(error)}
            with suppress(OSError):
                self.records.write(task.key, record)
        if record["state"] == "failed":
            self.report.say(f"error: {record['source']}: {record['error']}", always=True)
            return False
        for note in record["notes"]:
            notice(f"{record['source']}: {note}")
        self.report.say(f"wrote {record['result']} with method {record['method']}")
        return True

    def _attempt(self, task: Task) -> Record:
        """Make the result in this process, and return the fields to add to its record."""
        partial = self.records.scratch / f"{secrets.token_hex(8)}{self.spec.suffix}"

        def text(message: object) -> str:
            return str(message).replace(str(partial), str(self.spec.output / task.record["result"]))

        try:
            with warnings.catch_warnings(record=True, action="always", category=UserWarning) as got:
                fit = self._synth(task, partial)
        except Exception as error:  # whatever one clip does, the others go on
            return {"state": "failed", "error": text(error)}
        notes = sorted({text(warning.message) for warning in got or ()})
        return {"method": fit.method, "options": fit.options, "notes": notes, "state": "done"}

    def _attempt_in_subprocess(self, task: Task) -> Record:
        """Attempt it in a new process, so that a crash does not end this one."""
        request = pickle.dumps((self.spec, task))
        command = [sys.executable, "-c", f"import {__name__}; {__name__}.serve()"]
        child = subprocess.run(command, input=request, stdout=subprocess.PIPE, check=False)
        if child.returncode:
            error = f"the worker process crashed, with status {child.returncode}"
            return {"state": "failed", "error": error, CRASHES: task.crashes + 1}
        return pickle.loads(child.stdout)

    def _synth(self, task: Task, partial: Path) -> Fit:
        spec, result = self.spec, self.spec.output / task.record["result"]
        job = Job(partial, replace(spec.run, seed=task.record["seed"]), target=spec.target)
        if task.clip not in self.fitted:
            self.fitted.clear()
            self.fitted[task.clip] = job.fit_for_synth(
                task.clip, spec.excerpt, spec.method, spec.options
            )
        fit, audio = self.fitted[task.clip]
        job.write_sample(fit, spec.target, audio)
        result.parent.mkdir(parents=True, exist_ok=True)
        keep_original(result, spec.files)
        partial.replace(result)
        return fit


def serve() -> None:
    """Attempt the task that a worker sends on standard input, and answer on standard output."""
    spec, task = pickle.load(sys.stdin.buffer)
    torch.set_num_threads(1)  # as in the worker
    worker = BatchWorker(spec, Reporter(None, True))
    pickle.dump(worker._attempt(task), sys.stdout.buffer)

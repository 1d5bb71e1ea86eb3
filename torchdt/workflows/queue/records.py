"""What ``torchdt batch`` keeps on disk: a record for each result, from which a rerun resumes."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchdt.io.files import atomic_write
from torchdt.io.folders import RECORDS

Record = dict[str, Any]

CRASHES = "deaths"  # the released key for how often a process crashed on a task


class Records:
    """The records of an output folder. Each is a separate file, so workers never collide."""

    def __init__(self, output: Path) -> None:
        self.output, self.home = output, output / RECORDS
        self.scratch = self.home / "partial"
        """Where results are written until they are complete."""

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other batches out of the folder. With ``flock``, the lock ends with the process."""
        created = [path for path in (self.home, *self.home.parents) if not path.exists()]
        self.home.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.home / "lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise OSError(
                f"another batch is writing to {self.output}; wait for it, or choose another "
                f"folder. If none is running, one was killed: remove {lock.lock_file}"
            ) from None
        try:
            yield
        finally:
            lock.release()
            if created and not (self.home / "run.json").exists():  # it was refused
                with suppress(OSError):
                    Path(lock.lock_file).unlink(missing_ok=True)
                    for folder in created:
                        folder.rmdir()

    def prepare(self) -> None:
        """Create the folders, and drop what a killed run left half-written."""
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir(parents=True, exist_ok=True)

    def read(self, name: str) -> Record:
        """Return a record, which is empty if there is none."""
        path = self.home / f"{name}.json"
        try:
            return json.loads(path.read_text())
        except FileNotFoundError:
            return {}
        except ValueError as error:
            raise ValueError(f"{path} is damaged; delete it and run again") from error

    def write(self, name: str, record: Record) -> None:
        _write_json(self.home / f"{name}.json", record)

    def write_manifest(self) -> None:
        """Gather the records of all finished and failed results, also those of earlier runs."""
        paths = sorted(path for path in self.home.glob("results/**/*.json") if path.is_file())
        found = [json.loads(path.read_text()) for path in paths]
        whole = [r for r in found if r["state"] == "done" and (self.output / r["result"]).exists()]
        failed = [r for r in found if r["state"] == "failed"]
        _write_json(self.output / "manifest.json", {"results": whole, "failed": failed})


def _write_json(path: Path, content: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path, overwrite=True) as scratch:
        scratch.write_text(json.dumps(content, indent=1) + "\n")

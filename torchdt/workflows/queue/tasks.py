"""What a batch is asked to make, and which of it is left to do."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torchdt.flags.groups import Excerpt, Run, Target
from torchdt.io.files import check_input, check_output
from torchdt.io.folders import are_frames, find_clips, visible
from torchdt.io.model_files import is_model
from torchdt.io.originals import input_at, keep_original
from torchdt.io.read import as_clip, count_frames
from torchdt.workflows.progress import Reporter, notice
from torchdt.workflows.queue.records import CRASHES, Record, Records
from torchdt.workflows.steps.job import encoding_of, new_seed, output_length
from torchdt.workflows.steps.sound import check_holds_sound, required_sound


@dataclass(frozen=True)
class BatchSpec:
    """What a batch is to make."""

    source: Path
    output: Path
    count: int | None
    suffix: str
    method: str
    options: dict[str, Any]
    target: Target
    excerpt: Excerpt
    run: Run

    @property
    def files(self) -> list[Path]:
        """The inputs other than the clips."""
        return [Path(name) for name in (self.target.guide, *self.excerpt.files) if name]


class Task(NamedTuple):
    """One result to make."""

    clip: Path
    record: Record
    crashes: int = 0
    """How often a process has crashed while working on it."""

    @property
    def key(self) -> str:
        return f"results/{self.record['result']}"


def check_spec(spec: BatchSpec) -> None:
    """Refuse once what would fail for every clip."""
    check_input(spec.source)
    if spec.source.resolve() == spec.output.resolve():
        raise ValueError(
            "the results need a folder of their own, or a rerun would read them as clips"
        )
    if spec.suffix == ".":
        raise ValueError("`format` must be a suffix, such as mp4")
    result = Path(f"result{spec.suffix}")
    try:
        output_length(result, spec.target.frames, encoding_of(spec.run, spec.target))
        if spec.target.sound:
            check_holds_sound(result)
    except ValueError as error:
        raise ValueError(f"with `format` {spec.suffix[1:]}: {error}") from error
    if spec.target.sound and spec.source.is_file():
        required_sound(as_clip(spec.source), result)


def remaining_tasks(spec: BatchSpec, records: Records, report: Reporter) -> list[Task]:
    """Return the tasks that are left. Those that crashed an earlier run come last."""
    earlier = records.read("run")
    if not earlier and spec.output.exists():
        check_output(spec.output / "manifest.json", spec.run.force, "`force`")
    seed = earlier.get("seed") if spec.run.seed is None else spec.run.seed
    if seed is None:
        seed = new_seed(report)
    tasks, left = list(_tasks(spec, seed)), []
    clips, copies = {task.clip.resolve(): task.clip for task in tasks}, {}
    for task in tasks:
        known, result = records.read(task.key), spec.output / task.record["result"]
        # The output folder may hold the source folder, and so one clip's result may be another.
        clip = clips.get(result.resolve())
        if not spec.run.force and (source := clip or input_at(result, spec.files)):
            raise FileExistsError(
                f"the result {result} is the input {source}; choose another folder"
            )
        if clip:
            copies[clip] = keep_original(result, [clip])
        if spec.run.force or not _is_done(task, known, result):
            left.append(task._replace(crashes=known.get(CRASHES, 0)))
    left = [task._replace(clip=copies.get(task.clip) or task.clip) for task in left]

    records.prepare()
    records.write("run", {"seed": seed})
    for task in left:
        if (spec.output / task.record["result"]).exists():  # so that `force`, too, can resume
            records.write(task.key, task.record | {"state": "open", CRASHES: task.crashes})
    report.say(f"{len(left)} to make, {len(tasks) - len(left)} already done")
    for clip in dict.fromkeys(task.clip for task in left if task.crashes):
        report.say(
            f"an earlier run crashed on {clip}; it is retried last, in a separate process",
            always=True,
        )
    return sorted(left, key=lambda task: task.crashes)


def _tasks(spec: BatchSpec, seed: int) -> Iterator[Task]:
    root, clips = spec.source.parent, [spec.source]
    if spec.source.is_dir():
        root = spec.source
        clips = find_clips(root, _is_clip)
        if are_frames(clips, root):
            notice(f"each image in {root} counts as a still; as a subfolder they would be one clip")
    if not clips:
        raise ValueError(f"{spec.source} holds no videos or images")
    settings = {"method": spec.method, **spec.options}
    settings |= _recorded(spec.target, spec.excerpt, spec.run) | {"seed": seed}
    for flag in ("guide", "mask", "exclude"):
        if settings[flag] not in (None, "auto"):
            settings[f"{flag}_bytes"] = _bytes_of(Path(settings[flag]))
    settings = json.loads(json.dumps(settings))
    for clip in clips:
        name = clip.relative_to(root).as_posix()
        source = {"source": name, "bytes": _bytes_of(clip)}
        for index in [""] if spec.count is None else [f".{i + 1}" for i in range(spec.count)]:
            # The seed depends on the name alone, not on the workers or the other clips.
            digest = hashlib.sha256(os.fsencode(f"{seed} {name}{index}")).digest()
            result = {"result": f"{name}{index}{spec.suffix}", "seed": int.from_bytes(digest[:4])}
            yield Task(clip, source | result | {"settings": settings})


def _recorded(target: Target, excerpt: Excerpt, run: Run) -> Record:
    """Return the shared flags that affect a result, as a record holds them."""
    flags = asdict(target) | asdict(excerpt) | asdict(run)
    flags.update(fps=run.fps and str(run.fps), start=excerpt.start or 0, sound=bool(target.sound))
    return {name: flags[name] for name in flags if name not in ("device", "force", "quiet")}


def _is_clip(path: Path) -> bool:
    """Judge a file of an unknown suffix by its content."""
    with suppress(ValueError, OSError):
        if path.suffix.lower() != ".bvh" and not is_model(path):
            return path.is_file() and count_frames(path, 1) > 0
        notice(f"{path} is not a clip, and is skipped; use synth for it")
    return False


def _bytes_of(clip: Path) -> int:
    files = visible(clip) if clip.is_dir() else [clip]
    return sum(file.stat().st_size for file in files if file.is_file())


def _is_done(task: Task, known: Record, result: Path) -> bool:
    """Tell whether a result is there, and refuse another file in its place."""
    if not result.exists() or known.get("state") == "open":
        return False
    # A record lacks the flags that were added after it, and they count as their defaults.
    defaults = _recorded(Target(), Excerpt(), Run())
    known = known | {"settings": defaults | known.get("settings", {})}
    for field, how in (("settings", "with these flags"), ("bytes", f"from {task.clip} as it is")):
        if known.get(field) != task.record[field]:
            raise FileExistsError(
                f"{result} exists, and was not made {how}; "
                "delete it, pass `force` to replace all results, or choose another folder"
            )
    return known["state"] == "done"

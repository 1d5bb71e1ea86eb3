"""Write the results page from the benchmarks' results."""

import inspect
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from benchmarks import (
    augmenting,
    batches,
    directing,
    filling,
    fire,
    footage,
    held_out,
    jobs,
    learning,
    methods,
    neural,
    papers,
    photographs,
    prediction,
    quality,
    reading,
    release,
    speed,
    training,
    tuning,
)
from benchmarks.measure import Row, cell, device

Benchmark = Callable[[], Iterator[Row]]

PAGE = Path(__file__).parents[1] / "docs/figures.md"
BY_HAND = "## On a GPU"  # from this heading on, the page is kept as it is
SECTIONS: dict[str, list[Benchmark]] = {
    "Synthetic data on real footage": [
        fire.segmentation,
        augmenting.recognition,
        augmenting.weather,
    ],
    "Losses": [learning.shapes],
    "Batches": [
        batches.bank,
        batches.bank_quality,
        training.loaders,
        learning.loading,
    ],
    "Tuning": [tuning.textures, tuning.footage, tuning.speed],
    "The neural model": [neural.textures, neural.speed],
    "Methods": [methods.side_by_side],
    "Quality": [quality.targets, held_out.inbetweening, held_out.mppca],
    "Footage": [footage.loops, footage.masks, footage.stabilisation],
    "Filling": [filling.holes, filling.traffic],
    "Photographs": [photographs.loops],
    "Steering and mixing": [directing.steering, directing.retiming, directing.mixing],
    "Forecasts and recognition": [prediction.forecasts, prediction.recognition],
    "Speed": [speed.against_peers, reading.seeking, speed.limits, jobs.slow_motion],
}
# Printed but not published.
PRINTED = [
    batches.report,
    release.against_release,
    jobs.growth,
    training.throughput,
    training.growth,
]
ON_REQUEST = [
    *(papers.published, papers.reconstruction, papers.matching_error, papers.parameters),
    *(papers.criteria, papers.holes, papers.compression),
    *(methods.kinds, training.descent, footage.variations),
]
ABOUT = """\
## How they are measured

`make bench` writes this page, and `python -m benchmarks NAME` reruns one table. All results
are from {machine}, except those [on a GPU](#on-a-gpu).
Each time is the best of a few warm rounds, alternating with its baseline. The machine is shared:
between runs, ratios vary by about a third, and times by a factor of two or three.

A *step* is the RMS difference between two consecutive frames.

| metric | definition | ideal |
|---|---|---|
| sharpness | the RMS difference of neighbouring pixels, divided by the clip's | 1 |
| motion | the RMS step, divided by the clip's | 1 |
| jump | the largest step, divided by the clip's | at most 1 |
| seam | the difference across a loop's or tile's boundary, divided by its usual difference | 1 |
| originality | distance from a space-time window to the clip's nearest; 0 for a replay | about 1 |
| feature | the Fréchet distance from the clip, on ResNet-18's features after `layer2` | 0 |

[`torchdt.metrics`](api.md#metrics) defines them in full. The weights are `timm/resnet18.a1_in1k`.

The clips are not in this repository, since most carry no licence. `TORCHDT_DATA` names a folder
of them, and [the list of clips](clips.md) says where each comes from: the textures of Xia et al.
(2014), DynTex (Péteri, Fazekas and Huiskes), other papers' inputs, and footage in public
repositories.

**The defaults were tuned on these same clips**, except those marked *held out*, so expect more
misses on your own.
"""


def published() -> list[Benchmark]:
    return [benchmark for group in SECTIONS.values() for benchmark in group]


def name_of(benchmark: Benchmark) -> str:
    return f"{benchmark.__module__.rpartition('.')[2]}.{benchmark.__name__}"


def run(benchmark: Benchmark) -> list[Row]:
    """Print a benchmark's table, and return its rows."""
    start = time.perf_counter()
    rows = [{key: cell(value) for key, value in row.items()} for row in benchmark()]
    seconds = time.perf_counter() - start
    print(f"\n## {name_of(benchmark)}, {seconds:.0f} s\n\n{_table(rows)}", flush=True)
    return rows


def write(results: dict[Benchmark, list[Row]]) -> None:
    """Put new results into the docs, beside those that they hold from the same machine."""
    text = PAGE.read_text("utf-8")
    is_whole = results.keys() >= {*published()}
    if device().type != "cpu" or not (is_whole or _machine() in text):
        print("\nThe docs hold results from another machine, so they stay as they are.")
        return
    rows = {
        benchmark: results.get(benchmark) or _read(benchmark, text) for benchmark in published()
    }
    parts = ["# Benchmark results\n", _summary(rows), ABOUT.format(machine=_machine())]
    for title, group in SECTIONS.items():
        parts += [f"## {title}\n", *(_described(b, rows[b]) for b in group)]
    PAGE.write_text("\n".join([*parts, text[text.index(BY_HAND) :]]), "utf-8")


def _summary(rows: dict[Benchmark, list[Row]]) -> str:
    speeds = (
        rows[speed.against_peers]
        + rows[reading.seeking]
        + rows[learning.loading]
        + rows[batches.bank]
        + rows[tuning.speed]
        + rows[neural.speed]
        + rows[speed.limits]
    )
    missed = [
        f"  - {r['work']}: {r['result']}, against {r['target']}" for r in speeds if r["met"] == "no"
    ]

    def in_band(replays: bool) -> str:
        runs = rows[quality.targets] + rows[held_out.inbetweening] + rows[held_out.mppca]
        chosen = [r for r in runs if (r["method"] == "videotexture") == replays]
        return " of ".join(str(sum(int(r["on target"].split()[k]) for r in chosen)) for k in (0, 2))

    def loops(replays: bool) -> str:
        chosen = [r for r in rows[footage.loops] if (r["model"] == "replay") == replays]
        return f"{sum(not row['misses'] for row in chosen)} of {len(chosen)}"

    met = len(speeds) - len(missed)
    lines = [
        f"- **[Quality](#quality).** {in_band(False)} runs that make new frames are within all"
        f" their bands, and {in_band(True)} that replay the clip.",
        f"- **[Footage](#footage).** So are {loops(False)} full-size loops of the patch model, and"
        f" {loops(True)} replays.",
        f"- **[Speed](#speed).** {met} of {len(speeds)} targets are met.",
    ]
    if missed:
        lines[-1] += " These are not:"
    return "\n".join([*lines, *missed, ""])


def _described(benchmark: Benchmark, rows: list[Row]) -> str:
    """Put a docstring's first paragraph above its table, and the rest below."""
    rows = [row for row in rows if "**all**" in row.values()] or rows  # the others are printed
    method, _, notes = (inspect.getdoc(benchmark) or "").partition("\n\n")
    return "\n".join(
        filter(None, [f"`{name_of(benchmark)}`: {method}\n", _table(rows), notes and f"{notes}\n"])
    )


def _table(rows: list[Row]) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)] if rows else []
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _read(benchmark: Benchmark, text: str) -> list[Row]:
    """Return the rows of a benchmark's table in the docs."""
    found = re.search(rf"(?ms)^`{name_of(benchmark)}`: .*?^(\|.*?)\n(?!\|)", text)
    names, _, *rows = (x[2:-2].split(" | ") for x in (found[1] if found else "\n").split("\n"))
    return [dict(zip(names, row, strict=True)) for row in rows]


def _machine() -> str:
    (name, *_) = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or ["CPU"]
    version = torch.__version__.partition("+")[0]
    return f"{torch.get_num_threads()} cores of an {name}, with PyTorch {version}"

"""The self-contained page of ``torchdt compare``."""

from base64 import b64encode
from html import escape
from io import BytesIO
from pathlib import Path

from PIL import Image

from torchdt._core.text import printable
from torchdt.io.files import atomic_write
from torchdt.workflows.report.trials import METRICS, Trial

PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{name}: methods compared</title>
<style>
:root {{ color-scheme: light dark; font: 16px/1.5 system-ui, sans-serif }}
body {{ max-width: 80rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }}
video {{ max-width: 100% }}
div {{ overflow-x: auto }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ padding: .3rem .7rem; border-bottom: 1px solid #8886; text-align: right }}
td {{ white-space: nowrap }}
th:first-child {{ text-align: left }}
img {{ display: block; width: 12rem; height: 3.5rem }}
</style>
<h1>{name}</h1>
<p>{summary}</p>
<video autoplay loop muted controls playsinline src="{video}"></video>
<div><table>
{rows}
</table></div>
<p>Copying wins on the distances and noise wins on originality, so read them together. A slice
shows the middle row of pixels, with time running down. The ideal values:</p>
<ul>
{meanings}
</ul>
</html>
"""


def write_page(
    path: Path, name: str, summary: str, trials: list[Trial], video: Path, overwrite: bool
) -> None:
    """Write the trials' metrics and their video, which is embedded in the page."""
    columns = list(trials[-1].metrics)
    rows = ["".join(f"<th>{text}</th>" for text in ("method", *columns, "slice"))]
    for trial in trials:
        cells = [_cell(column, trial.metrics.get(column, [])) for column in columns]
        cells.append(_slice(trial))
        rows.append(f"<th>{trial.name}</th>" + "".join(f"<td>{cell}</td>" for cell in cells))
    text = PAGE.format(
        name=escape(printable(name)),
        summary=escape(printable(summary)),
        video=_data_url("video/mp4", video.read_bytes()),
        rows="\n".join(f"<tr>{row}</tr>" for row in rows),
        meanings="\n".join(f"<li><b>{k}</b>: {METRICS[k]}</li>" for k in METRICS if k in columns),
    )
    with atomic_write(path, overwrite) as scratch:
        scratch.write_text(text, "utf-8")


def _cell(name: str, metric: float | list[float]) -> str:
    digits = 3 if name.endswith("distance") else 2
    values = metric if isinstance(metric, list) else [metric]
    return ", ".join(f"{value:z.{digits}f}" for value in values)


def _slice(trial: Trial) -> str:
    rows, file = trial.tile[:, :, trial.tile.shape[2] // 2], BytesIO()
    Image.fromarray(rows.mT.contiguous().numpy()).save(file, "PNG")
    return f'<img alt="a slice of {trial.name}" src="{_data_url("image/png", file.getvalue())}">'


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{b64encode(content).decode()}"

"""Plots of videos and models. All except :func:`play` return a Matplotlib figure."""

from base64 import b64encode
from collections.abc import Sequence
from html import escape
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Generator, Tensor

from torchdt.checks import check_count, check_finite, check_positive, check_tensor, check_video
from torchdt.gaussian.mixing import Blend, Model
from torchdt.io.write import write_video
from torchdt.latent.model import LatentTexture
from torchdt.tensors import as_float, divide, widest
from torchdt.texture import Texture

try:
    from matplotlib import pyplot
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError('torchdt.plot needs Matplotlib: pip install ".[plot]" in a clone') from error

__all__ = ["flow", "frames", "geodesic", "play", "textons", "trajectory", "triangle"]

_PANEL_INCHES = 1.8  # side of one panel
_ARROWS = 20  # along the longer side of a flow


def frames(*videos: Tensor, labels: Sequence[str] = (), count: int = 4) -> Figure:
    """Show a row for each video: evenly spaced frames, then the middle row of pixels over time.

    Args:
        videos: The videos, each ``(T, C, H, W)``. One that is not RGB is averaged over channels.
        labels: A name for each video.
        count: The number of frames in each row.
    """
    _check_videos(videos, labels)
    figure, panels = _grid(len(videos), check_count(count, "count") + 1)
    for row, video in zip(panels, videos, strict=True):
        times = torch.linspace(0, len(video) - 1, count).round().long().tolist()
        for panel, time in zip(row, times, strict=False):
            _show(panel, video[time], f"frame {time}")
        _show(row[-1], video[:, :, video.shape[-2] // 2].transpose(0, 1), "x across, time down")
        row[-1].set_aspect("auto")
    for row, label in zip(panels, labels, strict=False):
        row[0].set_ylabel(label)
    return figure


def flow(picture: Tensor, flow: Tensor) -> Figure:
    """Show a flow as arrows over its picture. The longest spans the distance between two arrows.

    Args:
        picture: Shape ``(C, H, W)``, or a still ``(1, C, H, W)``.
        flow: Shape ``(2, H, W)``: ``(x, y)`` in pixels per frame, with y downward.
    """
    check_tensor(picture, "picture", "C, H, W")
    check_tensor(flow, "flow", "2, H, W")
    picture = picture[0] if picture.shape[:-3] == (1,) else picture
    if picture.ndim != 3 or flow.shape != (2, *picture.shape[1:]):
        raise ValueError(
            "picture must be (C, H, W), and flow (2, H, W) of the same size; got "
            f"{tuple(picture.shape)} and {tuple(flow.shape)}"
        )
    check_finite(flow, "flow")
    step = max(1, max(picture.shape[1:]) // _ARROWS)
    sparse = as_float(flow.detach()).cpu()[:, step // 2 :: step, step // 2 :: step]
    moves, longest = sparse.any(0), float(sparse.norm(dim=0).max())
    ys, xs = (step // 2 + step * index for index in moves.nonzero(as_tuple=True))
    figure, panel = pyplot.subplots(layout="constrained")
    _show(panel, picture, f"up to {longest:.2g} pixels per frame")
    if longest:
        units: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": longest / step}
        style: dict[str, Any] = {"color": "white", "edgecolor": "black", "linewidth": 0.5}
        panel.quiver(xs, ys, *sparse[:, moves], **units, **style)
    return figure


class _Html(str):
    def _repr_html_(self) -> str:
        return str(self)

    def __repr__(self) -> str:
        return "<videos, which play in a notebook>"


def play(*videos: Tensor, labels: Sequence[str] = (), fps: float = 25, zoom: float = 1) -> str:
    """Return HTML that loops videos side by side. It plays as the result of a notebook cell.

    Args:
        videos: The videos, each ``(T, C, H, W)`` with 1, 3 or 4 channels; a fourth is alpha.
        labels: A name for each video.
        fps: Frames per second.
        zoom: The magnification.
    """
    _check_videos(videos, labels)
    check_positive(zoom, "zoom")
    figures = []
    for video, label in zip(videos, map(escape, labels or [""] * len(videos)), strict=True):
        with TemporaryDirectory() as folder:
            write_video(path := Path(folder, "a.webp"), video, fps=fps, alpha=video.shape[1] == 4)
            source = f"data:image/webp;base64,{b64encode(path.read_bytes()).decode()}"
        image = f'<img src="{source}" alt="{label}" width="{round(zoom * video.shape[-1])}">'
        figures.append(f'<figure style="margin:0">{image}<figcaption>{label}</figcaption></figure>')
    row = "display:flex;flex-wrap:wrap;gap:8px;align-items:flex-end"
    return _Html(f'<div style="{row}">{"".join(figures)}</div>')


def textons(model: Any, *, radius: int = 16) -> Figure:
    """Show the diagonal of a model's textons as colours (Xia et al., 2014, figure 5.1).

    Zero is mid-grey. A signed square root makes the small coefficients visible.

    Args:
        model: An AR model, whose ``A`` and ``L`` are shown, or spot noise, whose texton is shown
            at the time lags 0, 1 and 2.
        radius: The number of pixels to show on each side of the origin.
    """
    if not (hasattr(model, "textons") or hasattr(model, "texton")):
        raise TypeError(f"model must be an ARTexture or a SpotNoise, got {type(model).__name__}")
    _check_single([model])
    if hasattr(model, "textons"):
        kernels = dict(zip("AL", model.textons(), strict=True))
        peaks = [kernel.abs().max() for kernel in kernels.values()]
    else:
        texton = model.texton()
        later = texton[:, :, texton.shape[2] // 2 :].unbind(2)[:3]
        kernels = {f"K, t = {time}": kernel for time, kernel in enumerate(later)}
        peaks = [texton.abs().max()] * len(later)
    radius = check_count(radius, "radius")
    size = model.frame_shape[1:]
    rows, columns = (slice(max(0, n // 2 - radius), n // 2 + radius + 1) for n in size)
    figure, (panels,) = _grid(1, len(kernels))
    for panel, (name, kernel), peak in zip(panels, kernels.items(), peaks, strict=True):
        taps = divide(kernel.diagonal().movedim(-1, 0)[:, rows, columns], peak)
        _show(panel, 0.5 + taps.sign() * taps.abs().sqrt() / 2, name)
    return figure


def geodesic(a: Model, b: Model, *, steps: int = 7, size: tuple[int, int] | None = None) -> Figure:
    """Show one frame of each of ``steps`` mixes from ``a`` to ``b``, all from the same noise."""
    fractions = torch.linspace(0, 1, check_count(steps, "steps", least=2)).tolist()
    images = _mixes([a, b], [[1 - t, t] for t in fractions], size)
    figure, (panels,) = _grid(1, steps)
    for panel, image, fraction in zip(panels, images, fractions, strict=True):
        _show(panel, image, f"{fraction:.2f}")
    return figure


def triangle(
    models: Sequence[Model], *, steps: int = 5, size: tuple[int, int] | None = None
) -> Figure:
    """Show barycenters of three models, ``steps`` along each side, with the first at the top."""
    if len(models) != 3:
        raise ValueError(f"models must hold three models, one for each corner; got {len(models)}")
    last = check_count(steps, "steps", least=2) - 1
    cells = [(row, column) for row in range(steps) for column in range(row + 1)]
    weights = [[1 - row / last, (row - column) / last, column / last] for row, column in cells]
    images = _mixes(models, weights, size)
    figure = pyplot.figure(figsize=(0.7 * _PANEL_INCHES * steps,) * 2)
    for (row, column), image in zip(cells, images, strict=True):
        left = (column + (last - row) / 2 + 0.02) / steps
        bottom = (last - row + 0.02) / steps
        _show(figure.add_axes((left, bottom, 0.96 / steps, 0.96 / steps)), image)
    return figure


@torch.no_grad()
def trajectory(
    model: LatentTexture, video: Tensor, *, frames: int = 300, generator: Generator | None = None
) -> Figure:
    """Draw a clip's trajectory in the latent space, together with a synthesised one.

    The axes are the first three coordinates of the states (Liu et al., 2006, figure 7).

    Args:
        model: A latent model.
        video: The clip or the sequence that the model was fitted to.
        frames: The length of the synthesised path.
        generator: The source of randomness.
    """
    if not hasattr(model, "sample_states"):
        raise TypeError(f"model must be a latent model, got {type(model).__name__}")
    _check_single([model])
    if video.shape[1:] != model.frame_shape:
        raise ValueError(
            f"video must have frames of shape {model.frame_shape}, got {tuple(video.shape)}"
        )
    figure = pyplot.figure(layout="constrained")
    panel: Any = figure.add_subplot(projection="3d")

    def draw(states: Tensor, **style: Any) -> None:
        xyz = torch.nn.functional.pad(states, (0, 2))[:, :3]  # zeros for any missing coordinates
        panel.plot(*xyz.T.cpu().numpy(), **style)

    draw(model.embedding.encode(video.flatten(1)), label="clip", marker=".", color="grey")
    draw(model.sample_states(frames, generator=generator), label="synthesised", linewidth=0.8)
    panel.legend()
    return figure


@torch.no_grad()
def _mixes(
    models: Sequence[Model], weights: list[list[float]], size: tuple[int, int] | None
) -> list[Tensor]:
    blend = Blend(models)
    _check_single(models)
    rows = blend.means[0].new_tensor(weights, dtype=widest(blend.means[0].device))
    return [
        blend.at(row).sample(1, size, generator=torch.Generator().manual_seed(0))[0] for row in rows
    ]


def _check_videos(videos: Sequence[Tensor], labels: Sequence[str]) -> None:
    if not videos or (labels and len(labels) != len(videos)):
        raise ValueError(
            f"pass one or more videos, and a label for each or for none; got {len(videos)} videos"
        )
    for video in videos:
        check_video(video)
        if video.ndim == 5:
            raise ValueError("each video must be (T, C, H, W); unpack a batch, as frames(*batch)")


def _check_single(models: Sequence[Texture]) -> None:
    if any(model.batch_shape for model in models):
        raise ValueError("only single models can be drawn, not batches; fit one clip at a time")


def _grid(rows: int, columns: int) -> tuple[Figure, Any]:
    size = (_PANEL_INCHES * columns, _PANEL_INCHES * rows + 0.2)
    return pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")


def _show(panel: Any, image: Tensor, title: str = "") -> None:
    image = as_float(image.detach()).clamp(0, 1).cpu()
    pixels = image.permute(1, 2, 0) if len(image) == 3 else image.mean(0)
    panel.imshow(pixels.numpy(), cmap="gray", vmin=0, vmax=1)
    panel.set(xticks=[], yticks=[])
    panel.set_title(title, fontsize=9)

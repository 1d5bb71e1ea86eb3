"""Fitting a model by the name of its method, and what ``"auto"`` stands for."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdt.auto.survey import survey
from torchdt.checks import check_size, check_video
from torchdt.limits import USUAL_VALUES, usual_part
from torchdt.methods import METHODS, check_method, methods_taking
from torchdt.registry import suited_to
from torchdt.scaling import at_size, rescale
from torchdt.texture import Texture

# A frame with a shorter side than this shows no texture to measure.
LEAST_SIDE = 8
# A quilt of more than so many times the clip's area repeats itself visibly.
REPEATS = 6
# Under this side a quilt is mostly seams; from this length, two times of a clip differ enough.
SMALL_SIDE, STAGGERED_FRAMES = 96, 24


class Choice(NamedTuple):
    """What ``"auto"`` stands for on one clip."""

    method: str
    options: dict[str, Any]
    reason: str


def fit(
    video: Tensor, method: str = "auto", *, size: tuple[int, int] | None = None, **options: Any
) -> Texture:
    """Fit a model by the name of its method.

    ``"auto"`` measures the clip. A scene keeps its layout, rescaled to ``size`` if need be, and a
    texture gets new frames. It takes a long or large clip in part or rescaled, with a warning.

    Args:
        video: Shape ``([B,] T, C, H, W)``.
        method: ``"auto"``, ``"ar"``, ``"spot"``, ``"quilt"``, ``"videotexture"``, ``"mppca"``,
            ``"lle"`` or ``"lds"``.
        size: The frame size ``(H, W)`` that will be asked of the model.
        options: Passed to the model's ``fit``. ``"auto"`` chooses among methods that take them.
    """
    check_method(method, options)
    size = None if size is None else check_size(size)
    if method == "auto":
        check_video(video)
        video = _usual_part(video)
        method, options, _ = choose(video, size, options)
        return at_size(METHODS[method].fit(video, **options), size)
    return METHODS[method].fit(video, **options)


def choose(video: Tensor, size: tuple[int, int] | None, options: dict[str, Any]) -> Choice:
    """Choose the method for a clip, the size that will be asked of it, and any options given."""
    frames, _, height, width = video.shape[-4:]
    if min(height, width) < LEAST_SIDE:
        raise ValueError(
            f"frames of {width}x{height} are too small to model: under {LEAST_SIDE} pixels a side"
        )
    found = survey(video)
    area = math.prod(size) / (height * width) if size else 1
    kind, grain = found.kind, "fine-grained" if found.fine_grained else "structured"
    method, reason = suited_to(kind)[0], f"a {grain} {kind} (kurtosis {found.kurtosis:.1f})"
    if kind == "scene":
        reason = f"a scene ({found.layout})"
    elif found.fine_grained and area > REPEATS:
        method = "spot" if kind == "still" else "ar"
        reason += f", enlarged {area:.0f} times, where a quilt would repeat"
    takers = methods_taking(options, [*suited_to(kind), *METHODS])
    if method not in takers:
        method, reason = takers[0], f"{reason}, with the option {', '.join(options)}"
    if method == "quilt" and not options:
        options = {"stagger": min(height, width) < SMALL_SIDE and frames >= STAGGERED_FRAMES}
    return Choice(method, options, reason)


def _usual_part(video: Tensor) -> Tensor:
    """Return as much of a clip, at as large a scale, as is fitted by default."""
    frames, channels, height, width = video.shape[-4:]
    shape = channels, height, width
    size, length = usual_part(shape, lambda most: min(frames, most), USUAL_VALUES)
    part = video[..., :length, :, :, :]
    if size != (height, width):
        part = torch.stack([rescale(frame, size) for frame in part.unbind(-4)], -4)
    if part.shape != video.shape:
        warnings.warn(
            f"of {frames} frames of {width}x{height}, the first {part.shape[-4]} are fitted, at "
            f"{size[1]}x{size[0]}; name a method to fit them all",
            stacklevel=3,
        )
    return part

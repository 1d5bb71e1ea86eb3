"""The models by name, and the choice among them."""

import math
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdt.auto.survey import survey
from torchdt.checks import check_choice, check_size, check_video
from torchdt.gaussian.ar import ARTexture
from torchdt.gaussian.spot import SpotNoise
from torchdt.latent.textures import LDSTexture, LLETexture, MPPCATexture
from torchdt.limits import ENOUGH_FRAMES, usual_length, usual_size
from torchdt.patches.quilt import Quilt
from torchdt.patches.video_texture import VideoTexture
from torchdt.scaling import Rescaled, at_size, rescale
from torchdt.texture import Texture

METHODS: dict[str, type[Texture]] = {
    "ar": ARTexture,
    "spot": SpotNoise,
    "quilt": Quilt,
    "videotexture": VideoTexture,
    "mppca": MPPCATexture,
    "lle": LLETexture,
    "lds": LDSTexture,
}
# For each kind of clip, the methods that suit it, the best first.
SUITED = {
    "still": ("quilt", "spot"),
    "texture": ("quilt", "ar", "spot", "mppca", "lle", "lds", "videotexture"),
    "scene": ("videotexture", "mppca", "lle", "lds"),
}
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
        options: Of the model's own ``fit``. ``"auto"`` chooses among the methods that take them.
    """
    check_method(method, options)
    size = None if size is None else check_size(size)
    if method == "auto":
        check_video(video)
        video = _usual_part(video)
        method, options, _ = choose(video, size, options)
        return at_size(METHODS[method].fit(video, **options), size)
    return METHODS[method].fit(video, **options)


def check_method(method: str, options: Collection[str]) -> None:
    """Require a method's name, and the names of options that it takes."""
    check_choice(method, "method", ["auto", *METHODS])
    if method == "auto":
        _taking(options, list(METHODS))
    elif unknown := set(options) - set(known := METHODS[method]._option_names()):
        raise TypeError(f"{method} has no option {min(unknown)}; it takes {', '.join(known)}")


def choose(video: Tensor, size: tuple[int, int] | None, options: dict[str, Any]) -> Choice:
    """Choose the method for a clip, the size that will be asked of it, and any options given."""
    own = frames, height, width = video.shape[-4], *video.shape[-2:]
    if min(height, width) < LEAST_SIDE:
        raise ValueError(
            f"frames of {width}x{height} are too small to model: under {LEAST_SIDE} pixels a side"
        )
    found, area = survey(video), math.prod(size or own[1:]) / (height * width)
    kind, grain = found.kind, "fine-grained" if found.fine_grained else "structured"
    method, reason = SUITED[kind][0], f"a {grain} {kind} (kurtosis {found.kurtosis:.1f})"
    if kind == "scene":
        reason = f"a scene ({found.layout})"
    elif found.fine_grained and area > REPEATS:
        method = "spot" if kind == "still" else "ar"
        reason += f", enlarged {area:.0f} times, where a quilt would repeat"
    if method not in (takers := _taking(options, [*SUITED[kind], *METHODS])):
        method, reason = takers[0], f"{reason}, with the option {', '.join(options)}"
    if method == "quilt" and not options:
        options = {"stagger": min(height, width) < SMALL_SIDE and frames >= STAGGERED_FRAMES}
    return Choice(method, options, reason)


def method_of(model: Texture) -> str:
    """Return the name of a model's method, or else of its class."""
    kind = type(model.model if isinstance(model, Rescaled) else model)
    return next((name for name, cls in METHODS.items() if cls is kind), kind.__name__)


def _taking(options: Collection[str], methods: list[str]) -> list[str]:
    if takers := [name for name in methods if set(options) <= set(METHODS[name]._option_names())]:
        return takers
    raise ValueError(f"no method takes the options {', '.join(options)}")


def _usual_part(video: Tensor) -> Tensor:
    """Return as much of a clip, at as large a scale, as is fitted by default."""
    frames, channels, height, width = video.shape[-4:]
    size = usual_size((channels, height, width), min(frames, ENOUGH_FRAMES))
    part = video[..., : usual_length((channels, *size)), :, :, :]
    if size != (height, width):
        part = torch.stack([rescale(frame, size) for frame in part.unbind(-4)], -4)
    if part.shape != video.shape:
        warnings.warn(
            f"of {frames} frames of {width}x{height}, the first {part.shape[-4]} are fitted, at "
            f"{size[1]}x{size[0]}; name a method to fit them all",
            stacklevel=3,
        )
    return part

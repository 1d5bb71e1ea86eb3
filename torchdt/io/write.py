"""Writing frames to a video, an animation, a still or a folder."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import av
from numpy.typing import NDArray
from torch import Tensor

from torchdt._core.limits import check_pixels
from torchdt._core.scalars import check_rate
from torchdt.analysis.clip import Playback
from torchdt.checks import (
    check_channels_first,
    check_finite,
    check_switch,
    check_tensor,
    check_unit_range,
)
from torchdt.io.encoders import EncoderError
from torchdt.io.encoders.animations import MAX_ANIMATION_FPS, write_gif, write_webp
from torchdt.io.encoders.movies import APNG, FFV1, H264, PRORES, VP9, write_movie
from torchdt.io.encoders.stills import as_sheet, quantised, write_folder, write_still
from torchdt.io.ffmpeg import ACCURATE
from torchdt.io.files import PathLike, atomic_write
from torchdt.io.folders import STILL_SUFFIXES
from torchdt.io.read import resampled
from torchdt.io.sound.tracks import Track
from torchdt.io.yuv import Planes
from torchdt.tensors import as_float

Writer = Callable[[Path, Iterator[NDArray[Any]], Playback], None]

MAX_SAMPLE_OVERSHOOT = 0.15  # mean, beyond [0, 1]; a Gaussian fire has 0.05, a normalised clip 0.3

# By suffix; a folder has none.
MOVIES = {
    ".mp4": ("mp4", H264),
    ".mov": ("mov", H264),
    ".webm": ("webm", VP9),
    ".mkv": ("matroska", FFV1),
    ".apng": ("apng", APNG),
}
WRITERS: dict[str, Writer] = {
    ".gif": write_gif,
    **{suffix: partial(write_still, suffix) for suffix in STILL_SUFFIXES},
    ".webp": write_webp,
    "": write_folder,
}
WITH_ALPHA = (".webm", ".mov", ".mkv", ".webp", ".apng", ".png", ".tif", ".tiff", ".tga", "")
DEPTHS = {
    **dict.fromkeys(WRITERS, (8,)),
    **dict.fromkeys((".png", ""), (8, 16)),
    **{suffix: tuple(codec.layouts) for suffix, (_, codec) in MOVIES.items()},
}
# Viewers ignore the pixel aspect ratio of an image, and PyAV cannot set Matroska's.
WITH_ASPECT = ".mp4", ".mov"


class Encoding(NamedTuple):
    """How to store frames: alpha, depth, a sprite sheet's ``(rows, columns)``, and quality."""

    alpha: bool = False
    bits: int = 8
    sheet: tuple[int, int] | None = None
    crf: int | None = None
    one_palette: bool = True
    """Whether a GIF is dithered to one palette. Frames that come from a GIF keep their own."""


PLAIN = Encoding()


def write_video(
    path: PathLike,
    frames: Tensor | Iterable[Tensor],
    *,
    fps: float | Fraction = 25,
    alpha: bool = False,
    bits: int = 8,
    overwrite: bool = False,
) -> None:
    """Write frames, holding only a few in memory. The file appears only once it is complete.

    Args:
        path: Its suffix sets the format: ``.mp4``, ``.mov``, ``.webm``, lossless ``.mkv``, a
            looping ``.gif``, ``.webp`` or ``.apng``, or a still such as ``.png``. No suffix gives a
            folder of PNGs.
        frames: ``(T, C, H, W)``, or an iterable of ``(C, H, W)``. Values are clamped to [0, 1],
            but frames that lie mostly outside it, as normalised ones do, raise an error.
            ``C`` is 1, 3 or 4; a fourth channel is alpha, not premultiplied.
        fps: Frames per second.
        alpha: Keep the fourth channel. By default the frames are composited over black.
        bits: 8; 10 for ``.mp4``, ``.mov`` and ``.mkv``; or 16 for ``.mkv``, ``.apng`` and PNGs.
        overwrite: Replace an existing file, instead of raising ``FileExistsError``.

    Example:
        >>> model = dt.ARTexture.fit(dt.examples.water(8, (32, 32)))
        >>> dt.write_video("long.mp4", model.stream(frames=200), fps=30)
        >>> dt.write_video("smoke.webp", dt.examples.smoke(10), alpha=True)
    """
    check_switch(alpha, "alpha")
    if isinstance(frames, Iterable) and getattr(frames, "ndim", 4) == 4:
        frames = _in_unit_range(frames)
    write_clip(path, frames, Playback(check_rate(fps)), overwrite, Encoding(alpha, bits))


def _in_unit_range(frames: Iterable[Any]) -> Iterator[Any]:
    for index, frame in enumerate(frames):
        if isinstance(frame, Tensor):
            check_unit_range(frame, f"frames[{index}]", MAX_SAMPLE_OVERSHOOT)
        yield frame


def write_clip(
    path: PathLike,
    frames: Tensor | Iterable[Any],
    playback: Playback,
    overwrite: bool,
    encoding: Encoding = PLAIN,
    sound: Track | None = None,
) -> None:
    """Write frames with a rate and a pixel aspect ratio. Only a movie may be given ``sound``."""
    writer, suffix = writer_for(Path(path), encoding), Path(path).suffix.lower()
    if isinstance(frames, Tensor) and frames.ndim != 4:
        raise ValueError(
            f"frames must have shape (T, C, H, W), got {tuple(frames.shape)}; "
            "write a batch one video at a time, and one image as image[None]"
        )
    if not isinstance(frames, Iterable):
        raise TypeError(f"frames must be a tensor or an iterable of frames, got {frames!r}")
    if playback.aspect != 1 and suffix not in WITH_ASPECT:
        frames = _with_square_pixels(frames, playback.aspect, path)
        playback = playback._replace(aspect=Fraction(1))
    if (stride := frame_stride(Path(path), playback.fps)) > 1 and not encoding.sheet:
        frames = _thinned(frames, stride, path, playback.fps)
        times = playback.times and [*playback.times[:-1:stride], playback.times[-1]]
        playback = playback._replace(fps=playback.fps / stride, times=times)
    if sound:
        writer = partial(writer, sound=sound)  # type: ignore[call-arg]
    pixels = _pixels(frames, encoding)
    with atomic_write(path, overwrite) as scratch:
        try:
            writer(
                scratch, as_sheet(pixels, *encoding.sheet) if encoding.sheet else pixels, playback
            )
        except (av.FFmpegError, EncoderError) as error:
            if isinstance(error, OSError):  # e.g. a full disk
                raise OSError(error.errno, error.strerror, str(path)) from error
            raise ValueError(f"cannot write {path} at this size and rate: {error}") from error


def frame_stride(path: Path, fps: Fraction) -> int:
    """Return ``n``, if a format that cannot play so fast gets only every ``n``-th frame."""
    return math.ceil(fps / MAX_ANIMATION_FPS.get(path.suffix.lower(), fps))


def _thinned(
    frames: Iterable[Tensor], stride: int, path: PathLike, fps: Fraction
) -> Iterator[Tensor]:
    for index, frame in enumerate(frames):
        if index == 1:
            warnings.warn(
                f"{path} cannot play {float(fps):g} frames a second, so one frame in {stride} is "
                "kept, in real time; .mp4 holds them all",
                stacklevel=1,
            )
        if index % stride == 0:
            yield frame


def _with_square_pixels(frames: Iterable[Any], aspect: Fraction, path: PathLike) -> Iterator[Any]:
    """Stretch one side, as a player would, to an even number of pixels."""
    for index, frame in enumerate(frames):
        if is_stored := isinstance(frame, av.VideoFrame):
            height, width = frame.height, frame.width
        else:
            height, width = (frame.luma if isinstance(frame, Planes) else frame).shape[-2:]
        if aspect > 1:
            width = 2 * round(width * aspect / 2)
        else:
            height = 2 * round(height / aspect / 2)
        if index == 0:
            check_pixels(height, width, f"{path} would have", "write .mp4 or .mov")
            warnings.warn(
                f"{path} is resampled to {width}x{height} square pixels; "
                f".mp4 and .mov keep the pixel aspect ratio of {aspect}",
                stacklevel=1,
            )
        if is_stored:
            yield frame.reformat(width, height, interpolation=ACCURATE)
        elif isinstance(frame, Planes):
            chroma = resampled(frame.chroma, (height // 2, width // 2))
            yield frame._replace(luma=resampled(frame.luma, (height, width)), chroma=chroma)
        else:
            yield resampled(frame, (height, width))


def writer_for(path: Path, encoding: Encoding = PLAIN) -> Writer:
    """Choose the writer by the suffix, and check that its format supports ``encoding``."""

    def require(suffixes: Iterable[str], what: str) -> None:
        if suffix not in suffixes:
            folder = ", or none for a folder of frames" if "" in suffixes else ""
            named = ", ".join(filter(None, suffixes))
            raise ValueError(
                f"cannot write {path}{what}: the suffix must be one of {named}{folder}"
            )

    suffix = path.suffix.lower()
    require([*MOVIES, *WRITERS], "")
    if not (deep_enough := [name for name in DEPTHS if encoding.bits in DEPTHS[name]]):
        raise ValueError(f"`bits` must be 8, 10, 12 or 16, got {encoding.bits!r}")
    require(deep_enough, f" at {encoding.bits} `bits`")
    if encoding.crf is not None:
        require([name for name, (_, codec) in MOVIES.items() if codec.max_crf], " with `crf`")
    if encoding.sheet:
        require(STILL_SUFFIXES, " as a `sheet`")
    if encoding.alpha:
        require(WITH_ALPHA, " with `alpha`")
    if suffix in WRITERS:
        return WRITERS[suffix] if encoding.one_palette else partial(write_gif, one_palette=False)
    container, codec = MOVIES[suffix]
    if suffix == ".mov" and (encoding.alpha or encoding.bits > 8):
        codec = PRORES
    if encoding.crf is not None:
        if codec is PRORES:
            raise ValueError(f"{path} is ProRes, with `alpha` or over 8 `bits`, and has no `crf`")
        if not 0 <= encoding.crf <= codec.max_crf:
            raise ValueError(f"`crf` must be 0 to {codec.max_crf} for {suffix}, got {encoding.crf}")
        codec = codec._replace(options=codec.options | {"crf": str(encoding.crf)})
    return partial(write_movie, container, codec, encoding.bits)


def _pixels(frames: Iterable[Any], encoding: Encoding) -> Iterator[Any]:
    """Check each frame, and yield it as integers ``(H, W[, 3 or 4])``. Planes pass through."""
    shape: tuple[int, ...] | None = None
    for index, frame in enumerate(frames):
        if isinstance(frame, Planes | av.VideoFrame):
            shape = ()
            yield frame
            continue
        name = f"frames[{index}]"
        check_tensor(frame, name, "C, H, W")
        check_channels_first(frame, name)
        if frame.ndim != 3 or len(frame) not in (1, 3, 4) or 0 in frame.shape:
            raise ValueError(
                f"{name} must be (C, H, W) with 1, 3 or 4 channels, got {tuple(frame.shape)}"
            )
        shape = shape or tuple(frame.shape)
        if frame.shape != shape:
            raise ValueError(f"{name} has shape {tuple(frame.shape)}, but frames[0] has {shape}")
        check_finite(frame, name)
        values = frame.detach()
        if encoding.alpha and len(values) != 4:
            raise ValueError(f"`alpha` keeps a fourth channel, but the frames have {len(values)}")
        if len(values) == 4 and not encoding.alpha:
            values = as_float(values).clamp(0, 1)
            values = values[:3] * values[3]
        yield quantised(values, encoding.bits)
    if shape is None:
        raise ValueError("frames is empty; there is nothing to write")

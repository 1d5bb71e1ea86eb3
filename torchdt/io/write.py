"""Writing frames to a video, an animation, a still or a folder."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from fractions import Fraction
from functools import partial
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from av.video.reformatter import VideoReformatter
from numpy.typing import NDArray
from PIL import GifImagePlugin, Image
from torch import Tensor

from torchdt.checks import check_channels_first, check_finite, check_tensor
from torchdt.io.files import PathLike, Playback, atomic_write
from torchdt.io.folders import STILL_SUFFIXES
from torchdt.io.movies import ACCURATE, plane_arrays
from torchdt.tensors import as_float, stored_as

Pixels = NDArray[np.uint8]
Writer = Callable[[Path, Iterator[Pixels], Playback], None]

# Suffix: container, codec and its options. Textures are all fine detail, so the quality is high.
H264 = "libx264", {"crf": "16", "preset": "veryfast", "tune": "grain"}
VP9 = "libvpx-vp9", {"crf": "20", "b": "0", "cpu-used": "5", "row-mt": "1", "lag-in-frames": "4"}
MOVIES = {
    ".mp4": ("mp4", *H264),
    ".mov": ("mov", *H264),
    ".webm": ("webm", *VP9),
    ".mkv": ("matroska", "ffv1", {}),
}
# Codes of ITU-T H.273 and FFmpeg: BT.709 for matrix, primaries and curve; limited range.
BT709 = LIMITED = 1
# Viewers slow a GIF down when its frames last under 0.02 s; Matroska counts in milliseconds.
MAX_GIF_FPS, MAX_FPS = 50, 1000
# What an encoder writes depends on its threads, so they are the same on every machine.
THREADS = 4
# Frames that may wait for the encoder.
AHEAD = 4


def write_video(
    path: PathLike,
    frames: Tensor | Iterable[Tensor],
    *,
    fps: float | Fraction = 25,
    overwrite: bool = False,
) -> None:
    """Write frames, a few at a time. The file appears only once it is whole.

    Args:
        path: Its suffix sets the format: ``.mp4``, ``.mov``, ``.webm``, lossless ``.mkv``,
            a looping ``.gif``, or a still such as ``.png``. No suffix gives a folder of PNGs.
        frames: ``(T, C, H, W)``, or an iterable of ``(C, H, W)``. Values are clamped to [0, 1] and
            rounded to 8 bits. ``C`` is 1 or 3; a fourth channel is alpha, laid over black.
        fps: Frames a second.
        overwrite: Replace an existing file, where the default raises ``FileExistsError``.
    """
    write_clip(path, frames, Playback(exact_rate(fps)), overwrite)


def write_clip(
    path: PathLike, frames: Tensor | Iterable[Tensor], playback: Playback, overwrite: bool
) -> None:
    """Write frames with a rate and a pixel aspect ratio."""
    writer = writer_for(Path(path))
    if isinstance(frames, Tensor) and frames.ndim != 4:
        raise ValueError(
            f"frames must have shape (T, C, H, W), got {tuple(frames.shape)}; "
            "write a batch one video at a time, and one image as image[None]"
        )
    if not isinstance(frames, Iterable):
        raise TypeError(f"frames must be a tensor or an iterable of frames, got {frames!r}")
    if playback.aspect != 1 and Path(path).suffix.lower() not in (".mp4", ".mov"):
        warnings.warn(
            f"the input's pixels are {playback.aspect} times as wide as high, which only .mp4 and "
            ".mov record; this file will look squeezed",
            stacklevel=2,
        )
    with atomic_write(path, overwrite) as scratch:
        writer(scratch, _pixels(frames), playback)


def exact_rate(fps: Any) -> Fraction:
    """Return a frame rate as a fraction."""
    if not isinstance(fps, Real):
        raise TypeError(f"fps must be a number, got {fps!r}")
    if not 1 / MAX_FPS <= float(fps) <= MAX_FPS:
        raise ValueError(f"fps must lie between {1 / MAX_FPS} and {MAX_FPS}, got {fps}")
    return Fraction(float(fps)).limit_denominator(1001)


def writer_for(path: Path) -> Writer:
    """Choose the writer by the suffix."""
    suffix = path.suffix.lower()
    if suffix in MOVIES:
        return partial(_write_movie, *MOVIES[suffix])
    if suffix in STILL_SUFFIXES:
        return partial(_write_still, suffix)
    if suffix in (".gif", ""):
        return _write_gif if suffix else _write_folder
    raise ValueError(
        f"cannot write {path}: the suffix must be one of "
        f"{', '.join([*MOVIES, '.gif', *STILL_SUFFIXES])}, or none for a folder of frames"
    )


def _pixels(frames: Iterable[Tensor]) -> Iterator[Pixels]:
    """Check each frame, and yield it as 8-bit ``(H, W)`` or ``(H, W, 3)``."""
    shape = None
    for index, frame in enumerate(frames):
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
        if len(values) == 4:
            values = as_float(values).clamp(0, 1)
            values = values[:3] * values[3]
        if values.dtype != torch.uint8:
            values = stored_as(as_float(values), torch.uint8)
        planes = values.cpu().numpy()
        yield planes.transpose(1, 2, 0) if len(planes) == 3 else planes[0]
    if shape is None:
        raise ValueError("frames is empty; there is nothing to write")


def _write_movie(
    container_name: str,
    codec: str,
    options: dict[str, str],
    path: Path,
    frames: Iterator[Pixels],
    playback: Playback,
) -> None:
    first = next(frames)
    height, width = first.shape[:2]
    if codec == "ffv1":
        layout = "bgr0" if first.ndim == 3 else "gray"
    elif codec == "libx264" and (height % 2 or width % 2):
        layout = "yuv444p"  # H.264 halves the colour planes at even sizes only
        warnings.warn(
            f"some players refuse H.264 at an odd size such as {width}x{height}; "
            "an even size or .webm plays everywhere",
            stacklevel=4,
        )
    else:
        layout = "yuv420p"
    colour: dict[str, Any] = {}
    try:
        with av.open(f"file:{path}", "w", format=container_name) as container:
            stream: Any = container.add_stream(codec, rate=playback.fps, options=options)
            encoder = stream.codec_context
            encoder.width, encoder.height, encoder.pix_fmt = width, height, layout
            encoder.sample_aspect_ratio = playback.aspect
            encoder.thread_type, encoder.thread_count = "AUTO", THREADS
            if layout.startswith("yuv"):
                encoder.colorspace = encoder.color_primaries = encoder.color_trc = BT709
                encoder.color_range = LIMITED
                colour = {"dst_colorspace": "ITU709", "dst_color_range": "MPEG"}
            reformatter = VideoReformatter()

            def encode(frame: av.VideoFrame) -> None:
                converted = reformatter.reformat(
                    frame, format=layout, interpolation=ACCURATE, **colour
                )
                container.mux(stream.encode(converted))

            # One thread converts and encodes, while this one makes the next frames.
            with ThreadPoolExecutor(1) as pool:
                pending: deque[Future[None]] = deque()
                for index, pixels in enumerate(chain([first], frames)):
                    frame = _video_frame(pixels, grey=layout == "gray")
                    frame.pts = index
                    pending.append(pool.submit(encode, frame))
                    if len(pending) > AHEAD:
                        pending.popleft().result()
                for future in pending:
                    future.result()
            container.mux(stream.encode())
    except av.FFmpegError as error:
        if isinstance(error, OSError):  # a full disk, say
            raise
        raise ValueError(f"{codec} cannot write {width}x{height} frames: {error}") from error


def _video_frame(pixels: Pixels, *, grey: bool) -> av.VideoFrame:
    """Copy pixels into a frame of planes, which FFmpeg converts fastest."""
    frame = av.VideoFrame(pixels.shape[1], pixels.shape[0], "gray" if grey else "gbrp")
    for plane, channel in zip(plane_arrays(frame), (1, 2, 0), strict=False):
        plane[:] = pixels if pixels.ndim == 2 else pixels[..., channel]
    return frame


def _write_gif(path: Path, frames: Iterator[Pixels], playback: Playback) -> None:
    # Frame by frame, because Pillow's `save_all` holds the whole animation.
    if playback.fps > MAX_GIF_FPS:
        raise ValueError(
            f"fps is {float(playback.fps):g}, but a GIF plays at most {MAX_GIF_FPS} frames a "
            "second; lower it (--fps 50 on the command line), or write .mp4"
        )
    with path.open("wb") as file:
        for index, pixels in enumerate(frames):
            image = Image.fromarray(pixels).convert("RGB").quantize()
            if index == 0:
                file.writelines(GifImagePlugin.getheader(image.copy(), info={"loop": 0})[0])
            # Delays are whole hundredths: rounding the times keeps the total right.
            begin, end = (math.floor(100 * i / playback.fps + 0.5) for i in (index, index + 1))
            delay = 10 * (end - begin)
            file.writelines(GifImagePlugin.getdata(image, duration=delay, include_color_table=True))
        file.write(b";")


def _write_still(suffix: str, path: Path, frames: Iterator[Pixels], playback: Playback) -> None:
    image = Image.fromarray(next(frames))
    if next(frames, None) is not None:
        raise ValueError(f"a {suffix} file holds one frame, but more came; write .mp4 or .gif")
    kind = Image.registered_extensions()[suffix]
    options: dict[str, Any] = {"JPEG": {"quality": 95}, "WEBP": {"lossless": True}}
    image.save(path, kind, **options.get(kind, {}))


def _write_folder(path: Path, frames: Iterator[Pixels], playback: Playback) -> None:
    path.mkdir()
    for index, pixels in enumerate(frames):
        Image.fromarray(pixels).save(path / f"{index:05d}.png")

"""Encoding video with PyAV."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import av
import torch
from av.video.reformatter import VideoReformatter
from numpy.typing import NDArray

from torchdt.analysis.clip import Playback
from torchdt.io.background import Background
from torchdt.io.ffmpeg import ACCURATE, planar_frame
from torchdt.io.sound.tracks import Track
from torchdt.io.yuv import TO_BT709, Planes
from torchdt.ops.alpha import bleed_colours
from torchdt.tensors import stored_as


class Codec(NamedTuple):
    """An encoder, its options, and its pixel formats for grey, colour and transparent frames."""

    name: str
    options: dict[str, str]
    layouts: tuple[str, str, str]


# The quality settings are high, because textures consist of fine detail.
# Without `cpu-independent`, x264's output varies from run to run on a CPU with AVX-512.
H264 = Codec(
    "libx264",
    {"crf": "16", "preset": "veryfast", "tune": "grain", "x264-params": "cpu-independent=1"},
    ("yuv420p", "yuv420p", ""),
)
VP9 = Codec(
    "libvpx-vp9",
    {"crf": "20", "b": "0", "cpu-used": "5", "row-mt": "1", "lag-in-frames": "4"},
    ("yuv420p", "yuv420p", "yuva420p"),
)
PRORES = Codec("prores_ks", {"profile": "4444"}, ("", "", "yuva444p10le"))
FFV1 = Codec("ffv1", {}, ("gray", "bgr0", "bgra"))
APNG = Codec("apng", {"pred": "paeth"}, ("gray", "rgb24", "rgba"))
# Puts the index at the start of the file, so that a browser can play while it downloads.
FASTSTART = {"movflags": "+faststart"}
# For APNG, 0 plays means an infinite loop.
CONTAINER_OPTIONS = {"mp4": FASTSTART, "mov": FASTSTART, "apng": {"plays": "0"}}
BT709 = 1  # ITU-T H.273 code, for the matrix, the primaries and the transfer function
LIMITED_RANGE = 1  # FFmpeg's code
UNEVEN_TICK = Fraction(1, 90_000)  # seconds; the unit of timestamps at a variable rate
# Fixed, because an encoder's output depends on its thread count.
THREADS = 4


def write_movie(
    container_name: str,
    codec: Codec,
    path: Path,
    frames: Iterator[NDArray[Any] | Planes],
    playback: Playback,
    sound: Track | None = None,
) -> None:
    """Convert and encode on a background thread, while the caller's produces the next frames."""
    first = next(frames)
    height, width, *channels = first.luma.shape[1:] if isinstance(first, Planes) else first.shape
    layout = codec.layouts[channels[0] - 2 if channels else 0]
    if codec is H264 and (height % 2 or width % 2):
        layout = "yuv444p"  # 4:2:0 chroma subsampling needs an even size
        warnings.warn(
            f"some players refuse H.264 at an odd size such as {width}x{height}; "
            "an even size or .webm plays everywhere",
            stacklevel=4,
        )
    colour: dict[str, Any] = {}
    options = CONTAINER_OPTIONS.get(container_name, {})
    with (
        av.open(f"file:{path}", "w", container_name, container_options=options) as container,
        ExitStack() as stack,
    ):
        stream: Any = container.add_stream(codec.name, rate=playback.fps, options=codec.options)
        encoder = stream.codec_context
        encoder.width, encoder.height, encoder.pix_fmt = width, height, layout
        encoder.sample_aspect_ratio = playback.aspect
        tick = encoder.time_base = UNEVEN_TICK if playback.times else 1 / playback.fps
        encoder.thread_type, encoder.thread_count = "AUTO", THREADS
        if layout.startswith("yuv"):
            encoder.colorspace = encoder.color_primaries = encoder.color_trc = BT709
            encoder.color_range = LIMITED_RANGE
            colour = TO_BT709
        reformatter = VideoReformatter()
        sound_packets = stack.enter_context(sound(container)) if sound else iter(())
        sound_time = Fraction(-1)

        def encode(frame: av.VideoFrame) -> None:
            nonlocal sound_time
            while sound_time < (frame.pts or 0) * tick and (packet := next(sound_packets, None)):
                sound_time = packet.pts * packet.time_base
                container.mux(packet)
            if frame.format.name != layout:
                frame = reformatter.reformat(frame, format=layout, interpolation=ACCURATE, **colour)
            container.mux(stream.encode(frame))

        with Background() as background:
            for index, pixels in enumerate(chain([first], frames)):
                frame = _as_frame(pixels, layout)
                frame.pts = round(playback.times[index] / tick) if playback.times else index
                background.submit(encode, frame)
        for packet in chain(stream.encode(), sound_packets):
            container.mux(packet)


def _as_frame(pixels: Any, layout: str) -> av.VideoFrame:
    if isinstance(pixels, Planes):
        return pixels.as_frame()
    is_lossy = layout.startswith("yuv")
    return planar_frame(bleed_if_transparent(pixels) if is_lossy else pixels, grey=layout == "gray")


def bleed_if_transparent(pixels: NDArray[Any]) -> NDArray[Any]:
    """Extend visible colours into transparent pixels, since a lossy codec mixes the two."""
    if pixels.shape[2:] != (4,):
        return pixels
    frame = bleed_colours(torch.from_numpy(pixels).permute(2, 0, 1))
    return stored_as(frame, torch.uint8).permute(1, 2, 0).numpy()

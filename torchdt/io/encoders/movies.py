"""Encoding video with PyAV."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import av
from av.video.reformatter import VideoReformatter
from numpy.typing import NDArray

from torchdt.analysis.clip import Playback
from torchdt.io.background import Background
from torchdt.io.decoders.frame import to_tensor
from torchdt.io.encoders.stills import quantised
from torchdt.io.ffmpeg import ACCURATE, PNG_LAYOUTS, packed_frame, planar_frame
from torchdt.io.sound.tracks import Track
from torchdt.io.yuv import SITINGS, TO_BT709, Planes, siting_filter
from torchdt.ops.alpha import bleed_colours


class Codec(NamedTuple):
    """An encoder and its options."""

    name: str
    options: dict[str, str]
    layouts: dict[int, tuple[str, str, str]]
    """At each bit depth, its pixel formats for grey, colour and transparent frames."""
    max_crf: int = 0


# The quality settings are high, because textures consist of fine detail.
# Without `cpu-independent`, x264's output varies from run to run on a CPU with AVX-512.
H264 = Codec(
    "libx264",
    {"crf": "16", "preset": "veryfast", "tune": "grain", "x264-params": "cpu-independent=1"},
    {8: ("yuv420p", "yuv420p", ""), 10: ("yuv420p10le", "yuv420p10le", "")},
    max_crf=51,
)
VP9 = Codec(
    "libvpx-vp9",
    {"crf": "20", "b": "0", "cpu-used": "5", "row-mt": "1", "lag-in-frames": "4"},
    {8: ("yuv420p", "yuv420p", "yuva420p")},
    max_crf=63,
)
# The pixel format selects ProRes 422 HQ or 4444.
_PRORES = "yuv422p10le", "yuv422p10le", "yuva444p10le"
PRORES = Codec("prores_ks", {}, dict.fromkeys((8, 10), _PRORES))
_DEEP_RGB = {n: (f"gray{n}le", f"gbrp{n}le", f"gbrap{n}le") for n in (10, 12, 16)}
FFV1 = Codec("ffv1", {}, {8: ("gray", "bgr0", "bgra"), **_DEEP_RGB})
APNG = Codec("apng", {"pred": "paeth"}, PNG_LAYOUTS)
# Puts the index at the start of the file, so that a browser can play while it downloads.
FASTSTART = {"movflags": "+faststart"}
# For APNG, 0 plays means an infinite loop.
CONTAINER_OPTIONS = {"mp4": FASTSTART, "mov": FASTSTART, "apng": {"plays": "0"}}
BT709 = 1  # ITU-T H.273 code, for the matrix, the primaries and the transfer function
LIMITED_RANGE = 1  # FFmpeg's code
MAX_TICKS = 90_000  # per second, as in MPEG
# Fixed, because an encoder's output depends on its thread count.
THREADS = 4


def write_movie(
    container_name: str,
    codec: Codec,
    bits: int,
    path: Path,
    frames: Iterator[NDArray[Any] | Planes | av.VideoFrame],
    playback: Playback,
    sound: Track | None = None,
) -> None:
    """Convert and encode on a background thread, while the caller's produces the next frames."""
    is_lossy = codec.layouts[bits][1].startswith("yuv")
    first = _as_frame(pixels := next(frames), is_lossy)
    height, width, layout = first.height, first.width, _layout(codec, bits, first.format)
    if codec.name == H264.name and (height % 2 or width % 2):
        layout = re.sub("42.", "444", layout)  # chroma subsampling needs an even size
        warnings.warn(
            f"some players refuse H.264 at an odd size such as {width}x{height}; "
            "an even size or .webm plays everywhere",
            stacklevel=4,
        )
    is_converted = layout.startswith("yuv") and not first.format.name.startswith("yuv")
    colour = TO_BT709 if is_converted else {}
    # The decoder of VP9's alpha is not given the container's tag, and assumes the centre.
    siting = "center" if layout == "yuva420p" else SITINGS[0]
    siting = pixels.siting if isinstance(pixels, Planes) else siting
    sited = siting_filter(siting, first)
    options, times = dict(CONTAINER_OPTIONS.get(container_name, {})), playback.times
    ticks = times and min(MAX_TICKS, math.lcm(*(time.denominator for time in times)))
    if times and container_name == "apng":
        options["final_delay"] = str((times[-1] - times[-2]).limit_denominator(1000))
    with (
        av.open(f"file:{path}", "w", container_name, container_options=options) as container,
        ExitStack() as stack,
    ):
        stream: Any = container.add_stream(codec.name, rate=playback.fps, options={**codec.options})
        encoder = stream.codec_context
        encoder.width, encoder.height, encoder.pix_fmt = width, height, layout
        encoder.sample_aspect_ratio = playback.aspect
        tick = encoder.time_base = Fraction(1, ticks) if ticks else 1 / playback.fps
        encoder.thread_type, encoder.thread_count = "AUTO", THREADS
        if times and len({b - a for a, b in pairwise(times)}) > 1:
            encoder.max_b_frames = 0  # MP4 stores durations in the order of decoding
        if layout.startswith("yuv"):
            encoder.colorspace = encoder.color_primaries = encoder.color_trc = BT709
            encoder.color_range = LIMITED_RANGE
            encoder.options["chroma_sample_location"] = siting
        reformatter = VideoReformatter()
        sound_packets = stack.enter_context(sound(container)) if sound else iter(())
        sound_time, durations = Fraction(-1), dict[int, int]()

        def mux(packets: list[Any]) -> None:
            for packet in packets:
                packet.duration = durations.pop(packet.pts, 0)
                container.mux(packet)

        def encode(frame: av.VideoFrame) -> None:
            nonlocal sound_time
            while sound_time < (frame.pts or 0) * tick and (packet := next(sound_packets, None)):
                sound_time = packet.pts * packet.time_base
                container.mux(packet)
            if frame.format.name != layout:
                frame = reformatter.reformat(frame, format=layout, interpolation=ACCURATE, **colour)
            mux(stream.encode(frame))

        with Background() as background:
            for index, image in enumerate(chain([first], frames)):
                (frame,) = sited(_as_frame(image, is_lossy))
                start, end = (round(playback.time(index + n) / tick) for n in (0, 1))
                frame.time_base, frame.pts, durations[start] = tick, start, end - start
                background.submit(encode, frame)
        mux(stream.encode())
        container.mux(sound_packets)  # type: ignore[arg-type]


def _layout(codec: Codec, bits: int, own: av.VideoFormat) -> str:
    """Choose the pixel format. YUV keeps its subsampling, if the encoder has that."""
    layout = codec.layouts[bits][max(0, len(own.components) - 2)]
    depth = av.VideoFormat(layout).components[0].bits
    alike = own.name.partition("p")[0] + ("p" if depth == 8 else f"p{depth}le")
    known = [form.name for form in av.Codec(codec.name, "w").video_formats or ()]
    return alike if own.name.startswith("yuv") and alike in known else layout


def _as_frame(pixels: Any, is_lossy: bool) -> av.VideoFrame:
    if isinstance(pixels, av.VideoFrame):
        return pixels
    if isinstance(pixels, Planes):
        return pixels.as_frame()
    pixels = bleed_if_transparent(pixels) if is_lossy else pixels
    if pixels.itemsize > 1:
        return packed_frame(pixels)
    return planar_frame(pixels, grey=pixels.ndim == 2 and not is_lossy)


def bleed_if_transparent(pixels: NDArray[Any]) -> NDArray[Any]:
    """Extend visible colours into transparent pixels, since a lossy codec mixes the two."""
    if pixels.shape[2:] != (4,):
        return pixels
    return quantised(bleed_colours(to_tensor(pixels, alpha=True)), 8 * pixels.itemsize)

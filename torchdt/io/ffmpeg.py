"""Converting between arrays and PyAV's frames, and running FFmpeg's filters."""

from contextlib import suppress
from fractions import Fraction
from typing import Any

import av
import numpy as np
from av.filter import Graph
from av.filter.context import FilterContext
from av.video.reformatter import Interpolation
from numpy.typing import NDArray

# FFmpeg's defaults trade a few levels of accuracy for speed.
ACCURATE = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
# At each bit depth, the pixel formats for grey, colour and transparent frames.
PNG_LAYOUTS = {8: ("gray", "rgb24", "rgba"), 16: ("gray16be", "rgb48be", "rgba64be")}


def plane_arrays(frame: av.VideoFrame) -> list[NDArray[Any]]:
    """View the planes of a frame, of bytes or of little-endian words, as arrays ``(H, W)``."""
    dtype = "<u2" if frame.format.components[0].bits > 8 else "u1"
    return [
        np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1)[:, : plane.width]
        for plane in frame.planes
    ]


def planar_frame(pixels: NDArray[Any], *, grey: bool = False) -> av.VideoFrame:
    """Copy bytes ``(H, W[, 3 or 4])`` into a frame of planes, which FFmpeg converts fastest."""
    layout = "gray" if grey else "gbrap" if pixels.shape[2:] == (4,) else "gbrp"
    frame = av.VideoFrame(pixels.shape[1], pixels.shape[0], layout)
    for plane, channel in zip(plane_arrays(frame), (1, 2, 0, 3), strict=False):
        plane[:] = pixels if pixels.ndim == 2 else pixels[..., channel]
    return frame


def packed_frame(pixels: NDArray[Any]) -> av.VideoFrame:
    """Copy ``(H, W[, 3 or 4])`` of 8 or 16 bits into a frame laid out as PNG's are."""
    grey, colour, transparent = PNG_LAYOUTS[8 * pixels.itemsize]
    layout = {1: grey, 3: colour, 4: transparent}[np.atleast_3d(pixels).shape[2]]
    return av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), layout)


class Filter:
    """One of FFmpeg's filters. It has one input for each example frame, in that frame's format."""

    def __init__(self, name: str, options: str, *examples: av.VideoFrame) -> None:
        self._graph = Graph()
        # Only the garbage collector frees a graph. A forked process would wait for its threads.
        self._graph.threads = 1
        self.inputs = [self._input(example) for example in examples]
        node, self._sink = self._graph.add(name, options), self._graph.add("buffersink")
        for index, source in enumerate(self.inputs):
            source.link_to(node, 0, index)
        node.link_to(self._sink)
        self._graph.configure()

    def __call__(self, frame: av.VideoFrame | None) -> list[av.VideoFrame]:
        """Feed the first input a frame, or its end, and return the frames that are ready."""
        self.inputs[0].push(frame)
        ready: list[Any] = []
        with suppress(av.BlockingIOError, av.EOFError):
            while True:
                ready.append(self._sink.pull())
        return ready

    def _input(self, frame: av.VideoFrame) -> FilterContext:
        return self._graph.add(
            "buffer",
            video_size=f"{frame.width}x{frame.height}",
            pix_fmt=frame.format.name,
            time_base=str(frame.time_base or Fraction(1, 100)),
            colorspace=str(frame.colorspace),
            range=str(frame.color_range),
            pixel_aspect="1",
        )

"""A movie's frames in their own code values, with no conversion of range, matrix or transfer.

Subsampled chroma is repeated on reading and averaged on writing, which gives it back exactly.
"""

from typing import Any

import av
import numpy as np
import torch
from av.video.reformatter import Colorspace, VideoReformatter
from numpy.typing import NDArray
from torch import Tensor

from torchdt.io.decoders.colour import UNSPECIFIED
from torchdt.io.decoders.frame import Frame, upright
from torchdt.io.decoders.to_srgb import Picture
from torchdt.io.ffmpeg import plane_arrays
from torchdt.io.yuv import siting_of

# FFmpeg's names, by the rows and columns of pixels that share a chroma sample.
SUBSAMPLING = {(1, 1): 444, (1, 2): 422, (2, 2): 420, (2, 1): 440, (1, 4): 411, (4, 4): 410}
GUESSED_MATRICES = {Colorspace.ITU709: 1, Colorspace.ITU601: 6}  # codes of ITU-T H.273


class CodeValues:
    """Converts between a movie's frames and upright arrays of their code values.

    Args:
        first: The movie's first frame.
        alpha: Whether to keep its alpha plane.
        is_reframed: Whether the pixels are moved or scaled before they are written.
        is_lossless: Whether the encoder is. Reframed pixels then each keep their own chroma.
    """

    def __init__(self, first: Picture, alpha: bool, is_reframed: bool, is_lossless: bool) -> None:
        self.first, self.bits, self._reformatter = first, max(8, first.bits), VideoReformatter()
        frame, form = first.frame, first.frame.format
        self.is_yuv = not (first.is_grey or form.is_rgb)
        self.tags = {"color_primaries": first.space.primaries, "color_trc": first.space.transfer}
        if not form.is_rgb:
            self.tags |= {"colorspace": frame.colorspace, "color_range": frame.color_range}
        if is_reframed and self.is_yuv and first.yuv_matrix:  # another size gets another guess
            self.tags["colorspace"] = GUESSED_MATRICES[first.yuv_matrix]

        self._cell = 4 // form.chroma_height(4), 4 // form.chroma_width(4)
        self._written_cell = (1, 1) if is_reframed and is_lossless else self._cell
        self._alpha = alpha

    def read(self, frame: Frame) -> NDArray[Any]:
        """Return ``(H, W, C)``. Values of over 8 bits are shifted to span 16."""
        decoded, layout = frame.origin.frame, self._layout(self._cell)
        if decoded.format.name.replace("yuvj", "yuv") != layout:
            decoded = self._reformatter.reformat(decoded, format=layout)
        planes = _components(decoded)
        values = np.empty((len(planes), decoded.height, decoded.width), planes[0].dtype)
        for full, plane in zip(values, planes, strict=True):
            for part in _phases(full, (1, 1) if plane.shape == full.shape else self._cell):
                part[:] = plane[: part.shape[0], : part.shape[1]]
        if self.bits > 8:
            values <<= 16 - self.bits
        return frame.origin.as_shown(values.transpose(1, 2, 0))

    def frame_of(self, image: Tensor) -> av.VideoFrame:
        """Undo :meth:`read`, given its values as bytes or floats ``(C, H, W)``."""
        if image.dtype != torch.uint8:
            white = 255 if self.bits == 8 else 65535 / 2 ** (16 - self.bits)
            image = (image * white).round_().clamp_(0, 2**self.bits - 1)
        values = as_stored(image.cpu().numpy().transpose(1, 2, 0), self.first.orientation)
        values = values.transpose(2, 0, 1)
        frame = av.VideoFrame(values.shape[2], values.shape[1], self._layout(self._written_cell))
        for full, plane in zip(values, _components(frame), strict=True):
            plane[:] = full if plane.shape == full.shape else _averaged(full, self._written_cell)
        for name, value in self.tags.items():
            setattr(frame, name, value)
        return frame

    def describe(self, stream: av.VideoStream) -> None:
        """Give an output stream the colour tags and the rotation."""
        encoder: Any = stream.codec_context
        is_converted = encoder.pix_fmt.startswith("yuv") and not self.is_yuv
        for name, value in self.tags.items():
            if value != UNSPECIFIED or not is_converted:
                setattr(encoder, name, value)
        if self.is_yuv and self._written_cell != (1, 1):
            encoder.options["chroma_sample_location"] = siting_of(self.first.frame)
        if self.first.display_matrix:
            stream.set_display_matrix(np.frombuffer(self.first.display_matrix, np.int32).tolist())

    def _layout(self, cell: tuple[int, int]) -> str:
        alpha, depth = "a" * self._alpha, f"{self.bits}le" * (self.bits > 8)
        if self.is_yuv:
            return f"yuv{alpha}{SUBSAMPLING[cell]}p{depth}"
        return f"gray{depth}" if self.first.is_grey else f"gbr{alpha}p{depth}"


def as_stored(array: NDArray[Any], orientation: int | None) -> NDArray[Any]:
    """Undo ``upright``. Every orientation is its own inverse, but for the quarter turns."""
    return upright(array, {6: 8, 8: 6}.get(orientation or 1, orientation))


def _components(frame: av.VideoFrame) -> list[NDArray[Any]]:
    """View the planes in the order RGBA, or YUVA."""
    planes = plane_arrays(frame)
    return [planes[component.plane] for component in frame.format.components]


def _phases(plane: NDArray[Any], cell: tuple[int, int]) -> list[NDArray[Any]]:
    """View the pixels at each place within a cell."""
    return [plane[y :: cell[0], x :: cell[1]] for y, x in np.ndindex(cell)]


def _averaged(plane: NDArray[Any], cell: tuple[int, int]) -> NDArray[Any]:
    padding = [(0, -length % side) for length, side in zip(plane.shape, cell, strict=True)]
    phases = _phases(np.pad(plane, padding, "edge"), cell)
    total = sum(phases[1:], phases[0].astype(np.int32))
    return (total + len(phases) // 2) // len(phases)

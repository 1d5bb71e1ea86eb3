"""Converting a frame that FFmpeg has decoded to upright sRGB."""

from collections.abc import Callable
from threading import Lock
from typing import Any

import av
import numpy as np
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter
from numpy.typing import NDArray

from torchdt.io.decoders.boxes import Crop
from torchdt.io.decoders.colour import UNSPECIFIED, ColourSpace
from torchdt.io.decoders.frame import upright
from torchdt.io.ffmpeg import ACCURATE, plane_arrays


class Picture:
    """A decoded frame, and how it is to be shown. Several threads may convert it."""

    def __init__(
        self,
        frame: av.VideoFrame,
        space: ColourSpace,
        crop: Crop,
        floats: Callable[[], NDArray[Any]] | None,
    ) -> None:
        self.frame, self.space, self.crop = frame, space, crop
        self.floats = floats
        """Converts a frame of floats, which FFmpeg would clip and round."""
        components = frame.format.components
        self.bits = components[0].bits
        self.has_alpha = frame.format.has_palette or any(part.is_alpha for part in components)
        self.is_grey = len(components) <= 2 and not frame.format.has_palette
        matrix = frame.side_data.get("DISPLAYMATRIX")
        self.display_matrix = None if matrix is None else bytes(matrix)
        self.orientation = _orientation(self.display_matrix) if self.display_matrix else 1
        self.yuv_matrix = None
        if frame.colorspace == UNSPECIFIED:  # players guess it from the size
            high_definition = frame.width >= 1280 or frame.height > 576
            self.yuv_matrix = Colorspace.ITU709 if high_definition else Colorspace.ITU601
        self.is_encoder_ready = (
            frame.format.name == "yuv420p"
            and Colorspace.ITU709 in (frame.colorspace, self.yuv_matrix)
            and frame.color_range != ColorRange.JPEG
            and not (space.is_tagged or space.profile or self.display_matrix or any(crop))
            and frame.width % 2 == frame.height % 2 == 0
        )
        # PyAV overwrites the frame's colour tags while it converts, and then restores them.
        self._tags_lock = Lock()

    def array(self, reformatter: VideoReformatter, side: int | None = None) -> NDArray[Any]:
        """Return ``(H, W[, C])``, or a thumbnail whose shorter side is at most ``side`` pixels."""
        if self.floats:
            return self.as_shown(self.floats())
        frame, layout = self.frame, self._pixel_format()
        shorter = min(self.upright_size((frame.height, frame.width)))
        factor = 1 if side is None else min(1, side / shorter)
        size = round(frame.width * factor), round(frame.height * factor)
        # Unscaled, FFmpeg's fast conversion may leave the last columns uninitialised.
        is_scaled = size != (frame.width, frame.height)
        with self._tags_lock:
            converted = reformatter.reformat(
                frame,
                *size,
                layout,
                src_colorspace=self.yuv_matrix,
                dst_color_range="JPEG",
                interpolation=Interpolation.AREA if is_scaled else ACCURATE,
            )
        array: NDArray[Any]
        if layout == "gbrp":
            green, blue, red = plane_arrays(converted)
            array = np.stack([red, green, blue]).transpose(1, 2, 0)
        else:
            array = converted.to_ndarray()
        if layout.startswith("gray") and frame.color_range == ColorRange.MPEG:
            array = _full_range(array, self.bits)
        array = array[..., [0, 3]] if self.is_grey and self.has_alpha else array
        return self.as_shown(self.space.to_srgb(array), factor)

    def as_shown(self, array: NDArray[Any], factor: float = 1) -> NDArray[Any]:
        """Crop ``(H, W[, C])``, and turn it upright."""
        top, bottom, left, right = (int(border * factor) for border in self.crop)
        height, width = array.shape[:2]
        if top + bottom < height and left + right < width:  # a later frame may be smaller
            array = array[top : height - bottom, left : width - right]
        return upright(array, self.orientation)

    def upright_size(self, size: tuple[int, int]) -> tuple[int, int]:
        """Return the ``(H, W)`` at which a stored size is shown."""
        height, width = self.as_shown(np.broadcast_to(0, size)).shape
        return height, width

    def _pixel_format(self) -> str:
        if self.bits > 8:
            return "rgba64le" if self.has_alpha else "gray16le" if self.is_grey else "rgb48le"
        # Planar RGB converts several times faster than packed.
        return "rgba" if self.has_alpha else "gray" if self.is_grey else "gbrp"


def _full_range(grey: NDArray[Any], bits: int) -> NDArray[Any]:
    """Stretch 16–235 to black and white. FFmpeg converts all grey as if it had the full range."""
    peak = np.iinfo(grey.dtype).max
    black, white = (level * 2 ** (bits - 8) / (2**bits - 1) * peak for level in (16, 235))
    table = np.interp(np.arange(peak + 1), (black, white), (0, peak))
    return table.round().astype(grey.dtype).take(grey)


def _orientation(display_matrix: bytes) -> int:
    """Return it as EXIF would: rotation by right angles, and the mirror that front cameras add."""
    # A stored pixel (x, y) is shown at (ax + cy, bx + dy).
    a, b, _, c, d = np.frombuffer(display_matrix, np.int32)[:5].tolist()
    first, across, down = (5, c, b) if abs(b) > abs(a) else (1, a, d)
    return first + (2 + (across >= 0) if down < 0 else across < 0)

"""Frames in the form that lossy encoders take: BT.709, in limited range, with 4:2:0 chroma."""

from typing import Any, NamedTuple, Self

import av
import numpy as np
import torch
from torch import Tensor

from torchdt.io.ffmpeg import Filter, plane_arrays

TO_BT709: dict[str, Any] = {"dst_colorspace": "ITU709", "dst_color_range": "MPEG"}
# The change of Y, U and V for a change of R, G and B.
FROM_RGB = torch.tensor(
    [[0.2126, 0.7152, 0.0722], [-0.1146, -0.3854, 0.5], [0.5, -0.4542, -0.0458]], device="cpu"
) * torch.tensor([[219 / 255], [224 / 255], [224 / 255]], device="cpu")
# Where a chroma sample lies among its four pixels. Players that ignore the tag assume the first.
SITINGS = "left", "center", "topleft"


class Planes(NamedTuple):
    """Bytes: luma ``(..., 1, H, W)``, and chroma ``(..., 2, H / 2, W / 2)``."""

    luma: Tensor
    chroma: Tensor
    siting: str = SITINGS[0]

    @classmethod
    def in_place_of(cls, clip: Tensor) -> Self:
        """Return planes, still to be filled, in the memory of RGB bytes ``(T, 3, H, W)``."""
        frames, _, height, width = clip.shape
        luma, chroma, _ = clip.view(3, -1)
        return cls(
            luma.view(frames, 1, height, width),
            chroma[: len(chroma) // 2].view(frames, 2, height // 2, width // 2),
        )

    def put(self, index: int, frame: av.VideoFrame) -> None:
        luma, chroma = (planes.numpy()[index] for planes in (self.luma, self.chroma))
        luma[0], chroma[0], chroma[1] = plane_arrays(frame)

    def as_frame(self) -> av.VideoFrame:
        frame = av.VideoFrame(self.luma.shape[-1], self.luma.shape[-2], "yuv420p")
        for target, plane in zip(plane_arrays(frame), [*self.luma, *self.chroma], strict=True):
            target[:] = plane.numpy()
        return frame


def siting_filter(siting: str, example: av.VideoFrame) -> Filter:
    """Return a filter that tags frames, so that a conversion from or to 4:2:0 uses ``siting``."""
    return Filter("setparams", f"chroma_location={siting}", example)


def siting_of(frame: av.VideoFrame) -> str:
    """Return a frame's siting. PyAV hides the tag, so find the one that converts alike."""
    probe = frame.reformat(7, 7, "yuv420p", threads=1)  # a new frame with the same tags
    plane_arrays(probe)[1][:] = 255 * np.eye(4)

    def full(frame: av.VideoFrame) -> bytes:
        return frame.to_ndarray(format="yuv444p", threads=1).tobytes()

    alike = (name for name in SITINGS if full(*siting_filter(name, probe)(probe)) == full(probe))
    return next(alike, SITINGS[0])

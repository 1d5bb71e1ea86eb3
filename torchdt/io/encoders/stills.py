"""Writing a single image, a folder of images, or a sprite sheet."""

import struct
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from torchdt.analysis.clip import Playback
from torchdt.io.encoders import EncoderError
from torchdt.tensors import as_float, stored_as

# `exact` keeps the colours of transparent pixels, which a GPU's texture filtering blends in.
OPTIONS: dict[str, dict[str, Any]] = {
    "AVIF": {"quality": 90},
    "JPEG": {"quality": 95},
    "WEBP": {"lossless": True, "exact": True},
}
# Pixels: the largest texture side that GPUs commonly support.
MAX_SHEET_SIDE = 16384


def quantised(frame: Tensor, bits: int) -> NDArray[Any]:
    """Turn ``(C, H, W)`` into ``(H, W[, C])``: bytes, or for more bits 16-bit integers."""
    if bits > 8:
        planes = as_float(frame).clamp(0, 1).mul_(65535).round_().cpu().numpy().astype(np.uint16)
    else:
        frame = frame if frame.dtype == torch.uint8 else as_float(frame)
        planes = stored_as(frame, torch.uint8).cpu().numpy()
    return planes[0] if len(planes) == 1 else planes.transpose(1, 2, 0)


def write_still(suffix: str, path: Path, frames: Iterator[NDArray[Any]], _: Playback) -> None:
    pixels = next(frames)
    if next(frames, None) is not None:
        raise ValueError(f"a {suffix} file holds one frame, but got several; write .mp4 or .gif")
    path.write_bytes(image_bytes(pixels, suffix))


def write_folder(path: Path, frames: Iterator[NDArray[Any]], _: Playback) -> None:
    path.mkdir()
    for index, pixels in enumerate(frames):
        (path / f"{index:05d}.png").write_bytes(image_bytes(pixels, ".png"))


def as_sheet(frames: Iterator[NDArray[Any]], rows: int, columns: int) -> Iterator[NDArray[Any]]:
    """Yield one image that holds the frames in a grid, in row-major order."""
    for index, pixels in zip(range(rows * columns), frames, strict=True):
        height, width = pixels.shape[:2]
        if index == 0:
            if max(rows * height, columns * width) > MAX_SHEET_SIDE:
                raise ValueError(
                    f"the sheet would be {columns * width}x{rows * height}, over the limit of "
                    f"{MAX_SHEET_SIDE:,} pixels per side; lower `sheet`, or each frame's `size`"
                )
            sheet = np.empty((rows, height, columns, *pixels.shape[1:]), pixels.dtype)
        sheet[index // columns, :, index % columns] = pixels
    yield sheet.reshape(rows * height, columns * width, *pixels.shape[2:])


def encoded(pixels: NDArray[Any], kind: str, options: dict[str, Any]) -> bytes:
    """Return the bytes of an image file in one of Pillow's formats."""
    try:
        Image.fromarray(pixels).save(file := BytesIO(), kind, **options)
    except (OSError, OverflowError, RuntimeError, ValueError, struct.error) as error:
        raise EncoderError(error) from error
    return file.getvalue()


def image_bytes(pixels: NDArray[Any], suffix: str, **options: Any) -> bytes:
    """Return a file in the format of a suffix, given Pillow's options; or a PNG of 16 bits."""
    if pixels.dtype == np.uint8:
        kind = Image.registered_extensions()[suffix]
        return encoded(pixels, kind, OPTIONS.get(kind, {}) | options)
    import imagecodecs  # Pillow has no 16-bit colour

    return bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))

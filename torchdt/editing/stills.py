"""Writing a still as the one that it replaces: in its code values, with its metadata."""

import struct
from contextlib import closing, suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from numpy.typing import NDArray
from PIL import ExifTags, Image, JpegImagePlugin
from torch import Tensor

from torchdt.editing.planes import as_stored
from torchdt.io.decoders import exr
from torchdt.io.decoders.floats import MAX_HALF
from torchdt.io.decoders.heif import open_heif
from torchdt.io.decoders.images import DAMAGE, image_format, image_frames
from torchdt.io.decoders.movies import movie_frames
from torchdt.io.decoders.pillow import open_image
from torchdt.io.encoders.stills import image_bytes, quantised
from torchdt.io.ffmpeg import packed_frame

TIFF_SUFFIXES = ".tif", ".tiff"
WITH_METADATA = (".avif", ".jpeg", ".jpg", ".png", ".webp", *TIFF_SUFFIXES)
ORIENTATION, ICC_PROFILE = ExifTags.Base.Orientation, ExifTags.Base.InterColorProfile
DESCRIPTION = ExifTags.Base.ImageDescription
# The TIFF tags that say how pixels are stored.
STORAGE_TAGS = {*range(254, 267), 273, *range(277, 285), 296, *range(317, 348), *range(529, 533)}
PNG_HEADER = 33  # bytes, to the end of its first chunk
PNG_METADATA = b"cHRM cICP cLLI eXIf gAMA iCCP iTXt mDCV pHYs sRGB tEXt zTXt".split()
# The bytes of a DPX header that give the size, the channels, the depth and the packing.
DPX_STORAGE = slice(772, 780), slice(800, 801), slice(803, 808)


class Still:
    """An image file that is to be written again, in the format of ``suffix``."""

    def __init__(self, path: Path, suffix: str) -> None:
        self.path, self.suffix, self.kind = path, suffix, image_format(path)
        self.metadata = metadata_of(path) if suffix in WITH_METADATA else {}
        self.orientation = self.metadata["exif"].get(ORIENTATION) if self.metadata else None
        profile = self.metadata.get("icc_profile", b"")
        self.is_own_format = path.suffix.lower() == suffix
        self.keeps_values = (self.is_own_format and suffix in (".exr", ".png")) or (
            profile[16:20] in (b"RGB ", b"GRAY") and self.kind != "heic"
        )
        """Whether it is edited in its own colour space, and not in sRGB."""

    def values(self) -> NDArray[Any]:
        """Return the upright code values ``(H, W[, C])``."""
        if self.kind == "exr":
            values = exr.read_layer(self.path).values
            return np.nan_to_num(values, posinf=MAX_HALF, neginf=-MAX_HALF)
        with closing(image_frames(self.path, in_srgb=False)) as frames:
            return next(frames).array()

    def encoded(self, image: Tensor, bits: int, is_reframed: bool) -> bytes:
        """Return the file with the pixels ``(C, H, W)``. At 32 ``bits`` they are floats."""
        image = image.cpu()
        if self.suffix == ".exr":
            return _exr_bytes(self.path, image, is_reframed)
        if self.suffix == ".dpx":
            return _dpx_bytes(self.path, image)
        pixels = image.permute(1, 2, 0).numpy() if bits > 16 else quantised(image, bits)
        pixels = as_stored(pixels, self.orientation)
        metadata = {
            k: v for k, v in self.metadata.items() if k != "icc_profile" or self.keeps_values
        }
        if self.suffix in TIFF_SUFFIXES and bits > 8:
            return _deep_tiff_bytes(pixels, metadata)
        if self.suffix in (".jpeg", ".jpg") and "qtables" in metadata:
            metadata["quality"] = -1  # use the tables as they are
        else:
            metadata.pop("subsampling", None)  # AVIF has an option of that name
        if self.suffix != ".png":
            return image_bytes(pixels, self.suffix, **metadata)
        if self.is_own_format:
            donor = self.path.read_bytes()
        else:
            donor = image_bytes(np.zeros((1, 1), np.uint8), ".png", **metadata)
        content = image_bytes(pixels, ".png")
        return content[:PNG_HEADER] + _png_metadata(donor) + content[PNG_HEADER:]


def metadata_of(path: Path) -> dict[str, Any]:
    """Return an image's EXIF, profile and the like, as the options of Pillow's ``save``."""
    exif, kind = Image.Exif(), image_format(path)
    info: dict[Any, Any] = {}
    with suppress(*DAMAGE), path.open("rb") as file:  # what cannot be parsed is no metadata
        if kind == "tiff":
            stored = Image.Exif()
            stored.load_from_fp(file)
            info["icc_profile"] = stored.pop(ICC_PROFILE, None)
            is_shape = str(stored.get(DESCRIPTION)).startswith('{"shape"')  # as tifffile writes it
            for tag in (STORAGE_TAGS | {DESCRIPTION} if is_shape else STORAGE_TAGS) & stored.keys():
                del stored[tag]
            exif.load(stored.tobytes())
        elif kind == "heic":
            exif.load((info := open_heif(path)[0].info).get("exif") or b"")
            exif.pop(ORIENTATION, None)  # the file's own rotation is applied instead
        else:
            with open_image(path) as image:
                info, exif = image.info, Image.Image.getexif(image)
                if isinstance(image, JpegImagePlugin.JpegImageFile):
                    info["qtables"] = image.quantization  # requantising then changes least
                    info["subsampling"] = JpegImagePlugin.get_sampling(image)
    names = "comment", "dpi", "icc_profile", "qtables", "subsampling", "xmp"
    return {name: info[name] for name in names if info.get(name) is not None} | {"exif": exif}


def _png_metadata(content: bytes) -> bytes:
    chunks, start = [], PNG_HEADER
    while start + 12 <= len(content):
        length, name = struct.unpack_from(">I4s", content, start)
        if name in PNG_METADATA:
            chunks.append(content[start : start + length + 12])
        start += length + 12
    return b"".join(chunks)


def _deep_tiff_bytes(pixels: NDArray[Any], metadata: dict[str, Any]) -> bytes:
    import tifffile

    pixels, exif = np.atleast_3d(pixels), metadata["exif"]
    texts = {tag: text.encode() for tag, text in exif.items() if isinstance(text, str)}
    tags: list[Any] = [(tag, "s", 0, text) for tag, text in texts.items()]
    tags.append((ORIENTATION, "H", 1, exif.get(ORIENTATION, 1)))
    tifffile.imwrite(
        file := BytesIO(),
        pixels.squeeze(2) if pixels.shape[2] == 1 else pixels,
        photometric="minisblack" if pixels.shape[2] == 1 else "rgb",
        iccprofile=metadata.get("icc_profile"),
        extratags=tags,
        metadata=None,
        software=False,
    )
    return file.getvalue()


def _exr_bytes(source: Path, image: Tensor, is_reframed: bool) -> bytes:
    """Replace the picture's channels. The other layers stay, unless it has moved off them."""
    import OpenEXR

    layer = exr.read_layer(source)
    image = image[[0, 3]] if len(layer.names) == 2 else image[: len(layer.names)]
    planes = dict(zip(layer.names, image.numpy().astype(layer.values.dtype), strict=True))
    if is_reframed:
        stale = "channels", "chunkCount", "dataWindow", "displayWindow"
        file = OpenEXR.File({k: v for k, v in layer.header.items() if k not in stale}, planes)
    else:
        with source.open("rb") as stream:
            file = OpenEXR.File(stream, separate_channels=True)
        stored, shown = exr.common_window(layer.header)
        for name, plane in planes.items():
            file.parts[layer.part].channels[name].pixels[stored] = plane[shown]
    file.write(content := BytesIO())
    return content.getvalue()


def _dpx_bytes(source: Path, image: Tensor) -> bytes:
    """Encode as the source is, under its header, which holds its timecode and its transfer."""
    old = source.read_bytes()
    order = ">" if old.startswith(b"SDPX") else "<"
    with closing(movie_frames(source)) as frames:
        layout = next(frames).origin.frame.format.name
    if order == ">" and layout.endswith("le"):
        layout = layout.removesuffix("le") + "be"
    frame = packed_frame(quantised(image, 8 if image.dtype == torch.uint8 else 16))
    encoder: Any = av.CodecContext.create("dpx", "w")
    encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, layout
    new = b"".join(map(bytes, encoder.encode(frame) + encoder.encode()))
    if new[:4] != old[:4]:  # FFmpeg writes 8 bits in one byte order only
        return new
    (old_start,), (new_start,) = (struct.unpack_from(f"{order}I", x, 4) for x in (old, new))
    content = bytearray(old[:old_start] + new[new_start:])
    for field in DPX_STORAGE:
        content[field] = new[field]
    struct.pack_into(f"{order}I", content, 16, len(content))
    return bytes(content)

"""What a file holds beside its picture. Comparing two files shows what an edit has lost."""

import warnings
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Any

from PIL import ExifTags

from torchdt.editing.remux import other_streams, tags_of, timecode_of
from torchdt.editing.stills import ORIENTATION, metadata_of
from torchdt.io.decoders.colour import WIDE_GAMUTS
from torchdt.io.decoders.container import open_movie
from torchdt.io.decoders.exr import read_layer
from torchdt.io.decoders.images import image_format
from torchdt.io.folders import frames_in
from torchdt.io.read import Reader, is_movie

Contents = dict[str, Any]
"""By its name in a notice, the amount of each thing: a number, or a set of keys."""

HDR = "HDR (tone-mapped to sRGB)"
STREAMS = {
    "audio": "sound",
    "subtitle": "subtitles",
    "video": "other pictures",
    "attachment": "attachments",
}
SIDE_DATA = {
    "A53_CC": "closed captions",
    "CONTENT_LIGHT_LEVEL": "HDR light levels",
    "DOVI_METADATA": "Dolby Vision metadata",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "MASTERING_DISPLAY_METADATA": "HDR mastering metadata",
    "SPHERICAL": "spherical projection",
    "STEREO3D": "stereo layout",
}


def contents_of(path: Path) -> Contents:
    """List what a file holds, or the first frame of a folder."""
    path = frames_in(path)[0] if path.is_dir() else path
    with warnings.catch_warnings(action="ignore"), closing(Reader(path).peek(range(1))) as frames:
        frame = next(frames)
        contents: Contents = {"bit depth": max(8, frame.bits or 8 * frame.array().itemsize)}
    contents[HDR] = frame.hdr
    if not is_movie(path):
        return contents | _of_image(path)
    space, side_data = frame.origin.space, {kind.name for kind in frame.origin.frame.side_data}
    contents |= {
        "wide gamut": space.primaries in WIDE_GAMUTS,
        "colour profile": bool(space.profile),
    }
    contents |= {words: name in side_data for name, words in SIDE_DATA.items()}
    with open_movie(path) as (movie, picture):
        streams = other_streams(movie, picture)
        contents |= Counter(STREAMS.get(stream.type, "data") for stream in streams)
        contents["languages"] = sum(stream.language not in (None, "und") for stream in streams)
        contents |= {"chapters": bool(movie.chapters()), "timecode": bool(timecode_of(movie))}
        contents["metadata"] = tags_of(movie).keys() - {"timecode"}
    return contents


def lost(before: Contents, after: Contents) -> list[str]:
    """Name what there is less of afterwards."""
    names = [name for name, x in before.items() if x and not (name in after and x <= after[name])]
    lacks_tracks = not set(names).isdisjoint([*STREAMS.values(), "data"])
    return [name for name in names if not (name == "languages" and lacks_tracks)]


def _of_image(path: Path) -> Contents:
    if image_format(path) == "exr":
        layer = read_layer(path)
        return {"other layers": len(layer.header["channels"]) - len(layer.names)}
    metadata = metadata_of(path)
    exif = metadata["exif"]
    return {
        "EXIF": {*exif, *exif.get_ifd(ExifTags.IFD.Exif)} - {ORIENTATION, ExifTags.Base.Software},
        "colour profile": "icc_profile" in metadata,
        "metadata": metadata.keys() & {"comment", "xmp"},
    }

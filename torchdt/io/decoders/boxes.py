"""What PyAV does not report: a container's crop, and the video that is appended to a photograph.

Both MP4 and Matroska are trees of elements, each with a name and a length. A tree that is damaged
reads as if the element were absent.
"""

import mmap
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

MAX_SIBLINGS = 1000  # elements read at one level; what is looked for comes early
SAMPLE_ENTRY_BYTES = 78  # of a visual sample entry's own fields, before its boxes
# Matroska's element ids. The crop's are in the order top, bottom, left, right.
SEGMENT, TRACKS, TRACK_ENTRY, VIDEO = b"\x18\x53\x80\x67", b"\x16\x54\xae\x6b", b"\xae", b"\xe0"
PIXEL_CROP = b"\x54\xbb", b"\x54\xaa", b"\x54\xcc", b"\x54\xdd"

Elements = Callable[[mmap.mmap, slice], Iterator[tuple[bytes, slice]]]


class Crop(NamedTuple):
    """The pixels that a player hides at each border of the stored frame."""

    top: int = 0
    bottom: int = 0
    left: int = 0
    right: int = 0


def container_crop(path: Path, start: int, track: int, size: tuple[int, int]) -> Crop:
    """Return the crop of the ``track``-th video track of a movie that begins at byte ``start``."""
    crop = Crop()
    with suppress(IndexError, ValueError, ZeroDivisionError, struct.error), _mapped(path) as data:
        whole = slice(start, len(data))
        if data[start : start + 4] == b"\x1a\x45\xdf\xa3":
            crop = _pixel_crop(data, whole, track)
        else:
            crop = _clean_aperture(data, whole, track, size)
    fits = min(crop) >= 0 and crop.top + crop.bottom < size[0] and crop.left + crop.right < size[1]
    return crop if fits else Crop()


def appended_video(path: Path) -> int | None:
    """Return the byte at which the MP4 in a phone's motion photo begins, if the file is one."""
    if not path.is_file():
        return None
    with suppress(ValueError), _mapped(path) as data:
        if data[:3] != b"\xff\xd8\xff" and data[4:11] != b"ftyphei":  # JPEG or HEIC
            return None
        for start in [x.start() for x in islice(re.finditer(rb"\0\0\0.ftyp", data, re.S), 16)]:
            if start and {b"moov", b"mdat"} <= dict(_boxes(data, slice(start, len(data)))).keys():
                return start
    return None


@contextmanager
def _mapped(path: Path) -> Iterator[mmap.mmap]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        yield data


def _clean_aperture(data: mmap.mmap, whole: slice, track: int, size: tuple[int, int]) -> Crop:
    videos = [
        media
        for media in _find(_boxes, data, whole, b"moov", b"trak", b"mdia")
        if any(data[x][8:12] == b"vide" for x in _find(_boxes, data, media, b"hdlr"))
    ]
    table = _find(_boxes, data, videos[track], b"minf", b"stbl", b"stsd")[0]
    _, entry = list(_boxes(data, slice(table.start + 8, table.stop)))[0]  # noqa: RUF015
    box = _find(_boxes, data, slice(entry.start + SAMPLE_ENTRY_BYTES, entry.stop), b"clap")[0]
    terms = struct.unpack_from(">4IiIiI", data[box])
    # The offsets are those of the aperture's centre from the frame's.
    width, height, across, down = (terms[k] / terms[k + 1] for k in range(0, 8, 2))
    rows, columns = size[0] - round(height), size[1] - round(width)
    top, left = int(rows / 2 + down), int(columns / 2 + across)
    return Crop(top, rows - top, left, columns - left)


def _pixel_crop(data: mmap.mmap, whole: slice, track: int) -> Crop:
    video = _find(_elements, data, whole, SEGMENT, TRACKS, TRACK_ENTRY, VIDEO)[track]
    fields = dict(_elements(data, video))
    return Crop(*(int.from_bytes(data[fields.get(name, slice(0))][:8]) for name in PIXEL_CROP))


def _find(children: Elements, data: mmap.mmap, within: slice, *names: bytes) -> list[slice]:
    """Return the contents of all elements at the end of a path of names."""
    found = [within]
    for name in names:
        parts = (part for parent in found for key, part in children(data, parent) if key == name)
        found = list(islice(parts, MAX_SIBLINGS))
    return found


def _boxes(data: mmap.mmap, within: slice) -> Iterator[tuple[bytes, slice]]:
    """Yield the name and the contents of each MP4 box."""
    position = within.start
    for _ in range(MAX_SIBLINGS):
        head = data[position : min(position + 16, within.stop)]
        length, header = int.from_bytes(head[:4]), 8
        if length == 1:  # a 64-bit length follows
            length, header = int.from_bytes(head[8:]), 16
        length = min(length or within.stop, within.stop - position)  # 0 means all the rest
        if length < header:
            return
        yield head[4:8], slice(position + header, position + length)
        position += length


def _elements(data: mmap.mmap, within: slice) -> Iterator[tuple[bytes, slice]]:
    """Yield the id and the contents of each EBML element."""
    position = within.start
    for _ in range(MAX_SIBLINGS):
        if position >= within.stop:
            return
        # The leading zeros of a number's first byte tell how many bytes follow.
        middle = position + 9 - data[position].bit_length()
        if middle >= within.stop:
            return
        width = 9 - data[middle].bit_length()
        length = int.from_bytes(data[middle : middle + width]) % 2 ** (7 * width)
        is_unknown = length == 2 ** (7 * width) - 1  # as in a recording that was streamed
        stop = within.stop if is_unknown else min(middle + width + length, within.stop)
        yield data[position:middle], slice(middle + width, stop)
        position = stop

"""Decoding a folder of frames."""

import warnings
from collections.abc import Generator
from contextlib import closing, suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from torchdt.io.decoders.colour import LINEAR, ColourSpace
from torchdt.io.decoders.frame import Frame
from torchdt.io.decoders.images import image_frames, is_image
from torchdt.io.decoders.movies import movie_frames
from torchdt.io.files import check_input
from torchdt.io.folders import FRAME_SUFFIXES, frames_in, is_animation
from torchdt.io.sequences import frames_to_read


def folder_frames(folder: Path) -> Generator[Frame]:
    """Yield a folder's images in natural order, so that 2.png precedes 10.png."""
    if not (paths := frames_in(folder)):
        raise ValueError(f"{folder} holds no images ({', '.join(FRAME_SUFFIXES)})")
    paths = frames_to_read(paths)
    space = cache(partial(_rolled_off, paths))
    sizes: dict[tuple[int, ...], Path] = {}

    def pixels(path: Path) -> NDArray[Any]:
        if is_image(check_input(path)):
            frames = image_frames(path)
        else:
            frames = movie_frames(path, space=space() if _is_exr(path) else None)
        with closing(frames):
            if (first := next(frames, None)) is None:
                raise ValueError(f"{path} holds no frame that decodes")
            frame = first.array()
        if first.hdr:
            warnings.warn(f"{folder} is HDR, and is tone-mapped to sRGB", stacklevel=2)
        if is_animation(path):
            warnings.warn(f"{folder} holds animations; each gives its first frame", stacklevel=2)
        sizes.setdefault(frame.shape[:2], path)
        if len(sizes) > 1:
            found = " but ".join(f"{p.name} is {w}x{h}" for (h, w), p in sizes.items())
            raise ValueError(f"frames in {folder} differ in size: {found}")
        return frame

    for path in paths:
        yield Frame(partial(pixels, path))


def _rolled_off(paths: list[Path]) -> ColourSpace | None:
    """Return the space of an EXR sequence with highlights. Deciding by frame would flicker."""
    is_hdr = _any_is_hdr(tuple((path, path.stat().st_mtime_ns) for path in paths if _is_exr(path)))
    return ColourSpace(transfer=LINEAR, exceeds_white=True) if is_hdr else None


def _is_exr(path: Path) -> bool:
    return path.suffix.lower() == ".exr"


@lru_cache(256)
def _any_is_hdr(versions: tuple[tuple[Path, int], ...]) -> bool:
    for path, _ in versions:
        with suppress(ValueError), closing(movie_frames(path)) as frames:  # reading reports damage
            if next(frames).hdr:
                return True
    return False

"""Decoding a folder of frames."""

import warnings
from collections.abc import Generator
from contextlib import closing, suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from torchdt.io.decoders.frame import Frame
from torchdt.io.decoders.images import image_frames, is_animation, is_image
from torchdt.io.decoders.movies import movie_frames
from torchdt.io.files import check_input
from torchdt.io.folders import FRAME_SUFFIXES, frames_in
from torchdt.io.sequences import frames_to_read


def folder_frames(folder: Path, *, alpha: bool = False) -> Generator[Frame]:
    """Yield a folder's images in natural order, so that 2.png precedes 10.png."""
    if not (paths := frames_in(folder)):
        raise ValueError(f"{folder} holds no images ({', '.join(FRAME_SUFFIXES)})")
    paths = frames_to_read(paths)
    rolled_off = cache(partial(_has_highlights, paths))
    sizes: dict[tuple[int, ...], Path] = {}

    def pixels(path: Path) -> NDArray[Any]:
        if is_image(check_input(path)):
            frames = image_frames(path, alpha=alpha, rolled_off=_is_exr(path) and rolled_off())
        else:
            frames = movie_frames(path)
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
        yield Frame(partial(pixels, path), origin=path)


def _has_highlights(paths: list[Path]) -> bool:
    """Tell whether any EXR of a sequence is HDR. Deciding by frame would flicker."""
    return _any_is_hdr(tuple((path, path.stat().st_mtime_ns) for path in paths if _is_exr(path)))


def _is_exr(path: Path) -> bool:
    return path.suffix.lower() == ".exr"


@lru_cache(256)
def _any_is_hdr(versions: tuple[tuple[Path, int], ...]) -> bool:
    for path, _ in versions:
        with suppress(ValueError), closing(image_frames(path)) as frames:  # reading reports damage
            if next(frames).hdr:
                return True
    return False

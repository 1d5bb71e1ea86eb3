"""Finding the clips in a tree of folders."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from PIL import Image

STILL_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".tga", ".avif"),
)
MOVIE_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".gif", ".apng", ".mpg", ".mpeg"),
    *(".ts", ".mts", ".m2ts", ".3gp", ".wmv", ".flv", ".ogv", ".mxf", ".y4m", ".dv", ".vob"),
    *(".mjpeg", ".mjpg"),
)
# The hidden folder in which ``torchdt batch`` keeps its records, beside its results.
RECORDS = ".batch"


def visible(folder: Path) -> list[Path]:
    """Return a folder's entries but the hidden ones, in natural order: 2.png before 10.png."""

    def natural(path: Path) -> tuple[list[int | str], str]:
        parts = re.split(r"(\d+)", path.stem.lower())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name

    return sorted((path for path in folder.iterdir() if path.name[0] != "."), key=natural)


def find_clips(
    folder: Path,
    avoid: frozenset[Path] = frozenset(),
    is_clip: Callable[[Path], bool] | None = None,
) -> list[Path]:
    """Return the videos, stills and folders of frames under a folder, known by their suffixes.

    Args:
        folder: Never itself a clip. Below it, a folder is one if it holds two or more stills that
            differ in name by a number alone, and no other clip.
        avoid: Resolved folders to leave out. Those that hold the results of a batch always are.
        is_clip: Judges the files of other suffixes, which by default are passed over.
    """
    avoid = avoid | {folder.resolve()}  # a link back up must not be followed
    clips = []
    for path in visible(folder):
        if not path.is_dir():
            if _has_known_suffix(path) or (is_clip and is_clip(path)):
                clips.append(path)
        elif path.resolve() not in avoid and not (path / RECORDS).exists():
            inside = find_clips(path, avoid, is_clip)
            clips += [path] if are_frames(inside, path) else inside
    return clips


def are_frames(clips: list[Path], folder: Path) -> bool:
    """Tell whether the clips found in a folder are the frames of one."""
    clips = [clip for clip in clips if clip.is_dir() or _has_known_suffix(clip)]
    return (
        len(clips) > 1
        and all(clip.parent == folder and clip.suffix.lower() in STILL_SUFFIXES for clip in clips)
        and len({re.sub(r"\d+", "0", clip.stem) for clip in clips}) == 1
        and not any(map(is_animation, clips))
    )


def is_animation(path: Path) -> bool:
    """Tell whether an image file holds several frames."""
    # Reading the file reports whatever is wrong with it.
    with suppress(Exception), Image.open(path, formats=("PNG", "WEBP", "TIFF", "AVIF")) as image:
        return getattr(image, "is_animated", False)
    return False


def _has_known_suffix(path: Path) -> bool:
    return path.suffix.lower() in STILL_SUFFIXES + MOVIE_SUFFIXES

"""Finding the clips in a tree of folders."""

import re
from collections.abc import Callable
from pathlib import Path

from torchdt.io.decoders.images import is_animation
from torchdt.io.sequences import overlap, sequences_among

STILL_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".tga", ".avif"),
)
FILM_SUFFIXES = ".exr", ".dpx"
FRAME_SUFFIXES = (*STILL_SUFFIXES, *FILM_SUFFIXES, ".heic", ".heif", ".hif")
MOVIE_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".gif", ".apng", ".mpg", ".mpeg"),
    *(".ts", ".mts", ".m2ts", ".3gp", ".wmv", ".flv", ".ogv", ".mxf", ".y4m", ".dv", ".vob"),
    *(".mjpeg", ".mjpg"),
)
# The hidden folder in which ``torchdt batch`` keeps its records, beside its results.
RECORDS = ".batch"


def visible(folder: Path) -> list[Path]:
    """List a folder without its hidden entries, in natural order: 2.png before 10.png."""

    def natural(path: Path) -> tuple[list[int | str], str]:
        parts = re.split(r"(\d+)", path.stem.lower())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name

    return sorted((path for path in folder.iterdir() if path.name[0] != "."), key=natural)


def find_clips(
    folder: Path,
    is_clip: Callable[[Path], bool] | None = None,
    ancestors: tuple[Path, ...] = (),
) -> list[Path]:
    """Return the videos, stills and folders of frames under a folder, recognised by suffix.

    The results of a ``torchdt batch`` into one of the subfolders are left out.

    Args:
        folder: The root, which never counts as a clip. A subfolder is one clip if it holds two or
            more stills whose names differ only in their numbers, and no other clip.
        is_clip: Decides for files with other suffixes, which by default are skipped.
        ancestors: The folders above this one, up to the root.
    """
    ancestors, clips = (*ancestors, folder), []
    outputs = [home for home in ancestors[1:] if (home / RECORDS).is_dir()]
    for path in visible(folder):
        if not path.is_dir():
            records = (
                home / RECORDS / f"results/{path.relative_to(home)}.json" for home in outputs
            )
            if any(record.is_file() for record in records):
                continue
            if _has_known_suffix(path) or (is_clip and is_clip(path)):
                clips.append(path)
        elif not any(map(path.samefile, ancestors)):  # a symbolic link may lead back
            inside = find_clips(path, is_clip, ancestors)
            clips += [path] if are_frames(inside, path) else inside
    return clips


def are_frames(clips: list[Path], folder: Path) -> bool:
    """Tell whether the files found in a folder are the frames of a single clip."""
    clips = [clip for clip in clips if clip.is_dir() or _has_known_suffix(clip)]
    return (
        len(clips) > 1
        and all(clip.parent == folder and clip.suffix.lower() in FRAME_SUFFIXES for clip in clips)
        and (len({re.sub(r"\d+", "0", clip.stem) for clip in clips}) == 1 or _are_passes(clips))
        and not any(map(is_animation, clips))
    )


def _are_passes(paths: list[Path]) -> bool:
    """Tell whether all files belong to sequences of the same frames, such as colour and depth."""
    sequences = sequences_among(paths)
    return overlap(sequences) and sum(map(len, sequences)) == len(paths)


def frames_in(folder: Path) -> list[Path]:
    """Return a folder's images, without a lone EXR, DPX or HEIC file among others."""
    paths = [p for p in visible(folder) if p.suffix.lower() in FRAME_SUFFIXES and p.is_file()]
    others = [path for path in paths if path.suffix.lower() in STILL_SUFFIXES]
    return others if others and len(paths) == len(others) + 1 else paths


def _has_known_suffix(path: Path) -> bool:
    return path.suffix.lower() in FRAME_SUFFIXES + MOVIE_SUFFIXES

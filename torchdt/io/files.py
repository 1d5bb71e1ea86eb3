"""What every reader and writer shares: paths, playback, and writing all or nothing."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

PathLike = str | os.PathLike[str]


class Playback(NamedTuple):
    """How frames are shown: their rate, and a pixel's width over its height."""

    fps: Fraction = Fraction(25)
    aspect: Fraction = Fraction(1)


def check_input(path: PathLike) -> Path:
    """Return the path of a folder, or of a file that is not empty."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if not path.is_dir() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    return path


def check_output(path: PathLike, overwrite: bool, remedy: str = "overwrite=True") -> Path:
    """Return a path that may be written to."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if path.is_dir():
        frames = (p.is_file() and p.suffix == ".png" and p.stem.isdigit() for p in path.iterdir())
        if path.suffix or not all(frames) or path.samefile("."):
            raise IsADirectoryError(
                f"{path} is a folder, and only one of numbered PNG frames, other than the working "
                "folder, is ever replaced; choose another name"
            )
        if not any(path.iterdir()):
            return path
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists; pass {remedy} to replace it")
    return path


@contextmanager
def atomic_write(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, and move it to ``path`` once it is whole."""
    target = check_output(path, overwrite).resolve()
    scratch = Path(mkdtemp(prefix=".torchdt-", dir=target.parent))
    try:
        yield scratch / "new"
        # Something may have appeared there during a long write.
        check_output(path, overwrite)
        if target.exists() and (target.is_dir() or (scratch / "new").is_dir()):
            target.rename(scratch / "old")  # a rename replaces only a file by a file
        (scratch / "new").replace(target)
    finally:
        shutil.rmtree(scratch)

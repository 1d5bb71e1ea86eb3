"""Shared by all readers and writers: path checks and atomic writes."""

import errno
import os
import secrets
import shutil
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]

OUT_OF_SPACE = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


class AppendedVideo(type(Path())):  # type: ignore[misc]
    """The path of a motion photo, when it is to be read as its video and not as its still."""


def check_input(path: PathLike) -> Path:
    """Return the path of a folder, or of a file that is not empty."""
    path = path if isinstance(path, Path) else Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if not path.is_dir() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    return path


def check_output(
    path: PathLike, overwrite: bool, remedy: str = "overwrite=True", stems: Container[str] = ()
) -> Path:
    """Return a path that may be written to. ``stems`` name the frames that a folder will get."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    _scratch_beside(path).rmdir()
    if path.is_dir():
        named = (p for p in path.iterdir() if p.stem not in stems or not p.is_file())
        frames = (p.is_file() and p.suffix == ".png" and p.stem.isdigit() for p in named)
        if path.suffix or not all(frames) or path.samefile("."):
            raise IsADirectoryError(
                f"{path} is a folder, which can only be replaced if it holds just numbered PNG "
                "frames and is not the working folder; choose another name"
            )
        if not any(path.iterdir()):
            return path
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists; pass {remedy} to replace it")
    return path


@contextmanager
def atomic_write(path: PathLike, overwrite: bool, stems: Container[str] = ()) -> Iterator[Path]:
    """Yield a temporary path for a file or folder, and move it to ``path`` on success."""
    target = check_output(path, overwrite, stems=stems).resolve()
    scratch = _scratch_beside(Path(path))
    try:
        yield scratch / "new"
        # Another process may have created the path during a long write.
        check_output(path, overwrite, stems=stems)
        if target.exists() and (target.is_dir() or (scratch / "new").is_dir()):
            target.rename(scratch / "old")  # a rename can only replace a file with a file
        (scratch / "new").replace(target)
    except OSError as error:
        if error.errno in OUT_OF_SPACE:
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        shutil.rmtree(scratch)


def _scratch_beside(path: Path) -> Path:
    """Create a hidden folder from which a file can be moved to ``path``."""
    # Not `mkdtemp`: on Windows, the output would inherit that folder's private permissions.
    scratch = path.resolve().parent / f".torchdt-{secrets.token_hex(8)}"
    try:
        scratch.mkdir()
    except OSError as error:
        raise OSError(
            error.errno, f"cannot write in its folder ({error.strerror})", str(path)
        ) from error
    return scratch

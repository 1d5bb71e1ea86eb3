"""Protecting an input that is also named as the output."""

import os
import shutil
import warnings
from collections.abc import Iterable
from itertools import chain, count
from pathlib import Path

from torchdt.io.files import atomic_write
from torchdt.io.folders import FRAME_SUFFIXES


def input_at(output: Path, inputs: Iterable[Path]) -> Path | None:
    """Return the input that writing ``output`` would replace, in whole or in part."""
    if not output.exists():
        return None
    for path in filter(Path.exists, inputs):
        # One may be a frame, and the other its folder.
        pairs = [(output, path), (output, path.resolve().parent)]
        if output.suffix.lower() in FRAME_SUFFIXES:
            pairs.append((output.resolve().parent, path))
        if any(a.samefile(b) for a, b in pairs):
            return path
    return None


def keep_original(output: Path, inputs: Iterable[Path]) -> Path | None:
    """If the output is an input, give what is there now a second name, and return that."""
    if (source := input_at(output, inputs)) is None:
        return None
    original = output.resolve()
    # Inside a folder of frames, the copy would count as one more.
    home = original.parent.parent if original.parent.samefile(source) else original.parent
    labels = chain([""], (f"-{number}" for number in count(2)))
    names = (home / f"{original.stem}.original{label}{original.suffix}" for label in labels)
    copy = next(name for name in names if not os.path.lexists(name))
    if original.is_dir():
        shutil.copytree(original, copy, copy_function=_link)
    else:
        _link(original, copy)
    warnings.warn(f"{output} is an input, so the original is kept as {copy}", stacklevel=1)
    return copy


def _link(original: str | Path, copy: str | Path) -> None:
    """A hard link is enough, since outputs are moved into place and never written over."""
    try:
        os.link(original, copy)
    except OSError:  # some file systems have none
        with atomic_write(copy, overwrite=False) as scratch:
            shutil.copy2(original, scratch)

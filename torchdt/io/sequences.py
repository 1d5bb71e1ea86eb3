"""Numbered image sequences: which of a folder's files belong together, and what is missing."""

import re
import warnings
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path

MAX_NAMED_GAPS = 5

Frames = dict[int, Path]
"""A sequence's files, by frame number."""


def frames_to_read(paths: list[Path]) -> list[Path]:
    """Return the frames among a folder's sorted images, with a warning of rivals and of gaps."""
    sequences, folder = sequences_among(paths), paths[0].parent
    if overlap(sequences):
        longest = max(sequences, key=len)
        names = ", ".join(_span(frames) for frames in sequences if frames is not longest)
        warnings.warn(
            f"{folder} holds several sequences: {_span(longest)} is read, and not {names}; "
            "give each a folder of its own",
            stacklevel=2,
        )
        sequences, paths = [longest], list(longest.values())
    for frames in sequences:
        _warn_of_gaps(sorted(frames), folder)
    return paths


def sequences_among(paths: list[Path]) -> list[Frames]:
    """Group files whose names differ only in a frame number. A lone file is no sequence."""
    by_pattern = defaultdict(list)
    for path in paths:
        by_pattern[re.sub(r"\d+", "0", path.stem), path.suffix.lower()].append(path)
    found = [frames for alike in by_pattern.values() for frames in _split_by_numbers(alike)]
    return sorted((x for x in found if len(x) > 1), key=lambda frames: min(frames.values()).name)


def overlap(sequences: list[Frames]) -> bool:
    """Tell whether two of the sequences share a frame number."""
    return len(set().union(*sequences)) < sum(map(len, sequences))


def _split_by_numbers(paths: list[Path]) -> list[Frames]:
    """Split files of one pattern by the numbers other than the counter, as in ``cam2_001``."""
    numbers = [re.findall(r"\d+", path.stem) for path in paths]
    variety = [len(set(column)) for column in zip(*numbers, strict=True)]
    if not variety:
        return []
    counter = max(reversed(range(len(variety))), key=variety.__getitem__)
    last = max((index for index, count in enumerate(variety) if count > 1), default=counter)
    if all(len(row[last]) >= 3 for row in numbers):  # there may be more takes than frames
        counter = last
    differ_in_padding = len({tuple(map(int, row)) for row in numbers}) < len(numbers)
    groups: dict[tuple[str | int, ...], Frames] = defaultdict(dict)
    for path, row in zip(paths, numbers, strict=True):
        padding = len(row[counter]) * differ_in_padding
        groups[padding, *row[:counter], *row[counter + 1 :]][int(row[counter])] = path
    if len(groups) == 1 or not _is_timestamp(paths[0].stem, numbers, counter, variety):
        return list(groups.values())
    return []


def _is_timestamp(stem: str, numbers: list[list[str]], counter: int, variety: list[int]) -> bool:
    """Tell ``12-00-59`` from ``v2.0059``: its seconds repeat, but it is a single sequence."""
    others = [index for index, count in enumerate(variety) if index != counter and count > 1]
    starts = [field.start() for field in re.finditer(r"\d+", stem)]
    if any(re.search(r"(?<![\da-z])[a-z]+$", stem[: starts[index]], re.I) for index in others):
        return False  # the number has a label
    values = sorted({int(row[counter]) for row in numbers})
    counts_frames = any(later - earlier == 1 for earlier, later in pairwise(values))
    has_seconds = all(len(row[counter]) == 2 for row in numbers)
    has_minutes = any(all(len(row[index]) >= 2 for row in numbers) for index in others)
    return not counts_frames or (has_seconds and has_minutes)


def _span(frames: Frames) -> str:
    return f"{frames[min(frames)].name} to {frames[max(frames)].name}"


def _warn_of_gaps(numbers: list[int], folder: Path) -> None:
    steps = Counter(later - earlier for earlier, later in pairwise(numbers))
    step = min(steps)  # a sequence may hold every second or tenth frame
    if 2 * steps[step] < steps.total() or any(other % step for other in steps):
        return  # the numbers do not count frames
    gaps = [
        f"{a + step} to {b - step}" if b - a > 2 * step else str(a + step)
        for a, b in pairwise(numbers)
        if b - a > step
    ]
    if gaps:
        more = f" and {len(gaps) - MAX_NAMED_GAPS} more gaps" * (len(gaps) > MAX_NAMED_GAPS)
        warnings.warn(
            f"{folder} lacks frames {', '.join(gaps[:MAX_NAMED_GAPS])}{more}, so the clip jumps",
            stacklevel=3,
        )

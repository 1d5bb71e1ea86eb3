"""A dataset of the clips in a folder."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.tv_tensors import Video

from torchdt._core.limits import check_elements
from torchdt.checks import check_count, check_size
from torchdt.io.decoders.frame import StartPastEndError
from torchdt.io.files import PathLike
from torchdt.io.folders import find_clips, visible
from torchdt.io.read import as_clip, count_frames, read_video


class ClipFolder(Dataset[tuple[Any, int]]):
    """Clips in one subfolder for each class: videos, stills and folders of frames, at any depth.

    Grey clips are given three channels, so that they batch with the others.

    Args:
        root: The folder that holds the classes' subfolders.
        frames: How many frames to read from each clip; by default all. Files that are too short
            are named in one warning at once, and are an error when they are read.
        size: Rescale the frames to ``(H, W)``.
        random_start: Read from a random start, not from the first frame.
        step: Keep every ``step``-th frame, so that a clip spans ``(frames - 1) × step + 1``.
        clips_per_file: How many items each file gives. Their starts are spread evenly over it; a
            random start is drawn from the item's own part of the file.
        transform: A function that is applied to each ``tv_tensors.Video``.

    Attributes:
        classes: The names of the subfolders, sorted. A label is an index into them.
        samples: Each item's path and label.

    Example:
        >>> from pathlib import Path
        >>> Path("clips/fire").mkdir(parents=True)
        >>> dt.write_video("clips/fire/a.mp4", dt.examples.fire(12, (32, 32)))
        >>> video, label = dt.datasets.ClipFolder("clips", frames=8)[0]
        >>> video.shape, label
        (torch.Size([8, 3, 32, 32]), 0)
    """

    def __init__(
        self,
        root: PathLike,
        frames: int | None = None,
        size: tuple[int, int] | None = None,
        *,
        random_start: bool = False,
        step: int = 1,
        clips_per_file: int = 1,
        transform: Callable[[Any], Any] | None = None,
    ) -> None:
        self.frames = None if frames is None else check_count(frames, "frames")
        self.size = None if size is None else check_size(size)
        self.random_start, self.transform = random_start, transform
        self.step = check_count(step, "step")
        self.clips_per_file = check_count(clips_per_file, "clips_per_file")
        if frames is None and (random_start or clips_per_file > 1):
            name = "random_start" if random_start else "clips_per_file"
            raise ValueError(f"{name} needs frames=, the length of the segment to read")
        elements = 3 * (self.frames or 1) * math.prod(self.size or ())
        check_elements(elements, "an item of ClipFolder", "lower frames or size")
        self.classes = sorted(path.name for path in visible(Path(root)) if path.is_dir())
        if not self.classes:
            raise ValueError(f"{root} has no subfolders; put the clips of each class in one")
        self.samples: list[tuple[Path, int]] = []
        for label, name in enumerate(self.classes):
            clips = find_clips(Path(root, name))
            if not clips:
                raise ValueError(f"{Path(root, name)} holds no clip; fill or remove that class")
            clips = list(map(as_clip, clips)) if self._span > 1 else clips
            pointers = len(self.samples) + len(clips) * clips_per_file
            check_elements(2 * pointers, "the list of items", "lower clips_per_file")
            for clip in clips:
                self.samples += [(clip, label)] * clips_per_file
        self._lengths: dict[Path, int] = {}
        self._warn_of_short_files()

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> tuple[Any, int]:
        path, label = self.samples[index]
        frames = self._read(path, index % self.clips_per_file)
        if self.frames is not None and len(frames) < self.frames:
            at_step = f" at step={self.step}" * (self.step > 1)
            raise ValueError(
                f"{path} has {len(frames)} frames{at_step}, fewer than frames={self.frames}"
            )
        video = Video(frames.expand(-1, 3, -1, -1).contiguous())
        if self.transform:
            video = self.transform(video)
        return video, label

    @property
    def _span(self) -> int:
        """How many frames of a file one item covers."""
        return ((self.frames or 1) - 1) * self.step + 1

    def _warn_of_short_files(self) -> None:
        short = []
        for path in dict(self.samples) if self._span > 1 else ():
            with suppress(ValueError, OSError):  # reported when the file is read
                if (count := count_frames(path, self._span)) < self._span:
                    short.append(f"{path} ({count})")
        if short:
            warnings.warn(
                f"a clip needs {self._span} frames, so reading these files will fail: "
                f"{', '.join(short)}. Remove them, or lower frames or step",
                stacklevel=3,
            )

    def _read(self, path: Path, part: int) -> Tensor:
        read = partial(read_video, path, size=self.size, frames=self.frames, step=self.step)
        if not (self.random_start or part):
            return read()
        length = self._lengths[path] = self._lengths.get(path) or count_frames(path)
        start = self._start(max(0, length - self._span), part)
        with suppress(StartPastEndError):
            if len(frames := read(start=start)) == self.frames:
                return frames
        # Decoding has revealed damage, so the clip is shorter than its packets suggested.
        self._lengths[path] = count_frames(path, decode=True)
        return read(start=max(0, self._lengths[path] - self._span))

    def _start(self, latest: int, part: int) -> int:
        """Return the first frame of one of a file's items, from 0 to ``latest``."""
        if not self.random_start:
            return latest * part // (self.clips_per_file - 1)
        low, high = ((latest + 1) * k // self.clips_per_file for k in (part, part + 1))
        return low + int(torch.randint(max(1, high - low), ()))

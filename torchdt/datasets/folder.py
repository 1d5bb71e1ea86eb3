"""A dataset of the clips in a folder."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.tv_tensors import Video

from torchdt._core.limits import check_elements
from torchdt.checks import check_count, check_positive, check_size
from torchdt.io.decoders.frame import StartPastEndError
from torchdt.io.files import PathLike
from torchdt.io.folders import find_clips, visible
from torchdt.io.read import Reader, as_clip, count_frames, is_movie, read_video

MAX_NAMED_FILES = 5  # in a warning
MAX_RATE_RATIO = 1.05  # between files that count as one rate, as 24 and 25 do
RATE_FRAMES = 3  # from which a file's rate is told


class ClipFolder(Dataset[tuple[Any, int]]):
    """Clips in one subfolder for each class: videos, stills and folders of frames, at any depth.

    Grey clips are given three channels, so that they batch with the others. Files that cannot be
    read, or are too short, are left out, with one warning.

    Args:
        root: The folder that holds the classes' subfolders.
        frames: How many frames to read from each clip; by default all.
        size: Rescale the frames to ``(H, W)``.
        random_start: Read from a random start, not from the first frame.
        step: Keep every ``step``-th frame, so that a clip spans ``(frames - 1) × step + 1``.
        clips_per_file: How many items each file gives. Their starts are spread evenly over it; a
            random start is drawn from the item's own part of the file.
        classes: The subfolders' names, in the order of their labels. Give every split the same
            list, since a split may lack a class. By default, all the subfolders, sorted.
        fps: Drop or repeat frames, before ``step``, so that every file plays at this rate. Folders
            of frames have no rate, and stay as they are.
        transform: A function that is applied to each ``tv_tensors.Video``.

    Attributes:
        classes: The names of the classes. A label is an index into them.
        skipped: The files that were left out, each with the reason.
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
        classes: Sequence[str] | None = None,
        fps: float | None = None,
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
        self.fps = None if fps is None else check_positive(fps, "fps")
        found = sorted(path.name for path in visible(Path(root)) if path.is_dir())
        if not found:
            raise ValueError(f"{root} has no subfolders; put the clips of each class in one")
        self.classes = found if classes is None else _checked_classes(classes, found)
        self.samples: list[tuple[Path, int]] = []
        self.skipped: dict[Path, str] = {}
        self._rates: dict[Path, float] = {}
        self._lengths: dict[Path, int] = {}
        for label, name in enumerate(self.classes):
            clips = find_clips(Path(root, name)) if name in found else []
            if not clips and classes is None:
                raise ValueError(f"{Path(root, name)} holds no clip; fill or remove that class")
            pointers = len(self.samples) + len(clips) * clips_per_file
            check_elements(2 * pointers, "the list of items", "lower clips_per_file")
            paths = map(as_clip, clips) if (frames or 1) > 1 else clips
            for clip in filter(self._is_usable, paths):
                self.samples += [(clip, label)] * clips_per_file
        self._report(root)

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

    def _stride(self, path: Path) -> float:
        """Return how many frames of a file pass with each frame of an item."""
        return self.step * (self._rates.get(path, self.fps) / self.fps if self.fps else 1)

    def _span(self, path: Path) -> int:
        """Return how many frames of a file one item covers."""
        return int(((self.frames or 1) - 1) * self._stride(path) + 0.5) + 1

    def _is_usable(self, path: Path) -> bool:
        """Find a file's rate, and tell whether it gives an item."""
        if (self.frames or 1) == 1 and not (self.fps or is_movie(path)):
            return True  # there may be millions of stills
        try:
            with warnings.catch_warnings(action="ignore"):  # reading the file gives them
                reader = Reader(path, frames=1 if path.is_dir() else RATE_FRAMES)
                if sum(1 for _ in reader.decode()) > 1:
                    self._rates[path] = float(reader.playback().fps)
            if (count := count_frames(path, span := self._span(path))) < span:
                self.skipped[path] = f"{path} has {count} frames, and a clip needs {span}"
        except (ValueError, OSError) as error:
            self.skipped[path] = str(error)
        return path not in self.skipped

    def _report(self, root: PathLike) -> None:
        reasons = "; ".join(list(self.skipped.values())[:MAX_NAMED_FILES])
        if (others := len(self.skipped) - MAX_NAMED_FILES) > 0:
            reasons += f"; and {others} more, which `skipped` lists"
        if not self.samples:
            raise ValueError(f"{root} holds no usable clip of these classes. {reasons}".strip())
        if reasons:
            warnings.warn(f"files are left out: {reasons}", stacklevel=3)
        rates = sorted(rate for path, rate in self._rates.items() if path not in self.skipped)
        if rates and not self.fps and self.frames != 1 and rates[-1] > MAX_RATE_RATIO * rates[0]:
            warnings.warn(
                f"the files have from {rates[0]:.4g} to {rates[-1]:.4g} frames per second, so "
                "their speeds differ; pass fps= to read all at one rate",
                stacklevel=3,
            )

    def _read(self, path: Path, part: int) -> Tensor:
        if not (self.random_start or part):
            return self._frames_from(path, 0)
        length = self._lengths[path] = self._lengths.get(path) or count_frames(path)
        start = self._start(max(0, length - self._span(path)), part)
        with suppress(StartPastEndError):
            if len(frames := self._frames_from(path, start)) == self.frames:
                return frames
        # Decoding has revealed damage, so the clip is shorter than its packets suggested.
        self._lengths[path] = count_frames(path, decode=True)
        return self._frames_from(path, max(0, self._lengths[path] - self._span(path)))

    def _frames_from(self, path: Path, start: int) -> Tensor:
        if (stride := self._stride(path)) % 1 == 0:
            return read_video(
                path, size=self.size, start=start, frames=self.frames, step=int(stride)
            )
        span = self.frames and self._span(path)
        video = read_video(path, size=self.size, start=start, frames=span)
        times = torch.arange(self.frames or math.ceil(len(video) / stride), dtype=torch.float64)
        nearest = (times * stride + 0.5).long()
        return video[nearest[nearest < len(video)]]

    def _start(self, latest: int, part: int) -> int:
        """Return the first frame of one of a file's items, from 0 to ``latest``."""
        if not self.random_start:
            return latest * part // (self.clips_per_file - 1)
        low, high = ((latest + 1) * k // self.clips_per_file for k in (part, part + 1))
        return low + int(torch.randint(max(1, high - low), ()))


def _checked_classes(classes: Sequence[str], found: list[str]) -> list[str]:
    if isinstance(classes, str) or len(set(classes)) != len(classes):
        raise ValueError(f"classes must be a list of different names, got {classes!r}")
    if others := [name for name in found if name not in classes]:
        named = ", ".join(others[:MAX_NAMED_FILES])
        named += " and others" if len(others) > MAX_NAMED_FILES else ""
        warnings.warn(f"subfolders that are not in classes are left out: {named}", stacklevel=3)
    return list(classes)

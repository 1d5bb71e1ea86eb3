"""The steps that commands share: read, fit, and write with a progress bar."""

import secrets
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple

import torch
from rich.console import Console
from rich.progress import track
from torch import Tensor

from torchdt.checks import check_size
from torchdt.cli.flags import DEFAULT_FRAMES, Box
from torchdt.gaussian.spot import SpotNoise
from torchdt.io.files import Playback, check_output
from torchdt.io.folders import STILL_SUFFIXES
from torchdt.io.models import is_model, read_model, write_model
from torchdt.io.read import read_clip, rescale
from torchdt.io.write import exact_rate, write_clip, writer_for
from torchdt.methods import METHODS, choose_method
from torchdt.texture import Texture


@dataclass(frozen=True)
class Excerpt:
    """The part of an input to read."""

    start: int = 0
    length: int | None = None
    crop: Box | None = None
    scale: float | tuple[int, int] | None = None

    def edit(self, frame: Tensor) -> Tensor:
        """Crop and rescale one frame."""
        height, width = frame.shape[-2:]
        if box := self.crop:
            top = (height - box.height) // 2 if box.top is None else box.top
            left = (width - box.width) // 2 if box.left is None else box.left
            if not (0 <= top <= height - box.height and 0 <= left <= width - box.width):
                raise ValueError(f"--crop reaches outside the frame, which is {width}x{height}")
            frame = frame[:, top : top + box.height, left : left + box.width].clone()
        size: Any = self.scale
        if isinstance(size, float):
            size = [max(1, round(length * size)) for length in frame.shape[-2:]]
        return rescale(frame, size and check_size(size, "--scale"))


class Source(NamedTuple):
    """An input: a clip or a saved model."""

    path: Path
    content: Tensor | Texture
    playback: Playback

    @property
    def method(self) -> str:
        """The method of the model, or the one that suits the clip."""
        if isinstance(self.content, Tensor):
            return choose_method(self.content)
        return next(name for name, cls in METHODS.items() if type(self.content) is cls)


class Job:
    """One run of a command. It checks the flags first, so that no work is done in vain."""

    def __init__(
        self,
        output: Path,
        *,
        force: bool,
        quiet: bool,
        device: str | None,
        seed: int | None,
        fps: Fraction | None = None,
    ) -> None:
        self.output, self.force = check_output(output, force, "--force"), force
        self.console = Console(stderr=True, quiet=quiet, markup=False, highlight=False)
        self.device = choose_device(device)
        self.fps = None if fps is None else exact_rate(fps)
        self.seed = seed

    def say(self, text: str) -> None:
        """Report progress."""
        self.console.print(text, soft_wrap=True)

    def generator(self) -> torch.Generator:
        """Return a generator at the seed: one for each step, so a saved fit changes nothing."""
        if self.seed is None:
            self.seed = secrets.randbelow(2**31)
            # Even under --quiet: without it the result could never be made again.
            Console(stderr=True, highlight=False).print(f"seed {self.seed}")
        return torch.Generator(self.device).manual_seed(self.seed)

    def length(self, frames: int | None) -> int:
        """Check that the output can hold the frames asked for, and return their number."""
        writer_for(self.output)
        still = self.output.suffix.lower() in STILL_SUFFIXES
        if still and frames not in (None, 1):
            raise ValueError(f"{self.output} holds one frame, not {frames}; write .mp4 or .gif")
        return frames or (1 if still else DEFAULT_FRAMES)

    def read(self, path: Path, excerpt: Excerpt) -> tuple[Tensor, Playback]:
        """Read a clip onto the device."""
        video, playback = read_clip(path, excerpt.start, excerpt.length, excerpt.edit)
        count, _, height, width = video.shape
        self.say(f"{path}: {count} frame{'s' * (count > 1)} of {width}x{height}")
        return video.to(self.device), playback

    def open(self, path: Path, excerpt: Excerpt) -> Source:
        """Read a clip or a saved model onto the device."""
        if path.suffix.lower() == ".bvh":
            raise ValueError(f"{path} is motion capture, which only synth takes")
        if not is_model(path):
            return Source(path, *self.read(path, excerpt))
        if excerpt != Excerpt():
            raise ValueError(
                f"{path} is a model; --start, --length, --crop and --scale apply to clips only"
            )
        model, playback = read_model(path)
        if model.batch_shape:
            raise ValueError(f"{path} holds a batch of models; sample it from Python")
        return Source(path, model.to(self.device), playback)

    def fit(self, source: Source, method: str, **options: Any) -> Texture:
        """Fit a clip with those options that are not ``None``; a saved model stays as it is."""
        options = {name: value for name, value in options.items() if value is not None}
        if isinstance(source.content, Texture):
            if options or method not in ("auto", source.method):
                raise ValueError(
                    f"{source.path} is already fitted with --method {source.method}; "
                    "another method, and a method's options, apply to clips only"
                )
            return source.content
        method = source.method if method == "auto" else method
        accepted = signature(METHODS[method].fit).parameters
        for name in options.keys() - accepted:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to --method {method}")
        if "generator" in accepted:
            options["generator"] = self.generator()
        try:
            return METHODS[method].fit(source.content, **options)
        except ValueError as error:
            raise ValueError(f"cannot fit {source.path}: {error}") from error

    def save(self, model: Texture, playback: Playback) -> None:
        """Write a model."""
        write_model(model, self.output, playback._replace(fps=self.fps or playback.fps), self.force)
        self.say(f"wrote {self.output}: {type(model).__name__}")

    def play(
        self,
        model: Texture,
        count: int,
        size: tuple[int, int] | None,
        loop: bool,
        playback: Playback,
    ) -> None:
        """Write a sample of a model."""
        if count > 1 and isinstance(model, SpotNoise) and model.kernel.shape[-3] == 1:
            warnings.warn("a still has no motion, so each frame is a new sample", stacklevel=2)
        frames = model.stream(size, frames=count, loop=loop, generator=self.generator())
        self.write(frames, count, playback)

    def write(self, frames: Iterable[Tensor], count: int, playback: Playback) -> None:
        """Write the output behind a progress bar."""
        hidden = self.console.quiet or not self.console.is_terminal
        frames = track(
            frames, "Writing", count, console=self.console, transient=True, disable=hidden
        )
        playback = playback._replace(fps=self.fps or playback.fps)
        write_clip(self.output, frames, playback, self.force)
        self.say(f"wrote {self.output}: {count} frame{'s' * (count > 1)}")


def choose_device(name: str | None) -> torch.device:
    """Return the device of that name, or the best one present."""
    gpus = torch.cuda.device_count()
    present = ["cpu", *(["cuda"] if gpus else []), *(f"cuda:{index}" for index in range(gpus))]
    if name is not None and name not in present:
        raise ValueError(f"--device {name} is not present; choose from {', '.join(present)}")
    return torch.device(name or ("cuda" if gpus else "cpu"))

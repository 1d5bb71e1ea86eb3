"""The steps that commands share: open, fit, and write with a progress bar."""

import secrets
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from rich.console import Console
from rich.progress import track
from torch import Tensor

from torchdt.checks import check_size
from torchdt.cli.flags import DEFAULT_FRAMES, Excerpt, Run, Shot
from torchdt.cli.inputs import Source, open_source
from torchdt.gaussian.spot import SpotNoise
from torchdt.io.files import Playback, check_output
from torchdt.io.folders import STILL_SUFFIXES
from torchdt.io.models import write_model
from torchdt.io.write import exact_rate, write_clip, writer_for
from torchdt.limits import USUAL_VALUES, check_frames
from torchdt.methods import METHODS, choose, method_of
from torchdt.patches.quilt import Quilt
from torchdt.scaling import at_size
from torchdt.texture import Texture

# These methods hold several copies of a clip, and so read this much less of a large one.
HEAVY = {"spot": 4, "mppca": 2, "lle": 2, "lds": 2}


class Fit(NamedTuple):
    """A model, with the method and the options that made it."""

    model: Texture
    method: str
    options: dict[str, Any]


class Job:
    """One run of a command. It checks the flags first, so that no work is done in vain."""

    def __init__(self, output: Path, run: Run) -> None:
        self.output, self.force = check_output(output, run.force, "--force"), run.force
        self.console = Console(stderr=True, quiet=run.quiet, markup=False, highlight=False)
        self.device = choose_device(run.device)
        self.fps = None if run.fps is None else exact_rate(run.fps)
        self.seed = run.seed

    def say(self, text: str) -> None:
        """Report progress."""
        self.console.print(text, soft_wrap=True, emoji=False)

    def generator(self) -> torch.Generator:
        """Return a generator at the seed: one for each step, so a saved fit changes nothing."""
        if self.seed is None:
            self.seed = new_seed()
        return torch.Generator(self.device).manual_seed(self.seed)

    def open(self, path: Path, excerpt: Excerpt, method: str = "auto") -> Source:
        """Read a saved model, or as much of a clip as suits a method, onto the device."""
        source = open_source(path, excerpt, USUAL_VALUES // HEAVY.get(method, 1))
        if isinstance(source.content, Tensor):
            count, _, height, width = source.content.shape
            self.say(f"{path}: {frames_in_words(count)} of {width}x{height}")
        return source._replace(content=source.content.to(self.device))

    def fit(
        self,
        source: Source,
        method: str,
        options: dict[str, Any],
        size: tuple[int, int] | None = None,
    ) -> Fit:
        """Fit a clip; a saved model stays as it is. With ``auto``, the model can make ``size``."""
        size = size and check_size(size, "--size")
        if isinstance(source.content, Texture):
            fitted = Fit(source.content, method_of(source.content), {})
            if options or method not in ("auto", fitted.method):
                raise ValueError(
                    f"{source.path} is already fitted with --method {fitted.method}; "
                    "another method, and a method's options, apply to clips only"
                )
        else:
            try:
                fitted = self._fit_clip(source.content, method, options, size)
            except (TypeError, ValueError) as error:
                raise ValueError(f"cannot fit {source.path}: {error}") from error
        return fitted._replace(model=at_size(fitted.model, size)) if method == "auto" else fitted

    def _fit_clip(
        self, video: Tensor, method: str, options: dict[str, Any], size: tuple[int, int] | None
    ) -> Fit:
        if method == "auto":
            method, options, reason = choose(video, size, options)
            self.say(f"method {method}: {reason}")
        check_options(method, options)
        return Fit(METHODS[method].fit(video, **options), method, options)

    def save(self, model: Texture, playback: Playback) -> None:
        """Write a model."""
        write_model(model, self.output, playback._replace(fps=self.fps or playback.fps), self.force)
        self.say(f"wrote {self.output}: {type(model).__name__}")

    def play(self, model: Texture, shot: Shot, playback: Playback) -> None:
        """Write a sample of a model."""
        count = length_of(self.output, shot.frames)
        if count > 1 and isinstance(model, SpotNoise) and model.kernel.shape[-3] == 1:
            warnings.warn("a still has no motion, so each frame is a new sample", stacklevel=2)
        if count > 1 and isinstance(model, Quilt) and model.clip.shape[-4] == 1:
            warnings.warn("a still has no motion, so all frames are the same", stacklevel=2)
        frames = model.stream(shot.size, frames=count, loop=shot.loop, generator=self.generator())
        self.write(frames, count, playback)

    def write(self, frames: Iterable[Tensor], count: int, playback: Playback) -> None:
        """Write the output behind a progress bar."""
        hidden = self.console.quiet or not self.console.is_terminal
        frames = track(
            frames, "Writing", count, console=self.console, transient=True, disable=hidden
        )
        playback = playback._replace(fps=self.fps or playback.fps)
        write_clip(self.output, frames, playback, self.force)
        self.say(f"wrote {self.output}: {frames_in_words(count)}")


def frames_in_words(count: int) -> str:
    return f"{count} frame{'s' * (count > 1)}"


def new_seed() -> int:
    """Draw a seed and print it, even under --quiet: without it a result cannot be made again."""
    seed = secrets.randbelow(2**31)
    print(f"seed {seed}", file=sys.stderr)
    return seed


def length_of(output: Path, frames: int | None) -> int:
    """Check that an output can hold the frames asked for, and return their number."""
    writer_for(output)
    still = output.suffix.lower() in STILL_SUFFIXES
    if still and frames not in (None, 1):
        raise ValueError(f"{output} holds one frame, not {frames}; write .mp4 or .gif")
    return check_frames(frames or (1 if still else DEFAULT_FRAMES))


def check_options(method: str, options: dict[str, Any]) -> None:
    """Refuse the flag of another method."""
    for name in sorted(options.keys() - METHODS[method]._option_names()):
        raise ValueError(f"--{name.replace('_', '-')} does not apply to --method {method}")


def choose_device(name: str | None) -> torch.device:
    """Return the device of that name, or the best one present."""
    gpus = torch.cuda.device_count()
    present = ["cpu", *(["cuda"] if gpus else []), *(f"cuda:{index}" for index in range(gpus))]
    if name is not None and name not in present:
        raise ValueError(f"--device {name} is not present; choose from {', '.join(present)}")
    return torch.device(name or ("cuda" if gpus else "cpu"))

"""One run of a workflow: open an input, fit a model, and write the output."""

import math
import secrets
from collections.abc import Container, Iterable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch

from torchdt._core.devices import memory_advice
from torchdt._core.limits import DEFAULT_FRAMES, check_frames
from torchdt.analysis.clip import Clip, Playback
from torchdt.auto.fitting import Fit, fit_clip, refitted, scaled_if_needed
from torchdt.auto.recipe import Wishes
from torchdt.flags.groups import Excerpt, Run, Target
from torchdt.io.files import PathLike, check_output
from torchdt.io.folders import STILL_SUFFIXES
from torchdt.io.model_files import write_model
from torchdt.io.originals import input_at, keep_original
from torchdt.io.read import as_clip
from torchdt.io.sound.source import Samples, Sound
from torchdt.io.sound.tracks import SUFFIXES, Track
from torchdt.io.write import Encoding, frame_stride, write_clip, writer_for
from torchdt.randomness import seeded_generator
from torchdt.registry import OptionError
from torchdt.texture import Texture
from torchdt.workflows.progress import Callback, Reporter, frames_in_words, notice
from torchdt.workflows.steps.guided_output import guided_frames
from torchdt.workflows.steps.inputs import open_input, shape_of
from torchdt.workflows.steps.planar import YUV_SUFFIXES, planar_frames
from torchdt.workflows.steps.settings import wishes_of
from torchdt.workflows.steps.sound import extended_track, note_dropped, required_sound, samples_of

READ_LESS = "lower `length` or `scale`, to read less"


Audio = tuple[Sound, Samples]


class Job:
    """One run of a workflow. It checks the output first, so that no work is done in vain."""

    def __init__(
        self,
        output: Path,
        run: Run,
        progress: Callback | None = None,
        target: Target | None = None,
        inputs: Iterable[PathLike | None] = (),
        stems: Container[str] = (),
    ) -> None:
        self.encoding, self.target = encoding_of(run, target), target or Target()
        self.inputs = [Path(path) for path in inputs if path is not None]
        if not run.force and (source := input_at(output, self.inputs)):
            verb = "is" if output.samefile(source) else "would overwrite"
            raise FileExistsError(
                f"the output {output} {verb} the input {source}; choose another name"
            )
        self.output, self.run = check_output(output, run.force, "`force`", stems), run
        self.stems = stems
        """The names of a folder's frames, if they are not numbered from 0."""
        self.report = Reporter(progress, run.quiet)
        self.device = torch.device(run.device or "cpu")

    @cached_property
    def seed(self) -> int:
        """The seed that was given, or else one drawn when it is first needed."""
        return new_seed(self.report) if self.run.seed is None else self.run.seed

    def generator(self) -> torch.Generator:
        """Return a freshly seeded generator, so that no earlier step changes what is drawn."""
        return seeded_generator(self.device, self.seed)

    def clip_at(self, path: Path, excerpt: Excerpt, *, is_video: bool = False) -> Path:
        """Return what to read: of a motion photo the video, if the output is a video or a model."""
        target, suffix = self.target, self.output.suffix.lower()
        may_move = suffix == ".webp" and (target.frames or target.seconds or target.loop)
        is_still = suffix in STILL_SUFFIXES and not (is_video or may_move or target.sheet)
        animates = excerpt.arrow is not None or target.drift is not None
        return path if is_still or animates else as_clip(path)

    @memory_advice(READ_LESS)
    def open(self, path: Path, excerpt: Excerpt, wishes: Wishes) -> Clip | Fit:
        """Read a saved model, or as much of a clip as suits a method, onto the device."""
        return open_input(path, excerpt, wishes, self.run, self.report)

    @memory_advice(READ_LESS)
    def fit(self, path: Path, source: Clip | Fit, wishes: Wishes) -> Fit:
        """Fit a model to a clip. A saved model is only checked against the wishes."""
        if isinstance(source, Fit):
            self.target.check_guidable(source.method)
            if wishes.options or wishes.must_tile or wishes.method not in ("auto", source.method):
                raise ValueError(
                    f"{path} is already fitted with `method` {source.method}; "
                    "another method, and a method's options, apply to clips only"
                )
            fit = refitted(source, wishes, self.report.say)
            return fit._replace(model=scaled_if_needed(fit.model, wishes))
        self.report.step("Fitting")
        try:
            return fit_clip(source, self.for_training(wishes), self.report.say)
        except OptionError:  # which the command line rewords
            raise
        except (TypeError, ValueError) as error:
            raise ValueError(f"cannot fit {path}: {error}") from error

    def for_training(self, wishes: Wishes) -> Wishes:
        """Give a method that trains this run's seed and its progress bar."""
        if not wishes.trains:
            return wishes
        tools = {"generator": self.generator(), "progress": partial(self.report.step, "Training")}
        return replace(wishes, options=wishes.options | tools)

    def fit_for_synth(
        self, path: Path, excerpt: Excerpt, method: str, options: dict[str, Any]
    ) -> tuple[Fit, Audio | None]:
        """Read and fit one input. Only the model holds on to the clip afterwards."""
        path, sound = self.clip_at(path, excerpt), self.target.sound
        track = required_sound(path, self.output) if sound else None
        source = self.open(path, excerpt, wishes := wishes_of(method, options, self.target))
        if sound is None:
            holds = self.output.suffix.lower() in SUFFIXES
            advice = "`sound` extends it" if holds else "`sound` extends it in a .mp4 or .webm"
            note_dropped([path], f"{advice}, and `no_sound` hides this notice")
        audio = None
        if track and isinstance(source, Clip):
            audio = track, samples_of(track, source.numbers, source.playback.fps)
        wishes.size = self.target.size_for(shape_of(source))
        return self.fit(path, source, wishes), audio

    def save(self, fit: Fit) -> None:
        """Write a model."""
        keep_original(self.output, self.inputs)
        playback = self._at_chosen_rate(fit.playback)
        write_model(fit.model, self.output, playback, self.run.force)
        self.report.say(f"wrote {self.output}: {type(fit.model).__name__}")

    @memory_advice("lower `size`, or `scale` for a scene")
    def write_sample(
        self, fit: Fit, target: Target, audio: Audio | None = None, *, is_last: bool = False
    ) -> None:
        """Write a sample with any sound extended to its length. The last may destroy the model."""
        frames_given = target.frames_at(self.run.fps or fit.playback.fps)
        count = self.output_length(frames_given, moving=target.loop or fit.method == "flow")
        if target.loop and count == 1 and frames_given is None:
            notice(f"{self.output} holds one frame, so `loop` has no effect")
        model = with_controls(fit.model, target)
        frames: Iterable[Any] | None = None
        if target.guide is not None:
            # A moving guide sets the length, unless that is given or the output is a still.
            exact = frames_given is not None or count == 1
            frames, count = guided_frames(model, target, count, exact, self.generator())
        else:
            if count > 1 and model._properties.is_still:
                varies = fit.method == "spot"
                effect = "each frame is a new sample" if varies else "all frames are the same"
                notice(f"a still has no motion, so {effect}")
            size = target.size_for(model.frame_shape) or fit.size
            request = model._request(count, size, None, target.loop, self.generator())
            if self.output.suffix.lower() in YUV_SUFFIXES:
                frames = planar_frames(fit._replace(model=model), request, is_last)
            frames = frames or model._single_frames(replace(request, allows_bytes=True))
        seconds = count / self._at_chosen_rate(fit.playback).fps
        track = extended_track(*audio, seconds, target.loop, self.seed) if audio else None
        self.write(frames, count, fit.playback, track)

    def output_length(self, frames: int | None, *, moving: bool = False) -> int:
        """Check that the output can hold what is asked for, and return its number of frames."""
        return output_length(self.output, frames, self.encoding, moving=moving)

    def write(
        self, frames: Iterable[Any], count: int, playback: Playback, sound: Track | None = None
    ) -> None:
        """Write the output, and report each frame."""
        keep_original(self.output, self.inputs)
        frames = self.report.track("Writing", frames, count)
        playback = self._at_chosen_rate(playback)
        write_clip(self.output, frames, playback, self.run.force, self.encoding, sound)
        if not self.encoding.sheet:
            count = math.ceil(count / frame_stride(self.output, playback.fps))
        self.report.say(f"wrote {self.output}: {frames_in_words(count)}")

    def _at_chosen_rate(self, playback: Playback) -> Playback:
        return playback._replace(fps=self.run.fps or playback.fps)


def with_controls(model: Texture, target: Target) -> Texture:
    """Return the model steered by the controls that are given."""
    return model.steered(**target.controls) if target.controls else model


def encoding_of(run: Run, target: Target | None) -> Encoding:
    """Return how to encode the output."""
    return Encoding(run.alpha, run.bits, target.sheet if target else None, run.crf)


def new_seed(report: Reporter) -> int:
    """Draw a seed and report it, even when quiet: without it a result cannot be made again."""
    seed = secrets.randbelow(2**31)
    report.say(f"seed {seed}", always=True)
    return seed


def output_length(
    output: Path, frames: int | None, encoding: Encoding, *, moving: bool = False
) -> int:
    """Check that an output can hold what is asked for, and return its number of frames.

    A WebP is a still, unless a length is given or the result is ``moving``, as a loop always is.
    """
    writer_for(output, encoding)
    suffix = output.suffix.lower()
    still = suffix in STILL_SUFFIXES and not encoding.sheet
    if suffix == ".webp" and (frames or moving):
        still = False
    if still and frames not in (None, 1):
        raise ValueError(f"{output} holds one frame, not {frames}; write .mp4 or .gif")
    return check_frames(frames or (1 if still else DEFAULT_FRAMES))

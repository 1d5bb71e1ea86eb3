"""One run of a workflow: open an input, fit a model, and write the output."""

import math
import secrets
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdt._core.clip_texture import without_copying
from torchdt._core.devices import memory_advice
from torchdt._core.limits import DEFAULT_FRAMES, check_frames
from torchdt.analysis.stats import ClipStats
from torchdt.auto.fitting import Fit, fit_from_stats, scaled_if_needed, warn_of_still_scene
from torchdt.flags.groups import Excerpt, Run, Target
from torchdt.io.files import PathLike, Playback, check_output
from torchdt.io.folders import STILL_SUFFIXES
from torchdt.io.model_files import write_model
from torchdt.io.originals import input_at, keep_original
from torchdt.io.read import as_clip
from torchdt.io.sound.source import Samples, Sound
from torchdt.io.sound.tracks import SUFFIXES, Track
from torchdt.io.write import Encoding, frame_stride, write_clip, writer_for
from torchdt.randomness import seeded_generator
from torchdt.registry import check_method, method_of
from torchdt.texture import Texture
from torchdt.workflows.progress import Callback, Reporter, frames_in_words
from torchdt.workflows.steps.guided_output import guided_frames, with_guided_defaults
from torchdt.workflows.steps.inputs import Input, open_input
from torchdt.workflows.steps.planar import YUV_SUFFIXES, Originals
from torchdt.workflows.steps.settings import tiling_method
from torchdt.workflows.steps.sound import extended_track, note_dropped, required_sound, samples_of
from torchdt.workflows.steps.steering import free_layout_notice, needs_free_layout, with_controls

READ_LESS = "lower `length` or `scale`, to read less"


class FittedInput(NamedTuple):
    """All that is needed of an input to write samples of it."""

    fit: Fit
    playback: Playback
    sound: tuple[Sound, Samples] | None
    originals: Originals | None


class Job:
    """One run of a workflow. It checks the output first, so that no work is done in vain."""

    def __init__(
        self,
        output: Path,
        run: Run,
        progress: Callback | None = None,
        target: Target | None = None,
        inputs: Iterable[PathLike | None] = (),
    ) -> None:
        self.encoding, self.target = encoding_of(run, target), target or Target()
        self.inputs = [Path(path) for path in inputs if path is not None]
        if not run.force and (source := input_at(output, self.inputs)):
            verb = "is" if output.samefile(source) else "would overwrite"
            raise FileExistsError(
                f"the output {output} {verb} the input {source}; choose another name"
            )
        self.output, self.run = check_output(output, run.force, "`force`"), run
        self.report = Reporter(progress, run.quiet)
        self.device = torch.device(run.device or "cpu")

    @cached_property
    def seed(self) -> int:
        """The seed that was given, or else one drawn when it is first needed."""
        return new_seed(self.report) if self.run.seed is None else self.run.seed

    def generator(self) -> torch.Generator:
        """Return a freshly seeded generator, so that no earlier step changes what is drawn."""
        return seeded_generator(self.device, self.seed)

    def clip_at(self, path: Path, excerpt: Excerpt) -> Path:
        """Return what to read: of a motion photo the video, if the output is a video or a model."""
        target, suffix = self.target, self.output.suffix.lower()
        may_move = suffix == ".webp" and (target.frames or target.seconds or target.loop)
        is_still = suffix in STILL_SUFFIXES and not (may_move or target.sheet)
        animates = excerpt.arrow is not None or target.drift is not None
        return path if is_still or animates else as_clip(path)

    @memory_advice(READ_LESS)
    def open(
        self,
        path: Path,
        excerpt: Excerpt,
        method: str = "auto",
        options: dict[str, Any] | None = None,
    ) -> Input:
        """Read a saved model, or as much of a clip as suits a method, onto the device."""
        method, options = tiling_method(method, options or {})
        source = open_input(
            path, excerpt, method, options, self.report, self.device, alpha=self.run.alpha
        )
        if isinstance(source.content, ClipStats):
            count, (height, width) = source.content.frames, source.content.size
            self.report.say(f"{path}: {frames_in_words(count)} of {width}x{height}")
        return source

    @memory_advice(READ_LESS)
    def fit(
        self, source: Input, method: str, options: dict[str, Any], target: Target | None = None
    ) -> Fit:
        """Fit a model that can make the target; a saved model is only checked against it."""
        size = target.size_for(source.frame_shape) if target else None
        if isinstance(source.content, Texture):
            saved_method = method_of(source.content)
            if target:
                target.check_guidable(saved_method)
            if options or method not in ("auto", saved_method):
                raise ValueError(
                    f"{source.path} is already fitted with `method` {saved_method}; "
                    "another method, and a method's options, apply to clips only"
                )
            return Fit(scaled_if_needed(source.content, size, method, {}), saved_method, {})

        stats = source.content
        if source.mask is None and tiling_method(method, options)[0] != method:
            method, options = tiling_method(method, options)
            self.report.say("method patch, layout free: its frames tile")
        if target and target.guide is not None:
            if source.mask is not None:
                raise ValueError("`guide` replaces the whole picture, so it cannot keep a `mask`")
            options = with_guided_defaults(options, stats.size)
        flow = self._supplied_flow(source, method, options, target)
        if flow is not None:
            method = "flow"
            check_method(method, options)
            self.report.say("method flow: the picture moves along the given direction")
        elif target and not options and source.mask is None:
            warn_of_still_scene(stats)
        if target and needs_free_layout(source, method, options, target):
            method, options = "patch", options | {"layout": "free"}
            if source.mask is None:
                self.report.say(free_layout_notice(target))
        self.report.step("Fitting")
        try:
            with without_copying(stats.video):
                fitted = fit_from_stats(
                    stats,
                    method,
                    options if flow is None else options | {"flow": flow},
                    size,
                    mask=source.mask,
                    announce=self.report.say,
                    camera_travels=source.camera_travels,
                    has_cut=source.has_cut,
                )
        except (TypeError, ValueError) as error:
            raise ValueError(f"cannot fit {source.path}: {error}") from error
        return fitted._replace(options=options)

    def fit_for_synth(
        self, path: Path, excerpt: Excerpt, method: str, options: dict[str, Any]
    ) -> FittedInput:
        """Read and fit one input. Only the model holds on to the clip afterwards."""
        path, sound = self.clip_at(path, excerpt), self.target.sound
        track = required_sound(path, self.output) if sound else None
        source = self.open(path, excerpt, method, options)
        if sound is None:
            holds = self.output.suffix.lower() in SUFFIXES
            advice = "`sound` extends it" if holds else "`sound` extends it in a .mp4 or .webm"
            note_dropped([path], f"{advice}, and `no_sound` hides this notice")
        samples = (track, samples_of(track, source.frames, source.playback.fps)) if track else None
        return FittedInput(
            self.fit(source, method, options, self.target),
            source.playback,
            samples,
            source.originals,
        )

    def _supplied_flow(
        self, source: Input, method: str, options: dict[str, Any], target: Target | None
    ) -> Tensor | None:
        """Return the flow to fit with, if `arrow` or `drift` gives one. Drift is added later."""
        if source.flow is not None:
            if method not in ("auto", "flow"):
                raise ValueError(f"`arrow` needs `method` flow, not {method}")
            return source.flow / float(self.run.fps or source.playback.fps)
        is_still = isinstance(source.content, ClipStats) and source.content.frames == 1
        may_choose = method == "auto" and is_still and options.keys() <= {"period"}
        if target and target.drift is not None and (method == "flow" or may_choose):
            return torch.zeros(2)
        return None

    def save(self, model: Texture, playback: Playback) -> None:
        """Write a model."""
        keep_original(self.output, self.inputs)
        write_model(model, self.output, self._at_chosen_rate(playback), self.run.force)
        self.report.say(f"wrote {self.output}: {type(model).__name__}")

    @memory_advice("lower `size`, or `scale` for a scene")
    def write_sample(
        self,
        model: Texture,
        target: Target,
        playback: Playback,
        sound: tuple[Sound, Samples] | None = None,
        originals: Originals | None = None,
    ) -> None:
        """Write a sample of a model, with any sound extended to its length."""
        frames_given = target.frames_at(self.run.fps or playback.fps)
        count, size = (
            self.output_length(frames_given, moving=target.loop or method_of(model) == "flow"),
            target.size_for(model.frame_shape),
        )
        if target.loop and count == 1 and frames_given is None:
            warnings.warn(f"{self.output} holds one frame, so `loop` has no effect", stacklevel=2)
        model = with_controls(model, target)
        frames: Iterable[Any]
        if target.guide is not None:
            # A moving guide sets the length, unless that is given or the output is a still.
            exact = frames_given is not None or count == 1
            frames, count = guided_frames(model, target, count, exact, self.generator())
        else:
            if count > 1 and model._properties.is_still:
                varies = method_of(model) == "spot"
                effect = "each frame is a new sample" if varies else "all frames are the same"
                warnings.warn(f"a still has no motion, so {effect}", stacklevel=2)
            request = count, size, target.loop, self.generator()
            is_yuv = self.output.suffix.lower() in YUV_SUFFIXES
            planes = originals.frames(model, *request) if originals and is_yuv else None
            asked = model._request(count, size, None, target.loop, self.generator())
            frames = planes or model._single_frames(replace(asked, allows_bytes=True))
        seconds = count / self._at_chosen_rate(playback).fps
        track = extended_track(*sound, seconds, target.loop, self.seed) if sound else None
        self.write(frames, count, playback, track)

    def output_length(self, frames: int | None, *, moving: bool = False) -> int:
        """Check that the output can hold what is asked for, and return its number of frames."""
        return output_length(self.output, frames, self.encoding, moving=moving)

    def write(
        self, frames: Iterable[Any], count: int, playback: Playback, sound: Track | None = None
    ) -> None:
        """Write the output, and report each frame."""
        keep_original(self.output, self.inputs)
        frames, playback = (
            self.report.track("Writing", frames, count),
            self._at_chosen_rate(playback),
        )
        write_clip(self.output, frames, playback, self.run.force, self.encoding, sound)
        if not self.encoding.sheet:
            count = math.ceil(count / frame_stride(self.output, playback.fps))
        self.report.say(f"wrote {self.output}: {frames_in_words(count)}")

    def _at_chosen_rate(self, playback: Playback) -> Playback:
        return playback._replace(fps=self.run.fps or playback.fps)


def encoding_of(run: Run, target: Target | None) -> Encoding:
    """Return how to encode the output."""
    return Encoding(run.alpha, run.bits, target.sheet if target else None)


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

"""Applying the flag `sound`: whether the output gets the clip's sound, and which part of it."""

from collections.abc import Iterable
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from torchdt.io.model_files import is_model
from torchdt.io.read import time_of
from torchdt.io.sound.extension import MIN_SAMPLES, extended
from torchdt.io.sound.source import Samples, Sound, sound_of
from torchdt.io.sound.tracks import SUFFIXES, Track, encoded
from torchdt.workflows.progress import notice

MAX_SECONDS = 30  # of a clip's sound, from which a longer one is made


def check_holds_sound(output: Path) -> None:
    """Refuse `sound` for a format that has none."""
    if output.suffix.lower() not in SUFFIXES:
        kind = f"a {output.suffix} file" if output.suffix else "a folder of frames"
        raise ValueError(f"{kind} cannot hold `sound`; write {', '.join(SUFFIXES)}")


def required_sound(source: Path, output: Path) -> Sound:
    """Return the sound that `sound` asks for, or explain why there can be none."""
    check_holds_sound(output)
    if is_model(source):
        raise ValueError(f"{source} is a model, which holds no sound; for `sound`, pass the clip")
    if (sound := sound_of(source)) is None:
        raise ValueError(f"{source} has no sound, so leave out `sound`")
    return sound


def note_dropped(sources: Iterable[Path], advice: str) -> None:
    """Give one notice, if any of the inputs has sound."""
    if names := [str(path) for path in dict.fromkeys(sources) if sound_of(path)]:
        notice(f"the sound of {' and '.join(names)} is dropped; {advice}")


def changes_speed(fps: Fraction, chosen_fps: Fraction | None) -> bool:
    return chosen_fps is not None and abs(chosen_fps / fps - 1) > 1e-5


def samples_of(sound: Sound, frames: range, fps: Fraction) -> Samples:
    """Read the sound of the frames that a model is fitted to."""
    seconds = min(len(frames) / fps, Fraction(MAX_SECONDS))
    blocks = list(sound.blocks(time_of(sound.path, frames.start), seconds))
    if sum(block.shape[1] for block in blocks) < MIN_SAMPLES:
        raise ValueError(
            f"{sound.path} has no sound from frame {frames.start} on; choose another `start`"
        )
    if sound.tracks > 1:
        notice(f"{sound.path} has {sound.tracks} sound tracks, and only the main one is kept")
    return np.concatenate(blocks, 1)


def extended_track(
    sound: Sound, samples: Samples, seconds: Fraction, loop: bool, seed: int
) -> Track:
    """Return the samples, extended to an output's length."""
    blocks = extended(samples, sound.rate, round(seconds * sound.rate), loop, seed)
    return partial(encoded, sound, blocks, seconds)

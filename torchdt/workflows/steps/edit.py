"""Writing a clip again with other pixels: which values to edit, and how to put them back."""

import warnings
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from torch import Tensor

from torchdt.analysis.clip import Playback
from torchdt.editing.contents import contents_of, lost
from torchdt.editing.palette import in_palette_of
from torchdt.editing.planes import CodeValues
from torchdt.editing.remux import Period, remuxed, start_of
from torchdt.editing.stills import TIFF_SUFFIXES, Still
from torchdt.editing.timing import frame_times, is_even
from torchdt.io.decoders.exr import read_layer
from torchdt.io.decoders.frame import Frame
from torchdt.io.decoders.images import is_image
from torchdt.io.decoders.to_srgb import Picture
from torchdt.io.files import atomic_write
from torchdt.io.folders import FILM_SUFFIXES, STILL_SUFFIXES
from torchdt.io.originals import keep_original
from torchdt.io.read import count_frames, is_movie, probe
from torchdt.io.sound.tracks import SUFFIXES
from torchdt.io.write import DEPTHS, WITH_ALPHA, writer_for
from torchdt.workflows.progress import frames_in_words, notice
from torchdt.workflows.steps.clip_reader import ClipReader
from torchdt.workflows.steps.job import Job
from torchdt.workflows.steps.sound import changes_speed

# Formats that only an edit writes at these depths; 32 stands for floats.
STILL_DEPTHS = DEPTHS | dict.fromkeys(TIFF_SUFFIXES, (8, 16, 32)) | {".exr": (), ".dpx": ()}


class Edit:
    """The way from a clip to its edited copy. It checks the encoding before any work.

    Pixels are edited in the clip's own code values if the output can hold those, and else in sRGB.

    Args:
        job: The run, whose encoding gets the depth.
        reader: The clip.
        bits: The depth to write; by default the clip's, as far as the format allows.
        is_extended: Whether the frames get a border.
    """

    def __init__(self, job: Job, reader: ClipReader, bits: int | None, is_extended: bool) -> None:
        self.job, self.reader, self.suffix = job, reader, job.output.suffix.lower()
        self.is_reframed = bool(is_extended or reader.excerpt.crop or reader.excerpt.scale)
        with warnings.catch_warnings(action="ignore"), closing(reader.peek(range(1))) as frames:
            first = next(frames)
        self.before = contents_of(file := self._file_of(first))
        self._stamps: list[Fraction | None] = []
        self._files: list[Path] = []
        self.still_suffix = self._still_suffix(file, bits)
        """The format to write, if each frame is an image file and is written as one."""
        depths = STILL_DEPTHS[self.still_suffix] if self.still_suffix else DEPTHS.get(self.suffix)
        deep_enough = (depth for depth in depths or () if depth >= self.before["bit depth"])
        self._has_chosen_bits = bits is not None
        bits = next(deep_enough, max(depths or [8])) if bits is None else bits
        job.encoding = job.encoding._replace(
            bits=bits, one_palette=not file.suffix.lower() == self.suffix == ".gif"
        )
        if not self.still_suffix or job.encoding.crf is not None:
            writer_for(job.output, job.encoding)
        if self.suffix and self.still_suffix and (count := reader.count()) > 1:
            raise ValueError(f"{job.output} holds one frame, not {count}; write .mp4 or a folder")
        self.is_light = self.still_suffix == ".exr"
        """Whether the values are linear light: premultiplied, and of any size."""
        if self.is_light:  # over black it looks the same with its alpha as without
            reader.alpha = len(read_layer(file).names) in (2, 4)
        self.code = self._code_values(first.origin) if self.suffix in SUFFIXES else None

    def first_pass(self) -> Generator[Frame]:
        """Yield the clip's frames, and note the time and the file of each."""
        with closing(self.reader.decode()) as frames:
            for frame in frames:
                self._stamps.append(frame.time if frame.stamp is None else frame.stamp)
                self._last_duration = frame.duration
                if self.still_suffix:
                    self._files.append(self._file_of(frame))
                    self._check_format(self._files[-1])
                yield frame

    def playback(self) -> Playback:
        """Return the clip's rate, after the first pass."""
        with warnings.catch_warnings(action="ignore"):  # a variable one is kept, or named as lost
            return self.reader.playback()

    def values(self, frame: Frame) -> NDArray[Any]:
        """Return the upright values ``(H, W[, C])`` to edit."""
        still = self.still_suffix and Still(self._file_of(frame), self.still_suffix)
        if still and still.keeps_values:
            return still.values()
        return self.code.read(frame) if self.code else frame.array()

    def write(self, frames: Iterator[Tensor], sound: bool) -> None:
        """Write the frames in place of the clip's own, and name what is lost."""
        job, causes = self.job, [f"{self.job.output} cannot hold"]
        playback = self.playback()
        times = frame_times(self._stamps, self._last_duration, playback.fps)
        if is_retimed := changes_speed(playback.fps, job.run.fps):
            causes.append("`fps` puts out of sync")
        if self.still_suffix:
            self._write_stills(frames)
        else:
            self._write_clip(frames, playback, None if is_retimed else times, sound)

        excerpt, before = self.reader.excerpt, dict(self.before)
        before["frame times"] = not (self.suffix or is_even(times, playback.fps))
        waived = {"sound": not sound, "chapters": excerpt.start or excerpt.length}
        waived["bit depth"] = self._has_chosen_bits or job.encoding.bits >= before["bit depth"]
        if names := [x for x in lost(before, contents_of(job.output)) if not waived.get(x)]:
            listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
            verb, them = ("are", "them") if names[1:] or listed.endswith("s") else ("is", "it")
            cause = ", or ".join(f"{cause} {them}" for cause in causes)
            notice(f"the {listed} of {self.reader.path} {verb} dropped; {cause}")

    def _still_suffix(self, file: Path, bits: int | None) -> str | None:
        own, is_folder = file.suffix.lower(), self.reader.path.is_dir()
        if not (is_folder or ((is_image(file) or own == ".dpx") and count_frames(file, 2) == 1)):
            return None

        def fits(suffix: str) -> bool:
            is_film = suffix == own and own in FILM_SUFFIXES
            has_alpha = is_film or suffix in WITH_ALPHA or not self.reader.alpha
            is_written = is_film or suffix in STILL_SUFFIXES
            return is_written and has_alpha and bits in (None, *STILL_DEPTHS[suffix])

        if self.suffix:
            is_animated = self.suffix == ".webp" and self.reader.count(2) > 1
            return self.suffix if fits(self.suffix) and not is_animated else None
        return next(filter(fits, (own, ".png")), None) if is_folder else None

    def _check_format(self, file: Path) -> None:
        """Refuse a folder whose frames need different writers."""
        first = self._files[0]
        suffixes = {first.suffix.lower(), file.suffix.lower()}
        if len(suffixes) > 1 and not suffixes.isdisjoint(FILM_SUFFIXES):
            raise ValueError(
                f"{file.parent} mixes formats, such as {first.name} and {file.name}; "
                "give each a folder of its own, or write a movie"
            )

    def _file_of(self, frame: Frame) -> Path:
        return frame.origin if isinstance(frame.origin, Path) else self.reader.path

    def _code_values(self, first: Any) -> CodeValues | None:
        """Return the code values, if a movie can hold them as they are."""
        if not isinstance(first, Picture) or first.floats or first.space.profile:
            return None
        alpha, is_lossless = self.reader.alpha, self.suffix == ".mkv"
        if first.frame.format.has_palette or (first.is_grey and (alpha or not is_lossless)):
            return None
        with warnings.catch_warnings(action="ignore"):
            if alpha != first.has_alpha and (alpha or probe(self.reader.path).alpha):
                return None  # alpha is to be added, or composited
        return CodeValues(first, alpha, self.is_reframed or any(first.crop), is_lossless)

    def _write_clip(
        self, frames: Iterator[Any], playback: Playback, times: list[Fraction] | None, sound: bool
    ) -> None:
        source, excerpt, period = self.reader.path, self.reader.excerpt, None
        is_remuxed = self.suffix in SUFFIXES and is_movie(source)
        if times:
            start = start_of(source, times[0]) if is_remuxed and not excerpt.start else times[0]
            period = Period(start, times[-1], excerpt.length is not None)
            playback = playback._replace(times=[time - start for time in times])
        if not self.job.encoding.one_palette:
            frames = map(in_palette_of, frames, self.reader.images())
        if self.code:
            frames = map(self.code.frame_of, frames)
            if self.code.first.frame.rotation % 180:
                playback = playback._replace(aspect=1 / playback.aspect)
        track = partial(self._track, period, sound) if is_remuxed else None
        self.job.write(frames, len(self.reader.times), playback, track)

    @contextmanager
    def _track(self, period: Period | None, sound: bool, output: Any) -> Iterator[Iterator[Any]]:
        if self.code:
            self.code.describe(output.streams.video[0])
        with remuxed(self.reader.path, period, sound, output) as packets:
            yield packets

    def _write_stills(self, frames: Iterator[Tensor]) -> None:
        job = self.job
        keep_original(job.output, job.inputs)
        with atomic_write(job.output, job.run.force, job.stems) as scratch:
            if not self.suffix:
                scratch.mkdir()
            tracked = job.report.track("Writing", frames, len(self._files))
            for image, file in zip(tracked, self._files, strict=True):
                still = Still(file, self.still_suffix or "")
                name = still.path.name if still.is_own_format else still.path.stem + still.suffix
                content = still.encoded(image, job.encoding.bits, self.is_reframed)
                (scratch if self.suffix else scratch / name).write_bytes(content)
        job.report.say(f"wrote {job.output}: {frames_in_words(len(self._files))}")

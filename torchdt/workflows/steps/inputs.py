"""Opening a workflow's input: a saved model, or the part of a clip that suits a method."""

import math
import warnings
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchdt._core.clip_texture import without_copying
from torchdt._core.limits import MAX_COMPARED_FRAMES, check_compared, check_elements, max_elements
from torchdt.analysis.budget import float_budget, stored_budget
from torchdt.analysis.solids import Solids
from torchdt.analysis.stats import ClipStats
from torchdt.auto.exclusion import removed
from torchdt.flags.groups import Excerpt
from torchdt.io.files import Playback
from torchdt.io.model_files import is_model, read_model
from torchdt.io.read import count_frames
from torchdt.registry import REGISTRY, methods_for_options
from torchdt.texture import Texture
from torchdt.workflows.progress import Reporter, frames_in_words
from torchdt.workflows.steps.animation import drawn_flow
from torchdt.workflows.steps.clip_reader import ClipReader, frames_of
from torchdt.workflows.steps.loading import Segment, read_segment
from torchdt.workflows.steps.mask_files import (
    MaskFile,
    excluded_part,
    moving_part,
    open_still_mask,
)
from torchdt.workflows.steps.planar import Originals
from torchdt.workflows.steps.preparation import prepare, report_travel


class Input(NamedTuple):
    """An input that has been read."""

    path: Path
    content: ClipStats | Texture
    """A clip, which is ``content.video``, with its measurements; or a saved model."""
    playback: Playback
    camera_travels: bool = False
    """Whether the clip's camera moves in a way that could not be stabilised."""
    has_cut: bool = False
    """Whether the clip holds more than one shot."""
    mask: Tensor | None = None
    """Where the clip is to move, ``(H, W)``."""
    flow: Tensor | None = None
    """The flow that the arrows draw, ``(2, H, W)``, in pixels per second."""
    frames: range = range(0)
    """The numbers of the clip's frames in its file."""
    originals: Originals | None = None

    @property
    def frame_shape(self) -> tuple[int, ...]:
        if isinstance(self.content, Texture):
            return self.content.frame_shape
        return tuple(self.content.video.shape[1:])


def open_input(
    path: Path,
    excerpt: Excerpt,
    method: str,
    options: Collection[str],
    report: Reporter,
    device: torch.device,
    *,
    alpha: bool = False,
) -> Input:
    """Read a saved model, or read and prepare as much of a clip as suits a method."""
    if path.suffix.lower() == ".bvh":
        raise ValueError(f"{path} is motion capture, which only synth takes")
    if is_model(path):
        model, playback = _read_model(path, excerpt, alpha)
        return Input(path, model.to(device), playback)
    # Mask files are checked first, so that no clip is read in vain.
    mask_file = open_still_mask(Path(excerpt.mask), path, "mask") if excerpt.mask else None
    has_file = excerpt.exclude not in (None, "auto")
    exclusion = MaskFile(Path(str(excerpt.exclude)), path, "excluded") if has_file else None
    may_trim = excerpt.start is None and excerpt.length is None
    reader = ClipReader(path, excerpt, alpha=alpha)
    _check_length(path, reader.excerpt, method, options)
    segment = _read_clip(reader, _copies(method, options), report)
    excerpt, first = reader.excerpt, reader.first
    originals = Originals.of(segment.clip, path, segment.frames) if segment.has_planes else None
    clip, verdict, framing = prepare(path, segment, first, excerpt.stabilise, may_trim, report)
    mask = None if mask_file is None else moving_part(mask_file, excerpt, framing)
    flow = None
    if excerpt.arrow is not None:
        flow = drawn_flow(excerpt, segment, framing, mask, clip.shape[-2:])
    if excerpt.exclude is not None:
        report.step("Removing objects")
        hole = (
            excluded_part(exclusion, excerpt, framing) if exclusion else Solids(clip).transients()
        )
        if not exclusion and not hole.any():
            warnings.warn(f"{path} has no transient object to exclude", stacklevel=1)
        with without_copying(clip):
            clip = removed(clip, hole)
    if originals and not originals.match(clip):
        originals = None
    stats = ClipStats(clip.to(device))
    travels = report_travel(path, verdict, stats)
    has_cut = bool(segment.inner_cuts)
    return Input(
        path, stats, segment.playback, travels, has_cut, mask, flow, framing.frames, originals
    )


def _read_model(path: Path, excerpt: Excerpt, alpha: bool) -> tuple[Texture, Playback]:
    if given := replace(excerpt, start=excerpt.start or None).given():
        raise ValueError(f"{path} is a model; flags such as `{given[0]}` apply to clips only")
    model, playback = read_model(path)
    if model.batch_shape:
        raise ValueError(f"{path} holds a batch of models; sample it from Python")
    has_alpha = len(model.frame_shape) == 3 and model.frame_shape[0] == 4
    if alpha and not has_alpha:
        raise ValueError(f"{path} is a model without transparency; fit the clip with `alpha`")
    if has_alpha and not alpha:
        warnings.warn(
            f"{path} is composited over black; `alpha` keeps its transparency", stacklevel=1
        )
    return model, playback


def _check_length(path: Path, excerpt: Excerpt, method: str, options: Collection[str]) -> None:
    """Refuse more frames than the method can compare, before any is decoded."""
    start, length = frames_of(excerpt, path)
    methods = methods_for_options(options, REGISTRY) if method == "auto" else [method]
    if (length or 0) > MAX_COMPARED_FRAMES and all(REGISTRY[x].compares_frames for x in methods):
        try:
            check_compared(count_frames(path, start + (length or 0)) - start)
        except ValueError as error:
            raise ValueError(f"cannot fit {path}: {error}, with a lower `length`") from error


def _copies(method: str, options: Collection[str]) -> int:
    """Return how many float copies of a clip the method holds; 0 if it uses the clip as stored."""
    if method != "auto":
        return REGISTRY[method].copies
    if not options:
        return 0
    return min(1, *(REGISTRY[name].copies for name in methods_for_options(options, REGISTRY)))


def _read_clip(reader: ClipReader, copies: int, report: Reporter) -> Segment:
    """Read the best segment that fits the memory budget, with a notice of what is left out.

    Any scaling that the budget needs is left in the reader's excerpt.
    """
    path, excerpt, frame, dtype = reader.path, reader.excerpt, reader.first, reader.dtype
    length = frames_of(excerpt, path)[1]
    shape, rescale = (len(frame), frame.shape[1], frame.shape[2]), excerpt.scale is None
    if copies:
        dtype = torch.float32
        size, capacity = float_budget(shape, reader.count, copies, rescale=rescale, length=length)
    else:
        size, capacity = stored_budget(shape, dtype.itemsize, rescale=rescale)
    if length is not None:  # the user's length overrides the budget
        capacity = length if length <= capacity else reader.count()
    frame_floats = shape[0] * math.prod(size) * dtype.itemsize // 4
    if capacity * frame_floats > max_elements():  # the clip may be shorter than that
        capacity = reader.count(capacity)
    check_elements(
        capacity * frame_floats, f"reading {path}", "read fewer frames, or at a smaller size"
    )

    shrunk_to = None if size == shape[1:] else size
    if shrunk_to:
        reader.scale_to(shrunk_to)
    # The system commits memory only when it is written to, so spare capacity costs nothing.
    buffer = torch.empty(capacity, shape[0], *size, dtype=dtype)
    segment = read_segment(reader, buffer, report)
    _report_omissions(path, segment, shrunk_to)
    return segment


def _report_omissions(path: Path, segment: Segment, shrunk_to: tuple[int, int] | None) -> None:
    frames = f"for {frames_in_words(len(segment.frames))} from frame {segment.frames.start}"
    limits = [f"at {shrunk_to[1]}x{shrunk_to[0]} (see `scale`)"] if shrunk_to else []
    if segment.is_partial:
        limits.append(f"{frames} (see `start` and `length`)")
    if limits:
        warnings.warn(f"{path} is large, so it is read {' and '.join(limits)}", stacklevel=1)
    if segment.has_blur:
        warnings.warn(
            f"{path} is blurred in part, so a sharp segment is read, {frames} (see `start`)",
            stacklevel=1,
        )
    if segment.inner_cuts:
        warnings.warn(
            f"{path} has a cut at frame {segment.inner_cuts[0]}, which `length` includes; "
            "without `length`, one shot is read",
            stacklevel=1,
        )
    elif segment.cuts:
        warnings.warn(f"{path} has a cut, so one shot is read, {frames}", stacklevel=1)

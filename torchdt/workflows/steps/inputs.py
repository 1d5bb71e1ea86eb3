"""Opening a workflow's input: a saved model, or the part of a clip that suits a method."""

from dataclasses import replace
from pathlib import Path

from torchdt._core.limits import MAX_COMPARED_FRAMES, check_compared
from torchdt.analysis.clip import Clip
from torchdt.auto.exclusion import removed
from torchdt.auto.fitting import Fit
from torchdt.auto.recipe import Wishes
from torchdt.flags.groups import Excerpt, Run
from torchdt.io.model_files import is_model, read_model
from torchdt.io.read import count_frames
from torchdt.registry import REGISTRY, method_of
from torchdt.workflows.progress import Reporter, frames_in_words, notice
from torchdt.workflows.steps.animation import check_arrows, drawn_flow
from torchdt.workflows.steps.clip_reader import ClipReader, frames_of
from torchdt.workflows.steps.loading import read_clip
from torchdt.workflows.steps.mask_files import (
    MaskFile,
    excluded_part,
    moving_part,
    open_still_mask,
)
from torchdt.workflows.steps.preparation import prepare, report_travel


def open_input(
    path: Path, excerpt: Excerpt, wishes: Wishes, run: Run, report: Reporter
) -> Clip | Fit:
    """Read a saved model, or read and prepare as much of a clip as suits a method."""
    device = run.device or "cpu"
    if path.suffix.lower() == ".bvh":
        raise ValueError(f"{path} is motion capture, which only synth takes")
    if is_model(path):
        saved = _read_model(path, excerpt, run.alpha)
        return saved._replace(model=saved.model.to(device))
    # Mask files are checked first, so that no clip is read in vain.
    mask_file = open_still_mask(Path(excerpt.mask), path, "mask") if excerpt.mask else None
    has_file = excerpt.exclude not in (None, "auto")
    exclusion = MaskFile(Path(str(excerpt.exclude)), path, "excluded") if has_file else None
    reader = ClipReader(path, excerpt, alpha=run.alpha)
    check_arrows(excerpt.arrow or (), reader.source_size)
    _check_length(path, reader.excerpt, wishes)
    clip, excerpt = read_clip(reader, wishes.copies, report), reader.excerpt
    clip, verdict = prepare(clip, reader.first, excerpt, report)
    if mask_file is not None:
        clip = replace(clip, mask=moving_part(mask_file, excerpt, clip))
    if excerpt.arrow is not None:
        flow = drawn_flow(excerpt.arrow, clip) / float(run.fps or clip.playback.fps)
        clip = replace(clip, flow=flow)
    if excerpt.exclude is not None:
        report.step("Removing objects")
        if exclusion is not None:
            hole = excluded_part(exclusion, excerpt, clip)
        elif not (hole := clip.stats.solids[0].transients()).any():
            notice(f"{path} has no transient object to exclude")
        clip = removed(clip, hole)
    clip = replace(clip, video=clip.video.to(device))
    height, width = clip.stats.size
    report.say(f"{path}: {frames_in_words(len(clip.video))} of {width}x{height}")
    return replace(clip, camera_travels=True) if report_travel(clip, verdict) else clip


def shape_of(source: Clip | Fit) -> tuple[int, ...]:
    """Return the shape of an input's frames."""
    return tuple(source.video.shape[1:]) if isinstance(source, Clip) else source.model.frame_shape


def _read_model(path: Path, excerpt: Excerpt, alpha: bool) -> Fit:
    if given := replace(excerpt, start=excerpt.start or None).given():
        raise ValueError(f"{path} is a model; flags such as `{given[0]}` apply to clips only")
    model, playback = read_model(path)
    if model.batch_shape:
        raise ValueError(f"{path} holds a batch of models; sample it from Python")
    has_alpha = len(model.frame_shape) == 3 and model.frame_shape[0] == 4
    if alpha and not has_alpha:
        raise ValueError(f"{path} is a model without transparency; fit the clip with `alpha`")
    if has_alpha and not alpha:
        notice(f"{path} is composited over black; `alpha` keeps its transparency")
    return Fit(model, method_of(model), {}, playback)


def _check_length(path: Path, excerpt: Excerpt, wishes: Wishes) -> None:
    """Refuse more frames than the method can compare, before any is decoded."""
    start, length = frames_of(excerpt, path)
    methods = wishes.possible_methods
    if (length or 0) > MAX_COMPARED_FRAMES and all(REGISTRY[x].compares_frames for x in methods):
        try:
            check_compared(count_frames(path, start + (length or 0)) - start)
        except ValueError as error:
            raise ValueError(f"cannot fit {path}: {error}, with a lower `length`") from error

"""Filling holes and extending borders, from file to file."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt._core.devices import memory_advice
from torchdt._core.limits import check_elements
from torchdt.analysis.budget import MAX_FRAMES, MAX_STORED_BYTES
from torchdt.editing.contents import HDR
from torchdt.flags.kinds import as_path
from torchdt.io.files import PathLike, check_input
from torchdt.io.folders import frames_in
from torchdt.io.model_files import is_model
from torchdt.io.read import probe
from torchdt.ops.morphology import reduced
from torchdt.patches import completion
from torchdt.patches.fill.stream import PLAN_SIDE, Fill, Masked
from torchdt.workflows.progress import Callback, Result, notice
from torchdt.workflows.steps.clip_reader import ClipReader
from torchdt.workflows.steps.edit import Edit
from torchdt.workflows.steps.holes import Footage, Holes, shifted
from torchdt.workflows.steps.job import Job
from torchdt.workflows.steps.mask_files import open_still_mask
from torchdt.workflows.steps.settings import settings_of
from torchdt.workflows.steps.sound import changes_speed, required_sound

WORKING_COPIES = 64  # of an output frame, roughly, as floats


@memory_advice("lower `length`, `scale` or `size`")
def fill(
    source: PathLike,
    output: PathLike,
    *,
    mask: PathLike | None = None,
    size: tuple[int, int] | str | None = None,
    progress: Callback | None = None,
    **flags: Any,
) -> Result:
    """Fill holes in a video, or extend its borders, as ``torchdt fill`` does.

    All else is carried across, as far as the output's format can hold it. The default method
    streams, so the video may have any length.

    Args:
        source: A clip, a still or a folder of frames.
        output: The file or folder to write; its suffix sets the format.
        mask: An image or a video of the same aspect ratio, painted or erased where to fill; or
            ``"auto"``, to detect transient objects.
        size: Extend the borders to this ``(H, W)``, or to a named size such as ``"1080p"``.
        progress: Called with each message and step.
        flags: The command's other flags, such as ``method``, ``sample_from`` and ``grow``.

    Returns:
        The same named tuple as :func:`synth`, with the method and the options of
        :func:`torchdt.complete`.

    Example:
        >>> dt.write_video("water.mp4", dt.examples.water(8, (32, 32)))
        >>> dt.workflows.fill("water.mp4", "wide.mp4", size=(32, 48), seed=1).seed
        1
    """
    source, output = as_path(source, "source"), as_path(output, "output")
    target, excerpt, run, options = settings_of("fill", flags | {"size": size})
    named = options.pop("method", None)
    block_options = {k: v for k, v in options.items() if k not in ("grow", "sample_from")}
    method = completion.choose_fill(named, list(block_options), "sample_from" in options)
    grow = completion.check_grow(options.get("grow", 0))
    if mask is None and size is None:
        raise ValueError("fill needs `mask` to fill holes, or `size` to extend the borders")
    if grow and mask is None:
        notice("`grow` has no effect without a `mask`")
    if is_model(source):
        raise ValueError(f"{source} is a model, and fill needs the clip itself")
    marks = mask if mask is None or mask == "auto" else check_input(as_path(mask, "mask"))
    copied = as_path(options["sample_from"], "sample_from") if "sample_from" in options else None
    inputs = [source, marks if isinstance(marks, Path) else None, copied]
    stems = {path.stem for path in frames_in(source)} if source.is_dir() else ()
    job = Job(output, run, progress, inputs=inputs, stems=stems)
    source = job.clip_at(source, excerpt)
    if target.sound:
        required_sound(source, output)
        if run.fps and changes_speed(probe(source).fps, run.fps):
            raise ValueError("`fps` changes the speed, so the `sound` would be out of sync")
    allowed = open_still_mask(copied, source, "sample_from") if copied else None
    reader = ClipReader(source, excerpt, alpha=run.alpha)
    edit = Edit(job, reader, flags.get("bits"), is_extended=size is not None)
    with warnings.catch_warnings():
        if edit.before[HDR] or edit.is_light:  # it is kept, or named with all else that is lost
            warnings.filterwarnings("ignore", ".* is HDR")
        footage = Footage(edit, job.report)
    if not edit.still_suffix:
        job.output_length(footage.frames)
    holes, size = Holes(marks, footage, grow, job.report), target.size_for(footage.size)
    if method == "patches":
        sample_from = None if allowed is None else allowed.read(reader.excerpt)
        frames = _streamed(job, footage, holes, size, sample_from, marks)
    else:
        count = footage.frames * footage.samples[0].numel()
        check_elements(count, f"reading {source}", "lower `length`, or use `method` patches")
        video, hidden = torch.stack(list(footage)).to(job.device), torch.stack(list(holes))
        _check_marked(hidden, marks)
        job.report.step("Filling")
        given: dict[str, Any] = {"size": size, "generator": job.generator(), **block_options}
        frames = iter(completion.complete(video, hidden, method="blocks", **given))
    if reader.alpha:  # outside the holes, give transparent pixels their own colours back
        borders = completion.padding_to(size, footage.size)
        frames = (
            frame.cpu().where(pad(hole, borders, value=True), pad(original, borders))
            for frame, hole, original in zip(frames, holes, footage.originals(), strict=True)
        )
    edit.write(frames, sound=target.sound is not False)
    return Result(method, options, job.seed)


def _streamed(
    job: Job,
    footage: Footage,
    holes: Holes,
    size: tuple[int, int] | None,
    sample_from: Tensor | None,
    mask: Path | str | None,
) -> Iterator[Tensor]:
    """Plan the fill, and return its frames."""
    borders = completion.padding_to(size, footage.size)
    height, width = size or footage.size
    elements = footage.channels * height * width
    check_elements(WORKING_COPIES * elements, "the extended video", "ask for a smaller `size`")

    # The plan is static, so a hand-held clip is shifted into place for it, on a larger canvas.
    shifts = holes.shifts * (size is None)
    margin = int(shifts.abs().max())

    def placed(image: Tensor, time: int) -> Tensor:
        image = pad(image, borders, value=image.dtype == torch.bool)
        return shifted(image, shifts[time].tolist(), margin)

    ever = torch.zeros(footage.size, dtype=torch.bool)
    always, sampled, outline = ~ever, {}, torch.empty(0)
    for time, hole in enumerate(holes if holes.still is None else [holes.still]):
        ever |= hole
        always &= hole
        cells = placed(hole, time)
        if holes.still is None:
            cells = reduced(cells, PLAN_SIDE)
        if not time:  # thousands of small tensors would fragment the heap
            outline = cells.new_empty(footage.frames if holes.still is None else 1, *cells.shape)
        outline[time] = cells
        if time in footage.times:
            sampled[time] = placed(hole, time)
    _check_marked(ever, mask)
    if always.all():
        raise ValueError(completion.COVERS_ALL)
    if sample_from is not None:
        sample_from = pad(
            completion.check_sample_from(sample_from, always), [n + margin for n in borders]
        )

    generator = job.generator()
    job.report.step("Planning the fill")
    pairs = zip(footage.samples, footage.times, strict=True)
    samples = [(placed(frame, time), sampled.get(time, sampled[0])) for frame, time in pairs]
    footage.samples.clear()
    # Frames are held on both sides of the current one.
    max_lag = min(MAX_FRAMES, MAX_STORED_BYTES // (2 * footage.dtype.itemsize * elements)) * 3 // 4

    def frames() -> Iterator[Masked]:
        for time, (frame, hole) in enumerate(zip(footage, holes, strict=True)):
            yield placed(frame, time).to(job.device), placed(hole, time).to(job.device)

    plan = Fill(outline, samples, frames, sample_from, max_lag, generator)
    filled = zip(plan, (margin + shifts).tolist(), strict=True)
    return (frame[:, y : y + height, x : x + width] for frame, (x, y) in filled)


def _check_marked(holes: Tensor, mask: Path | str | None) -> None:
    if mask is not None and not holes.any():
        cause = (
            "no transient object was found"
            if mask == "auto"
            else f"{mask} has no white pixel or other mark here"
        )
        advice = "; if it was missed, paint a `mask`" * (mask == "auto")
        notice(f"{cause}, so no hole is filled{advice}")

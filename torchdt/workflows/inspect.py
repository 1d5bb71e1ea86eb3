"""A picture of what ``synth`` would do with a clip."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdt.analysis.clip import Clip, Playback
from torchdt.auto.building import Recipe
from torchdt.auto.fitting import masked_part, options_of, report_recipe
from torchdt.auto.recipe import Wishes, choose_recipe, is_animated
from torchdt.checks import check_switch
from torchdt.effects.mask import Mask
from torchdt.flags.kinds import as_path
from torchdt.flow.flow_texture import NO_DIRECTION
from torchdt.io.files import PathLike
from torchdt.io.folders import STILL_SUFFIXES
from torchdt.io.model_files import is_model
from torchdt.ops.morphology import resized
from torchdt.workflows.progress import Callback, Reporter, Result, notice
from torchdt.workflows.report.overlay import Overlay
from torchdt.workflows.steps.clip_reader import frame_of
from torchdt.workflows.steps.job import Job
from torchdt.workflows.steps.settings import pop_method, settings_of, wishes_of


def inspect(
    source: PathLike,
    output: PathLike,
    *,
    plain: bool = False,
    progress: Callback | None = None,
    **flags: Any,
) -> Result:
    """Report the recipe of :func:`synth` and draw it on a frame, as ``torchdt inspect`` does.

    The picture is the frame on which a mask is painted and arrows are placed. It has the file's
    size, whatever is cropped or scaled later. No video is rendered.

    Args:
        source: A clip, a still or a folder of frames.
        output: The picture to write, such as a ``.png``.
        plain: Write the frame alone, to paint a mask on.
        progress: Called with each message and step. The recipe is one of the messages.
        flags: Those of :func:`synth`.

    Returns:
        The same named tuple as :func:`fit`.

    Example:
        >>> dt.write_video("flag.mp4", dt.examples.flag(40, (48, 64)))
        >>> dt.workflows.inspect("flag.mp4", "flag.png", method="patch").method
        'patch'
    """
    check_switch(plain, "`plain`")
    source, output = as_path(source, "source"), as_path(output, "output")
    target, excerpt, run, options = settings_of("inspect", flags)
    wishes = wishes_of(pop_method(options, target), options, target)
    if output.suffix.lower() not in STILL_SUFFIXES:
        raise ValueError(f"inspect writes a picture, such as a .png, not {output}")
    if is_model(source):
        raise ValueError(f"{source} is a saved model; inspect the clip that it was fitted to")
    run = replace(run, bits=8, crf=None)  # they describe the video
    job = Job(output, run, progress, replace(target, sheet=None), [source, *excerpt.files])
    job.output_length(1)  # refuses an impossible output before any work

    source = job.clip_at(source, excerpt, is_video=True)
    clip = job.open(source, excerpt, wishes)
    assert isinstance(clip, Clip)
    wishes.size = target.size_for(clip.stats.size)
    recipe, replayed = _recipe_for(clip, wishes, job.report)
    picture = frame_of(source, clip.reference, alpha=run.alpha)
    if not plain:
        overlay = Overlay(picture, clip)
        overlay.draw_parts(replayed)
        if (flow := recipe.options.get("flow")) is not None:
            drift = torch.tensor(target.drift or (0, 0)).view(2, 1, 1)
            field = flow.cpu() if flow.ndim == 3 else flow.cpu().view(2, 1, 1)
            overlay.draw_flow(field * (target.speed or 1) + drift)
        overlay.draw_grid()
        overlay.draw_arrows(excerpt.arrow or ())
        picture = overlay.result()
        job.report.say(f"drawn on frame {clip.reference}: {', '.join(overlay.legend)}")
    # Pixels that are not square stay as they are stored, since masks and arrows count those.
    job.write(picture[None], 1, Playback())
    return Result(recipe.method, options_of(recipe), run.seed or 0)


def _recipe_for(clip: Clip, wishes: Wishes, report: Reporter) -> tuple[Recipe, Tensor]:
    """Choose and report the recipe. Return it, and where the clip is replayed, ``(H, W)``."""
    replayed = torch.zeros(clip.stats.size, dtype=torch.bool)
    is_masked_still = clip.mask is not None and clip.stats.frames == 1
    if is_masked_still and "flow" in wishes.possible_methods and not is_animated(clip, wishes):
        notice(NO_DIRECTION)  # an error in synth, but the grid is how a user finds the arrows
        return Recipe("flow", {}), replayed

    report.step("Choosing a recipe")
    part, effects = masked_part(clip, wishes)
    recipe = choose_recipe(part, wishes)
    shown = recipe._replace(reason=recipe.reason or "as the flags ask")
    report_recipe(shown, part, wishes, lambda text: report.say(text, always=True))
    box = next((x.box for x in effects if isinstance(x, Mask)), (slice(None), slice(None)))
    if recipe.method == "videotexture":
        replayed[box] = True
    elif recipe.regions:
        masks = torch.stack([region.mask for region in recipe.regions[0]])
        replayed[box] = resized(masks, part.stats.size).any(0)
    return recipe, replayed if clip.mask is None else replayed & clip.mask

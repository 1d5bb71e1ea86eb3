"""Which method ``"auto"`` stands for on a clip, and why."""

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from torchdt.analysis.camera import Verdict, verdicts
from torchdt.analysis.kinds import is_fine_grained, kind_of, layout_of, scene_evidence
from torchdt.analysis.stats import ClipStats
from torchdt.effects.resize import MAX_CROPPED, cropped_fraction
from torchdt.registry import REGISTRY, methods_for_options, suited_to

MIN_SIDE = 8  # pixels; a smaller frame shows no texture to measure
MAX_PATCH_ENLARGEMENT = 6  # times the clip's area; beyond it, patches of fine grain would repeat
MIN_LENGTH = 6  # decorrelation times; a shorter clip has too few distinct moments to rearrange
MIN_TEXTURE_AREA = 0.05  # fraction of the frame that must move outside the solid objects


class Choice(NamedTuple):
    """A method, and the reason for it in words."""

    method: str
    reason: str
    defaults: Mapping[str, Any] = MappingProxyType({})
    """Options that the model would not find by itself."""
    has_regions: bool = False
    """Whether the regions of solid objects are to be replayed or held."""


def choose_method(
    stats: ClipStats,
    size: tuple[int, int] | None = None,
    options: Collection[str] = (),
    *,
    camera_travels: bool = False,
    has_cut: bool = False,
    is_masked: bool = False,
) -> Choice:
    """Choose the method for a clip.

    Args:
        stats: The clip's measurements.
        size: The ``(H, W)`` that will be asked of the model; by default the clip's.
        options: The names of the options given, which the method must accept.
        camera_travels: Whether the whole picture is known to move, and was not stabilised.
        has_cut: Whether the clip is known to hold several shots.
        is_masked: Whether the clip is part of a picture, whose layout it must keep.
    """
    if min(stats.size) < MIN_SIDE:
        height, width = stats.size
        raise ValueError(
            f"frames of {width}x{height} are too small to model: under {MIN_SIDE} pixels a side"
        )
    kind, size = kind_of(stats), size or stats.size
    if has_cut:  # nothing stays in place across a cut, so two scenes would measure as a texture
        kind, choice = "scene", Choice("videotexture", "several shots, which patches would mix")
    elif evidence := _why_scene(stats, is_masked):
        choice = _for_scene(stats, size, bool(options), camera_travels)
        kind, choice = "scene", choice._replace(reason=f"a scene ({evidence}); {choice.reason}")
    else:
        choice = _for_texture(stats, size, kind)
    if options:
        allowed = methods_for_options(options, [*suited_to(kind), *REGISTRY])
        if choice.method not in allowed:
            return Choice(allowed[0], f"{choice.reason}, with the option {', '.join(options)}")
    return choice


def has_moving_ground(stats: ClipStats) -> bool:
    """Tell whether something solid reaches two adjacent borders and never returns.

    That is how the ground looks under a moving camera.
    """
    masks = (r.mask for solids in stats.solids for r in solids.regions if not r.loops)
    return any(mask[[0, -1]].any() and mask[:, [0, -1]].any() for mask in masks)


def _why_scene(stats: ClipStats, is_masked: bool) -> str | None:
    if stats.frames == 1:
        return None
    if is_masked:
        return "seen through a mask"
    if evidence := scene_evidence(stats):
        return evidence
    is_long = stats.frames >= 2 * MIN_LENGTH * stats.decorrelation_time
    if any(solids.stand_out(is_long) for solids in stats.solids):
        return "it holds a solid object"
    return None


def _for_scene(
    stats: ClipStats, size: tuple[int, int], has_options: bool, camera_travels: bool
) -> Choice:
    regions = [region for solids in stats.solids for region in solids.regions]
    if any(s.regions and s.texture_area() < MIN_TEXTURE_AREA for s in stats.solids):
        return Choice("videotexture", "all that moves in it keeps its shape, so it is replayed")
    if camera_travels or (has_moving_ground(stats) and {*verdicts(stats.video)} != {Verdict.LEAVE}):
        # No jump matches, so solid ground glides back slowly. Clouds would stall in so long a fade.
        blend = {"blend": stats.frames // 4} if has_moving_ground(stats) else {}
        return Choice("videotexture", "the whole picture moves", blend)
    is_wider = size[1] * stats.size[0] > size[0] * stats.size[1]
    would_crop = is_wider and cropped_fraction(stats.size, size) > MAX_CROPPED
    if would_crop and not regions and layout_of(stats) == "rows":
        return Choice("patch", "it is uniform along its rows, so it can be widened")
    if not has_options and stats.frames < MIN_LENGTH * stats.decorrelation_time:
        held = not all(region.loops for region in regions)
        return Choice("videotexture", "it changes too slowly to rearrange", has_regions=held)
    keeps_rows = not regions and layout_of(stats) == "rows"
    reason = "its layout stays, and its motion is new"
    if replayed := sum(region.loops for region in regions):
        reason += f", except in {replayed} replayed region(s), where shapes last"
    return Choice("patch", reason, {} if keeps_rows else {"layout": "fixed"}, bool(regions))


def _for_texture(stats: ClipStats, size: tuple[int, int], kind: str) -> Choice:
    grain = "fine-grained" if is_fine_grained(stats) else "structured"
    reason = f"a {grain} {kind} (kurtosis {stats.kurtosis:.1f})"
    enlargement = size[0] * size[1] / (stats.size[0] * stats.size[1])
    if is_fine_grained(stats) and enlargement > MAX_PATCH_ENLARGEMENT:
        reason += f", enlarged {enlargement:.0f} times, which a Gaussian model does without repeats"
        return Choice("spot" if kind == "still" else "ar", reason)
    return Choice("patch", reason)

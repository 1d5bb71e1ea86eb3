"""Which method a clip gets, with which options, and why.

:func:`choose_recipe` decides, for Python and for the commands alike. A mask, a change of light and
a size need no decision: ``fitting.py`` adds their effects. The first rule that applies wins:

1. A guide needs the patch model, and arrows, or a drift on a still, need the flow model.
2. Frames that must tile, or a scene that steering would move out of view, get free patches.
3. A method that the user names is used.
4. Otherwise the clip is measured. A *texture* looks the same all over, and a *scene* does not;
   ``analysis/kinds.py`` has the tests. Each gets patches unless that would spoil it.
5. If the measured choice lacks an option that was given, the best method that has it is used.
   ``registry.py`` lists the options and ranks. For example, ``temperature`` gives patches, and
   ``blend`` gives a quilt for a texture and a video texture for a scene.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from torchdt.analysis.camera import Verdict, verdicts
from torchdt.analysis.clip import Clip
from torchdt.analysis.kinds import is_fine_grained, kind_of, layout_of, scene_evidence
from torchdt.analysis.stats import ClipStats
from torchdt.effects.resize import MAX_CROPPED, cropped_fraction
from torchdt.flow.flow_texture import NO_DIRECTION
from torchdt.registry import REGISTRY, check_method, methods_with_options

MIN_SIDE = 8  # pixels; a smaller frame shows no texture to measure
MAX_PATCH_ENLARGEMENT = 6  # times the clip's area; beyond it, patches of fine grain would repeat
MIN_LENGTH = 6  # decorrelation times; a shorter clip has too few distinct moments to rearrange
MIN_TEXTURE_AREA = 0.05  # fraction of the frame that must move outside the solid objects
DEFAULT_OPTIONS = {"layout": "auto", "temperature": 0}  # giving one equals leaving it out


@dataclass
class Wishes:
    """What the user asks for."""

    method: str = "auto"
    options: dict[str, Any] = field(default_factory=dict)
    size: tuple[int, int] | None = None
    controls: Collection[str] = ()
    """The names of the controls that the model will be steered by."""
    is_guided: bool = False
    must_tile: bool = False

    def __post_init__(self) -> None:
        if self.method in ("auto", "patch"):
            given = self.options.items()
            self.options = {k: x for k, x in given if not _is_default(k, x)}

    @property
    def possible_methods(self) -> list[str]:
        """The methods that a recipe may have, whatever the clip."""
        if self.is_guided or self.must_tile:
            return ["patch"]
        return methods_with_options(self.options) if self.method == "auto" else [self.method]

    @property
    def copies(self) -> int:
        """How many float copies of the clip to leave room for; 0 if it is used as stored."""
        least = min(REGISTRY[method].copies for method in self.possible_methods)
        return min(1, least) if self.method == "auto" else least

    @property
    def leaves_layout_open(self) -> bool:
        return "patch" in self.possible_methods and "layout" not in self.options


class Recipe(NamedTuple):
    """A method, the options of its ``fit``, and the reason in words unless the user named it."""

    method: str
    options: Mapping[str, Any]
    reason: str = ""
    replays_regions: bool = False
    """Whether the regions of solid objects are to be replayed or held."""


def choose_recipe(clip: Clip, wishes: Wishes) -> Recipe:
    """Choose the recipe for a clip, which is cropped to its mask and in steady light by now."""
    options = wishes.options
    if wishes.is_guided:
        return _for_guide(clip, options)
    if is_animated(clip, wishes):
        return _for_flow(clip, wishes)
    _check_mask(clip, wishes)
    if wishes.must_tile:
        return Recipe("patch", {"layout": "free"}, "its frames tile")
    if (moving := set(wishes.controls) - {"speed"}) and would_leave_view(clip, wishes):
        reason = (
            f"`{min(moving)}` moves the whole picture, so the scene is treated as a texture; "
            "`layout` fixed keeps it, mirrored at its borders"
        )
        return Recipe("patch", options | {"layout": "free"}, reason)
    if wishes.method != "auto":
        keeps_place = wishes.leaves_layout_open and clip.mask is not None
        return Recipe(wishes.method, options | ({"layout": "fixed"} if keeps_place else {}))

    kind, recipe = _measured(clip, wishes.size or clip.stats.size)
    if recipe.method not in wishes.possible_methods:
        method = next(x for x in (*suited_to(kind), *REGISTRY) if x in wishes.possible_methods)
        is_scene = (method, kind) == ("patch", "scene")
        other = _patches_for_scene(clip.stats) if is_scene else Recipe(method, {})
        recipe = other._replace(reason=f"{recipe.reason}, with the option {', '.join(options)}")
    keeps_regions = recipe.replays_regions and options.get("layout", "fixed") == "fixed"
    return recipe._replace(options={**recipe.options, **options}, replays_regions=keeps_regions)


def is_animated(clip: Clip, wishes: Wishes) -> bool:
    """Tell whether one picture of the clip is to move along a flow."""
    possible = wishes.possible_methods
    drifts = "drift" in wishes.controls and clip.stats.frames == 1 and "flow" in possible
    return clip.flow is not None or drifts or possible == ["flow"]


def would_leave_view(clip: Clip, wishes: Wishes) -> bool:
    """Tell whether a drift, an angle or a zoom would move a scene whose layout was not chosen."""
    if not wishes.leaves_layout_open or clip.has_cut:
        return False
    return clip.mask is not None or layout_of(clip.stats) != "free"


def suited_to(kind: str) -> list[str]:
    """Return the methods that suit a kind of clip, in the order of their ``ranks``."""
    suited = [name for name, method in REGISTRY.items() if kind in method.ranks]
    return sorted(suited, key=lambda name: REGISTRY[name].ranks[kind])


def has_moving_ground(stats: ClipStats) -> bool:
    """Tell whether something solid reaches two adjacent borders and never returns.

    That is how the ground looks under a moving camera.
    """
    masks = (r.mask for solids in stats.solids for r in solids.regions if not r.loops)
    return any(mask[[0, -1]].any() and mask[:, [0, -1]].any() for mask in masks)


def _is_default(name: str, value: Any) -> bool:
    is_plain = isinstance(value, str | int | float)
    return value is None or (is_plain and (name, value) in DEFAULT_OPTIONS.items())


def _for_guide(clip: Clip, options: dict[str, Any]) -> Recipe:
    if clip.mask is not None:
        raise ValueError("`guide` replaces the whole picture, so it cannot keep a `mask`")
    if clip.flow is not None:
        raise ValueError("`guide` needs `method` patch, and `arrow` needs flow; give one of them")
    side = min(clip.stats.size)
    small = max(2, side // 6, min(24, side // 2))  # enough so to follow a line
    return Recipe("patch", {"patch_size": small, "layout": "free"} | options)


def _for_flow(clip: Clip, wishes: Wishes) -> Recipe:
    if wishes.method not in ("auto", "flow"):
        raise ValueError(f"`arrow` needs `method` flow, not {wishes.method}")
    check_method("flow", wishes.options)
    options = {"mask": clip.mask} | wishes.options
    if clip.flow is None and "drift" not in wishes.controls:
        return Recipe("flow", options)
    flow = torch.zeros(2) if clip.flow is None else clip.flow  # steering adds the drift later
    return Recipe("flow", options | {"flow": flow}, "the picture moves along the given direction")


def _check_mask(clip: Clip, wishes: Wishes) -> None:
    if clip.mask is None:
        return
    if clip.stats.frames == 1:
        named = f"a `mask` on a still needs `method` flow, not {wishes.method}"
        raise ValueError(NO_DIRECTION if wishes.method == "auto" else named)
    if wishes.must_tile or wishes.options.get("tileable"):
        raise ValueError("a masked picture keeps its still part, so it cannot be `tileable`")


def _measured(clip: Clip, size: tuple[int, int]) -> tuple[str, Recipe]:
    """Return the kind of a clip, and the best recipe for frames of ``size``."""
    stats = clip.stats
    if min(stats.size) < MIN_SIDE:
        height, width = stats.size
        raise ValueError(
            f"frames of {width}x{height} are too small to model: under {MIN_SIDE} pixels a side"
        )
    if clip.has_cut:  # nothing stays in place across a cut, so two scenes measure as a texture
        return "scene", Recipe("videotexture", {}, "several shots, which patches would mix")
    if evidence := _why_scene(clip):
        recipe = _for_scene(clip, size)
        return "scene", recipe._replace(reason=f"a scene ({evidence}); {recipe.reason}")
    return kind_of(stats), _for_texture(stats, size)


def _why_scene(clip: Clip) -> str | None:
    stats = clip.stats
    if stats.frames == 1:
        return None
    if clip.mask is not None:
        return "seen through a mask"
    if evidence := scene_evidence(stats):
        return evidence
    is_long = stats.frames >= 2 * MIN_LENGTH * stats.decorrelation_time
    if any(solids.stand_out(is_long) for solids in stats.solids):
        return "it holds a solid object"
    return None


def _for_scene(clip: Clip, size: tuple[int, int]) -> Recipe:
    stats = clip.stats
    regions = [region for solids in stats.solids for region in solids.regions]
    if any(s.regions and s.texture_area() < MIN_TEXTURE_AREA for s in stats.solids):
        return Recipe("videotexture", {}, "all that moves in it keeps its shape, so it is replayed")
    ground_moves = has_moving_ground(stats)
    if clip.camera_travels or (ground_moves and {*verdicts(stats.video)} != {Verdict.LEAVE}):
        # No jump matches, so solid ground glides back slowly. Clouds would stall in so long a fade.
        blend = {"blend": stats.frames // 4} if ground_moves else {}
        return Recipe("videotexture", blend, "the whole picture moves")
    is_wider = size[1] * stats.size[0] > size[0] * stats.size[1] and clip.mask is None
    would_crop = is_wider and cropped_fraction(stats.size, size) > MAX_CROPPED
    if would_crop and not regions and layout_of(stats) == "rows":
        return Recipe("patch", {}, "it is uniform along its rows, so it can be widened")
    if stats.frames < MIN_LENGTH * stats.decorrelation_time:
        held = not all(region.loops for region in regions)
        return Recipe("videotexture", {}, "it changes too slowly to rearrange", held)
    return _patches_for_scene(stats)


def _patches_for_scene(stats: ClipStats) -> Recipe:
    regions = [region for solids in stats.solids for region in solids.regions]
    keeps_rows = not regions and layout_of(stats) == "rows"
    reason = "its layout stays, and its motion is new"
    if replayed := sum(region.loops for region in regions):
        reason += f", except in {replayed} replayed region(s), where shapes last"
    return Recipe("patch", {} if keeps_rows else {"layout": "fixed"}, reason, bool(regions))


def _for_texture(stats: ClipStats, size: tuple[int, int]) -> Recipe:
    grain = "fine-grained" if is_fine_grained(stats) else "structured"
    reason = f"a {grain} {kind_of(stats)} (kurtosis {stats.kurtosis:.1f})"
    enlargement = size[0] * size[1] / (stats.size[0] * stats.size[1])
    if is_fine_grained(stats) and enlargement > MAX_PATCH_ENLARGEMENT:
        reason += f", enlarged {enlargement:.0f} times, which a Gaussian model does without repeats"
        return Recipe("spot" if stats.frames == 1 else "ar", {}, reason)
    return Recipe("patch", {}, reason)

"""Which method a clip gets, with which options and effects, and why.

:func:`choose_recipe` decides, for Python and for the commands alike. A mask and a size need no
decision: ``fitting.py`` adds their effects. The first rule that applies wins:

1. A guide needs the patch model, and arrows, or a drift on a still, need the flow model.
2. Frames that must tile, or a scene that steering would move out of view, get free patches.
3. A method that the user names is used.
4. Otherwise the clip is measured in steady light. A *texture* looks the same all over, and a
   *scene* does not; ``analysis/kinds.py`` has the tests. Each gets patches, unless it is too slow
   or its camera travels. In a scene, the regions of solid objects are replayed.
5. Patches are tried on a small copy of the clip, and ``check.py`` measures the result. Where it
   shows double images, those regions are replayed too. If it still fails, the whole frame is.
6. If the choice lacks an option that was given, the best method that has it is used.
   ``registry.py`` lists the options and ranks. For example, ``temperature`` gives patches, and
   ``blend`` gives a quilt for a texture and a video texture for a scene.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import torch

from torchdt.analysis.camera import Verdict, verdicts
from torchdt.analysis.clip import Clip
from torchdt.analysis.kinds import is_fine_grained, kind_of, layout_of, scene_evidence
from torchdt.analysis.light import Light, find_light
from torchdt.analysis.solids import Region, Solids, small_copy
from torchdt.analysis.stats import ClipStats
from torchdt.auto.building import Recipe, built
from torchdt.auto.check import TRIAL_SIDE, Fault, fault_of
from torchdt.auto.steady_light import in_steady_light
from torchdt.effects.resize import MAX_CROPPED, cropped_fraction
from torchdt.flow.flow_texture import NO_DIRECTION
from torchdt.ops.jumps import choose_blend
from torchdt.ops.thumbnails import ANALYSIS_SIDE
from torchdt.patches.video_texture import frame_distances
from torchdt.registry import REGISTRY, check_method, methods_with_options

MIN_SIDE = 8  # pixels; a smaller frame shows no texture to measure
MAX_PATCH_ENLARGEMENT = 6  # times the clip's area; beyond it, patches of fine grain would repeat
MIN_LENGTH = 6  # decorrelation times; a shorter clip has too few distinct moments to rearrange
TRIAL_SECONDS = 3
MAX_FADE_SECONDS = 1  # in a replay of solid things; a longer fade only prolongs their double image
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
    def trains(self) -> bool:
        """Whether the user has asked for a method that trains, which ``auto`` never chooses."""
        return self.possible_methods == ["neural"]

    @property
    def copies(self) -> int:
        """How many float copies of the clip to leave room for; 0 if it is used as stored."""
        least = min(REGISTRY[method].copies for method in self.possible_methods)
        return min(1, least) if self.method == "auto" else least

    @property
    def leaves_layout_open(self) -> bool:
        return "patch" in self.possible_methods and "layout" not in self.options


def choose_recipe(clip: Clip, wishes: Wishes) -> Recipe:
    """Choose the recipe for a clip, which is cropped to its mask by now. It is not changed."""
    options, possible = wishes.options, wishes.possible_methods
    if wishes.is_guided:
        return _for_guide(clip, options)
    if is_animated(clip, wishes):
        return _for_flow(clip, wishes)
    _check_mask(clip, wishes)
    if wishes.must_tile:
        return _relit(Recipe("patch", {"layout": "free"}, "its frames tile"), clip, wishes)
    if (moving := set(wishes.controls) - {"speed"}) and would_leave_view(clip, wishes):
        reason = (
            f"`{min(moving)}` moves the whole picture, so the scene is treated as a texture; "
            "`layout` fixed keeps it, mirrored at its borders"
        )
        return _relit(Recipe("patch", options | {"layout": "free"}, reason), clip, wishes)
    if wishes.method != "auto" or wishes.trains:  # an option of its own names it
        keeps_place = wishes.leaves_layout_open and clip.mask is not None
        return Recipe(possible[0], options | ({"layout": "fixed"} if keeps_place else {}))

    kind, candidates = _measured(clip, wishes.size or clip.stats.size)
    recipe = candidates[-1]
    if recipe.method not in possible:
        method = next(x for x in (*suited_to(kind), *REGISTRY) if x in possible)
        other = next((x for x in candidates[::-1] if x.method == method), Recipe(method, {}))
        recipe = other._replace(reason=f"{recipe.reason}, with the option {', '.join(options)}")
    regions = recipe.regions if options.get("layout", "fixed") == "fixed" else ()
    return recipe._replace(options={**recipe.options, **options}, regions=regions)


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
    masks = (r.mask for solids in stats.solids for r in solids.regions if not r.returns)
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


def _relit(recipe: Recipe, clip: Clip, wishes: Wishes) -> Recipe:
    """Add the clip's changes of light to an automatic recipe, if they keep its colours."""
    light = find_light(clip.video) if wishes.method == "auto" else None
    is_safe = light and not _tried(recipe._replace(light=light), clip)
    return recipe._replace(light=light) if is_safe else recipe


def _measured(clip: Clip, size: tuple[int, int]) -> tuple[str, list[Recipe]]:
    """Return the kind of a clip, and the recipes that were considered. The last is the best."""
    if min(clip.stats.size) < MIN_SIDE:
        height, width = clip.stats.size
        raise ValueError(
            f"frames of {width}x{height} are too small to model: under {MIN_SIDE} pixels a side"
        )
    if clip.has_cut:  # nothing stays in place across a cut, so two scenes measure as a texture
        return "scene", [Recipe("videotexture", {}, "several shots, which patches would mix")]
    stats, light = clip.stats, find_light(clip.video)
    if light is not None:
        steady, _ = in_steady_light(_reduced(clip, ANALYSIS_SIDE), Light(*(x.cpu() for x in light)))
        stats = steady.stats
    if evidence := _why_scene(stats, is_masked=clip.mask is not None):
        recipes = _for_scene(clip, stats, size, light)
        return "scene", [x._replace(reason=f"a scene ({evidence}); {x.reason}") for x in recipes]
    enlargement = size[0] * size[1] / (clip.stats.size[0] * clip.stats.size[1])
    return kind_of(stats), [_relit(_for_texture(stats, enlargement), clip, Wishes())]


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
    clip: Clip, stats: ClipStats, size: tuple[int, int], light: Light | None
) -> list[Recipe]:
    """Return ever safer recipes for a scene, up to one that passes its trial or needs none."""
    patches = _patches([solids.regions for solids in stats.solids], light)
    longest_fade = max(1, min(round(MAX_FADE_SECONDS * stats.fps), clip.stats.frames // 4))
    ground_moves = has_moving_ground(stats)
    if clip.camera_travels or (ground_moves and {*verdicts(stats.video)} != {Verdict.LEAVE}):
        dissolve = {"blend": longest_fade, "align": False}
        return [patches, Recipe("videotexture", dissolve, "the whole picture moves")]
    height, width = clip.stats.size
    is_wider = size[1] * height > size[0] * width and clip.mask is None
    rows = patches._replace(options={"layout": "rows"})
    has_rows = layout_of(stats) == "rows"
    needs_rows = is_wider and cropped_fraction((height, width), size) > MAX_CROPPED
    if needs_rows and has_rows and not patches.regions:
        return [rows._replace(reason="it is uniform along its rows, so it can be widened")]
    if stats.frames < MIN_LENGTH * stats.decorrelation_time:
        return [patches, Recipe("videotexture", {}, "it changes too slowly to rearrange")]

    failure = ""
    while all(map(Solids.leaves_texture, stats.solids, patches.regions)):
        if (fault := _tried(patches, clip)) is None:
            if has_rows and not patches.regions and _tried(rows, clip) is None:
                return [rows]  # which can be widened later
            return [patches._replace(reason=failure + patches.reason)]
        was_retry, failure = bool(failure), f"a trial of patches {fault.text}, so "
        if was_retry or fault.ghosts is None:
            break
        pairs = zip(stats.solids, fault.ghosts, strict=True)
        patches = _patches([solids.regions_with(ghosts) for solids, ghosts in pairs], light)
    cause = failure or "most of what moves in it keeps its shape, so "
    blend = min(longest_fade, choose_blend(frame_distances(clip.stats.small)))
    # A flash or a fade would count as motion, and so would be sought out.
    is_even = light is None or bool((light.gains() - 1).abs().max() < 1 / 2)
    replay = Recipe(
        "videotexture", {"blend": blend}, f"{cause}it is replayed", favours_motion=is_even
    )
    return [patches, replay]


def _patches(regions: list[list[Region]], light: Light | None) -> Recipe:
    count, reason = sum(map(len, regions)), "its layout stays, and its motion is new"
    if count:
        reason = f"its motion is new, except in {count} replayed region(s), where shapes last"
    return Recipe("patch", {"layout": "fixed"}, reason, regions if count else (), light)


def _reduced(clip: Clip, side: int) -> Clip:
    small = torch.stack([small_copy(one, side) for one in clip.stats.small])
    return Clip(small if clip.video.ndim == 5 else small[0], playback=clip.playback)


@torch.no_grad()
def _tried(recipe: Recipe, clip: Clip) -> Fault | None:
    """Follow a recipe for a small copy of the clip, and return what is wrong with a sample."""
    stats, small = clip.stats, _reduced(clip, TRIAL_SIDE)
    if not stats.solids[0].measurable:
        return None
    light = recipe.light and Light(*(x.cpu().float() for x in recipe.light))
    layout = recipe.options.get("layout", "free")
    options = {"layout": layout} if recipe.method == "patch" else {}
    model = built(recipe._replace(options=options, light=light), small)
    # With a change of light it lasts the whole clip, or it could miss the one flash.
    frames = min(stats.frames, stats.frames if light else round(TRIAL_SECONDS * stats.fps))
    trial = model.sample(frames, generator=torch.Generator().manual_seed(0))
    trial, video = (x.view(-1, *x.shape[-4:]) for x in (trial, small.video))
    return fault_of(trial, video, stats.fps, layout, light is not None)


def _for_texture(stats: ClipStats, enlargement: float) -> Recipe:
    grain = "fine-grained" if is_fine_grained(stats) else "structured"
    reason = f"a {grain} {kind_of(stats)} (kurtosis {stats.kurtosis:.1f})"
    if is_fine_grained(stats) and enlargement > MAX_PATCH_ENLARGEMENT:
        reason += f", enlarged {enlargement:.0f} times, which a Gaussian model does without repeats"
        return Recipe("spot" if stats.frames == 1 else "ar", {}, reason)
    return Recipe("patch", {}, reason)

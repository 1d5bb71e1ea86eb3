"""Building the model that a recipe describes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt._core.clip_texture import ClipTexture
from torchdt.analysis.clip import Clip
from torchdt.analysis.light import Light
from torchdt.analysis.solids import Region
from torchdt.auto.steady_light import in_steady_light
from torchdt.effects.light import Relight
from torchdt.effects.mask import interior_of
from torchdt.effects.replay import Replay
from torchdt.ops import changes
from torchdt.registry import model_class
from torchdt.tensors import divide
from torchdt.texture import Texture, with_effect

FROZEN_COST = 30  # factor on a jump's mismatch, for each unit of `frozen` beyond the fraction below
HARMLESS_FROZEN = 0.1


class Recipe(NamedTuple):
    """A method, the options of its ``fit``, and the reason in words unless the user named it."""

    method: str
    options: Mapping[str, Any]
    reason: str = ""
    regions: Sequence[Sequence[Region]] = ()
    """For each clip of a batch, the regions that are replayed, if any clip has some."""
    light: Light | None = None
    """The changes of light that are removed before the fit, and played over the result."""
    favours_motion: bool = False
    """Whether a video texture avoids the parts of the clip in which its subject rests."""

    @property
    def moves_content(self) -> bool:
        """Whether the model shows parts of the clip in other places."""
        if self.method == "patch":
            return self.options.get("layout") == "free"
        return model_class(self.method).resizable


def built(recipe: Recipe, clip: Clip) -> Texture:
    """Fit a clip by a recipe. An owned clip may be overwritten."""
    light = None
    if recipe.light is not None:
        clip, light = in_steady_light(clip, recipe.light)
    if recipe.moves_content and clip.mask is not None:  # it must not find the surroundings
        clip = clip.cropped(interior_of(clip.mask))
    kind = model_class(recipe.method)
    frames: Any = clip if issubclass(kind, ClipTexture) else clip.video
    model: Any = kind.fit(frames, **recipe.options)
    if recipe.favours_motion:
        weights = torch.stack([_jump_weights(small) for small in clip.stats.small])
        model.distances = model.distances * weights.view_as(model.distances).to(model.distances)
    if recipe.regions:
        model = with_effect(model, Replay.of(clip.video, recipe.regions, clip.stats.fps))
    if light is not None and light.levels.any():
        model = with_effect(model, Relight(*light))
    return model


def _jump_weights(clip: Tensor) -> Tensor:
    """Return factors ``(T, T)`` on the distances between frames, by what a loop between them lacks.

    Calm frames match each other best, so the distances alone would choose them.
    """
    squares = changes.squared_changes(clip, (clip.shape[-2], clip.shape[-1]))
    totals = pad(squares, (0, 0, changes.LAG // 2, changes.LAG // 2)).cumsum(0)
    times = torch.arange(len(clip), device=clip.device)
    lengths = (times - times.unsqueeze(1)).abs()
    means = (
        divide((totals - x).abs(), n.unsqueeze(1)) for x, n in zip(totals, lengths, strict=True)
    )
    frozen = torch.stack([changes.frozen_fraction(mean, squares.mean(0)) for mean in means])
    return 1 + FROZEN_COST * (frozen - HARMLESS_FROZEN).relu() * (lengths > changes.LAG)

"""Building the model that a recipe describes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torchdt._core.clip_texture import ClipTexture
from torchdt.analysis.clip import Clip
from torchdt.analysis.light import Light
from torchdt.analysis.solids import Region
from torchdt.auto.steady_light import in_steady_light
from torchdt.effects.light import Relight
from torchdt.effects.mask import interior_of
from torchdt.effects.replay import Replay
from torchdt.registry import model_class
from torchdt.texture import Texture, with_effect


class Recipe(NamedTuple):
    """A method, the options of its ``fit``, and the reason in words unless the user named it."""

    method: str
    options: Mapping[str, Any]
    reason: str = ""
    regions: Sequence[Sequence[Region]] = ()
    """For each clip of a batch, the regions that are replayed, if any clip has some."""
    light: Light | None = None
    """The changes of light that are removed before the fit, and played over the result."""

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
    model = kind.fit(frames, **recipe.options)
    if recipe.regions:
        model = with_effect(model, Replay.of(clip.video, recipe.regions))
    if light is not None and light.levels.any():
        model = with_effect(model, Relight(*light))
    return model

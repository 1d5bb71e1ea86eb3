"""``Rescaled``: a model that gives frames of any size."""

from torchdt.effects.chain import inserted
from torchdt.effects.resize import Resize
from torchdt.texture import Pipeline, Texture, source_and_effects


class Rescaled(Pipeline):
    """Wrap a model so that it gives any frame size, by scaling its frames and centre-cropping them.

    A scene thus keeps its layout and proportions. ``torchdt.fit`` returns one when it is given a
    scene and a size. A model that supports any width is sampled at the width that needs no crop.
    A drift is in the pixels of the result, unless a Gaussian or a flow model has already made it
    part of its own motion.

    Args:
        model: A fitted model of video.
        size: The default ``(H, W)`` of samples.

    Example:
        >>> scene = dt.VideoTexture.fit(dt.examples.flag(60, (24, 32)))
        >>> dt.Rescaled(scene, (48, 48)).sample(10).shape
        torch.Size([10, 3, 48, 48])
    """

    resizable = True

    def __init__(self, model: Texture, size: tuple[int, int]) -> None:
        source, effects = source_and_effects(model)
        effects = inserted(effects, Resize(size), source._properties) if effects else [Resize(size)]
        super().__init__(source, **{str(i): x for i, x in enumerate(effects)})

    @property
    def model(self) -> Texture:
        """The model whose frames are scaled."""
        last = [effect for effect in self.effects if isinstance(effect, Resize)][-1:]
        others = [effect for effect in self.effects if effect not in last]
        return Pipeline._of(self.source, others) if others else self.source

    @property
    def size(self) -> list[int]:
        return list(self.frame_shape[1:])


def at_size(model: Texture, size: tuple[int, int] | None) -> Texture:
    """Return the model if it makes any size or has this one, and otherwise rescale it."""
    if size is None or model.resizable or size == model.frame_shape[1:]:
        return model
    return Rescaled(model, size)

"""What a model can do, as one record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from torchdt.checks import check_size

# How to get pixels beyond a frame, the best way first: it tiles, or a larger one can be sampled,
# or neither.
Border = Literal["wrap", "extend", "mirror"]


@dataclass(frozen=True, eq=False)
class Properties:
    """All that effects, mixes and commands need to know of a model."""

    frame_shape: tuple[int, ...]
    any_height: bool
    any_width: bool
    size_rule: str
    """The sizes that it makes, and how to get others, for an error message."""
    border: Border
    accepts_noise: bool
    continues: bool = False
    """Whether it can continue from observed frames."""
    noise_follows_speed: bool = False
    """Whether a lower speed needs more frames of noise."""
    is_still: bool = False
    """Whether the exemplar is one image, and so has no motion."""
    draws_by_item: bool = False
    """Whether it accepts ``ItemGenerators``, which a user's model may not."""
    exact_controls: frozenset[str] = frozenset()
    """The controls that it applies to its own tensors, so that no frame is resampled."""
    clip: Tensor | None = None
    """The clip that it copies from, as stored, if its frames have that clip's layout."""
    mask: Tensor | None = None
    """Where it moves, if it draws a still picture around that part by itself."""

    @property
    def size(self) -> tuple[int, int]:
        return self.frame_shape[-2], self.frame_shape[-1]

    def supports(self, size: tuple[int, int]) -> bool:
        """Tell whether the model can make frames of ``(H, W)``."""
        if len(self.frame_shape) != 3:
            return False
        _, height, width = self.frame_shape
        return (self.any_height or size[0] == height) and (self.any_width or size[1] == width)

    def shape_at(self, size: tuple[int, int] | None) -> tuple[int, ...]:
        """Return the shape of a frame of ``size``, if the model can make it."""
        if size is None:
            return self.frame_shape
        height, width = check_size(size)
        if not self.supports((height, width)):
            raise ValueError(f"cannot make the size {width}x{height}: {self.size_rule}")
        return self.frame_shape[0], height, width

    def fixed_at(self, size: Sequence[int], size_rule: str) -> "Properties":
        """Return the properties of a model that shows this one in a picture of only one size."""
        picture = replace(self, frame_shape=(self.frame_shape[0], *size), size_rule=size_rule)
        return replace(picture, any_height=False, any_width=False, border="mirror", clip=None)

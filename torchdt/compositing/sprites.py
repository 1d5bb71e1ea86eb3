"""A bank whose loops are cut out: keyed, cropped to what shows, and faded at their borders."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchdt.bank import MARGIN, TextureBank, rendered
from torchdt.ops.blur import blurred
from torchdt.ops.compositing import BLACK_LEVEL, edge_ramp, positions_across, premultiplied
from torchdt.ops.lookup import frames_at
from torchdt.ops.morphology import bounding_box
from torchdt.ops.rescaling import rescale
from torchdt.tensors import divide
from torchdt.texture import Texture

LOOP_FRAMES = 48
SCENE_FACTOR = 3  # a scene is rendered this much larger than a sprite, since it is then cropped
MAX_BLACK = 0.15  # brightness; a backdrop up to this is keyed out
MAX_DIM = 0.75  # fraction of the median brightness; so is a brighter one, up to this
MIN_SHOWN = 0.05  # fraction of the fullest row or column; one with less is margin
MIN_SATURATION = 0.06  # of light or a cut-out; a model with less is smoke
STILL_MOTION = 1 / 4  # fraction of the strongest motion; light with less is something lit, like wax
CORE = 0.9  # fraction of the peak; light that stays this bright is a flame's core, however still


class Sprites(TextureBank):
    """Square loops ``(4, side, side)`` of colour times level, and level, which peaks at 1.

    The level is a model's alpha if it has one, and otherwise its brightness above black.
    """

    kinds: Tensor
    """Each model's aspect ratio, and whether it is coloured, lacks alpha, and is red or yellow."""

    def __init__(self, models: Sequence[Texture], side: int, generator: Generator | None) -> None:
        if not {model.frame_shape[0] for model in models} <= {1, 3, 4}:
            raise ValueError("models must be grey, RGB or RGBA, with 1, 3 or 4 channels")
        super().__init__(models, LOOP_FRAMES, (side, side), generator=generator)

    def _allocate(self, shape: tuple[int, ...], like: Tensor, dtype: torch.dtype) -> None:
        super()._allocate((*shape[:2], 4, *shape[3:]), like, dtype)
        self.register_buffer("kinds", like.new_empty(shape[0], 4))

    def _loop(self, index: int, generator: Generator | None) -> tuple[Tensor, bool]:
        model = self.models[index]
        is_scene, has_alpha = model._properties.border == "mirror", model.frame_shape[0] == 4
        largest = self.size[0] * (SCENE_FACTOR if is_scene else 1)
        height, width = (min(side, largest) for side in model.frame_shape[1:])
        loop = rendered(model, LOOP_FRAMES, (height, width), generator).clamp(0, 1)
        colours, level = premultiplied(loop, BLACK_LEVEL + _backdrop(loop[0]))
        colours = colours.expand(-1, 3, -1, -1)
        red, green, blue = mean = colours.mean((0, 2, 3))
        is_coloured = divide(mean.max() - mean.min(), mean.max()) > MIN_SATURATION
        gain = divide(1, level.amax((1, 2, 3)).mean()) if not has_alpha else 1
        if is_coloured and is_scene and not has_alpha:
            gain = gain * _flickering(gain * level)
        layer = _cropped(gain * torch.cat([colours, level], 1))
        aspect = red.new_full((), layer.shape[-1] / layer.shape[-2])
        is_warm = (red >= green) & (red >= blue)
        self.kinds[index] = torch.stack(
            [aspect, is_coloured, red.new_full((), not has_alpha), is_warm]
        )
        return rescale(_eroded(layer), self.size).clamp(0, 1), True

    def frames(self, index: Tensor, times: Tensor) -> Tensor:
        """Return ``(B, T, 4, side, side)``: the loops ``(B,)`` at fractional times ``(B, T)``."""
        boost = self.traits.index_select(0, index)[:, 3:].to(times) / 1e6
        inside = slice(MARGIN, MARGIN + self.size[0])
        return frames_at(self.loops, index, times, boost)[..., inside, inside].unflatten(
            0, times.shape
        )


def _backdrop(frame: Tensor) -> Tensor:
    """Return the brightness up to which a frame ``(C, H, W)`` is keyed out.

    Fire that fills its frame would keep the outline of its box, so its dimmest parts count too.
    """
    brightness = frame.amax(0).flatten().sort().values
    darkest, median = brightness[len(brightness) // 10], brightness[len(brightness) // 2]
    return darkest.minimum((MAX_DIM * median).clamp_min(MAX_BLACK))


def _flickering(level: Tensor) -> Tensor:
    """Return a weight ``(1, H, W)`` that is 1 in and around flames, and 0 on what they light."""
    motion = blurred(level.std(0), min(level.shape[-2:]) / 50)
    near_motion = (motion + 1e-6) / (STILL_MOTION * motion.max() + 1e-6)
    return near_motion.square().clamp_max(1).maximum((level.amin(0) > CORE).to(level))


def _cropped(layer: Tensor) -> Tensor:
    """Crop ``(T, 4, H, W)`` to the rows and the columns in which something usually shows."""
    rows, columns = (x >= MIN_SHOWN * x.max() for x in map(layer[:, 3].mean(0).mean, (1, 0)))
    return layer[..., *bounding_box(rows.unsqueeze(1) & columns)]


def _eroded(layer: Tensor) -> Tensor:
    """Erode the level toward the borders, by as much as usually reaches them."""
    level, zero = layer[:, 3:], layer.new_zeros(1, 1)
    border = torch.cat([level[..., [0, -1], :].flatten(1), level[..., [0, -1]].flatten(1)], 1)
    down, across = (positions_across(n, zero, zero + n) for n in layer.shape[-2:])
    erosion = border.amax(1).mean() * edge_ramp(down, across.mT)
    return layer * divide((level - erosion).relu(), level)

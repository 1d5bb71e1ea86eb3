"""Making the patch model follow a guide image or video."""

from collections.abc import Iterator
from typing import cast

from torch import Generator, Tensor

from torchdt.effects.resize import Resize
from torchdt.flags.groups import Target
from torchdt.io.read import Reader
from torchdt.ops.thumbnails import thumbnails
from torchdt.patches.patch_texture import PatchTexture
from torchdt.texture import Texture, source_and_effects

GUIDE_BLOCK_SIDE = 8  # pixels per block at which a guide is read; the search sees fewer


def guided_frames(
    model: Texture, target: Target, count: int, exact: bool, generator: Generator
) -> tuple[Iterator[Tensor], int]:
    """Return the frames that follow the target's guide, and their number.

    An image is held for ``count`` frames. A video gives all its frames, or ``count`` if ``exact``.
    """
    assert target.guide is not None
    model, effects = source_and_effects(model)
    if not hasattr(model, "_projected") or not all(isinstance(x, Resize) for x in effects):
        raise ValueError(
            "`guide` needs a plain patch model, but this one is mixed, or has effects such as a "
            "mask, steering, replayed regions or a change of light; fit it with `method` patch"
        )
    model = cast(PatchTexture, model)
    first = Reader(target.guide, 0, 1).read()
    size = target.size_for(first.shape) or (first.shape[-2], first.shape[-1])
    height, width = (max(1, n * GUIDE_BLOCK_SIDE // model.stride) for n in size)
    alpha = model.frame_shape[0] == 4
    reader = Reader(target.guide, 0, count if exact else None, alpha=alpha)
    reader.edit = lambda frame: thumbnails(frame, (height, width))
    guide = reader.read()
    if alpha and not reader.transparent:  # a drawing on black: black is transparent
        guide[:, 3] = guide[:, :3].amax(1)
    if len(guide) > 1:
        if exact and len(guide) < count:
            raise ValueError(f"{target.guide} has {len(guide)} frames, fewer than `frames` {count}")
        count = len(guide)
    if guide.shape[1] == 1:
        guide = guide.expand(-1, model.frame_shape[0], -1, -1)
    elif model.frame_shape[0] == 1 and (guide - guide[:, :1]).abs().max() < 0.02:
        guide = guide[:, :1]  # a grey drawing, saved in colour
    elif guide.shape[1] != model.frame_shape[0]:
        raise ValueError(
            f"{target.guide} is in colour, but the clip has {model.frame_shape[0]} channel(s); "
            "make the guide grey"
        )
    runs = model._projected(guide.to(model.prices.device), count, size, target.loop, generator)
    return (frame for run in runs for frame in run), count

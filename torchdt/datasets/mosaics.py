"""An endless dataset of textures side by side, with a label for every pixel."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Generator
from torchvision.tv_tensors import Mask, Video

from torchdt._core.limits import check_elements
from torchdt._core.stacking import single_models
from torchdt.checks import check_count, check_range, check_size
from torchdt.datasets.seeded import Random, SeededDataset, prepared, samples, shared_channels
from torchdt.ops.layering import layered
from torchdt.rescaled import at_size
from torchdt.texture import Texture

# The waves that bend the borders of a mosaic's regions, relative to the frame's longer side.
BORDER_WAVES = 4
BORDER_AMPLITUDE = 0.03
BORDER_FREQUENCY = 1.5  # standard deviation, in cycles


class SyntheticMosaics(SeededDataset):
    """New samples of several models side by side, in random regions with curved borders.

    An item is ``(video, mask)``, with each pixel's model index in a ``Mask`` ``(H, W)``. Textures
    are not blended where they meet, so every label is exact. Regions get different models for as
    long as there are any left. Seeds, epochs, workers and ranks work as in :class:`SyntheticClips`.

    Args:
        models: Two or more single models, of any methods. One of a fixed size is rescaled.
        frames: The length of each clip.
        size: The frame size ``(H, W)``.
        regions: The least and the most regions in a clip.
        length: How many clips an epoch has, on each rank; by default it never ends.
        seed: The seed of the clips; by default one is drawn from the global state.
        transform: A function of ``(video, mask)``, such as a v2 transform.

    Example:
        >>> clips = dt.examples.water(8, (16, 16)), dt.examples.fire(8, (16, 16))
        >>> models = [dt.ARTexture.fit(clip) for clip in clips]
        >>> video, mask = next(iter(dt.datasets.SyntheticMosaics(models, 6, (32, 48))))
        >>> mask.unique().tolist()
        [0, 1]
    """

    def __init__(
        self,
        models: Sequence[Texture],
        frames: int,
        size: tuple[int, int],
        *,
        regions: tuple[int, int] = (2, 4),
        length: int | None = None,
        seed: int | None = None,
        transform: Callable[..., Any] | None = None,
    ) -> None:
        models = single_models(models)
        if len(models) < 2:
            raise ValueError("a mosaic needs two or more models")
        super().__init__(frames, length, seed, transform)
        self.size, self.channels = check_size(size), shared_channels(models)
        self.regions = tuple(check_count(end, "regions") for end in check_range(regions, "regions"))
        if self.regions[1] > math.prod(self.size):
            raise ValueError(f"regions must be at most the number of pixels, got {regions}")
        self._check_size(self.channels, *self.size, like=models[0]._like)
        # Each pixel's offset from each region's centre, and its square, are pairs of float64.
        offsets = 8 * self.regions[1] * math.prod(self.size)
        check_elements(offsets, "the mosaic's layout", "lower regions or size")
        self.models = [prepared(at_size(model, self.size), self.size) for model in models]

    def _made(self, randoms: list[Random], generators: list[Generator]) -> list[tuple[Any, Any]]:
        like, layouts = self.models[0]._like, [self._layout(random) for random in randoms]
        masks = [torch.from_numpy(layout).to(like.device) for layout in layouts]
        videos = [like.new_zeros(self.frames, self.channels, *self.size)] * len(masks)
        for index, model in enumerate(self.models):
            if users := [k for k, layout in enumerate(layouts) if index in layout]:
                made = samples(model, self.frames, self.size, [generators[k] for k in users])
                for k, sample in zip(users, made, strict=True):
                    videos[k] = layered(videos[k], sample, masks[k] == index)
        return [(Video(x.clamp(0, 1)), Mask(mask)) for x, mask in zip(videos, masks, strict=True)]

    def _layout(self, random: Random) -> Any:
        """Return each pixel's model, ``(H, W)``."""
        count = int(random.integers(self.regions[0], self.regions[1] + 1))
        chosen = np.resize(random.permutation(len(self.models)), count)
        return chosen[_regions(count, self.size, random)]


def _regions(count: int, size: tuple[int, int], random: Random) -> Any:
    """Return the Voronoi cells ``(H, W)`` of random pixels, in smoothly warped coordinates."""
    points = np.indices(size).reshape(2, -1).T / max(size)
    frequencies = random.normal(0, BORDER_FREQUENCY, (2, BORDER_WAVES))
    waves = np.sin(math.tau * (points @ frequencies + random.random(BORDER_WAVES)))
    points = points + waves @ random.normal(0, BORDER_AMPLITUDE, (BORDER_WAVES, 2))
    sites = points[random.choice(len(points), count, replace=False)]
    return np.square(points[:, None] - sites).sum(-1).argmin(1).reshape(size)

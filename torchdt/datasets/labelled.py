"""Endless datasets with a label for every pixel."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor
from torch.utils.data import IterableDataset
from torchvision.tv_tensors import BoundingBoxes, Mask, Video

from torchdt._core.limits import check_elements
from torchdt._core.stacking import single_models
from torchdt.checks import check_count, check_fraction, check_range, check_size, check_video
from torchdt.datasets.seeded import Random, SeededDataset, prepared, samples, shared_channels
from torchdt.ops.compositing import composite
from torchdt.ops.layering import layered
from torchdt.ops.rescaling import rescale
from torchdt.rescaled import at_size
from torchdt.tensors import as_float
from torchdt.texture import Texture

MIN_LABELLED_ALPHA = 0.1  # a fainter pixel is labelled as background
COMPOSITE_CHANNELS = 6  # RGB, alpha, and a mask of int64, which counts twice
# The waves that bend the borders of a mosaic's regions, relative to the frame's longer side.
BORDER_WAVES = 4
BORDER_AMPLITUDE = 0.03
BORDER_FREQUENCY = 1.5  # standard deviation, in cycles


class SyntheticComposites(SeededDataset):
    """Real backgrounds, each with a new sample of fire, smoke or the like laid over it.

    An item is ``(video, target)``, with an RGB ``Video``. ``target`` is a dict of:

    - ``mask``: a ``Mask`` ``(T, H, W)`` of the model's index plus 1 where its alpha is at least
      0.1, and 0 elsewhere.
    - ``alpha``: a float ``Mask`` ``(T, H, W)``.
    - ``boxes``: XYXY ``BoundingBoxes`` ``(T, 4)`` around the mask, and zero where it is empty.
    - ``label``: the mask's class, or 0 if nothing shows.

    Seeds, epochs, workers and ranks work as in :class:`SyntheticClips`.

    Args:
        backgrounds: A sequence or map-style dataset of clips ``(T, C, H, W)``, or of
            ``(clip, label)`` pairs. Each is a still, or has at least ``frames`` frames. A random
            segment is scaled to cover ``size``, and cropped.
        models: Single models of light on black, or with alpha; see ``functional.composite``.
        frames: The length of each clip.
        size: The frame size ``(H, W)``.
        scale: The range of the foreground's size, as a fraction of the largest that fits the frame.
        opacity: The range of its opacity.
        p: The probability that an item has a foreground.
        length: How many clips an epoch has, on each rank; by default it never ends.
        seed: The seed of the clips, and of the backgrounds' own random draws.
        transform: A function of ``(video, target)``, such as a v2 transform.

    Example:
        >>> fire = dt.ARTexture.fit(dt.examples.fire(8, (32, 32)))
        >>> clips = dt.datasets.SyntheticComposites([dt.examples.flag(10)], [fire], 6, (48, 64))
        >>> videos, targets = next(iter(torch.utils.data.DataLoader(clips, batch_size=4)))
        >>> targets["mask"].shape, targets["boxes"].shape
        (torch.Size([4, 6, 48, 64]), torch.Size([4, 6, 4]))
    """

    def __init__(
        self,
        backgrounds: Any,
        models: Sequence[Texture],
        frames: int,
        size: tuple[int, int],
        *,
        scale: tuple[float, float] = (0.2, 0.6),
        opacity: tuple[float, float] = (0.5, 1),
        p: float = 1,
        length: int | None = None,
        seed: int | None = None,
        transform: Callable[..., Any] | None = None,
    ) -> None:
        _check_backgrounds(backgrounds)
        models = single_models(models)
        if not {model.frame_shape[0] for model in models} <= {1, 3, 4}:
            raise ValueError("models must be grey, RGB or RGBA, with 1, 3 or 4 channels")
        super().__init__(frames, length, seed, transform)
        self.backgrounds, self.size, self.p = backgrounds, check_size(size), check_fraction(p, "p")
        self.scale = check_range(scale, "scale", positive=True)
        self.opacity = check_range(opacity, "opacity")
        for end in self.opacity:
            check_fraction(end, "opacity")
        self._check_size(COMPOSITE_CHANNELS, *self.size, like=models[0]._like)
        for model in models:
            self._check_size(model.frame_shape[0], *self._foreground_size(model), like=model._like)
        self.models = [prepared(model, self._foreground_size(model)) for model in models]

    def _foreground_size(self, model: Texture) -> tuple[int, int]:
        """Return the model's own size, or less if that is more than the largest box could show."""
        _, height, width = model.frame_shape
        if not model.resizable:
            return height, width
        factor = min(1, self.scale[1] * min(self.size[0] / height, self.size[1] / width))
        return max(1, round(factor * height)), max(1, round(factor * width))

    def _made(self, randoms: list[Random], generators: list[Generator]) -> list[tuple[Any, Any]]:
        return list(map(self._item, randoms, generators))

    def _item(self, random: Random, generator: Generator) -> tuple[Any, Any]:
        index = int(random.integers(len(self.models)))
        model = self.models[index]
        video = self._background(random).to(model._like).clamp(0, 1).contiguous()
        alpha = torch.zeros_like(video[:, 0])
        if random.random() < self.p:
            size = self._foreground_size(model)
            foreground = model.sample(self.frames, size, generator=generator)
            box, opacity = self._box(size, random), random.uniform(*self.opacity)
            # Only the pixels under the box change, so the rest are not composited.
            left, top, right, bottom = (max(0, int(edge)) for edge in box)
            under = ..., slice(top, bottom + 1), slice(left, right + 1)
            box = [edge - start for edge, start in zip(box, (left, top) * 2, strict=True)]
            layer, alpha[under] = composite(video[under], foreground, box, opacity)
            video[under] = layer.clamp(0, 1)
        shows = alpha >= MIN_LABELLED_ALPHA
        return Video(video), {
            "mask": Mask(shows.long().mul_(index + 1)),
            "alpha": Mask(alpha),
            "boxes": BoundingBoxes(_boxes(shows).to(video), format="XYXY", canvas_size=self.size),
            "label": (index + 1) * bool(shows.any()),
        }

    def _box(self, size: tuple[int, int], random: Random) -> list[float]:
        """Draw a box with the foreground's aspect ratio."""
        frame, own = np.array(self.size[::-1]), np.array(size[::-1])
        extent = own * (frame / own).min() * random.uniform(*self.scale)
        corner = (frame - extent) * random.random(2)
        return [*corner.tolist(), *(corner + extent).tolist()]

    def _background(self, random: Random) -> Tensor:
        index = int(random.integers(len(self.backgrounds)))
        with torch.random.fork_rng([]):  # a dataset may draw a start or a crop
            torch.default_generator.manual_seed(int(random.integers(2**63)))
            item = self.backgrounds[index]
        clip, name = item[0] if isinstance(item, tuple | list) else item, f"backgrounds[{index}]"
        check_video(clip, name, finite=False)
        if clip.ndim != 4 or clip.shape[1] not in (1, 3) or 1 < len(clip) < self.frames:
            raise ValueError(
                f"{name} must be grey or RGB (T, C, H, W), with one frame or at least "
                f"frames={self.frames}; got shape {tuple(clip.shape)}"
            )
        factor = min(have / want for have, want in zip(clip.shape[2:], self.size, strict=True))
        extent = min(len(clip), self.frames), *(max(1, round(factor * n)) for n in self.size)
        clip = clip.as_subclass(Tensor)
        for dim, side in zip((0, 2, 3), extent, strict=True):
            clip = clip.narrow(dim, int(random.integers(clip.shape[dim] - side + 1)), side)
        return as_float(rescale(clip, self.size)).expand(self.frames, 3, -1, -1)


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


def _boxes(mask: Tensor) -> Tensor:
    """Return the XYXY box around each frame of ``(T, H, W)``, or zeros if it is empty."""
    columns, rows = mask.any(1).int(), mask.any(2).int()
    starts = [lines.argmax(1) for lines in (columns, rows)]
    stops = [lines.shape[1] - lines.flip(1).argmax(1) for lines in (columns, rows)]
    return torch.stack(starts + stops, 1) * rows.amax(1, keepdim=True)


def _check_backgrounds(backgrounds: Any) -> None:
    if isinstance(backgrounds, Tensor) and backgrounds.ndim != 5:
        raise TypeError("backgrounds must hold several clips; for one, pass [clip]")
    is_indexed = hasattr(backgrounds, "__getitem__") and hasattr(backgrounds, "__len__")
    if not is_indexed or isinstance(backgrounds, str | IterableDataset):
        raise TypeError(
            "backgrounds must be a list of clips, or a map-style dataset such as ClipFolder; "
            f"got {type(backgrounds).__name__}"
        )
    if not len(backgrounds):
        raise ValueError("backgrounds is empty; pass at least one clip")

"""Endless datasets of the samples of models, and of their mixes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchvision.tv_tensors import Video

from torchdt._core.controls import NEUTRAL
from torchdt._core.limits import check_elements
from torchdt.checks import check_choice, check_count, check_positive, check_range, choose_count
from torchdt.datasets.seeded import (
    ITEM_COPIES,
    SeededDataset,
    check_models,
    prepared,
    shared_channels,
)
from torchdt.mixing.functions import as_mixable, mix
from torchdt.texture import Texture

# The controls that multiply something, and so are drawn log-uniformly.
FACTORS = ("speed", "zoom", "contrast")


class SyntheticClips(SeededDataset):
    """New samples, clamped to [0, 1], of models drawn at random.

    A clip depends on the seed, the epoch, the rank and its index in the epoch alone. So workers,
    epochs and ranks never share clips, and a seed repeats them under any number of workers. Each
    pass over the dataset is a new epoch.

    Args:
        models: Single models, on the CPU if there are workers. Grey ones get the others' channels.
        frames: The length of each clip.
        size: The frame size ``(H, W)``; by default each model's own.
        labels: The class of each model; by default its index.
        length: How many clips an epoch has, on each rank; by default it never ends.
        seed: The seed of the clips; by default one is drawn from the global state.
        transform: A function that is applied to each ``tv_tensors.Video``. ``seed`` does not
            control its randomness.
        controls: The range to draw arguments of ``steered`` from, such as
            ``{"speed": (0.5, 2)}``. Factors are drawn log-uniformly, and both components of
            ``drift`` use its range. A label is then a dict of the controls and the ``"label"``.

    Example:
        >>> model = dt.ARTexture.fit(dt.examples.water(8, (16, 16)))
        >>> clips = dt.datasets.SyntheticClips([model], frames=6, size=(32, 32))
        >>> videos, labels = next(iter(torch.utils.data.DataLoader(clips, batch_size=4)))
        >>> videos.shape
        torch.Size([4, 6, 3, 32, 32])
    """

    def __init__(
        self,
        models: Sequence[Texture],
        frames: int,
        size: tuple[int, int] | None = None,
        *,
        labels: Sequence[int] | None = None,
        length: int | None = None,
        seed: int | None = None,
        transform: Callable[[Any], Any] | None = None,
        controls: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        check_models(models)
        super().__init__(frames, length, seed, transform)
        self.channels = shared_channels(models)
        self.size = size
        self.controls = _check_ranges(controls or {}, models)
        self.models = [prepared(model, size) for model in models]
        largest = (max(model.frame_shape[axis] for model in models) for axis in (1, 2))
        self._check_size(self.channels, *(size or largest))
        labels = range(len(models)) if labels is None else labels
        if len(labels) != len(models):
            raise ValueError(
                f"labels must hold {len(models)}, one for each model; got {len(labels)}"
            )
        self.labels = [check_count(label, "a label", least=0) for label in labels]

    def _item(self, random: np.random.Generator, generator: torch.Generator) -> tuple[Any, Any]:
        model, label = self._draw(random)
        if self.controls:
            drawn = {k: _draw_control(k, *ends, random) for k, ends in self.controls.items()}
            model, label = model.steered(**drawn), {"label": label, **drawn}
        frames = model.sample(self.frames, self.size, generator=generator)
        return Video(frames.expand(-1, self.channels, -1, -1).clamp(0, 1)), label

    def _transformed(self, video: Any, label: Any) -> tuple[Any, Any]:
        return self.transform(video) if self.transform else video, label

    def _draw(self, random: np.random.Generator) -> tuple[Texture, Any]:
        index = random.integers(len(self.models))
        return self.models[index], self.labels[index]


class SyntheticMixes(SyntheticClips):
    """New samples of random mixes. A label holds each class's weight in the mix.

    Args:
        models: The models to mix, as for ``torchdt.mix``.
        frames: The length of each clip.
        size: The frame size ``(H, W)``; by default the largest in each mix.
        components: How many models go into a mix; by default 2.
        alpha: The concentration of the weights' Dirichlet distribution; the smaller, the purer
            the mixes.
        options: The other arguments of :class:`SyntheticClips`.

    Example:
        >>> clips = dt.examples.water(8, (16, 16)), dt.examples.fire(8, (16, 16))
        >>> mixes = dt.datasets.SyntheticMixes([dt.ARTexture.fit(clip) for clip in clips], frames=6)
        >>> video, weights = next(iter(mixes))
        >>> weights.shape
        torch.Size([2])

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences,
        https://doi.org/10.1137/130918010
    """

    def __init__(
        self,
        models: Sequence[Any],
        frames: int,
        size: tuple[int, int] | None = None,
        *,
        components: int = 2,
        alpha: float = 1,
        **options: Any,
    ) -> None:
        models = as_mixable(models)
        check_count(components, "components", least=2)
        self.components = choose_count(components, "components", 2, len(models), "the models")
        self.alpha = check_positive(alpha, "alpha")
        super().__init__(models, frames, size, **options)
        classes = max(self.labels) + 1
        check_elements(ITEM_COPIES * classes, "a label", "number the classes from 0")

    def _draw(self, random: np.random.Generator) -> tuple[Texture, Tensor]:
        chosen = random.choice(len(self.models), self.components, replace=False)
        weights = random.dirichlet([self.alpha] * self.components)
        by_class = np.bincount(np.take(self.labels, chosen), weights, max(self.labels) + 1)
        models = [self.models[index] for index in chosen]
        return mix(models, weights.tolist()), torch.from_numpy(by_class).float()


def _check_ranges(
    controls: Mapping[str, Any], models: Sequence[Texture]
) -> dict[str, tuple[float, float]]:
    if any(model._properties.is_still for model in models) and controls.keys() & {"speed", "drift"}:
        raise ValueError("one of the models is of a still, which has no speed or drift to control")
    for name in controls:
        check_choice(name, "a control", NEUTRAL)
    ranges = {
        name: check_range(ends, f"the range of {name}", positive=name in FACTORS)
        for name, ends in controls.items()
    }
    for speed in ranges.get("speed", ()):  # refused now if it is over a limit, and not in a worker
        models[0].steered(speed=speed)
    return ranges


def _draw_control(name: str, low: float, high: float, random: np.random.Generator) -> Tensor:
    draws = random.random(2 if name == "drift" else None)
    value = low * (high / low) ** draws if name in FACTORS else low + (high - low) * draws
    return torch.tensor(value, dtype=torch.float32)

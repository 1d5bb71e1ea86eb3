"""Endless datasets of the samples of models, and of their mixes."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor
from torchvision.tv_tensors import Video

from torchdt._core.controls import NEUTRAL
from torchdt._core.limits import check_elements
from torchdt._core.stacking import single_models, stack
from torchdt.checks import check_choice, check_count, check_positive, check_range, choose_count
from torchdt.datasets.seeded import (
    ITEM_COPIES,
    Random,
    SeededDataset,
    prepared,
    refuse_transforms,
    samples,
    shared_channels,
)
from torchdt.mixing.functions import as_mixable, mix
from torchdt.texture import Texture

# The controls that multiply something, and so are drawn log-uniformly.
FACTORS = ("speed", "zoom", "contrast")
# The transforms that would make the label of a control wrong.
TURNS = """RandomRotation RandomAffine RandomPerspective ElasticTransform AutoAugment RandAugment
    TrivialAugmentWide AugMix"""
FLIPS = "RandomHorizontalFlip RandomVerticalFlip"
RESIZES = "Resize RandomResize RandomResizedCrop RandomShortestSize ScaleJitter"
CHANGED_BY = {
    "speed": "UniformTemporalSubsample",
    "drift": f"UniformTemporalSubsample {TURNS} {FLIPS} {RESIZES}",
    "angle": f"{TURNS} {FLIPS}",
    "zoom": f"{TURNS} {RESIZES}",
}


class Choice(NamedTuple):
    """What a clip shows: the indices of its models, their weights, and its label."""

    models: list[int]
    weights: list[float]
    label: Any


class SyntheticClips(SeededDataset):
    """New samples, clamped to [0, 1], of models drawn at random.

    A clip depends on the seed, the epoch, the rank and its index in the epoch alone. So workers,
    epochs and ranks never share clips, and a seed repeats them under any number of workers. Each
    pass over the dataset is a new epoch. Several clips are made at a time, which changes only their
    rounding. For far more clips a second, draw them from a ``TextureBank``.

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
            ``drift`` use its range. A label is then a dict of the controls and the ``"label"``,
            and a torchvision transform that would change a control, such as a flip, is refused.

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
        models = single_models(models)
        super().__init__(frames, length, seed, transform)
        self.channels = shared_channels(models)
        self.size = size
        self.controls = _check_ranges(controls or {}, models)
        for name in sorted(self.controls.keys() & CHANGED_BY):
            reason = f"would make the label {name} wrong; leave out the transform or that control"
            refuse_transforms(transform, CHANGED_BY[name].split(), reason)
        self.models = [prepared(model, size) for model in models]
        largest = (max(model.frame_shape[axis] for model in models) for axis in (1, 2))
        self._check_size(self.channels, *(size or largest), like=models[0]._like)
        labels = range(len(models)) if labels is None else labels
        if len(labels) != len(models):
            raise ValueError(
                f"labels must hold {len(models)}, one for each model; got {len(labels)}"
            )
        self.labels = [check_count(label, "a label", least=0) for label in labels]

    def _made(self, randoms: list[Random], generators: list[Generator]) -> list[tuple[Any, Any]]:
        choices, ranges = [self._choose(random) for random in randoms], self.controls.items()
        drawn = [{k: _draw_control(k, *ends, random) for k, ends in ranges} for random in randoms]
        groups: dict[Hashable, list[int]] = {}
        for place, (choice, controls) in enumerate(zip(choices, drawn, strict=True)):
            groups.setdefault(self._kind(choice, controls), []).append(place)
        items: dict[int, tuple[Any, Any]] = {}
        for places in groups.values():
            model = self._model_of([choices[k] for k in places])
            if self.controls:
                columns = {
                    name: torch.stack([drawn[k][name] for k in places]) for name, _ in ranges
                }
                model = model.steered(**columns)
            videos = samples(model, self.frames, self.size, [generators[k] for k in places])
            for k, video in zip(places, videos, strict=True):
                label = {"label": choices[k].label, **drawn[k]} if drawn[k] else choices[k].label
                items[k] = Video(video.expand(-1, self.channels, -1, -1).clamp(0, 1)), label
        return [items[place] for place in range(len(items))]

    def _kind(self, choice: Choice, controls: dict[str, Tensor]) -> Hashable:
        """Return a key that clips share only if making them together does not change them."""
        model = self.models[choice.models[0]]
        if controls and _stacks(model):
            return model.frame_shape, model._like.dtype
        # The lowest zoom of a batch sets its canvas, and the lowest speed a spot noise's length.
        names = ["zoom", *model._properties.exact_controls & {"speed"}]
        return *choice.models, *(min(1, float(controls.get(name, 1))) for name in names)

    def _model_of(self, choices: list[Choice], column: int = 0) -> Texture:
        """Return the one model that the clips have, or else a batch of their models."""
        indices = [choice.models[column] for choice in choices]
        models = [self.models[index] for index in indices]
        return stack(models) if len(set(indices)) > 1 else models[0]

    def _transformed(self, video: Any, label: Any) -> tuple[Any, Any]:
        return self.transform(video) if self.transform else video, label

    def _choose(self, random: Random) -> Choice:
        index = int(random.integers(len(self.models)))
        return Choice([index], [1], self.labels[index])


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

    def _choose(self, random: Random) -> Choice:
        chosen = random.choice(len(self.models), self.components, replace=False)
        weights = random.dirichlet([self.alpha] * self.components)
        by_class = np.bincount(np.take(self.labels, chosen), weights, max(self.labels) + 1)
        return Choice(chosen.tolist(), weights.tolist(), torch.from_numpy(by_class).float())

    def _kind(self, choice: Choice, controls: dict[str, Tensor]) -> Hashable:
        models = [self.models[index] for index in choice.models]
        # A CPU is no faster on a batch of mixes, whose iterations would depend on each other.
        if models[0]._like.is_cpu or not all(map(_stacks, models)):
            return id(choice)
        return tuple((model.frame_shape, model._like.dtype) for model in models)

    def _model_of(self, choices: list[Choice], column: int = 0) -> Texture:
        models = [SyntheticClips._model_of(self, choices, k) for k in range(self.components)]
        weights = np.array([choice.weights for choice in choices])
        return mix(models, torch.from_numpy(weights))


def _stacks(model: Texture) -> bool:
    """Tell whether a model is small, and the same in a batch whatever the others' controls."""
    return getattr(model, "_resize_first", False)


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
    if "speed" in ranges:  # refused now if it is over a limit, and not in a worker
        models[0].steered(speed=torch.tensor(ranges["speed"], device="cpu"))
    return ranges


def _draw_control(name: str, low: float, high: float, random: Random) -> Tensor:
    draws = random.random(2 if name == "drift" else None)
    value = low * (high / low) ** draws if name in FACTORS else low + (high - low) * draws
    return torch.tensor(value, dtype=torch.float32)

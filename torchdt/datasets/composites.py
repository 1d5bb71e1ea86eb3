"""An endless dataset of fire and smoke over real backgrounds."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.utils.data import IterableDataset
from torchvision.transforms.v2.functional import convert_bounding_box_format
from torchvision.tv_tensors import BoundingBoxes, Mask, Video

from torchdt._core.stacking import single_models
from torchdt.checks import check_range, check_size, check_unit_range, check_video
from torchdt.compositing.compositor import Compositor, Range, target_of
from torchdt.datasets.seeded import Random, SeededDataset, refuse_transforms
from torchdt.ops.rescaling import rescale
from torchdt.tensors import as_float
from torchdt.texture import Texture

COMPOSITE_CHANNELS = 16  # the video, its labels, and the compositor's copies
RESOLUTIONS = 16, 256  # pixels; the least and the most at which objects are stored by default


class SyntheticComposites(SeededDataset):
    """Real backgrounds, with fire, smoke or the like laid over each by a ``Compositor``.

    An item is ``(video, target)``, with an RGB ``Video``. With one object, ``target`` is a dict of:

    - ``mask``: a ``Mask`` ``(T, H, W)`` of the model's index plus 1 where its alpha is at least
      0.1, and 0 elsewhere.
    - ``alpha``: a float ``Mask`` ``(T, H, W)``.
    - ``boxes``: XYXY ``BoundingBoxes`` ``(T, 4)`` around the mask, and zero where it is empty.
    - ``label``: the mask's class, or 0 if nothing shows.

    With any other ``objects`` it is the compositor's, without the batch axis. Seeds, epochs,
    workers and ranks work as in :class:`SyntheticClips`.

    Args:
        backgrounds: A sequence or map-style dataset of clips ``(T, C, H, W)``, or of
            ``(clip, label)`` pairs. Each is a still, or has at least ``frames`` frames. A random
            segment is scaled to cover ``size``, and cropped.
        models: Single models of light or smoke on black, or with alpha.
        frames: The length of each clip.
        size: The frame size ``(H, W)``.
        objects: How many objects a clip has: a number, or a range.
        distractors: Models that are drawn but not labelled.
        scale: The range of an object's size, as a fraction of the largest that fits the frame.
        opacity: The range of its opacity.
        p: The probability that an item has objects.
        length: How many clips an epoch has, on each rank; by default it never ends.
        seed: The seed of the clips, and of the backgrounds' own random draws.
        transform: A function of ``(video, target)``, such as a v2 transform. It must keep a mask
            for each frame. The boxes and labels are computed from the masks that it returns.
        options: The other arguments of ``transforms.Compositor``.

    Example:
        >>> fire = dt.ARTexture.fit(dt.examples.fire(8, (32, 32)))
        >>> clips = dt.datasets.SyntheticComposites([dt.examples.flag(10)], [fire], 6, (48, 64))
        >>> videos, targets = next(iter(torch.utils.data.DataLoader(clips, batch_size=4)))
        >>> targets["mask"].shape, targets["boxes"].shape
        (torch.Size([4, 6, 48, 64]), torch.Size([4, 6, 4]))
    """

    _at_once = 1

    def __init__(
        self,
        backgrounds: Any,
        models: Sequence[Texture],
        frames: int,
        size: tuple[int, int],
        *,
        objects: int | tuple[int, int] = 1,
        distractors: Sequence[Texture] = (),
        scale: Range = (0.2, 0.6),
        opacity: Range = (0.5, 1),
        p: float = 1,
        length: int | None = None,
        seed: int | None = None,
        transform: Callable[..., Any] | None = None,
        **options: Any,
    ) -> None:
        _check_backgrounds(backgrounds)
        reason = "would leave the frames and their masks unmatched; remove it"
        refuse_transforms(transform, ("UniformTemporalSubsample", "SanitizeBoundingBoxes"), reason)
        super().__init__(frames, length, seed, transform)
        self.backgrounds, self.size, self._is_single = backgrounds, check_size(size), objects == 1
        self._check_size(COMPOSITE_CHANNELS, *self.size, like=single_models(models)[0]._like)
        largest = math.ceil(min(1, check_range(scale, "scale", positive=True)[1]) * max(self.size))
        options.setdefault("resolution", min(max(largest, RESOLUTIONS[0]), RESOLUTIONS[1]))
        # The loops do not depend on the seed, which `load_state_dict` may replace.
        options.setdefault("generator", torch.Generator().manual_seed(0))
        options |= {"objects": objects, "scale": scale, "opacity": opacity, "p": p}
        self.compositor = Compositor(models, distractors=distractors, **options)

    def _made(self, randoms: list[Random], generators: list[Generator]) -> list[tuple[Any, Any]]:
        return list(map(self._item, randoms, generators))

    def _item(self, random: Random, generator: Generator) -> tuple[Any, Any]:
        background = self._background(random).to(self.compositor.bank.kinds)
        (video,), batch = self.compositor(background.unsqueeze(0), generator=generator)
        target: dict[str, Any] = {name: value[0] for name, value in batch.items()}
        target |= {name: Mask(target[name]) for name in ("mask", "alpha", "instances")}
        if self._is_single:
            del target["instances"]
            target["label"], boxes = int(target.pop("labels")), target["boxes"].squeeze(1)
            target["boxes"] = BoundingBoxes(boxes, format="XYXY", canvas_size=self.size)
        return Video(video), target

    def _transformed(self, video: Any, label: Any) -> tuple[Any, Any]:
        if not self.transform:
            return video, label
        video, target = self.transform(video, label)
        if not isinstance(target, Mapping) or not target.keys() >= label.keys():
            return video, target  # the caller has made labels of their own
        mask = target["mask"]
        if mask.ndim != 3 or (isinstance(video, Video) and len(video) != len(mask)):
            raise ValueError(
                f"the transform {self.transform} gave a video of {tuple(video.shape)} and masks of "
                f"{tuple(mask.shape)}; it must keep one mask for each frame"
            )
        return video, {**target, **self._labels_of(target, label["boxes"].dtype)}

    def _labels_of(self, target: Mapping[str, Any], dtype: torch.dtype) -> dict[str, Any]:
        """Return the boxes and the labels of a target's masks."""
        if not self._is_single:
            found = target_of(target["instances"].data[None].long(), target["labels"][None], dtype)
            return {name: found[name][0] for name in ("boxes", "labels")}
        mask, wanted = target["mask"].data.long(), getattr(target["boxes"], "format", None)
        found = target_of(mask[None].sign(), mask.amax().view(1, 1), dtype)
        boxes = BoundingBoxes(found["boxes"][0, :, 0], format="XYXY", canvas_size=mask.shape[1:])
        converted = convert_bounding_box_format(boxes, new_format=wanted or boxes.format)
        return {"boxes": converted, "label": int(found["labels"])}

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
        check_unit_range(clip, name)
        return as_float(rescale(clip, self.size)).clamp(0, 1).expand(self.frames, 3, -1, -1)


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

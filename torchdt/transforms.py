"""Transforms for torchvision's ``v2.Compose``.

They act on every ``tv_tensors.Video``, and on every ``Image`` with four or five axes. If there is
none, they act on the first plain tensor. Labels and all other inputs pass through unchanged. A
video ``([B,] T, C, H, W)`` keeps its type and dtype; a ``uint8`` result is clamped.

Like torchvision's transforms, they use the global random state, which a ``DataLoader`` seeds for
each worker, and all videos in one call get the same random draws.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.utils._pytree import tree_leaves
from torch.utils.data import get_worker_info
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchdt._core.fitted import combined
from torchdt._core.limits import check_elements, check_frames
from torchdt._core.stacking import stack
from torchdt.auto.fitting import fit
from torchdt.checks import (
    check_choice,
    check_count,
    check_fraction,
    check_positive,
    check_range,
    check_size,
    check_video,
)
from torchdt.compositing.compositor import Compositor
from torchdt.compositing.layers import Layers
from torchdt.lbp.circles import Points, Radius
from torchdt.lbp.hard import lbp_top, lbp_top_histogram
from torchdt.mixing.functions import mix
from torchdt.randomness import seeded_generator, uniform
from torchdt.registry import check_method
from torchdt.tensors import as_float, stored_as
from torchdt.texture import Texture

__all__ = [
    "Compositor",
    "LBPTopCodes",
    "LBPTopHistogram",
    "OTMixUp",
    "PerClip",
    "Resynthesis",
    "TextureOverlay",
]

_IMAGE_OR_VIDEO = tv_tensors.Image, tv_tensors.Video


def _is_video(item: Any) -> bool:
    if isinstance(item, tv_tensors.Image):  # `v2.ToImage` wraps a video as an Image
        return item.ndim > 3
    is_plain = isinstance(item, Tensor) and not isinstance(item, tv_tensors.TVTensor)
    return is_plain or isinstance(item, tv_tensors.Video)


class _VideoTransform(v2.Transform):
    _transformed_types = (_is_video,)

    def check_inputs(self, flat_inputs: list[Any]) -> None:
        if not any(self._needs_transform_list(flat_inputs)):
            raise TypeError(
                f"{type(self).__name__} found no video ([B,] T, C, H, W) in its input; wrap it in "
                "tv_tensors.Video, and add a time axis to a single image"
            )


class PerClip(nn.Module):
    """Apply a transform to clips whose batch and time axes are merged, ``(B × T, C, H, W)``.

    kornia's ``VideoSequential`` flattens a batch in this way, and an unwrapped transform would
    treat the whole batch as one clip.

    Args:
        transform: Maps ``(B, T, C, H, W)`` to the same number of frames.
        frames: The length ``T`` of each clip.

    Example:
        >>> fresh = dt.transforms.PerClip(dt.transforms.Resynthesis(), frames=8)
        >>> fresh(torch.rand(2 * 8, 3, 16, 16)).shape
        torch.Size([16, 3, 16, 16])
    """

    def __init__(self, transform: Callable[[Tensor], Tensor], frames: int) -> None:
        super().__init__()
        self.transform, self.frames = transform, check_count(frames, "frames")

    def forward(self, images: Tensor) -> Tensor:
        if images.ndim != 4 or len(images) % self.frames:
            raise ValueError(
                f"images must have shape (B × {self.frames}, C, H, W), got {tuple(images.shape)}"
            )
        videos = self.transform(images.unflatten(0, (-1, self.frames)))
        if videos.ndim != 5 or videos.shape[1] != self.frames:
            raise ValueError(
                f"transform must keep {self.frames} frames, gave {tuple(videos.shape)}"
            )
        return videos.flatten(0, 1)


class Resynthesis(_VideoTransform):
    """Replace a video by a new sample of a model fitted to it.

    Args:
        method: The name of the method to fit, as in ``torchdt.fit``.
        frames: The length of the result; by default the input's.
        size: The frame size ``(H, W)`` of the result; by default the input's. Some methods, such
            as ``"lds"``, only support the input's size.
        p: The probability of replacing the input. A batch is replaced as a whole. If it is below
            1, ``frames`` and ``size`` cannot be given.
        options: Further options for the method's ``fit``.

    Example:
        >>> dt.transforms.Resynthesis(frames=20)(dt.examples.water(8, (32, 32))).shape
        torch.Size([20, 3, 32, 32])
    """

    def __init__(
        self,
        method: str = "ar",
        *,
        frames: int | None = None,
        size: tuple[int, int] | None = None,
        p: float = 1,
        **options: Any,
    ) -> None:
        super().__init__()
        check_method(method, options)
        if check_fraction(p, "p") < 1 and (frames, size) != (None, None):
            raise ValueError("with p below 1, frames or size would give videos of two shapes")
        self.method, self.p, self.options = method, p, options
        self.frames = None if frames is None else check_frames(check_count(frames, "frames"))
        self.size = None if size is None else check_size(size)
        _check_result(self.frames or 1, *(self.size or ()))

    def check_inputs(self, flat_inputs: list[Any]) -> None:
        super().check_inputs(flat_inputs)
        video = flat_inputs[self._needs_transform_list(flat_inputs).index(True)]
        resized = self.size not in (None, video.shape[-2:])
        retimed = self.frames is not None and video.shape[-4:-3] != (self.frames,)
        _refuse_places("Resynthesis", flat_inputs, video)
        for mask in (item for item in flat_inputs if isinstance(item, tv_tensors.Mask)):
            if resized or (retimed and video.shape[-4] in mask.shape[:-2]):
                raise ValueError(
                    "a Mask would not fit the video at another size or length; leave out size and "
                    "frames, or resize afterwards"
                )

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        return {"apply": bool(torch.rand(()) < self.p), "seed": _draw_seed()}

    def transform(self, inpt: Tensor, params: dict[str, Any]) -> Tensor:
        if not params["apply"]:
            return inpt
        size = self.size or (inpt.shape[-2], inpt.shape[-1])  # "auto" may fit a smaller copy
        frames, generator = self.frames or inpt.shape[-4], _generator(inpt, params)
        _check_result(*inpt.shape[:-4], frames, inpt.shape[-3], *size)  # before the fit
        model = fit(_unwrap(inpt), self.method, size=size, **self.options)
        return _cast_like(model.sample(frames, size, generator=generator), inpt)


class OTMixUp(v2.MixUp):
    """MixUp by optimal transport: it synthesises a texture between two, instead of blending pixels.

    Like ``v2.MixUp``, it accepts a batch ``(B, T, C, H, W)`` with its labels, pairs each video with
    the previous one, and mixes all pairs and their labels with one weight drawn from Beta(α, α).

    Args:
        alpha: The parameter α of the Beta distribution.
        num_classes: The number of classes. Labels ``(B,)`` need it; ``(B, num_classes)`` do not.
        method: The model that is fitted and mixed, ``"ar"`` or ``"spot"``.
        labels_getter: How to find the labels in the input, as in ``v2.MixUp``.

    Example:
        >>> videos, labels = torch.rand(4, 8, 3, 16, 16), torch.tensor([0, 1, 2, 0])
        >>> videos, labels = dt.transforms.OTMixUp(num_classes=3)(videos, labels)
        >>> labels.shape
        torch.Size([4, 3])

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """

    def __init__(
        self,
        *,
        alpha: float = 1,
        num_classes: int | None = None,
        method: str = "ar",
        labels_getter: str | Callable[[Any], Any] = "default",
    ) -> None:
        alpha = check_positive(alpha, "alpha")
        super().__init__(alpha=alpha, num_classes=num_classes, labels_getter=labels_getter)
        check_choice(method, "method", ("ar", "spot"))
        self.method = method

    def forward(self, *inputs: Any) -> Any:
        tensors = [item for item in tree_leaves(inputs) if isinstance(item, Tensor)]
        if len(tensors) < 2:
            raise TypeError("OTMixUp found no batch of videos; pass one with a tensor of labels")
        if (videos := next((x for x in tensors if x.ndim == 5), None)) is not None:
            _refuse_places("OTMixUp", tensors, videos)
        return super().forward(*inputs)  # type: ignore[no-untyped-call]

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        return {**super().make_params(flat_inputs), "seed": _draw_seed()}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if inpt is params["labels"]:
            one_hot = 3 * len(inpt) * (self.num_classes or 0)  # as int64, and then as floats
            check_elements(one_hot, "the labels", "lower num_classes")
            return super().transform(inpt, params)
        if not isinstance(inpt, Tensor):
            return inpt
        if inpt.ndim != 5 or len(inpt) != params["batch_size"]:
            raise ValueError(
                f"OTMixUp needs a batch (B, T, C, H, W) with B = {params['batch_size']}, the "
                f"number of labels, got {tuple(inpt.shape)}; apply it after the DataLoader"
            )
        # A CPU is faster on one clip at a time, which stays in its cache.
        batch, weights = _unwrap(inpt, finite=False), [params["lam"], 1 - params["lam"]]
        if batch.is_cpu:
            models: Any = [fit(clip, self.method) for clip in batch]
            mixed = stack([mix([m, models[k - 1]], weights) for k, m in enumerate(models)])
        else:
            models = fit(batch, self.method)
            mixed = mix([models, combined([models], lambda _, x: x[0].roll(1, 0))], weights)
        video = mixed.sample(inpt.shape[-4], generator=_generator(inpt, params))
        return _cast_like(video, inpt)


class TextureOverlay(_VideoTransform):
    """Overlay each video with a texture, such as rain, snow or smoke.

    As in a ``TextureBank``, a loop is rendered once, and each video gets a random piece of it. A
    trainable model gives a new sample every time.

    Args:
        model: A single model. If it cannot change its frame size, its frames are rescaled. A
            fourth channel is used as alpha, unless the video also has four channels.
        opacity: The texture's opacity, or the range to draw it from for each video. It may be a
            tensor of one or two values, and an ``nn.Parameter`` is learned.
        mode: ``"blend"`` interpolates toward the texture; ``"screen"`` only brightens, which suits
            fire on a black background.
        p: The probability that each video gets the overlay.

    Example:
        >>> fire = dt.ARTexture.fit(dt.examples.fire(8, (32, 32)))
        >>> dt.transforms.TextureOverlay(fire, mode="screen")(dt.examples.flag(10)).shape
        torch.Size([10, 3, 96, 128])
    """

    def __init__(
        self,
        model: Texture,
        opacity: float | tuple[float, float] | Tensor = (0.1, 0.5),
        *,
        mode: str = "blend",
        p: float = 1,
    ) -> None:
        super().__init__()
        if not isinstance(model, Texture) or model.batch_shape or len(model.frame_shape) != 3:
            raise TypeError("model must be one fitted model of video, such as torchdt.fit(clip)")
        check_choice(mode, "mode", ("blend", "screen"))
        if isinstance(opacity, Tensor):
            ends = opacity.detach().flatten().tolist()
        else:
            ends = [*opacity] if isinstance(opacity, tuple | list) else [opacity]
        ends = [check_fraction(end, "opacity") for end in ends]
        check_range(ends * 2 if len(ends) == 1 else tuple(ends), "opacity")
        self.opacity = opacity if isinstance(opacity, Tensor) else (ends[0], ends[-1])
        self.model, self._layers = model, Layers()
        self.mode = mode
        self.p = check_fraction(p, "p")

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        return {"seed": _draw_seed()}

    def transform(self, inpt: Tensor, params: dict[str, Any]) -> Tensor:
        video = _unwrap(inpt)
        channels, generator = video.shape[-3], _generator(video, params)
        chance, fraction = uniform((2, *video.shape[:-4], 1, 1, 1, 1), video, generator)
        # A DataLoader's worker cannot send a tensor that is part of an autograd graph.
        with torch.set_grad_enabled(torch.is_grad_enabled() and get_worker_info() is None):
            layer = self._layers(self.model, video.shape, generator).to(video).clamp(0, 1)
            low, high = _ends(self.opacity, video)
            opacity = (low + (high - low) * fraction).where(chance < self.p, 0)
        if layer.shape[-3] == 4 and channels != 4:
            layer, alpha = layer.split(3, -3)
            opacity = opacity * alpha
        if channels == 1:
            layer = layer.mean(-3, keepdim=True)
        elif layer.shape[-3] not in (1, channels):
            raise ValueError(
                f"the video has {channels} channels, but the model has {layer.shape[-3]}"
            )
        change = layer - video if self.mode == "blend" else layer * (1 - video)
        return _cast_like(video + opacity * change, inpt)


class LBPTopCodes(_VideoTransform):
    """Replace a video by its LBP-TOP codes, as a video ``([B,] T, 3 × C, H, W)`` of integers.

    The channels of the plane XY come first, then XT and YT. The arguments are those of
    ``functional.lbp_top``.

    Example:
        >>> dt.transforms.LBPTopCodes()(dt.examples.water(8, (16, 16))).shape
        torch.Size([8, 9, 16, 16])

    References:
        Lizarraga-Morales, Guo, Zhao, Pietikäinen and Sanchez-Yanez (2014), EURASIP Journal on Image
        and Video Processing. https://doi.org/10.1186/1687-5281-2014-17
    """

    def __init__(self, points: Points = 8, radius: Radius = 1, *, mapping: str = "plain") -> None:
        super().__init__()
        self.points, self.radius, self.mapping = points, radius, mapping

    def transform(self, inpt: Tensor, params: dict[str, Any]) -> Tensor:
        codes = lbp_top(_unwrap(inpt), self.points, self.radius, mapping=self.mapping)
        return _wrap_like(codes.transpose(-5, -4).flatten(-4, -3), inpt)


class LBPTopHistogram(LBPTopCodes):
    """Replace a video by its LBP-TOP histograms, as a plain vector ``([B,] 3 × C × bins)``.

    Example:
        >>> dt.transforms.LBPTopHistogram(mapping="uniform")(dt.examples.water(8, (16, 16))).shape
        torch.Size([531])

    References:
        Lizarraga-Morales, Guo, Zhao, Pietikäinen and Sanchez-Yanez (2014), EURASIP Journal on Image
        and Video Processing. https://doi.org/10.1186/1687-5281-2014-17
    """

    def transform(self, inpt: Tensor, params: dict[str, Any]) -> Tensor:
        histogram = lbp_top_histogram(_unwrap(inpt), self.points, self.radius, mapping=self.mapping)
        return histogram.flatten(-3)


def _check_result(*shape: int) -> None:
    """Refuse a result of this shape, with the copy that casts it, if they are over the limit."""
    check_elements(2 * math.prod(shape), "the result", "lower frames, size or the batch size")


def _draw_seed() -> int:
    return int(torch.randint(2**62, (), device="cpu"))


def _ends(opacity: tuple[float, float] | Tensor, like: Tensor) -> Any:
    """Return the ends of a range. A learned one is clamped, but keeps its gradient."""
    if not isinstance(opacity, Tensor):
        return opacity
    ends = opacity.to(like).flatten().expand(2)
    return ends + (ends.clamp(0, 1) - ends).detach()


def _refuse_places(name: str, inputs: list[Any], video: Tensor) -> None:
    """Refuse the labels of places in a video that is about to be replaced by a new one."""
    for item in inputs:
        is_plain = type(item) is Tensor and item.ndim < video.ndim
        is_map = isinstance(item, tv_tensors.Mask) or (
            is_plain and item.shape[-2:] == video.shape[-2:] and item.ndim >= video.ndim - 2
        )
        is_shape = isinstance(item, tv_tensors.TVTensor) and not isinstance(item, _IMAGE_OR_VIDEO)
        if bool((item != item[..., :1, :1]).any()) if is_map else is_shape:
            raise ValueError(
                f"{name} makes a new video, which masks and boxes would not fit; apply it before "
                "anything is labelled, for instance to the backgrounds"
            )


def _generator(video: Tensor, params: dict[str, Any]) -> Generator:
    return seeded_generator(video.device, params["seed"])


def _unwrap(video: Tensor, *, finite: bool = True) -> Tensor:
    check_video(video, finite=finite)
    if video.shape[-4] == 3 and video.shape[-3] > 4:
        warnings.warn(
            f"the video has shape {tuple(video.shape)}, which looks like (C, T, H, W), but is "
            "read as 3 frames; pass ([B,] T, C, H, W), e.g. video.transpose(-4, -3)",
            stacklevel=2,
        )
    return as_float(video.as_subclass(Tensor))


def _cast_like(result: Tensor, video: Tensor) -> Tensor:
    """Give a result the dtype and the tensor type of the input video."""
    return _wrap_like(stored_as(result, video.dtype), video)


def _wrap_like(result: Tensor, video: Tensor) -> Tensor:
    return tv_tensors.wrap(result, like=video) if isinstance(video, _IMAGE_OR_VIDEO) else result

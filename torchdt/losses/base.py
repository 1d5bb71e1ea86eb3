"""What all losses share: checked inputs, layouts, scales and the reduction."""

import math
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdt._core.limits import check_elements
from torchdt.checks import check_choice, check_comparable, check_positive, check_video
from torchdt.ops.sliced import downsample_by_two
from torchdt.tensors import as_float

# Pixels. Frames no larger than this are assumed to be feature maps, which may be very narrow.
MAX_FEATURE_MAP_SIDE = 16
MIN_VARIANCE = 1e-4  # added to a target's, by which a loss divides
WORKING_COPIES = 4  # of a loss's largest tensors, such as its patches and their distances


class TextureLoss(nn.Module):
    def __init__(self, reduction: str, layout: str | None) -> None:
        super().__init__()
        check_choice(reduction, "reduction", ("mean", "sum", "none"))
        if layout is not None:
            check_choice(layout, "layout", ("TCHW", "CTHW"))
        self.reduction, self.layout = reduction, layout

    def _prepare(self, input: Tensor, target: Tensor) -> tuple[list[Tensor], Tensor]:
        """Check both videos, and convert them to finite floats ``([B,] T, C, H, W)``.

        Also return a mask ``([B])`` of the items of ``input`` that were finite to begin with.
        """
        videos = {"input": input, "target": target}
        for name, video in videos.items():
            any_width = self.layout is not None or _is_feature_map(video)
            check_video(video, name, finite=name == "target", any_width=any_width)
        if self.layout == "CTHW":
            if input.shape[-4] != target.shape[-4]:
                raise ValueError(
                    'with layout="CTHW", input and target must both have their channels before '
                    f"time; got shapes {tuple(input.shape)} and {tuple(target.shape)}. "
                    "For a clip (T, C, H, W), pass clip.transpose(-4, -3)"
                )
            videos = {name: video.transpose(-4, -3) for name, video in videos.items()}
        elif self.layout is None and input.shape[-4] == 3 and input.shape[-3] > 4:
            _warn_of_layout(input)
        check_comparable(**videos)
        input, target = map(as_float, videos.values())
        dtype = torch.promote_types(input.dtype, target.dtype)
        finite = input.detach().isfinite().flatten(-4).all(-1)
        return [input.nan_to_num(0, 0, 0).to(dtype), target.to(dtype)], finite

    def _check_size(self, elements: int, remedy: str, videos: Sequence[Tensor] = ()) -> None:
        """Refuse working tensors over the limit, given their ``elements`` for each item."""
        items = max([1, *(math.prod(video.shape[:-4]) for video in videos)])
        check_elements(items * elements, type(self).__name__, remedy)

    def _check_samples(
        self, samples: int, others: int, videos: Sequence[Tensor] = (), patch: Sequence[int] = ()
    ) -> None:
        """Refuse too many patches, which are each compared with ``others`` patches or directions.

        Without ``videos``, it refuses what no video could make small enough.
        """
        length = math.prod(patch) * (videos[0].shape[-3] if videos else 1)
        elements = WORKING_COPIES * (samples * others + (samples + others) * length)
        self._check_size(elements, "lower samples, any directions, or the batch size", videos)

    def _reduce(self, losses: Tensor, finite: Tensor) -> Tensor:
        losses = losses * torch.where(finite, 1.0, torch.nan)
        if self.reduction == "none":
            return losses
        return losses.mean() if self.reduction == "mean" else losses.sum()


class RunningSquare:
    """The square of an error's mean over recent calls, if ``momentum`` is above 0.

    The square of one random error also penalises its variance, so descent would make all samples
    alike. Here the gradient is this call's, weighted by the mean error of the earlier calls.
    """

    def __init__(self, momentum: float) -> None:
        if not check_positive(momentum, "momentum", or_zero=True) < 1:
            raise ValueError(f"momentum must be below 1, got {momentum}")
        self.momentum, self.means = momentum, dict[Hashable, Tensor]()

    def __call__(self, error: Tensor, name: Hashable = None) -> Tensor:
        if not self.momentum:
            return error.square()
        now, key = (
            error.detach().nan_to_num(0, 0, 0),
            (name, error.shape, error.dtype, error.device),
        )
        earlier = self.means.get(key, now)
        self.means[key] = now.lerp(earlier, self.momentum)
        return self.means[key].square() + 2 * earlier * (error - now)


def _is_feature_map(video: Any) -> bool:
    """Tell whether to skip the channels-last check, which would reject a map such as 8×4."""
    return (
        isinstance(video, Tensor)
        and video.ndim > 2
        and max(video.shape[-2:]) <= MAX_FEATURE_MAP_SIDE
    )


def _warn_of_layout(input: Tensor) -> None:
    if not torch.compiler.is_compiling():
        warnings.warn(
            f"input has shape {tuple(input.shape)}, which is read as 3 frames of {input.shape[-3]} "
            'channels; create the loss with layout="CTHW" if channels come first, or else "TCHW"',
            stacklevel=2,
        )


def pyramid(videos: list[Tensor], scales: int, min_size: Sequence[int]) -> Iterator[list[Tensor]]:
    """Yield the videos at up to ``scales`` resolutions, halving down to ``min_size`` ``(H, W)``."""
    yield videos
    for _ in range(scales - 1):
        if any(v.shape[-2] < 2 * min_size[0] or v.shape[-1] < 2 * min_size[1] for v in videos):
            return
        videos = [downsample_by_two(video) for video in videos]
        yield videos


def shrink_to_fit(extent: Sequence[int], videos: Sequence[Tensor]) -> list[int]:
    """Limit ``extent``, in frames, rows and columns, so that it fits in every video."""
    return [
        min(length, *(video.shape[dim] for video in videos))
        for length, dim in zip(extent, (-4, -2, -1), strict=True)
    ]


def variance_of(vectors: Tensor) -> Tensor:
    """Return the mean variance ``([B])`` of the components of ``([B,] N, D)``."""
    return (vectors - vectors.mean(-2, keepdim=True)).square().mean((-2, -1)) + MIN_VARIANCE

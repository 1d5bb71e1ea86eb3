"""``Clip``: frames, with all that is known about them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from os import PathLike
from typing import NamedTuple

import torch
from torch import Tensor

from torchdt._core.limits import check_elements
from torchdt.analysis.stats import ClipStats
from torchdt.analysis.warping import warp_affine
from torchdt.ops.enlarging import WHOLE
from torchdt.tensors import as_float


class Playback(NamedTuple):
    """The frame rate, and the pixel aspect ratio (width over height)."""

    fps: Fraction = Fraction(25)
    aspect: Fraction = Fraction(1)
    times: Sequence[Fraction] | None = None
    """When each frame begins and the last ends, in seconds, if they are not to follow ``fps``."""

    def time(self, frame: int) -> Fraction:
        """Return when a frame begins."""
        return self.times[frame] if self.times else frame / self.fps


def analysis_rate(fps: Fraction | float) -> float:
    """Return the frames that count as a second. At a low rate, their number is what limits."""
    return float(max(Playback().fps, fps))


@dataclass(frozen=True, eq=False)
class Clip:
    """Frames ``([B,] T, C, H, W)`` on their way from a file or a caller to a model."""

    video: Tensor
    is_owned: bool = False
    """Whether nothing else needs the frames, so that they may be overwritten or stored uncopied."""
    mask: Tensor | None = None
    """Where the picture is to move, ``(H, W)``."""
    flow: Tensor | None = None
    """The motion that the user's arrows draw, ``(2, H, W)``, in pixels per frame."""
    has_cut: bool = False
    camera_travels: bool = False
    """Whether the camera moves in a way that could not be stabilised."""

    # Where the frames come from, if from a file.
    path: str | PathLike[str] = "the clip"
    playback: Playback = Playback()  # noqa: RUF009
    numbers: range = range(0)
    """The frames' numbers in the file."""
    reference: int = 0
    """The number of the frame on which masks are painted: the first of the shot that is read."""
    framing: Tensor | None = None
    """The homography from the file's pixels to those after ``crop`` and ``scale``."""
    has_planes: bool = False
    """Whether the file stores exactly these frames, in the form of ``io.yuv``."""
    window: tuple[slice, slice] = field(default=WHOLE)
    """The rows and columns inside any black bars."""
    maps: Tensor | None = None
    """If it is stabilised, the homographies from its pixels to those of each frame as shot."""
    first_map: Tensor | None = None
    """The same for the reference frame, which may not be among ``numbers``."""

    @staticmethod
    def of(video: "Tensor | Clip") -> "Clip":
        return video if isinstance(video, Clip) else Clip(video)

    @cached_property
    def stats(self) -> ClipStats:
        return ClipStats(self.video, analysis_rate(self.playback.fps))

    def edited(self, video: Tensor) -> "Clip":
        """Return the clip with other frames, which no caller holds."""
        return replace(self, video=video, is_owned=True, has_planes=False)

    def to_store(self) -> Tensor:
        """Return frames for a model to keep: ``uint8`` stays so, and the rest becomes float."""
        video = self.video
        if self.is_owned:
            return video.contiguous()
        kept = video if video.dtype == torch.uint8 else as_float(video)
        return kept.clone(memory_format=torch.contiguous_format)

    def check_storable(self) -> None:
        """Reject frames that, together with a model's copy, would exceed the memory limit."""
        elements = self.video.numel() // (4 if self.video.dtype == torch.uint8 else 1)
        check_elements(elements * (2 - self.is_owned), "the fit", "fit fewer or smaller frames")

    def cropped(self, box: tuple[slice, slice]) -> "Clip":
        """Return a part of every frame. An owned clip is overwritten with it."""
        part, mask = self.video[..., *box], None if self.mask is None else self.mask[box]
        if not self._may_overwrite or part.shape == self.video.shape:
            return replace(self.edited(replace(self, video=part).to_store()), mask=mask)
        packed = self.video.view(-1)[: part.numel()].view(part.shape)
        # Each frame moves toward the start of the same memory, so none is overwritten unread.
        for target, frame in zip(packed, part, strict=True):
            target.copy_(frame.clone())
        return replace(self.edited(packed), mask=mask)

    @property
    def _may_overwrite(self) -> bool:
        return self.is_owned and not self.video.requires_grad and self.video.is_contiguous()

    def placed_mask(self, mask: Tensor, time: int | None = None) -> Tensor:
        """Move a mask ``(H, W)`` as the frame at ``time`` was moved, or else the reference."""
        mask = mask[self.window]
        if self.maps is None or self.first_map is None:
            return mask
        homography = self.first_map if time is None else self.maps[time]
        return warp_affine(mask[None, None].float(), homography[None], mask.shape)[0, 0] > 0.25

    @property
    def from_file(self) -> Tensor:
        """The homography from the reference frame's pixels, as the file has them, to the clip's."""
        homography = torch.eye(3) if self.framing is None else self.framing.clone()
        homography[:2, 2] -= torch.tensor([self.window[1].start or 0, self.window[0].start or 0])
        return homography if self.first_map is None else self.first_map.inverse() @ homography


class FrameEditor:
    """Replaces a clip's frames one by one: in place if it is owned, and otherwise in a copy."""

    def __init__(self, clip: Clip) -> None:
        self.clip, video = clip, clip.video
        keeps_dtype = clip._may_overwrite or video.dtype == torch.uint8
        self.frames = list((video if keeps_dtype else as_float(video)).unbind(-4))

    def replace(self, time: int, pixels: Tensor) -> None:
        if self.clip._may_overwrite:
            self.frames[time].copy_(pixels)
        else:
            self.frames[time] = pixels

    def result(self) -> Clip:
        clip = self.clip
        return clip.edited(clip.video if clip._may_overwrite else torch.stack(self.frames, -4))

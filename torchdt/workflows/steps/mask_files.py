"""Reading mask files, so that they follow a clip's crop, scaling and stabilisation."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from pathlib import Path

import torch
from torch import Tensor

from torchdt.io.masks import hole_detector
from torchdt.io.read import Reader
from torchdt.ops.morphology import dilate, reduced, resized
from torchdt.regions.exclusion import PLAN_SIDE
from torchdt.scaling import rescale
from torchdt.workflows.steps.loading import crop_and_scale
from torchdt.workflows.steps.preparation import Framing
from torchdt.workflows.steps.settings import Excerpt


class MaskFile:
    """An image or a video that marks parts of a clip's frames.

    Args:
        path: The mask's file.
        source: The clip's file, whose frames must have the same aspect ratio.
        use: What happens to the marked part, such as ``"filled"``, for notices.
    """

    def __init__(self, path: Path, source: Path, use: str) -> None:
        with warnings.catch_warnings(action="ignore"):  # any warnings come again in the main pass
            video, mask = (Reader(file, 0, 2, alpha=True).read() for file in (source, path))
        self.path, self.use, self.moves = path, use, len(mask) > 1
        self.size, self.source_size = ((x.shape[-2], x.shape[-1]) for x in (mask, video))
        self.picture = rescale(video[0], self.size)
        (height, width), (rows, columns) = self.size, self.source_size
        # A scaled copy may be rounded by a pixel.
        if abs(height * columns - width * rows) > max(height, width, rows, columns):
            raise ValueError(
                f"the mask is {width}x{height} but the video is {columns}x{rows}; {path} and "
                f"{source} must match in aspect ratio"
            )

    def read(
        self,
        excerpt: Excerpt,
        frames: int,
        finish: Callable[[Tensor], Tensor] = lambda marks: marks,
    ) -> Tensor:
        """Return the marks ``(1 or frames, H, W)``, cut and rescaled as the clip is."""
        part = excerpt if self.moves else replace(excerpt, start=0)
        span = part.frames_of(self.path)
        marks = hole_detector(self.path, *span, self.picture, self.use)

        def covered(frame: Tensor) -> Tensor:
            # Rescaling blends pixels, so mark every one that a marked pixel touches.
            found = resized(marks(frame)[None], self.source_size)
            return finish((crop_and_scale(part, 0.5 + found / 4) - 0.5).abs()[0] > 1e-4)

        masks = Reader(self.path, *span, alpha=True).read(covered)
        if self.moves and len(masks) != frames:
            raise ValueError(
                f"the mask has {len(masks)} frames in {self.path}, but the video has {frames}"
            )
        return masks


def open_moving_part(path: Path, source: Path) -> MaskFile:
    """Open the file of `mask`, which must be a still."""
    file = MaskFile(path, source, "animated")
    if file.moves:
        raise ValueError(f"`mask` must be one image, but {path} has several frames")
    return file


def moving_part(file: MaskFile, excerpt: Excerpt, framing: Framing) -> Tensor:
    """Return where the prepared clip is to move, ``(H, W)``."""
    mask = framing.of_first_frame(file.read(excerpt, 1)[0])
    if not mask.any():
        raise ValueError(
            f"the mask {file.path} is empty in the part of the frame that is used, so nothing "
            "would move; paint it white where the picture should"
        )
    return mask


def excluded_part(file: MaskFile, excerpt: Excerpt, framing: Framing) -> Tensor:
    """Return what to remove from the prepared clip, ``(T, h, w)``, at a low resolution."""
    frames, times = framing.frames, count()

    def placed(marks: Tensor) -> Tensor:
        # Stabilising resamples the clip, which spreads each pixel.
        return dilate(reduced(framing.of_frame(marks, next(times)), PLAN_SIDE), framing.is_warped)

    if file.moves:
        hole = file.read(
            replace(excerpt, start=frames.start, length=len(frames)), len(frames), placed
        )
    else:
        # What a still marks may be fixed in the scene, as a post is, or in the frame, as a logo is.
        marks = file.read(excerpt, 1)[0]
        hole = reduced(framing.of_first_frame(marks), PLAN_SIDE).expand(len(frames), -1, -1)
        if framing.is_warped:
            hole = dilate(hole, 1) | torch.stack([placed(marks) for _ in frames])
    if not hole.any():
        warnings.warn(f"{file.path} marks nothing here, so nothing is excluded", stacklevel=1)
    return hole

"""The clips that the reference networks learn from."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

import torchdt as dt

MAX_FRAMES = 120  # read from each clip
MAX_SIDE = 128  # pixels along the shorter side; larger clips are downscaled


def generated_clips(seed: int) -> list[Tensor]:
    """Return three clips each of water, fire and flags."""
    makers = dt.examples.water, dt.examples.fire, dt.examples.flag
    generator = torch.Generator().manual_seed(seed)
    made = [[make(48, (96, 96), generator=generator) for _ in range(3)] for make in makers]
    return [clip for a, b, c in made for clip in (a, b.mT, c.flip(0))]


def load_clips(paths: Sequence[Path], minimum: tuple[int, int]) -> list[Tensor]:
    """Read clips as RGB, or generate nine if there are no paths.

    Args:
        paths: The files to read.
        minimum: The frames, and the pixels along the shorter side, that each clip must have.
    """
    if not paths:
        return generated_clips(0)
    clips = []
    for path in paths:
        height, width = dt.read_video(path, frames=1).shape[-2:]
        scale = min(1, MAX_SIDE / min(height, width))
        clip = dt.read_video(
            path, size=(round(scale * height), round(scale * width)), frames=MAX_FRAMES
        )
        if len(clip) < minimum[0] or min(height, width) < minimum[1]:
            raise ValueError(
                f"{path} needs at least {minimum[0]} frames, and {minimum[1]} pixels per side"
            )
        clips.append(clip.expand(-1, 3, -1, -1))
    return clips

"""The clips that the reference networks learn from."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

import torchdt as dt

# Clips are read to at most so many frames, and so many pixels along the shorter side.
FRAMES, SIDE = 120, 128


def load_clips(paths: Sequence[Path], least: tuple[int, int]) -> list[Tensor]:
    """Read clips in colour, of at least so many frames and pixels a side; with none, make nine."""
    if not paths:
        makers = dt.examples.water, dt.examples.fire, dt.examples.flag
        generator = torch.Generator().manual_seed(0)
        made = [[make(48, (96, 96), generator=generator) for _ in range(3)] for make in makers]
        return [clip for a, b, c in made for clip in (a, b.mT, c.flip(0))]
    clips = []
    for path in paths:
        height, width = dt.read_video(path, frames=1).shape[-2:]
        scale = min(1, SIDE / min(height, width))
        clip = dt.read_video(
            path, size=(round(scale * height), round(scale * width)), frames=FRAMES
        )
        if len(clip) < least[0] or min(height, width) < least[1]:
            raise ValueError(f"{path} needs at least {least[0]} frames of {least[1]} pixels a side")
        clips.append(clip.expand(-1, 3, -1, -1))
    return clips

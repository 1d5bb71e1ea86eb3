"""Variety that a few clips lack: other framings and colours, and the faults of a camera."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, avg_pool2d, grid_sample, interpolate

MAX_STEP = 6  # frames between those of a crop
SHAKE = 0.5  # pixels, at most
NOISE = 0.015  # standard deviation, at most


def varied_crops(clips: Sequence[Tensor], count: int, frames: int, side: int) -> Tensor:
    """Return ``(count, frames, 3, side, side)`` at random scales, speeds and colours."""
    crops = []
    for index in torch.randint(len(clips), (count,)).tolist():
        clip = clips[index]
        step = min(round(MAX_STEP ** float(torch.rand(()) ** 2)), (len(clip) - 1) // (frames - 1))
        extent = round(min(clip.shape[-2:]) * float(0.3 + 0.7 * torch.rand(())))
        for dim, length in ((0, step * (frames - 1) + 1), (2, extent), (3, extent)):
            clip = clip.narrow(dim, int(torch.randint(clip.shape[dim] - length + 1, ())), length)
        crop = interpolate(clip[::step], (side, side), mode="bilinear", antialias=True)
        crops.append(crop.mT if torch.rand(()) < 0.25 else crop)
    return _with_lamp(_recoloured(torch.stack(crops)))


def _recoloured(videos: Tensor) -> Tensor:
    """Give any colour to any thing, and often a warm cast, so that colour alone is no evidence."""
    swaps, saturation, warmth, gain, gamma = _draws(5, videos)
    order = torch.rand(len(videos), 1, 3, 1, 1).argsort(2).expand_as(videos)
    videos = videos.gather(2, order).where(swaps < 0.4, videos)
    videos = videos.mean(2, keepdim=True).lerp(videos, 0.4 + 1.2 * saturation)
    warm = torch.tensor([1.15, 0.8, 0.5]).view(3, 1, 1) ** (2.5 * warmth - 1.5).relu()
    return (videos * warm * 2 ** (2.2 * gain - 1.3)).clamp(0, 1) ** (0.7 * 2**gamma)


def _with_lamp(videos: Tensor) -> Tensor:
    """Add to half of the clips a bright thing that does not flicker, like a sign or the sun."""
    frames, side = videos.shape[1], videos.shape[-1]
    places, times = torch.arange(side) / side, torch.arange(frames).view(-1, 1, 1, 1) - frames // 2
    shows, x, y, size, stretch, green, blue, gain, soft, moves, across, down = _draws(12, videos)
    radius, travel = 0.015 * 30**size**2, times * (moves < 0.3) * (4 / side)
    dx = (places - x - travel * (across - 0.5)) / (radius * 3 ** (stretch - 0.5))
    dy = (places[:, None] - y - travel * (down - 0.5)) / (radius * 3 ** (0.5 - stretch))
    cover = ((radius * side) ** soft * (1 - dx.hypot(dy))).clamp(0, 1) * (shows < 0.5)
    colour = torch.cat([torch.ones_like(green), green.sqrt(), green.sqrt() * blue], 2)
    return videos.lerp((0.6 + gain) * colour, cover).clamp_max(1)


def filmed(videos: Tensor) -> Tensor:
    """Add shake, blur, bleeding colours, a cast, haze and noise to ``(B, T, 3, H, W)``."""
    shake, blur, bleed, saturation, haze, noise, pink = _draws(7, videos)
    frames, size = videos.flatten(0, 1), videos.shape[-2:]
    shifts = torch.rand_like(videos[:, :, :2, :1, :1]).sub(0.5) * (4 * SHAKE * shake**2 / size[0])
    shifts = (shifts - shifts[:, videos.shape[1] // 2, None]).view(-1, 2, 1)
    maps = torch.cat([torch.eye(2, device=videos.device).expand(len(frames), 2, 2), shifts], 2)
    frames = grid_sample(
        frames, affine_grid(maps, [*frames.shape], False), "bilinear", "border", False
    )
    soft = avg_pool2d(frames, 3, 1, 1, count_include_pad=False).view_as(videos)
    videos = frames.view_as(videos).lerp(soft, blur**2)
    grey = videos.mean(2, keepdim=True)
    colours = (videos - grey).lerp(soft - soft.mean(2, keepdim=True), bleed)
    videos = grey + colours * (0.65 + 0.55 * saturation)
    red, green, blue = videos.split(1, 2)  # a cheap sensor shows yellow flames as pink
    videos = torch.cat([red, green, blue.lerp(1.1 * green, (4 * pink - 2.6).clamp(0, 1))], 2)
    videos = videos * (0.92 + 0.2 * torch.rand_like(videos[:, :1, :, :1, :1]))
    videos = videos + (1 - videos) * (0.3 * haze**3)
    return (videos + NOISE * noise * torch.randn_like(grey)).clamp(0, 1)


def _draws(count: int, videos: Tensor) -> tuple[Tensor, ...]:
    return torch.rand(count, len(videos), 1, 1, 1, 1, device=videos.device).unbind()

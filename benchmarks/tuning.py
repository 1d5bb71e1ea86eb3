"""How well `dt.tune` finds the controls that relate two halves of a real clip."""

import math
import warnings
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2.functional import center_crop, resize, rotate

import torchdt as dt
from benchmarks.measure import Row, clip, clock, judged, race, seeded

TUNED, HELD_OUT = ("fire", "goldenlines", "seawave"), ("fire_smoke", "ocean", "waterfall")
# The top, the left and the side of the water or the fire.
FOOTAGE = {
    "sea_rocks": (20, 420, 160),
    "waterfall_pool": (400, 590, 120),
    "campfire_night": (170, 310, 128),
}
CASES = [
    {"speed": 0.5},
    {"speed": 2},
    {"zoom": 1.5},
    {"angle": 20},
    {"angle": 70},
    {"angle": -130},
    {"drift": (-1, 0)},
    {"speed": 2, "angle": 50, "zoom": 1.5},
]
BANDS = {"speed": 0.15, "zoom": 0.15, "angle": 8, "drift": 0.3, "weights": 0.2}
RANGES = {"speed": (-1.5, 1.5), "zoom": (-1, 1), "angle": (-90, 90), "drift": (-3, 3)}
FACTORS = "speed", "zoom"


def changed(
    video: Tensor, speed: float = 1, zoom: float = 1, angle: float = 0, drift: tuple = ()
) -> Tensor:
    """Transform real frames, with no help from the library."""
    if speed < 1:
        video = torch.stack([video[:-1], (video[:-1] + video[1:]) / 2], 1).flatten(0, 1)
    video = video[:: math.ceil(speed)]
    video = resize(video, [int(zoom * n) for n in video.shape[-2:]], InterpolationMode.BICUBIC)
    if angle:
        side = int(min(video.shape[-2:]) / 1.42)
        video = center_crop(rotate(video, angle, InterpolationMode.BILINEAR), [side, side])
    if drift:  # one pixel to the left in each frame
        video = torch.stack([x[..., t : t - 16] for t, x in enumerate(video[:16])])
    return video


def searched(model: dt.Texture, target: Tensor, names: list[str], seconds: float) -> dict:
    """Try an ever finer grid of controls with `BuresLoss`, until the time is up."""
    target, loss, end = center_crop(target[:16], [44, 44]), dt.losses.BuresLoss(), clock() + seconds
    grid, tried = torch.quasirandom.SobolEngine(len(names) + ("drift" in names)), []
    grid.fast_forward(1)
    while not tried or clock() < end:
        point, values = grid.draw()[0], {}
        for index, name in enumerate(names):
            low, high = RANGES[name]
            value = low + (high - low) * (point if name == "drift" else point[index])
            values[name] = value.exp() if name in FACTORS else value
        size = (44, 44) if model.resizable else None
        sample = model.steered(**values).sample(16, size, generator=seeded())
        tried.append((float(loss(sample, target)), values))
    return min(tried, key=lambda pair: pair[0])[1]


def miss(name: str, value: Tensor, truth: object) -> float:
    offset = value.cpu() - torch.tensor(truth)
    if name == "angle":
        offset = (offset + 90) % 180 - 90
    return float((offset / truth if name in FACTORS else offset).abs().max())


def table(videos: dict[str, Tensor]) -> Iterator[Row]:
    halves = {name: video.tensor_split(2) for name, video in videos.items()}
    models = {name: dt.fit(first, "patch") for name, (first, _) in halves.items()}

    def found(name: str, target: Tensor, names: list[str]) -> tuple[dict, dict, dict]:
        start = clock()
        result = dt.tune(models[name], target, names, generator=seeded())
        return result.values, result.errors, searched(models[name], target, names, clock() - start)

    for case in CASES:
        rows = {
            key: {"truth": f"{key} {x}" + ", together" * (len(case) > 1)} for key, x in case.items()
        }
        hits = {key: torch.zeros(2, dtype=torch.long) for key in case}
        for name, (_, later) in halves.items():
            values, errors, grid = found(name, changed(later, **case), [*case])
            if factors := [key for key in case if key in FACTORS]:
                plain, _, plain_grid = found(name, later, [*case])
            for key in factors:
                values[key], errors[key] = values[key] / plain[key], errors[key] / plain[key]
                grid[key] = grid[key] / plain_grid[key]
            for key, truth in case.items():
                ours, theirs = (miss(key, x[key], truth) for x in (values, grid))
                hits[key] += torch.tensor([ours, theirs]) <= BANDS[key]
                error = float(errors[key].max())
                is_hidden = ours > max(BANDS[key], 3 * error / (truth if key in FACTORS else 1))
                digits = {"angle": 0, "drift": 1}.get(key, 2)
                shown = ", ".join(f"{x:.{digits}f}" for x in values[key].flatten())
                rows[key][name] = f"{shown} ± {error:.{digits}f}" + "!" * is_hidden
        for key, (ours, theirs) in hits.items():
            yield rows[key] | {"in band": int(ours), "grid search": int(theirs)}
    row, count = {"truth": "its own weight 1"}, 0
    for index, (name, (_, later)) in enumerate(halves.items()):
        result = dt.tune([*models.values()], later, ["weights"], generator=seeded())
        weight, error = result.values["weights"][index], result.errors["weights"][index]
        is_hidden = 1 - weight > max(BANDS["weights"], 3 * error)
        row[name] = f"{weight:.2f} ± {error:.2f}" + "!" * bool(is_hidden)
        count += bool(1 - weight <= BANDS["weights"])
    yield row | {"in band": count, "grid search": "–"}


@torch.no_grad()
def textures() -> Iterator[Row]:
    """A patch model of each clip's first half is tuned to its second half, transformed. The halves
    really differ, so a speed or a zoom is divided by the one found for the plain second half. The
    bands are 15%, 8° up to a half turn, 0.3 pixel, and a weight of 0.8 among all the clips. The
    settings were chosen on the first three clips; the other three are held out.

    Each value has its reported error, and `!` marks a miss of more than three times that. The last
    column counts the clips in band for a grid search of equal time, on samples, with `BuresLoss`.
    """
    with warnings.catch_warnings(action="ignore"):
        yield from table({name: clip(f"textures/{name}.avi") for name in TUNED + HELD_OUT})


@torch.no_grad()
def footage() -> Iterator[Row]:
    """The same for 200 frames of footage, cropped to its water or fire. All of it is held out."""
    videos = {}
    for name, (top, left, side) in FOOTAGE.items():
        video = clip(f"footage/{name}.mp4", frames=200, dtype=torch.uint8)
        videos[name] = video[..., top : top + side, left : left + side] / 255
    with warnings.catch_warnings(action="ignore"):
        yield from table(videos)


def speed() -> Iterator[Row]:
    """Speed, drift, angle and zoom together, for 50 frames of 128×128."""
    first, later = clip("textures/seawave.avi", frames=100)[..., :128, :128].tensor_split(2)
    model, names = dt.fit(first, "patch", layout="free"), ["speed", "drift", "angle", "zoom"]
    with warnings.catch_warnings(action="ignore"):
        ours, sample = partial(dt.tune, model, later, names), partial(model.sample, 50)
        yield judged(race("`dt.tune`", ours, "one patch sample", sample, 3), at_most=30)

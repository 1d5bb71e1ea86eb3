"""A network that saw only synthetic fire, on real fires with masks that people drew."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr
from io import StringIO
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

import torch
from torch import Tensor
from torch.nn.functional import interpolate

import torchdt as dt
from benchmarks.measure import Row, data, device, spread
from models import segmenter
from models.data import load_clips
from models.filming import filmed, varied_crops
from models.segmenter import BATCH_SIZE, FRAMES, SIDE
from models.training import random_crop

FOREGROUNDS = """textures/flames.gif scenes/candle scenes/flame.mpg footage/campfire_night.mp4
    textures/fire.avi textures/fire_smoke.avi"""
DISTRACTORS = "footage/smoke_plume_black.mp4 footage/storm_clouds.mp4"
BACKGROUNDS = """footage/chickens_grass.mp4 footage/sea_rocks.mp4 footage/waterfall_pool.mp4
    footage/snow_forest.mp4 footage/clouds_timelapse.mp4 footage/lake_swan_handheld.mp4
    footage/flag_closeup.mp4 footage/weir_handheld.mp4 footage/leaves_rain.mp4
    footage/storm_clouds.mp4 footage/beach_handheld.mp4 footage/rain_on_water.mp4
    footage/river_dolly.mp4 scenes/escalator.avi scenes/boats.mp4 scenes/flag.avi"""
TUNED, HELD_OUT = ("01", "05", "09"), ("03", "07", "11")
NO_FIRE = "bridge_traffic", "city_steam", "sea_sunset_glitter"
SEEDS = 0, 1, 2
STEP = 5  # frames between those that are scored

Predictor = Callable[[Tensor], Tensor]


def colour_rule(videos: Tensor) -> Tensor:
    red, green, blue = (255 * videos[:, 1]).round().unbind(1)
    return (red > 180) & (red >= green) & (green > blue) & (red - blue > 80)


def pasted(fires: list[Tensor], scenes: list[Tensor], *_: object) -> segmenter.Batches:
    """Paste the bright pixels of raw frames, with the backgrounds and the camera of the script."""

    def batch() -> tuple[Tensor, Tensor]:
        videos = varied_crops(scenes, BATCH_SIZE, FRAMES, SIDE)
        masks = torch.zeros_like(videos[:, :, :1], dtype=torch.bool)
        for video, mask in zip(videos, masks, strict=True):
            for _ in range(int(torch.randint(4, ()))):
                side = round(SIDE * 0.1 ** float(torch.rand(())))
                fire = interpolate(_frames_of(fires), (side, side), mode="bilinear", antialias=True)
                top, left = torch.randint(SIDE - side + 1, (2,)).tolist()
                box = ..., slice(top, top + side), slice(left, left + side)
                is_bright = fire.amax(1, keepdim=True) > 0.4
                video[box], mask[box] = fire.where(is_bright, video[box]), mask[box] | is_bright
        return filmed(videos), masks[:, 1, 0]

    return batch


def translucent(fires: list[Tensor], scenes: list[Tensor], *_: object) -> segmenter.Batches:
    """Lay one fire over four crops in five, by its alpha alone."""

    def item() -> tuple[Tensor, Tensor]:
        scene = scenes[int(torch.randint(len(scenes), ()))]
        video = (random_crop(scene, FRAMES, SIDE) * 1.2 * torch.rand(()) ** 0.5).clamp(0, 1)
        own = torch.tensor((fire := _frames_of(fires)).shape[:-3:-1])
        extent = own * SIDE / own.max() * (0.4 + 0.9 * torch.rand(()))
        corner = (SIDE - extent) * torch.rand(2)
        opacity = (0.5 + 0.5 * torch.rand(())) * (torch.rand(()) < 0.8)
        box = torch.cat([corner, corner + extent])
        video, alpha = dt.functional.composite(video, fire, box, opacity)
        return video, alpha[1] >= 0.1

    return lambda: torch.utils.data.default_collate([item() for _ in range(BATCH_SIZE)])


def _frames_of(clips: list[Tensor]) -> Tensor:
    clip = clips[int(torch.randint(len(clips), ()))]
    return clip.narrow(0, int(torch.randint(len(clip) - FRAMES + 1, ())), FRAMES)


ARMS = {
    "pasted raw frames": pasted,
    "translucent composites": translucent,
    "`Compositor`": segmenter.composites,
}


@torch.no_grad()
def scores(predict: Predictor) -> dict[str, float]:
    """Return the IoU on each fire, and the percentage of pixels marked in each other clip."""

    def halved(name: str) -> Tensor:
        height, width = dt.probe(data(name)).size
        return dt.read_video(data(name), size=(height // 2, width // 2))

    def marked(name: str) -> Tensor:
        windows = halved(name).unfold(0, FRAMES, STEP).movedim(-1, 1)
        return torch.cat([predict(part.to(device())).cpu() for part in windows.split(4)])

    found = {name: 100 * float(marked(f"hard/{name}.mp4").float().mean()) for name in NO_FIRE}
    for name in (*TUNED, *HELD_OUT):
        truth = halved(f"fire/video{name}_mask.mkv")[1:-1:STEP, 0] > 0.5
        found[name] = float(segmenter.iou(marked(f"fire/video{name}.mp4"), truth))
    return found


def trained_scores(arm: str, seed: int) -> dict[str, float]:
    torch.set_num_threads(1)
    with (
        warnings.catch_warnings(action="ignore"),
        TemporaryDirectory() as folder,
        redirect_stderr(StringIO()),
    ):
        lists = FOREGROUNDS, BACKGROUNDS, DISTRACTORS
        clips = (load_clips([*map(data, names.split())], (FRAMES, 1)) for names in lists)
        torch.manual_seed(seed)
        batches, network = ARMS[arm](*clips, device()), segmenter.Segmenter().to(device())
        arguments = Namespace(out=Path(folder), steps=segmenter.STEPS, stop_at=None, seed=seed)
        segmenter.learn(network, batches, arguments)
        return scores(lambda videos: network(videos) > 0)


def segmentation() -> Iterator[Row]:
    """`models/segmenter.py`, trained on six clips of fire over 16 scenes, and scored on the six
    videos of `fire/` at half size. Each figure is the mean and the standard deviation of three
    seeds. The settings were tuned on three videos, and on the three clips of `hard/` that have no
    flame, where *false alarms* is the percentage of pixels marked.

    The colour rule is: red above 180, red ≥ green > blue, and red − blue above 80. The other rows
    train the same network equally long. Raw frames are pasted where they are bright, over the same
    varied backgrounds. Translucent composites are `functional.composite` without `exposure`.
    """
    with ProcessPoolExecutor(torch.get_num_threads(), get_context("spawn")) as pool:
        jobs = {key: pool.submit(trained_scores, *key) for key in product(reversed(ARMS), SEEDS)}
    runs = {"nothing: a colour rule": [scores(colour_rule)] * len(SEEDS)}
    runs |= {arm: [jobs[arm, seed].result() for seed in SEEDS] for arm in ARMS}
    groups = {"IoU": TUNED + HELD_OUT, "tuned on": TUNED, "held out": HELD_OUT}
    for arm, found in runs.items():
        yield {"trained on": arm} | {
            title: spread(
                [mean(run[name] for name in names) for run in found], 2 + (names == NO_FIRE)
            )
            for title, names in (groups | {"false alarms": NO_FIRE}).items()
        }

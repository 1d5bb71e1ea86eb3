"""Whether the transforms and the datasets help a network to recognise videos that it never saw."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice

import torch
from torch import Tensor, nn
from torch.nn.functional import affine_grid, cross_entropy, grid_sample, one_hot
from torchvision.transforms import v2
from torchvision.tv_tensors import Video

import torchdt as dt
from benchmarks.measure import Row, clip, data, spread
from models.training import random_crop
from torchdt import datasets, transforms

CLASSES = {
    "fire": "textures/fire.avi textures/flames.gif footage/campfire_night.mp4 scenes/flame.mpg",
    "smoke": "textures/fire_smoke.avi footage/smoke_plume_black.mp4 hard/city_steam.mp4",
    "waves": "textures/seawave.avi textures/ocean.avi footage/sea_rocks.mp4 "
    "footage/beach_handheld.mp4",
    "falls": "textures/waterfall.avi footage/waterfall_pool.mp4 footage/weir_handheld.mp4",
    "clouds": "footage/clouds_timelapse.mp4 footage/storm_clouds.mp4",
    "flags": "scenes/flag.avi footage/flag_closeup.mp4",
    "plants": "footage/leaves_rain.mp4 footage/chickens_grass.mp4",
}
WEATHER = {"snow": "footage/snow_forest.mp4", "rain": "footage/rain_on_water.mp4"}
SEEDS = 6
STEPS = 300
SNIPPET = 12, 40  # frames and side of what is known of each class
CROP = 8, 32  # what the network sees
POOL = 16  # synthetic clips for each class
TEST_CROPS = 16  # of each other video
CONTROLS = {"speed": (0.5, 2), "angle": (-20, 20), "zoom": (0.75, 1.5)}

Batch = tuple[Tensor, Tensor]  # videos, and each class's weight


@cache
def video(name: str, side: int = 64) -> Tensor:
    with warnings.catch_warnings(action="ignore"):
        height, width = dt.probe(data(name)).size
        size = [round(n * side / min(height, width)) for n in (height, width)]
        return clip(name, size=(size[0], size[1]), frames=60).expand(-1, 3, -1, -1)


def split(seed: int, *, same: bool = False) -> tuple[Batch, Batch]:
    """Return a snippet of one video of each class, and crops of the others or of the same."""
    known, crops, weights, eye = [], [], [], torch.eye(len(CLASSES))
    for label, names in enumerate(map(str.split, CLASSES.values())):
        torch.manual_seed(seed * len(CLASSES) + label)
        middles = [v2.functional.center_crop(video(name), [48, 64]) for name in names]
        chosen = middles.pop(int(torch.randint(len(names), ())))
        known.append(random_crop(chosen, *SNIPPET))
        middles = [chosen] if same else middles
        crops += [random_crop(x, *CROP) for x in middles for _ in range(TEST_CROPS)]
        weights += [eye[label] / (TEST_CROPS * len(middles))] * (TEST_CROPS * len(middles))
    return (torch.stack(known), eye), (torch.stack(crops), torch.stack(weights) / len(CLASSES))


def jittered(videos: Tensor) -> Tensor:
    """Crop, flip, and vary the brightness, the contrast and the saturation."""
    videos = torch.stack([random_crop(x, *CROP) for x in videos])
    flips, *factors = torch.rand(4, len(videos), 1, 1, 1, 1)
    videos = videos.flip(-1).where(flips < 0.5, videos)
    centres = 0, videos.mean((1, 2, 3, 4), keepdim=True), videos.mean(2, keepdim=True)
    for centre, factor in zip(centres, factors, strict=True):
        videos = centre + (videos - centre) * (0.6 + 0.8 * factor)
    return videos.clamp(0, 1)


def warped(videos: Tensor, labels: Tensor) -> Batch:
    """Change the speed, the angle and the zoom in plain PyTorch."""
    speed, angle, zoom = (torch.empty(len(videos)).uniform_(*x) for x in CONTROLS.values())
    cos, sin, zero = angle.deg2rad().cos() / zoom, angle.deg2rad().sin() / zoom, 0 * zoom
    maps = torch.stack([cos, sin, zero, zero, -sin, cos, zero, zero, zero, zero, speed, zero], 1)
    volumes = videos.transpose(1, 2)
    grid = affine_grid(maps.view(-1, 3, 4), [*volumes.shape], False)
    return grid_sample(volumes, grid, "bilinear", "reflection", False).transpose(1, 2), labels


def pooled(make: Callable[[Tensor, Tensor], Batch]) -> Callable[[Tensor, Tensor], Batch]:
    def pool(videos: Tensor, labels: Tensor) -> Batch:
        orders = (torch.randperm(len(videos)) for _ in range(POOL))
        made = zip(*(make(videos[order], labels[order]) for order in orders), strict=True)
        return tuple(map(torch.cat, made))

    return pool


def drawn(kind: type, method: str, **options: object) -> Callable[[Tensor, Tensor], Batch]:
    def pool(videos: Tensor, labels: Tensor) -> Batch:
        dataset = kind([dt.fit(x, method) for x in videos], SNIPPET[0], **options)
        made, found = torch.utils.data.default_collate([*islice(dataset, POOL * len(videos))])
        return made, one_hot(found["label"], len(videos)).float() if options else found

    return pool


def from_bank(videos: Tensor, labels: Tensor) -> Batch:
    bank = dt.TextureBank([dt.fit(x, "patch") for x in videos], 32)
    index = torch.arange(len(videos)).repeat(POOL)
    controls = {name: torch.empty(len(index)).uniform_(*x) for name, x in CONTROLS.items()}
    return bank(index, SNIPPET[0], videos.shape[-2:], **controls), labels[index]


def trained(known: Batch, pool: Batch, edit: Callable[[Tensor], Tensor] = jittered) -> nn.Module:
    """Train on batches of the snippets and as many clips from the pool."""
    layers = [
        (nn.Conv3d(inputs, outputs, 3, (step, 2, 2), 1), nn.BatchNorm3d(outputs), nn.ReLU())
        for inputs, outputs, step in ((3, 16, 1), (16, 32, 2), (32, 32, 2))
    ]
    head = nn.AdaptiveAvgPool3d(1), nn.Flatten(), nn.Linear(32, len(CLASSES))
    network = nn.Sequential(*(part for layer in layers for part in layer), *head)
    optimiser = torch.optim.AdamW(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, STEPS)
    for _ in range(STEPS):
        chosen = torch.randint(len(pool[0]), (len(CLASSES),))
        videos, labels = (torch.cat([a, b[chosen]]) for a, b in zip(known, pool, strict=True))
        optimiser.zero_grad()
        cross_entropy(network(edit(videos).transpose(1, 2)), labels).backward()
        optimiser.step()
        schedule.step()
    return network.eval()


@torch.no_grad()
def accuracy(network: nn.Module, videos: Tensor, weights: Tensor) -> float:
    return 100 * float(weights.gather(1, network(videos.transpose(1, 2)).argmax(1, True)).sum())


def recognition() -> Iterator[Row]:
    """Seven classes in 20 real videos. A three-layer 3-D CNN trains on one snippet of 12×40×40
    for each class, and is tested on the other videos. Each of six seeds chooses other snippets.
    All rows but the first also crop, flip and jitter colours, and half of each batch is as the row
    says. Accuracy is in percent, with its standard deviation. The gain is paired by seed, with its
    standard error.

    The controls are a speed of 0.5 to 2, an angle within 20°, and a zoom of 0.75 to 1.5. Chance is
    14%. The choice of snippets matters more than these errors suggest: with six other choices,
    `OTMixUp` gained 5.4 ± 2.4, but `Resynthesis("ar")` −0.5 ± 1.7 and AR clips 1.1 ± 1.1.
    """
    arms = {
        "crop, flip and jitter": lambda *known: known,
        "speed, angle and zoom in plain PyTorch": pooled(warped),
        "`v2.MixUp`": pooled(lambda x, y: v2.MixUp()(Video(x), y)),
        "`OTMixUp`": pooled(transforms.OTMixUp()),
        '`Resynthesis("ar")`': pooled(transforms.Resynthesis("ar")),
        '`Resynthesis("patch")`': pooled(transforms.Resynthesis("patch")),
        "`SyntheticClips`, AR, with controls": drawn(
            datasets.SyntheticClips, "ar", controls=CONTROLS
        ),
        "`SyntheticClips`, patch, with controls": drawn(
            datasets.SyntheticClips, "patch", controls=CONTROLS
        ),
        "`SyntheticMixes`, patch": drawn(datasets.SyntheticMixes, "patch"),
        "`TextureBank`, patch, with controls": from_bank,
    }
    scores: dict[str, list[float]] = {name: [] for name in ("no augmentation", *arms)}
    for seed in range(SEEDS):
        known, test = split(seed)
        plain = trained(known, known, lambda x: x[:, : CROP[0], :, : CROP[1], : CROP[1]])
        scores["no augmentation"].append(accuracy(plain, *test))
        for name, arm in arms.items():
            torch.manual_seed(seed)
            with warnings.catch_warnings(action="ignore"), torch.no_grad():
                pool = arm(*known)
            torch.manual_seed(seed)
            scores[name].append(accuracy(trained(known, pool), *test))
    for name, values in scores.items():
        gains = torch.tensor(values) - torch.tensor(scores["crop, flip and jitter"])
        gain = f"{gains.mean():+.1f} ± {gains.std() / SEEDS**0.5:.1f}"
        yield {"trained with": name, "accuracy": spread(values, 1), "gain": gain}


def falling(name: str) -> Tensor:
    """Return what is brighter than a clip's median frame, as light on black."""
    frames = video(WEATHER[name], 128)[..., :96, :]
    layer = (frames - frames.median(0).values).mean(1, keepdim=True).relu()
    return (layer / layer.flatten().quantile(0.995)).clamp_max(1)


def weather() -> Iterator[Row]:
    """The same network and seeds, tested under real snow and real splashes of rain, which are cut
    from their clips and screened over the test videos. A `TextureOverlay` of a patch model covers
    half of the training clips, at an opacity of 0.3 to 1. It is never tested under its own clip.
    Crops from anywhere in the snippets' own videos are an easier test.

    No overlay helps by more than the spread between seeds.
    """
    layers = {name: falling(name) for name in WEATHER}

    def with_noise(videos: Tensor) -> Tensor:
        return videos + 0.2 * torch.rand(len(videos), 1, 1, 1, 1) * torch.randn_like(videos)

    edits = {"no overlay": lambda videos: videos, "Gaussian noise": with_noise}
    for name, layer in layers.items():
        model = dt.fit(layer, "patch", layout="free")
        edits[f"overlay of {name}"] = transforms.TextureOverlay(
            model, (0.3, 1), mode="screen", p=0.5
        )
    for name, edit in edits.items():
        scores: dict[tuple[str, str], list[float]] = defaultdict(list)
        for seed in range(SEEDS):
            for tested, same in (("other videos", False), ("the same videos", True)):
                known, (videos, weights) = split(seed, same=same)
                if not same:
                    network = trained(known, known, lambda x, edit=edit: edit(jittered(x)))
                torch.manual_seed(seed)
                for kind, layer in {"clear": 0 * layers["snow"], **layers}.items():
                    cover = torch.stack([random_crop(layer, *CROP) for _ in videos])
                    found = accuracy(network, videos + cover * (1 - videos), weights)
                    scores[tested, kind].append(found)
        for tested in ("other videos", "the same videos"):
            yield {"trained with": name, "tested on": tested} | {
                kind: "–" if kind in name else spread(scores[tested, kind], 1)
                for kind in ("clear", *layers)
            }

"""Clips and helpers that the tests share."""

import os
import subprocess
import sys
from functools import lru_cache
from pathlib import Path

import pytest
import torch
from kornia.geometry import (
    convert_affinematrix_to_homography,
    get_rotation_matrix2d,
    warp_perspective,
)
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import torchdt as dt
from torchdt.io.read import Reader
from torchdt.mocap import Joint, Motion
from torchdt.mocap.rotations import axis_rotation, to_euler
from torchdt.ops.thumbnails import thumbnails
from torchdt.registry import REGISTRY, model_class

METHODS = {name: model_class(name) for name in REGISTRY}
DATA = Path(os.environ["TORCHDT_DATA"]).resolve() if os.environ.get("TORCHDT_DATA") else None
# The markers of the running test.
markers = set()
# The folder in which a run's workers share the clips that they have decoded.
decoded = None
TEXTURES = [
    "fire.avi",
    "fire_smoke.avi",
    "flames.gif",
    "goldenlines.avi",
    "ocean.avi",
    "seawave.avi",
    "waterfall.avi",
]
SCENES = ["boats.mp4", "boiling.avi", "candle", "escalator.avi", "flag.avi", "flame.mpg"]
FOOTAGE = [
    f"{name}.mp4"
    for name in (
        *("beach_handheld", "campfire_night", "clouds_timelapse", "flag_closeup", "leaves_rain"),
        *("chickens_grass", "rain_on_water", "sea_rocks", "snow_forest", "storm_clouds"),
        *(
            "lake_swan_handheld",
            "river_dolly",
            "smoke_plume_black",
            "waterfall_pool",
            "weir_handheld",
        ),
    )
]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def data(name):
    """The path of a shared file; the test skips without it."""
    assert "clips" in markers, "a test that reads real clips needs @pytest.mark.clips"
    if DATA is None or not (DATA / name).exists():
        pytest.skip(f"{name} is not in the data folder; set TORCHDT_DATA")
    return DATA / name


def assert_in_band(value, band, miss=None):
    """A known miss, `(floor, cause)`, is an expected failure, unless it is worse than its floor."""
    low, high = band
    if miss is None:
        assert low < value < high
        return
    floor, cause = miss
    assert not low < value < high, "this is now in band, so remove it from the known misses"
    assert min(floor, low) <= value <= max(floor, high)
    pytest.xfail(f"{value:.3g}: {cause}")


def real_clip(name, longest=128):
    """A shared clip, scaled down to keep the suite quick. The benchmarks use full size."""
    return _read_small(data(("textures/" if name in TEXTURES else "scenes/") + name), longest)


@lru_cache(16)
def _read_small(path, longest, frames=None):
    kept = decoded / f"{path.name}-{longest}-{frames}.pt"
    if not kept.exists():
        size = dt.read_video(path, frames=1).shape[-2:]
        small = [round(length * min(1, longest / max(size))) for length in size]
        mine = decoded / str(os.getpid())
        torch.save(dt.read_video(path, size=small, frames=frames), mine)
        mine.replace(kept)
    return torch.load(kept, mmap=True)


def footage(name):
    """Up to 400 frames of today's footage, at about 320×192."""
    return _read_small(data(f"footage/{name}"), 320, 400)


def torchrun(module, *arguments):
    """Start two workers that meet on loopback, in a process group of their own."""
    launch = "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d"
    loopback = "--rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"
    return subprocess.Popen(
        [sys.executable, *f"{launch} {loopback} -m {module} --".split(), *map(str, arguments)],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"CUDA_VISIBLE_DEVICES": "", "OMP_NUM_THREADS": "1"} | LOOPBACK,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def water(frames=24, size=(20, 28), seed=0):
    return dt.examples.water(frames, size, generator=seeded(seed))


def sliding(frames=32, size=(32, 32), seed=0):
    """A smooth grey pattern that moves right by a pixel a frame, and never repeats."""
    height, width = size
    noise = torch.randn(1, 1, height + 4, width + frames + 4, generator=seeded(seed))
    strip = 0.5 + 0.5 * torch.nn.functional.avg_pool2d(noise, 5, stride=1)[0]
    return torch.stack([strip[..., frames - t : frames - t + width] for t in range(frames)])


def shore(frames=48, size=(48, 32)):
    """Water under a sky that pales toward the horizon, a third of the way down."""
    clip, horizon = water(frames, size), size[0] // 3
    clip[..., :horizon, :] = torch.linspace(0.7, 0.9, horizon).unsqueeze(1)
    return clip


def pond():
    """Water in one corner of a plain wall."""
    clip = torch.full((60, 3, 64, 64), 0.3)
    clip[..., :30, :30] = water(60, (30, 30))
    return clip


def random_psd(*shape, rank=None, dtype=torch.float64):
    factor = torch.randn(*shape, rank or shape[-1], dtype=dtype)
    return factor @ factor.mH


def walker(order="ZYX"):
    """A pendulum leg that turns full circle as it travels, with the given order of rotations."""
    turns, t = [f"{axis}rotation" for axis in order], torch.arange(90, dtype=torch.float64)
    joints = (
        Joint("hip", -1, (0, 0, 0), ("Xposition", "Yposition", "Zposition", *turns)),
        Joint("left knee", 0, (0, -4, 0), tuple(turns)),
        Joint("foot", 1, (0, -4, 0), ("Xrotation",)),
        Joint("", 2, (0, -4, 0)),
    )
    swing, axes = (t / 4).sin(), ["XYZ".index(axis) for axis in order]
    rotations = (
        axis_rotation(1, t / 9) @ axis_rotation(0, swing / 9),
        axis_rotation(0, swing / 2) @ axis_rotation(2, swing / 5),
    )
    angles = [to_euler(rotation, axes).rad2deg() for rotation in rotations]
    place = torch.stack([t / 5, 12 + swing / 9, t / 9], 1)
    return Motion(joints, torch.cat([place, *angles, 9 * swing[:, None]], 1), 0.0125)


def dijkstra_cost(costs):
    """The least cost from the first layer to the last, for edge costs (L, K, K)."""
    count = costs.shape[-1]
    dense = torch.nn.functional.pad(torch.block_diag(*costs), (count, 0, 0, count))
    return dijkstra(csr_array(dense.numpy()), indices=range(count), min_only=True)[-count:].min()


def ring(side):
    """A white ring on black, as one grey frame."""
    axis = torch.linspace(-1, 1, side)
    return ((torch.hypot(axis.unsqueeze(1), axis) - 0.6).abs() < 0.15).float()[None, None]


def correlation(a, b):
    return torch.corrcoef(torch.stack([a.flatten(), b.flatten()]))[0, 1]


def overlap_mismatch(plan, video):
    """The RMS difference, in pixels, of the two blocks in each of a quilt's overlaps."""
    new, old = plan.sources[..., :1], plan.sources[..., 1:3]
    pairs = torch.stack([new.expand_as(old), old])[:, plan.weights[..., 1:3] > 0]
    return video.flatten(-2)[..., pairs[:, ::20]].diff(dim=-2).square().mean().sqrt()


def calm_steps(video, clip):
    """The RMS steps of the video and the clip, in the clip's calmest quarter of the frame."""
    ours, theirs = (x.clamp(0, 1).diff(dim=0).square().mean((0, 1)) for x in (video, clip))
    local = torch.nn.functional.avg_pool2d(theirs[None], 5, 1, 2, count_include_pad=False)[0]
    calm = local <= local.quantile(0.25)
    return ours[calm].mean().sqrt(), theirs[calm].mean().sqrt()


def dip(video, exemplar):
    """The softest frame's sharpness over the median frame's, output over exemplar."""

    def level(frames):
        values = torch.stack([dt.metrics.sharpness(f[None], exemplar[:1]) for f in frames])
        return values.min() / values.median()

    return level(video) / level(exemplar)


def likeness(video, exemplar):
    """The median of each frame's best correlation with an exemplar frame, as 8×8 thumbnails."""

    def units(frames):
        small = thumbnails(frames, (8, 8), exact=True)
        return torch.nn.functional.normalize((small - small.mean((2, 3), True)).flatten(1))

    return (units(video) @ units(exemplar).T).amax(1).median()


def valley(frames=40, size=(96, 128), seed=0):
    """Rocks that stand still, above water that runs."""
    clip, shore = water(frames, size, seed), size[0] * 3 // 5
    coarse = torch.rand(1, 3, size[0] // 4, size[1] // 4, generator=seeded(seed))
    rocks = torch.nn.functional.interpolate(coarse, size, mode="bicubic")
    clip[..., :shore, :] = (0.2 + 0.5 * rocks)[..., :shore, :]
    return clip


def shaken(clip, share=0.015, seed=0):
    """The clip from a hand that shifts, turns and nears by about this share; its homographies."""
    frames, size = len(clip), clip.shape[-2:]
    steps = torch.randn(frames + 2, 4, generator=seeded(seed)).unfold(0, 3, 1).mean(-1) * share
    centre = torch.tensor([size[1] / 2, size[0] / 2]).expand(frames, 2)
    affine = get_rotation_matrix2d(centre, 30 * steps[:, 0], (1 + steps[:, 1:2] / 2).expand(-1, 2))
    affine[..., 2] += steps[:, 2:] * min(size) * 2
    shake = convert_affinematrix_to_homography(affine)
    return warp_perspective(clip, shake, size, "bicubic", "border").clamp(0, 1), shake


def with_disc(clip, xs, ys, radius=9, colour=(0.9, 0.15, 0.1)):
    """The clip with a disc at the given centres, one for each frame."""
    rows, columns = torch.arange(clip.shape[-2]).unsqueeze(1), torch.arange(clip.shape[-1])
    xs, ys = (torch.as_tensor(x).float().expand(len(clip)).view(-1, 1, 1, 1) for x in (xs, ys))
    cover = (radius + 0.5 - torch.hypot(columns - xs, rows - ys)).clamp(0, 1)
    return clip.lerp(torch.tensor(colour).view(3, 1, 1).expand_as(clip), cover)


def bobbing(frames=100, size=(72, 96), period=23):
    heights = size[0] / 2 + 5 * (torch.arange(frames) * 2 * torch.pi / period).sin()
    return with_disc(water(frames, size), size[1] / 2, heights)


def crossing(frames=80, size=(72, 96), speed=2.5):
    """A disc that enters on the left at frame 12."""
    return with_disc(water(frames, size), (torch.arange(frames) - 12) * speed - 9, 30)


def redness(video):
    """How much of each pixel the red disc covers; the water gives 0."""
    return ((video[..., 0, :, :] - video[..., 2, :, :]) / 0.8).clamp(0, 1)


def flashing(frames=250, size=(48, 64), times=(120, 121)):
    clip = 0.5 * valley(frames, size)
    clip[list(times)] = (1.8 * clip[list(times)] + 0.1).clamp_max(1)
    return clip


def plume(frames, size=(64, 48)):
    """Smoke of one colour with soft and hard edges, and black where it is transparent."""
    heat = dt.examples.fire(frames, size, generator=seeded()).mean(1, keepdim=True)
    alpha = (3 * heat - 0.5).clamp(0, 1).mul(255).round() / 255
    return torch.cat([torch.tensor([0.8, 0.6, 0.4]).view(3, 1, 1) * (alpha > 0), alpha], 1)


def over(frames, background):
    return frames[..., :3, :, :] * frames[..., 3:, :, :] + background * (1 - frames[..., 3:, :, :])


def read_clip(path, start=0, frames=None, edit=torch.clone):
    """A file's frames, and how they are to be shown."""
    reader = Reader(path, start, frames, edit=edit)
    return reader.read(), reader.playback()

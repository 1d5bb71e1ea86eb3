"""Quality of the two methods of `complete`, beside ffmpeg's `delogo`."""

import shutil
import subprocess
from collections.abc import Iterator
from tempfile import TemporaryDirectory

import torch
from torch import Tensor

import torchdt as dt
from benchmarks.measure import Row, clock, data
from tests.patches.test_fill import hole_metrics, ninths
from tests.support import seeded

FIXED_CAMERA = [
    *("campfire_night", "chickens_grass", "clouds_timelapse", "flag_closeup", "leaves_rain"),
    *("smoke_plume_black", "snow_forest", "storm_clouds", "waterfall_pool"),
]
FRAMES, HEIGHT = 40, 240


def holes() -> Iterator[Row]:
    """A hole of a ninth of the frame, at three places, in 40 frames at most 240 pixels high.

    Each cell gives `patches` / `blocks` / ffmpeg's `delogo`. *Rim* is the RMS difference across the
    hole's edge. It, sharpness and motion are factors off the original's, in either direction; the
    median over the holes should be at most 1.2, 1.2 and 1.35. *Foreign* is the largest percentage
    of a hole's pixels whose colour the original lacks within 24 pixels, and should be at most 0.5.
    Where a hole hides something unique, such as a candle's flame, no fill can match.
    """
    methods = [patches, blocks, *([delogo] if shutil.which("ffmpeg") else [])]
    paths = [*sorted(data("textures").iterdir()), *sorted(data("scenes").iterdir())]
    paths += [data(f"footage/{name}.mp4") for name in FIXED_CAMERA]
    everything = []
    for path in (path for path in paths if "mask" not in path.name):
        height, width = dt.probe(path).size
        size = None if height <= HEIGHT else (HEIGHT, 2 * round(width * HEIGHT / height / 2))
        clip, results = dt.read_video(path, frames=FRAMES, size=size).clamp(0, 1), []
        for box in ninths(clip.shape[-2:]):
            for method in methods:
                filled = method(clip, box)
                results.append([*map(float, hole_metrics(filled, clip, box).values())])
        everything.append(torch.tensor(results).view(3, len(methods), 4))
        yield {"clip": path.name} | summary(everything[-1])
    yield {"clip": "**all**"} | summary(torch.cat(everything))


def traffic() -> Iterator[Row]:
    """`fill --mask auto` on the first 8 s of a busy bridge.

    *Left* is the number of pixels that are more than 0.2 from the clip's temporal median, as a
    fraction of that in the clip. It should be at most 0.4.
    """
    path = data("hard/bridge_traffic.mp4")
    with TemporaryDirectory() as folder:
        start = clock()
        dt.workflows.fill(path, f"{folder}/road.mkv", mask="auto", length="8s", seed=0)
        seconds = clock() - start
        filled = dt.read_video(f"{folder}/road.mkv", dtype=torch.uint8)
    clip = dt.read_video(path, frames=len(filled), dtype=torch.uint8)
    median = clip.median(0).values / 255
    after, before = (
        sum(int(((frame / 255 - median).abs().amax(0) > 0.2).sum()) for frame in video)
        for video in (filled, clip)
    )
    yield {"clip": path.name, "left": after / before, "seconds": seconds}


def summary(results: Tensor) -> Row:
    """Reduce the metrics ``(holes, methods, 4)``."""
    factors = results[..., :3].log().abs().nanquantile(0.5, 0, interpolation="higher").exp()
    row: Row = dict(zip(("rim", "sharpness", "motion"), factors.T.tolist(), strict=True))
    foreign = 100 * results[..., 3].amax(0)
    return row | {"foreign, %": foreign.tolist()}


def patches(clip: Tensor, box: tuple[slice, slice], method: str = "patches") -> Tensor:
    mask = torch.zeros(clip.shape[-2:], dtype=torch.bool)
    mask[box] = True
    return dt.complete(clip, mask, method=method, generator=seeded())


def blocks(clip: Tensor, box: tuple[slice, slice]) -> Tensor:
    return patches(clip, box, "blocks")


def delogo(clip: Tensor, box: tuple[slice, slice]) -> Tensor:
    """Pipe the colours through the filter as if they were YUV, so that none is converted."""
    (rows, columns), (height, width) = box, clip.shape[-2:]
    place = f"x={columns.start - 1}:y={rows.start - 1}"
    size = f"w={columns.stop - columns.start + 2}:h={rows.stop - rows.start + 2}"
    raw = ["-f", "rawvideo", "-pix_fmt", "yuv444p"]
    command = ["ffmpeg", "-v", "error", *raw, "-s", f"{width}x{height}", "-i", "-"]
    pixels = clip.expand(-1, 3, -1, -1).mul(255).round().byte().numpy().tobytes()
    command += ["-vf", f"delogo={place}:{size}", *raw, "-"]
    output = subprocess.run(command, input=pixels, capture_output=True, check=True).stdout
    frames = torch.frombuffer(bytearray(output), dtype=torch.uint8).view(-1, 3, height, width)
    result = clip.clone()
    result[..., *box] = frames[:, : clip.shape[1], *box] / 255
    return result

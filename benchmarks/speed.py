"""Speed beside outside peers, and the limits on memory."""

import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from ot.gaussian import bures_wasserstein_barycenter
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from skimage.feature import local_binary_pattern
from sklearn.manifold import LocallyLinearEmbedding
from torch import Tensor
from torch.nn.functional import pad
from torch.testing import assert_close

import torchdt as dt
from benchmarks.measure import (
    Row,
    best_times,
    clip,
    data,
    device,
    drain,
    judged,
    race,
    seeded,
    verdict,
)
from torchdt.functional import bures_barycenter, lbp_top, shortest_path, sqrtm
from torchdt.latent import LLE

# The last second of 280 frames fades into their first, under the settings of our own encoder.
FFMPEG_LOOP = (
    "[0]setpts=N/30/TB,fps=30,split[a][b];"
    "[a]trim=start_frame=30:end_frame=280,setpts=PTS-STARTPTS[x];"
    "[b]trim=end_frame=30,setpts=PTS-STARTPTS[y];"
    "[x][y]xfade=duration=1:offset=7.3333,format=yuv420p"
)
ENCODER = "-an -frames:v 250 -c:v libx264 -crf 16 -preset veryfast -tune grain -threads 4"


def process(*words: str | Path) -> tuple[float, float]:
    """Run a program, and return its seconds and its peak memory in GB. Linux only."""
    start = time.perf_counter()
    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as child:
        peak = 0
        # The child's own mark: what the system reports at its end includes this process's.
        while os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None:
            status = Path(f"/proc/{child.pid}/status").read_text()
            peak = max([peak, *map(int, re.findall(r"VmHWM:\s+(\d+)", status))])
            time.sleep(0.02)
    assert child.returncode == 0, words
    return time.perf_counter() - start, peak * 1024 / 1e9


def synth(source: Path, folder: str, *flags: str) -> tuple[float, float]:
    words = "synth", source, "-o", f"{folder}/ours.mp4", "--loop", "--force", "--seed", "0", *flags
    return process(sys.executable, "-m", "torchdt", *words, "--device", str(device()))


def against_peers() -> Iterator[Row]:
    """Equal work on equal threads. A command is timed as a whole process, for a loop of 250 frames.

    Importing PyTorch takes the first few seconds. The rest goes to holding all of the clip in
    memory, searching it for solid objects and trying the recipe, and on a hand-held clip to
    aligning and warping its frames, none of which ffmpeg does.
    Half of an AR fit is its sums over frames, which need double precision.
    """
    yield from _commands()
    yield from _gaussian()
    yield from _patterns()
    yield from _matrices()
    yield from _graphs()


def limits() -> Iterator[Row]:
    """Peak memory of `synth --loop`, and running streams beside playback at 25 frames a second."""
    smoke = data("footage/smoke_plume_black.mp4")
    with TemporaryDirectory() as folder:
        jobs = {
            "720p": [data("footage/waterfall_pool.mp4")],
            "1080p": [data("footage/leaves_rain.mp4")],
        }
        if shutil.which("ffmpeg"):
            long = Path(folder, "long.mp4")
            process("ffmpeg", "-nostdin", "-stream_loop", "9", "-i", smoke, "-c", "copy", long)
            jobs["a clip ten times over"] = [long]
        jobs["spot noise at 720p"] = [
            data("textures/seawave.avi"),
            "--method",
            "spot",
            "--size",
            "720p",
        ]
        for name, (source, *flags) in jobs.items():
            peak = synth(source, folder, *flags)[1]
            yield {"work": f"memory, {name}", **verdict(f"{peak:.2f} GB", "2.5 GB", peak <= 2.5)}

    sea = clip("textures/seawave.avi")
    streams = {
        "the patch model at 352×288": dt.PatchTexture.fit(sea).stream(),
        "AR at 1920×1080": dt.ARTexture.fit(clip("textures/ocean.avi")).stream((1080, 1920)),
    }
    works = {name: (lambda s=s: drain(islice(s, 100)), 100) for name, s in streams.items()}
    works["in-betweening at 352×288"] = lambda: dt.inbetween(sea[0], sea[29], 30), 30
    for name, (work, frames) in works.items():
        rate = frames / best_times(work, rounds=1)[0]
        yield {"work": name, **verdict(f"{rate:.1f} frames a second", "25", rate >= 25)}


def _commands() -> Iterator[Row]:
    if not shutil.which("ffmpeg"):
        print("the commands are left out: their peer is ffmpeg")
        return
    for name, method, most in (
        ("waterfall_pool.mp4", "videotexture", 2.5),
        ("waterfall_pool.mp4", "auto", 4.5),
        ("beach_handheld.mp4", "auto", 7),
    ):
        source = data(f"footage/{name}")
        peer = (
            "ffmpeg",
            "-nostdin",
            "-y",
            "-i",
            source,
            "-filter_complex",
            FFMPEG_LOOP,
            *ENCODER.split(),
        )
        with TemporaryDirectory() as folder:
            row = race(
                f"`synth --method {method}`, {name}",
                partial(synth, source, folder, "--method", method),
                "ffmpeg's `xfade`",
                partial(process, *peer, f"{folder}/a.mp4"),
                rounds=1,
            )
        yield judged(row, at_most=most)


def _gaussian() -> Iterator[Row]:
    def floor() -> None:
        for _ in range(40):
            noise = torch.randn(3, 512, 257, dtype=torch.complex64, device=device())
            torch.fft.irfft2(noise, (512, 512), norm="ortho")

    frames = dt.ARTexture.fit(clip("textures/ocean.avi")).stream((512, 512))
    work = "AR, 40 frames of 512×512"
    row = race(work, lambda: drain(islice(frames, 40)), "`randn` and `irfft2`", floor, 10)
    yield judged(row, at_most=1.3)

    sea = clip("textures/seawave.avi")
    fit, transform = partial(dt.ARTexture.fit, sea), lambda: drain(map(torch.fft.rfft2, sea))
    yield judged(
        race("AR fit, 352×288×250", fit, "`rfft2` of each frame", transform, 10), at_most=6
    )


def _patterns() -> Iterator[Row]:
    video = clip("textures/seawave.avi", size=(120, 176), frames=150, dtype=torch.uint8)

    def by_slices() -> None:
        for channel in video.cpu().unbind(1):
            for axis in range(3):
                drain(local_binary_pattern(s.numpy(), 8, 1) for s in channel.unbind(axis))

    work = "`lbp_top`, 176×120×150"
    yield judged(race(work, lambda: lbp_top(video), "scikit-image", by_slices, 2), faster=15)
    compiled, start = torch.compile(lbp_top), time.perf_counter()
    assert (compiled(video) != lbp_top(video)).float().mean() < 1e-3  # ties round either way
    work = f"the same, after compiling for {time.perf_counter() - start:.0f} s"
    yield judged(race(work, lambda: compiled(video), "scikit-image", by_slices, 2), faster=60)


def _matrices() -> Iterator[Row]:
    def by_eigh(a: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(a)
        return (vectors * values.clamp_min(0).sqrt().unsqueeze(-2)) @ vectors.mH

    factor = torch.randn(200_000, 3, 4, dtype=torch.complex64, device=device())
    a = factor @ factor.mH
    assert_close(sqrtm(a), by_eigh(a), atol=1e-4, rtol=0)
    row = race("`sqrtm`, 200,000 complex 3×3", lambda: sqrtm(a), "`eigh`", lambda: by_eigh(a), 10)
    yield judged(row, faster=10)

    factors = torch.randn(3, 4096, 3, 5, dtype=torch.float64, generator=seeded())
    matrices, weights = factors @ factors.mT, torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64)
    ours = partial(bures_barycenter, matrices.to(device()), weights.to(device()), tolerance=1e-6)

    def pot() -> Tensor:
        means, array = np.zeros((3, 3)), weights.numpy()
        triples = matrices.transpose(0, 1).numpy()
        found = [bures_wasserstein_barycenter(means, c, array, eps=1e-6)[1] for c in triples]
        return torch.from_numpy(np.stack(found))

    assert_close(ours().cpu(), pot(), atol=1e-4, rtol=0)
    yield judged(race("`bures_barycenter`, 4,096 triples", ours, "POT, looped", pot, 1), faster=50)


def _graphs() -> Iterator[Row]:
    values = clip("scenes/flag.avi", size=(100, 150), frames=150).flatten(1)
    theirs = partial(
        LocallyLinearEmbedding(n_neighbors=15, n_components=20).fit, values.cpu().numpy()
    )
    row = race("LLE fit, 150×100×150", lambda: LLE.fit(values), "scikit-learn", theirs)
    yield judged(row, faster=8)

    costs = torch.rand(1500, 30, 5, 5, dtype=torch.float64) + 0.01
    graphs = [csr_array(pad(torch.block_diag(*graph), (5, 0, 0, 5)).numpy()) for graph in costs]

    def looped() -> list[float]:
        return [
            dijkstra(g, indices=range(5), min_only=True, return_predecessors=True)[0][-5:].min()
            for g in graphs
        ]

    ours = partial(shortest_path, costs.to(device()))
    assert_close(ours()[0].cpu(), torch.tensor(looped()))
    row = race("`shortest_path`, 1,500 graphs", ours, "SciPy, looped", looped)
    yield judged(row, faster=10)

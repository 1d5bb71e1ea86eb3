"""Planes of small matrices, YUV rendering and caches give what the plain paths do."""

import json

import numpy as np
import pytest
import torch
from torch.nn.functional import adaptive_avg_pool2d
from torch.testing import assert_close

import torchdt as dt
from tests.support import data, pond, random_psd, seeded, valley, water
from torchdt import transforms
from torchdt.io import write
from torchdt.io.ffmpeg import ACCURATE, planar_frame, plane_arrays
from torchdt.io.yuv import TO_BT709, Planes
from torchdt.linalg import matrices, planes
from torchdt.linalg.polar import general_polar, iterated_polar, polar
from torchdt.linalg.roots import kronecker_solution, sylvester_solver
from torchdt.ops.thumbnails import area_means
from torchdt.tensors import kth_smallest
from torchdt.workflows.steps import job


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("side", [1, 3, 6])
def test_kernels_on_planes_agree_with_lapack(dtype, side):
    a, b = random_psd(600, side, rank=12, dtype=dtype), torch.randn(600, side, side, dtype=dtype)
    assert planes.suits(a, b)
    lower = torch.linalg.cholesky(a)
    assert_close(planes.matmul(a, b.mH), a @ b.mH)
    assert_close(matrices.cholesky(a), lower)
    assert_close(matrices.solve_lower(lower, b), torch.linalg.solve(lower, b))
    assert_close(matrices.positive_inverse(a), a.inverse())
    shifted = a - 6 * torch.eye(side)
    assert torch.equal(matrices.is_indefinite(shifted), torch.linalg.eigvalsh(shifted)[:, 0] < 0)


@pytest.mark.parametrize(("dtype", "error"), [(torch.complex64, 1e-3), (torch.complex128, 1e-7)])
@pytest.mark.parametrize("rank", [0, 2, 6])
def test_newtons_polar_factor_is_unitary_and_as_close_as_the_svds(dtype, error, rank):
    m = torch.randn(600, 6, rank, dtype=dtype) @ torch.randn(600, rank, 6, dtype=dtype)
    m[::7, 0, 0] = 0  # a pivot of zero
    factor = polar(m)
    assert_close(factor.mH @ factor, torch.eye(6, dtype=dtype).expand_as(m), atol=error, rtol=0)
    assert_close(
        *(matrices.trace(x.mH @ m) for x in (factor, general_polar(m))), atol=error, rtol=error
    )
    assert rank < 6 or planes.newton_polar(m)[1].float().mean() > 0.8


@pytest.mark.parametrize("rank", [0, 2, 5, 6])
def test_a_devices_polar_factor_is_unitary_and_as_close_as_the_svds(rank):
    left, right = torch.randn(2, 600, 6, rank, dtype=torch.complex128)
    m = left @ right.mT
    m[0] = torch.ones(6, 6).triu(1)  # nilpotent, so a multiple of the identity leaves it singular
    factor = iterated_polar(m)
    assert_close(factor.mH @ factor, torch.eye(6).to(m).expand_as(m), atol=1e-10, rtol=0)
    assert_close(matrices.trace(factor.mH @ m), torch.linalg.svdvals(m).sum(-1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("spectrum", [(1, 0.5, 1e-3), (1, 1, 1), (2, 1), (4, 0, 0), (0, 0, 0)])
def test_a_devices_solution_of_sylvesters_equation_is_the_eigensolvers(spectrum, dtype):
    axes, right = torch.randn(2, 50, len(spectrum), len(spectrum), dtype=dtype)
    axes = torch.linalg.qr(axes).Q if all(spectrum) else torch.eye(3).to(axes).expand_as(axes)
    root = axes * torch.tensor(spectrum) @ axes.mH
    assert_close(kronecker_solution(root, right), sylvester_solver(root)(right))


@pytest.mark.parametrize("grey", [False, True])
def test_models_built_on_planes_give_the_samples_of_the_plain_path(monkeypatch, grey):
    def samples():
        clips = water(16, (40, 48)), dt.examples.waves(16, (40, 48), generator=seeded())
        clips = [x.mean(1, keepdim=True).expand_as(x) if grey else x for x in clips]
        a, b = (dt.ARTexture.fit(clip) for clip in clips)
        models = a, dt.mix([a, b], [0.4, 0.6]), b.steered(speed=0.6, angle=20, zoom=1.2)
        return torch.stack([model.sample(8, generator=seeded()) for model in models])

    fast = samples()
    monkeypatch.setattr(planes, "MIN_MATRICES", 10**9)
    assert_close(fast, samples(), atol=1e-3, rtol=0)


def test_mixup_clip_by_clip_is_the_mix_of_the_batch():
    batch = torch.stack([water(8, seed=seed) / (1 + seed) for seed in range(3)]).requires_grad_()
    params = {"labels": None, "batch_size": 3, "lam": 0.3, "seed": 0}
    models = dt.ARTexture.fit(batch)
    expected = dt.mix([models, models[[2, 0, 1]]], [0.3, 0.7]).sample(8, generator=seeded())
    assert_close(transforms.OTMixUp().transform(batch, params), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("layout", ["free", "fixed"])
def test_a_kept_renderer_that_skips_still_areas_equals_a_fresh_whole_one(layout):
    model = dt.PatchTexture.fit(pond(), layout=layout)
    for frames, loop in ((9, False), (14, True), (9, False)):
        samples = (
            m.sample(frames, loop=loop, generator=seeded()) for m in (model, model.trainable())
        )
        assert_close(*(video.detach() for video in samples))
    model.clip.mul_(0.5)
    assert model.sample(3).max() <= model.clip.max()


def test_quilts_rendered_one_at_a_time_equal_those_rendered_together():
    model = dt.Quilt.fit(water(), blend=2)
    assert_close(
        *(m.sample(9, n=3, generator=seeded()).detach() for m in (model, model.trainable()))
    )


def test_pooling_by_rows_and_sorting_by_numpy_equal_pytorchs():
    images = torch.rand(4, 3, 61, 97)
    for size in ((20, 31), (61, 40), (70, 100)):
        assert_close(area_means(images, size), adaptive_avg_pool2d(images, size))
    assert torch.equal(kth_smallest(images, 9, 2), images.kthvalue(9, 2).values)


def encoder_input(monkeypatch, source, output, **flags):
    """The values that the encoder gets for each frame, and whether any came as planes."""
    seen = []

    def writer(path, frames, _):
        seen.extend(frames)
        path.touch()

    def values(frame):
        if isinstance(frame, Planes):
            frame = frame.as_frame()
        else:
            frame = planar_frame(frame).reformat(
                format="yuv420p", interpolation=ACCURATE, **TO_BT709
            )
        return np.concatenate([plane.flatten() for plane in plane_arrays(frame)]).astype(np.int16)

    monkeypatch.setitem(write.WRITERS, ".mp4", writer)
    dt.workflows.synth(source, output, seed=0, loop=True, force=True, sound=False, **flags)
    return np.stack(list(map(values, seen))), any(isinstance(frame, Planes) for frame in seen)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["valley", pytest.param("waterfall_pool", marks=pytest.mark.clips)]
)
def test_yuv_planes_keep_the_colours_of_the_rgb_path(tmp_path, monkeypatch, name):
    source = tmp_path / "a.mp4" if name == "valley" else data(f"footage/{name}.mp4")
    if name == "valley":
        dt.write_video(source, 0.25 + valley(40, (288, 400)).lerp(torch.tensor(0.4), 0.8))
    flags = {"method": "patch", "layout": "fixed", "frames": 24, "start": 3, "length": 36}
    fast, used = encoder_input(monkeypatch, source, tmp_path / "b.mp4", **flags)
    monkeypatch.setattr(job, "planar_frames", lambda *_: None)
    plain, unused = encoder_input(monkeypatch, source, tmp_path / "b.mp4", **flags)
    assert (used, unused) == (True, False)
    errors = np.abs(fast - plain)
    assert errors.mean() < 0.5
    assert (errors > 2).mean() < 1e-3


@pytest.mark.filterwarnings("ignore:the exposure of")
@pytest.mark.parametrize("darkest", [0.6, 1])
def test_planes_are_not_used_once_the_clip_is_edited(tmp_path, monkeypatch, darkest):
    light = torch.linspace(darkest, 1, 60).view(-1, 1, 1, 1)
    dt.write_video(tmp_path / "a.mp4", valley(60) * light)
    flags = {"method": "patch", "layout": "fixed", "frames": 24, "device": "cpu"}
    used = encoder_input(monkeypatch, tmp_path / "a.mp4", tmp_path / "b.mp4", **flags)[1]
    assert used == (darkest == 1)


def test_each_take_of_a_batch_equals_synth_which_overwrites_its_clip(tmp_path):
    (tmp_path / "clips").mkdir()
    dt.write_video(source := tmp_path / "clips/a.mp4", valley(40))
    flags = {"method": "patch", "layout": "fixed", "frames": 12}
    manifest = dt.workflows.batch(tmp_path / "clips", tmp_path / "takes", count=2, **flags)
    records = json.loads(manifest.read_text())["results"]
    assert len(records) == 2
    for record in records:
        dt.workflows.synth(source, tmp_path / "b.mp4", seed=record["seed"], force=True, **flags)
        take = tmp_path / "takes" / record["result"]
        assert dt.read_video(take).equal(dt.read_video(tmp_path / "b.mp4"))

"""The kernels that a GPU would launch for a batch, and the values that the host would wait for.

A limit that names the release 0.4 is half of its count for the same call.
"""

from contextlib import contextmanager

import pytest
import torch

import torchdt as dt
from tests.device import backend
from tests.device.steps import STEPS
from tests.operations import Operations
from tests.support import seeded, water
from tests.test_bank import all_controls
from torchdt._core import tracing

SIZE = 48, 48
RANGES = {"speed": (0.5, 2), "angle": (-90, 90), "zoom": (0.7, 1.4), "drift": (-1, 1)}


@contextmanager
def at_most(kernels, reads):
    with backend.using() as seen, Operations() as operations:
        yield seen
    assert len(operations.launches) <= kernels
    assert len(seen.reads) <= reads


@pytest.fixture(autouse=True)
def _with_cudas_complex_solvers(monkeypatch):
    monkeypatch.setattr("torchdt.linalg.matrices._needs_real_form", lambda _: False)


@pytest.fixture
def clips(simulated):
    waves = dt.examples.waves(16, SIZE, generator=seeded())
    return torch.stack([water(16, SIZE), water(16, SIZE, 1), waves]).to(simulated)


@pytest.fixture
def models(clips):
    return [dt.ARTexture.fit(clip, match_colours=False) for clip in clips]


@pytest.mark.parametrize("dtype", [torch.float32, torch.uint8])
def test_a_banks_batch_reads_and_uploads_nothing(dtype, models, simulated):
    bank, index = dt.TextureBank(models, 8, dtype=dtype), torch.arange(3).to(simulated)
    controls = {name: x.to(simulated) for name, x in all_controls(3).items()}
    for given in (controls, {"speed": 2, "drift": (1, 0)}):
        with at_most(150, reads=0) as seen:
            bank(index, 64, (8, 8), **given)
        assert seen.uploads == 0


def test_a_compositors_kernels_do_not_grow_with_the_batch(models, clips):
    compositor, counts = dt.transforms.Compositor(models[:2], distractors=models[2:]), []
    for videos in (clips[:2, :3].clone(), clips[:, :3].repeat(4, 1, 1, 1, 1)):
        with backend.using() as seen, Operations() as operations:
            compositor(videos)
        assert len(seen.reads) <= 2
        counts.append(len(operations.launches))
    assert counts[1] <= counts[0]


def test_an_overlay_takes_few_kernels_once_its_loop_is_rendered(clips):
    overlay = dt.transforms.TextureOverlay(dt.fit(clips[0], "patch"))
    overlay(clips)
    with at_most(50, reads=2):
        overlay(clips)


def test_the_device_checks_its_own_values(models, simulated):
    bad = torch.tensor([-1, 3]).to(simulated)
    with pytest.raises(RuntimeError, match="index is out of range"):
        dt.TextureBank(models, 2)(bad, 2, (4, 4))
    with pytest.raises(RuntimeError, match="speed must be positive"):
        models[0].steered(speed=bad)
    with pytest.raises(RuntimeError, match="weights must not be negative"):
        dt.mix(models[:2], bad)
    with pytest.raises(ValueError, match="speed must be positive"):
        models[0].steered(speed=-1)


@pytest.mark.parametrize(("method", "before", "reads"), [("ar", 1817, 0), ("spot", 548, 1)])
def test_steering_takes_half_the_kernels_of_0_4(method, before, reads, clips, simulated):
    model = dt.fit(clips[0], method, match_colours=False)
    speed = torch.linspace(0.5, 2, 8).to(simulated).requires_grad_()
    with at_most(before // 2, reads):
        model.steered(speed=speed).sample(16).square().mean().backward()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "before"), [("ar", 1484), ("spot", 406)])
def test_mixing_takes_half_the_kernels_of_0_4(method, before, clips, simulated):
    models = [dt.fit(clip, method, match_colours=False) for clip in clips[:2]]
    weights = torch.ones(8, 2).to(simulated).requires_grad_()
    with at_most(before // 2, reads=0):
        dt.mix(models, weights).sample(16).square().mean().backward()


@pytest.mark.slow
def test_a_mix_of_three_spends_kernels_to_avoid_the_slow_svd(models, simulated):
    weights = torch.ones(8, 3).to(simulated).requires_grad_()
    with at_most(1400, reads=70) as seen:  # all but two of the reads are the eigensolver's
        dt.mix(models, weights).sample(16).square().mean().backward()
    assert "_linalg_svd" not in seen.reads
    assert len(seen.reads) - seen.reads.count("_linalg_eigh") <= 2


@pytest.mark.slow
@pytest.mark.parametrize("name", STEPS)
def test_a_cuda_graph_would_record_no_transfer(name, simulated, monkeypatch):
    step, shape = STEPS[name](simulated)
    given = torch.rand(shape).to(simulated)
    step(given)
    monkeypatch.setattr(tracing, "_is_recorded", lambda x: not x.is_cpu)
    with backend.using() as seen:
        step(given)
    assert (seen.reads, seen.uploads) == ([], 0)


def test_mixup_and_the_bures_loss_take_half_the_kernels_of_0_4(clips, simulated):
    batch, labels = clips.repeat(3, 1, 1, 1, 1)[:8], torch.zeros(8).long().to(simulated)
    with at_most(1541 // 2, reads=2):
        dt.transforms.OTMixUp(num_classes=2)(batch, labels)
    video, target = batch.clone().requires_grad_(), batch.flip(0)
    with at_most(965 // 2, reads=1):
        dt.losses.BuresLoss()(video, target).backward()


@pytest.mark.parametrize("kind", [dt.datasets.SyntheticClips, dt.datasets.SyntheticMixes])
def test_a_dataset_steers_its_clips_together(kind, models):
    dataset = kind(models, 16, length=8, seed=0, controls=RANGES)
    with at_most(8 * 300, reads=0):
        assert len(list(dataset)) == 8


@pytest.mark.slow
def test_a_batch_of_speeds_costs_about_what_the_fastest_does(simulated):
    model = dt.PatchTexture.fit(water(40, (32, 32)), layout="free").to(simulated)
    model.sample(1)
    with Operations() as plain:
        model.sample(32, n=8)
    with at_most(2 * len(plain.launches), reads=4):
        model.steered(speed=torch.linspace(0.5, 2, 8)).sample(16)

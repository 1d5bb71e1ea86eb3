"""The wrapper that steers every model that is not Gaussian."""

from itertools import islice

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import METHODS, TEXTURES, dip, real_clip, seeded, water
from torchdt import metrics

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")

ALL = {"speed": 0.6, "drift": (0.7, -0.4), "angle": 25, "zoom": 0.8, "contrast": 0.9}


@pytest.fixture(scope="module")
def model():
    return dt.PatchTexture.fit(water(24, (32, 32)), layout="free")


def sampled(model, frames=8, size=None, **options):
    return model.sample(frames, size, generator=seeded(), **options)


@pytest.mark.parametrize("method", METHODS)
def test_every_model_steers_streams_loops_and_saves(method, tmp_path):
    steered = dt.fit(water(), method).steered(**ALL)
    video = sampled(steered, 20)
    assert video.shape == (20, 3, 20, 28)
    assert_close(torch.stack(list(islice(steered.stream(generator=seeded()), 20))), video)
    assert metrics.seam(sampled(steered, 30, loop=True)) < 1.6
    dt.save(steered, tmp_path / "m.safetensors")
    assert_close(sampled(dt.load(tmp_path / "m.safetensors"), 20), video)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("control", ["speed", "zoom"])
def test_batched_controls_work_with_n(method, control):
    steered = dt.fit(water(), method).steered(**{control: torch.tensor([0.5, 1.0, 2.0])})
    assert sampled(steered, 5, n=2).shape == (2, 3, 5, 3, 20, 28)


def test_each_item_of_a_batch_has_its_own_speed(model):
    slow, fast = sampled(model.steered(speed=torch.tensor([0.25, 1.0])), 32)
    assert metrics.motion(slow, fast) < 0.5


def test_each_control_is_the_plain_operation_on_the_same_sample(model):
    plain = sampled(model, 16)
    drifted = torch.stack([frame.roll((-t, 2 * t), (1, 2)) for t, frame in enumerate(plain)])
    mean = plain.mean((2, 3), keepdim=True)
    for controls, expected in (
        ({}, plain),
        ({"speed": 2}, plain[::2]),
        ({"speed": 0.4}, dt.functional.retime(plain, 0.4)),
        ({"drift": (2, -1)}, drifted),
        ({"angle": 90}, plain.rot90(1, (2, 3))),
        ({"contrast": 2}, 2 * plain - mean),
        ({"speed": 2, "drift": (4, -2)}, drifted[::2]),
    ):
        assert_close(sampled(model.steered(**controls)), expected[:8], atol=1e-4, rtol=0)
    assert_close(
        sampled(model.steered(zoom=3))[..., 2::3, 2::3],
        plain[:8, :, 11:21, 11:21],
        atol=0.05,
        rtol=0,
    )


def test_a_drift_by_fractions_of_a_pixel_does_not_flicker():
    noise = torch.rand(1, 3, 32, 32, generator=seeded())
    grain = dt.PatchTexture.fit(torch.nn.functional.avg_pool2d(noise, 2, 1))
    video = sampled(grain.steered(drift=(0.5, 0.5)), 4)
    assert metrics.sharpness(video[1::2], video[::2]) > 0.95


@pytest.mark.parametrize("method", ["patch", "quilt"])
def test_a_drifting_loop_closes_although_its_shift_is_not_a_whole_frame(method):
    fitted = dt.fit(water(24, (32, 32)), method, **{"layout": "free"} if method == "patch" else {})
    video = sampled(fitted.steered(speed=0.2, drift=(0.5, 0)), 30, loop=True)
    assert metrics.jump(video[[-1, 0]], video) < 1.1


def test_zooming_out_shows_more_texture_not_copies(model):
    assert sampled(model.steered(zoom=0.001), 2).isfinite().all()
    video = sampled(model.steered(zoom=0.5), 4, (64, 64))
    assert (video - video.roll(32, -1)).std() > 0.7 * video.std((2, 3)).mean()


@pytest.mark.slow
def test_descent_recovers_a_hidden_speed_from_an_unrelated_sample(model):
    target = model.steered(speed=0.6).sample(32, (48, 48), generator=seeded(99))
    log_speed = torch.zeros((), requires_grad=True)
    optimiser = torch.optim.Adam([log_speed], 0.08, eps=1e-12)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, 30)
    for step in range(30):
        optimiser.zero_grad()
        video = model.steered(speed=log_speed.exp()).sample(32, (48, 48), generator=seeded(step))
        dt.losses.BuresLoss()(video, target).backward()
        optimiser.step()
        schedule.step()
    assert log_speed.exp().item() == pytest.approx(0.6, rel=0.1)


def test_gradients_reach_every_control_and_the_clip(model):
    controls = {k: torch.tensor(x, dtype=torch.float32).requires_grad_() for k, x in ALL.items()}
    trained = model.trainable()
    sampled(trained.steered(**controls)).square().sum().backward()
    assert all(0 < x.grad.abs().max() < torch.inf for x in (*controls.values(), trained.clip))


def test_a_dataset_steers_any_model(model):
    clips = dt.datasets.SyntheticClips(
        [model], 16, controls={"speed": (0.1, 1.5)}, length=6, seed=0
    )
    items = sorted(clips, key=lambda item: item[1]["speed"])
    assert metrics.motion(items[0][0], items[-1][0]) < 0.7


@pytest.mark.clips
@pytest.mark.parametrize("name", TEXTURES)
def test_real_textures_stay_sharp_and_loop(name):
    fitted = dt.PatchTexture.fit(real_clip(name)[:60], layout="free")
    plain = sampled(fitted, 24, (96, 96))
    for controls in ({"speed": 0.5}, {"drift": (1.5, 0)}, {"angle": 30}):
        video = sampled(fitted.steered(**controls), 24, (96, 96))
        assert metrics.sharpness(video, plain) >= 0.85
        assert dip(video, plain) >= 0.9


def test_mistakes_are_named(model):
    with pytest.raises(ValueError, match="speed must be positive"):
        model.steered(speed=0)
    with pytest.raises(ValueError, match="must not be empty"):
        model.steered(speed=torch.tensor([]))
    with pytest.warns(UserWarning, match="will hardly move"):
        model.steered(speed=0.1).sample(14, loop=True)
    with pytest.raises(ValueError, match="still has no motion"):
        dt.PatchTexture.fit(water(1)).steered(speed=2)
    with pytest.raises(TypeError, match="not one of a sequence"):
        dt.MPPCATexture.fit_sequence(torch.randn(60, 4, generator=seeded()).cumsum(0)).steered(
            speed=2
        )
    with pytest.raises(ValueError, match="cannot make the size"):
        dt.LDSTexture.fit(water()).steered(zoom=2).sample(2, (9, 9))


def test_a_straight_through_projection_keeps_its_values_and_passes_the_gradient(model):
    guide, upstream = water(4, seed=1).requires_grad_(), torch.randn(4, 3, 20, 28)
    video = model.project(guide, generator=seeded(), straight_through=True)
    assert torch.equal(video, model.project(guide, generator=seeded()))
    assert torch.equal(torch.autograd.grad(video, guide, upstream)[0], upstream)

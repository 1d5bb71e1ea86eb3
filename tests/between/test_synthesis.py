from functools import lru_cache

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import (
    SCENES,
    TEXTURES,
    assert_in_band,
    calm_steps,
    footage,
    real_clip,
    seeded,
    sliding,
    valley,
    water,
)
from torchdt import metrics
from torchdt.between import regions
from torchdt.ops.blur import blurred


def psnr(video, truth):
    return (-10 * (video.clamp(0, 1) - truth)[1:-1].square().mean((1, 2, 3)).log10()).mean()


@pytest.mark.parametrize("shape", [(3, 20, 28), (2, 1, 1, 5, 7), (5, 1, 2)])
@pytest.mark.parametrize("frames", [2, 3, 8])
def test_any_shape_and_count_returns_the_ends_exactly(shape, frames):
    first, last = torch.rand(2, *shape)
    with torch.device("meta"):
        video = dt.inbetween(first, last, frames)
    assert video.shape == (*shape[:-3], frames, *shape[-3:])
    assert video.isfinite().all()
    assert torch.equal(video.select(-4, 0), first)
    assert torch.equal(video.select(-4, -1), last)


def test_a_batch_gives_what_its_items_give():
    ends = torch.stack([water(30, (30, 30), seed)[::29] for seed in (0, 1)]).double()
    assert_close(dt.inbetween(ends[:, 0], ends[:, 1], 7)[1], dt.inbetween(*ends[1], 7))


def test_identical_images_stay_still_and_flat_ones_stay_flat():
    (image,) = water(1, (40, 40))
    assert_close(dt.inbetween(image, image, 6), image.expand(6, -1, -1, -1))
    video = dt.inbetween(torch.zeros(1, 30, 30), torch.ones(1, 30, 30), 5)
    assert_close(video, torch.linspace(0, 1, 5).view(5, 1, 1, 1).expand_as(video))


def test_nearly_identical_images_do_not_shake():
    (image,) = water(1, (40, 40))
    video = dt.inbetween(image, image + 0.002 * torch.randn_like(image), 10, flow=False)
    assert (video - image).abs().max() < 0.02


def test_colour_passes_evenly_between_unrelated_images():
    first, last = 0.5 * water(1, (40, 40))[0], 0.5 + 0.5 * water(1, (40, 40), seed=1)[0]
    steps = dt.inbetween(first, last, 21).mean((1, 2, 3)).diff()
    assert steps.abs().max() < 2 * steps.mean()


@pytest.mark.parametrize("patch", [2, 7, 8, 21])
def test_the_patch_alone_can_be_set(patch):
    assert dt.inbetween(*water(2), 4, patch=patch).isfinite().all()


def test_beta_gets_a_gradient_even_when_no_patch_is_searched():
    layer, (image,) = dt.Inbetweener(temperature=0.1), water(1)
    layer(image, image, 4).sum().backward()
    assert layer.beta.grad == 0


def test_flow_follows_an_image_that_slides_half_a_pixel_a_frame():
    truth = sliding(30, (64, 160))[..., ::2]
    plain, guided = (
        psnr(dt.inbetween(truth[0], truth[-1], 30, flow=on), truth) for on in (False, True)
    )
    assert guided > plain + 5


def test_flow_leaves_unrelated_images_alone():
    first, last = (water(1, (48, 48), seed)[0] for seed in (0, 1))
    assert torch.equal(dt.inbetween(first, last, 6), dt.inbetween(first, last, 6, flow=False))


def test_soft_paths_pass_gradients_to_both_images_and_beta():
    first, last = (water(1, seed=seed)[0].double().requires_grad_() for seed in (0, 1))
    layer = dt.Inbetweener(temperature=0.1).double()

    def loss():
        return layer(first, last, 6)[1:-1].square().mean()

    *images, slope = torch.autograd.grad(start := loss(), (first, last, layer.beta))
    assert all(0 < gradient.abs().max() < torch.inf for gradient in images)
    layer.beta.data += 1e-7
    assert slope.item() == pytest.approx((loss() - start).item() / 1e-7, rel=1e-3)


@pytest.mark.parametrize("flow", [False, True])
def test_water_churns_beside_rocks_that_stay_still(flow):
    truth = valley(60, (80, 64))[::3]
    truth = truth + 0.002 * torch.randn_like(truth)
    video = dt.inbetween(truth[0], truth[-1], 20, flow=flow)
    assert 0.5 < metrics.motion(video[..., 48:, :], truth[..., 48:, :]) < 2
    assert metrics.motion(video[..., :44, :], truth[..., :44, :]) < 1


def test_still_sliding_and_churning_parts_each_keep_their_motion():
    parts = sliding(1, (56, 56), seed=1).expand(12, -1, -1, -1), sliding(12, (56, 72))
    truth = torch.cat([*parts, water(24, (56, 56))[::2, :1]], -1)
    video = dt.inbetween(truth[0], truth[-1], 12)
    still, slides, churns = (..., slice(44)), (..., slice(76, 108)), (..., slice(132, None))
    assert_close(video[still], truth[still])
    assert psnr(video[slides], truth[slides]) > 35
    assert 0.5 < metrics.motion(video[churns], truth[churns]) < 2


def test_beta_adds_motion_at_temperature_zero():
    first, last = water(30, (48, 48))[::29]
    straight, turning = (dt.inbetween(first, last, 16, pace=0, **o) for o in ({"beta": 0}, {}))
    assert metrics.motion(turning, straight) > 1.05


@lru_cache(1)
def real_metrics(name):
    truth = (footage(name) if name in FOOTAGE else real_clip(name))[:30]
    count = len(truth)
    video, middle = dt.inbetween(truth[0], truth[-1], count), slice(count // 3, 2 * count // 3)
    fade = truth[0].lerp(truth[-1], torch.linspace(0, 1, count).view(-1, 1, 1, 1))
    ours, theirs = calm_steps(video, truth)
    return {
        "sharpness": metrics.sharpness(video[middle], truth[middle]),
        "motion": metrics.motion(video, truth),
        "jump": metrics.jump(video, truth),
        "decibels": psnr(video, truth) - psnr(fade, truth),
        "calm": ours / max(1.5 * theirs, 1 / 255),
    }


FOOTAGE = ["waterfall_pool.mp4", "campfire_night.mp4"]
TEXTURE_RANGES = {
    "sharpness": (0.8, 9),
    "motion": (0.6, 1.4),
    "jump": (0, 1.5),
    "decibels": (-1, 99),
}
SCENE_RANGES = {"sharpness": (0.8, 9), "motion": (0.5, 2), "calm": (-1, 1)}
RANGES = dict.fromkeys(TEXTURES, TEXTURE_RANGES) | dict.fromkeys([*SCENES, *FOOTAGE], SCENE_RANGES)
KNOWN_FAILURES = {
    ("candle", "motion"): (0.22, "the flame sways, but the two images show one slow slide"),
    ("flag.avi", "calm"): (1.35, "the flag's patches copy it a few pixels into the sky beside it"),
}


@pytest.mark.slow
@pytest.mark.clips
@pytest.mark.parametrize(
    ("name", "metric"),
    [(name, metric) for name in RANGES for metric in RANGES[name]],
)
def test_metrics_on_real_clips_stay_in_range(name, metric):
    miss = KNOWN_FAILURES.get((name, metric))
    assert_in_band(real_metrics(name)[metric], RANGES[name][metric], miss)


def test_coarse_and_fine_textures_stay_near_the_default_pace():
    def pace(sigma):
        ends = blurred(torch.randn(2, 1, 48, 48, generator=seeded()), sigma)
        return dt.inbetween(*ends, 16).diff(dim=0).std().item() / ends.diff(dim=0).std().item()

    assert [pace(1.5), pace(3), pace(6)] == pytest.approx([0.4] * 3, rel=0.4)


def test_a_fine_texture_that_is_slowed_keeps_its_sharpness(monkeypatch):
    ends = blurred(torch.randn(2, 1, 48, 48, generator=seeded()), 0.8)
    assert metrics.sharpness(0.5 + dt.inbetween(*ends / 4, 15)[5:10], 0.5 + ends / 4) > 0.8
    monkeypatch.setattr(regions, "MAX_DETAIL_GAIN", 1)
    assert metrics.sharpness(0.5 + dt.inbetween(*ends / 4, 15)[5:10], 0.5 + ends / 4) < 0.8


def test_pace_sets_the_speed():
    first, last = water(30, (40, 40))[::29]
    slow, fast = (dt.inbetween(first, last, 12, pace=pace) for pace in (0, 1))
    assert metrics.motion(fast, slow) > 1.15


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="must have the same non-empty shape"):
        dt.inbetween(torch.rand(3, 8, 8), torch.rand(3, 8, 9), 5)
    with pytest.raises(ValueError, match="frames must be at least 2"):
        dt.inbetween(*water(2), 1)
    with pytest.raises(ValueError, match="step must be at least half"):
        dt.Inbetweener(step=13)
    with pytest.raises(ValueError, match="beta must be zero or positive"):
        dt.inbetween(*water(2), 3, beta=torch.tensor(torch.nan))
    with pytest.raises(TypeError, match="no option paces; choose from patch"):
        dt.Inbetweener(paces=1)

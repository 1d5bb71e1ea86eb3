import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import real_clip, seeded, water
from torchdt import metrics
from torchdt.functional import periodic_component

gaussian = pytest.mark.parametrize("method", ["ar", "spot"])


def fire():
    return dt.examples.fire(40, (48, 48), generator=seeded())


def histogram_error(video, clip):
    levels = torch.linspace(0.02, 0.98, 25)
    ours, theirs = (v.transpose(0, 1).flatten(1).quantile(levels, 1) for v in (video, clip))
    return (ours - theirs).square().mean().sqrt()


@pytest.mark.slow
@gaussian
@pytest.mark.parametrize("size", [None, (64, 80)])
def test_matching_brings_the_histogram_close(method, size):
    clip = fire()
    plain, matched = (
        dt.fit(clip, method, match_colours=on).sample(400, size) for on in (False, True)
    )
    target = periodic_component(clip)
    assert histogram_error(matched, target) < 0.5 * histogram_error(plain, target)
    assert 0.85 < metrics.motion(matched, clip) < 1.15


@gaussian
def test_matching_is_one_fixed_map_so_it_cannot_flicker(method):
    clip = fire()[:, :1]
    plain, matched = (
        dt.fit(clip, method, match_colours=on).sample(60, generator=seeded())
        for on in (False, True)
    )
    assert matched.flatten()[plain.flatten().argsort()].diff().min() > -1e-5


@gaussian
def test_matching_is_on_by_default_only_where_a_gaussian_would_clip(method):
    sparks = (2 * fire() - 1).clamp(0, 1)
    assert dt.fit(sparks, method).palette is not None
    assert dt.fit(water(), method).palette is None
    assert dt.fit(torch.randn(6, 3, 8, 8), method).palette is None


@gaussian
def test_matching_is_differentiable_and_treats_batch_items_independently(method):
    def sample(clips, noise):
        return dt.fit(clips, method, match_colours=True).sample(2, noise=noise)

    clips = torch.rand(2, 8, 2, 4, 5, dtype=torch.float64, requires_grad=True)
    noise = torch.randn(dt.fit(clips, method).noise_shape(2), dtype=torch.float64)
    assert_close(sample(clips, noise)[1], sample(clips[1], noise[1]))
    assert torch.autograd.gradcheck(lambda x: sample(x, noise), (clips,), fast_mode=True)


@gaussian
def test_matching_keeps_a_constant_clip_constant_and_a_grey_clip_grey(method):
    for clip in (torch.full((6, 3, 8, 8), 0.25), fire()[:, :1].repeat(1, 3, 1, 1)):
        video = dt.fit(clip.requires_grad_(), method, match_colours=True).sample(5)
        assert_close(video, video[:, :1].expand_as(video))
        assert video.std() <= 1.5 * clip.std()
        assert torch.autograd.grad(video.square().mean(), clip)[0].abs().max() < 1


def brightness_ratio(clip):
    frames = dt.ARTexture.fit(clip, match_colours=True).sample(1, (48, 48), n=3000)
    return (frames.mean() / clip.mean()).item()


def test_blurring_a_steep_ramp_preserves_mean_brightness_and_black_level():
    sparks = (6 * fire() - 4).clamp(0, 1)
    assert brightness_ratio(sparks) == pytest.approx(1, abs=0.04)
    assert dt.ARTexture.fit(sparks, match_colours=True).sample(9, n=9)[:, :, 1].median() < 0.01


@pytest.mark.clips
@pytest.mark.parametrize("name", ["flame.mpg", "candle", "flames.gif"])
def test_fire_on_black_keeps_its_brightness(name):
    assert brightness_ratio(real_clip(name)) == pytest.approx(1, abs=0.05)

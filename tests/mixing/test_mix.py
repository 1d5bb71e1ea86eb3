"""Mixes, morphs and mosaics that keep their models' shapes."""

from itertools import islice

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import correlation, real_clip, seeded, water
from torchdt import metrics
from torchdt.mixing.colour_curves import MAX_GAIN
from torchdt.randomness import forked_generators


def free(video):
    return dt.PatchTexture.fit(video, layout="free")


def sampled(model, frames=8, size=None, **options):
    return model.sample(frames, size, generator=seeded(), **options)


def sources(models, frames=8, size=None):
    """The samples that `sampled` mixes."""
    generators = forked_generators(seeded(), len(models))
    return [m.sample(frames, size, generator=g) for m, g in zip(models, generators, strict=True)]


@pytest.fixture(scope="module")
def clips():
    return water(24, (32, 32)), dt.examples.fire(24, (32, 32), generator=seeded())


@pytest.fixture(scope="module")
def models(clips):
    return [free(clip) for clip in clips]


def test_each_end_is_that_models_own_sample(models):
    for weights, expected in zip(([1, 0], [0, 3]), sources(models), strict=True):
        assert_close(sampled(dt.mix(models, weights)), expected, atol=1e-4, rtol=0)


def test_halfway_there_is_no_double_exposure(clips):
    twins, size = [free(clips[0])] * 2, (96, 96)
    (a, b), mixed = sources(twins, size=size), sampled(dt.mix(twins, [1, 1]), size=size)
    assert metrics.sharpness((a + b) / 2, a) < 0.75
    assert 0.85 < metrics.sharpness(mixed, a) < 1.15
    assert abs(mixed.mean() - a.mean()) < 0.15 * a.std((2, 3)).mean()  # the brighter one is shown


@pytest.mark.parametrize("weight", [0.2, 0.5, 0.8])
def test_a_weight_is_the_share_of_the_frame(clips, weight):
    twins, size = [free(clips[0])] * 2, (96, 96)
    mixed = sampled(dt.mix(twins, [weight, 1 - weight]), 24, size).diff(n=3).flatten()
    a, b = (mixed @ video.diff(n=3).flatten() for video in sources(twins, 24, size))
    assert a / (a + b) == pytest.approx(weight, abs=0.08)


def test_two_palettes_become_one(clips):
    grey = clips[0].mean(1, keepdim=True)
    tinted = [free(grey * torch.tensor(tint).view(3, 1, 1)) for tint in ([1, 0.5, 0], [0, 0.5, 1])]
    red, _, blue = sampled(dt.mix(tinted, [1, 1])).unbind(1)
    assert (red - blue).abs().max() < 0.02


def test_faint_artefacts_in_a_flat_clip_are_not_amplified_to_the_others_contrast(clips):
    dither = free(0.002 * torch.rand(24, 3, 32, 32, generator=seeded()))
    video = sampled(dt.mix([dither, free(clips[0])], [0.98, 0.02]), size=(64, 64))
    own = sampled(dither, size=(64, 64))
    assert video.diff().abs().median() < 1.1 * (0.98 + 0.02 * MAX_GAIN) * own.diff().abs().median()


def test_a_mix_streams_loops_batches_steers_and_saves(models, tmp_path):
    mixed = dt.mix([*models, models[0].steered(angle=90)], [2, 1, 1])
    video = sampled(mixed, 20, (24, 40))
    streamed = islice(mixed.stream((24, 40), generator=seeded()), 20)
    assert_close(torch.stack(list(streamed)), video)
    assert metrics.seam(sampled(mixed.steered(speed=0.5), 24, loop=True)) < 1.4
    dt.save(mixed, tmp_path / "m.safetensors")
    assert_close(sampled(dt.load(tmp_path / "m.safetensors"), 20, (24, 40)), video)
    other = dt.mix([*models, models[0].steered(angle=10)], [1, 1, 5])
    other.load_state_dict(mixed.state_dict())
    assert_close(sampled(other, 20, (24, 40)), video)


def test_batches_of_weights_and_of_models(models, clips):
    means = torch.stack([sampled(model, 24, (64, 64)).mean((0, 2, 3)) for model in models])
    both = free(torch.stack(clips))
    for batch in (dt.mix(models, torch.eye(2)), dt.mix([both, models[0]], [1, 0])):
        video = sampled(batch, size=(64, 64), n=3)
        assert_close(video.mean((0, 2, 4, 5)), means, atol=0.05, rtol=0)
        assert_close(sampled(batch[1], 24, (64, 64)).mean((0, 2, 3)), means[1], atol=0.05, rtol=0)
    assert next(dt.morph([both, models[0]], [[1, 1]])).shape == (2, 3, 32, 32)


def test_grey_mixes_with_colour(models, clips):
    video = sampled(dt.mix([free(clips[0].mean(1, keepdim=True)), models[1]], [1, 1]))
    assert video[:, 0].mean() > video[:, 2].mean() + 0.02


@pytest.mark.slow
def test_descent_recovers_a_hidden_weight_and_reaches_the_clips(models):
    target = dt.mix(models, [0.25, 0.75]).sample(24, (48, 48), generator=seeded(99))
    logits, trained = torch.tensor([0.5, -0.5], requires_grad=True), [m.trainable() for m in models]
    optimiser = torch.optim.Adam([logits], 0.12)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, 25)
    for step in range(25):
        optimiser.zero_grad()
        video = dt.mix(trained, logits.softmax(0)).sample(12, (48, 48), generator=seeded(step))
        dt.losses.BuresLoss()(video, target).backward()
        optimiser.step()
        schedule.step()
    assert logits.softmax(0)[0].item() == pytest.approx(0.25, abs=0.1)
    assert all(0 < model.clip.grad.abs().max() < torch.inf for model in trained)


def test_a_morph_shows_the_mix_of_each_row(models):
    rows = torch.tensor([[1, 0], [0.7, 0.3], [0.2, 0.8]])
    for t, frame in enumerate(dt.morph(models, rows, generator=seeded())):
        assert_close(frame, sampled(dt.mix(models, rows[t]), 3)[t], atol=1e-5, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["patch", "ar", "spot"])
def test_a_morph_of_any_family_loops(method):
    slow = [dt.functional.retime(water(8, (32, 32), seed), 0.25) for seed in (0, 1)]
    pair = [free(clip) if method == "patch" else dt.fit(clip, method) for clip in slow]
    wave = torch.linspace(-1, 1, 41)[:-1].abs()
    rows = torch.stack([wave, 1 - wave], 1)
    looped, plain = (
        torch.stack(list(dt.morph(pair, rows, (64, 64), loop=loop, generator=seeded())))
        for loop in (True, False)
    )
    assert len(looped) == 40
    assert metrics.seam(looped) < 1.4 < metrics.seam(plain)
    assert metrics.jump(looped, plain) < 1.3
    assert 0.9 < metrics.sharpness(looped[-20:], plain[-20:]) < 1.1
    with pytest.warns(UserWarning, match="the loop will jump"):
        dt.morph(pair, rows[:20], loop=True)


@pytest.mark.parametrize("method", ["patch", "ar"])
def test_a_mosaic_shows_each_model_unchanged_where_its_weight_is_one(clips, method):
    pair = [free(clip) if method == "patch" else dt.fit(clip, method) for clip in clips]
    ramp = torch.linspace(-1, 2, 90).clamp(0, 1).expand(40, 90)
    video = sampled(dt.mosaic(pair, torch.stack([1 - ramp, ramp])))
    a, b = sources(pair, size=(40, 90))
    assert_close(video[..., :30], a[..., :30], atol=1e-4, rtol=0)
    assert_close(video[..., 60:], b[..., 60:], atol=1e-4, rtol=0)
    columns = video.mean((0, 2)).diff().abs().amax(0)
    assert columns.max() < 0.25 * (a.mean((0, 2, 3)) - b.mean((0, 2, 3))).abs().max()


def test_a_dataset_mixes_patch_models(models):
    mixes = dt.datasets.SyntheticMixes(models, 4, (48, 48), length=8, seed=0)
    blues, weights = zip(*((video[:, 2].mean(), label[0]) for video, label in mixes), strict=True)
    assert correlation(torch.stack(blues), torch.stack(weights)) > 0.9


@pytest.mark.clips
@pytest.mark.parametrize("other", ["flames.gif", "ocean.avi", "fire_smoke.avi"])
def test_real_textures_mix_between_their_ends(other):
    pair = [free(real_clip(name)[:60]) for name in ("seawave.avi", other)]
    first, half, last = (sampled(dt.mix(pair, [1 - w, w]), 16, (128, 128)) for w in (0, 0.5, 1))
    for metric in (metrics.sharpness, metrics.motion):
        low, high = sorted(metric(half, end) for end in (first, last))
        assert low < 1.15
        assert high > 0.85


def test_mistakes_are_named(models, clips):
    for call, message in (
        (lambda: dt.mix(models, [-1, 2]), "not be negative"),
        (lambda: dt.mix(models, [1, 1, 1]), "must hold 2 numbers"),
        (lambda: dt.mix(models, torch.ones(3, 3, 2)), r"shape \(K,\) or \(B, K\)"),
        (lambda: dt.mix(models, [1, 1], tolerance=0.1), "Gaussian models only"),
        (lambda: dt.mix([models[0], free(clips[1][:, :2])], [1, 1]), "one channel count"),
        (lambda: dt.mosaic(models, torch.ones(2, 1, 1)), "several pixels"),
        (lambda: dt.morph(models, [1, 1]), r"shape \(T, K\)"),
        (lambda: dt.mosaic(models, torch.ones(2, 8)), r"shape \(K, H, W\)"),
        (lambda: dt.mosaic(models, torch.ones(2, 8, 8)).sample(1, (9, 9)), "size of its weights"),
    ):
        with pytest.raises(ValueError, match=message):
            call()

from itertools import combinations

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import TEXTURES, real_clip, seeded, sliding, water

gaussian = pytest.mark.parametrize("method", ["ar", "spot"])


def three_models(method, dtype=torch.float32, **options):
    fire = dt.examples.fire(16, (12, 16), generator=seeded())
    clips = [water(16, (12, 16)), fire, sliding(16, (12, 16)).repeat(1, 3, 1, 1)]
    return [
        dt.fit((clip + 0.03 * torch.rand_like(clip)).to(dtype), method, **options) for clip in clips
    ]


@pytest.mark.parametrize(("method", "tolerance"), [("ar", 0.01), ("spot", 1e-5)])
@pytest.mark.parametrize("t", [0.1, 0.5, 0.8])
@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.clips)])
def test_mix_splits_the_distance(method, tolerance, t, real):
    clips = map(real_clip, ["ocean.avi", "fire.avi"]) if real else (water(), sliding(15, (31, 16)))
    # Equal means, or their distance would hide any error in the covariances.
    a, b = (dt.fit(clip - clip.mean((0, 2, 3), keepdim=True), method) for clip in clips)
    between, whole = dt.mix([a, b], [1 - t, t]), dt.ot_distance(a, b)
    assert dt.ot_distance(a, between) / whole == pytest.approx(t, abs=tolerance)
    assert dt.ot_distance(between, b) / whole == pytest.approx(1 - t, abs=tolerance)


@gaussian
@pytest.mark.parametrize("match", [False, True])
@pytest.mark.parametrize("index", [0, 1])
def test_weight_one_returns_that_model(method, match, index):
    models = three_models(method, match_colours=match)
    mixed = dt.mix(models[:2], [1 - index, index])
    videos = [model.sample(10, generator=seeded()) for model in (mixed, models[index])]
    assert_close(*videos, atol=2e-3, rtol=0)
    assert dt.ot_distance(dt.mix(models, torch.eye(3)[index]), models[index]) < 1e-3


def test_distance_agrees_with_the_dense_covariance():
    def dense(model):
        basis = torch.eye(24, dtype=torch.float64).view(24, 2, 1, 3, 4)
        responses = model.sample(2, n=24, loop=True, noise=basis) - model.mean.view(2, 1, 1)
        return responses.flatten(1).numpy()  # R, where the covariance is RᵀR

    a, b = map(dt.SpotNoise.fit, torch.rand(2, 2, 2, 3, 4, dtype=torch.float64))
    cross = scipy.linalg.svdvals(dense(a) @ dense(b).T)  # the eigenvalues of (6.2)
    squared = np.sum(dense(a) ** 2 + dense(b) ** 2) - 2 * cross.sum()
    squared += 24 * (a.mean - b.mean).square().sum().item()
    assert dt.ot_distance(a, b) == pytest.approx(float(squared / 24) ** 0.5, rel=1e-5)


@gaussian
@pytest.mark.parametrize("size", [(20, 28), (31, 45)])
def test_distance_is_per_pixel(method, size):
    model = dt.fit(water()[:, :1], method).resized(size)
    flat = dt.fit(model.mean.expand(4, 1, 8, 8), method)
    assert dt.ot_distance(model, flat) == pytest.approx(
        model.sample(24, n=200).std().item(), rel=0.03
    )


@gaussian
def test_models_of_different_sizes_and_channels_mix_with_batched_weights(method, tmp_path):
    models = [dt.fit(water(), method, match_colours=True), dt.fit(sliding(9, (31, 16)), method)]
    mixes = dt.mix(models, torch.tensor([[2.0, 1], [0, 5]]))
    videos = mixes.sample(4)
    assert videos.shape == (2, 4, 3, 31, 28)
    assert_close(videos[1], videos[1, :, :1].expand(-1, 3, -1, -1), atol=1e-5, rtol=0)
    assert dt.ot_distance(mixes, dt.mix(models, [2 / 3, 1 / 3]))[0] < 1e-5
    dt.save(mixes, tmp_path / "mix.safetensors")
    assert dt.load(tmp_path / "mix.safetensors").batch_shape == (2,)


def test_weights_in_a_list_keep_their_gradient_and_may_be_huge():
    t, (a, b, _) = torch.tensor(0.3, requires_grad=True), three_models("spot")
    assert_close(
        torch.autograd.grad(dt.mix([a, b], [1 - t, t]).mean.sum(), t)[0], (b.mean - a.mean).sum()
    )
    assert_close(dt.mix([a, b], [1e308, 1e308]).mean, (a.mean + b.mean) / 2)


def test_two_spot_noises_stay_rank_one_and_mix_with_a_barycenter():
    models = three_models("spot")
    centre = dt.mix(models, [1, 1, 1])
    assert dt.mix(models[:2], [1, 1]).kernel.shape[1] == 1
    half = dt.ot_distance(centre, dt.mix([models[0], centre], [1, 1]))
    assert half == pytest.approx(dt.ot_distance(centre, models[0]).item() / 2, rel=1e-3)


@pytest.mark.clips
def test_every_mix_of_the_real_clips_is_stable():
    models = [
        dt.ARTexture.fit(real_clip(name)[..., :24, :24], match_colours=False) for name in TEXTURES
    ]
    for group in [*combinations(models, 2), models]:
        mixed = dt.mix(group, torch.ones(len(group)))
        assert torch.linalg.matrix_norm(mixed._kernels.matrices()[1], 2).max() < 1
        assert mixed.sample(300).abs().max() < 3


@pytest.mark.slow
@gaussian
def test_gradient_descent_recovers_the_weights_of_a_three_way_mix(method):
    models, truth = three_models(method), torch.tensor([0.6, 0.1, 0.3])
    for model in models:
        model.mean.zero_()  # so that only the covariances determine the weights
    target = dt.mix(models, truth)
    logits = torch.zeros(3, requires_grad=True)
    optimiser = torch.optim.Adam([logits], lr=0.15, betas=(0.7, 0.99))
    for _ in range(50):
        optimiser.zero_grad()
        dt.ot_distance(dt.mix(models, logits.softmax(0)), target).square().backward()
        optimiser.step()
    assert_close(logits.softmax(0), truth, atol=0.02, rtol=0)


@gaussian
@pytest.mark.parametrize("count", [2, 3])
def test_gradcheck_from_weights_to_frames(method, count):
    clips = torch.rand(count, 9, 2, 3, 3, dtype=torch.float64)
    models = [dt.fit(clip, method, match_colours=True) for clip in clips]

    def sample(weights):
        return dt.mix(models, weights, tolerance=1e-11).sample(2, generator=seeded())

    weights = torch.rand(count, dtype=torch.float64).add(0.5).requires_grad_()
    assert torch.autograd.gradcheck(sample, (weights,), fast_mode=True)


@gaussian
def test_mixing_follows_the_models_device(method):
    models = three_models(method, match_colours=True)
    with torch.device("meta"):
        assert dt.mix(models, [1, 2, 3]).sample(2).isfinite().all()
        assert next(dt.morph(models, [[1, 2, 3]])).isfinite().all()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1], "not be negative"),
        ([0, 0], "all zero"),
        ([1, 1, 1], "must hold 2 numbers"),
        ([1, torch.nan], "weights holds NaN"),
        ([[[1, 1]]], r"\(K,\) or \(B, K\)"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        dt.mix(three_models("ar")[:2], weights)


def test_models_that_cannot_be_mixed_are_refused():
    model = dt.ARTexture.fit(water())
    with pytest.raises(TypeError, match=r"models\[1\] must be a fitted model"):
        dt.mix([model, water()], [1, 1])
    with pytest.raises(ValueError, match="channel count"):
        dt.mix([model, dt.ARTexture.fit(water()[:, :2])], [1, 1])
    with pytest.raises(ValueError, match="two or more"):
        dt.mix([model], [1])

"""Without float64, as on MPS or with TORCHDT_FLOAT64=0, the results are as good."""

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.operations import Operations
from tests.support import METHODS, SCENES, TEXTURES, real_clip, seeded, water
from torchdt import losses, metrics
from torchdt.linalg.closed_forms import small_polar
from torchdt.workflows.demo import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")
every = pytest.mark.parametrize("method", METHODS)


def test_the_mode_refuses_float64():
    with Operations(float64=False), pytest.raises(TypeError):
        torch.ones(3).double()


def assert_as_good(video, reference, tolerance=0.05):
    for figure in (metrics.sharpness, metrics.motion):
        assert figure(video, reference).mean().item() == pytest.approx(1, abs=tolerance)


@pytest.mark.slow
@every
def test_every_model_fits_and_samples_without_float64(method):
    clip = water(120, (32, 32))[::2]
    expected = dt.fit(clip, method).sample(30, n=32, generator=seeded())
    with Operations(float64=False):
        model = dt.fit(clip, method)
        video = model.sample(30, n=32, generator=seeded())
        assert model.sample(9, (40, 44) if model.resizable else None, loop=True).isfinite().all()
    assert_as_good(video, expected, 0.1)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_demos_fits_run_without_float64(name):
    clip, method = getattr(dt.examples, name)(generator=seeded()), EXAMPLES[name][0]
    with Operations(float64=False):
        video = dt.fit(clip, method).sample(40, loop=True, generator=seeded())
    assert_as_good(video, clip, 0.15)


@pytest.mark.parametrize("kind", losses.__all__)
def test_each_loss_and_its_gradient_without_float64(kind):
    def both():
        video = water(8).requires_grad_()
        torch.manual_seed(0)
        loss = getattr(losses, kind)()(video, water(9, seed=1) / 2)
        return loss, torch.autograd.grad(loss, video)[0]

    loss, gradient = both()
    with Operations(float64=False):
        single, slope = both()
    assert_close(single, loss, rtol=1e-3, atol=0)
    assert (slope - gradient).norm() < 0.02 * gradient.norm()


def mixed(clips, method):
    model = dt.mix([dt.fit(clip, method) for clip in clips], [0.5, 0.3, 0.2])
    return model.sample(60, n=8, generator=seeded())  # one alone varies by more than 5%


@pytest.mark.parametrize("method", ["ar", "spot"])
@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.clips)])
def test_a_three_way_mix_without_float64(method, real):
    clips = [water(), dt.examples.fire(20, (24, 24), generator=seeded()), water(seed=1)[:, :1]]
    if real:
        clips = [real_clip(name, 48)[:20] for name in ("fire.avi", "ocean.avi", "flames.gif")]
    with Operations(float64=False):
        video = mixed(clips, method)
    assert_as_good(video, mixed(clips, method))


@pytest.mark.parametrize(
    ("edit", "error"),
    [
        (lambda a, _: a.steered(speed=0.02), 0.1),
        (lambda a, b: dt.mix([a, b], [1, 1]), 0.01),
    ],
    ids=["slow motion", "a mix with grey"],
)
def test_gaussian_models_keep_float64_because_float32_misplaces_their_steps(
    edit, error, monkeypatch
):
    def steps(dtype):
        clips = water(), water(seed=1).mean(1, keepdim=True).expand(-1, 3, -1, -1)
        model = edit(*(dt.ARTexture.fit(clip.to(dtype)) for clip in clips))
        noise = torch.randn(model.noise_shape(8), generator=seeded())
        return model.sample(8, noise=noise).diff(dim=0)

    expected = steps(torch.float64)
    assert (steps(torch.float32) - expected).norm() < error / 5 * expected.norm()
    monkeypatch.setenv("TORCHDT_FLOAT64", "0")
    assert (steps(torch.float32) - expected).norm() > error * expected.norm()


def test_the_closed_form_of_a_polar_factor_needs_float64():
    left, right = torch.linalg.qr(torch.randn(2, 99, 3, 3, dtype=torch.float64)).Q
    m = left * torch.tensor([1, 2e-4, 1e-4]) @ right  # as for a clip with little colour
    assert_close(small_polar(m), left @ right, atol=1e-6, rtol=0)
    assert (small_polar(m.float()) - left @ right).abs().max() > 0.01


def test_float64_can_be_asked_against(monkeypatch):
    monkeypatch.setenv("TORCHDT_FLOAT64", "0")
    with Operations() as seen:
        dt.ARTexture.fit(water()).sample(3, (30, 30))
    assert not seen.wide
    assert dt.ARTexture.fit(water().double()).sample(3).dtype == torch.float64
    monkeypatch.setenv("TORCHDT_FLOAT64", "no")
    with pytest.raises(ValueError, match="must be 0 or 1"):
        dt.ARTexture.fit(water())


@pytest.mark.clips
@pytest.mark.parametrize("name", TEXTURES + SCENES)
def test_float32_gives_the_models_of_float64_on_real_clips(name, monkeypatch):
    clip = real_clip(name, 96)[:100]

    def results():
        models = (
            dt.ARTexture.fit(clip).resized((64, 72)),
            dt.SpotNoise.fit(clip[:20]),
            dt.fit(clip, "lds"),
        )
        return [(model, model.sample(60, n=2, generator=seeded())) for model in models]

    expected = results()
    with monkeypatch.context() as patch:
        patch.setenv("TORCHDT_FLOAT64", "0")
        found = results()
    for (model, video), (wide, reference) in zip(found, expected, strict=True):
        assert_as_good(video, reference)
        if model.resizable:
            assert dt.ot_distance(model, wide) < 0.02 * clip.std()

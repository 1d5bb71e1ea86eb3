import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import TEXTURES, real_clip, seeded, water
from torchdt import metrics
from torchdt.gaussian.steering import matrix_power

gaussian = pytest.mark.parametrize("method", ["ar", "spot"])
CONTROLS = {"speed": 0.7, "drift": (0.3, -0.4), "angle": 25.0, "zoom": 1.3, "contrast": 0.8}


def rolling(size, frames=32, seed=0):
    """Fine grain that slides right by one pixel per frame, and wraps around."""
    still = torch.rand(1, *size, generator=seeded(seed))
    return torch.stack([still.roll(t, -1) for t in range(frames)])


def streaks():
    """Fine, short-lived streaks that slant and drift. A small sample estimates them well."""
    field = torch.randn(40, 1, 48, 48, generator=seeded())
    for shifts in ((1, 0, 1), (1, 0, 0), (1, 0, 1), (0, 0, 1), (0, 1, 2), (0, 0, 1), (0, 1, 0)):
        field = (field + field.roll(shifts, (0, 2, 3))) / 2
    return 0.5 + 0.4 * field


def draw(model, frames=40, n=8):
    return model.sample(frames, n=n, generator=seeded())


def velocity(videos):
    """The shift (x, y), to a quarter of a pixel, at which consecutive frames correlate most."""
    spectra = torch.fft.fft2(videos.mean(-3))
    cross = (spectra[..., 1:, :, :] * spectra[..., :-1, :, :].conj()).flatten(0, -3).sum(0)
    shifts = torch.arange(-12, 13) / 4
    down, across = ((2j * torch.pi * shifts.outer(torch.fft.fftfreq(n))).exp() for n in cross.shape)
    y, x = divmod(int((down @ cross @ across.T).real.argmax()), len(shifts))
    return shifts[[x, y]]


def peak(videos):
    """The shift to the right, in half pixels, at which consecutive frames correlate most."""
    spectra = torch.fft.fft(videos - videos.mean())
    cross = (spectra[:, 1:] * spectra[:, :-1].conj()).flatten(0, -2).sum(0)
    width = len(cross)
    fine = torch.fft.irfft(cross[: width // 2], 2 * width)
    return int(fine.argmax()), (
        fine.max() * 2 / (spectra.abs().square()[:, 1:].sum() / width)
    ).item()


@gaussian
def test_neutral_controls_change_nothing(method):
    model = dt.fit(water(), method, match_colours=True)
    assert torch.equal(draw(model.steered()), draw(model))
    one, zero = torch.ones(()), torch.zeros(())
    same = model.steered(speed=one, drift=torch.zeros(2), angle=zero, zoom=one, contrast=one)
    assert dt.ot_distance(same, model) < 0.01 * water().std()


@gaussian
def test_rotating_by_90_degrees_gives_the_model_of_the_rotated_clip(method):
    clip = water(24, (24, 24))
    rotated, model = dt.fit(clip.rot90(1, (-2, -1)), method), dt.fit(clip, method)
    assert dt.ot_distance(model.steered(angle=90), rotated) < 0.01 * dt.ot_distance(model, rotated)


@gaussian
def test_rotating_a_wide_frame_by_90_degrees_rotates_its_motion(method):
    model = dt.fit(rolling((32, 48), 48), method).steered(angle=90)
    assert_close(velocity(draw(model)), torch.tensor([0.0, -1]), atol=0.15, rtol=0)


@gaussian
def test_a_still_that_slides_three_pixels_slides_one_and_a_half_at_half_speed(method):
    still = torch.rand(1, 32, 64)
    model = dt.fit(torch.stack([still.roll(3 * t, -1) for t in range(21)]), method)
    assert peak(draw(model))[0] == 6
    shift, correlation = peak(draw(model.steered(speed=0.5)))
    assert shift == 3
    assert correlation > 0.8


@gaussian
def test_controls_apply_in_the_order_zoom_angle_speed_drift(method):
    model = dt.fit(rolling((48, 48), 48), method)
    steered = model.steered(zoom=1.5, angle=180, speed=0.5, drift=(0.25, 1))
    assert_close(velocity(draw(steered)), torch.tensor([-0.5, 1]), atol=0.15, rtol=0)


@gaussian
def test_zoom_keeps_the_variance_and_contrast_scales_it(method):
    model = dt.fit(streaks(), method)
    plain, large, faint = (draw(model.steered(**o)) for o in ({}, {"zoom": 2}, {"contrast": 0.5}))
    assert_close(large.std((0, 1, 3, 4)), plain.std((0, 1, 3, 4)), rtol=0.08, atol=0)
    assert metrics.sharpness(large[..., ::2, ::2], plain).mean() == pytest.approx(1, abs=0.1)
    mean = model.mean
    assert_close(faint - mean, (plain - mean) / 2)


def rgba():
    return torch.cat([water(), water()[:, :1].flip(-1) ** 3], 1)


@gaussian
@pytest.mark.parametrize("match_colours", [False, True])
@pytest.mark.parametrize("contrast", [0.7, 0.0, torch.tensor([0.7, 1.5])])
def test_contrast_scales_the_colours_about_their_mean_but_not_alpha(
    method, match_colours, contrast
):
    model = dt.fit(rgba(), method, match_colours=match_colours)
    steered = model.steered(contrast=contrast)
    assert type(steered) is type(model)
    noise, mean = torch.randn(model.noise_shape(4)), model.mean[:3, None, None]
    plain = model.sample(4, noise=noise)
    video = steered.sample(4, noise=noise.expand(*steered.batch_shape, *noise.shape))
    gain = torch.as_tensor(contrast)[..., None, None, None, None]
    assert_close(video[..., 3, :, :], plain[:, 3].expand_as(video[..., 3, :, :]))
    assert_close(video[..., :3, :, :], mean + gain * (plain[:, :3] - mean))


@gaussian
def test_the_contrast_of_rgba_with_a_palette_composes_stacks_mixes_and_saves(method, tmp_path):
    model = dt.fit(rgba(), method, match_colours=True)
    faint = model.steered(contrast=0.5)
    assert_close(draw(faint.steered(contrast=2)), draw(model))
    assert_close(draw(dt.stack([model, faint])[0]), draw(model))
    assert_close(dt.mix([model, faint], [0.5, 0.5]).palette, model.steered(contrast=0.75).palette)
    dt.save(faint, tmp_path / "model.safetensors")
    assert_close(draw(dt.load(tmp_path / "model.safetensors")), draw(faint))


def test_the_contrast_of_rgba_with_a_palette_scales_a_continuation():
    model = dt.ARTexture.fit(rgba(), match_colours=True)
    gains, mean = torch.tensor([0.5, 0.5, 0.5, 1]).view(4, 1, 1), model.mean.view(4, 1, 1)
    plain = model.sample(4, start=rgba(), generator=seeded())
    start = mean + gains * (rgba() - mean)
    faint = model.steered(contrast=0.5).sample(4, start=start, generator=seeded())
    assert_close(faint, mean + gains * (plain - mean), atol=1e-4, rtol=0)


def speed_errors(model):
    plain, fast, slow = (draw(model.steered(speed=s), 60, 2) for s in (1, 2, 0.5))
    ratios = metrics.motion(fast, plain[:, ::2]), metrics.motion(slow[:, ::2], plain)
    return [abs(ratio.mean() - 1) for ratio in ratios]


@gaussian
def test_speed_matches_frame_skipping(method):
    assert max(speed_errors(dt.fit(streaks(), method))) < 0.1


@pytest.mark.clips
@gaussian
@pytest.mark.parametrize("name", TEXTURES)
def test_speed_matches_frame_skipping_on_real_textures(method, name):
    assert max(speed_errors(dt.fit(real_clip(name, 96)[:100], method))) < 0.1


def test_a_power_of_a_contraction_is_the_matrix_power_and_a_contraction():
    free = torch.randn(200, 3, 3, dtype=torch.complex128)
    matrices = 0.999 * free / torch.linalg.matrix_norm(free, 2, keepdim=True)
    exponents = torch.tensor([2, 0.3], dtype=torch.float64).view(2, 1, 1, 1)
    square, root = matrix_power(matrices, exponents)
    assert_close(square, matrices @ matrices, atol=1e-5, rtol=0)
    assert torch.linalg.matrix_norm(root, 2).max() < 1


@gaussian
@pytest.mark.parametrize("name", CONTROLS)
def test_each_control_passes_gradcheck_and_accepts_a_batch_axis(method, name):
    model = dt.fit(water(6, (6, 8)).double() + 0.05 * torch.rand(6, 3, 6, 8), method)
    others = {key: value for key, value in CONTROLS.items() if key != name}
    value = torch.tensor(CONTROLS[name], dtype=torch.float64)
    noise = torch.randn(model.steered(**CONTROLS).noise_shape(3), dtype=torch.float64)

    def sample(value):
        steered = model.steered(**others, **{name: value})
        return steered.sample(3, noise=noise.expand(*steered.batch_shape, *noise.shape))

    assert_close(sample(torch.stack([value, 1.02 * value]))[1], sample(1.02 * value))
    assert torch.autograd.gradcheck(sample, value.requires_grad_(), fast_mode=True, rtol=1e-2)


@gaussian
@pytest.mark.parametrize(
    "clip", [water()[:, :1].repeat(1, 3, 1, 1), torch.zeros(6, 3, 8, 8), water(2)]
)
def test_steered_degenerate_models_are_stable_and_can_be_saved(method, clip, tmp_path):
    values = {name: torch.tensor(value, requires_grad=True) for name, value in CONTROLS.items()}
    model = dt.fit(clip, method).steered(**values)
    video = model.sample(200, (9, 11))
    assert video.abs().max() < 3
    assert all(g.isfinite().all() for g in torch.autograd.grad(video.sum(), list(values.values())))
    dt.save(model, tmp_path / "model.safetensors")


def test_a_steered_model_guides_the_patch_model():
    clip = dt.examples.fire(40, (64, 64), generator=seeded())
    patches, guide = dt.PatchTexture.fit(clip, patch_size=12), dt.ARTexture.fit(clip)
    left, plain, right = (
        dt.metrics.drift(patches.project(video, generator=seeded()))[0]
        for video in (
            guide.steered(drift=(x, 0)).sample(30, generator=seeded()) for x in (-2, 0, 2)
        )
    )
    # Within a patch the fire still rises as it did, so it follows the drift only partly.
    assert left + 0.1 < plain < right - 0.1
    assert left < 0 < right


@pytest.mark.parametrize(
    ("controls", "error", "message"),
    [
        ({"speed": 0}, ValueError, "speed must be positive"),
        ({"zoom": torch.tensor([1, -1.0])}, ValueError, "zoom must be positive"),
        ({"angle": torch.nan}, ValueError, "angle holds NaN"),
        ({"drift": 1}, ValueError, r"drift must be \(x, y\)"),
        ({"speed": "fast"}, TypeError, "speed must be numbers"),
        ({"speed": torch.ones(2), "zoom": torch.ones(3)}, ValueError, "one batch axis"),
        ({"speed": 1e-9}, ValueError, "raise the speed"),
    ],
)
def test_a_bad_control_is_refused_by_name(controls, error, message):
    with pytest.raises(error, match=message):
        dt.SpotNoise.fit(water()).steered(**controls)


def test_a_still_can_be_rotated_but_refuses_speed():
    model = dt.SpotNoise.fit(water(1))
    assert model.steered(angle=30, zoom=2).sample(1).isfinite().all()
    with pytest.raises(ValueError, match="no motion"):
        model.steered(speed=2)


@pytest.mark.slow
@gaussian
@pytest.mark.parametrize(
    ("name", "hidden", "start", "rate", "error"),
    [
        ("speed", 1.5, 1.0, 0.05, 0.15),
        ("zoom", 1.3, 1.0, 0.04, 0.13),
        ("angle", 20.0, 0.0, 2.5, 5),
        ("drift", (0.5, -0.3), (0.0, 0.0), 0.06, 0.1),
    ],
)
def test_gradient_descent_recovers_an_unknown_control(method, name, hidden, start, rate, error):
    model = dt.fit(streaks(), method)
    target = model.steered(**{name: hidden}).sample(48, generator=seeded(1))
    value, loss = torch.tensor(start, requires_grad=True), dt.losses.BuresLoss()
    optimiser = torch.optim.Adam([value], rate, eps=1e-12)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, 40)
    for _ in range(40):
        optimiser.zero_grad()
        loss(model.steered(**{name: value}).sample(32), target).backward()
        optimiser.step()
        schedule.step()
    assert (value - torch.tensor(hidden)).abs().max() < error


def test_a_list_of_drifts_is_read_by_rows_as_a_tensor_is():
    model, drifts = dt.ARTexture.fit(water()), [[1.0, 0], [2, 0]]
    assert_close(
        model.steered(drift=drifts).dynamics, model.steered(drift=torch.tensor(drifts)).dynamics
    )

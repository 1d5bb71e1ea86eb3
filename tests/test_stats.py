"""A clip's measurements are right, and a command makes each of them once."""

import math
from collections import Counter
from functools import cached_property

import pytest
import torch
from scipy.ndimage import gaussian_filter
from torch.testing import assert_close

import torchdt as dt
from tests.support import seeded, valley
from torchdt.analysis.stats import ClipStats
from torchdt.auto import recipe
from torchdt.ops.lucas_kanade import solve_translation


@pytest.mark.parametrize("correlation", [0.5, 0.9])
def test_the_decorrelation_time_of_an_ar_process_follows_from_its_correlation(correlation):
    frames = [torch.randn(1, 32, 32)]
    for _ in range(299):
        frames.append(
            correlation * frames[-1] + (1 - correlation**2) ** 0.5 * torch.randn(1, 32, 32)
        )
    # Unrelated frames differ by a variance of 2, and consecutive ones by 2 (1 - correlation).
    expected = (1 - correlation) ** -0.5
    assert ClipStats(torch.stack(frames)).decorrelation_time == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize(("side", "sigma"), [(64, 2.3), (256, 9.2), (512, 18.4)])
def test_the_correlation_length_of_blurred_noise_is_twice_the_blurs_width(side, sigma):
    noise = gaussian_filter(torch.randn(24, 1, side, side), (0, 0, sigma, sigma), mode="wrap")
    found = ClipStats(torch.from_numpy(noise)).correlation_length
    assert abs(found - 2 * sigma) <= side / 64  # one pixel of the reduced copy


def test_gaussian_noise_has_a_kurtosis_of_three_and_nothing_static():
    stats = ClipStats(torch.randn(2, 40, 3, 48, 48))
    assert stats.kurtosis == pytest.approx(3, abs=0.05)
    assert stats.perspective < 0.05
    assert not any(solids.regions for solids in stats.solids)
    assert stats.stationarity == pytest.approx((0, 0, 1, 0), abs=0.02)


def test_lucas_kanade_finds_a_small_shift_and_explains_the_change():
    ys, xs = torch.meshgrid(torch.arange(48.0), torch.arange(48.0), indexing="ij")

    def picture(right, down):
        return ((xs - right) * math.pi / 12).sin() * ((ys - down) * math.pi / 16).cos()

    early, late = picture(0, 0)[None, None], picture(0.3, -0.2)[None, None]
    fit = solve_translation(
        (early + late) / 2, late - early, lambda x: x.mean((2, 3), True), lambda slope, _: 0 * slope
    )
    assert_close(fit.shift.flatten(), torch.tensor([0.3, -0.2]), atol=0.01, rtol=0)
    assert_close(fit.explained, fit.energy, atol=0, rtol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the clip has no usable jump")
@pytest.mark.parametrize("command", ["synth", "compare", "dt.fit"])
def test_each_measurement_is_made_once(command, monkeypatch, tmp_path):
    calls, trials, build = Counter(), [], recipe.built
    # A trial measures a small copy of its own.
    monkeypatch.setattr(
        recipe, "built", lambda x, clip: trials.append(clip.stats) or build(x, clip)
    )
    for name, measurement in vars(ClipStats).items():
        if isinstance(measurement, cached_property):

            def counted(stats, name=name, measure=measurement.func):
                calls[name] += stats not in trials
                return measure(stats)

            monkeypatch.setattr(measurement, "func", counted)
    clip = valley(60, (32, 48)) + 0.01 * torch.rand(60, 3, 32, 48, generator=seeded())
    dt.write_video(tmp_path / "clip.mkv", clip)
    if command == "dt.fit":
        dt.fit(clip)
    elif command == "synth":
        dt.workflows.synth(tmp_path / "clip.mkv", tmp_path / "out.mkv", frames=8)
    else:
        dt.workflows.compare(tmp_path / "clip.mkv", tmp_path / "out", frames=8, features=False)
    assert {"_copy", "stationarity", "decorrelation_time", "correlation_length"} <= calls.keys()
    assert set(calls.values()) == {1}

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import data, seeded, water
from torchdt import metrics
from torchdt.functional import periodic_component

SPACE_TIME = (-3, -2, -1)


def test_texton_is_the_canonical_one_of_the_paper():
    clip = torch.rand(5, 3, 7, 6, dtype=torch.float64)
    spot = periodic_component(clip - clip.mean((0, 2, 3), keepdim=True), (0, 2, 3)).transpose(0, 1)
    f = torch.fft.fftn(spot, dim=SPACE_TIME)
    expected = f[:, None] * f.conj() / (f.norm(dim=0).clamp_min(1e-9) * (5 * 7 * 6) ** 0.5)  # (3.8)
    texton = torch.fft.ifftshift(dt.SpotNoise.fit(clip).texton(), SPACE_TIME)
    assert_close(torch.fft.fftn(texton, dim=SPACE_TIME), expected)


@pytest.mark.parametrize("shape", [(5, 7, 9), (4, 6, 8), (1, 6, 2)])
def test_loops_have_the_exemplars_power_at_every_frequency(shape):
    clip = torch.rand(shape).unsqueeze(1)
    loops = dt.SpotNoise.fit(clip).sample(shape[0], n=4000, loop=True)[:, :, 0]
    ours, theirs = (
        torch.fft.fftn(x - clip.mean(), dim=SPACE_TIME).abs().square()
        for x in (loops, periodic_component(clip[:, 0], SPACE_TIME))
    )
    assert_close(ours.mean(0), theirs, rtol=0.12, atol=1e-6)


@pytest.mark.parametrize("taps", [1, 2, 5, 12])
def test_stream_is_the_plain_convolution_of_the_noise(taps):
    model = dt.SpotNoise.fit(torch.rand(taps, 2, 4, 5, dtype=torch.float64))
    noise = torch.randn(model.noise_shape(30), dtype=torch.float64)
    kernel = model.kernel[:, 0].roll(taps // 2, 1) / (taps * 4 * 5) ** 0.5
    expected = model.mean.view(2, 1, 1) + sum(
        kernel[:, t, y, x].view(2, 1, 1) * noise[taps - 1 - t :][:30].roll((y, x), (2, 3))
        for t in range(taps)
        for y in range(4)
        for x in range(5)
    )
    assert_close(model.sample(30, noise=noise), expected)


@pytest.mark.parametrize(("frames", "size"), [(40, (33, 40)), (7, (9, 12))])
@pytest.mark.parametrize("loop", [False, True])
def test_resized_model_keeps_rank_one_and_its_variance(frames, size, loop):
    clip = water()
    model = dt.SpotNoise.fit(clip).resized(size, frames)
    assert model.noise_shape(frames, loop=True) == (frames, 1, *size)
    variance = model.sample(frames, n=200, loop=loop).var((0, 1, 3, 4))
    assert_close(variance, periodic_component(clip, (0, 2, 3)).var((0, 2, 3)), rtol=0.05, atol=0)


@pytest.mark.clips
@pytest.mark.parametrize("name", ["bluefur", "bluejeans", "drygrass", "sand", "sea", "wood"])
def test_a_real_still_is_enlarged_to_a_sharp_tile(name):
    still = dt.read_video(data(f"stills/{name}.png"))
    tile = dt.SpotNoise.fit(still).sample(1, (300, 400))
    assert 0.85 < metrics.sharpness(tile, still) < 1.15
    assert all(0.7 < metrics.seam(tile, axis) < 1.4 for axis in ("height", "width"))


def test_a_loop_made_a_channel_at_a_time_is_the_same(monkeypatch):
    model = dt.SpotNoise.fit(water(), match_colours=True)
    whole = model.sample(6, loop=True, n=2, generator=seeded())
    monkeypatch.setattr("torchdt.tensors.CPU_CHUNK", 1)
    assert_close(model.sample(6, loop=True, n=2, generator=seeded()), whole)

"""Each optimised path matches its plain version, and work grows linearly with the output."""

from itertools import islice

import pytest
import torch
from torch.nn.functional import conv2d
from torch.testing import assert_close

import torchdt as dt
from tests.operations import Operations
from tests.support import METHODS, seeded, water
from torchdt._core.request import Request
from torchdt.between.candidates import _cross_correlate, _unfold_lines
from torchdt.gaussian import spot
from torchdt.ops.jumps import jump_costs
from torchdt.patches import quilt_blocks
from torchdt.replay.jump_schedule import _lap, play


@pytest.fixture
def in_passes(monkeypatch):
    def switch():
        monkeypatch.setattr(spot, "MAX_FFT_VALUES", 0)
        monkeypatch.setattr(spot, "MAX_PASS_VALUES", 100_000)

    return switch


@pytest.mark.parametrize(("frames", "size"), [(14, (30, 70)), (6, (15, 41))])
def test_a_loop_computed_in_passes_equals_one_computed_by_a_single_fft(in_passes, frames, size):
    model = dt.SpotNoise.fit(torch.stack([water(9), water(9, seed=1)]), match_colours=True)
    noise = torch.randn(model.noise_shape(frames, size, n=2, loop=True), generator=seeded())
    expected = model.sample(frames, size, n=2, loop=True, noise=noise)
    in_passes()
    assert_close(
        model.sample(frames, size, n=2, loop=True, noise=noise), expected, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("generator", [seeded, lambda: None])
def test_every_pass_sees_the_same_white_noise(in_passes, generator):
    model = dt.SpotNoise.fit(water(30))
    expected = model.sample(60, (40, 64), n=4, loop=True, generator=seeded())
    in_passes()
    video = model.sample(60, (40, 64), n=4, loop=True, generator=generator())
    for metric in (dt.metrics.sharpness, dt.metrics.motion, dt.metrics.jump):
        assert metric(video, expected).mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("tileable", [False, True])
@pytest.mark.parametrize("batched", [False, True])
def test_strip_search_chooses_the_same_blocks_as_fft_search(monkeypatch, tileable, batched):
    clips = torch.stack([water(9, (36, 44), seed) for seed in range(2)]).double()
    model = dt.Quilt.fit(clips if batched else clips[0], block=16, blend=1, tileable=tileable)
    by_strips = model.plan((40, 50), n=5, generator=seeded())
    monkeypatch.setattr(quilt_blocks, "MIN_STRIP_SAMPLES", 99)
    assert torch.equal(by_strips.sources, model.plan((40, 50), n=5, generator=seeded()).sources)


def test_products_of_lines_are_a_convolution():
    regions, blocks = torch.randn(4, 2, 3, 11, 11), torch.randn(4, 2, 3, 5, 5)
    expected = torch.stack(
        [conv2d(*pair).transpose(0, 1) for pair in zip(regions, blocks, strict=True)]
    )
    assert_close(
        _cross_correlate(_unfold_lines(regions, 5), blocks), expected.flatten(2), atol=1e-4, rtol=0
    )


def test_the_in_place_ar_step_equals_the_differentiable_one():
    model = dt.ARTexture.fit(water())
    assert_close(*(m.sample(9, generator=seeded()).detach() for m in (model, model.trainable())))


def distances(frames):
    points = torch.randn(frames, 3, generator=seeded()).cumsum(0)
    return torch.cdist(points, points)


@pytest.mark.parametrize("blend", [1, 5, 70])
def test_playback_planned_in_blocks_advances_and_fades_one_frame_at_a_time(blend):
    request = Request((3,), None, (1,), False, seeded())
    schedule = list(islice(play(distances(220), blend, request), 600))
    leaving, entering, weight = (torch.stack(field) for field in zip(*schedule, strict=True))
    phase = (weight * (blend + 1)).round().long()
    assert (phase == 1).sum(0).min() > 1
    assert torch.equal(leaving[1:], entering.where(phase == blend, leaving)[:-1] + 1)
    fading = (phase[:-1] > 0) & (phase[:-1] < blend)
    assert torch.equal(phase[1:][fading], phase[:-1][fading] + 1)
    assert torch.equal(entering[1:][fading], entering[:-1][fading] + 1)
    assert (phase[1:][~fading] <= 1).all()


@pytest.mark.parametrize(("blend", "length"), [(1, 17), (4, 23), (4, 70)])
def test_a_lap_has_the_minimum_cost_found_by_a_frame_by_frame_search(blend, length):
    costs, home = jump_costs(distances(30), blend), 12
    min_cost = torch.full((length + 1, 30 + blend), torch.inf)
    min_cost[0, home] = 0
    for time in range(1, length + 1):
        min_cost[time, 1:30] = min_cost[time - 1, :29]
        for target in range(30 - blend) if time >= blend else ():
            jumped = (min_cost[time - blend, :30] + costs[:, target]).min()
            min_cost[time, target + blend] = min_cost[time, target + blend].minimum(jumped)
    leaving, entering, weight = _lap(costs[None], blend, torch.tensor([home]), length)
    starts = (weight * (blend + 1)).round() == 1
    assert_close(costs[leaving[starts], entering[starts]].sum(), min_cost[length, home])


def launches(work):
    with Operations() as operations:
        work()
    return len(operations.launches)


@pytest.mark.parametrize(
    ("method", "options", "limit"),
    [
        ("quilt", {}, 5),
        ("lds", {}, 5),
        ("lle", {}, 12),
        ("lle", {"closed_loop": True}, 12),
        ("mppca", {}, 30),
    ],
)
def test_few_operations_are_launched_for_a_frame(method, options, limit):
    model = dt.fit(water(60), method, **options)
    short, long = (launches(lambda n=n: model.sample(n)) for n in (128, 384))
    assert (long - short) / 256 < limit


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_elements_processed_grow_linearly_with_frames_and_batch_size(method):
    model = dt.fit(water(60), method)

    def values(frames, n):
        with Operations() as operations:
            model.sample(frames, n=n, generator=seeded())
        return operations.values

    usual = values(64, 4)
    assert max(values(640, 4), values(64, 40)) < 12 * usual

"""`FlowTexture` and `flow_from_arrows`. The contract tests cover what all models share."""

import math

import pytest
import torch
from skimage.registration import optical_flow_ilk
from torch.testing import assert_close

import torchdt as dt
from tests.support import data, seeded, sliding, water
from torchdt import metrics
from torchdt.flow.advection import STEPS, _paths
from torchdt.functional import flow_from_arrows
from torchdt.ops.blur import blurred
from torchdt.ops.morphology import erode

SIZE = 96, 128


def grain(size=SIZE, sigma=1):
    noise = blurred(torch.randn(1, 1, *size, generator=seeded()), sigma)
    return 0.5 + 0.1 * noise / noise.std()


def measured_flow(video, mask):
    """scikit-image's median `(x, y)` from the first frame to the second."""
    down, across = optical_flow_ilk(*video[:2].mean(1).numpy(), num_warp=4)
    return torch.stack([torch.from_numpy(x)[mask].median() for x in (across, down)])


def photo_metrics(photo, mask):
    model = dt.FlowTexture.fit(photo, mask=mask, flow=(1.5, 0))
    video = model.sample(model.period, loop=True, generator=seeded()).clamp(0, 1)
    assert (video[..., ~mask] == photo[..., ~mask]).all()
    inside = erode(mask, 1)[1:, 1:]

    def sharpness(frame):
        energy = frame.diff(dim=1)[:, :, 1:].square() + frame.diff(dim=2)[:, 1:].square()
        return energy[:, inside].mean().sqrt()

    levels = torch.stack([sharpness(frame) for frame in video]) / sharpness(photo[0])
    x, y = measured_flow(video, mask)
    return {
        "softest": levels.min(),
        "pulse": levels.max() / levels.min(),
        "seam": metrics.seam(video),
        "speed": torch.hypot(x, y) / 1.5,
        "angle": torch.atan2(y, x).rad2deg().abs(),
    }


def check_bands(found):
    assert found["softest"] >= 0.85
    assert found["pulse"] <= 1.1
    assert 0.7 < found["seam"] < 1.4
    assert 0.75 < found["speed"] < 1.25
    assert found["angle"] < 15


def lower_half(size=SIZE):
    return (torch.arange(size[0]) >= size[0] // 2).view(-1, 1).expand(size).clone()


@pytest.mark.parametrize("sigma", [0.7, 4])
def test_ripples_and_clouds_flow_sharply_and_steadily(sigma):
    check_bands(photo_metrics(grain((160, 200), sigma), lower_half((160, 200))))


@pytest.mark.clips
@pytest.mark.parametrize("name", ["coast", "lake", "river", "road"])
def test_photographs_are_in_band(name):
    mask = dt.read_video(data(f"photos/{name}_mask.png"))[0, 0] > 0.5
    check_bands(photo_metrics(dt.read_video(data(f"photos/{name}.jpg")), mask))


def test_no_flow_gives_the_picture():
    video = dt.FlowTexture.fit(water(1, SIZE), mask=lower_half(), flow=(0, 0)).sample(5)
    assert_close(video, water(1, SIZE).expand_as(video), atol=1e-4, rtol=0)


def test_nothing_from_outside_the_mask_is_carried_in_and_the_edge_keeps_its_detail():
    mask = lower_half()
    videos = [
        dt.fit(grain().where(mask, shore), mask=mask, flow=(0.5, 2)).sample(16, generator=seeded())
        for shore in (0, 1)
    ]
    assert torch.equal(videos[0][..., mask], videos[1][..., mask])
    assert videos[0][..., 50:54, :].std((1, 2, 3)).min() > 0.075


def test_a_reflection_stays_in_place_under_its_ripples():
    reflection = 0.3 * ((torch.arange(128) - 64) / 12).tanh()
    video = dt.FlowTexture.fit(grain(sigma=0.7) + reflection, flow=(3, 0), period=32).sample(32)
    assert (video.mean(2) - 0.5 - reflection).std(0).max() < 0.04


def test_paths_follow_a_curved_flow():
    axis = torch.arange(64) - 31.5
    y, x = torch.meshgrid(axis, axis, indexing="ij")
    offset = _paths(2 * torch.stack([-y, x])[None])[0, 2 * STEPS, :, 32, 48]  # one radian back
    start = torch.complex(x[32, 48], y[32, 48])
    end = start * complex(math.cos(1), -math.sin(1))
    assert_close(offset, torch.view_as_real(end - start), atol=0.32, rtol=0)


@pytest.mark.parametrize("frames", [7, 16, 45])
def test_a_loop_is_exact_and_keeps_its_speed(frames):
    model = dt.FlowTexture.fit(grain(), flow=(-1, 0.5))
    video = model.sample(frames, loop=True, generator=seeded())
    everywhere = torch.ones(SIZE, dtype=torch.bool)
    assert_close(measured_flow(video[[-1, 0]], everywhere), model.flow[:, 0, 0], atol=0.2, rtol=0)


@pytest.mark.parametrize(("frames", "loop"), [(45, False), (40, True), (60, True)])
def test_the_video_repeats_after_one_period_and_no_sooner(frames, loop):
    video = dt.FlowTexture.fit(grain(), flow=(1, 0), period=20).sample(frames, loop=loop)
    changes = torch.stack([(video[lag:] - video[:-lag]).std() for lag in range(1, 21)])
    assert changes[:-1].min() > 0.03
    assert changes[-1] < 1e-5


def test_a_few_frames_give_the_flow_and_still_ground_stays():
    clip = torch.cat([grain((48, 128)).expand(4, -1, -1, -1), sliding(4, (48, 128))[:, :1]], 2)
    model = dt.fit(clip, "flow")
    expected = measured_flow(clip, erode(lower_half(), 10))
    assert_close(model.flow[:, 64:84, 20:100].mean((1, 2)), expected, atol=0.1, rtol=0)
    spread = model.sample(32, loop=True).std(0)
    assert spread[:, :30].mean() < spread[:, 60:].mean() / 10


def test_speed_and_drift_change_the_flow_and_leave_the_shore():
    model = dt.FlowTexture.fit(grain(), mask=lower_half(), flow=(1, 0))
    steered = model.steered(speed=torch.tensor([1.0, 2]), drift=(0, 0.5))
    assert steered.flow[:, :, 70, 9].tolist() == [[1, 0.5], [2, 0.5]]
    assert not steered.sample(4)[..., :48, :].diff(dim=1).any()


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [(0.8, -0.5), (-1.5, 0.3)])
def test_descent_recovers_a_hidden_uniform_flow(hidden):
    picture = water(1, (48, 64))

    def frames(flow):
        return dt.FlowTexture.fit(picture, flow=flow).sample(4, generator=seeded())

    target, flow = frames(hidden), torch.zeros(2, requires_grad=True)
    optimiser = torch.optim.Adam([flow], 0.08)
    for _ in range(80):
        optimiser.zero_grad()
        (frames(flow) - target).square().mean().backward()
        optimiser.step()
    assert (flow - torch.tensor(hidden)).norm() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["water", "fire", "flag"])
def test_the_manuals_recipe_recovers_the_flow_of_small_pictures(name):
    picture, hidden = getattr(dt.examples, name)(1, (32, 32)), torch.tensor([1, -0.5])

    def frames(flow):
        return dt.FlowTexture.fit(picture, flow=flow, period=4).sample(4, generator=seeded())

    target, flow = frames(hidden), torch.zeros(2, requires_grad=True)
    optimiser = torch.optim.Adam([flow], 0.2)
    for _ in range(80):
        optimiser.zero_grad()
        (frames(flow) - target).square().mean().backward()
        optimiser.step()
    assert (flow - hidden).norm() < 0.1


def test_separate_regions_follow_their_own_arrows():
    mask = torch.ones(SIZE, dtype=torch.bool)
    mask[:, 60] = mask[20] = False
    flow = flow_from_arrows([[58, 50, 1, 0], [120, 90, 0, -2]], mask)
    assert (flow[:, 21:, :60] == torch.tensor([1.0, 0]).view(2, 1, 1)).all()
    assert (flow[:, 21:, 61:] == torch.tensor([0.0, -2]).view(2, 1, 1)).all()
    assert flow[:, mask].norm(dim=0).min() > 0.5
    assert not flow[:, ~mask].any()


def test_arrows_are_met_and_their_lengths_give_perspective_across_the_width():
    flow = flow_from_arrows([[64, 10, 0.2, 0], [64, 90, 2.2, 0]], torch.ones(SIZE))
    assert_close(
        flow[0, 10:91], torch.linspace(0.2, 2.2, 81).view(-1, 1).expand(-1, 128), atol=0.02, rtol=0
    )
    assert flow[0].min() >= 0.2 - 1e-6
    arrows = torch.tensor([[9, 9, 1, 0], [100, 20, 0, 1], [50, 80, -1, 0], [60, 40, 0.5, 0.5]])
    flow = flow_from_arrows(arrows, torch.ones(SIZE))
    assert_close(
        flow[:, arrows[:, 1].long(), arrows[:, 0].long()].T, arrows[:, 2:], atol=1e-3, rtol=0
    )
    assert flow.diff().abs().max() < 0.1


@pytest.mark.parametrize(
    ("arrows", "message"),
    [
        ([[1, 2, 3]], "four numbers"),
        ([], "four numbers"),
        ("left", "four numbers"),
        ([[9, 60, torch.nan, 0]], "NaN"),
        ([[128, 60, 1, 0]], "outside the picture"),
        ([[9, 9, 1, 0]], "outside the mask"),
    ],
)
def test_a_bad_arrow_is_refused(arrows, message):
    with pytest.raises((TypeError, ValueError), match=message):
        flow_from_arrows(arrows, lower_half())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": lower_half()}, "needs a direction"),
        ({"method": "flow"}, "needs a direction"),
        ({"flow": torch.zeros(*SIZE, 2)}, r"shape \(2, 96, 128\)"),
        ({"flow": (1, 2, 3)}, "one .* pair"),
        ({"flow": 1.5}, "one .* pair"),
        ({"flow": (torch.nan, 0)}, "NaN"),
        ({"flow": (1, 0), "period": 1}, "period must be at least 2"),
    ],
)
def test_a_bad_flow_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dt.fit(grain(), **options)

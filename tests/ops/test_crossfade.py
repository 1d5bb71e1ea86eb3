import pytest
import torch
from torch.nn.functional import interpolate
from torch.testing import assert_close

import torchdt as dt
from tests.support import dip, seeded, valley
from torchdt import metrics
from torchdt.ops.crossfade import crossfade
from torchdt.ops.enlarging import enlarged
from torchdt.ops.flow import trusted_flow
from torchdt.replay.jump_schedule import FrameBlend
from torchdt.replay.scheduled_frames import render_frames

HALF = torch.tensor([0.5])


@pytest.mark.parametrize("size", [(7, 9), (20, 31), (1, 1)])
def test_enlarging_equals_bilinear_interpolation(size):
    maps = torch.rand(2, 3, 4, 5)
    assert_close(enlarged(maps, size), interpolate(maps, size, mode="bilinear"))


def test_a_shifted_frame_is_aligned_halfway_without_ghosting():
    rocks = valley(1, (200, 160))[..., :110, :]
    early, middle, late = (rocks[..., 4:100, shift : shift + 128] for shift in (0, 2, 4))
    inner = (..., slice(8, -8), slice(8, -8))
    error, plain = (
        (crossfade(early, late, HALF, trusted_flow(early, late)) - middle)[inner],
        ((early + late) / 2 - middle)[inner],
    )
    assert error.std() < plain.std() / 4


def test_uncorrelated_detail_keeps_its_contrast_and_static_regions_are_unchanged():
    early, late = valley(60)[[0]], valley(60)[[59]]
    faded = crossfade(early, late, HALF, trusted_flow(early, late))
    water = ..., slice(64, None), slice(None)
    assert metrics.sharpness((early + late)[water] / 2, early[water]) < 0.8
    assert metrics.sharpness(faded[water], early[water]) == pytest.approx(1, abs=0.08)
    assert_close(faded[..., :30, :], early[..., :30, :], atol=1e-4, rtol=0)


def test_a_video_textures_jumps_do_not_lose_sharpness():
    clip = valley(60)[..., 58:, :]
    assert dip(dt.VideoTexture.fit(clip).sample(120, loop=True, generator=seeded()), clip) > 0.95


def test_a_scene_stays_sharp_where_a_fade_moves_it_by_half_a_pixel():
    rocks = valley(1, (200, 160))[..., :96, :]
    rocks = rocks + 0.03 * torch.randn(rocks.shape[-2:], generator=seeded())
    early, late = rocks[..., :128], rocks[..., 1:129]
    faded = crossfade(early, late, HALF, trusted_flow(early, late))
    assert metrics.sharpness(faded, early) == pytest.approx(1, abs=0.05)


def test_a_fade_does_not_jerk_where_stripes_slip_by_a_period(monkeypatch):
    times, rows = torch.arange(40), torch.arange(96).unsqueeze(1).expand(-1, 96)
    shifts = torch.cat([torch.zeros(40), 8 + times / 5]).view(-1, 1, 1, 1)  # past half a period
    clip = 0.5 + 0.4 * ((rows - shifts) * (2 * torch.pi / 24)).sin()

    def largest_step():
        schedule = map(FrameBlend, times, 40 + times, (times + 1) / 41)
        video = torch.stack(list(render_frames(clip, schedule, (), "aligned")))
        return video.diff(dim=0).square().mean((1, 2, 3)).sqrt().max()

    steady = largest_step()
    monkeypatch.setattr("torchdt.replay.scheduled_frames.MAX_FLOW_CHANGE", torch.inf)
    assert steady < 0.5 * largest_step()

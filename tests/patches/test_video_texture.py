import math
from itertools import islice

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import SCENES, footage, real_clip, seeded, water
from torchdt import metrics
from torchdt._core.request import Request
from torchdt.patches.video_texture import frame_distances
from torchdt.replay.jump_schedule import play


def pendulum(frames=70, period=20):
    """Each frame occurs twice per period, once in each direction of motion."""
    swing = (2 * math.pi * torch.arange(frames) / period).sin().view(-1, 1, 1, 1)
    return (0.5 + 0.4 * (torch.arange(32) / 3 + swing).sin()).expand(-1, 1, 8, -1)


@pytest.mark.parametrize("loop", [False, True])
def test_periodic_motion_continues_exactly_and_keeps_its_direction(loop):
    videos = dt.VideoTexture.fit(pendulum()).sample(240, n=4, loop=loop)
    assert_close(videos[:, 20:], videos[:, :-20], atol=1e-4, rtol=0)


@pytest.mark.parametrize("blend", [1, 3, 5])
@pytest.mark.parametrize("period", [None, *range(1, 20), 44, 45, 46, 200])
def test_frames_are_consecutive_stay_in_the_clip_and_close_the_loop(blend, period):
    distances = torch.rand(6, 15, 15) + 0.5
    schedule = list(islice(play(distances, blend, Request((6,), period, (), bool(period))), 500))
    assert len(schedule) == (period or 500)
    leaving, entering, weight = (torch.stack(part) for part in zip(*schedule, strict=True))
    assert 0 <= min(leaving.min(), entering.min()) <= max(leaving.max(), entering.max()) < 15
    landed = weight > 1 - 1.5 / (min(blend, period or blend) + 1)
    following = entering.where(landed, leaving) + 1
    count = len(schedule) - (period is None)
    assert torch.equal(leaving.roll(-1, 0)[:count], following[:count])


def test_a_clip_with_no_usable_jump_cross_fades_with_a_warning():
    clip = water(1) * torch.linspace(0.2, 1, 30).view(-1, 1, 1, 1)
    with pytest.warns(UserWarning, match="no usable jump"):
        model = dt.VideoTexture.fit(clip)
    assert metrics.jump(model.sample(300), clip) < 5


@pytest.mark.filterwarnings("ignore:the clip has no usable jump")
@pytest.mark.parametrize(
    ("period", "dissolves", "blend"),
    [(48, 1, 12), (50, 1, 10), (54, 1, 6), (55, 2, 12), (100, 2, 10)],
)
def test_a_loop_shortens_its_dissolves_if_that_saves_one(period, dissolves, blend):
    clip = torch.eye(60).view(60, 1, 6, 10)  # each frame lights a pixel of its own
    video = dt.VideoTexture.fit(clip, blend=12, align=False).sample(period, loop=True)
    is_stored = (video.unsqueeze(1) - clip).abs().amax((2, 3, 4)).amin(1) < 1e-6
    assert (~is_stored).sum() == dissolves * blend


@pytest.mark.parametrize("method", ["videotexture", "quilt", "mppca", "lle"])
@pytest.mark.parametrize("loop", [False, True])
def test_a_held_frame_does_not_freeze_playback(method, loop):
    clip = water(80)
    video = dt.fit(torch.cat([clip, clip[-1:].expand(20, -1, -1, -1)]), method).sample(
        400, loop=loop
    )
    assert metrics.motion(video[200:], clip) > 0.7


def test_impossible_input_gives_the_limit():
    with pytest.raises(ValueError, match="blend must be at most 8"):
        dt.VideoTexture.fit(water(), blend=9)
    with pytest.raises(ValueError, match="1 frame"):
        dt.VideoTexture.fit(water(1))


@pytest.mark.slow
@pytest.mark.clips
@pytest.mark.parametrize("name", SCENES)
@pytest.mark.parametrize("loop", [False, True])
def test_real_scenes_keep_their_metrics(name, loop):
    clip = real_clip(name)
    video = dt.VideoTexture.fit(clip).sample(1000, loop=loop)
    for part in (video, video[-200:]):
        assert 0.9 < metrics.sharpness(part, clip) < 1.1
        assert 0.85 < metrics.motion(part, clip) < 1.15
    assert metrics.jump(video, clip) < 1.2
    assert not loop or metrics.seam(video) < 1.5


@pytest.mark.clips
def test_aligning_a_flags_folds_during_a_jump_adds_no_jerk():
    clip = footage("flag_closeup.mp4")
    video = dt.VideoTexture.fit(clip).sample(250, loop=True, generator=seeded())
    assert metrics.jump(video, clip) <= 1.3


def test_lbp_top_tells_apart_frames_that_are_equally_far_in_pixels():
    """A frame is as far from a brighter copy as from one under noise, which changes its codes."""
    (frame,), noise = water(1, (32, 32)), 0.05 * torch.randn(3, 32, 32).sign()
    clip = torch.stack([frame, frame + 0.05, frame + noise]).repeat_interleave(3, 0)
    distances = frame_distances(clip)
    assert distances[1, 7] > 1.25 * distances[1, 4]

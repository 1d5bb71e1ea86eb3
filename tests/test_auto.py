import pytest
import torch
from torch.testing import assert_close
from torchvision.transforms.v2.functional import InterpolationMode, resize

import torchdt as dt
from tests.support import SCENES, TEXTURES, real_clip, seeded, sliding, water
from torchdt import limits, metrics
from torchdt.auto.survey import survey

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")


def flag(frames=60, size=(48, 64)):
    return dt.examples.flag(frames, size, generator=seeded())


def pond():
    """Water in one corner of a plain wall."""
    clip = torch.full((60, 3, 64, 64), 0.3)
    clip[..., :30, :30] = water(60, (30, 30))
    return clip


GENERATED = {
    "water": (lambda: water(60, (64, 80)), "texture"),
    "fire": (lambda: dt.examples.fire(60, (100, 100), generator=seeded()), "texture"),
    "sliding": (lambda: sliding(60, (48, 48)), "texture"),
    "flag": (flag, "scene"),
    "pond": (pond, "scene"),
    "fire behind a fence": (lambda: water(60, (64, 64)) * (torch.arange(64) % 16 > 3), "scene"),
}


def check_result(clip, kind):
    assert survey(clip).kind == kind
    video = dt.fit(clip).sample(250, generator=seeded())
    assert 0.85 < metrics.sharpness(video, clip) < 1.15
    assert 0.75 < metrics.motion(video, clip) < 1.25
    assert metrics.jump(video, clip) <= 1.5
    if kind == "texture":
        assert metrics.novelty(video, clip) >= 0.5
    else:
        assert (video.mean(0) - clip.mean(0)).square().mean().sqrt() < clip.std() / 4


@pytest.mark.parametrize("name", GENERATED)
def test_generated_scenes_keep_their_layout_and_textures_get_new_frames(name):
    make, kind = GENERATED[name]
    check_result(make(), kind)


@pytest.mark.clips
@pytest.mark.parametrize("name", TEXTURES + SCENES)
def test_real_scenes_keep_their_layout_and_textures_get_new_frames(name):
    check_result(real_clip(name), "texture" if name in TEXTURES else "scene")


def test_the_size_and_the_options_bear_on_the_choice():
    clip = water(30, (32, 32))
    assert type(dt.fit(clip, size=(48, 48))) is dt.Quilt
    assert type(dt.fit(clip, size=(256, 256))) is dt.ARTexture
    assert type(dt.fit(clip[:1], size=(256, 256))) is dt.SpotNoise
    sparse = (clip > clip.flatten().quantile(0.99)).float()
    assert type(dt.fit(sparse[:1], size=(256, 256))) is dt.Quilt
    assert type(dt.fit(clip, match_colours=True)) is dt.ARTexture


def test_a_scene_is_scaled_to_cover_another_size_and_keeps_its_proportions():
    own = dt.fit(flag()).sample(9, generator=seeded())
    wide = dt.fit(flag(), size=(48, 128)).sample(9, generator=seeded())
    assert_close(wide, resize(own[..., 12:36, :], [48, 128], InterpolationMode.BICUBIC))


def test_a_long_clip_is_fitted_in_part_with_a_notice():
    with pytest.warns(UserWarning, match="of 500 frames of 28x20, the first 400"):
        assert len(dt.fit(water(500)).clip) == 400


def test_a_large_clip_is_fitted_at_a_stated_scale(monkeypatch):
    monkeypatch.setattr(limits, "usual_size", lambda *_: (10, 14))
    with pytest.warns(UserWarning, match="at 14x10"):
        assert dt.fit(water()).frame_shape == (3, 10, 14)


def test_a_frame_too_small_to_model_is_refused():
    with pytest.raises(ValueError, match="too small to model"):
        dt.fit(torch.rand(9, 3, 6, 6))


@pytest.mark.parametrize("frames", [2, 40, 61])
def test_a_staggered_loop_closes_and_each_half_is_a_frame_of_the_clip(frames):
    clip = water(60, (20, 40))
    video = dt.Quilt.fit(clip, stagger=True).sample(frames, loop=True, generator=seeded())
    assert metrics.jump(torch.cat([video, video]), clip) < 1.6
    if frames > 2:
        for half in (slice(12), slice(-12, None)):
            assert metrics.novelty(video[..., half], clip[..., half]) < 1e-3

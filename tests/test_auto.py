import warnings
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close
from torchvision.transforms.v2.functional import InterpolationMode, resize

import torchdt as dt
from tests.support import (
    FOOTAGE,
    SCENES,
    TEXTURES,
    crossing,
    flashing,
    footage,
    pond,
    real_clip,
    redness,
    seeded,
    shaken,
    shore,
    sliding,
    water,
)
from torchdt import metrics
from torchdt._core.description import describe
from torchdt.analysis import budget
from torchdt.analysis.clip import Clip
from torchdt.analysis.kinds import kind_of, scene_evidence
from torchdt.analysis.stats import ClipStats
from torchdt.auto import fitting
from torchdt.auto.recipe import Wishes, choose_recipe
from torchdt.ops.rescaling import rescale

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")
crops = pytest.mark.filterwarnings("ignore:.*crops away")


def flag(frames=60, size=(48, 64)):
    return dt.examples.flag(frames, size, generator=seeded())


GENERATED = {
    "water": (lambda: water(60, (64, 80)), "texture"),
    "fire": (lambda: dt.examples.fire(60, (100, 100), generator=seeded()), "texture"),
    "sliding": (lambda: sliding(60, (48, 48)), "texture"),
    "flag": (flag, "scene"),
    "pond": (pond, "scene"),
    "fire behind a fence": (lambda: water(60, (64, 64)) * (torch.arange(64) % 16 > 3), "scene"),
}


def check_result(clip, kind):
    assert kind_of(ClipStats(clip)) == kind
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


@pytest.mark.filterwarnings("ignore:this picture looks like a scene")
def test_the_size_and_the_options_bear_on_the_choice():
    clip = water(30, (32, 32))
    assert type(dt.fit(clip, size=(48, 48))) is dt.PatchTexture
    assert type(dt.fit(clip, size=(256, 256))) is dt.ARTexture
    assert type(dt.fit(clip[:1], size=(256, 256))) is dt.SpotNoise
    sparse = (clip > clip.flatten().quantile(0.99)).float()
    assert type(dt.fit(sparse[:1], size=(256, 256))) is dt.PatchTexture
    assert type(dt.fit(clip, match_colours=True)) is dt.ARTexture


@pytest.mark.parametrize(
    ("options", "on_texture", "on_scene"),
    [
        ({"temperature": 0.1}, dt.PatchTexture, dt.PatchTexture),
        ({"blend": 4}, dt.Quilt, dt.VideoTexture),
        ({"stagger": True}, dt.Quilt, dt.Quilt),
        ({"dimensions": 4}, dt.MPPCATexture, dt.MPPCATexture),
        ({"layout": "fixed", "temperature": 0.1}, dt.PatchTexture, dt.PatchTexture),
    ],
)
def test_an_option_selects_the_method_that_it_always_did(options, on_texture, on_scene):
    assert type(dt.fit(water(40), **options)) is on_texture
    assert type(dt.fit(pond(), **options)) is on_scene


def test_water_is_rearranged_and_what_is_solid_or_slow_is_replayed_with_the_reason():
    assert type(dt.fit(pond())) is dt.PatchTexture
    assert dt.fit(pond()).layout == "fixed"
    assert type(dt.fit(flag())) is dt.VideoTexture
    assert "keeps its shape" in choose_recipe(Clip(flag()), Wishes()).reason
    assert "1 replayed region" in choose_recipe(Clip(crossing()), Wishes()).reason
    slow = pond()[:1].lerp(pond()[9:10], torch.linspace(0, 1, 40).view(-1, 1, 1, 1))
    assert "too slowly" in choose_recipe(Clip(slow), Wishes()).reason


def test_a_texture_in_perspective_keeps_its_layout():
    coarse, fine = (torch.rand(60, 1, n, n, generator=seeded()) for n in (24, 96))
    clip = fine.lerp(rescale(coarse, (96, 96)), torch.linspace(0.3, 0.7, 96).view(-1, 1))
    for copy in (clip, clip.mT):
        assert "perspective" in scene_evidence(ClipStats(copy))
    assert kind_of(ClipStats(fine.lerp(rescale(coarse, (96, 96)), 0.5))) == "texture"


def test_a_size_that_crops_away_more_than_a_tenth_gets_a_notice():
    with pytest.warns(UserWarning, match="crops away 25% of the scene.* 48x48 keeps all"):
        dt.fit(pond(), size=(48, 64))
    with warnings.catch_warnings(action="error"):
        dt.fit(pond(), size=(60, 64))
        dt.fit(shore(), size=(48, 100))


@crops
def test_a_layout_that_was_measured_is_scaled_to_any_size_and_a_named_one_refuses():
    for method in ("auto", "patch"):
        model = dt.fit(pond(), method, size=(32, 48))
        assert (type(model), model.sample(2).shape) == (dt.Rescaled, (2, 3, 32, 48))
        with pytest.raises(ValueError, match='"fixed" makes frames of 64x64 only'):
            dt.fit(pond(), method, size=(32, 48), layout="fixed").sample(2, (32, 48))


def test_a_scene_in_rows_keeps_the_size_that_it_was_fitted_for():
    assert dt.fit(shore(), size=(48, 100)).sample(2).shape == (2, 3, 48, 100)


def variants(clip):
    height, width = clip.shape[-2:]
    yield clip[..., height // 8 :, : width * 7 // 8]
    yield clip[..., height // 10 : -height // 10, width // 5 : -width // 5]
    yield clip.flip(-1)
    yield clip[len(clip) // 3 :].mT
    yield rescale(clip, (height * 2 // 3, width * 2 // 3)).clamp(0, 1)
    yield clip[::3]


@pytest.mark.slow
@pytest.mark.clips
@pytest.mark.filterwarnings("ignore:.* variable frame rate")
@pytest.mark.parametrize("name", FOOTAGE + SCENES)
def test_no_crop_mirror_rescaling_or_shaken_copy_of_a_scene_is_taken_for_a_texture(name):
    clip = footage(name) if name in FOOTAGE else real_clip(name)
    copies = [clip, *variants(clip), shaken(clip, 0.02)[0]]
    assert [kind_of(ClipStats(copy)) for copy in copies] == ["scene"] * len(copies)


def test_a_close_up_or_a_pan_keeps_its_layout():
    patches = (
        torch.rand(1, 3, 2, 2, generator=seeded()).repeat_interleave(32, 2).repeat_interleave(32, 3)
    )
    close_up = 0.25 * patches + torch.rand(40, 1, 64, 64)
    assert "colours of their own" in scene_evidence(ClipStats(close_up))
    view = rescale(torch.rand(1, 1, 4, 12, generator=seeded()), (64, 192))[0]
    pan = torch.stack([view[..., time : time + 64] for time in range(128)])
    assert "too slowly" in scene_evidence(ClipStats(pan))


def test_a_portrait_sea_becomes_a_larger_landscape_with_its_horizon_whole():
    video = dt.fit(shore(), size=(96, 200)).sample(8, generator=seeded())
    assert video[..., :28, :].min() > 0.65
    assert video[..., 36:, :].mean((0, 1, 2)).max() < 0.55


@pytest.mark.clips
def test_slow_clouds_neither_hurry_nor_jump():
    clip = footage("clouds_timelapse.mp4")
    for method in ("auto", "patch"):
        video = dt.fit(clip, method).sample(250, loop=True, generator=seeded())
        assert 0.75 < metrics.motion(video, clip) < 1.25
        assert metrics.jump(video, clip) <= 1.3


@crops
def test_a_scene_is_scaled_to_cover_another_size_and_keeps_its_proportions():
    own = dt.fit(flag()).sample(9, generator=seeded())
    wide = dt.fit(flag(), size=(48, 128)).sample(9, generator=seeded())
    assert_close(wide, resize(own[..., 12:36, :], [48, 128], InterpolationMode.BICUBIC))


def test_a_long_clip_is_fitted_in_part_with_a_notice():
    with pytest.warns(UserWarning, match="of 500 frames of 28x20, the first 400"):
        assert len(dt.fit(water(500)).clip) == 400


def test_a_large_clip_is_fitted_at_a_stated_scale(monkeypatch):
    monkeypatch.setattr(budget, "MAX_STORED_PIXELS", 10 * 14)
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


@pytest.mark.clips
def test_chickens_that_never_return_are_replayed_and_the_sea_among_rocks_is_new():
    assert type(dt.fit(footage("chickens_grass.mp4"))) is dt.VideoTexture
    assert type(dt.fit(dt.stabilise(footage("sea_rocks.mp4")[120:]))) is dt.PatchTexture


@pytest.mark.slow
@pytest.mark.parametrize("option", [{"temperature": 0}, {"layout": "auto"}, {"blend": None}])
@pytest.mark.parametrize("make", [flag, pond, lambda: flashing(60, times=(30, 31))])
def test_giving_a_default_changes_nothing(make, option):
    given, plain = (dt.fit(make(), **options) for options in (option, {}))
    assert describe(given) == describe(plain)
    assert torch.equal(*(x.sample(4, generator=seeded()) for x in (given, plain)))


def test_an_option_of_the_chosen_method_keeps_the_effects():
    model = dt.fit(flashing(60, times=(30, 31)), patch_size=8)
    assert [type(effect).__name__ for effect in model.effects] == ["Relight"]


def test_python_fits_as_much_as_a_command_reads(monkeypatch):
    monkeypatch.setattr(fitting, "check_video", lambda *_, **__: None)
    monkeypatch.setattr(fitting, "fit_clip", lambda clip, _: SimpleNamespace(model=clip.video))
    video = torch.zeros(()).expand(100, 3, 1080, 1920)
    assert dt.fit(video) is video


def test_a_batch_is_fitted_without_its_own_transients():
    clips = torch.stack([crossing(40), crossing(40).flip(-2)])
    model = dt.fit(clips, "videotexture", exclude=dt.functional.transient_mask(clips))
    assert redness(clips).max() > 0.9
    assert redness(model.clip).max() < 0.3

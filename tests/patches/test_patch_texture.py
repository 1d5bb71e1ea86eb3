"""The patch model's behaviour beyond the shared contract, and the effect of each of its steps."""

from itertools import islice, pairwise

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.device import backend
from tests.support import (
    TEXTURES,
    correlation,
    footage,
    pond,
    real_clip,
    ring,
    seeded,
    shore,
    water,
)
from torchdt import metrics
from torchdt.datasets import SyntheticClips
from torchdt.patches.transport import descriptors
from torchdt.transforms import Resynthesis

every_layout = pytest.mark.parametrize("layout", ["free", "rows", "fixed"])


def fire(frames=60, size=(48, 48)):
    return dt.examples.fire(frames, size, generator=seeded())


def sparks():
    """Bright flames on black: a strongly non-Gaussian clip."""
    return (4 * fire(60, (64, 64)) - 2.2).clamp(0, 1)


def sources(model, size=None, frames=96, n=None):
    """The centres of the chosen patches, `(layers, n, y, x, 3)`."""
    plan = model.plan(size, frames=frames, n=n, generator=seeded())
    return torch.stack([layer.centres[:, 0, ..., 0, :] for layer in plan._layers])


@pytest.mark.parametrize(
    ("make", "layout"),
    [(fire, "free"), (shore, "rows"), (pond, "fixed"), (lambda: water(1), "free")],
)
def test_the_layout_is_measured(make, layout):
    assert dt.PatchTexture.fit(make()).layout == layout


@pytest.mark.parametrize(
    ("layout", "size"), [("free", (50, 70)), ("rows", (32, 70)), ("fixed", (32, 40))]
)
def test_a_layout_keeps_what_it_pins_and_moves_the_rest(layout, size):
    plan = dt.PatchTexture.fit(water(40, (32, 40)), layout=layout).plan(size, generator=seeded())
    coordinates = torch.stack(torch.meshgrid(torch.arange(32.0), torch.arange(40.0), indexing="ij"))
    shown = plan(coordinates.expand(40, -1, -1, -1))
    assert shown.shape == (40, 2, *size)
    for dim, pinned in enumerate((layout != "free", layout == "fixed")):
        own = torch.arange(size[dim]).view(-1, *[1] * (1 - dim))
        error = (shown[:, dim] - own).abs()
        assert error.max() < 1e-3 if pinned else error.mean() > 3


@every_layout
def test_a_plan_renders_the_sample_of_its_seed_from_floats_or_bytes(layout):
    clips = (torch.stack([water(30), water(30, seed=1)]) * 255).byte()
    model = dt.PatchTexture.fit(clips / 255, layout=layout)
    plan = model.plan(frames=17, n=3, generator=seeded())
    assert_close(plan(model.clip), model.sample(17, n=3, generator=seeded()))
    assert_close(plan(clips), plan(model.clip), atol=1e-5, rtol=0)
    assert plan(clips[0, :, :1]).shape == (3, 2, 17, 1, 20, 28)
    with pytest.raises(ValueError, match="exemplar's frame size"):
        plan(clips[..., :20])


def test_a_plan_accepts_the_same_aligned_videos_as_a_quilts_plan():
    clip = water(30)
    plan = dt.fit(clip).plan((24, 40), generator=seeded())
    assert torch.equal(plan(clip[:1]), plan(clip[:1].expand(30, -1, -1, -1)))
    assert torch.equal(plan(torch.stack([clip, clip.flip(0)]))[1], plan(clip.flip(0)))
    still = dt.PatchTexture.fit(clip[:1]).plan((24, 40), generator=seeded())
    assert torch.equal(still(clip[:3])[2:], still(clip[2:3]))


@every_layout
@pytest.mark.parametrize("frames", [7, 13, 50])
def test_a_loop_of_any_length_closes_in_every_layout(layout, frames):
    clip = water(60, (32, 32))
    loops = dt.PatchTexture.fit(clip, layout=layout).sample(
        frames, n=6, loop=True, generator=seeded()
    )
    assert 0.7 < metrics.seam(loops).mean() < 1.4
    assert metrics.jump(torch.cat([loops, loops], 1), clip).max() < 1.4


@pytest.mark.parametrize("axis", ["height", "width"])
def test_free_frames_tile_at_any_size(axis):
    videos = dt.PatchTexture.fit(fire()).sample(20, (61, 83), n=4, generator=seeded())
    assert 0.7 < metrics.seam(videos, axis).mean() < 1.4


def test_an_enlarged_texture_is_faithful_and_new_and_shows_no_grid():
    clip = fire(100, (64, 64))
    model = dt.PatchTexture.fit(clip)
    video = model.sample(96, (192, 192), generator=seeded())
    assert 0.9 < metrics.sharpness(video, clip) < 1.1
    assert 0.85 < metrics.motion(video, clip) < 1.15
    assert metrics.originality(video, clip) > 0.7
    assert metrics.repetition(video, clip) < 0.08
    # Averaged over all blocks, a pixel's detail must not depend on its position in the block.
    detail = video.diff(dim=-1, append=video[..., :1]).square().mean((0, 1, 2))
    folded = detail.view(-1, model.stride).mean(0).sqrt()
    assert folded.max() / folded.min() < 1.15


@every_layout
def test_the_output_does_not_pulse_with_the_period(layout):
    model = dt.PatchTexture.fit(water(60, (64, 64)), layout=layout, patch_frames=16)
    video = model.sample(20 * model.period + 1, n=2, generator=seeded())
    for energy in (video.diff(dim=1).square(), video[:, 1:].diff(dim=-1).square()):
        folded = energy.mean((0, 2, 3, 4)).view(-1, model.period).mean(0).sqrt()
        assert folded.max() / folded.min() < 1.03


def test_no_cell_repeats_its_recent_frames_or_duplicates_a_neighbour():
    model = dt.PatchTexture.fit(sparks(), layout="fixed", patch_frames=8)
    back = model.period - sources(model)[..., 0].diff(dim=0)
    assert not ((back > model.period / 2) & (back <= 2 * model.period)).any()
    chosen = sources(dt.PatchTexture.fit(sparks(), layout="free"), (128, 128))
    assert (chosen.diff(dim=3) == 0).all(-1).float().mean() < 1e-3


def test_dual_potentials_spread_the_choice_over_the_clips_patches():
    model = dt.PatchTexture.fit(sparks(), layout="free")
    grid, _ = model._layers(model._request(None, (96, 96), 16, False, seeded(), None))
    guide = descriptors.as_patches(*islice(model._guide(grid, 16, False, seeded(5)), 2), grid)
    catalogue = model._catalogue(grid)
    patches, potentials = (x.flatten(0, -2) for x in catalogue(catalogue.shortlist()))
    distances = torch.cdist(guide.flatten(-4).flatten(0, -2), patches).square()
    # The probability that two cells choose the same patch.
    with_potentials, without = (
        (x.argmin(1).bincount() / len(x)).square().sum()
        for x in (distances + potentials, distances)
    )
    assert with_potentials < without / 1.25

    def first_energy(model):
        centres = model.plan((96, 96), frames=1, n=16, generator=seeded())._layers[0].centres
        return catalogue(centres)[0].square().mean()

    no_potentials = dt.PatchTexture.fit(sparks(), layout="free")
    no_potentials.prices.zero_()
    wanted = model.blocks.square().mean()
    assert abs(first_energy(model) - wanted) < abs(first_energy(no_potentials) - wanted) / 2


def test_fire_on_black_drifts_to_neither_all_fire_nor_all_black():
    clip = sparks()
    video = dt.PatchTexture.fit(clip, layout="free").sample(200, (96, 96), generator=seeded())
    assert 0.85 < video[-100:].mean() / clip.mean() < 1.15
    assert 0.85 < metrics.motion(video[-100:], clip) < 1.15


def test_the_output_follows_its_ar_sample():
    model = dt.PatchTexture.fit(fire())
    grid, layers = model._layers(model._request(None, (96, 96), None, False, seeded(), None))
    guide = [
        descriptors.as_patches(*pair, grid)
        for pair in islice(pairwise(model._guide(grid, 1, False, seeded())), 10)
    ]
    chosen = [model._catalogue(grid)(layer.centres)[0] for layer in islice(layers, 10)]
    assert correlation(torch.stack(guide), torch.stack(chosen)) > 0.25
    # The guide has the clip's large shapes: unlike white noise, its adjacent blocks are correlated.
    brightness = torch.stack(guide)[..., -1]
    assert all(correlation(*brightness.unbind(dim)) > 0.15 for dim in (-3, -2))


def test_slow_and_broad_clips_get_long_and_large_patches():
    fast = torch.rand(120, 3, 160, 160)
    slow = torch.nn.functional.interpolate(
        fast[:20, :, :8, :8].transpose(0, 1)[None], (120, 160, 160), mode="trilinear"
    )[0].transpose(0, 1)
    fast, slow = (dt.PatchTexture.fit(clip, layout="fixed") for clip in (fast, slow))
    assert slow.period > 1.5 * fast.period
    assert slow.stride > 1.5 * fast.stride


@pytest.mark.parametrize("shape", [(1, 3, 20, 28), (2, 1, 2, 3), (3, 2, 1, 9), (5, 3, 7, 5)])
@every_layout
def test_defaults_adapt_to_a_clip_too_small_or_short_for_a_patch(shape, layout):
    clip = torch.rand(shape)
    model = dt.PatchTexture.fit(clip, layout=layout)
    for video in (model.sample(9), model.sample(9, loop=True), model.plan(frames=9)(clip)):
        assert video.shape == (9, *shape[1:])
        assert clip.min() <= video.min() < video.max() <= clip.max()
        assert (video == video[0]).all() == (len(clip) == 1)
    assert model.project(torch.rand(4, *shape[1:])).shape == (4, *shape[1:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "columns"}, "one of auto, free, rows, fixed"),
        ({"patch_size": 21}, "at most 20"),
        ({"patch_frames": 13}, "at most 12"),
        ({"temperature": -1}, "zero or positive"),
    ],
)
def test_an_impossible_option_is_refused_with_its_limit(options, message):
    with pytest.raises(ValueError, match=message):
        dt.PatchTexture.fit(water(), **options)


def test_a_drawn_ring_becomes_a_ring_of_moving_fire():
    clip, guide = fire(100, (64, 64)), ring(128).expand(24, 3, -1, -1)
    video = dt.PatchTexture.fit(clip).project(guide, generator=seeded())
    assert video.shape == guide.shape
    assert correlation(video.mean((0, 1)), ring(128)) > 0.7
    assert 0.6 < metrics.motion(video, clip) < 1.4


@every_layout
def test_projecting_the_clip_itself_reproduces_it_without_a_time_lag(layout):
    clip = fire()
    video = dt.PatchTexture.fit(clip, layout=layout).project(clip, generator=seeded())
    matches = [correlation(video[10:50], clip[10 + lag : 50 + lag]) for lag in (-4, 0, 4)]
    assert matches[1] == max(matches) > 0.5


def test_a_guide_may_be_a_batch_and_is_refused_with_other_channels_or_sizes():
    model = dt.PatchTexture.fit(water(), layout="rows")
    assert model.project(torch.rand(2, 5, 3, 20, 50)).shape == (2, 5, 3, 20, 50)
    with pytest.raises(ValueError, match="the clip's 3 channel"):
        model.project(torch.rand(5, 1, 20, 28))
    with pytest.raises(ValueError, match="20 pixels high only"):
        model.project(torch.rand(5, 3, 21, 28))


def test_above_temperature_zero_the_gradient_to_the_guide_matches_a_finite_difference():
    clip = water(12, (16, 16)).double()
    guide = (
        (0.5 * water(5, (16, 16), seed=1) + 0.1 * torch.rand(5, 3, 16, 16))
        .double()
        .requires_grad_()
    )
    assert not dt.PatchTexture.fit(clip).project(guide).requires_grad
    model, direction = dt.PatchTexture.fit(clip, temperature=0.2), torch.randn_like(guide)

    def loss(guide):
        return model.project(guide, generator=seeded()).square().mean()

    slope = (torch.autograd.grad(loss(guide), guide)[0] * direction).sum()
    assert slope != 0
    difference = (loss(guide + 1e-7 * direction) - loss(guide - 1e-7 * direction)) / 2e-7
    assert_close(slope, difference, rtol=1e-3, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["rows", "fixed"])
@pytest.mark.parametrize("loop", [False, True])
def test_pinned_layouts_read_no_value_back_from_another_device(layout, loop, simulated):
    model = dt.PatchTexture.fit(water(), layout=layout, temperature=0.1).to(simulated)
    model.sample(1)  # it caches the guide's filters
    with backend.using() as seen:
        assert model.sample(9, loop=loop, generator=seeded()).device == simulated
    assert seen.reads == []


def test_training_pipelines_get_new_clips_of_a_scene():
    clip = pond()
    assert metrics.novelty(Resynthesis("patch")(clip), clip) > 1
    first, second = (video for video, _ in SyntheticClips([dt.fit(clip)], 16, length=2, seed=0))
    assert (first - second)[..., :30, :30].std() > clip[..., :30, :30].std(0).mean()
    assert_close(first[..., 32:, :], clip[:16, :, 32:])


def check_metrics(video, clip):
    assert 0.9 < metrics.sharpness(video, clip) < 1.1
    assert 0.85 < metrics.motion(video, clip) < 1.15
    assert metrics.jump(video, clip) <= 1.3


@pytest.mark.slow
@pytest.mark.clips
@pytest.mark.parametrize("name", TEXTURES)
def test_real_textures_keep_their_metrics_when_enlarged(name):
    clip = real_clip(name, 176)
    factor = 3 if clip.shape[-1] < 100 else 1.5
    size = [round(factor * side) for side in clip.shape[-2:]]
    video = dt.PatchTexture.fit(clip).sample(200, size, loop=True, generator=seeded())
    check_metrics(video, clip)
    assert metrics.originality(video, clip) >= 0.7
    assert metrics.repetition(video, clip) <= 0.08
    assert all(0.7 < metrics.seam(video, axis) < 1.4 for axis in ("time", "height", "width"))


@pytest.mark.slow
@pytest.mark.clips
@pytest.mark.parametrize(
    "name",
    [
        *("campfire_night.mp4", "waterfall_pool.mp4", "smoke_plume_black.mp4"),
        *("boiling.avi", "candle", "flag.avi", "flame.mpg"),
    ],
)
def test_real_scenes_keep_their_metrics(name):
    clip = footage(name) if name.endswith(".mp4") else real_clip(name, 176)
    video = dt.PatchTexture.fit(clip, layout="fixed").sample(250, generator=seeded())
    check_metrics(video, clip)
    assert metrics.novelty(video, clip) > 0.3

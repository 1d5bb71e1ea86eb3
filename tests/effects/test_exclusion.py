"""`exclude=` and `transient_mask`."""

import pytest
import torch

import torchdt as dt
from tests.support import (
    METHODS,
    TEXTURES,
    crossing,
    data,
    redness,
    seeded,
    valley,
    water,
    with_disc,
)
from torchdt import metrics
from torchdt.analysis.clip import Clip
from torchdt.auto.exclusion import without
from torchdt.functional import transient_mask

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")


@pytest.mark.parametrize("method", METHODS)
def test_excluded_pixels_are_never_read(method):
    clip, hole = water(20, (32, 40)), torch.zeros(20, 32, 40, dtype=torch.bool)
    hole[4:9, 5:15, 5:20] = hole[:, 22:27, 28:34] = hole[12] = True
    videos = [
        dt.fit(clip.masked_fill(hole[:, None], value), method, exclude=hole).sample(
            8, generator=seeded()
        )
        for value in (1, torch.nan)
    ]
    assert torch.equal(*videos)


@pytest.mark.parametrize("size", [(48, 64), (250, 333)])
def test_what_stands_behind_a_moving_hole_is_revealed_exactly(size):
    ground = valley(1, size).expand(30, -1, -1, -1)
    clip = with_disc(ground, torch.arange(30) * size[1] / 40, 15, radius=size[0] // 6)
    hole = (clip != ground).any(1)
    clip = clip.masked_fill(hole[:, None], torch.nan).requires_grad_()
    clean = without(Clip(clip), hole).video
    assert (clean - ground).abs().max() < 1e-6
    gradient = torch.autograd.grad(clean.sum(), clip)[0]
    assert gradient.sum() == pytest.approx(clip.numel(), rel=1e-4)
    assert not gradient[:, 0][hole].any()


def test_revealed_water_moves_and_does_not_jump():
    clip = water(80, (72, 96))
    clean = without(Clip(crossing()), (crossing() != clip).any(1)).video
    band = (..., slice(22, 38), slice(None))
    assert 0.85 < metrics.motion(clean[band], clip[band]) < 1.25
    assert metrics.jump(clean[band], clip[band]) < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0.5, 1.2, 2.5, 5])
def test_a_disc_that_crosses_the_frame_is_gone(speed):
    clip = crossing(speed=speed)
    before = clip.clone()
    video = dt.fit(clip, exclude="auto").sample(120, loop=True, generator=seeded())
    assert redness(video).max() < 0.05
    assert 0.8 < metrics.motion(video, water(80, (72, 96))) < 1.2
    assert torch.equal(clip, before)


def test_the_mask_covers_the_disc_and_little_else_in_each_clip_of_a_batch():
    found = transient_mask(torch.stack([crossing(), water(80, (72, 96))]))
    disc = redness(crossing()) > 0.1
    assert found[0][disc].float().mean() > 0.99
    assert found[0].sum() < 2.5 * disc.sum()
    assert not found[1].any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["water", "fire", "waves"])
def test_generated_textures_hold_nothing_transient(name):
    for seed in range(3):
        clip = getattr(dt.examples, name)(generator=seeded(seed))
        assert transient_mask(clip).float().mean() <= 0.02


@pytest.mark.parametrize("seed", range(3))
def test_steam_over_a_static_view_is_not_transient(seed):
    steam = dt.examples.smoke(80, (64, 48), generator=seeded(seed))[:, 3:]
    clip = valley(1, (96, 128)).repeat(80, 1, 1, 1) / 2 + 0.1
    clip[..., 16:80, 40:88].lerp_(torch.ones(()), (3 * steam).clamp_max(1))
    assert (clip - clip.median(0).values).abs().max() > 0.3
    assert not transient_mask(clip).any()


def test_dense_traffic_leaves_the_empty_road():
    road = clip = valley(1, (72, 96)).expand(96, -1, -1, -1)
    for lane, speed in ((16, 2), (36, 2.5), (56, 3)):
        for start in range(-300, 96, 48):
            clip = with_disc(clip, start + lane / 2 + speed * torch.arange(96), lane, 6)
    assert (dt.complete(clip, transient_mask(clip)) - road).abs().max() < 0.05


@pytest.mark.clips
def test_the_boat_is_found():
    found = transient_mask(dt.read_video(data("scenes/boats.mp4")))
    boat = dt.read_video(data("scenes/boats_mask.mp4"))[:, 0] > 0.5
    assert (found & boat).sum() / boat.sum() >= 0.9
    assert (found & boat).sum() / (found | boat).sum() >= 0.5


@pytest.mark.clips
def test_small_vivid_cars_do_not_hide_a_boat_that_is_seen_briefly():
    found = transient_mask(dt.read_video(data("scenes/boats.mp4"), frames=100))
    boat = dt.read_video(data("scenes/boats_mask.mp4"), frames=100)[:, 0] > 0.5
    assert (found & boat).sum() / boat.sum() >= 0.9


@pytest.mark.clips
@pytest.mark.parametrize("name", TEXTURES)
def test_real_textures_hold_nothing_transient(name):
    assert transient_mask(dt.read_video(data(f"textures/{name}"))).float().mean() <= 0.02


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        (torch.ones(20, 28, dtype=torch.bool), "covers the whole of every frame"),
        (torch.ones(5, 20, 28, dtype=torch.bool), "exclude must have shape"),
        (torch.zeros(20, 28), "exclude must be a boolean"),
        ("boat", 'or "auto"'),
    ],
)
def test_a_bad_exclusion_is_refused(exclude, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dt.fit(water(), exclude=exclude)

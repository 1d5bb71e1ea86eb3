"""Solid objects and changes of light stay whole under `auto`."""

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import bobbing, crossing, flashing, redness, seeded, valley, water, with_disc
from torchdt import metrics


def ghost_area(video):
    """The most pixels in any frame that the disc covers in part."""
    return ((redness(video) > 0.1) & (redness(video) < 0.8)).sum((1, 2)).max()


def is_new(video, clip, columns=slice(12)):
    return metrics.originality(video[..., columns], clip[..., columns]) > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("loop", [None, 40, 100, 250])
def test_a_bobbing_disc_keeps_its_area_and_has_no_ghost_while_the_water_is_new(loop):
    clip = bobbing()
    video = dt.fit(clip).sample(loop or 250, loop=bool(loop), generator=seeded())
    areas = redness(video).sum((1, 2)) / redness(clip).sum((1, 2)).mean()
    assert 0.9 < areas.min() <= areas.max() < 1.1
    assert ghost_area(video) < 2 * ghost_area(clip)
    heights = (redness(video).sum(2) * torch.arange(72)).sum(1) / redness(video).sum((1, 2))
    assert heights.std() > 2.5
    assert is_new(video, clip)


def test_plain_patches_would_tear_that_disc():
    video = dt.fit(bobbing(), "patch", layout="fixed").sample(100, generator=seeded())
    assert ghost_area(video) > 2 * ghost_area(bobbing())


def test_a_disc_that_crosses_is_whole_or_absent():
    video = dt.fit(crossing()).sample(200, loop=True, generator=seeded())
    assert redness(video).sum((1, 2)).max() < 1.05 * redness(crossing()).sum((1, 2)).max()
    assert ghost_area(video) < 1.5 * ghost_area(crossing())


@pytest.mark.parametrize("mask", [None, torch.ones(72, 96).tril(60)])
def test_a_disc_that_never_returns_moves_whole_and_dissolves_once(mask):
    clip = with_disc(water(80, (72, 96)), 40 + torch.arange(80) / 2, 30)
    video = dt.fit(clip, mask=mask).sample(60, loop=True, generator=seeded())
    assert metrics.frozen(video, clip) < 0.15
    is_ghostly = torch.stack([ghost_area(frame[None]) > 2 * ghost_area(clip) for frame in video])
    assert (is_ghostly & ~is_ghostly.roll(1)).sum() <= 1
    assert is_ghostly.float().mean() < 0.3


def test_a_region_plays_once_in_a_loop_that_the_clip_can_fill():
    clip = bobbing(160)
    box = dt.fit(clip).sample(92, loop=True, generator=seeded())[..., 24:48, 38:58].flatten(1)
    assert torch.pdist(box).min() > 0.2 * box.diff(dim=0).norm(dim=1).min()


def test_a_bird_of_the_waters_own_colour_has_one_head():
    grey = 0.5 + 0.3 * (torch.rand(121, 1, 72, 96, generator=seeded()) - 0.5)
    grey = torch.nn.functional.avg_pool2d(grey[1:] + grey[:-1], 3, 1, 1, False, False) / 2
    body = with_disc(grey.expand(-1, 3, -1, -1), 48, 46, 12, [0.5] * 3)
    poses = torch.tensor([41, 55, 41, 55]).repeat_interleave(30)
    clip = with_disc(body, poses, 30, 6, [0.5] * 3)
    assert not dt.functional.transient_mask(clip).any()

    def frames_with_two_heads(model):
        video = model.sample(300, generator=seeded())
        heads = [video[:, 0, 27:34, x - 3 : x + 4].flatten(1).std(1) < 0.008 for x in (41, 55)]
        return int((heads[0] & heads[1]).sum())

    assert frames_with_two_heads(dt.fit(clip, "patch", layout="fixed")) > 0
    assert frames_with_two_heads(dt.fit(clip)) == 0


def test_something_that_stands_in_a_texture_stays_where_it_is():
    clip = with_disc(water(60, (72, 96)), 30, 30, 6, (0.1, 0.4, 0.55))
    assert_close(dt.fit(clip).sample(9)[..., 28:32, 28:32], clip[:9, :, 28:32, 28:32])


def test_a_batch_has_regions_of_its_own_for_each_clip_and_passes_gradients(tmp_path):
    clips = torch.stack([valley(100, (72, 96)), bobbing()]).requires_grad_()
    model = dt.fit(clips)
    video = model.sample(30, n=2, generator=seeded())
    assert ghost_area(video[0, 1]) < 2 * ghost_area(bobbing())
    assert not model[0].replay.weights.any()
    assert torch.autograd.grad(video[:, 1, ..., 36, 48].sum(), clips)[0][1].any()
    dt.save(model, tmp_path / "m.safetensors")
    again = dt.load(tmp_path / "m.safetensors")
    with torch.no_grad():
        assert torch.equal(*(x.sample(30, n=2, generator=seeded()) for x in (again, model)))
    assert (again.source.layout, again.clip.shape) == ("fixed", clips.shape)


def brightened(video, clip):
    """Which cells of a 4×4 grid are lit by a flash, ``(T, 16)``."""
    cells, usual = (torch.nn.functional.adaptive_avg_pool2d(x.mean(1), 4) for x in (video, clip))
    return (cells > usual.median(0).values + 0.11).flatten(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frames", "loop"), [(1000, False), (1000, True), (250, True), (100, True)]
)
def test_one_flash_in_250_frames_stays_whole_and_that_rare(frames, loop):
    clip = flashing()
    video = dt.fit(clip).sample(frames, loop=loop, generator=seeded())
    lit = brightened(video, clip)
    assert torch.equal(lit.any(1), lit.all(1))
    assert lit.all(1).sum() == 2 * (frames // 250)
    assert is_new(video[~lit.any(1)][..., 32:, :], clip[..., 32:, :], slice(None))


def test_a_strobe_stays_whole_at_its_rate():
    clip = flashing(96, times=[t for t in range(96) if t % 6 > 3])
    lit = brightened(dt.fit(clip).sample(120, generator=seeded()), clip)
    assert ((lit.sum(1) <= 1) | (lit.sum(1) >= 15)).all()  # a wave may tip one cell
    assert (lit.sum(1) > 8).float().mean() == pytest.approx(1 / 3, abs=0.03)


def test_a_fade_to_black_does_not_reach_the_loop():
    clip = valley(100, (48, 64)) * torch.linspace(3, 0, 100).clamp_max(1).view(-1, 1, 1, 1)
    rocks = dt.fit(clip).sample(150, loop=True, generator=seeded())[..., :24, :]
    assert (rocks - clip[0, :, :24]).abs().mean((1, 2, 3)).max() < 0.03

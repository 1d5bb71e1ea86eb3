import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import TEXTURES, data, real_clip, seeded, valley, water, with_disc
from torchdt import metrics


def masks():
    t, y, x = torch.meshgrid(*map(torch.arange, (12, 32, 40)), indexing="ij")
    return {
        "fixed disc": ((y - 16) ** 2 + (x - 20) ** 2 < 40)[0],
        "moving disc": (y - 16) ** 2 + (x - 3 * t) ** 2 < 40,
        "corner": (y < 9) & (x < 12),
        "whole frames": (t > 4) & (t < 7),
        "scattered": torch.rand(12, 32, 40, generator=seeded()) < 0.5,
        "all but a pixel": t + y + x > 0,
    }


both = pytest.mark.parametrize("method", ["patches", "blocks"])


@both
@pytest.mark.parametrize("kind", masks())
def test_known_pixels_stay_and_masked_ones_are_never_read(kind, method):
    clip, mask = water(12, (32, 40)), masks()[kind]
    hole = mask.unsqueeze(-3).expand_as(clip)
    damaged = clip.masked_fill(hole, torch.nan).requires_grad_()
    filled = dt.complete(damaged, mask, method=method, generator=seeded())
    assert torch.equal(filled[~hole], clip[~hole])
    assert torch.equal(filled, dt.complete(clip, mask, method=method, generator=seeded()))
    assert (filled - clip)[hole].abs().mean() < 0.2
    (gradient,) = torch.autograd.grad(filled[hole].sum(), damaged)
    assert gradient[hole].abs().max() == 0
    assert gradient.sum() == pytest.approx(hole.sum().item(), rel=1e-3)


def test_a_periodic_pattern_is_restored_and_extended_exactly_in_a_batch():
    whole = torch.rand(2, 4, 3, 5, 5).tile(12, 12)
    mask = torch.zeros(40, 50, dtype=torch.bool)
    mask[12:25, 20:31] = True
    filled = dt.complete(whole[..., 10:50, 5:55], mask, size=(60, 60), block=12)
    assert_close(filled, whole, atol=1e-4, rtol=0)


@both
def test_a_passing_object_is_replaced_by_the_background_from_other_times(method):
    scene, mask = torch.rand(1, 3, 32, 64).expand(30, -1, -1, -1), torch.zeros(30, 32, 64).bool()
    for t in range(30):
        mask[t, 10:16, 2 * t : 2 * t + 5] = True
    assert_close(dt.complete(scene * ~mask[:, None], mask, method=method), scene, atol=1e-4, rtol=0)


@pytest.mark.parametrize("options", [{"method": "patches"}, {"method": "blocks", "block": 12}])
def test_each_clip_of_a_batch_is_filled_by_its_own_transient_mask(options):
    ground = valley(1, (48, 64)).expand(30, -1, -1, -1)
    clips = torch.stack(
        [with_disc(ground, 2 * torch.arange(30), y, 4, [1.0] * 3) for y in (12, 36)]
    )
    masks = dt.functional.transient_mask(clips)
    assert not (masks[0] & masks[1]).any()
    filled, generator = dt.complete(clips, masks, generator=seeded(), **options), seeded()
    for clip, mask, result in zip(clips, masks, filled, strict=True):
        assert torch.equal(result, dt.complete(clip, mask, generator=generator, **options))
        assert (result - ground).square().sum() < (clip - ground).square().sum() / 2


def test_a_batch_of_masks_is_checked_clip_by_clip():
    clips, masks = torch.stack([water(6)] * 2), torch.zeros(2, 6, 20, 28, dtype=torch.bool)
    with pytest.raises(ValueError, match=r"or \(2, 6, 20, 28\) to match"):
        dt.complete(clips, masks[:1])
    masks[1, ..., :14] = True
    with pytest.raises(ValueError, match="wholly inside the hole"):
        dt.complete(clips, masks, sample_from=masks[1, 0])
    masks[1] = True
    with pytest.raises(ValueError, match="covers the whole video"):
        dt.complete(clips, masks)


@both
def test_a_hole_that_opens_and_closes_shows_no_cut(method):
    clip, mask = water(40, (64, 64)), torch.zeros(40, 64, 64, dtype=torch.bool)
    mask[10:30, 16:48, 16:48] = True
    assert (
        metrics.jump(
            dt.complete(clip, mask, method=method)[..., 16:48, 16:48], clip[..., 16:48, 16:48]
        )
        < 1.4
    )


def test_nothing_to_fill_returns_the_input_on_its_device():
    clip, mask = water(), torch.zeros(20, 28, dtype=torch.bool)
    with torch.device("meta"):
        assert torch.equal(dt.complete(clip, mask), clip)
        assert dt.complete(clip, size=(24, 30)).isfinite().all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"mask": torch.ones(20, 28).bool()}, ValueError, "covers the whole video"),
        ({"mask": torch.ones(28, 20).bool()}, ValueError, r"shape \(20, 28\) or"),
        ({"mask": torch.ones(20, 28)}, TypeError, "boolean"),
        ({"size": (10, 40)}, ValueError, "at least the video's 28x20"),
        ({"match": "colour"}, ValueError, "match must be one of"),
        ({"block": 30}, ValueError, "at most 20"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        dt.complete(water(), **options)


@pytest.mark.clips
@both
@pytest.mark.parametrize("name", TEXTURES)
def test_a_filled_hole_in_a_real_texture_keeps_its_sharpness_and_motion(name, method):
    clip = real_clip(name, 256)[:100]
    middle = (..., *(slice(n // 3, 2 * n // 3) for n in clip.shape[-2:]))
    mask = torch.zeros(clip.shape[-2:], dtype=torch.bool)
    mask[middle] = True
    filled = dt.complete(clip, mask, method=method)
    assert 0.75 < metrics.sharpness(filled[middle], clip[middle]) < 1.25
    assert 0.7 < metrics.motion(filled[middle], clip[middle]) < 1.3


@pytest.mark.clips
@both
def test_the_white_boat_is_replaced_by_water(method):
    clip = real_clip("boats.mp4")
    mask = dt.read_video(data("scenes/boats_mask.mp4"), size=clip.shape[-2:]).mean(1) > 0.5
    red, filled = clip[:, 0], dt.complete(clip, mask, method=method)[:, 0]
    sea = red[:10][mask.any(0).expand(10, -1, -1)].mean()
    assert abs(filled[mask].mean() - sea) < 0.3 * abs(red[mask].mean() - sea)


@pytest.mark.parametrize("match", ["pixels", "lbp", "codes"])
def test_lbp_top_finds_a_pattern_at_another_brightness_where_pixels_cannot(match):
    pattern = 0.05 * torch.rand(6, 1, 6, 6)
    clip = 0.1 + 0.05 * torch.rand(6, 1, 36, 72)
    clip[..., :18, :18] = 0.1 + pattern.tile(3, 3)
    clip[..., 12:, 36:] = 0.8 + pattern.tile(4, 6)
    mask = torch.zeros(36, 72, dtype=torch.bool)
    mask[3:15, 3:15] = True
    error = (dt.complete(clip, mask, block=18, match=match) - clip)[..., mask].abs().mean()
    assert (error < 0.002) == (match != "pixels")


@pytest.mark.parametrize("match", ["pixels", "both"])
def test_lbp_top_finds_a_copy_that_is_as_far_as_noise_in_pixels(match):
    pattern, clip = torch.rand(6, 1, 6, 6) / 2, torch.rand(6, 1, 36, 72) / 2
    clip[..., :18, :18] = pattern.tile(3, 3)
    # Two independent values differ by √2 standard deviations, in RMS.
    clip[..., 12:, 36:] = pattern.tile(4, 6) + 2**0.5 * pattern.std()
    mask = torch.zeros(36, 72, dtype=torch.bool)
    mask[3:15, 3:15] = True
    error = (dt.complete(clip, mask, block=18, match=match) - clip)[..., mask].abs().mean()
    assert (error < 0.02) == (match == "both")

"""The default method of `complete`. `test_completion.py` has what both methods share."""

import pytest
import torch
from kornia.filters import box_blur
from torch.testing import assert_close

import torchdt as dt
from tests.support import (
    SCENES,
    TEXTURES,
    real_clip,
    redness,
    seeded,
    shore,
    valley,
    water,
    with_disc,
)
from torchdt import metrics
from torchdt.ops.morphology import dilate
from torchdt.patches.fill import shift_map, stream
from torchdt.patches.fill.collage import Collage
from torchdt.patches.fill.stream import Fill, sampled_times


def ninths(size):
    """Three boxes of a ninth of the frame: in the middle, at the lower left and the upper right."""
    for y, x in ((1 / 3, 1 / 3), (0.58, 0.1), (0.1, 0.58)):
        top, left = round(y * size[0]), round(x * size[1])
        yield slice(top, top + size[0] // 3), slice(left, left + size[1] // 3)


def mask_of(box, size):
    mask = torch.zeros(size, dtype=torch.bool)
    mask[box] = True
    return mask


def hole_metrics(filled, clip, box):
    filled, mask = filled.clamp(0, 1), mask_of(box, clip.shape[-2:])

    def rim(video):
        steps = [video.diff(dim=dim)[..., mask.diff(dim=dim)] for dim in (-2, -1)]
        return torch.cat(steps, -1).square().mean().sqrt() + 1e-6

    def bins(video, where):
        levels = (video[..., where] * 16).long().clamp(0, 15)
        return (levels * 16 ** torch.arange(video.shape[1]).view(-1, 1)).sum(1).flatten()

    return {
        "rim": rim(filled) / rim(clip),
        "sharpness": metrics.sharpness(filled[..., *box], clip[..., *box]),
        "motion": metrics.motion(filled[..., *box], clip[..., *box]),
        "foreign": 1 - torch.isin(bins(filled, mask), bins(clip, dilate(mask, 24))).float().mean(),
    }


def median_factors(clips):
    """How far rim, sharpness and motion are off, in the median hole; the worst foreign colour."""
    results = [
        list(
            hole_metrics(
                dt.complete(clip, mask_of(box, clip.shape[-2:]), generator=seeded()), clip, box
            ).values()
        )
        for clip in clips
        for box in ninths(clip.shape[-2:])
    ]
    results = torch.tensor(results)
    return *results[:, :3].log().abs().median(0).values.exp().tolist(), float(results[:, 3].max())


def test_a_hole_has_no_outline_and_keeps_its_sharpness_and_motion():
    fire = dt.examples.fire(24, (72, 96), generator=seeded())
    rim, sharpness, motion, _ = median_factors([water(24, (72, 96)), fire])
    assert rim <= 1.2
    assert sharpness <= 1.2
    assert motion <= 1.35


@pytest.mark.clips
def test_the_median_real_hole_is_in_band():
    clips = (real_clip(name)[:40] for name in TEXTURES + SCENES)
    rim, sharpness, motion, foreign = median_factors(clips)
    assert rim <= 1.2
    assert sharpness <= 1.2
    assert motion <= 1.35
    assert foreign <= 0.02  # a floor: at this small size, the candle and the flag miss 0.5%


@pytest.mark.clips
def test_a_hole_in_a_flag_gets_no_new_hues():
    assert median_factors([real_clip("flag.avi", 294)[:40]])[3] <= 0.005


def test_a_distant_colour_is_not_pasted_in():
    clip = water(12, (72, 160)).mean(1, keepdim=True).repeat(1, 3, 1, 1)
    clip[:, 0, :, 110:] += 0.1
    box = slice(20, 52), slice(30, 80)
    assert hole_metrics(dt.complete(clip, mask_of(box, (72, 160))), clip, box)["foreign"] <= 0.005


def test_dual_potentials_keep_one_patch_from_being_cloned(monkeypatch):
    clip = water(16, (96, 96))
    mask = mask_of((slice(20, 76), slice(20, 76)), (96, 96))

    def largest_use():
        samples = [(clip[time], mask) for time in sampled_times(16)]
        collage = Fill(mask[None], samples, list, None, 0, seeded()).parts[0].collage
        shifts, needed, _, stride = collage.shift_map
        centres = needed.nonzero() * stride + shifts[needed]
        return (torch.cdist(*[centres.float()] * 2) < stride / 2).sum(1).float().mean()

    with_potentials = largest_use()
    monkeypatch.setattr(shift_map, "fit_potentials", lambda catalogue, *_: catalogue.potentials)
    assert with_potentials < 0.9 * largest_use()


@pytest.mark.parametrize("size", [(20, 27), (61, 83), (100, 97)])
def test_patches_come_from_inside_the_frame_and_outside_the_hole(size):
    clip, mask = water(2, size), torch.zeros(size, dtype=torch.bool)
    mask[: size[0] // 3, : size[1] // 2] = mask[-size[0] // 3 :, -size[1] // 3 :] = True
    collage = Collage(clip[None] * ~mask, ~mask, mask, ~mask, seeded())
    shifts, needed, corner, stride = collage.shift_map
    hole, covered = mask[collage.box], torch.zeros_like(mask[collage.box])
    pixels = torch.ones_like(hole).nonzero()
    for cell in needed.nonzero():
        offsets = pixels - torch.tensor(corner) - stride * cell
        shown = pixels[((offsets >= -stride) & (offsets < stride)).all(1)]
        sources = shown + shifts[*cell]
        assert ((sources >= 0) & (sources < torch.tensor(hole.shape))).all()
        assert not hole[*sources.T].any()
        covered[*shown.T] = True
    assert covered[hole].all()


def test_a_taller_and_wider_frame_has_no_sky_below_a_thin_strip_of_land():
    clip = water(4, (120, 160)) / 4
    clip[..., :92, :] += 0.7
    wide = dt.complete(clip, size=(170, 230), generator=seeded())
    assert wide[..., 125:, :].max() < 0.45 < wide[..., :110, :].min()


def test_a_shore_runs_on_through_a_hole():
    clip = shore(16, (72, 96))
    filled = dt.complete(clip, mask_of((slice(12, 40), slice(30, 66)), (72, 96)))
    assert (filled - clip)[..., :22, :].abs().max() < 0.1
    assert filled[:, 0, 27:40, 30:66].mean((0, 2)).max() < 0.3


def test_a_wider_frame_keeps_its_horizon_and_its_sky():
    clip = shore(16, (72, 96))
    wide = dt.complete(clip, size=(72, 144), generator=seeded())
    assert (wide[..., :23, :] - clip[..., :23, :1]).abs().max() < 0.08
    assert wide[:, 0, 26:].mean(0).max() < 0.45
    assert 1 / 1.35 < metrics.motion(wide[..., 26:, :20], clip[..., 26:, :]) < 1.35


@pytest.mark.parametrize("size", [(48, 64), (250, 333)])
def test_a_tight_mask_leaves_no_ghost_inside_it(size):
    ground = valley(1, size).expand(30, -1, -1, -1)
    disc = with_disc(0 * ground, torch.arange(30) * size[1] / 40, 20, size[0] // 6, [1.0] * 3)
    cover = box_blur(disc, 3)
    mask = cover[:, 0] > 0.5
    filled = dt.complete(ground.lerp(torch.ones(()), cover), mask)
    assert (filled - ground).abs().amax(1)[mask].mean() < 0.005


def test_a_moving_hole_in_water_does_not_flicker():
    clip = water(60, (64, 96))
    mask = with_disc(0 * clip, 10 + 1.2 * torch.arange(60), 32, 12)[:, 0] > 0
    steps = [
        video.diff(dim=0).square().mean(1) * mask[1:] for video in (dt.complete(clip, mask), clip)
    ]
    ours, own = (step.sum((1, 2)).sqrt() for step in steps)
    assert 0.75 < ours.mean() / own.mean() < 1.35
    assert ours.max() < 1.5 * own.max()


def test_sample_from_says_where_to_copy_from():
    clip = water(12, (64, 128))
    clip[:, 0, :, 96:] += 0.5
    mask = mask_of((slice(8, 56), slice(16, 64)), (64, 128))
    reddish = mask_of((slice(None), slice(96, None)), (64, 128))
    usual, told = (
        dt.complete(clip, mask, sample_from=x)[:, 0, 22:42, 30:50] for x in (None, reddish)
    )
    assert usual.mean() < 0.25 < 0.5 < told.mean()


def test_only_the_frames_within_the_lags_are_held():
    clip = water(200, (24, 32))
    holes = with_disc(0 * clip, torch.arange(200) % 32, 12, 3)[:, 0] > 0
    read = []

    def frames():
        for time in range(200):
            read.append(time)
            yield clip[time], holes[time]

    fill = Fill(holes, [(clip[t], holes[t]) for t in sampled_times(200)], frames, None, 15, None)
    read.clear()
    held = max(len(read) - time for time, _ in enumerate(fill))
    assert held <= 16 + 15 + 12  # a chunk, the lag, and fades


def streamed(clip, holes, max_lag):
    masked = list(zip(clip.masked_fill(holes[:, None], torch.nan), holes, strict=True))
    samples = [masked[time] for time in sampled_times(len(clip))]
    return torch.stack(list(Fill(holes, samples, masked.copy, None, max_lag, seeded())))


def parked(frames=40):
    """A grey wall with a dark door, and a hole over the door in all but the last frames."""
    clip, holes = torch.full((frames, 3, 64, 96), 0.7), torch.zeros(frames, 64, 96).bool()
    clip[..., 22:42, 38:58], holes[:-3, 20:44, 36:60] = 0.2, True
    return clip, holes


def test_a_static_background_is_taken_from_beyond_the_lags():
    clip, holes = parked()
    assert_close(streamed(clip, holes, max_lag=4), clip, atol=1e-3, rtol=0)


def test_moving_water_is_not_taken_from_the_plate():
    clip, holes = water(40, (64, 96)), parked()[1].flip(0)
    holes[:12] = False
    box = (slice(20, None), ..., slice(22, 42), slice(38, 58))
    assert metrics.motion(streamed(clip, holes, max_lag=4)[box], clip[box]) > 0.7


def test_a_fill_that_is_worse_than_the_plain_background_falls_back(monkeypatch):
    clip, holes = parked()
    clip += 0.05 * torch.randn(clip.shape, generator=seeded())  # so it is not static

    def door():
        return streamed(clip, holes, max_lag=4)[:20, :, 24:40, 40:56].mean()

    with pytest.warns(UserWarning, match="differ from what other frames show"):
        assert door() == pytest.approx(0.2, abs=0.05)
    monkeypatch.setattr(stream, "fault_of", lambda *_: None)
    assert door() > 0.6


def test_a_fill_with_foreign_colours_falls_back(monkeypatch):
    """A hole covers most of a grey strip, beyond whose narrow margins all is red."""
    clip = 0.5 + 0.02 * torch.randn(2, 3, 520, 720, generator=seeded())
    mask = mask_of((slice(None), slice(200, 520)), (520, 720))
    clip[:, 0, ~dilate(mask, 30)] += 0.4

    def reddened():
        return (redness(dt.complete(clip, mask, generator=seeded()))[:, mask] > 0.1).float().mean()

    with pytest.warns(UserWarning, match="colours that its surroundings lack"):
        assert reddened() < 0.005
    monkeypatch.setattr(stream, "fault_of", lambda *_: None)
    assert reddened() > 0.2


def test_the_papers_options_select_its_method():
    clip, mask = water(6), mask_of((slice(8, 12), slice(8, 14)), (20, 28))
    expected = dt.complete(clip, mask, method="blocks", generator=seeded())
    for options in ({"match": "pixels"}, {"tolerance": 0.02}):
        assert_close(dt.complete(clip, mask, generator=seeded(), **options), expected)
    assert not torch.equal(dt.complete(clip, mask, generator=seeded()), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_from": torch.zeros(20, 28).bool()}, "is empty"),
        ({"sample_from": torch.ones(28, 20).bool()}, r"shape \(20, 28\)"),
        ({"sample_from": mask_of((slice(9, 11),) * 2, (20, 28))}, "wholly inside the hole"),
        ({"sample_from": torch.ones(20, 28)}, "boolean"),
        ({"sample_from": torch.ones(20, 28).bool(), "block": 8}, "not of blocks"),
        ({"method": "patches", "block": 8}, "`block` is an option of `method` blocks"),
        ({"method": "magic"}, "method must be one of"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dt.complete(water(), mask_of((slice(8, 12),) * 2, (20, 28)), **options)

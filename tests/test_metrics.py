import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

from tests.support import seeded, sliding, water
from torchdt import metrics


def pixels_as_features(output, exemplar):
    return metrics.feature_distance(output, exemplar, lambda images: images)


IDEALS = {
    metrics.sharpness: 1,
    metrics.motion: 1,
    metrics.jump: 1,
    metrics.patch_distance: 0,
    pixels_as_features: 0,
}


@pytest.mark.parametrize("metric", IDEALS)
@pytest.mark.parametrize("clip", [water(), torch.full((5, 3, 12, 12), 0.5)])
def test_a_clip_is_ideal_against_itself_even_if_flat(metric, clip):
    assert metric(clip, clip) == pytest.approx(IDEALS[metric], abs=1e-5)


@pytest.mark.parametrize("metric", [*IDEALS, metrics.novelty])
def test_a_batch_gives_the_results_of_its_items(metric):
    outputs, exemplars = torch.rand(2, 2, 6, 3, 12, 14)
    expected = torch.stack([metric(*pair) for pair in zip(outputs, exemplars, strict=True)])
    assert_close(metric(outputs, exemplars), expected)
    assert_close(metric(outputs, exemplars[1])[1], expected[1])


@pytest.mark.parametrize("metric", [metrics.sharpness, metrics.motion, metrics.jump])
def test_half_the_contrast_halves_the_metric_and_values_are_clamped(metric):
    assert metric(water() / 2, water()) == pytest.approx(0.5)
    assert metric(water() + 1, water()) == 0


def test_a_ramp_has_the_seam_and_jump_of_its_slope():
    ramp = torch.linspace(0, 1, 11).view(-1, 1, 1, 1).expand(11, 1, 6, 6)
    assert metrics.seam(ramp) == pytest.approx(10)
    assert metrics.seam(ramp.transpose(0, 3), "width") == pytest.approx(10)
    assert metrics.seam(ramp, "height") == 1
    assert metrics.jump(ramp[[0, 1, 2, 7, 8]], ramp) == pytest.approx(5)


def test_drift_gives_the_direction():
    clip = sliding()
    drifts = metrics.drift(torch.stack([clip, clip.flip(0), clip.mT]))
    assert_close(drifts, torch.tensor([[1.0, 0], [-1, 0], [0, 1]]), atol=0.2, rtol=0)


@pytest.mark.slow
def test_patch_distance_ignores_brightness_and_scales_with_contrast():
    clip = water() / 2
    assert metrics.patch_distance(clip + 0.25, clip) < 1e-5
    assert metrics.patch_distance(clip * 1.5, clip) == pytest.approx(0.5, rel=1e-4)


@pytest.mark.slow
def test_patch_distance_sees_reversed_motion():
    clip, other = sliding(size=(96, 96)), sliding(size=(96, 96), seed=1)
    assert metrics.patch_distance(other.flip(0), clip) > 3 * metrics.patch_distance(other, clip)


def test_novelty_is_zero_for_replay_and_counts_in_non_zero_steps():
    levels = torch.tensor([0.0, 0, 0, 0, 0.2, 0.2, 0.4]).view(-1, 1, 1, 1).expand(-1, 1, 6, 6)
    assert metrics.novelty(levels.flip(0), levels) == 0
    assert metrics.novelty(levels + 0.05, levels) == pytest.approx(0.25)


def test_feature_distance_agrees_with_scipy():
    output, exemplar = torch.rand(2, 8, 3, 10, 10, dtype=torch.float64)
    output = output.square().cumsum(1) / 3
    x, y = (v[..., 2:-2, 2:-2].transpose(0, 1).flatten(1).numpy() for v in (output, exemplar))
    a, b = np.cov(x, bias=True), np.cov(y, bias=True)
    squared = ((x.mean(1) - y.mean(1)) ** 2).sum() + np.trace(a + b - 2 * scipy.linalg.sqrtm(a @ b))
    assert pixels_as_features(output, exemplar) == pytest.approx(squared / np.trace(b))


def test_mismatched_videos_are_refused():
    with pytest.raises(ValueError, match="same channels"):
        metrics.sharpness(water(), water()[:, :1])
    with pytest.raises(ValueError, match="frames of one size"):
        metrics.novelty(water(), water(size=(8, 8)))
    with pytest.raises(ValueError, match="output has 1 frame"):
        metrics.motion(water(1), water())


def test_originality_is_zero_for_a_shifted_replay_and_near_one_for_new_footage():
    clip, other = water(60, (40, 48)), water(60, (40, 48), seed=1)
    assert metrics.originality(clip[7:40, :, 5:, :-9], clip) == 0
    assert 0.9 < metrics.originality(other, clip) < 1.4
    assert metrics.originality(torch.stack([clip, other]), clip).shape == (2,)


def test_originality_equals_a_search_of_every_window():
    clip, window = torch.rand(8, 1, 6, 10).double(), torch.rand(4, 1, 3, 5).double()
    windows = clip[:, 0].unfold(0, 4, 1).unfold(1, 3, 1).unfold(2, 5, 1)
    nearest = (windows - window[:, 0]).square().mean((3, 4, 5)).min().sqrt()
    expected = nearest / clip.var(0, correction=0).mean().sqrt()
    assert metrics.originality(window, clip) == pytest.approx(expected.item())


def test_repetition_is_the_fraction_of_the_frame_that_is_a_copy():
    clip = torch.rand(8, 1, 64, 64)
    half_copied = torch.cat([clip, torch.rand(8, 1, 64, 128), clip], -1)
    assert metrics.repetition(clip.repeat(1, 1, 2, 2), clip) > 0.95
    assert metrics.repetition(half_copied, clip) == pytest.approx(0.25, abs=0.02)
    assert metrics.repetition(clip, clip) < 0.03
    assert metrics.repetition(torch.full_like(clip, 0.3), clip) == 0


def test_steadiness_is_one_for_a_still_image_and_one_over_root_n_for_n_unrelated_frames():
    noise = torch.rand(25, 3, 64, 64)
    assert metrics.steadiness(noise[:1].expand(9, -1, -1, -1)) == pytest.approx(1)
    assert metrics.steadiness(noise) == pytest.approx(1 / 5, abs=0.01)


def test_frozen_is_the_share_of_the_motion_in_the_cells_that_stand_still():
    clip = 0.5 + 0.1 * torch.randn(60, 3, 16, 32, generator=seeded())
    clip[..., 16:] = 0.5 + (clip[..., 16:] - 0.5) / 2  # a quarter of the left half's energy
    held, calmer = clip.clone(), 0.5 + (clip - 0.5) / 2
    held[..., 16:] = held[:1, ..., 16:]
    videos = torch.stack([clip.flip(0), calmer, held])
    assert_close(metrics.frozen(videos, clip), torch.tensor([0, 0, 0.2]), atol=0.01, rtol=0)
    assert metrics.frozen(held, 0.5 + (clip - 0.5) / 20) == 0  # under three levels is no motion


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_foreign_colour_matches_a_search_over_the_cells(channels):
    exemplar = 0.2 + 0.3 * torch.rand(2, channels, 3, 3, generator=seeded())
    output = 0.8 * torch.rand(2, 3, channels, 10, 10, generator=seeded(1))
    known, cells = ((16 * x[..., :3, :, :]).floor().movedim(-3, -1) for x in (exemplar, output))
    gaps = (cells.unsqueeze(-2) - known.flatten(0, 2)).abs().amax(-1).amin(-1)
    expected = 10_000 * (gaps > 1).float().mean((2, 3)).amax(1)
    assert_close(metrics.foreign_colour(output, exemplar), expected)
    assert metrics.foreign_colour((255 * exemplar).byte(), exemplar) == 0

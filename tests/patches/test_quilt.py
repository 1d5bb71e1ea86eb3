import math
from itertools import product

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import TEXTURES, overlap_mismatch, real_clip, seeded, water
from torchdt import metrics
from torchdt.functional import lbp_top
from torchdt.ops.seams import cut
from torchdt.patches.matching import CRITERIA, choose, cues_of, equalise_spread

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")


def test_choice_is_uniform_among_the_blocks_within_tolerance():
    distances = torch.tensor([3.0, 1.05, 1.2, 1, 1.09]).expand(9000, -1)
    frequencies = choose(distances, 0.1, torch.rand(len(distances), 1)).bincount(minlength=5) / 9000
    assert_close(frequencies, torch.tensor([0, 1, 0, 1, 1]) / 3, atol=0.02, rtol=0)


def test_features_preserve_the_distances_between_full_length_strips():
    clip = water(40, (40, 40))
    true, projected = (
        torch.pdist(x.movedim(-1, 0).flatten(1)) for x in (clip, cues_of(clip, "pixels"))
    )
    assert (projected / true).std() < 0.06 * (projected / true).mean()


def test_cut_is_the_cheapest_connected_path():
    mismatch = torch.rand(6, 3)
    paths = (torch.tensor(p) for p in product(range(3), repeat=6))
    best = min(
        (p for p in paths if p.diff().abs().max() <= 1), key=lambda p: mismatch[range(6), p].sum()
    )
    assert_close(cut(mismatch), ((torch.arange(3) - best[:, None]).sign() + 1) / 2)


@pytest.mark.parametrize("match", CRITERIA)
@pytest.mark.parametrize("seam", ["feather", "cut"])
@pytest.mark.parametrize("tileable", [False, True])
def test_a_periodic_pattern_is_continued_exactly(match, seam, tileable):
    still = torch.rand(1, 3, 5, 5).tile(10, 10)
    model = dt.Quilt.fit(still, block=24, match=match, seam=seam, tileable=tileable)
    (image,) = model.sample(1, (70, 85))
    assert_close(image, image[:, :5, :5].tile(14, 17))


@pytest.mark.parametrize("seam", ["feather", "cut"])
@pytest.mark.parametrize("tileable", [False, True])
@pytest.mark.parametrize("overlap", [0, 2, 5])
def test_weights_sum_to_one_at_any_size(seam, tileable, overlap):
    clips = torch.stack([water(), water(seed=1)])
    model = dt.Quilt.fit(clips, block=10, overlap=overlap, seam=seam, tileable=tileable)
    for size in ((1, 3), (9, 10), (11, 16), (37, 24)):
        plan = model.plan(size, n=3)
        assert_close(plan.weights.sum(-1), torch.ones(3, 2, *size))
        assert plan.weights.min() >= 0
        # Source columns are consecutive within a block, so no block crosses the exemplar's edge.
        steps = (plan.sources[..., 0] % 28).diff()
        assert (steps != 1).sum(-1).max() <= math.ceil(size[1] / (10 - overlap))


@pytest.mark.parametrize("seam", ["feather", "cut"])
def test_tileable_output_has_no_seam(seam):
    videos = dt.Quilt.fit(water(12, (48, 48)), tileable=True, seam=seam).sample(6, (70, 90), n=4)
    for axis in ("height", "width"):
        assert 0.7 < metrics.seam(videos, axis).mean() < 1.4


def test_plan_renders_the_sample_and_an_aligned_video():
    still = water(1)
    model = dt.Quilt.fit(still)
    plan, video = (
        model.plan((30, 40), generator=seeded()),
        model.sample(3, (30, 40), generator=seeded()),
    )
    assert_close(plan(still).expand_as(video), video)
    assert_close(plan(1 - still[:, :1]), 1 - video[:1, :1])


def test_temperature_softens_the_choice_with_true_gradients():
    def sample(clip, temperature):
        return dt.Quilt.fit(clip, block=6, temperature=temperature).sample(
            2, (14, 14), generator=seeded()
        )

    clip = torch.rand(6, 2, 10, 10, dtype=torch.float64, requires_grad=True)
    assert_close(sample(clip, 1e-6), sample(clip, 0))
    assert sample(clip, 1).std() < 0.9 * sample(clip, 0).std()
    assert torch.autograd.gradcheck(lambda x: sample(x, 0.1), (clip,), fast_mode=True)


def test_block_follows_the_size_of_the_features():
    fine, coarse = torch.rand(2, 1, 96, 96), water(2, (96, 96)).cumsum(-1)
    assert dt.Quilt.fit(fine).block == 32
    assert (dt.Quilt.fit(coarse).block, dt.Quilt.fit(coarse).overlap) == (48, 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 21}, "block must be at most 20"),
        ({"block": 10, "overlap": 6}, "overlap must be at most 5"),
        ({"match": "colour"}, "match must be one of"),
        ({"temperature": -1}, "temperature must be zero or positive"),
    ],
)
def test_impossible_options_give_the_limit(options, message):
    with pytest.raises(ValueError, match=message):
        dt.Quilt.fit(water(), **options)


@pytest.mark.clips
@pytest.mark.parametrize("name", TEXTURES)
def test_real_textures_keep_their_metrics(name):
    clip = real_clip(name)
    video = dt.Quilt.fit(clip).sample(2 * len(clip), [2 * n for n in clip.shape[-2:]], loop=True)
    assert 0.85 < metrics.sharpness(video, clip) < 1.15
    assert 0.85 < metrics.motion(video, clip) < 1.15
    assert metrics.jump(video, clip) < 1.3
    assert metrics.seam(video) < 1.5


def test_a_still_is_matched_on_its_own_pixels():
    (image,) = water(1)
    pixels, cues = (
        torch.pdist(x.flatten(1).T) for x in (image, dt.Quilt.fit(image[None], match="pixels").cues)
    )
    assert_close(cues / cues.mean(), pixels / pixels.mean(), atol=1e-4, rtol=1e-4)


def test_equalising_gives_distances_the_same_spread_and_keeps_their_order():
    scores = torch.randn(4000)
    scaled = equalise_spread(torch.stack([1 + 0.02 * scores, 1 + 0.15 * scores]))
    assert_close(scaled.std(1), torch.full((2,), 0.35), atol=0.04, rtol=0)
    assert scaled[:, scores.argsort()].diff().min() >= 0


def gains_over_chance(clip, block):
    def mismatch(**options):
        size = [4 * block] * 2
        plan = dt.Quilt.fit(clip, block=block, **options).plan(size, n=6, generator=seeded())
        return overlap_mismatch(plan, clip)

    chance = mismatch(tolerance=1e9)
    return {match: 1 - mismatch(match=match) / chance for match in CRITERIA}


def test_every_criterion_matches_better_than_chance():
    gains = gains_over_chance(water(16, (64, 80)), 24)
    assert min(gains.values()) > gains["pixels"] / 2 > 0.1


@pytest.mark.clips
@pytest.mark.parametrize("name", ["seawave.avi", "flag.avi"])
def test_lbp_top_gains_half_of_what_pixels_gain_on_real_clips(name):
    gains = gains_over_chance(real_clip(name, 176)[:150], 48)
    assert min(gains.values()) > gains["pixels"] / 2 > 0.1


@pytest.mark.parametrize("match", CRITERIA)
def test_lbp_top_features_are_invariant_to_the_gain_of_a_channel(match):
    clip = (water(16, (40, 48)) * 255).round() / 256
    # A gain per channel preserves the order of pixels, and powers of two add no rounding error.
    cues = (
        dt.Quilt.fit(x, block=16, match=match).cues[-48:]
        for x in (clip, clip * torch.tensor([4, 1, 0.25]).view(3, 1, 1))
    )
    assert torch.equal(*cues) == (match != "pixels")


@pytest.mark.parametrize("match", ["lbp", "codes"])
def test_features_preserve_bit_and_code_distances_given_enough_planes(match):
    clip = torch.rand(2, 1, 10, 12)
    codes = lbp_top(clip).flatten(0, 2).flatten(1).long()
    if match == "lbp":
        codes = torch.cat([codes // 2**bit % 2 for bit in range(8)])
    exact, found = (torch.pdist(x.flatten(1).T.float()) for x in (codes, cues_of(clip, match)))
    assert_close(found / found.mean(), exact / exact.mean(), atol=1e-3, rtol=0)


def test_pixels_and_lbp_top_have_equal_weight_in_the_default_quilt():
    model = dt.Quilt.fit(water(20, (40, 48)), block=16)
    before = model.plan((64, 64), generator=seeded()).sources
    model.cues = torch.cat(model.cues.chunk(2)[::-1])
    assert torch.equal(model.plan((64, 64), generator=seeded()).sources, before)

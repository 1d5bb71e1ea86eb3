from functools import lru_cache

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import SCENES, TEXTURES, assert_in_band, real_clip, seeded, sliding, water
from torchdt import metrics
from torchdt._core.description import tensors_of
from torchdt.latent import LLE, LinearDynamics
from torchdt.latent.lle import moving_means

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")

CLASSES = [dt.MPPCATexture, dt.LLETexture, dt.LDSTexture]


@pytest.mark.parametrize("cls", CLASSES)
def test_a_sequence_is_fitted_as_flat_frames_are(cls):
    clips = torch.stack([water(), water(seed=1)])
    models = cls.fit_sequence(clips.flatten(2)), cls.fit(clips)
    flat, video = (model.sample(20, n=3, generator=seeded()) for model in models)
    assert torch.equal(flat, video.flatten(3))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("lds", {"basis": "hosvd"}),
        ("lds", {"closed_loop": True}),
        ("lds", {"order": 3}),
        ("lle", {"affine": True}),
        ("lle", {"closed_loop": True}),
        ("mppca", {"compact": False, "components": 5}),
    ],
)
def test_each_variant_loops_saves_and_passes_gradients(method, options, tmp_path):
    clip = water(60).requires_grad_()
    model = dt.fit(clip, method, **options)
    dt.save(model, tmp_path / "model.safetensors")
    loops, again = (
        m.sample(50, n=8, loop=True, generator=seeded())
        for m in (model, dt.load(tmp_path / "model.safetensors"))
    )
    assert torch.equal(loops, again)
    assert 0.7 < metrics.seam(loops).mean() < 1.4
    assert 0 < torch.autograd.grad(loops.square().mean(), clip)[0].abs().max() < torch.inf


@pytest.mark.parametrize("cls", CLASSES)
def test_gradients_are_finite_where_all_eigenvalues_repeat(cls):
    values = torch.eye(16, requires_grad=True)
    assert (
        torch.autograd.grad(cls.fit_sequence(values).sample(20).square().sum(), values)[0]
        .isfinite()
        .all()
    )


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("lds", {"dimensions": 24}, "dimensions must be at most 23"),
        ("lds", {"order": 24}, "order must be at most 23"),
        ("lds", {"basis": "hosvd", "ranks": (3, 21, 5)}, "at most 20"),
        ("lle", {"neighbours": 24}, "neighbours must be at most 23"),
        ("lle", {"dimensions": 24}, "dimensions must be at most 23"),
        ("mppca", {"components": 25}, "components must be at most 24"),
        ("mppca", {"window_width": 0}, "window_width must be positive"),
    ],
)
def test_an_impossible_option_gives_the_limit(method, options, message):
    with pytest.raises(ValueError, match=message):
        dt.fit(water(), method, **options)


def test_a_random_embedding_loses_the_clips_motion():
    clip = sliding(90)
    model = dt.LLETexture.fit(clip, blend=1)
    assert metrics.drift(model.sample(400))[0] > 0.2

    def shuffled(values):
        embedding = LLE.fit(values, decoding_neighbours=3)
        embedding.states = embedding.states[torch.randperm(len(values))]
        return embedding

    other = dt.LatentTexture.fit(clip, embedding=shuffled, dynamics=LinearDynamics.fit)
    assert metrics.motion(other.sample(400), model.sample(400)) > 1.5


def test_lle_replays_the_clip_only_in_a_closed_loop():
    clip = water(270, (32, 32))[::3]
    open_loop, closed = (dt.fit(clip, "lle", closed_loop=on).sample(300) for on in (False, True))
    assert metrics.originality(closed, clip) < 0.3 < 0.6 < metrics.originality(open_loop, clip)


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("count", [1, 2, 7])
def test_moving_means_wrap_around_a_loop_and_otherwise_pad_with_the_first_frame(loop, count):
    items = torch.rand(count, 2)
    times = torch.arange(count).unsqueeze(1) + torch.arange(4)
    expected = items[times % count if loop else (times - 3).relu()].mean(1)
    assert_close(torch.cat(list(moving_means(iter(items.split(2)), 4, loop))), expected)


def test_the_compact_form_is_smaller_than_its_clip_and_takes_its_dimensions_from_it():
    def size_and_motion(clip, **options):
        model = dt.MPPCATexture.fit(clip, **options)
        rebuilt = model.embedding.decode(model.embedding.states).view_as(clip)
        return sum(x.numel() for x in model.buffers()) / clip.numel(), metrics.motion(rebuilt, clip)

    clip = torch.rand(153, 1, 48, 48).unfold(0, 4, 1).mean(-1)
    (size, motion), (_, fixed) = size_and_motion(clip), size_and_motion(clip, dimensions=20)
    assert size < 1
    assert fixed < 0.75 < 0.85 < motion


@pytest.mark.parametrize("part", ["colouring", "states"])
def test_a_released_state_dict_keeps_a_number_of_neighbours_that_was_given(part):
    closed = part == "states"
    state = tensors_of(dt.LLETexture.fit(water(), closed_loop=closed))
    for given, expected in ((None, 8), (3, 3)):
        model = dt.LLETexture.fit(water(), decoding_neighbours=given)
        with pytest.warns(UserWarning, match="from torchdt 0.1"):
            model.load_state_dict(state)
        assert (model.embedding.neighbours, model.embedding.blend) == (expected, 1)
        assert f"dynamics.{part}" in model.state_dict()


@lru_cache(1)
def real_sample(method, name):
    clip = real_clip(name)
    return dt.fit(clip, method).sample(1000, generator=seeded()), clip


RANGES = {
    "mppca": {
        "sharpness": (0.85, 1.15),
        "motion": (0.75, 1.25),
        "jump": (0, 1.5),
        "novelty": (0.1, 1),
    },
    "lds": {"sharpness": (0.8, 1.2), "motion": (0.7, 1.3), "jump": (0, 1.5)},
    "lle": {
        "sharpness": (0.75, 1.2),
        "motion": (0.55, 1.4),
        "jump": (0, 2),
        "originality": (0.6, 9),
    },
}
RANGES["mppca"]["originality"] = 0.3, 9


@pytest.mark.slow
@pytest.mark.clips
@pytest.mark.parametrize(
    ("method", "name", "metric"),
    [
        (method, name, metric)
        for method, ranges in RANGES.items()
        for name in [*SCENES, *(TEXTURES if method == "mppca" else ["seawave.avi"])]
        for metric in ranges
    ],
)
def test_metrics_on_real_clips_stay_in_range(method, name, metric):
    video, clip = real_sample(method, name)
    for part in (video, video[-200:]) if metric in ("sharpness", "motion") else (video,):
        assert_in_band(getattr(metrics, metric)(part, clip), RANGES[method][metric])


def test_compact_mppca_keeps_the_motion_of_a_fine_texture_with_a_few_odd_frames():
    clip = torch.rand(90, 1, 24, 24, generator=seeded())
    clip[30], clip[60] = 2 * clip[30], -clip[60]  # k-means would give each a component of its own
    embedding = dt.MPPCATexture.fit(clip).embedding
    assert metrics.motion(embedding.decode(embedding.states).view_as(clip), clip) > 0.9


@pytest.mark.clips
def test_schwarzs_criterion_selects_different_orders_for_real_clips():
    orders = {dt.fit(real_clip(name), "lds").dynamics.order for name in SCENES}
    assert min(orders) == 1 < max(orders)

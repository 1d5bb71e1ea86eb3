import pytest
import torch

import torchdt as dt
from tests.support import SCENES, real_clip, seeded, water
from torchdt import metrics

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
        ("lle", {"closed_loop": False, "affine": True}),
        ("mppca", {"compact": True, "components": 5}),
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


@pytest.mark.clips
@pytest.mark.parametrize("name", [*SCENES, "seawave.avi"])
@pytest.mark.parametrize(
    ("method", "sharpness", "motion", "jump"),
    [
        ("mppca", (0.85, 1.15), (0.75, 1.25), 1.5),
        ("lds", (0.8, 1.2), (0.7, 1.3), 1.5),
        ("lle", (0.75, 1.2), (0.55, 1.4), 2),
    ],
)
def test_real_clips_keep_their_figures(name, method, sharpness, motion, jump):
    clip = real_clip(name)
    video = dt.fit(clip, method).sample(1000)
    for part in (video, video[-200:]):
        assert sharpness[0] < metrics.sharpness(part, clip) < sharpness[1]
        assert motion[0] < metrics.motion(part, clip) < motion[1]
    assert metrics.jump(video, clip) < jump
    assert method != "mppca" or 0.1 < metrics.novelty(video, clip) < 1

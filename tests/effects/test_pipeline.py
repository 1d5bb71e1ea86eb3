"""Models that are built from others: their parameters, their storage and their limits."""

import json
import threading

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn
from torch.testing import assert_close

import torchdt as dt
from tests.release.record import disc
from tests.support import bobbing, flashing, plume, seeded, sliding, water
from torchdt._core.cache import CACHES, MAX_CACHED_RESULTS
from torchdt.texture import Texture

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")


def patches(clip):
    return dt.PatchTexture.fit(clip, layout="free")


W, F, D = (
    patches(clip) for clip in (water(), dt.examples.fire(24, (20, 28)), torch.rand(4, 3, 8, 8))
)


def draw(model, frames=6, **options):
    return model.sample(frames, generator=seeded(1), **options)


def reloaded(model, folder):
    dt.save(model, folder / "model.safetensors", overwrite=True)
    return dt.load(folder / "model.safetensors")


@pytest.mark.parametrize("trainable", [False, True])
def test_a_model_may_be_used_twice_in_a_mix(tmp_path, trainable):
    first = W.trainable() if trainable else W
    mosaic = dt.mosaic([first, F, first], torch.rand(3, 20, 30))
    for twin in (reloaded(mosaic, tmp_path), dt.stack([mosaic, mosaic])[1]):
        assert_close(draw(twin), draw(mosaic))
    clips = [x for name, x in mosaic.trainable().named_parameters() if name.endswith("clip")]
    assert len({x.data_ptr() for x in clips}) == len(clips) == 3 - trainable


@pytest.mark.parametrize("trainable", [False, True])
def test_a_mix_of_one_model_twice_adopts_the_state_of_two(trainable):
    dummy = D.trainable() if trainable else D
    receiver, mix = dt.mix([dummy, dummy.steered(zoom=2)], [1, 1]), dt.mix([W, F], [1, 2])
    receiver.load_state_dict(mix.state_dict())
    assert_close(draw(receiver), draw(mix))
    assert D.frame_shape == (3, 8, 8)


def test_a_trainable_model_that_is_used_twice_stays_one_when_it_resumes():
    shared = W.trainable()
    mix = dt.mix([shared, F, shared], [1, 1, 1])
    mix.load_state_dict(mix.state_dict())
    assert mix.model0 is mix.model2 is shared


@pytest.mark.parametrize(("saved", "own"), [(3, 2), (2, 3)])
def test_a_mix_adopts_another_number_of_models(saved, own):
    mix = dt.mix([W, F, dt.ARTexture.fit(water())][:saved], [1] * saved)
    receiver = dt.mix([D] * own, [1] * own)
    receiver.load_state_dict(mix.state_dict())
    assert torch.equal(draw(receiver), draw(mix))


@pytest.mark.parametrize("method", ["ar", "spot", "quilt", "lds"])
def test_a_pipeline_adopts_the_state_of_a_plain_model(method):
    model, receiver = dt.fit(water(), method), nn.Sequential(D.steered(zoom=2))
    receiver.load_state_dict(nn.Sequential(model).state_dict())
    assert torch.equal(draw(receiver[0]), draw(model))


@pytest.mark.parametrize("receiver", ["patch", "spot"])
@pytest.mark.parametrize(
    "saved", [W.steered(zoom=2), dt.fit(water(), "ar"), dt.fit(water(), "lds")]
)
def test_the_state_of_another_class_is_refused_with_the_remedy(receiver, saved):
    with pytest.raises(RuntimeError, match=r"dt\.save and dt\.load"):
        dt.fit(water(), receiver).load_state_dict(saved.state_dict())


def test_a_partial_state_leaves_the_rest_of_a_pipeline_alone():
    model = W.steered(zoom=2)
    model.load_state_dict({"steering.zoom": torch.tensor(3.0)}, strict=False)
    model.load_state_dict({"unrelated": torch.ones(1)}, strict=False)
    with pytest.raises(RuntimeError, match="do not match"):
        model.load_state_dict({"clip": W.clip}, strict=False)
    assert torch.equal(draw(model), draw(W.steered(zoom=3)))


def test_an_option_of_the_source_cannot_be_set_on_its_pipeline():
    with pytest.raises(AttributeError, match=r"set it on model\.source"):
        W.steered(zoom=2).temperature = 2.0


def test_repeated_steering_is_one_steering(tmp_path):
    model = W
    for _ in range(100):
        model = model.steered(angle=0.1, zoom=1.001)
    assert len(model.effects) == 1
    once = W.steered(angle=10, zoom=1.001**100)
    assert_close(draw(reloaded(model, tmp_path)), draw(once), atol=1e-3, rtol=0)


def test_a_later_steering_turns_and_scales_an_earlier_drift():
    drifting = dt.VideoTexture.fit(sliding(2)[:1].expand(8, -1, -1, -1)).steered(drift=(0.25, 0))
    model = drifting.steered(angle=90, zoom=2, speed=3, drift=(1, 0))
    assert_close(model.steering.drift, torch.tensor([1, -1.5]))
    live = drifting.steered(angle=nn.Parameter(torch.tensor(90.0)), zoom=2, speed=3, drift=(1, 0))
    assert_close(*(dt.metrics.drift(draw(x, 4).detach()) for x in (model, live)), atol=0.15, rtol=0)


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    model = D
    for depth in range(1, 41):
        model = dt.mix([model, D], [1, 1]).steered(zoom=2)
        if depth == 16:
            assert reloaded(model, tmp_path).frame_shape == D.frame_shape
    with pytest.raises(ValueError, match="could not be loaded again"):
        dt.save(model, tmp_path / "deep.safetensors")
    assert not (tmp_path / "deep.safetensors").exists()


def fitted(method):
    return dt.fit(water(), method) if method != "flow" else dt.fit(water(1), "flow", flow=(1, 0))


@pytest.mark.parametrize("method", ["patch", "ar", "spot", "flow", "lds"])
@pytest.mark.parametrize(("name", "truth"), [("zoom", 1.06), ("speed", 1.1), ("contrast", 0.8)])
def test_a_parameter_as_a_control_trains_in_an_ordinary_loop(method, name, truth):
    plain, control = fitted(method), nn.Parameter(torch.tensor(1.01))
    model, target = plain.steered(**{name: control}), draw(plain.steered(**{name: truth}), 3)
    assert [*map(id, model.parameters())] == [id(control)]
    optimiser = torch.optim.Adam(model.parameters(), abs(truth - 1) / 8)
    for _ in range(6):
        optimiser.zero_grad()
        (draw(model, 3) - target).square().mean().backward()
        optimiser.step()
    assert abs(control - truth) < abs(1 - truth) / 2
    assert_close(draw(model), draw(plain.steered(**{name: control.item()})), atol=1e-4, rtol=0)


def test_a_parameter_may_be_one_component_of_drift_or_lack_the_batch_axis():
    across = nn.Parameter(torch.tensor(0.5))
    model = W.steered(drift=(across, 1), zoom=torch.tensor([1.0, 2]))
    across.data += 1
    assert_close(draw(model[1]), draw(W.steered(drift=(1.5, 1), zoom=2)))
    assert torch.autograd.grad(draw(model).square().sum(), across)[0] != 0


@pytest.mark.parametrize("methods", [("patch", "patch"), ("ar", "ar"), ("spot", "lds")])
def test_a_parameter_as_weights_is_read_on_every_call(methods):
    models = [dt.fit(clip, method) for clip, method in zip((W.clip, F.clip), methods, strict=True)]
    weights = nn.Parameter(torch.tensor([1.0, 0]))
    mix = dt.mix(models, weights).steered(contrast=0.9)
    for _ in range(2):
        (draw(mix) - F.clip.mean((0, 2, 3), True)).square().mean().backward()
    assert weights.grad.isfinite().all()
    weights.data = torch.tensor([0.6, -1.4])  # as a step may leave them
    expected = draw(dt.mix(models, [0.3, 0.7]).steered(contrast=0.9))
    assert_close(draw(mix), expected, atol=1e-4, rtol=0)


def test_live_gaussian_models_keep_their_exact_mix_and_distance():
    a, b = (dt.ARTexture.fit(clip) for clip in (W.clip, F.clip))
    live = a.steered(zoom=nn.Parameter(torch.tensor(2.0)))
    assert type(a.steered(zoom=2)) is type(dt.mix([a, b], [1, 1])) is dt.ARTexture
    assert_close(dt.ot_distance(live, b), dt.ot_distance(a.steered(zoom=2), b))
    assert_close(draw(dt.mix([live, b], [1, 1])), draw(dt.mix([a.steered(zoom=2), b], [1, 1])))


def test_trainable_makes_parameters_of_controls_and_weights(tmp_path):
    model = dt.mix([W, F], [1, 3]).steered(zoom=2, speed=0.5).trainable()
    names = {name for name, _ in model.named_parameters()}
    assert {"steering.zoom", "steering.speed", "source.weights"} <= names
    model.steering.zoom.data.fill_(0)
    model.steering.speed.data.neg_()
    model.source.weights.data.zero_()
    assert_close(draw(reloaded(model, tmp_path)), draw(model))


def test_a_batch_mixes_as_a_list_does():
    batch = patches(torch.stack([W.clip, F.clip]))
    assert torch.equal(draw(dt.mix(batch, [1, 2])), draw(dt.mix([batch[0], batch[1]], [1, 2])))
    assert next(dt.morph(batch, [[1, 0], [0, 1]])).shape == (3, 20, 28)
    assert dt.mosaic(batch, torch.rand(2, 9, 9)).frame_shape == (3, 9, 9)


def test_a_scene_is_scaled_into_a_mix():
    scene = dt.VideoTexture.fit(water(24, (10, 14)))
    assert draw(dt.mix([scene, F], [1, 1])).shape == (6, 3, 20, 28)
    assert next(dt.morph([scene, dt.fit(water(), "spot")], [[1, 0], [0, 1]])).shape == (3, 20, 28)


BUILDERS = {
    "steered": lambda model: model.steered(speed=2),
    "rescaled": lambda model: dt.Rescaled(model, (8, 8)),
    "mixed": lambda model: dt.mix([model, F], [1, 1]),
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_a_model_is_unchanged_by_what_happens_to_one_built_from_it(build):
    model = patches(water())
    expected = draw(model)
    build(model).double()
    build(model).load_state_dict(build(patches(1 - water())).state_dict())
    assert torch.equal(draw(model), expected)
    built = build(model)
    expected = draw(built)
    model.load_state_dict(patches(1 - water()).state_dict())
    assert torch.equal(draw(built), expected)


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_a_trainable_model_is_shared_with_one_built_from_it(build):
    model = W.trainable()
    assert [*map(id, build(model).parameters())] == [id(model.clip)]


def test_a_steered_model_shares_what_its_source_has_prepared():
    model = patches(water())
    assert CACHES[model.steered(speed=2).source] is CACHES[model]


def red_around_water():
    mask = disc((48, 48), 24, 24, 14)
    return water(30, (48, 48)).where(mask, torch.tensor([1.0, 0, 0]).view(3, 1, 1)), mask


@pytest.mark.parametrize(
    "controls", [{"drift": (1, 1)}, {"zoom": 0.6}, {"angle": 45}, {"contrast": 0}]
)
@pytest.mark.parametrize("method", ["auto", "videotexture", "lds"])
def test_steering_moves_only_what_was_inside_the_mask(method, controls):
    clip, mask = red_around_water()
    video = draw(dt.fit(clip, method, mask=mask).steered(**controls), 20)
    assert torch.equal(video[..., ~mask], clip[:20, :, ~mask])
    inside = video[..., disc((48, 48), 24, 24, 12)]
    assert (inside[:, 0] - inside[:, 2]).max() < 0.05


@pytest.mark.parametrize("method", ["videotexture", "ar"])
@pytest.mark.parametrize("order", ["size", "steered first", "steered last", "sampled larger"])
def test_drift_is_in_the_pixels_of_the_output(method, order):
    clip, mask = sliding(2, (48, 48))[:1].repeat(12, 1, 1, 1), torch.zeros(48, 48)
    clip, mask[4:-4, 4:-4] = clip + 0.002 * torch.randn_like(clip), 1
    model, size = dt.fit(clip, method, mask=mask), (96, 96)
    model = {
        "size": dt.fit(clip, method, mask=mask, size=size).steered(drift=(1, 0)),
        "steered first": dt.Rescaled(model.steered(drift=(1, 0)), size),
        "steered last": dt.Rescaled(model, size).steered(drift=(1, 0)),
        "sampled larger": dt.Rescaled(model, (24, 24)).steered(drift=(1, 0)),
    }[order]
    video = draw(model, 8, size=size)
    assert video[..., :3, :].std(0).max() < 1e-6
    assert_close(dt.metrics.drift(video[..., 28:-28, 28:-28]), torch.eye(2)[0], atol=0.15, rtol=0)


def test_contrast_keeps_alpha_and_the_mean_of_each_frame():
    for model in (patches(plume(20)), dt.fit(flashing(60, times=(30, 31)))):
        plain, video = draw(model, 60), draw(model.steered(contrast=0.7), 60)
        assert_close(video.mean((2, 3)), plain.mean((2, 3)))
        assert_close(video[:, :3].std((2, 3)), 0.7 * plain[:, :3].std((2, 3)))
        assert_close(video[:, 3:], plain[:, 3:])


def test_plan_and_project_refuse_to_leave_out_effects():
    model = dt.fit(bobbing())
    with pytest.raises(TypeError, match=r"leave out this model's effects \(Replay\)"):
        model.plan()
    with pytest.raises(TypeError, match="leave out"):
        model.project(bobbing(4))


def assign(model):
    model.clip = model.clip / 2


def scale(model):
    model.clip.mul_(0.5)


def scale_frames(model):
    for frame in model.clip:
        frame[:] = frame / 2


@pytest.mark.slow
@pytest.mark.parametrize("edit", [assign, scale, scale_frames])
@pytest.mark.parametrize("method", ["auto", "videotexture"])
@pytest.mark.parametrize("is_bytes", [False, True])
def test_samples_follow_an_edit_of_the_clip(edit, method, is_bytes, tmp_path):
    clip = bobbing(60)
    model = dt.fit((255 * clip).byte() if is_bytes else clip, method)
    expected = draw(model) / 2
    edit(model)
    assert_close(draw(reloaded(model, tmp_path)), expected, atol=0.02, rtol=0)
    assert_close(draw(model), expected, atol=0.02, rtol=0)


def test_reading_the_clip_leaves_it_stored_as_bytes():
    model = dt.VideoTexture.fit((255 * water()).byte())
    assert model.clip.mean() < 1
    assert model.state_dict()["clip"].dtype == torch.uint8


def test_a_mask_continues_from_observed_frames():
    clip, mask = water(40, (32, 32)), torch.zeros(32, 32)
    mask[4:28, 8:] = 1
    model = dt.fit(clip, "ar", mask=mask)
    forecast = model.sample(1, start=clip[:20], noise=torch.zeros(model.noise_shape(1)))
    errors = [(x - clip[20])[..., 8:24, 12:].abs().mean() for x in (forecast, draw(model, 1))]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("is_steered", [False, True])
def test_nested_mixes_sample_each_model_a_few_times(monkeypatch, is_steered):
    calls, blocks = [], dt.PatchTexture._blocks
    monkeypatch.setattr(dt.PatchTexture, "_blocks", lambda *x: calls.append(1) or blocks(*x))
    model = D.trainable()
    for _ in range(5):
        model = dt.mix([model.steered(zoom=1.1) if is_steered else model, D], [1, 1])
    draw(model)
    # A steered member is measured on a sample of its own, once.
    assert len(calls) == 6 + is_steered * (1 + 2 + 3 + 4 + 5)


def test_a_speed_over_the_limit_is_refused_at_once():
    with pytest.raises(ValueError, match="speed is over the limit of 1,000"):
        W.steered(speed=1e6)
    with pytest.raises(ValueError, match="speed is over the limit"):
        W.steered(speed=100).steered(speed=100)


def edited(path, tensors=None, **changes):
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    for key, change in changes.items():
        metadata[key] = (
            change if isinstance(change, str) else json.dumps(change(json.loads(metadata[key])))
        )
    save_file({k: x.clone() for k, x in load_file(path).items()} | (tensors or {}), path, metadata)


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (W.steered(zoom=2), {"tensors": {"steering.zoom": torch.tensor(0.0)}}),
        (W.steered(speed=2), {"tensors": {"steering.speed": torch.tensor(1e6)}}),
        (dt.mix([W, F], [1, 1]), {"tensors": {"weights": torch.tensor([1.0, -1])}}),
        (fitted("flow"), {"options": lambda own: own | {"period": 10**400}}),
        (fitted("flow"), {"options": lambda own: own | {"period": 10**12}}),
        (W.steered(zoom=2), {"options": lambda own: own | {"sample": 1}}),
        (dt.mix([W, F], [1, 1]), {"options": lambda own: own | {"sample": 1}}),
        (W, {"options": '["' + "]" * 5000 + '",' + "[" * 5000 + "]" * 5001}),
    ],
)
def test_an_edited_file_is_damaged_on_loading(tmp_path, model, changes):
    dt.save(model, path := tmp_path / "model.safetensors")
    edited(path, **changes)
    with pytest.raises(ValueError, match="damaged"):
        dt.load(path)


@pytest.mark.parametrize("method", ["quilt", "videotexture", "patch", "mppca", "lle", "lds"])
@pytest.mark.parametrize("value", [10**400, 10**12, -1, "text", [], None])
def test_any_option_of_any_part_is_damaged_or_harmless(tmp_path, method, value):
    dt.save(dt.fit(water(12, (8, 8)), method).steered(zoom=2), path := tmp_path / "a.safetensors")
    original = path.read_bytes()

    def places(parts, route=()):
        for name, part in parts.items():
            yield from ((*route, name, "options", x) for x in (*part["options"], "training"))
            yield from places(part["parts"], (*route, name, "parts"))

    def changed(node, route):
        return node | {route[0]: changed(node[route[0]], route[1:]) if route[1:] else value}

    with safe_open(path, "pt") as file:
        routes = list(places(json.loads(file.metadata()["parts"])))
    for route in routes:
        path.write_bytes(original)
        edited(path, parts=lambda parts, route=route: changed(parts, route))
        try:
            model = dt.load(path)
        except ValueError as error:
            assert "damaged" in str(error), route  # noqa: PT017
        else:
            assert model.sample(3).isfinite().all(), route


def test_threads_keep_the_cache_to_its_cap():
    class Slow(Texture):
        axes = {"mean": "C"}  # noqa: RUF012
        fit = frame_shape = _blocks = None

    model, barrier = Slow(mean=torch.zeros(3)), threading.Barrier(4)

    def work(thread):
        for index in range(2 * MAX_CACHED_RESULTS):
            model._cached((thread, index), barrier.wait)  # all four prepare at the same time

    model._cached("first", int)
    threads = [threading.Thread(target=work, args=[thread]) for thread in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(CACHES[model].results) == MAX_CACHED_RESULTS

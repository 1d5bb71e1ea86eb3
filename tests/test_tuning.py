"""``dt.tune`` finds controls that were applied without the library, and knows when it cannot."""

import itertools
from functools import cache

import pytest
import torch
from scipy import ndimage
from torch.testing import assert_close

import torchdt as dt
from tests.support import METHODS, data, seeded
from torchdt.ops.structure import structure_function


def streaks(seed=0, frames=32, side=48, speed=1, zoom=1, angle=0, drift=(0, 0), stretch=3):
    """Smooth noise with horizontal streaks, read along any linear map of space-time."""
    noise = torch.randn(48, 96, 96, generator=seeded(seed)).numpy()
    field = ndimage.gaussian_filter(noise, (2, 1.2, 1.2 * stretch), mode="wrap")
    t, y, x = torch.meshgrid(*map(torch.arange, (frames, side, side)), indexing="ij")
    place = torch.complex(x - drift[0] * t.double(), y - drift[1] * t.double())
    place = place * torch.exp(1j * torch.tensor(angle).deg2rad()) / zoom
    places = torch.stack([speed * t.double(), place.imag, place.real]).numpy()
    video = torch.from_numpy(ndimage.map_coordinates(field, places, mode="grid-wrap"))
    return 0.5 + 0.1 * video.unsqueeze(1) / float(field.std())


@cache
def model(method="patch"):
    return dt.fit(streaks(1), method, **{"layout": "free"} if method == "patch" else {})


def tune(*arguments, **options):
    return dt.tune(*arguments, generator=seeded(), **options)


def test_the_structure_function_is_the_mean_squared_difference_at_each_lag():
    video = torch.rand(5, 2, 6, 7, dtype=torch.float64, generator=seeded())
    table = structure_function(video, (2, 3, 4))
    for lag in itertools.product(range(-2, 3), range(-3, 4), range(-4, 5)):
        padded = torch.nn.functional.pad(video.transpose(0, 1), [4] * 6, value=torch.nan)
        expected = (padded - padded.roll(lag, (1, 2, 3))).square().nanmean()
        assert_close(table[lag[0] + 2, lag[1] + 3, lag[2] + 4], expected)


@pytest.mark.parametrize(
    ("name", "truth", "tolerance"),
    [
        ("speed", 0.4, 0.06),
        ("speed", 2.5, 0.35),
        ("zoom", 0.7, 0.1),
        ("zoom", 1.6, 0.2),
        ("angle", 70, 4),
        ("angle", -35, 4),
        ("drift", (2, -1), 0.3),
    ],
)
def test_one_control_is_found_within_its_error(name, truth, tolerance):
    result = tune(streaks(1), streaks(side=56, **{name: truth}), [name])
    miss = (result.values[name] - torch.tensor(truth)).abs()
    assert (miss <= tolerance).all()
    assert (miss <= 3 * result.errors[name]).all()


def test_all_controls_are_found_together_and_steer_the_model_that_way(tmp_path):
    truth = {"speed": 1.5, "angle": -60, "zoom": 1.3, "drift": (-1, 1)}
    target = 0.5 + 0.6 * (streaks(side=64, **truth) - 0.5)
    result = tune(model("spot"), target, [*truth, "contrast"])
    for name, value in (truth | {"contrast": 0.6}).items():
        assert result.values[name].tolist() == pytest.approx(value, rel=0.15, abs=0.1)
    before, after = (tune(x, target, ["contrast"]).distance for x in (model("spot"), result.model))
    assert max(after, result.distance) < 0.05 < 0.15 < before
    dt.save(result.model, tmp_path / "a.safetensors")
    loaded = dt.load(tmp_path / "a.safetensors")
    loop = result.model.sample(12, loop=True, generator=seeded())
    assert_close(torch.stack([*loaded.stream(frames=12, loop=True, generator=seeded())]), loop)


@pytest.mark.filterwarnings("ignore:the clip has no usable jump")
@pytest.mark.parametrize("method", [*METHODS, "a clip"])
def test_every_method_can_be_tuned(method):
    given = streaks(1, side=32) if method == "a clip" else dt.fit(streaks(1, side=32), method)
    result = tune(given, streaks(side=32, angle=50), ["angle"])
    assert (result.values["angle"] - 50 + 90) % 180 == pytest.approx(90, abs=8)
    assert result.model.sample(2).shape == (2, 1, 32, 32)


def test_a_difference_in_speed_is_not_taken_for_a_drift():
    result = tune(model(), streaks(speed=2), ["drift"])
    assert result.values["drift"].abs().max() < 0.3


def test_a_softer_target_is_not_taken_for_a_larger_one():
    clip = streaks(1) + 0.02 * torch.randn(32, 1, 48, 48, generator=seeded())
    assert tune(clip, streaks(), ["zoom"]).values["zoom"] == pytest.approx(1, abs=0.12)


def test_a_batch_of_targets_gives_what_each_gives_alone():
    targets = torch.stack([streaks(angle=angle, frames=12) for angle in (-40, 10, 80)])
    result = tune(model(), (255 * targets).byte().expand(-1, -1, 3, -1, -1), ["angle"])
    alone = [tune(model(), x, ["angle"]).values["angle"] for x in targets]
    assert_close(result.values["angle"], torch.stack(alone), atol=0.5, rtol=0)
    assert result.errors["angle"].shape == result.distance.shape == result.model.batch_shape


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ar", "patch"])
@pytest.mark.parametrize("weights", [(1, 0, 0), (0.3, 0.7, 0)])
def test_the_weights_of_a_mix_are_found(method, weights):
    clips = streaks(1), streaks(2, angle=90) - 0.1, streaks(3, angle=45, speed=2) + 0.1
    models = [dt.fit(clip, method) for clip in clips]
    target = dt.mix(models, weights).sample(32, (64, 64), generator=seeded(1))
    result = tune(models, target, ["weights"])
    assert result.values["weights"].tolist() == pytest.approx(weights, abs=0.12)


@pytest.mark.parametrize(
    ("name", "options", "least"), [("angle", {"stretch": 1}, 15), ("drift", {"speed": 7}, 1)]
)
def test_a_control_that_the_target_leaves_open_is_named(name, options, least):
    first, second = (streaks(seed, frames=6, side=90, **options) for seed in (0, 1))
    with pytest.warns(UserWarning, match=f"does not determine {name}; see"):
        result = tune(dt.fit(first, "spot"), second, [name, "contrast"])
    assert result.errors[name].max() > least


def test_a_networks_score_is_a_loss_and_gets_no_gradient_itself():
    change = torch.nn.Conv3d(1, 1, (2, 1, 1), bias=False)
    change.weight.data = torch.tensor([1.0, -1]).view(1, 1, 2, 1, 1)

    def loss(sample, target):
        return (change(sample[None, :, 0]).std() / change(target[None, :, 0]).std() - 0.5) ** 2

    target = model("ar").sample(12, (24, 24), generator=seeded(2))
    with torch.no_grad():
        result = tune(model("ar"), target, ["speed"], loss=loss, steps=20)
    sample = result.model.sample(48, generator=seeded())
    assert loss(sample, target) < 0.05**2
    assert result.errors["speed"] < 0.25 * result.values["speed"]
    assert change.weight.grad is None


@pytest.mark.slow
def test_a_loss_tunes_a_batch_and_names_a_control_that_it_ignores():
    def loss(sample, target):
        return (sample.std((-2, -1)).mean((1, 2)) / target.mean((1, 2, 3, 4)) - 1).square()

    target = torch.tensor([0.05, 0.2]).view(2, 1, 1, 1, 1).expand(-1, 6, 1, 32, 32)
    with pytest.warns(UserWarning, match="does not determine angle; see"):
        result = tune(model(), target, ["contrast", "angle"], loss=loss)
    found = result.model.sample(48, (32, 32), generator=seeded()).std((-2, -1)).mean((1, 2))
    assert found.tolist() == pytest.approx([0.05, 0.2], rel=0.15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"controls": ["sped"]}, "a control must be .*speed"),
        ({"controls": ["weights"]}, "two or more models"),
        ({"target": lambda x: x[:1]}, "target is a still, which has no speed"),
        ({"target": lambda x: x[[0] * 5], "controls": ["drift"]}, "still, which has no drift"),
        ({"model": lambda x: dt.fit(x[:1], "spot")}, "model is a still"),
        ({"target": torch.ones_like}, "target is constant"),
        ({"target": lambda x: x / 0}, "NaN or infinite"),
        ({"target": lambda x: x[..., :5, :5]}, "at least 8 pixels"),
        ({"loss": lambda x, _: x.detach().mean()}, "no gradient"),
        ({"loss": lambda x, _: x.round().mean()}, "no gradient"),
        ({"loss": lambda x, _: 1.0}, "no gradient"),
    ],
)
def test_errors_name_the_cause(change, message):
    clip = streaks(frames=6, side=16)
    given = {"model": dt.fit(clip, "ar"), "target": clip, "controls": ["speed"]}
    given |= {k: x(clip) if k in ("model", "target") else x for k, x in change.items()}
    with pytest.raises((ValueError, TypeError), match=message):
        dt.tune(**given)


def test_a_network_trains_end_to_end_through_a_banks_controls():
    """It learns to undo a rotation from the frames that it asks for, and never sees an angle."""
    bank, index = dt.TextureBank([model()], 8, generator=seeded()), torch.zeros(16).long()
    torch.manual_seed(0)
    layers = torch.nn.Conv2d(1, 8, 3), torch.nn.Softshrink(0.1)
    features, head = torch.nn.Sequential(*layers), torch.nn.Linear(8, 1)
    optimiser = torch.optim.Adam([*features.parameters(), *head.parameters()], 0.03)
    for _ in range(120):
        angle, offset = 60 * torch.rand(16) - 30, torch.rand(16, 3)
        seen = bank(index, 1, (20, 20), angle=angle, offset=offset)
        energy = features(10 * seen[:, 0].diff(dim=-1)).square().mean((2, 3))
        found = 30 * head((energy + 1e-3).log() - (energy.mean(1, True) + 1e-3).log())[:, 0]
        upright = bank(index, 1, (20, 20), angle=angle - found, offset=offset)
        optimiser.zero_grad()
        upright.diff(dim=-1).square().mean().log().backward()
        optimiser.step()
    assert (found - angle).abs().mean() < 0.5 * angle.abs().mean()


@pytest.mark.clips
@pytest.mark.filterwarnings("ignore:the target does not determine")
@pytest.mark.parametrize("name", ["seawave", "ocean", "fire", "waterfall"])
def test_the_speed_of_real_frames_is_found(name):
    clip = dt.read_video(data(f"textures/{name}.avi"), frames=120, size=(64, 64))
    for speed in (1, 2):
        assert tune(clip, clip[::speed], ["speed"]).values["speed"] == pytest.approx(
            speed, rel=0.05
        )
    # The ocean really is calmer in its second half, so there only the ratio is known.
    early, late = clip.tensor_split(2)
    slow, fast = (tune(early, late[::speed], ["speed"]).values["speed"] for speed in (1, 2))
    assert fast / slow == pytest.approx(2, rel=0.15)

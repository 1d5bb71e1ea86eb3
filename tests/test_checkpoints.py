"""A state_dict restores its model, whatever the model that loads it was fitted to."""

import io
from copy import deepcopy

import pytest
import torch
from torch import nn

import torchdt as dt
from tests.support import METHODS, seeded, water
from torchdt._core.description import describe, tensors_of

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")

OPTIONS = [
    ("ar", {"match_colours": True}),
    ("spot", {"match_colours": True}),
    ("quilt", {"block": 9, "match": "codes", "seam": "cut", "tileable": True, "blend": 5}),
    ("videotexture", {"blend": 7}),
    ("mppca", {"compact": False, "smoothness": 3, "components": 2}),
    ("lle", {"closed_loop": True, "affine": True}),
    ("lle", {"blend": 4, "decoding_neighbours": 5}),
    ("lds", {"basis": "hosvd", "order": 3}),
    ("patch", {"layout": "rows", "patch_size": 10, "temperature": 0.1}),
    ("flow", {"period": 9}),
    ("neural", {}),
]


def draw(model):
    return model.sample(30, generator=seeded())


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_every_model_is_covered():
    assert {method for method, _ in OPTIONS} == set(METHODS)


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize(("method", "options"), OPTIONS)
def test_sizes_options_and_parts_are_restored_both_ways_inside_a_network(
    method, options, trainable
):
    def models():
        pair = dt.fit(water(40), method, **options), dt.fit(torch.rand(2, 7, 1, 8, 9), method)
        return [model.trainable() if trainable else model for model in pair]

    for source, target in zip(models(), reversed(models()), strict=True):
        draw(target)  # fill its cache, which loading must invalidate
        state = through_a_file(nn.ModuleDict({"texture": source}).state_dict())
        assert all(isinstance(entry, torch.Tensor) for entry in state.values())
        nn.ModuleDict({"texture": target}).load_state_dict(state)
        assert torch.equal(draw(target), draw(source))
        assert dict(target.named_parameters()).keys() == dict(source.named_parameters()).keys()


@pytest.mark.parametrize("method", METHODS)
def test_a_state_from_another_clip_loads_even_when_cast_to_floats(method):
    source, target = (dt.fit(water(seed=seed), method) for seed in (0, 1))
    draw(target)
    target.load_state_dict({name: x.double() for name, x in source.state_dict().items()})
    assert torch.equal(draw(target), draw(source))


@pytest.mark.parametrize("method", METHODS)
def test_an_average_of_states_without_their_settings_leaves_the_options_alone(method):
    model = dt.fit(water(40), method)
    expected, before = draw(model), describe(model)
    state = {name: x for name, x in model.state_dict().items() if "settings" not in name}
    floats = {k: torch.stack([x, x]).mean(0) for k, x in state.items() if x.is_floating_point()}
    model.load_state_dict(state | floats)
    assert describe(model) == before
    assert torch.equal(draw(model), expected)


# The Gaussian models have no options, and `flow` and `neural` are newer than such states.
@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"ar", "spot", "flow", "neural"}))
def test_a_state_with_neither_settings_nor_a_version_gives_one_warning(method):
    model = dt.fit(water(40), method)
    with pytest.warns(UserWarning, match="from torchdt 0.1") as warned:
        model.load_state_dict(tensors_of(model))
    assert len(warned) == 1


@pytest.mark.parametrize(("method", "options"), [*OPTIONS, ("lds", {"closed_loop": True})])
def test_samples_follow_a_moving_average_that_writes_through_data(method, options):
    average = dt.fit(water(40), method, **options).trainable().requires_grad_(False)
    before = draw(average)
    for parameter in average.parameters():
        parameter.data.mul_(0.9)
    assert torch.equal(draw(average), draw(deepcopy(average)))
    assert not torch.equal(draw(average), before)


def test_a_rescaled_model_adopts_another_size_and_model_class():
    source = dt.Rescaled(dt.LDSTexture.fit(water()), (30, 40))
    target = dt.Rescaled(dt.VideoTexture.fit(water()), (9, 9))
    target.load_state_dict(source.state_dict())
    assert torch.equal(draw(target), draw(source))


def test_a_parameter_keeps_its_identity_when_loading_changes_its_shape():
    model = dt.ARTexture.fit(water()).trainable()
    held = list(model.parameters())
    model.load_state_dict(dt.ARTexture.fit(water(9, (8, 8))).state_dict())
    assert list(map(id, model.parameters())) == list(map(id, held))


def test_a_partial_state_loads_as_in_any_module_and_a_foreign_one_is_refused():
    model = dt.Quilt.fit(water())
    assert "cues" in model.load_state_dict({"clip": water(seed=1)}, strict=False).missing_keys
    assert torch.equal(model.clip, water(seed=1))
    assert model.match == "both"
    with pytest.raises(RuntimeError, match="do not match a Quilt"):
        model.load_state_dict(dt.VideoTexture.fit(water()).state_dict(), strict=False)


def test_parameters_given_to_a_constructor_are_among_its_parameters():
    mean, kernel = nn.Parameter(torch.rand(3)), nn.Parameter(torch.rand(3, 1, 2, 4, 4))
    model = dt.SpotNoise(mean, kernel)
    assert list(map(id, model.parameters())) == [id(mean), id(kernel)]
    model(3).sum().backward()
    assert kernel.grad.abs().max() > 0

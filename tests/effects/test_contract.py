"""The contract of a pipeline, for every source with every effect, and for every two effects.

Methods come from the registry, and effects from their package, so a new one is covered at once.
An effect is applied as the example in its docstring applies it.
"""

import copy
import doctest
import pickle
import sys
from functools import cache
from itertools import combinations_with_replacement, islice

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchdt as dt
from tests.support import METHODS, seeded, water
from torchdt._core.description import import_own_classes, tensors_of
from torchdt.effects.effect import Effect
from torchdt.texture import with_effect

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")

import_own_classes()
EFFECTS = {x.__name__: x for x in sorted(Effect.__subclasses__(), key=lambda x: x.stage)}
CLIP = water(60, (16, 20))
SOURCES = {
    **{name: lambda name=name: dt.fit(CLIP, name) for name in METHODS},
    "patch-fixed": lambda: dt.fit((255 * CLIP).byte(), "patch", layout="fixed"),
    "patch-rows": lambda: dt.fit(CLIP, "patch", layout="rows"),
    "mix": lambda: dt.mix(
        [source("videotexture"), source("ar"), source("videotexture")], [1, 2, 3]
    ),
    "barycenter": lambda: dt.mix([source("ar"), source("ar")], nn.Parameter(torch.ones(2))),
    "mosaic": lambda: dt.mosaic([source("patch"), source("lds")], torch.rand(2, 18, 18)),
}
# All that is refused, and why. Any other combination must work.
KEEPS_CLIP = {"videotexture", "patch-fixed", "patch-rows"}
CASES = [
    *((name, (x,)) for name in SOURCES for x in EFFECTS if x != "Replay" or name in KEEPS_CLIP),
    *(("patch-fixed", pair) for pair in combinations_with_replacement(EFFECTS, 2)),
    ("videotexture", tuple(EFFECTS)),
]


@cache
def source(name):
    return SOURCES[name]()


def applied(model, name):
    effect = EFFECTS[name]
    names = vars(sys.modules[effect.__module__]) | {"dt": dt, "torch": torch}
    names |= {"with_effect": with_effect, "model": model}
    for example in doctest.DocTestParser().get_examples(effect.__doc__)[1:]:
        exec(example.source, names)
    return names["model"]


@pytest.fixture(params=CASES, ids=lambda case: "-".join([case[0], *case[1]]), scope="module")
def model(request):
    name, effects = request.param
    model = source(name)
    for effect in effects:
        model = applied(model, effect)
    return model


def draw(model, frames=5, **options):
    return model.sample(frames, generator=seeded(1), **options)


def test_a_sample_has_its_shape_and_is_the_start_of_the_stream(model):
    before = torch.get_rng_state()
    video = draw(model, n=2)
    assert video.shape == (2, 5, *model.frame_shape)
    assert video.isfinite().all()
    assert video.std(1).max() > 0.01
    assert_close(torch.stack(list(islice(model.stream(n=2, generator=seeded(1)), 5)), 1), video)
    assert draw(model, 12, loop=True).shape == (12, *model.frame_shape)
    assert torch.equal(torch.get_rng_state(), before)


def test_it_does_what_its_properties_say_and_refuses_the_rest(model):
    properties, (channels, height, width) = model._properties, model.frame_shape
    for size in ((height, width + 6), (height + 3, width)):
        if properties.supports(size):
            assert draw(model, 2, size=size).shape == (2, channels, *size)
        else:
            with pytest.raises(ValueError, match="cannot make the size"):
                model.stream(size)
    if properties.accepts_noise:
        noise = torch.randn(model.noise_shape(3))
        assert torch.equal(model.sample(3, noise=noise), model.sample(3, noise=noise))
        assert not torch.equal(model.sample(3, noise=noise), model.sample(3, noise=-noise))
    else:
        with pytest.raises(TypeError, match="not driven by noise"):
            model.noise_shape(3)
    start = draw(model, 3).detach()
    if properties.continues:
        assert not torch.equal(draw(model, start=start), draw(model, start=start.flip(-1)))
    else:
        with pytest.raises(TypeError, match="start= needs"):
            model.stream(start=start)


@pytest.mark.slow
def test_every_kind_of_copy_gives_the_same_sample(model, tmp_path):
    dt.save(model, tmp_path / "model.safetensors")
    blank, other = copy.deepcopy(model), dt.Rescaled(source("spot"), (4, 4))
    for tensor in tensors_of(blank).values():
        tensor.zero_()
    for receiver in (blank, other):
        receiver.load_state_dict(model.state_dict())
    expected = draw(model)
    for twin in (blank, other, pickle.loads(pickle.dumps(model)), dt.load(*tmp_path.iterdir())):
        assert torch.equal(draw(twin), expected)


def test_a_batch_holds_its_items(model):
    batch = dt.stack([model, model])
    assert draw(batch, 2).shape == (2, 2, *model.frame_shape)
    assert_close(draw(batch[1]), draw(model))


@pytest.mark.slow
def test_a_trainable_copy_gives_the_same_frames_and_trains_in_float64(model):
    trainable = model.trainable()
    assert_close(draw(trainable), draw(model), atol=1e-4, rtol=0)
    trainable.double()
    for _ in range(2):
        video = draw(trainable, 3)
        video.square().mean().backward()
    assert video.dtype == torch.float64
    assert all(parameter.grad.isfinite().all() for parameter in trainable.parameters())
    assert draw(model, 1).dtype == torch.float32


@pytest.mark.parametrize("effect", EFFECTS)
def test_an_effect_changes_the_frames(effect):
    plain, video = draw(source("patch-fixed"), 30), draw(applied(source("patch-fixed"), effect), 30)
    assert video.shape != plain.shape or (video - plain).abs().max() > 0.1


@pytest.mark.parametrize("name", sorted(SOURCES.keys() - KEEPS_CLIP))
def test_a_replay_is_refused_without_the_clip(name):
    with pytest.raises(ValueError, match="keeps their clip"):
        applied(source(name), "Replay")


@pytest.mark.parametrize("other", [name for name in EFFECTS if name != "Steering"])
def test_steering_takes_its_place_whenever_it_is_added(other):
    first, second = (applied(source("videotexture"), name) for name in ("Steering", other))
    stages = [x.stage for x in applied(second, "Steering").effects]
    assert stages == sorted(stages)
    if other != "Mask":  # whose example draws its still from the model
        assert torch.equal(draw(applied(first, other)), draw(applied(second, "Steering")))

"""A model may hold its clip as bytes, and nobody who uses it can tell."""

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import pond, seeded, water
from torchdt._core.description import tensors_of

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")
holders = pytest.mark.parametrize("method", ["patch", "videotexture"])


def as_bytes(clip):
    return (clip * 255).round().byte()


def draw(model):
    return model.sample(40, generator=seeded())


@holders
def test_bytes_are_held_and_saved_and_read_as_floats(method, tmp_path):
    clip = as_bytes(water())
    model = dt.fit(clip, method)
    expected = clip / 255
    clip.zero_()
    dt.save(model, tmp_path / "model.safetensors")
    for other in (model, dt.load(tmp_path / "model.safetensors")):
        assert other.state_dict()["clip"].dtype == torch.uint8
        assert torch.equal(other.clip, expected)
    assert model.double().clip.dtype == draw(model).dtype == torch.float64


@pytest.mark.slow
@holders
def test_a_float64_sample_converts_the_bytes_at_most_once(method):
    model = dt.fit(as_bytes(water()), method).double()
    with torch.profiler.profile(record_shapes=True, acc_events=True) as profile:
        draw(model)
    shapes = [event.input_shapes[0] for event in profile.events() if event.name == "aten::_to_copy"]
    assert shapes.count([24, 3, 20, 28]) == 1


@holders
def test_trainable_converts(method):
    model = dt.fit(as_bytes(water()), method)
    trainable = model.trainable()
    assert_close(draw(trainable), draw(model))
    draw(trainable).sum().backward()
    assert trainable.clip.grad.abs().max() > 0
    assert model.state_dict()["clip"].dtype == torch.uint8


@holders
def test_load_state_dict_converts_both_ways_and_loses_no_precision(method):
    def of_bytes():
        return dt.fit(as_bytes(water()), method)

    floats = dt.fit(water(seed=1), method)
    for target, source in ((of_bytes(), floats), (floats.trainable(), of_bytes())):
        target.load_state_dict(source.state_dict())
        assert torch.equal(target.clip, source.clip)


def test_a_patch_model_takes_on_the_layout_and_patches_of_its_state_dict():
    model, other = dt.fit(water(60, (64, 64))), dt.fit(pond(), patch_size=20, temperature=0.1)
    model.load_state_dict(other.state_dict())
    assert (model.layout, model.stride, model.temperature) == ("fixed", 10, 0.1)
    assert torch.equal(draw(model), draw(other))


@pytest.mark.parametrize("method", ["quilt", "videotexture"])
def test_what_auto_gives_loads_the_state_dict_of_what_it_gave(method):
    model = dt.fit(water(40))
    other = dt.fit(water(40, seed=1), method)
    with pytest.raises(RuntimeError, match="do not match a PatchTexture"):
        model.load_state_dict(other.state_dict())
    with pytest.warns(UserWarning, match="from torchdt 0.1"):
        model.load_state_dict(tensors_of(other))  # as version 0.1 gave it
    assert torch.equal(draw(model), draw(dt.fit(water(40, seed=1))))


def test_read_video_gives_bytes(tmp_path):
    dt.write_video(tmp_path / "a.mp4", water(5))
    for size in (None, (10, 14)):
        found = dt.read_video(tmp_path / "a.mp4", size=size, dtype=torch.uint8)
        assert torch.equal(found, as_bytes(dt.read_video(tmp_path / "a.mp4", size=size)))
    with pytest.raises(TypeError, match="dtype must be"):
        dt.read_video(tmp_path / "a.mp4", dtype=torch.long)

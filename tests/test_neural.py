"""``NeuralTexture`` learns what AR cannot, and steps alike in PyTorch and in onnxruntime."""

import sys
from functools import cache

import onnxruntime
import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import seeded, water
from torchdt import metrics
from torchdt.cli import main
from torchdt.io import networks
from torchdt.neural import texture, training

# Clips this small and short do.
pytestmark = pytest.mark.filterwarnings(
    "ignore:this clip looks like a scene", "ignore:.*usable jump"
)


def sparks():
    """Bright blobs on black, whose histogram no Gaussian model has."""
    clip = water(12, (32, 32))
    return (6 * (clip - clip.mean((0, 2, 3), keepdim=True)) - 0.3).clamp(0, 1)


def histograms(sample, clip):
    levels = torch.linspace(0, 1, 32)
    return (sample.flatten().quantile(levels) - clip.flatten().quantile(levels)).abs().mean()


@cache
def learned():
    return dt.NeuralTexture.fit(sparks(), steps=100, loss=histograms, generator=seeded())


def test_training_lowers_the_loss_at_a_size_that_it_never_saw():
    before, after = (
        histograms(x.sample(8, (45, 70), generator=seeded()), sparks())
        for x in (dt.NeuralTexture.fit(sparks()), learned())
    )
    assert after < 0.5 * before


def test_a_seed_repeats_the_training_which_reports_each_step_and_ignores_the_mode():
    state, seen = torch.get_rng_state(), []

    def fit(seed):
        options = {"loss": histograms, "progress": lambda *x: seen.append(x)}
        return dt.fit(
            sparks().requires_grad_(), "neural", steps=2, generator=seeded(seed), **options
        )

    first, other = fit(0), fit(1)
    with torch.inference_mode():
        assert torch.equal(fit(0).weights, first.weights)
    assert not torch.equal(first.weights, other.weights)
    assert seen == [(1, 2), (2, 2)] * 3
    assert torch.equal(torch.get_rng_state(), state)
    assert not first.sample(1).requires_grad


def test_a_trained_decoder_commutes_with_shifts_by_its_stride_and_so_tiles():
    noise = torch.randn(learned().noise_shape(2, (32, 48)), generator=seeded())
    video, moved = (learned().sample(2, (32, 48), noise=x) for x in (noise, noise.roll(16, -1)))
    assert_close(moved, video.roll(16, -1))
    odd = learned().sample(32, (37, 51), n=6, loop=True, generator=seeded())
    assert all(0.7 < metrics.seam(odd, axis).mean() < 1.4 for axis in ("time", "height", "width"))


def test_no_weights_can_print_a_grid_of_two_pixels():
    model = learned().trainable()
    model.weights.data.normal_(generator=seeded())
    frame = model.sample(1, noise=torch.zeros(model.noise_shape(1)))
    assert frame.diff(dim=-1).abs().max() < 1e-4 > frame.diff(dim=-2).abs().max()


def test_a_batch_of_decoders_gives_each_its_own_frames_and_speed_acts_on_the_state():
    models = [learned(), dt.NeuralTexture.fit(water(12, (32, 32))).steered(speed=2)]
    assert type(models[1]) is dt.NeuralTexture
    noise = torch.randn(dt.stack(models).noise_shape(3, n=2), generator=seeded())
    together = dt.stack(models).sample(3, n=2, noise=noise)
    for k, model in enumerate(models):
        assert_close(together[:, k], model.sample(3, n=2, noise=noise[:, k]))


def test_steps_give_the_sample_of_their_noise():
    noise = torch.randn(learned().noise_shape(5), generator=seeded())
    state, frames = learned().initial_state(noise=noise[0]), []
    for drive in noise[1:]:
        frame, state = learned().step(state, drive)
        frames.append(frame)
    assert_close(torch.stack(frames), learned().sample(5, noise=noise)[:4])


def test_a_large_clip_is_scaled_down_and_its_file_is_small(tmp_path, monkeypatch):
    monkeypatch.setattr(texture, "MAX_SIDE", 128)
    with pytest.warns(UserWarning, match="scaled from 192x160 to 154x128"):
        model = dt.NeuralTexture.fit(water(3, (160, 192)))
    dt.save(model, tmp_path / "a.safetensors")
    assert model.frame_shape == (3, 128, 154)
    assert (tmp_path / "a.safetensors").stat().st_size < 2e6


def test_what_cannot_be_trained_is_named(monkeypatch):
    with pytest.raises(ValueError, match="28x20, too small to train on"):
        dt.NeuralTexture.fit(water(), steps=1)
    with pytest.raises(ValueError, match="loss returns no gradient"):
        dt.NeuralTexture.fit(sparks(), steps=1, loss=lambda x, _: x.detach().mean())
    with pytest.warns(UserWarning, match="a scene, whose layout"):
        dt.NeuralTexture.fit(dt.examples.flag(20, (48, 64)), steps=1, loss=histograms)

    def refuse(*_):
        raise ConnectionError("refused")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", refuse)
    with pytest.raises(OSError, match="cannot download the weights of vgg16"):
        dt.NeuralTexture.fit(sparks(), steps=1)
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(ValueError, match="`features` extra"):
        dt.NeuralTexture.fit(sparks(), steps=1)


@pytest.mark.slow
def test_the_command_trains_by_its_seed_and_an_interruption_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "default_loss", lambda *_: histograms)
    dt.write_video(clip := tmp_path / "a.mkv", water(12, (32, 32)))
    events = []
    for name in "bc":
        options = {"steps": 2, "seed": 3, "progress": events.append}
        dt.workflows.fit(clip, tmp_path / f"{name}.safetensors", method="neural", **options)
    first, second = map(dt.load, tmp_path.glob("*.safetensors"))
    assert torch.equal(first.weights, second.weights)
    assert ("Training", 2, 2) in events

    options = {"frames": 8, "features": False, "steps": 1, "force": True}
    assert "neural" in dt.workflows.compare(clip, tmp_path / "report", **options)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(training, "trained", interrupt)
    with pytest.raises(SystemExit):
        main(["fit", str(clip), "-o", str(tmp_path / "d.safetensors"), "--steps", "2"])
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.slow
def test_the_default_loss_gives_shapes_that_ar_lacks():
    try:
        networks.downloaded_weights("vgg16")
    except OSError:
        pytest.skip("the weights cannot be downloaded")
    clip = dt.examples.waves(12, (48, 48), generator=seeded())
    models = dt.ARTexture.fit(clip), dt.NeuralTexture.fit(clip, steps=120, generator=seeded())
    network = dt.resnet_features("resnet50")  # which training does not use
    gaussian, neural = (
        metrics.feature_distance(x.sample(24, generator=seeded()), clip, network) for x in models
    )
    assert neural < 0.95 * gaussian


@pytest.mark.slow
def test_a_step_and_a_sample_of_given_noise_compile_to_one_graph():
    model, noise = learned(), torch.randn(learned().noise_shape(2), generator=seeded())
    for call in (lambda x: model.sample(2, noise=x), lambda x: model.step(*x)[0]):
        compiled = torch.compile(call, backend="aot_eager", fullgraph=True)
        assert_close(compiled(noise), call(noise))


EXPORTED = {
    "neural": lambda: (learned().trainable(), (21, 30)),
    "ar": lambda: (dt.ARTexture.fit(sparks(), match_colours=True), (20, 27)),
    "ar, a batch": lambda: (dt.ARTexture.fit(torch.stack([water(), water(seed=1)]).double()), None),
    "lds": lambda: (dt.LDSTexture.fit(water()), None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPORTED)
def test_onnxruntime_reproduces_a_hundred_steps(name, tmp_path):
    model, size = EXPORTED[name]()
    dt.export_onnx(model, path := tmp_path / "a.onnx", size)
    assert list(tmp_path.iterdir()) == [path]
    assert b"torchdt/" not in path.read_bytes()
    session = onnxruntime.InferenceSession(path)
    state = model.initial_state(size, generator=seeded())
    theirs = state.float().numpy()
    for _ in range(100):
        noise = torch.randn(session.get_inputs()[1].shape)
        with torch.no_grad():
            frame, state = model.step(state, noise)
        found, theirs = session.run(
            ["frame", "next_state"], {"state": theirs, "noise": noise.numpy()}
        )
        assert_close(torch.from_numpy(found), frame.float(), atol=1e-3, rtol=0)


def test_an_export_that_cannot_work_says_why_and_writes_nothing(tmp_path, monkeypatch):
    path, model = tmp_path / "a.onnx", dt.ARTexture.fit(water())
    for other in (dt.fit(water(), "patch"), learned().steered(angle=30)):
        with pytest.raises(TypeError, match="has no step"):
            dt.export_onnx(other, path)
    with pytest.raises(ValueError, match="cannot make the size"):
        dt.export_onnx(dt.LDSTexture.fit(water()), path, (8, 8))
    assert not any(tmp_path.iterdir())
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        dt.export_onnx(model, path)
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(ValueError, match="`onnx` extra"):
        dt.export_onnx(model, path)

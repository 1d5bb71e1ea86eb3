"""The contract that every model must satisfy. These tests cover each entry of `METHODS`."""

import copy
import inspect
import pickle
from itertools import islice

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import METHODS, seeded, sliding, water
from torchdt import metrics

NOISE_DRIVEN = ["ar", "spot", "lds", "neural"]
RESIZABLE = [name for name, cls in METHODS.items() if cls.resizable]

# This warning is expected for tiny and degenerate clips.
pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")

every = pytest.mark.parametrize("method", METHODS)
noise_driven = pytest.mark.parametrize("method", NOISE_DRIVEN)
looped_or_not = pytest.mark.parametrize("loop", [False, True])


def fit(method, video, **options):
    if "generator" in inspect.signature(METHODS[method].fit).parameters:
        options["generator"] = seeded()
    return dt.fit(video, method, **options)


def draw(model, frames=9, seed=1, **options):
    return model.sample(frames, generator=seeded(seed), **options)


@every
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("n", [None, 1, 3])
def test_samples_have_n_then_batch_then_frames(method, batch, n):
    model = fit(method, water().expand(*batch, -1, -1, -1, -1))
    lead = (*([n] if n else []), *batch)
    assert type(model) is METHODS[method]
    assert model.sample(5, n=n).shape == model(5, n=n, loop=True).shape == (*lead, 5, 3, 20, 28)
    assert next(model.stream(n=n)).shape == (*lead, 3, 20, 28)


@every
@pytest.mark.parametrize("channels", [1, 2, 4, 7])
def test_any_channels_and_odd_sizes_are_kept(method, channels):
    video = draw(fit(method, torch.rand(5, channels, 7, 9)), 11)
    assert video.shape == (11, channels, 7, 9)
    assert video.isfinite().all()


@every
@pytest.mark.parametrize("size", [(33, 47), (9, 12), (40, 10), (1, 1)])
def test_another_size_is_made_or_refused(method, size):
    model = fit(method, water())
    if model.resizable:
        video = draw(model, 4, size=size)
        assert video.shape == (4, 3, *size)
        assert video.isfinite().all()
    else:
        with pytest.raises(ValueError, match="quilt make any size"):
            model.sample(4, size)


@every
@looped_or_not
def test_seed_repeats_a_sample_and_leaves_global_state_alone(method, loop):
    before = torch.get_rng_state()
    model = fit(method, water())
    assert torch.equal(draw(model, 40, loop=loop), draw(model, 40, loop=loop))
    assert not torch.equal(draw(model, 40, loop=loop), draw(model, 40, seed=2, loop=loop))
    assert torch.equal(torch.get_rng_state(), before)


@every
@looped_or_not
def test_global_state_drives_a_sample_without_a_generator(method, loop):
    model = fit(method, water())
    torch.manual_seed(1)
    first, second = model.sample(40, loop=loop), model.sample(40, loop=loop)
    assert torch.equal(first, draw(model, 40, loop=loop))
    assert not torch.equal(first, second)


@every
def test_draws_are_independent_across_n_and_batch(method):
    videos = draw(fit(method, torch.stack([water()] * 2)), 60, n=2).flatten(0, 1)
    assert torch.pdist(videos.flatten(1)).min() > 1


@every
@looped_or_not
def test_stream_gives_the_frames_of_sample(method, loop):
    model = fit(method, water())
    frames = list(model.stream(frames=37, n=2, loop=loop, generator=seeded(1)))
    assert torch.equal(torch.stack(frames, 1), draw(model, 37, n=2, loop=loop))


@every
def test_a_sample_is_the_start_of_the_endless_stream(method):
    model = fit(method, water())
    endless = torch.stack(list(islice(model.stream(generator=seeded(1)), 90)))
    for frames in (1, 17, 90):
        assert_close(draw(model, frames), endless[:frames])


@every
def test_editing_a_streamed_frame_does_not_affect_later_frames(method):
    model = fit(method, water())
    expected = draw(model, 40)
    for index, frame in enumerate(model.stream(frames=40, generator=seeded(1))):
        assert torch.equal(frame, expected[index])
        frame.zero_()


@every
@pytest.mark.parametrize("frames", [40, 61])
def test_loop_closes_like_any_other_step(method, frames):
    clip = water(60, (32, 32))
    loops = draw(fit(method, clip), frames, n=4, loop=True)
    assert 0.7 < metrics.seam(loops).mean() < 1.4
    assert metrics.jump(torch.cat([loops, loops], 1), clip).max() < 2


@every
@pytest.mark.parametrize("frames", [1, 2, 3])
def test_very_short_loops_work(method, frames):
    loop = draw(fit(method, water()), frames, loop=True)
    assert len(loop) == frames
    assert loop.isfinite().all()


@every
def test_each_item_of_a_batch_follows_its_own_clip(method):
    clips = torch.stack([water(40) / 2, 0.5 + water(40, seed=1) / 4])
    videos = torch.cat(list(draw(fit(method, clips), 80, n=4)), 1)  # one alone varies by 10%
    assert_close(videos.mean((1, 3, 4)), clips.mean((1, 3, 4)), atol=0.02, rtol=0)
    if method == "flow":  # it shows a clip's sharpest frame alone
        clips = torch.stack([max(x.split(1), key=lambda f: metrics.sharpness(f, x)) for x in clips])
    assert_close(metrics.sharpness(videos, clips), torch.ones(2), atol=0.25, rtol=0)


@noise_driven
@looped_or_not
def test_a_batch_matches_its_single_models_under_the_same_noise(method, loop):
    clips = torch.stack([water(), water(seed=1)]).double()
    options = {"order": 2} if method == "lds" else {}  # by default a batch shares one order
    model = fit(method, clips, **options)
    noise = torch.randn(model.noise_shape(6, n=3, loop=loop), dtype=torch.float64)
    together = model.sample(6, n=3, loop=loop, noise=noise)
    for index, clip in enumerate(clips):
        alone = fit(method, clip, **options).sample(6, n=3, loop=loop, noise=noise[:, index])
        assert_close(together[:, index], alone)


@noise_driven
def test_noise_replaces_random_draws_and_receives_gradients(method):
    model = fit(method, water())
    noise = torch.randn(model.noise_shape(6), requires_grad=True)
    before = torch.get_rng_state()
    video = model.sample(6, noise=noise)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(torch.stack(list(model.stream(noise=noise))), video)
    assert torch.autograd.grad(video.square().sum(), noise)[0].abs().max() > 0
    with pytest.raises(ValueError, match="noise must have shape"):
        model.sample(7, noise=noise)


@every
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_double_is_kept_and_half_computes_in_float32(method, dtype):
    expected = torch.promote_types(dtype, torch.float32)
    for model in (fit(method, water().to(dtype)), fit(method, water()).to(dtype)):
        video = draw(model)
        assert video.dtype == expected
        assert abs(video.mean() - water().mean()) < 0.05


@every
def test_uint8_is_scaled(method):
    clip = (water() * 255).to(torch.uint8)
    assert_close(draw(fit(method, clip)), draw(fit(method, clip / 255)))


@every
def test_memory_layout_makes_no_difference(method):
    clip = water().double()
    assert_close(draw(fit(method, clip.mT.contiguous().mT)), draw(fit(method, clip)))


@every
def test_autocast_changes_nothing_and_stays_on_for_the_caller(method):
    clip = water()
    expected = draw(fit(method, clip))
    with torch.autocast("cpu", torch.bfloat16):
        for index, frame in enumerate(fit(method, clip).stream(frames=9, generator=seeded(1))):
            assert torch.equal(frame, expected[index])
            assert torch.is_autocast_enabled("cpu")


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"neural"}))
@looped_or_not
def test_gradient_to_the_clip_matches_a_finite_difference(method, loop):
    clip = (water(12, (12, 12)) + 0.02 * torch.rand(12, 3, 12, 12)).double().requires_grad_()
    direction = torch.randn_like(clip)

    def loss(video):
        return draw(fit(method, video), loop=loop).square().mean()

    (gradient,) = torch.autograd.grad(loss(clip), clip)
    difference = (loss(clip + 1e-7 * direction) - loss(clip - 1e-7 * direction)) / 2e-7
    assert_close((gradient * direction).sum(), difference, rtol=1e-3, atol=1e-8)


@every
def test_trainable_is_a_copy_whose_parameters_all_get_gradients(method):
    model = fit(method, water())
    trainable = model.trainable()
    assert not list(model.parameters())
    assert list(trainable.parameters())
    video = draw(trainable, 30)
    assert_close(video, draw(model, 30))
    video.square().mean().backward()
    for name, parameter in trainable.named_parameters():
        assert 0 < parameter.grad.abs().max() < torch.inf, name
        parameter.data.zero_()
    assert_close(video, draw(model, 30))


@every
def test_any_parameter_values_give_a_stable_model(method):
    model = fit(method, water()).trainable()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.normal_(0, 3)
        video = draw(model, 600)
    assert video[-200:].std() < 3 * video[:200].std()


@every
def test_every_kind_of_copy_gives_the_same_sample(method, tmp_path):
    model = fit(method, water().requires_grad_())
    dt.save(model, tmp_path / "model.safetensors")
    dt.save(model.trainable(), tmp_path / "trained.safetensors")
    blank = copy.deepcopy(model)
    for tensor in blank.state_dict().values():
        tensor.zero_()
    blank.load_state_dict(model.state_dict())
    copies = [blank, copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    for other in (*copies, *map(dt.load, tmp_path.iterdir())):
        assert type(other) is type(model)
        assert torch.equal(draw(other, 30), draw(model, 30))
    assert not any(tensor.is_complex() for tensor in model.state_dict().values())


@every
def test_rightward_motion_survives_resizing_saving_and_casting(method, tmp_path):
    dt.save(fit(method, sliding()), tmp_path / "model.safetensors")
    model = dt.load(tmp_path / "model.safetensors").to(torch.float64)
    right, down = metrics.drift(draw(model, 64, size=(48, 56) if model.resizable else None))
    assert right > 0.5
    assert abs(down) < 0.15


def black_bars():
    clip = water()
    clip[..., :5, :] = clip[..., -5:, :] = 0
    return clip


DEGENERATE = {
    "constant": lambda: torch.full((12, 3, 16, 16), 0.3),
    "black": lambda: torch.zeros(12, 3, 16, 16),
    "frozen": lambda: water(1).expand(12, -1, -1, -1).clone(),
    "grey as RGB": lambda: water()[:, :1].repeat(1, 3, 1, 1),
    "black bars": black_bars,
    "repeated frames": lambda: water(6).repeat_interleave(4, 0),
    "two frames": lambda: water(2),
    "one pixel": lambda: torch.rand(12, 3, 1, 1),
}


@every
@pytest.mark.parametrize("kind", DEGENERATE)
def test_degenerate_clips_give_finite_samples_and_gradients(method, kind):
    clip = DEGENERATE[kind]().requires_grad_()
    model = fit(method, clip)
    if method == "neural":  # its fit is not differentiable, but its samples are
        clip, model = clip.detach(), model.trainable()
    video = draw(model, 30, size=(24, 30) if model.resizable else None)
    assert video.abs().max() < 3
    gradients = torch.autograd.grad(video.square().mean(), [*model.parameters()] or clip)
    assert all(x.isfinite().all() for x in gradients)
    if kind in ("constant", "black"):
        assert_close(video, clip.mean().expand_as(video))
    if kind == "grey as RGB":
        assert_close(video, video[:, :1].expand_as(video))


@pytest.mark.slow
@every
def test_a_brightening_clip_stays_bounded(method):
    clip = 0.3 * water(20, (10, 12)) * 1.05 ** torch.arange(20).view(-1, 1, 1, 1)
    assert draw(fit(method, clip), 5000).abs().max() < 2


@every
@pytest.mark.parametrize(
    ("video", "error", "message"),
    [
        (torch.full((4, 3, 8, 8), torch.nan), ValueError, "video holds NaN"),
        (
            torch.zeros(4, 3, 8, 8).put(torch.tensor(9), torch.tensor(torch.inf)),
            ValueError,
            "infin",
        ),
        (torch.zeros(10, 64, 64, 3), ValueError, "channels-last"),
        (torch.zeros(10, 8, 8), ValueError, "grey video"),
        (torch.zeros(0, 3, 8, 8), ValueError, "empty"),
        (torch.zeros(4, 3, 8, 8, dtype=torch.long), TypeError, "floating point or uint8"),
        ("sea.mp4", TypeError, "read_video"),
    ],
)
def test_bad_video_is_refused_by_name(method, video, error, message):
    with pytest.raises(error, match=message):
        fit(method, video)


@every
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"frames": 0}, ValueError, "frames must be at least 1"),
        ({"frames": 2.5}, TypeError, "frames must be a whole number"),
        ({"size": 64}, TypeError, "size must be a pair"),
        ({"size": (0, 8)}, ValueError, "height in size"),
        ({"size": (10**5, 10**5)}, ValueError, "over the limit"),
        ({"n": 0}, ValueError, "n must be at least 1"),
        ({"loop": True}, ValueError, "needs frames"),
        ({"generator": 7}, TypeError, "manual_seed"),
    ],
)
def test_bad_request_is_refused_before_the_first_frame(method, arguments, error, message):
    with pytest.raises(error, match=message):
        fit(method, water()).stream(**arguments)


@pytest.mark.slow
@every
@looped_or_not
def test_nothing_is_made_on_the_default_device(method, loop, device):
    clip = water().to(device)
    expected = draw(fit(method, clip), loop=loop)
    with torch.device("meta"):
        video = draw(fit(method, clip), loop=loop)
    assert video.device == clip.device
    assert_close(video, expected)


@pytest.mark.parametrize("method", RESIZABLE)
def test_resized_sample_keeps_sharpness_and_motion(method):
    clip = water(40, (48, 48))
    video = draw(fit(method, clip), 40, size=(80, 100), n=4)  # one alone varies by 5%
    assert 0.85 < metrics.sharpness(video, clip).mean() < 1.15
    assert 0.85 < metrics.motion(video, clip).mean() < 1.15


def test_unknown_method_lists_the_known_ones():
    with pytest.raises(ValueError, match="one of auto, ar"):
        dt.fit(water(), "magic")

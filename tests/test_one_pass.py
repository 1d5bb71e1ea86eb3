"""What is made for a whole batch at once, or in one graph, equals what is made item by item."""

from itertools import islice

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchdt as dt
from tests.support import METHODS, pond, seeded, water
from torchdt.datasets import SyntheticClips, SyntheticMixes, SyntheticMosaics
from torchdt.randomness import ItemGenerators

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")
RANGES = {"speed": (0.5, 2), "angle": (-90, 90), "zoom": (0.7, 1.4), "drift": (-1, 1)}
SOURCES = {
    **{name: lambda clip, name=name: dt.fit(clip, name) for name in METHODS},
    "patch-free": lambda clip: dt.fit(clip, "patch", layout="free"),
    "patch-fixed": lambda clip: dt.fit(clip, "patch", layout="fixed"),
    "closed loop": lambda clip: dt.fit(clip, "lds", closed_loop=True),
    "mix": lambda clip: dt.mix([dt.fit(clip, name) for name in ("lds", "ar")], [1, 1]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "is_batch"),
    [(x, b) for x in SOURCES for b in (False, True) if (x, b) != ("mix", True)],
)
def test_each_item_draws_from_its_own_generator(name, is_batch):
    clips = torch.stack([water(40), water(40, seed=1)]).double()
    model = SOURCES[name](clips if is_batch else clips[0])
    assert model._properties.draws_by_item
    generators = ItemGenerators([seeded(3), seeded(4)])
    together = model.sample(20, n=None if is_batch else 2, generator=generators)
    for item, video in enumerate(together):
        single = model[item] if is_batch else model
        assert_close(video, single.sample(20, generator=seeded(3 + item)))


@pytest.mark.slow
@pytest.mark.parametrize("n", [None, 2])
@pytest.mark.parametrize("others", [{}, {"angle": 20.0}, {"zoom": torch.tensor([0.5, 1, 2])}])
def test_a_batch_of_speeds_in_one_pass_is_the_start_of_its_stream(n, others):
    model = SOURCES["patch-free"](water(40).double())
    model = model.steered(speed=torch.tensor([0.3, 1, 2.5]), **others)
    streamed = torch.stack(list(islice(model.stream(n=n, generator=seeded()), 20)), -4)
    assert_close(model.sample(20, n=n, generator=seeded()), streamed)


@pytest.mark.parametrize("methods", ["ar ar ar", "spot spot", "patch ar lds"])
@pytest.mark.parametrize(
    "make",
    [
        lambda models: SyntheticClips(models, 4, (20, 28), length=6, seed=0),
        lambda models: SyntheticClips(models, 4, (20, 28), length=6, seed=0, controls=RANGES),
        lambda models: SyntheticMosaics(models, 4, (16, 16), length=6, seed=0),
    ],
)
def test_a_datasets_clips_are_the_same_in_groups_as_alone(methods, make):
    models = [dt.fit(water(seed=k), method) for k, method in enumerate(methods.split())]
    together, alone = make(models), make(models)
    assert together._at_once >= 6
    alone._at_once = 1
    assert_close(list(together), list(alone))


def test_mixes_that_a_device_makes_together_are_the_cpus(device):
    def clips(device):
        models = [dt.ARTexture.fit(water(seed=k) / (1 + k)).to(device) for k in range(3)]
        return torch.stack([x.cpu() for x, _ in SyntheticMixes(models, 4, length=5, seed=0)])

    assert_close(clips(device), clips("cpu"), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("speed", "loop"), [(0.6, True), (1.7, False), ([0.4, 2.3], False)])
def test_given_noise_is_retimed_as_a_video_is(speed, loop):
    model, speed = dt.fit(water(40).double(), "lds"), torch.tensor(speed, dtype=torch.float64)
    steered = model.steered(speed=speed)
    noise = torch.randn(steered.noise_shape(10, loop=loop), generator=seeded(), dtype=torch.float64)
    videos = steered.sample(10, noise=noise, loop=loop).view(-1, 10, *model.frame_shape)
    for video, own, drive in zip(
        videos, speed.view(-1), noise.view(-1, *noise.shape[-2:]), strict=True
    ):
        source = model.sample(len(drive) // (1 + loop), noise=drive, loop=loop)
        assert_close(video, dt.functional.retime(source, own, loop=loop)[:10])


def test_each_model_of_a_mix_has_its_own_part_of_the_noise():
    models = [dt.fit(water(seed=k).double(), method) for k, method in enumerate(("lds", "ar"))]
    parts = [torch.randn(x.noise_shape(4), generator=seeded(), dtype=torch.float64) for x in models]
    noise = torch.cat([part.flatten(1) for part in parts], 1)
    for model, part, weights in zip(models, parts, torch.eye(2), strict=True):
        assert_close(dt.mix(models, weights).sample(4, noise=noise), model.sample(4, noise=part))


def test_a_users_model_that_draws_for_itself_is_sampled_alone():
    class Static(dt.VideoTexture):
        def _blocks(self, request):
            shape = *request.lead, request.frames, *request.shape
            yield torch.rand(shape, generator=request.generator)

    clips = SyntheticClips([Static.fit(pond())], 2, length=40, seed=0)
    assert torch.pdist(torch.stack([video for video, _ in clips]).flatten(1)).min() > 1


class Sampler(nn.Module):
    def __init__(self, models, edit, loop):
        super().__init__()
        self.models, self.edit, self.loop = nn.ModuleList(models), edit, loop

    def forward(self, x, noise):
        return self.edit(list(self.models), x).sample(3, noise=noise, loop=self.loop)


EDITS = {
    "plain": lambda models, _: models[0],
    "warped": lambda m, x: m[0].steered(zoom=x[0], angle=20 * x[1], drift=x[1:], contrast=x[2]),
    "retimed": lambda models, x: models[0].steered(speed=x[0]),
    "mixed": lambda models, x: dt.mix(models[:2], x[:2]),
    "mixed and steered": lambda models, x: dt.mix(models, x).steered(angle=x[1]),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:at this")
@pytest.mark.parametrize(
    ("method", "edit", "loop"),
    [
        *((method, edit, False) for method in ("ar", "spot", "lds") for edit in EDITS),
        *((method, "plain", True) for method in ("ar", "spot", "lds")),
        ("lds", "retimed", True),
        ("ar", "live", False),
    ],
)
def test_a_sample_of_given_noise_compiles_to_one_graph_and_exports(method, edit, loop):
    models = [dt.fit(water(12, (8, 10), seed).double(), method) for seed in range(3)]
    if edit == "live":
        live = nn.Parameter(torch.tensor([0.7, 1.2], dtype=torch.float64))
        models, edit = [dt.mix(models[:2], live).steered(speed=live)], "plain"
    network, example = Sampler(models, EDITS[edit], loop), torch.tensor([0.7, 0.4, 1.2]).double()
    x = (example + 0.004).requires_grad_()
    noise = torch.randn(EDITS[edit](models, x).noise_shape(3, loop=loop), dtype=x.dtype)
    expected = network(x, noise.requires_grad_())
    program = torch.export.export(network, (example, noise.detach() / 2), strict=False)
    assert_close(program.module()(x, noise), expected)
    torch.compiler.reset()
    found = torch.compile(network, fullgraph=True, backend="aot_eager")(x, noise)
    assert_close(found, expected)
    inputs = noise if edit == "plain" else x
    assert_close(*(torch.autograd.grad(y.square().sum(), inputs) for y in (found, expected)))


@pytest.mark.parametrize("method", ["patch", "quilt", "videotexture", "mppca", "flow"])
def test_a_model_that_cannot_be_exported_says_so(method):
    with pytest.raises(NotImplementedError, match="cannot be exported; export a TextureBank"):
        torch.export.export(dt.fit(water(40), method), (3,), strict=False)

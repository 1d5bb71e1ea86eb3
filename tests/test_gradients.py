"""Models as parts of a training loop, and each cell of the table in docs/conventions.md."""

import re
from copy import deepcopy
from functools import partial

import pytest
import torch

import torchdt as dt
from tests.calls import ROWS
from tests.support import METHODS, random_psd, seeded, shaken, valley, water
from torchdt import functional, losses

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")
every = pytest.mark.parametrize("method", METHODS)

TABLE = {call: [re.findall("`(.+?)`", cell) for cell in row[:2]] for call, row in ROWS.items()}
MODELS = {cls.__name__: cls for cls in METHODS.values()}


def has_gradient(output, tensors):
    if not output.requires_grad:
        return False
    found = torch.autograd.grad(output, tensors, torch.randn_like(output), True, allow_unused=True)
    return all(g is not None and 0 < g.abs().max() < torch.inf for g in found)


def gradient_flags(function, **inputs):
    output = function(**{name: x.requires_grad_() for name, x in inputs.items()})
    return {name: has_gradient(output, [x]) for name, x in inputs.items()}


def of_model(cls):
    model = cls.fit(water()).trainable()
    found = gradient_flags(lambda video: cls.fit(video).sample(9), video=water())
    found["parameters"] = has_gradient(model(30), list(model.parameters()))
    try:
        shape = model.noise_shape(5)
    except TypeError:
        return found
    return found | gradient_flags(partial(model, 5), noise=torch.randn(shape))


def of_mixing(function):
    def mixed(models, weights):
        return function([dt.ARTexture.fit(clip) for clip in models], weights)

    return gradient_flags(mixed, models=torch.rand(2, 6, 3, 8, 8), weights=torch.rand(2, 2))


def of_completion():
    video, mask = water(6), torch.zeros(20, 28, dtype=torch.bool)
    mask[8:12, 8:12] = True
    parts = {"known pixels": video, "masked pixels": video.clone()}
    return gradient_flags(
        lambda **p: dt.complete(torch.where(~mask, *p.values()), mask)[..., mask], **parts
    )


def of_paths(temperature):
    costs = torch.rand(4, 3, 3, requires_grad=True)
    cost, path = functional.shortest_path(costs, temperature)
    return {
        "costs": has_gradient(cost, [costs]),
        "costs, from the path": has_gradient(path, [costs]),
    }


def of_inbetween(temperature):
    inner = lambda **x: dt.inbetween(frames=5, temperature=temperature, **x)[1:-1]  # noqa: E731
    return gradient_flags(
        inner, first=water(1)[0], last=water(1, seed=1)[0], beta=torch.tensor(1.0)
    )


def of_projection(temperature):
    def projected(clip, guide):
        return dt.PatchTexture.fit(clip, temperature=temperature).project(guide)

    return gradient_flags(projected, clip=water(), guide=water(4, seed=1))


SPECIAL = {
    "chi_square": lambda: gradient_flags(functional.chi_square, a=torch.rand(5), b=torch.rand(5)),
    "composite": lambda: gradient_flags(
        lambda **x: functional.composite(**x)[0],
        background=water(),
        foreground=water(seed=1),
        boxes=torch.tensor([2.2, 2.3, 18.4, 18.1]),
        **{name: torch.tensor(0.5) for name in ("opacity", "exposure", "tint", "glow")},
    ),
    "FeatureLoss": lambda: gradient_flags(
        losses.FeatureLoss(torch.sin), input=water(), target=water(seed=1)
    ),
    "camera_motion": lambda: gradient_flags(functional.camera_motion, video=shaken(valley(9))[0]),
    "flow_from_arrows": lambda: gradient_flags(
        partial(functional.flow_from_arrows, mask=torch.ones(8, 8)), arrows=4 * torch.rand(3, 4)
    ),
    "stabilise": lambda: gradient_flags(dt.stabilise, video=shaken(valley(9))[0]),
    "project": lambda: of_projection(0),
    "project, soft": lambda: of_projection(0.2),
    "mix": lambda: of_mixing(lambda *both: dt.mix(*both).sample(4)),
    "morph": lambda: of_mixing(lambda *both: torch.stack(list(dt.morph(*both)))),
    "ot_distance": lambda: gradient_flags(
        lambda a, b: dt.ot_distance(*map(dt.SpotNoise.fit, (a, b))), a=water(), b=water(seed=1)
    ),
    "complete": of_completion,
    "inbetween": lambda: of_inbetween(0),
    "inbetween, soft": lambda: of_inbetween(0.1),
    "shortest_path": lambda: of_paths(0),
    "shortest_path, soft": lambda: of_paths(0.5),
}
ARGUMENTS = {
    **dict.fromkeys(["a", "b"], lambda: random_psd(3)),
    **dict.fromkeys(["t", "temperature", "beta", "speed"], lambda: torch.tensor(0.4)),
    **dict.fromkeys(
        ["x", "image", "video", "input", "target", "nodes"], lambda: torch.rand(4, 3, 6, 6)
    ),
    "frames": lambda: torch.rand(4, 6, 6),
    "matrices": lambda: random_psd(3, 3),
    "weights": lambda: torch.rand(3),
}


@pytest.mark.parametrize("call", TABLE)
def test_calls_are_differentiable_in_what_the_docs_say(call):
    expected = dict.fromkeys(TABLE[call][0], True) | dict.fromkeys(TABLE[call][1], False)
    if call in MODELS:
        found = of_model(MODELS[call])
    elif call in SPECIAL:
        found = SPECIAL[call]()
    else:
        function = getattr(losses, call)() if call in losses.__all__ else getattr(functional, call)
        found = gradient_flags(function, **{name: ARGUMENTS[name]() for name in expected})
    assert found == expected


def test_the_table_lists_every_model_op_and_loss():
    assert {*MODELS, *functional.__all__, *losses.__all__, *SPECIAL} == set(TABLE)


@pytest.mark.slow
@every
def test_descent_under_autocast_recovers_from_perturbed_parameters(method):
    clip = water(20, (12, 12))
    model, loss = dt.fit(clip, method).trainable(), losses.BuresLoss((4, 4, 4))
    groups = [{"params": p, "lr": 0.1 * p.detach().std().item()} for p in model.parameters()]
    for group in groups:
        group["params"].data += 10 * group["lr"] * torch.randn_like(group["params"])

    def current():
        with torch.autocast("cpu", torch.bfloat16):
            video = model(20, generator=seeded())
            assert video.abs().max() < 5
            return loss(video, clip)

    before, optimiser = current().item(), torch.optim.Adam(groups)
    for _ in range(25):
        optimiser.zero_grad()
        current().backward()
        optimiser.step()
    assert current() < before / 4
    with torch.no_grad():
        assert model(500).abs().max() < 5


@pytest.mark.slow
@every
def test_memory_kept_for_the_gradient_grows_no_faster_than_the_output(method):
    model = dt.fit(water(), method).trainable()

    def kept(frames, **options):
        stores = {}

        def note(tensor):
            stores[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            model(frames, **options)
        return sum(store.nbytes() for store in stores.values())

    assert max(kept(192, n=2), kept(48, n=8)) < 4.2 * kept(48, n=2)
    if model.resizable:
        assert kept(48, size=(80, 112)) < 4.2 * kept(48, size=(40, 56))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("layer", [dt.SoftLBP(mapping="uniform"), dt.SoftLBPTop(4)])
def test_soft_lbp_layers_compile_into_one_graph(layer):
    video, weights = water(4, (8, 8)).requires_grad_(), None
    results = []
    for function in (layer, torch.compile(layer, backend="aot_eager", fullgraph=True)):
        output = function(video)
        weights = torch.randn_like(output) if weights is None else weights
        results.append(torch.autograd.grad(output, (video, layer.log_temperature), weights))
    torch.testing.assert_close(*results)


@every
def test_parameter_groups_move_each_tensor_by_the_same_fraction_without_decay(method):
    model = dt.fit(water(), method).trainable()
    before, optimiser = deepcopy(model), torch.optim.AdamW(model.parameter_groups(0.02))
    for gradient in (0, 1):
        for x in model.parameters():
            x.grad = torch.full_like(x, gradient)
        optimiser.state.clear()
        optimiser.step()
        for new, old in zip(model.parameters(), before.parameters(), strict=True):
            floor = 1e-4 * old.numel() ** 0.5  # a mean state starts at zero, and must move too
            fraction = (new - old).norm().item() / max(old.norm().item(), floor)
            assert fraction == pytest.approx(0.02 * gradient, abs=2e-4)


def test_a_frozen_model_has_no_parameter_groups():
    with pytest.raises(ValueError, match="trainable"):
        dt.ARTexture.fit(water()).parameter_groups()

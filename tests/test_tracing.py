"""Second derivatives, torch.func, compile and export give the correct result, or raise an error.

Each probe returns the text that its cell of the table in docs/conventions.md must hold, and fails
if a result is numerically wrong.
"""

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.calls import CALLS, ROWS, clip, noise, sparks
from tests.support import METHODS, random_psd, seeded, water
from torchdt import functional, losses

pytestmark = pytest.mark.filterwarnings(
    "ignore:the clip has no usable jump",
    "ignore::DeprecationWarning",
    "ignore::FutureWarning",
    "ignore::UserWarning:torch",
)
CLOSE = {"rtol": 1e-5, "atol": 1e-7}


def run(function, *arguments):
    torch.manual_seed(0)
    return function(*arguments)


def attempt(function, *arguments):
    """The result, or None if it raises."""
    try:
        return run(function, *arguments)
    except Exception:
        return None


def scalar(function):
    def total(x):
        y = function(x)
        y = torch.view_as_real(y.resolve_conj()) if y.is_complex() else y
        return (y * noise(*y.shape) + y.square()).sum()

    return total


def gradient(function, x, **options):
    x = x if x.requires_grad else x.clone().requires_grad_()
    total = run(scalar(function), x)
    return torch.autograd.grad(total, x, **options)[0] if total.requires_grad else None


def second_order(function, x):
    if gradient(function, x) is None:
        return ""
    direction, leaf = noise(*x.shape), x.clone().requires_grad_()

    def product():
        slope = gradient(function, leaf, create_graph=True)
        return torch.autograd.grad(slope, leaf, direction)[0]

    if (found := attempt(product)) is None:
        return "raises"
    after, before = (gradient(function, x + step * direction) for step in (1e-8, -1e-8))
    expected = (after - before) / 2e-8
    assert (found - expected).norm() <= 2e-3 * expected.norm()
    return "yes"


def transforms(function, x):
    working = []
    expected, found = gradient(function, x), attempt(torch.func.grad(scalar(function)), x)
    if expected is not None and found is not None:
        assert_close(found, expected, **CLOSE)
        working.append("`grad`")
    batch = torch.stack([x, 0.9 * x.flip(-1) if x.ndim else 0.9 * x])
    if (found := attempt(torch.func.vmap(function, randomness="same"), batch)) is not None:
        assert_close(found, torch.stack([run(function, item) for item in batch]), **CLOSE)
        working.append("`vmap`")
    return ", ".join(working) or "raises"


def compiled(function, x):
    for cell, whole in (("whole", True), ("eagerly", False)):
        torch.compiler.reset()
        candidate = torch.compile(function, backend="aot_eager", fullgraph=whole)
        if (found := attempt(candidate, x.clone().requires_grad_())) is not None:
            assert_close(found, run(function, x), **CLOSE)
            assert_close(gradient(candidate, x), gradient(function, x), **CLOSE)
            return cell
    return "raises"


class Calling(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def exported(function, x):
    """Export with a constant input, to check that its values are not baked into the graph."""
    program = attempt(lambda: torch.export.export(Calling(function), (0.5 + 0 * x,), strict=False))
    if program is None or (found := attempt(program.module(), x)) is None:
        return "raises"
    assert_close(found, run(function, x), **CLOSE)
    return "yes"


PROBES = [second_order, transforms, compiled, exported]


@pytest.mark.slow
@pytest.mark.parametrize("probe", PROBES)
@pytest.mark.parametrize("call", ROWS)
def test_each_cell_of_the_table_is_true(call, probe):
    assert probe(*CALLS[call]()) == ROWS[call][2 + PROBES.index(probe)]


def test_the_tables_fire_clip_is_colour_matched_and_its_constant_export_input_is_not():
    assert dt.ARTexture.fit(sparks()).palette is not None
    assert dt.ARTexture.fit(0.5 + 0 * sparks()).palette is None


def test_under_vmap_each_clip_decides_on_colour_matching_for_itself():
    function, clips = CALLS["ARTexture"]()[0], torch.stack([sparks(), 0.4 + clip() / 5])
    assert_close(torch.func.vmap(function)(clips), torch.stack(list(map(function, clips))))


@pytest.mark.parametrize("d", [2, 3, 5])
def test_the_hessian_of_a_root_is_that_of_its_series_at_the_identity(d):
    change = random_psd(d)

    def root(t):
        return functional.sqrtm(torch.eye(d) + t * change)

    zero = torch.zeros((), dtype=torch.float64)
    assert_close(torch.func.hessian(root)(zero), -change @ change / 4)
    with pytest.raises(NotImplementedError, match=r"torch\.func\.hessian"):
        torch.func.jacfwd(torch.func.jacfwd(root))(zero)


@pytest.mark.parametrize("name", ["sqrtm", "bures_distance", "BuresLoss", "soft_lbp_top_histogram"])
def test_forward_derivatives_agree_with_backward_ones(name):
    function, x = CALLS[name]()
    direction = noise(*x.shape)
    _, found = torch.func.jvp(scalar(function), (x,), (direction,))
    assert_close(found, (gradient(function, x) * direction).sum())


@pytest.mark.parametrize("method", METHODS)
def test_functional_call_gives_the_gradients_of_autograd(method):
    model = dt.fit(water(), method).trainable()
    parameters = dict(model.named_parameters())

    def loss(values):
        video = torch.func.functional_call(model, values, (20,), {"generator": seeded()})
        return video.square().mean()

    expected = torch.autograd.grad(loss(parameters), list(parameters.values()))
    assert_close(tuple(torch.func.grad(loss)(parameters).values()), expected)


@pytest.mark.parametrize("method", ["ar", "spot", "lds"])
@pytest.mark.parametrize("loop", [False, True])
def test_vmap_runs_over_noise_and_over_an_ensemble(method, loop):
    model = dt.fit(clip(), method).trainable()
    noises = noise(2, *model.noise_shape(3, loop=loop))
    both = {name: torch.stack([x, 0.9 * x]).detach() for name, x in model.named_parameters()}

    def sample(values, drive):
        return torch.func.functional_call(model, values, (3,), {"noise": drive, "loop": loop})

    items = [{name: x[k] for name, x in both.items()} for k in (0, 1)]
    expected = torch.stack([sample(item, noises[0]) for item in items])
    assert_close(torch.func.vmap(sample, (0, None))(both, noises[0]), expected)
    expected = torch.stack([sample(items[0], drive) for drive in noises])
    assert_close(torch.func.vmap(sample, (None, 0))(items[0], noises), expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_compiled_model_and_its_stream_keep_their_control_flow_out_of_the_graph(method):
    model, graphs = dt.fit(water(), method), []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    def streamed():
        return torch.stack(list(model.stream(frames=4)))

    torch.compiler.reset()
    expected = run(model, 4)
    assert torch.equal(run(torch.compile(model, backend=backend), 4), expected)
    assert torch.equal(run(torch.compile(streamed, backend=backend)), expected)
    assert sum(len(graph.graph.nodes) for graph in graphs) < 20


def test_checks_of_values_still_raise_when_compiled_or_under_vmap():
    loss, targets = losses.LBPTopLoss(4, scales=1), torch.stack([clip(), clip() / 0])
    with pytest.raises(RuntimeError, match="target holds NaN"):
        torch.compile(loss, backend="aot_eager", fullgraph=True)(clip(), targets[1])
    with pytest.raises(ValueError, match="target holds NaN"):
        torch.func.vmap(loss, (None, 0))(clip(), targets)

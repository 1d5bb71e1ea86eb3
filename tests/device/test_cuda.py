"""What only a real GPU can show: waits, compiled kernels, CUDA graphs, autocast and memory."""

from contextlib import contextmanager
from functools import partial

import pytest
import torch

import torchdt as dt
from benchmarks.batches import captured
from tests.device import steps
from tests.device.steps import STEPS
from tests.support import METHODS, seeded

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA"),
    pytest.mark.filterwarnings(
        "ignore:the clip has no usable jump",
        "ignore::DeprecationWarning",
        "ignore::FutureWarning",
        "ignore::UserWarning:torch",
    ),
]
clip = partial(steps.clip, "cuda")


@contextmanager
def no_waiting():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def seeded_run(function, *arguments):
    torch.manual_seed(1)
    return function(*arguments)


def assert_near(found, expected):
    assert (found - expected).norm() <= 1e-3 * expected.norm()


@pytest.mark.parametrize("name", ["bank", *sorted(METHODS.keys() - {"videotexture"})])
def test_after_its_first_call_sampling_never_waits_for_the_gpu(name):
    step, shape = STEPS[name]("cuda")
    given = torch.rand(shape, device="cuda")
    step(given)
    with no_waiting():
        result = step(given)
        with pytest.raises(RuntimeError, match="synchronizing"):
            result.sum().item()


@pytest.mark.parametrize("name", STEPS)
def test_a_cuda_graph_gives_the_eager_result_for_new_inputs(name):
    step, shape = STEPS[name]("cuda")
    given, results = torch.rand(shape, device="cuda"), []
    replay = captured(lambda: results.append(step(given)))
    given.uniform_()
    seeded_run(replay)
    assert_near(results[-1], seeded_run(step, given))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bank", "ar", "spot", "lds", "neural"])
def test_compiled_kernels_give_the_eager_result(name):
    step, shape = STEPS[name]("cuda")
    given = torch.rand(shape, device="cuda")
    torch.compiler.reset()
    assert_near(torch.compile(step, fullgraph=True)(given), step(given))


@pytest.mark.parametrize("method", METHODS)
def test_autocast_changes_nothing(method):
    expected = dt.fit(clip(), method).sample(3, generator=seeded())
    with torch.autocast("cuda"):
        assert torch.equal(dt.fit(clip(), method).sample(3, generator=seeded()), expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_cuda_generator_repeats_a_loop(method):
    model = dt.fit(clip(), method)
    first, again, other = (
        model.sample(12, n=4, loop=True, generator=torch.Generator("cuda").manual_seed(seed))
        for seed in (0, 0, 1)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_running_out_of_memory_names_what_to_lower():
    model = dt.ARTexture.fit(clip())
    torch.cuda.empty_cache()
    allowed = torch.cuda.memory_reserved() + 10**8
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    try:
        with pytest.raises(torch.OutOfMemoryError, match="lower frames, size or n"):
            model.sample(1000, n=100)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)

"""What only a real GPU can show: waits, compiled kernels, CUDA graphs, autocast and memory."""

from contextlib import contextmanager
from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from benchmarks.batches import captured
from tests.support import METHODS, seeded, water
from tests.test_bank import all_controls
from torchdt import losses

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
SIZE = 24, 32


def clip(seed=0):
    return water(40, SIZE, seed).cuda()


def of_bank():
    bank = dt.TextureBank([dt.ARTexture.fit(clip(k)) for k in (0, 1)], 8)
    controls = {name: x.cuda() for name, x in all_controls().items()}
    batch = partial(bank, torch.arange(2).cuda(), 4, (16, 20), **controls)
    return lambda offset: batch(offset=offset), (2, 3)


def of_sample(method):
    model = dt.fit(clip(), method)
    return lambda noise: model.sample(4, noise=noise), model.noise_shape(4)


def of_loss(name):
    loss, target = getattr(losses, name)(), clip()[:8]
    return lambda video: loss(video, target), target.shape


# Each gives a function of one tensor, and that tensor's shape.
WORKS = {
    "bank": of_bank,
    **{method: partial(of_sample, method) for method in ("ar", "spot", "lds")},
    **{name: partial(of_loss, name) for name in ("BuresLoss", "LBPTopLoss")},
}


@contextmanager
def no_waiting():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def test_a_banks_batch_never_waits_for_the_gpu():
    batch, shape = of_bank()
    offset = torch.rand(shape, device="cuda")
    with no_waiting():
        assert batch(offset).is_cuda
        with pytest.raises(RuntimeError, match="synchronizing"):
            offset.sum().item()


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"videotexture"}))
def test_after_its_first_call_sampling_never_waits_for_the_gpu(method):
    model = dt.fit(clip(), method)
    model.sample(20, n=2)
    with no_waiting():
        assert model.sample(20, n=2).is_cuda


@pytest.mark.parametrize("name", WORKS)
def test_a_cuda_graph_gives_the_eager_result_for_new_inputs(name):
    function, shape = WORKS[name]()
    given, results = torch.rand(shape, device="cuda"), []
    replay = captured(lambda: results.append(function(given)))
    given.uniform_()
    replay()
    assert_close(results[-1], function(given), atol=1e-4, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKS)
def test_compiled_kernels_give_the_eager_result(name):
    function, shape = WORKS[name]()
    given = torch.rand(shape, device="cuda")
    torch.compiler.reset()
    found = torch.compile(function, fullgraph=True)(given)
    assert_close(found, function(given), atol=1e-4, rtol=1e-3)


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

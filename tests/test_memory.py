"""Work allocates in proportion to its size, and frees it without the garbage collector."""

import gc

import pytest
import torch

import torchdt as dt
from tests.support import water

WORK = {
    "LBPTopLoss": lambda: dt.losses.LBPTopLoss()(
        water().requires_grad_(), water(seed=1)
    ).backward(),
    "curvature_costs": lambda: dt.functional.curvature_costs(torch.rand(7, 5, 20)),
}


@pytest.mark.parametrize("name", WORK)
def test_no_tensor_is_left_in_a_reference_cycle(name):
    WORK[name]()  # the first call imports modules
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        WORK[name]()
        gc.collect()
        left = sum(type(thing) is torch.Tensor for thing in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert left == 0


@pytest.mark.slow
@pytest.mark.parametrize("size", [(8, 2000), (2000, 8)])
def test_a_thin_clip_costs_about_as_much_as_a_square_one_of_equal_area(size):
    def bytes_allocated(size):
        clip = dt.examples.water(24, size)
        with torch.profiler.profile(profile_memory=True) as profile:
            dt.fit(clip).sample(8)
        return sum(max(0, event.self_cpu_memory_usage) for event in profile.events())

    assert bytes_allocated(size) < 2 * bytes_allocated((126, 126))

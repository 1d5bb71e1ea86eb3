"""Chunked work frees each chunk's tensors at once, without waiting for the garbage collector."""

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

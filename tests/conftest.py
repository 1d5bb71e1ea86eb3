import gc
from functools import cache

import pytest
import torch
import typer.main

from tests import support
from tests.device import backend
from torchdt.neural import training

# The tests of every method get an untrained neural model. `test_neural.py` asks for steps.
training.STEPS = 0
# Typer would build every command's flags again for each run.
typer.main.get_command = cache(typer.main.get_command)


def pytest_addoption(parser):
    parser.addoption(
        "--device", help="what the device tests run on; by default CUDA, or else a simulated device"
    )


def pytest_collection_modifyitems(config, items):
    if not (config.getoption("--device") or torch.cuda.is_available()):
        items[:] = [item for item in items if not item.get_closest_marker("gpu")]
    gc.freeze()  # or each full collection would visit all that the imports have made


@pytest.fixture
def device(request):
    """A device other than the CPU."""
    name = request.config.getoption("--device") or ("cuda" if torch.cuda.is_available() else None)
    return torch.empty(0, device=name).device if name else request.getfixturevalue("simulated")


@pytest.fixture
def simulated():
    if not backend.IS_SUPPORTED:
        pytest.skip("the simulated device needs a recent PyTorch, and a process that sees no GPU")
    return backend.DEVICE


@pytest.fixture(autouse=True)
def _same_global_randomness():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def _share_decoded_clips(tmp_path_factory, worker_id):
    own = tmp_path_factory.getbasetemp()
    support.decoded = own if worker_id == "master" else own.parent


@pytest.fixture(autouse=True)
def _tell_support_the_markers(request):
    support.markers = {marker.name for marker in request.node.iter_markers()}

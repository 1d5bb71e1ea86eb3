import pytest
import torch

from tests import support
from tests.device import backend
from torchdt.neural import training

# The tests of every method get an untrained neural model. `test_neural.py` asks for steps.
training.STEPS = 0


def pytest_addoption(parser):
    parser.addoption(
        "--device", help="what the device tests run on; by default CUDA, or else a simulated device"
    )


@pytest.fixture
def device(request):
    """A device other than the CPU."""
    name = request.config.getoption("--device") or ("cuda" if torch.cuda.is_available() else None)
    return torch.empty(0, device=name).device if name else request.getfixturevalue("simulated")


@pytest.fixture
def simulated():
    if not backend.IS_SUPPORTED:
        pytest.skip("this PyTorch cannot register a device that is written in Python")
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

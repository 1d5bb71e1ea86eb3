import pytest
import torch

from tests import support


def pytest_addoption(parser):
    parser.addoption(
        "--device", help="what the tests of devices run on; by default CUDA if present"
    )


@pytest.fixture
def device(request):
    name = request.config.getoption("--device") or ("cuda" if torch.cuda.is_available() else "cpu")
    return torch.empty(0, device=name).device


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

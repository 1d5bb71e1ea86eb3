import pytest
import torch

from tests import support


@pytest.fixture(autouse=True)
def _same_global_randomness():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _tell_support_the_markers(request):
    support.markers = {marker.name for marker in request.node.iter_markers()}

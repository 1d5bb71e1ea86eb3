"""Every computation gives the CPU's values and gradients on another device, under each profile."""

import re
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest
import torch

import torchdt as dt
from tests import calls
from tests.device import backend, profiles
from tests.device.cases import CASES
from tests.support import seeded
from torchdt import transforms

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")

# The relative error allowed in a result, and in its gradient.
TOLERANCES = {torch.float64: (1e-5, 1e-4), torch.float32: (1e-3, 2e-2)}
# The cases whose backward pass CUDA refuses in deterministic mode, with the call that the manual
# lists for each.
NONDETERMINISTIC_BACKWARD = {
    "stabilise": "stabilise",
    "videotexture, flow": "VideoTexture",
    "Rescaled": "Rescaled",
    "Inbetweener": "inbetween",
    "fit, solid": "VideoTexture",
    "FlowTexture": "FlowTexture",
    "flow, loop": "FlowTexture",
    "optical_flow": "optical_flow",
    "retime": "retime",
    "TextureBank": "TextureBank",
    "patch, steered": "steered",
}


def stable_topk(x, k, dim=-1, largest=True):
    """Each device orders ties in its own way, and a bridge's first move ties with the clip's."""
    ordered = x.sort(stable=True, dim=dim, descending=largest)
    return torch.return_types.topk([part.narrow(dim, 0, k) for part in ordered])


def evaluate(name, device, dtype):
    """Return a case's result, and a function that returns its gradient, if it has one."""
    with pytest.MonkeyPatch.context() as patch:
        for attribute, value in (("DEVICE", device), ("DTYPE", dtype), ("generator", seeded)):
            patch.setattr(calls, attribute, value)
        patch.setattr(transforms, "seeded_generator", lambda _, seed: seeded(seed))
        patch.setattr(torch.backends.cudnn, "allow_tf32", False)
        if name.lower().startswith("mppca"):
            patch.setattr(torch.Tensor, "topk", stable_topk)
        torch.manual_seed(0)
        function, x = CASES[name]()
        y = function(x.requires_grad_()).as_subclass(torch.Tensor)

    def gradient():
        return torch.autograd.grad(y.abs().square().sum(), x)[0] if y.requires_grad else None

    return y.detach(), gradient


@cache
def on_cpu(name, dtype, float64):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHDT_FLOAT64", str(int(float64)))
        result, gradient = evaluate(name, "cpu", dtype)
        return result, gradient()


def assert_matches(found, expected, device, tolerance):
    if expected is None:
        assert found is None
        return
    assert (found.device, found.shape, found.dtype) == (device, expected.shape, expected.dtype)
    found, expected = (x.cpu().to(torch.complex128) for x in (found, expected))
    assert (found - expected).norm() <= tolerance * expected.norm()


def assert_same_as_on_cpu(name, device, dtype, float64=True):
    result, gradient = evaluate(name, device, dtype)
    pairs = zip((result, gradient()), on_cpu(name, dtype, float64), TOLERANCES[dtype], strict=True)
    for found, expected, tolerance in pairs:
        assert_matches(found, expected, device, tolerance)


@contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize(
    "dtype",
    [
        pytest.param(torch.float32, marks=pytest.mark.gpu),  # the two tests below simulate this
        pytest.param(torch.float64, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_are_the_cpus(name, dtype, device):
    if dtype == torch.float64 and device.type == "mps":
        pytest.skip("MPS has no float64")
    with backend.using(profiles.cuda):
        assert_same_as_on_cpu(name, device, dtype)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_nothing_uses_what_mps_lacks(name, simulated):
    with backend.using(profiles.mps):
        assert_same_as_on_cpu(name, simulated, torch.float32, float64=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_deterministic_cuda_refuses_only_the_listed_backward_passes(name, simulated):
    expected = on_cpu(name, torch.float32, True)
    with backend.using(profiles.deterministic_cuda), deterministic():
        result, gradient = evaluate(name, simulated, torch.float32)
        assert_matches(result, expected[0], simulated, TOLERANCES[torch.float32][0])
        if name in NONDETERMINISTIC_BACKWARD:
            with pytest.raises(RuntimeError, match="does not have a deterministic implementation"):
                gradient()
        else:
            assert_matches(gradient(), expected[1], simulated, TOLERANCES[torch.float32][1])


def test_the_manual_lists_those_backward_passes():
    text = Path(__file__).parents[2].joinpath("docs/devices.md").read_text("utf-8")
    section = text.partition("## Deterministic mode")[2].partition("\n## ")[0]
    listed = re.findall(r"`(\w+)`", section.partition("\n- ")[2])
    assert set(listed) == set(NONDETERMINISTIC_BACKWARD.values())


def test_every_public_computation_has_a_case():
    modules = dt.functional, dt.losses, dt.metrics, dt.transforms, dt.datasets
    public = {name for module in modules for name in module.__all__}
    public |= {name for name in dt.__all__ if callable(getattr(dt, name))}
    files = {"load", "save", "probe", "read_video", "write_video", "read_bvh", "write_bvh"}
    assert public - CASES.keys() == {
        *files,
        "write_coco",
        "export_onnx",
        "write_yolo",
        "ClipFolder",
        "resnet_features",
        "Texture",
    }

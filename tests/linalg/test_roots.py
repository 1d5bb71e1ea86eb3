import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from tests.support import random_psd
from torchdt.functional import sqrtm
from torchdt.linalg.roots import general_root

real_or_complex = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


@real_or_complex
@pytest.mark.parametrize("d", [1, 2, 3, 4, 7])
def test_root_agrees_with_scipy(d, dtype):
    a = random_psd(20, d, dtype=dtype)
    expected = torch.stack([torch.from_numpy(scipy.linalg.sqrtm(m.numpy())) for m in a])
    assert_close(sqrtm(a), expected.to(dtype))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("middle", [1, 1 - 1e-8, 0.3, 1e-4, 1e-8, 1e-13, 0])
@pytest.mark.parametrize("ratio", [1, 1e-6, 0])
def test_closed_form_holds_at_repeated_and_vanishing_eigenvalues(dtype, middle, ratio):
    wide = torch.promote_types(dtype, torch.float64)
    basis = torch.linalg.qr(torch.randn(500, 3, 3, dtype=wide)).Q
    values = torch.tensor([1, middle, middle * ratio], dtype=torch.float64)
    a = ((basis * values) @ basis.mH).to(dtype)
    # At a singular matrix, no method is more accurate than the square root of the rounding error.
    tolerance = 4 * torch.finfo(dtype).eps ** 0.5
    assert_close(sqrtm(a), ((basis * values.sqrt()) @ basis.mH).to(dtype), atol=tolerance, rtol=0)
    assert_close(sqrtm(a), general_root(a), atol=tolerance, rtol=0)
    assert_close(sqrtm(a) @ sqrtm(a), a)


@pytest.mark.parametrize("padding", [0, 2])
def test_root_of_rank_one_and_of_zero(padding):
    v = torch.tensor([1, 1j, 2] + [0] * padding)
    a = torch.outer(v, v.conj())
    assert_close(sqrtm(a), a / v.norm())
    assert_close(sqrtm(0 * a), 0 * a)


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_root_of_pure_rounding_error_is_small(d):
    noise = 1e-7 * torch.randint(-9, 10, (20_000, d, d)).float()
    assert sqrtm(noise + noise.mT).abs().max() < 0.02


def test_root_has_no_absolute_epsilon():
    a = random_psd(3)
    scales = torch.tensor([1e-200, 1e-16, 1, 1e200], dtype=torch.float64).view(-1, 1, 1)
    assert_close(sqrtm(a * scales) / scales.sqrt(), sqrtm(a).expand(4, 3, 3))


@real_or_complex
@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_gradcheck(d, dtype):
    assert gradcheck(sqrtm, (random_psd(2, d, rank=d + 2, dtype=dtype).requires_grad_(),))


def test_gradient_is_exact_at_repeated_eigenvalues():
    identity = torch.eye(3, requires_grad=True)
    assert_close(torch.autograd.grad(sqrtm(identity).trace(), identity)[0], torch.eye(3) / 2)
    assert gradcheck(sqrtm, (torch.tensor([2.0, 2, 5]).diag().double().requires_grad_(),))


def test_gradient_is_zero_on_the_null_space():
    a = torch.tensor([4.0, 0, 0]).diag().requires_grad_()
    expected = torch.tensor([[0.25, 0.5, 0.5], [0.5, 0, 0], [0.5, 0, 0]])
    assert_close(torch.autograd.grad(sqrtm(a).sum(), a)[0], expected)


def test_a_device_gives_its_eigensolver_few_matrices_at_a_time(device, monkeypatch):
    batches, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda a: batches.append(len(a)) or eigh(a))
    a = (4 * torch.eye(4)).repeat(3000, 1, 1).to(device).requires_grad_()
    sqrtm(a).sum().backward()
    assert_close(a.grad.cpu(), torch.full(a.shape, 0.25))
    assert max(batches) == 1024


@pytest.mark.parametrize("shape", [(3,), (0, 3), (2, 4, 3), (0, 5)])
def test_batch_axes_are_kept_and_the_input_is_untouched(shape):
    a = random_psd(*shape)
    before = a.clone()
    assert sqrtm(a.mT).shape == a.shape
    assert torch.equal(a, before)


def test_a_non_square_matrix_is_refused():
    with pytest.raises(ValueError, match="square"):
        sqrtm(torch.ones(2, 3))

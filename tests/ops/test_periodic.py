import pytest
import torch
from torch.testing import assert_close

from torchdt.functional import periodic_component


def laplacian(x, dims, *, wrap):
    total = torch.zeros_like(x)
    for dim in dims:
        for shift, border in ((1, 0), (-1, -1)):
            difference = x - x.roll(shift, dim)
            if not wrap:
                difference.select(dim, border).zero_()
            total += difference
    return total


@pytest.mark.parametrize("dims", [(-2, -1), (-4, -2, -1), (3, 0)])
@pytest.mark.parametrize("shape", [(5, 2, 7, 9), (4, 3, 6, 8), (1, 1, 1, 2)])
def test_periodic_component_solves_the_poisson_equation(shape, dims):
    x = torch.randn(shape, dtype=torch.float64)
    periodic = periodic_component(x, dims)
    assert_close(laplacian(periodic, dims, wrap=True), laplacian(x, dims, wrap=False))
    assert_close(periodic.mean(dims), x.mean(dims))


def test_gradcheck():
    x = torch.randn(2, 4, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(periodic_component, (x,))


@pytest.mark.parametrize("dims", [(), (0, -2), (0, 2)])
def test_bad_axes_are_refused(dims):
    with pytest.raises(ValueError, match="dims must be distinct axes"):
        periodic_component(torch.zeros(4, 4), dims)

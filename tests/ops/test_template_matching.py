import pytest
import torch
from torch.nn.functional import conv2d
from torch.testing import assert_close

from torchdt.ops.template_matching import TemplateMatcher


@pytest.mark.parametrize("chunk", [400, 2**19])
@pytest.mark.parametrize("count", [3, 6])
@pytest.mark.parametrize("dims", [1, 2, 3])
def test_results_equal_the_direct_sums(dims, count, chunk, monkeypatch):
    monkeypatch.setattr("torchdt.tensors.CPU_CHUNK", chunk)
    size, side = (6, 9, 11)[-dims:], (2, 4, 5)[-dims:]
    planes, template = (torch.rand(2, count, *shape).double() for shape in (size, side))
    weight, windows = torch.rand(side).double(), planes
    for dim, length in enumerate(side, 2):
        windows = windows.unfold(dim, length, 1)
    at_each, summed = template.view(2, count, *[1] * dims, *side), (1, *range(-dims, 0))

    matcher = TemplateMatcher(planes, dims)
    assert_close(matcher.products(template), (windows * at_each).sum(summed))
    assert_close(matcher.energies(weight), (windows.square() * weight).sum(summed))
    expected = ((windows - at_each).square() * weight).sum(summed)
    assert_close(matcher.distances(template, weight), expected)


@pytest.mark.parametrize(("dim", "shape"), [(-1, (7, 2)), (-2, (2, 7))])
def test_products_with_strips_are_cross_correlations(dim, shape):
    planes, strips = torch.rand(2, 5, 12, 15).double(), torch.rand(3, 2, 5, *shape).double()
    expected = torch.stack([conv2d(planes[item], strips[:, item]) for item in range(2)], 1)
    products = TemplateMatcher(planes).strip_products(strips, dim, 3, 6)
    assert_close(products, expected.narrow(dim, 3, 6))

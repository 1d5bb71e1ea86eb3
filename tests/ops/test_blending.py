"""Weighted means that keep their contrast."""

import pytest
import torch
from torch.testing import assert_close

from torchdt.ops.blending import MAX_GAIN, blended, contrast_gain


@pytest.mark.parametrize("correlation", [-0.2, 0, 0.6, 1])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_blend_has_the_variance_of_its_members(count, correlation):
    # Blending the unit vectors gives each member's coefficient, at 7 places with their own weights.
    coefficients = blended(torch.eye(count).unsqueeze(-1), torch.rand(count, 7), correlation)
    covariance = torch.full((count, count), float(correlation)).fill_diagonal_(1)
    assert_close((coefficients.T @ covariance @ coefficients).diagonal(), torch.ones(7))


def test_fully_correlated_members_give_the_plain_mean_and_no_weight_gives_zero():
    members, weights = torch.rand(3, 2, 4, 5), torch.rand(3, 4, 5)
    weights[:, 0] = 0
    expected = (members * weights.unsqueeze(1)).sum(0) / weights.sum(0)
    assert_close(blended(members, weights, 1), expected.nan_to_num(0))


def test_the_gain_is_limited_where_the_members_cancel():
    assert_close(contrast_gain(torch.tensor([0, 0.75, 1])), torch.tensor([1, 2, MAX_GAIN]))


def test_members_weights_and_correlation_take_gradients():
    shapes = (3, 2, 4), (3, 4), (2, 1)
    tensors = [torch.rand(shape, dtype=torch.double, requires_grad=True) for shape in shapes]
    assert torch.autograd.gradcheck(blended, tensors)

"""Layering by a mask."""

import pytest
import torch

from torchdt.ops.layering import layered

BOX = slice(1, 4), slice(2, 6)


def test_the_box_is_a_weighted_mean_and_the_rest_is_untouched():
    behind, front, weight = torch.rand(3, 6, 8), torch.rand(2, 5, 3, 3, 4), torch.rand(3, 4)
    before = behind.clone()
    expected = behind.repeat(2, 5, 1, 1, 1)
    expected[..., *BOX] = (1 - weight) * behind[..., *BOX] + weight * front
    torch.testing.assert_close(layered(behind, front, weight, BOX), expected)
    assert behind.equal(before)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.half, torch.float, torch.double])
def test_the_picture_behind_keeps_its_dtype_and_its_values_at_weight_zero(dtype):
    behind = torch.arange(256).view(1, 16, 16).to(dtype)
    weight = (torch.rand(16, 16) > 0.5).float()
    result = layered(behind, torch.ones(4, 1, 16, 16), weight)
    assert result.dtype == dtype
    assert result.equal(
        behind.where(weight == 0, 255 if dtype == torch.uint8 else 1).expand_as(result)
    )


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float])
def test_a_boolean_mask_never_reads_the_front_outside_it(dtype):
    behind, mask = torch.zeros(2, 1, 6, 8, dtype=dtype), torch.rand(3, 4) > 0.5
    expected = behind.clone()
    expected[..., *BOX] = mask * (255 if dtype == torch.uint8 else 1)
    assert layered(behind, torch.where(mask, 1, torch.nan)[None], mask, BOX).equal(expected)


def test_without_a_weight_the_front_fills_the_box():
    behind, front = torch.rand(3, 6, 8), torch.rand(5, 3, 3, 4)
    assert layered(behind, front, box=BOX).equal(layered(behind, front, torch.ones(3, 4), BOX))


def test_all_three_tensors_take_gradients():
    shapes = (1, 6, 8), (2, 1, 3, 4), (3, 4)
    tensors = [torch.rand(shape, dtype=torch.double, requires_grad=True) for shape in shapes]
    assert torch.autograd.gradcheck(lambda *x: layered(*x, BOX), tensors)

"""The convention for motion, and warping along a flow."""

import pytest
import torch
from scipy.ndimage import map_coordinates
from torch.testing import assert_close

from tests.support import seeded
from torchdt.between.block_matching import estimate_flow
from torchdt.between.grid import PatchGrid
from torchdt.ops.blur import blurred
from torchdt.ops.flow import inside_frame, optical_flow, resized_flow, trusted_flow, warp


def test_a_warp_samples_where_the_flow_points_as_scipy_does():
    image, flow = torch.rand(7, 9).double(), 3 * torch.randn(2, 7, 9).double()
    ys, xs = torch.meshgrid(torch.arange(7), torch.arange(9), indexing="ij")
    expected = map_coordinates(image, [ys + flow[1], xs + flow[0]], order=1, mode="nearest")
    assert_close(warp(image[None, None], flow[None])[0, 0], torch.from_numpy(expected))


def test_a_reduced_flow_is_in_its_own_pixels():
    images, flow = torch.rand(1, 3, 12, 20), torch.ones(1, 2, 6, 5)
    assert_close(warp(images, flow)[..., :-2, :-4], images[..., 2:, 4:])
    assert_close(warp(images, resized_flow(flow, (12, 20))), warp(images, flow))


@pytest.mark.parametrize("size", [(6, 8), (3, 4)])
def test_images_and_flow_take_gradients(size):
    shapes = (2, 1, 6, 8), (2, 2, *size)
    tensors = [torch.rand(shape, dtype=torch.double, requires_grad=True) for shape in shapes]
    assert torch.autograd.gradcheck(warp, tensors)


def test_a_source_is_inside_up_to_the_centre_of_the_last_pixel():
    flow = torch.tensor([1.5, -1]).view(1, 2, 1, 1).expand(1, 2, 2, 4)
    expected = torch.tensor([[0, 0, 0, 0], [1, 1, 0.5, 0]])
    assert_close(inside_frame(flow)[0, 0], expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    "estimate",
    [
        lambda a, b: optical_flow(torch.cat([a, b])),
        trusted_flow,
        lambda a, b: estimate_flow(a, b, PatchGrid((64, 80), 13, 8))[0],
    ],
)
def test_every_estimate_says_how_far_right_and_down_the_content_goes(estimate):
    image = blurred(torch.randn(1, 1, 64, 80, generator=seeded()), 1.5)
    flow = estimate(image, image.roll((-1, 3), (2, 3)))
    assert_close(flow[0].flatten(1).median(1).values, torch.tensor([3.0, -1]), atol=0.1, rtol=0)

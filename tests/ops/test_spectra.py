import pytest
import torch
from torch.testing import assert_close

from torchdt.ops.spectra import resize_kernel, white_spectrum


@pytest.mark.parametrize("size", [(4, 6), (5, 7), (3, 2), (2, 1), (3, 4, 4)])
def test_noise_drawn_as_a_spectrum_is_white_in_space(size):
    spectrum = white_spectrum((40_000,), size, torch.empty(0), None)
    noise = torch.fft.irfftn(spectrum, size, norm="ortho")
    assert_close(torch.fft.rfftn(noise, size, norm="ortho"), spectrum)
    assert_close(noise.flatten(1).T.cov(), torch.eye(noise[0].numel()), atol=0.03, rtol=0)


@pytest.mark.parametrize("size", [(3, 4), (5, 6), (11, 4)])
def test_resized_kernel_keeps_its_taps_about_the_origin_and_its_variance(size):
    kernel = torch.randn(1, 1, 5, 6)
    resized = resize_kernel(kernel, size)
    near = [-1, 0, 1]
    taps = [k[0, 0][near][:, near] / k[0, 0, 0, 0] for k in (kernel, resized)]
    assert_close(*taps)
    assert_close(resized.square().mean(), kernel.square().mean())

import pytest
import torch
from scipy import ndimage
from scipy.ndimage import maximum_filter

import torchdt as dt
from tests.support import seeded, water
from torchdt.ops.morphology import connected_components, dilate, inscribed_box


@pytest.mark.parametrize("radius", [0, 1, 4, 50])
def test_dilation_agrees_with_scipy(radius):
    mask = torch.rand(2, 21, 34) > 0.99
    expected = maximum_filter(mask.numpy(), 2 * radius + 1, mode="constant", axes=(1, 2))
    assert torch.equal(dilate(mask, radius), torch.from_numpy(expected))


def test_completion_grows_its_mask():
    small, large = torch.zeros(2, 20, 28, dtype=torch.bool)
    small[9:11, 9:11] = large[7:13, 7:13] = True
    grown = dt.complete(water(6), small, grow=2, generator=seeded())
    assert torch.equal(grown, dt.complete(water(6), large, generator=seeded()))
    with pytest.raises(ValueError, match="covers the whole video"):
        dt.complete(water(6), small, grow=8192)
    with pytest.raises(ValueError, match="over the limit of 8,192"):
        dt.complete(water(6), small, grow=10**9)


@pytest.mark.parametrize("shape", [(40, 50), (12, 15, 18), (1, 9)])
@pytest.mark.parametrize("density", [0, 0.3, 0.6, 1])
def test_components_are_scipys(shape, density):
    mask = torch.rand(shape, generator=torch.Generator().manual_seed(0)) < density
    assert connected_components(mask).tolist() == ndimage.label(mask.numpy())[0].tolist()


def test_the_inscribed_box_is_the_largest_rectangle():
    mask = torch.zeros(30, 40, dtype=torch.bool)
    mask[2:28, 3:9] = mask[10:22, 5:35] = True
    assert inscribed_box(mask) == (slice(10, 22), slice(3, 35))

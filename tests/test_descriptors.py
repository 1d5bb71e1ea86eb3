"""The standard descriptors of dynamic textures, and the distances between them."""

import numpy as np
import pytest
import torch
from scipy.linalg import subspace_angles
from sklearn.metrics.pairwise import additive_chi2_kernel
from torch.testing import assert_close

import torchdt as dt
from tests.support import water
from torchdt import functional


def test_chi_square_is_scikit_learns():
    a, b = torch.rand(4, 9).double(), torch.rand(5, 9).double()
    a[:, 0] = b[:, 0] = 0
    found = functional.chi_square(a.requires_grad_()[:, None], b)
    assert_close(found, torch.tensor(-additive_chi2_kernel(a.detach(), b)))
    assert torch.autograd.grad(found.sum(), a)[0].isfinite().all()
    assert functional.chi_square(torch.tensor([3, 0]), torch.tensor([1, 0])) == 1
    with pytest.raises(ValueError, match="not negative"):
        functional.chi_square(-b, b)
    with pytest.raises(ValueError, match="broadcast"):
        functional.chi_square(a, b)


def test_each_cell_counts_the_codes_of_its_own_voxels():
    videos, window = torch.rand(2, 4, 2, 6, 12), (2, 3, 4)
    found = functional.lbp_top_histogram(videos, 4, window=window)
    assert found.shape == (2, 2, 2, 3, 3, 2, 16)
    codes = functional.lbp_top(videos, 4)[1, 2, 2:, 1, :3, 4:8]
    assert_close(found[1, 1, 0, 1, 2, 1], codes.flatten().bincount(minlength=16) / 24)
    with pytest.raises(ValueError, match=r"must divide .* \(4, 6, 12\)"):
        functional.lbp_top_histogram(videos, window=(2, 4, 4))


def test_soft_cells_average_to_the_whole_and_tend_to_the_hard_ones():
    videos, soft = torch.rand(2, 6, 2, 9, 12).double(), functional.soft_lbp_top_histogram
    options = {"mapping": "uniform", "window": (2, 3, 4)}
    assert_close(soft(videos, **options).mean((1, 2, 3)), soft(videos, mapping="uniform"))
    cold, hard = (
        soft(videos, temperature=1e-9, **options),
        functional.lbp_top_histogram(videos, **options),
    )
    assert_close(cold[:, 1, 1, 1], hard[:, 1, 1, 1])  # the one cell with no ties at the border


def fitted(seeds, **options):
    clips = torch.stack([water(40, (5, 6), seed).double() for seed in seeds])
    return dt.LDSTexture.fit(clips, **{"dimensions": 4} | options)


@pytest.mark.parametrize("options", [{"order": 1}, {"order": 2, "basis": "hosvd"}])
def test_the_system_is_the_one_that_steps(options):
    model = fitted([0], **options)[0]
    system, state = model.system(), model.initial_state(n=20_000)
    frames, following = model.step(state)
    assert_close(frames.flatten(1), state @ system.C.T + system.mean)
    assert_close((following - state @ system.A.T).T.cov(), system.Q, atol=0.03, rtol=0)


def test_martin_distances_are_those_of_scipys_subspace_angles():
    def observability(model):
        transition, output, *_ = (x.numpy() for x in model.system())
        return np.vstack([output @ np.linalg.matrix_power(transition, k) for k in range(1500)])

    a, b = fitted([0, 1], order=1), [fitted([2], order=2)[0], fitted([3], dimensions=3)[0]]
    angles = [[subspace_angles(observability(a[k]), observability(m)) for m in b] for k in (0, 1)]
    expected = [[np.sqrt(-2 * np.log(np.cos(x)).sum()) for x in row] for row in angles]
    assert_close(dt.martin_distances(a, b), torch.tensor(expected), rtol=1e-4, atol=0)
    assert dt.martin_distances(a, a).diagonal().max() < 1e-5


def test_martin_distances_take_a_constant_clip_and_refuse_other_sizes():
    model, flat = (dt.LDSTexture.fit(x, dimensions=3) for x in (water(), 0 * water()))
    assert dt.martin_distances([flat], [flat, model]).isfinite().all()
    with pytest.raises(ValueError, match=r"one frame shape.*\(3, 8, 8\)"):
        dt.martin_distances([model], [dt.LDSTexture.fit(water(size=(8, 8)))])
    with pytest.raises(TypeError, match="b must be a batch of LDSTexture"):
        dt.martin_distances([model], [dt.ARTexture.fit(water())])

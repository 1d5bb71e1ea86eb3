import scipy.stats
import torch
from torch.testing import assert_close

from tests.support import seeded
from torchdt.randomness import complex_normal


def test_complex_draws_have_independent_normal_parts():
    parts = torch.view_as_real(complex_normal((100_000, 2), torch.empty(0), seeded())) * 2**0.5
    assert scipy.stats.kstest(parts.flatten().numpy(), "norm").pvalue > 0.01
    assert_close(parts.flatten(1).T.cov(), torch.eye(4), atol=0.015, rtol=0)
    assert parts.abs().max() > 4

import ot
import torch
from torch.testing import assert_close

from tests.support import seeded
from torchdt.ops import sinkhorn


def distances(targets=30, sources=40):
    points = torch.randn(targets + sources, 12, generator=seeded()).double()
    return torch.cdist(*points.split([targets, sources])).square()


def coupling(costs, potentials):
    exponent = -(costs + potentials.targets + potentials.sources) / potentials.epsilon
    return exponent.exp() / costs.numel()


def test_the_coupling_converges_to_that_of_pot(monkeypatch):
    monkeypatch.setattr(sinkhorn, "STEPS", 2000)
    costs = distances()
    potentials = sinkhorn.sinkhorn(costs)
    marginals = (torch.full((n,), 1 / n, dtype=torch.float64) for n in costs.shape)
    expected = ot.sinkhorn(*marginals, costs, potentials.epsilon.item())
    assert_close(coupling(costs, potentials), expected, atol=1e-6, rtol=0)


def test_a_limit_raises_the_cost_of_only_those_sources_that_reach_it(monkeypatch):
    monkeypatch.setattr(sinkhorn, "STEPS", 2000)
    costs = distances()
    potentials = sinkhorn.sinkhorn(costs, max_use=2)
    plan, limited = coupling(costs, potentials), potentials.sources[0] > 0
    assert_close(30 * plan.sum(1), torch.ones(30).double())
    assert 0 < limited.sum() < 40
    assert_close(40 * plan.sum(0)[limited], torch.full_like(plan[0, limited], 2))
    assert (40 * plan.sum(0)[~limited] < 2).all()


def test_outliers_neither_overflow_nor_underflow():
    costs = distances(300, 400).float()
    costs[0] += 1e4
    costs[:, 0] += 1e6
    for limit in (None, 1.5):
        assert all(part.isfinite().all() for part in sinkhorn.sinkhorn(costs, limit))

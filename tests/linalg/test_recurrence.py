import pytest
import torch
from torch.testing import assert_close

from torchdt.linalg.recurrence import contraction, to_unconstrained, white_states


@pytest.mark.parametrize("scale", [0, 1, 100])
def test_any_unconstrained_matrix_keeps_the_state_white_and_can_be_recovered(scale):
    free = scale * torch.randn(50, 4, 4, dtype=torch.complex128)
    transition, innovation = contraction(free)
    covariance = transition @ transition.mH + innovation @ innovation.mH
    assert_close(covariance, torch.eye(4).to(free).expand_as(free))
    assert_close(to_unconstrained(transition), free)


@pytest.mark.parametrize("period", [1, 2, 7, 20])
def test_every_state_of_a_loop_has_unit_variance(period):
    # With one basis vector for each frame of noise, a state's squared norm is its variance.
    noise = torch.eye(2 * period, dtype=torch.float64)
    loop = white_states(lambda z, w: 0.96 * z + 0.28 * w, noise, period, None, noise.device)
    states = torch.stack(list(loop))
    assert_close(states.square().sum(1), torch.ones(period, dtype=torch.float64))
    if period == 20:
        assert_close(
            (states * states.roll(1, 0)).sum(1), torch.full((20,), 0.95).double(), atol=0.01, rtol=0
        )

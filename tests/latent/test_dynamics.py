import math
from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import seeded, water
from torchdt.latent import LLE, PCA, ClosedLoop, LinearDynamics, Traversal
from torchdt.latent.closed_loop import DEVIATION_WEIGHT, feedback_gains

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")


@pytest.mark.slow
@pytest.mark.parametrize("weights", [[0.8], [0.9, -0.5], [0.3, 0.1, -0.6]])
def test_schwarzs_criterion_finds_a_known_order(weights):
    values = list(torch.randn(3, 2))
    for noise in torch.randn(1500, 2):
        values.append(sum(w * values[-1 - lag] for lag, w in enumerate(weights)) + noise)
    model = dt.LDSTexture.fit_sequence(torch.stack(values))
    assert model.dynamics.order == len(weights)
    (rows,) = model.sample(4000).T[:1].unfold(1, len(weights) + 1, 1).flip(-1)
    found = torch.linalg.lstsq(rows[:, 1:], rows[:, :1]).solution[:, 0]
    assert_close(found, torch.tensor(weights), atol=0.08, rtol=0)


def test_schwarzs_criterion_uses_the_leading_dimensions_of_a_large_state():
    values = list(torch.randn(2, 14))
    for noise in torch.randn(148, 14):
        values.append(1.2 * values[-1] - 0.9 * values[-2] + noise)
    states = torch.cat([torch.stack(values), torch.randn(150, 50)], 1)
    model = dt.LatentTexture.fit_sequence(states, embedding=IdentityEmbedding())
    assert model.dynamics.order == 2
    (rows,) = model.sample(4000, noise=torch.randn(4000, 2 * 64)).T[:1].unfold(1, 3, 1).flip(-1)
    found = torch.linalg.lstsq(rows[:, 1:], rows[:, :1]).solution[:, 0]
    assert_close(found, torch.tensor([1.2, -0.9]), atol=0.1, rtol=0)


class IdentityEmbedding(torch.nn.Module):
    encode = decode = staticmethod(lambda values: values)


def test_a_pure_oscillation_keeps_its_frequency_and_variance():
    angle = math.tau * torch.arange(75) / 20
    videos = dt.LDSTexture.fit_sequence(torch.stack([angle.cos(), angle.sin()], 1)).sample(
        1000, n=200
    )
    assert (torch.fft.rfft(videos[..., 0])[:, 1:].abs().argmax(1) + 1 == 50).all()
    assert videos[:, -100:].var().item() == pytest.approx(0.5, rel=0.2)


@pytest.mark.parametrize("horizon", [1, 2, 5])
def test_feedback_is_the_first_step_of_the_least_squares_correction(horizon):
    transition = 0.4 * torch.randn(3, 3, dtype=torch.float64)
    identity = torch.eye(3 * horizon, dtype=torch.float64)
    steps = identity - torch.kron(torch.ones(horizon - 1).double().diag(-1), transition)
    expected = torch.linalg.solve(steps.T @ steps + DEVIATION_WEIGHT * identity, steps.T)[:3]
    assert_close(feedback_gains(transition, horizon), expected)


@pytest.mark.parametrize(("bridges", "length"), [(0, 60), (4, 30)])
def test_with_both_widths_zero_the_traversal_replays_the_input(bridges, length):
    clip = water(60).double()
    model = dt.MPPCATexture.fit(
        clip, neighbour_width=0, noise_width=0, bridges=bridges, compact=False
    )
    assert_close(model.sample(length), clip[:length])


def test_a_path_that_closes_no_loop_keeps_moving_and_stays_near():
    t = torch.linspace(0, 1, 60).unsqueeze(1)
    path = torch.cat([t, (9 * t).sin(), (9 * t).cos()], 1)
    walks = dt.LatentTexture.fit_sequence(path, dynamics=Traversal.fit).sample(1500, n=3)
    step = path.diff(dim=0).norm(dim=-1).mean()
    assert walks[:, -300:].diff(dim=1).norm(dim=-1).mean() > 0.7 * step
    assert torch.cdist(walks, path).amin(-1).median() < step


@pytest.mark.parametrize("loop", [False, True])
def test_the_traversal_goes_straight_through_a_crossing(loop):
    angle = math.tau * torch.arange(130) / 40
    eight = torch.stack([angle.sin(), (2 * angle).sin() / 2], 1)
    steps = (
        dt.LatentTexture.fit_sequence(eight, dynamics=Traversal.fit)
        .sample(600, loop=loop)
        .diff(dim=0)
    )
    assert torch.cosine_similarity(steps[1:], steps[:-1]).min() > 0.3


def test_the_parzen_window_holds_the_walk_to_its_path():
    """With noise σ and window h, each step scales the out-of-plane offset by h² / (h² + σ²)."""
    angle = math.tau * torch.arange(130) / 40
    circle = torch.stack([angle.cos(), angle.sin(), 0 * angle], 1)
    sigma, window = 0.15, 0.3
    dynamics = partial(Traversal.fit, noise_width=sigma * math.sqrt(3), window_width=window)
    model = dt.LatentTexture.fit_sequence(circle, embedding=IdentityEmbedding(), dynamics=dynamics)
    offsets = model.sample(200, n=16)[:, 20:, 2] / circle[0].dist(circle[1])
    kept = window**2 / (window**2 + sigma**2)
    expected = math.sqrt(kept * sigma**2 / (1 - kept**2))
    assert offsets.square().mean().sqrt().item() == pytest.approx(expected, rel=0.15)


class PoolingAutoencoder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def encode(self, frames):
        return torch.nn.functional.avg_pool2d(frames, 4).flatten(1)

    def decode(self, states):
        return self.gain * torch.nn.functional.interpolate(states.view(-1, 3, 5, 7), scale_factor=4)


@pytest.mark.parametrize(
    "embedding", [partial(PCA.fit, dimensions=6), LLE.fit, PoolingAutoencoder()]
)
@pytest.mark.parametrize("dynamics", [LinearDynamics.fit, ClosedLoop.fit, Traversal.fit])
def test_any_embedding_pairs_with_any_dynamics(embedding, dynamics, tmp_path):
    clips = torch.stack([water(40), water(40, seed=1) / 2])
    model = dt.LatentTexture.fit(clips, embedding=embedding, dynamics=dynamics)
    videos = model.sample(60, n=2, generator=seeded())
    assert_close(videos.mean((0, 2, 4, 5)), clips.mean((1, 3, 4)), atol=0.03, rtol=0)
    if isinstance(embedding, PoolingAutoencoder):
        assert torch.autograd.grad(videos.sum(), embedding.gain)[0] > 0
        with pytest.raises(TypeError, match="state_dict"):
            dt.save(model, tmp_path / "model.safetensors")
    else:
        dt.save(model, tmp_path / "model.safetensors")
        assert torch.equal(
            dt.load(tmp_path / "model.safetensors").sample(60, n=2, generator=seeded()), videos
        )

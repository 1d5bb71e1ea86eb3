"""Properties that hold for every input, tested with Hypothesis on a deterministic set of inputs."""

import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from torch.testing import assert_close

import torchdt as dt
from tests.support import METHODS, seeded, water
from torchdt import functional
from torchdt.functional import bures_barycenter, bures_distance, bures_geodesic, sqrtm

quick = settings(derandomize=True, database=None, deadline=None, max_examples=40)


def whole_numbers(shape, low, high):
    """Small integers, so that ties, zeros and rank deficiency are common."""
    return arrays("float64", shape, elements=st.integers(low, high)).map(torch.from_numpy)


@st.composite
def covariances(draw, count):
    """Real or complex PSD matrices of one size and scale, each of any rank, and that scale."""
    size, scale = draw(st.integers(1, 4)), 10.0 ** draw(st.integers(-8, 8))
    factors = draw(whole_numbers((count, size, size), -3, 3))
    if draw(st.booleans()):
        factors = torch.complex(factors, draw(whole_numbers(factors.shape, -3, 3)))
    return scale * factors @ factors.mH, scale


@quick
@given(covariances(1))
def test_a_root_is_hermitian_positive_and_squares_back(drawn):
    (a,), scale = drawn
    root = sqrtm(a) / scale**0.5
    assert_close(root, root.mH, atol=1e-6, rtol=0)
    assert torch.linalg.eigvalsh(root).min() > -1e-5
    assert_close(root @ root, a / scale, atol=1e-5, rtol=0)


@quick
@given(covariances(3))
def test_the_bures_distance_is_a_metric(drawn):
    (a, b, c), scale = drawn
    rounding = 1e-4 * scale**0.5
    assert bures_distance(a, a) <= rounding
    assert abs(bures_distance(a, b) - bures_distance(b, a)) <= rounding
    assert bures_distance(a, c) <= bures_distance(a, b) + bures_distance(b, c) + rounding


@quick
@given(covariances(2), st.floats(0, 1))
def test_a_geodesic_splits_the_distance(drawn, t):
    (a, b), scale = drawn
    middle = bures_geodesic(a, b, t)
    parts = torch.stack([bures_distance(a, middle), bures_distance(middle, b)])
    fractions = torch.tensor([t, 1 - t], dtype=torch.float64)
    assert_close(parts, fractions * bures_distance(a, b), atol=1e-3 * scale**0.5, rtol=0)


@quick
@given(covariances(3), whole_numbers(3, 1, 9))
def test_a_barycenter_costs_no_more_than_its_inputs_or_their_mean(drawn, weights):
    matrices, scale = drawn

    def cost(centre):
        return bures_distance(matrices, centre, squared=True) @ weights / weights.sum()

    minimum = cost(bures_barycenter(matrices, weights, tolerance=1e-5))
    assert all(minimum <= cost(other) + 1e-3 * scale for other in [*matrices, matrices.mean(0)])


sides = st.integers(1, 7)
videos = st.tuples(sides, st.just(1), sides, sides).flatmap(lambda s: whole_numbers(s, 0, 5))
circles = st.tuples(st.sampled_from([4, 8, 12]), st.sampled_from([1, 1.5, 2]))


@quick
@given(videos, circles, st.integers(-8, 8), st.integers(-100, 100))
def test_codes_ignore_brightness_and_contrast(video, circle, stops, offset):
    changed = (video + offset) * 2.0**stops  # exact, so that ties stay ties
    assert functional.lbp_top(changed, *circle).equal(functional.lbp_top(video, *circle))


@quick
@given(videos, circles)
def test_each_plane_of_lbp_top_is_the_lbp_of_its_slices(video, circle):
    xy, xt, yt = functional.lbp_top(video, *circle)
    assert functional.lbp(video, *circle).equal(xy)
    assert functional.lbp(video.permute(1, 2, 0, 3), *circle).equal(xt.permute(1, 2, 0, 3))
    assert functional.lbp(video.permute(1, 3, 0, 2), *circle).equal(yt.permute(1, 3, 0, 2))


@quick
@given(videos, st.integers(1, 3), st.sampled_from([1, 2]))
def test_rotation_invariant_codes_rotate_with_the_image(video, rotations, radius):
    def codes(image):
        return functional.lbp(image, 4, radius, mapping="rotation_invariant")

    assert codes(video.rot90(rotations, (-2, -1))).equal(codes(video).rot90(rotations, (-2, -1)))


@quick
@given(videos, st.sampled_from(["plain", "uniform"]), st.floats(0.01, 10))
def test_histograms_are_distributions(video, mapping, temperature):
    hard = functional.lbp_top_histogram(video, mapping=mapping)
    soft = functional.soft_lbp_top_histogram(video, mapping=mapping, temperature=temperature)
    for probabilities in (hard, soft):
        assert probabilities.min() >= 0
        assert_close(probabilities.sum(-1), torch.ones(3, 1, dtype=torch.float64))


layers = st.tuples(st.integers(1, 4), st.integers(1, 3))
graphs = layers.flatmap(lambda shape: whole_numbers((*shape, shape[1]), -5, 9))


@quick
@given(graphs, st.floats(0.05, 5))
def test_shortest_paths_agree_with_brute_force(costs, temperature):
    def length(nodes):
        return sum(layer[i, j] for layer, i, j in zip(costs, nodes, nodes[1:], strict=False))

    every = itertools.product(range(costs.shape[-1]), repeat=len(costs) + 1)
    lengths = torch.stack([length(nodes) for nodes in every])
    minimum, path = functional.shortest_path(costs)
    assert minimum == lengths.min() == length(path.argmax(-1))
    soft, probabilities = functional.shortest_path(costs, temperature)
    assert_close(soft, -temperature * (-lengths / temperature).logsumexp(0))
    assert_close(probabilities.sum(-1), torch.ones(len(costs) + 1, dtype=torch.float64))


@pytest.fixture(scope="module", params=METHODS)
def model(request):
    return dt.fit(water(48, (16, 16)), request.param)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the clip has no usable jump")
@settings(quick, max_examples=10)
@given(st.integers(1, 90), st.integers(0, 2**31))
def test_a_loop_has_the_requested_length_and_no_jump_where_it_wraps(model, frames, seed):
    loop = model.sample(frames, loop=True, generator=seeded(seed))
    assert loop.shape == (frames, 3, 16, 16)
    assert loop.equal(
        torch.stack(list(model.stream(frames=frames, loop=True, generator=seeded(seed))))
    )
    if frames >= 6:  # a shorter loop of a clip's own frames has no room for a fade
        steps = (loop - loop.roll(1, 0)).flatten(1).norm(dim=1)
        assert steps[0] <= 1.5 * steps[1:].max()

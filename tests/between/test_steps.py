import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

from tests.support import water
from torchdt.between.candidates import select_candidates
from torchdt.between.grid import PatchGrid
from torchdt.between.tangents import EPSILON, edge_costs
from torchdt.functional import curvature_costs


def algorithm_one(samples, ends, target, known, count, pull):
    """Equations (1) to (4), one sample at a time. `ends` indexes two samples never to choose."""
    frames, everything = len(target) + 2, set(range(len(samples))) - set(ends)
    first, last = samples[list(ends)]
    found, left = {1: [first], frames: [last]}, [set(everything), set(everything)]
    chosen = {}

    def cost(s, t, terms):
        spatial = len(s) / known.sum() * (known * (s - target[t - 2]) ** 2).sum()
        toward_fade = pull * ((s - first.lerp(last, (t - 1) / (frames - 1))) ** 2).sum()
        return (
            spatial
            + toward_fade
            + sum(w * ((s - torch.stack(found[u])) ** 2).sum(1).mean() for w, u in terms)
        )

    for t in range(2, (frames + 1) // 2 + 1):
        mirror = frames - t + 1
        far = 0.5 if t == mirror else 0 if t == 2 else (t - 1) / (frames - 1)
        for side, (now, own, other) in enumerate(
            [(t, t - 1, mirror + 1), (mirror, mirror + 1, t - 1)]
        ):
            if now not in chosen:
                left[side] = left[side] if len(left[side]) >= count else set(everything)
                costs = {
                    i: cost(samples[i], now, [(1 - far, own), (far, other)]) for i in left[side]
                }
                chosen[now] = sorted(costs, key=costs.get)[:count]
                left[side] -= set(chosen[now])
                found[now] = list(samples[chosen[now]])
    return [chosen[t] for t in range(2, frames)]


@pytest.mark.parametrize("frames", [3, 4, 15, 16])
@pytest.mark.parametrize("pull", [0, 2])
def test_candidates_match_a_direct_implementation_of_algorithm_one(frames, pull):
    regions, target = (
        torch.rand(3, 2, 2, 5, 5).double(),
        torch.rand(3, frames - 2, 2, 3, 3).double(),
    )
    known = (torch.rand(3, 3, 3) < 0.6).double()
    found = select_candidates(regions, target, known, 3, pull)
    for ours, pair, q, m in zip(found, regions, target, known, strict=True):
        samples = [pair[i, :, y : y + 3, x : x + 3].flatten() for i, y, x in np.ndindex(2, 3, 3)]
        plain = algorithm_one(
            torch.stack(samples), (4, 13), q.flatten(1), m.repeat(2, 1).flatten(), 3, pull
        )
        assert ours.tolist() == plain


def test_edges_shorter_than_min_length_cost_more_and_longer_ones_the_same():
    nodes = torch.randn(2, 4, 5, 30, dtype=torch.float64)
    short = torch.cdist(nodes[:, :-1], nodes[:, 1:]) < 7.5
    ratio = curvature_costs(nodes, min_length=7.5) / curvature_costs(nodes)
    assert 0 < short.sum() < short.numel()
    assert torch.equal(ratio > 1, short)


@pytest.mark.parametrize("dimensions", [1, 3, 4])
def test_costs_use_scipys_smallest_principal_angle(dimensions):
    nodes = torch.randn(4, 5, 30, dtype=torch.float64)

    def tangent(layer, k):
        offsets = (
            torch.cat([nodes[u] for u in (layer - 1, layer + 1) if 0 <= u < 4]) - nodes[layer, k]
        )
        squared = offsets.square().sum(1, keepdim=True)
        return np.linalg.svd((offsets * (-squared / squared.median()).exp()).numpy())[2][
            :dimensions
        ].T

    costs = curvature_costs(nodes, beta=1.5, dimensions=dimensions)
    for layer, i, j in np.ndindex(3, 5, 5):
        angle = scipy.linalg.subspace_angles(tangent(layer, i), tangent(layer + 1, j)).min()
        length = (nodes[layer, i] - nodes[layer + 1, j]).norm().item()
        assert costs[layer, i, j].item() == pytest.approx(length / (angle**1.5 + EPSILON), rel=1e-5)


@pytest.mark.parametrize("size", [(3, 5), (13, 13), (30, 47)])
def test_patches_of_one_video_stitch_back_to_it(size):
    video, grid = torch.rand(2, 4, 3, *size), PatchGrid(size, 13, 8)
    patches = grid.windows(video.flatten(1, 2)).unflatten(3, (4, 3))
    assert_close(grid.stitch(patches), video)


def test_growth_visits_each_patch_once_in_groups_that_do_not_overlap():
    grid = PatchGrid((60, 70), 13, 8)
    done = torch.zeros(2, *grid.shape, dtype=torch.long)
    done[0, 1, 2] = done[1, 5, 5] = 1
    for cells in grid.growth(done.bool()):
        assert grid.pixels(cells).flatten().bincount().max() == 1
        done[cells.unbind(1)] += 1
    assert (done == 1).all()


def test_iterated_tangents_give_nearly_the_exact_costs():
    clip = water(24, (40, 40))
    nodes = clip.unfold(2, 9, 4).unfold(3, 9, 4)[:, :, :, :5].permute(2, 0, 3, 1, 4, 5).flatten(3)
    nodes[:, [0, -1]] = nodes[:, [0, -1], :1]  # the end layers hold copies of one node
    exact, quick = (edge_costs(nodes, 1, 3, 0, exact=exact) for exact in (True, False))
    plain = edge_costs(nodes, 0, 3, 0, exact=True)
    assert (quick / exact).log().abs().median() < 0.05 < 0.2 < (plain / exact).log().abs().median()

"""Edge costs that favour short steps and curved paths (Xu et al., 2014, algorithm 2)."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt._core.tracing import without_gradient
from torchdt.checks import check_amount, check_count, check_finite, check_tensor
from torchdt.linalg.closed_forms import small_spectral_norm
from torchdt.linalg.matrices import batched_eigh
from torchdt.linalg.neighbours import squared_distances
from torchdt.tensors import (
    as_float,
    divide,
    full_precision,
    map_matrices,
    nan_median,
    safe_sqrt,
    widened,
)

# The paper's ε, which keeps the cost of a straight step finite.
EPSILON = 0.01
# An edge shorter than `min_length` is lengthened by SHORT_EDGE_PENALTY times the shortfall.
SHORT_EDGE_PENALTY = 4
# Fraction of the largest squared length below which a squared length is treated as rounding error.
RELATIVE_TOLERANCE = 1e-5
# Usually enough to capture over 99% of the variance that the exact tangents capture.
SUBSPACE_ITERATIONS = 4

# Maps the Gram matrices ``(..., n, n)`` of n vectors to the weights ``(..., d, n)`` that combine
# those vectors into their d leading principal axes, of unit length.
AxisSolver = Callable[[Tensor], Tensor]


@full_precision()
def curvature_costs(
    nodes: Tensor, *, beta: float | Tensor = 1, dimensions: int = 3, min_length: float | Tensor = 0
) -> Tensor:
    r"""Return the edge costs :math:`D / (A^\beta + \epsilon)` of a layered graph (equation 8).

    :math:`D` is an edge's length, and :math:`A` the smallest principal angle between the tangent
    spaces at its ends. A node's tangent space is fitted to the nodes of the two adjacent layers.
    Differentiable in ``beta``, and in the nodes through the lengths; the angles are detached.

    Args:
        nodes: The points of each layer, ``(..., L + 1, K, D)``. Pad a smaller layer with copies.
        beta: The exponent of the angle. At 0, the cost is proportional to the length.
        dimensions: The dimension of the tangent spaces.
        min_length: Edges shorter than this are penalised. Give one length, or one for each graph.

    Returns:
        Shape ``(..., L, K, K)``, which ``shortest_path`` accepts.

    Example:
        >>> dt.functional.curvature_costs(torch.rand(7, 5, 20)).shape
        torch.Size([6, 5, 5])

    References:
        Xu, Zha and Davenport (2014), IEEE Conference on Computer Vision and Pattern Recognition.
    """
    check_tensor(nodes, "nodes", "L + 1, K, D")
    check_finite(nodes, "nodes")
    check_count(nodes.shape[-3], "the number of layers in nodes", least=2)
    check_amount(beta, "beta")
    check_amount(min_length, "min_length")
    return edge_costs(nodes, beta, check_count(dimensions, "dimensions"), min_length, exact=True)


def edge_costs(
    nodes: Tensor, beta: float | Tensor, dimensions: int, min_length: float | Tensor, *, exact: bool
) -> Tensor:
    """Compute :func:`curvature_costs` without checking the arguments.

    Unless ``exact``, the tangent spaces are approximated by subspace iteration, which is faster.
    """
    count = nodes.shape[-2]
    dimensions = min(dimensions, 2 * count)
    nodes = as_float(nodes)
    gram = widened(_gram_around_edges(nodes)) if exact else _gram_around_edges(nodes)
    lengths = safe_sqrt(squared_distances(gram)[..., count : 2 * count, 2 * count : 3 * count])
    threshold = torch.as_tensor(min_length, dtype=gram.dtype, device=gram.device)[
        ..., None, None, None
    ]
    lengths = lengths + SHORT_EDGE_PENALTY * (threshold - lengths).relu()
    solver = partial(_by_eigenvectors if exact else _by_iteration, dimensions=dimensions)
    angles = without_gradient(partial(_angles, count=count, solver=solver), gram)
    return (lengths / (angles.clamp_min(1e-8) ** beta + EPSILON)).to(nodes.dtype)


def _gram_around_edges(nodes: Tensor) -> Tensor:
    """Return the Gram matrices ``(..., L, 4K, 4K)`` of the four layers around each edge."""
    edges = nodes.shape[-3] - 1
    order = torch.arange(-1, edges + 2, device=nodes.device).clamp(0, edges)  # replicate padding
    padded = nodes.index_select(-3, order).sub_(nodes[..., :1, :1, :])
    # With all graphs' layers along one axis, layers `gap` apart are two slices, so need no copy.
    row = padded.flatten(0, -3)
    bands = []
    for gap in range(4):
        products = row[: len(row) - gap] @ row[gap:].mT
        bands.append(pad(products, (0, 0, 0, 0, 0, gap)).unflatten(0, padded.shape[:-2]))

    def block(i: int, j: int) -> Tensor:
        upper = bands[abs(j - i)].narrow(-3, min(i, j), edges)
        return upper if i <= j else upper.mT

    block_rows = [torch.cat([block(i, j) for j in range(4)], -1) for i in range(4)]
    return torch.cat(block_rows, -2)


def _angles(gram: Tensor, count: int, solver: AxisSolver) -> Tensor:
    """Return each edge's smallest principal angle, from Gram matrices ``(..., L, 4K, 4K)``."""
    triples = torch.cat([gram[..., :-count, :-count], gram[..., -1:, count:, count:]], -3)
    bases = _tangents(triples, count, solver)
    dimensions = bases.shape[-2] // count
    cosines = bases[..., :-1, :, :] @ gram[..., :-count, count:] @ bases[..., 1:, :, :].mT
    cosines = cosines.unflatten(-1, (count, -1)).unflatten(-3, (count, -1)).transpose(-3, -2)
    if dimensions > 3:
        return map_matrices(torch.linalg.svdvals, cosines)[..., 0].clamp_max(1).acos()
    padded = pad(cosines, (0, 3 - dimensions) * 2)
    return map_matrices(small_spectral_norm, padded).clamp_max(1).acos()


def _tangents(gram: Tensor, count: int, solver: AxisSolver) -> Tensor:
    """Return orthonormal tangent bases for the nodes in the middle of three layers (equation 7).

    The result, ``(..., K × d, 3K)``, expresses each basis vector as a linear combination of the
    three layers' nodes, so no tensor of the nodes' dimension ``D`` is formed.
    """
    squared = squared_distances(gram)
    squared = squared.masked_fill(
        squared <= RELATIVE_TOLERANCE * squared.amax((-2, -1), keepdim=True), 0
    )
    outer = torch.arange(2 * count, device=gram.device)
    outer = outer.where(outer < count, outer + count)  # the nodes of the first and third layers
    to_neighbours = squared[..., count:-count, outer]
    among_neighbours = squared[..., outer, :][..., outer]
    valid = torch.ones_like(to_neighbours[..., :1, :])
    # The first and last layers have neighbours on one side only.
    valid[..., 0, :, :count] = 0
    valid[..., -1, :, count:] = 0
    duplicates = ((among_neighbours == 0) * valid).sum(-1).unsqueeze(-2)
    # The paper's σ = 0.1 underflows on patches; here it is the neighbours' median distance.
    width = nan_median(to_neighbours.where((to_neighbours > 0) & (valid > 0), torch.nan))
    weights = (-to_neighbours / width).exp().nan_to_num(0) * divide(valid, duplicates.sqrt())
    local = (
        to_neighbours.unsqueeze(-1) + to_neighbours.unsqueeze(-2) - among_neighbours.unsqueeze(-3)
    ) / 2
    weighted = local * weights.unsqueeze(-1) * weights.unsqueeze(-2)
    coefficients = solver(weighted) * weights.unsqueeze(-2)
    own_coefficients = -coefficients.sum(-1).mT.diag_embed().transpose(-3, -2)
    return torch.cat(
        [coefficients[..., :count], own_coefficients, coefficients[..., count:]], -1
    ).flatten(-3, -2)


def _by_eigenvectors(grams: Tensor, dimensions: int) -> Tensor:
    def leading(chunk: Tensor) -> Tensor:
        values, vectors = batched_eigh(chunk)
        values = values.masked_fill(values <= RELATIVE_TOLERANCE * values[:, -1:], 0)
        lengths = safe_sqrt(values)[:, None, -dimensions:]
        return divide(vectors[..., -dimensions:], lengths).mT

    return map_matrices(leading, grams)


def _by_iteration(grams: Tensor, dimensions: int) -> Tensor:
    """Approximate :func:`_by_eigenvectors` by subspace iteration.

    The batch is moved to the last axis, so that each step is a few large elementwise operations.
    """
    size = grams.shape[-1]
    matrices = grams.reshape(-1, size, size).permute(1, 2, 0).contiguous()
    scale = divide(1, matrices.diagonal().sum(1))
    matrices = matrices * scale
    # A fixed pseudo-random start, since a regular pattern could cancel between duplicate vectors.
    start = torch.arange(dimensions * size, device=grams.device).to(grams).square().sin()
    iterates = start.view(dimensions, size, 1).expand(-1, -1, matrices.shape[-1])
    for _ in range(SUBSPACE_ITERATIONS):
        # pairs[:, 0] holds each axis's weights, and pairs[:, 1] their product with the Gram matrix.
        pairs = torch.stack([iterates, iterates[:, :1] * matrices[0]], 1)
        for k in range(1, size):
            pairs[:, 1].addcmul_(iterates[:, k : k + 1], matrices[k])
        for k, pair in enumerate(pairs):  # Gram-Schmidt
            for earlier in pairs[:k]:
                pair.addcmul_(earlier, (earlier[0] * pair[1]).sum(0), value=-1)
            squared = (pair[0] * pair[1]).sum(0)
            pair.mul_(
                squared.rsqrt().where(squared > RELATIVE_TOLERANCE * pair[0].square().sum(0), 0)
            )
        iterates = pairs[:, 1]
    weights = pairs[:, 0] * scale.sqrt()
    return weights.permute(2, 0, 1).reshape(*grams.shape[:-2], dimensions, size)

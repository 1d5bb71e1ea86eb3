"""Distances and neighbours among points that have far more coordinates than there are points."""

import torch
from torch import Tensor

from torchdt.linalg.matrices import regularise
from torchdt.tensors import divide, safe_sqrt, widened

MIN_DISTANCE = 1e-6  # fraction of the largest distance; closer points differ only by rounding
RIDGE = 1e-3  # fraction of a local Gram matrix's trace; repeated frames make it singular


def centred(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean ``(..., D)`` of points ``(..., T, D)``, and the centred points.

    Equal points give exactly zero, and a large common offset costs no accuracy.
    """
    offsets = points - points[..., :1, :]
    mean = offsets.mean(-2, keepdim=True)
    return (points[..., :1, :] + mean).squeeze(-2), offsets.sub_(mean)


def gram_of(points: Tensor) -> Tensor:
    """Return all inner products ``(..., T, T)``, upcast to the device's highest precision."""
    return widened(points @ points.mT)


def squared_distances(gram: Tensor) -> Tensor:
    """Return the squared distances ``(..., T, T)`` that a Gram matrix implies."""
    norms = gram.diagonal(0, -2, -1)
    return (norms.unsqueeze(-1) + norms.unsqueeze(-2) - 2 * gram).clamp_min(0)


def distances_to(points: Tensor, known: Tensor) -> Tensor:
    """Return distances ``(..., N, T)`` from ``(..., N, d)`` to ``(..., T, d)``, for small ``d``.

    They are exact near zero, and their gradient there is zero.
    """
    return safe_sqrt((points.unsqueeze(-2) - known.unsqueeze(-3)).square().sum(-1))


def affine_weights(local: Tensor) -> Tensor:
    """Return the weights, summing to 1, that best rebuild a point from its neighbours.

    Args:
        local: The Gram matrix ``(..., K, K)`` of the neighbours' offsets (Roweis and Saul, 2000).
    """
    ones = local.new_ones(*local.shape[:-1], 1)
    weights = torch.linalg.solve_ex(regularise(local, RIDGE), ones).result.squeeze(-1)
    return weights / weights.sum(-1, keepdim=True)


def fading_weights(distances: Tensor, neighbours: int) -> Tensor:
    """Return inverse-distance weights over the nearest points, non-negative and summing to 1.

    A point at zero distance gets almost all the weight. A weight fades to zero as its point leaves
    the ``neighbours`` nearest, so the weights are continuous in the distances.
    """
    near, index = distances.topk(min(neighbours + 1, distances.shape[-1]), largest=False)
    near = near.maximum(MIN_DISTANCE * distances.detach().amax(-1, keepdim=True))
    closeness = divide(near[..., :1], near).where(near > 0, 1)
    weights = (closeness - closeness[..., -1:] + 1e-6 * closeness).square()
    return torch.zeros_like(distances).scatter(-1, index, weights / weights.sum(-1, keepdim=True))


def convex_weights(points: Tensor, known: Tensor, neighbours: int) -> Tensor:
    """Return convex weights ``(..., N, T)`` that rebuild ``(..., N, d)`` from ``(..., T, d)``.

    A weighted mean of the nearest known points gives an anchor. The anchor then moves along those
    chords to known points that pass closest to the target. So a target between two distant points
    becomes a blend of both, whereas nearest neighbours alone would switch abruptly at the midpoint.
    """
    near = fading_weights(distances_to(points, known), neighbours)
    anchor = (near @ known).unsqueeze(-2)
    chords = known.unsqueeze(-3) - anchor
    residual = points.unsqueeze(-2) - anchor
    lengths = chords.square().sum(-1)
    lengths = lengths.maximum(MIN_DISTANCE**2 * lengths.detach().amax(-1, keepdim=True))
    fractions = divide((chords * residual).sum(-1), lengths).clamp(0, 1)
    errors = safe_sqrt((residual - fractions.unsqueeze(-1) * chords).square().sum(-1))
    far = fading_weights(errors, neighbours) * fractions
    return near * (1 - far.sum(-1, keepdim=True)) + far

"""A mixture of probabilistic PCA, fitted by expectation-maximisation (EM).

References:
    Tipping and Bishop (1999), Neural Computation.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdt.linalg.eigen import eigh
from torchdt.linalg.neighbours import gram_of, squared_distances

# Minimum noise variance, as a fraction of the mean variance. It stops small components collapsing.
NOISE_FLOOR = 1e-4
# Added to every membership (EM's responsibility), so that an empty component stays well defined.
MIN_MEMBERSHIP = 1e-12
# k-means only initialises EM, so it need not converge.
KMEANS_ROUNDS = 10


class Mixture(NamedTuple):
    """``K`` Gaussians in ``D`` dimensions, each with ``q`` principal axes plus isotropic noise."""

    log_priors: Tensor  # (..., K)
    means: Tensor  # (..., K, D)
    bases: Tensor  # (..., K, q, D), orthonormal
    variances: Tensor  # (..., K, q), along the axes, noise included
    noise: Tensor  # (..., K)

    def project(self, points: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """Return the joint log densities ``(..., T, K)`` and local coordinates ``(..., K, T, q)``.

        ``size`` is the number of dimensions that the mixture was fitted in.
        """
        offsets = points.unsqueeze(-3) - self.means.unsqueeze(-2)
        local = offsets @ self.bases.mT
        outside = (offsets.square().sum(-1) - local.square().sum(-1)).clamp_min(0)
        distance = (local.square() / self.variances.unsqueeze(-2)).sum(-1)
        distance = distance + outside / self.noise.unsqueeze(-1)
        log_determinant = self.variances.log().sum(-1) + (size - local.shape[-1]) * self.noise.log()
        constant = self.log_priors - (log_determinant + size * math.log(2 * math.pi)) / 2
        return (constant.unsqueeze(-1) - distance / 2).mT, local


def em_steps(
    points: Tensor, components: int, dimensions: int, *, balanced: bool = False
) -> Iterator[Mixture]:
    """Yield the mixture after each EM step on points ``(..., T, D)``, starting from k-means.

    If ``balanced``, the initial clusters are of equal size.
    """
    variance = points.var(-2, correction=0).mean(-1, keepdim=True)
    floor = (NOISE_FLOOR * variance).where(variance > 0, 1)
    memberships = _kmeans(points.detach(), components, balanced)
    while True:
        mixture = _maximise(points, memberships, dimensions, floor)
        yield mixture
        log_densities, _ = mixture.project(points, points.shape[-1])
        memberships = log_densities.softmax(-1)


def _maximise(points: Tensor, memberships: Tensor, dimensions: int, floor: Tensor) -> Mixture:
    """Return the closed-form PPCA of each component's weighted points."""
    weights = memberships.mT + MIN_MEMBERSHIP
    counts = weights.sum(-1)
    weights = weights / counts.unsqueeze(-1)
    means = weights @ points
    offsets = points.unsqueeze(-3) - means.unsqueeze(-2)
    values, vectors = eigh((offsets * weights.unsqueeze(-1)).mT @ offsets)
    others = max(1, points.shape[-1] - dimensions)
    noise = (values[..., dimensions:].sum(-1) / others).maximum(floor)
    variances = values[..., :dimensions].maximum(noise.unsqueeze(-1))
    return Mixture(
        counts.log().log_softmax(-1), means, vectors[..., :dimensions].mT, variances, noise
    )


def _kmeans(points: Tensor, count: int, balanced: bool) -> Tensor:
    """Return one-hot memberships ``(..., T, K)`` by k-means with farthest-point initialisation."""
    squared = squared_distances(gram_of(points))
    distances = squared[..., :1]
    for _ in range(count - 1):
        farthest = distances.amin(-1, keepdim=True).argmax(-2, keepdim=True)
        distances = torch.cat([distances, squared.take_along_dim(farthest, -1)], -1)
    for _ in range(KMEANS_ROUNDS):
        nearest = _equal_shares(distances) if balanced else distances.argmin(-1, keepdim=True)
        members = torch.zeros_like(distances).scatter(-1, nearest, 1.0)
        means = members.mT @ points / members.sum(-2).clamp_min(1).unsqueeze(-1)
        distances = means.square().sum(-1).unsqueeze(-2) - 2 * points @ means.mT
    return members


def _equal_shares(distances: Tensor) -> Tensor:
    """Assign points to equally large clusters, ``(..., T, 1)``, from distances ``(..., T, K)``.

    Each cluster in turn takes the free points that most prefer it to the later clusters.
    """
    points, count = distances.shape[-2:]
    labels = torch.full_like(distances[..., :1], count - 1, dtype=torch.long)
    for k in range(count - 1):
        regret = distances[..., k : k + 1] - distances[..., k + 1 :].amin(-1, keepdim=True)
        regret = regret.masked_fill(labels < k, torch.inf)
        share = (k + 1) * points // count - k * points // count
        labels = labels.scatter(-2, regret.topk(share, -2, largest=False).indices, k)
    return labels

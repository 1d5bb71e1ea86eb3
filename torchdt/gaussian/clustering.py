"""Distances between collections of Gaussian models, and k-means (Xia et al., 2014, section 8)."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchdt._core.stacking import stack
from torchdt._core.tracing import eager_only
from torchdt.checks import check_count, check_weights
from torchdt.gaussian.base import GaussianTexture
from torchdt.gaussian.mixing import Blend, Model, as_gaussian, check_mixable
from torchdt.randomness import draw_index

# The distance matrix is computed in tiles, to bound memory.
TILE_VALUES = 2**21  # kernel elements in the models along each side of a tile
MAX_ITERATIONS = 50  # of k-means


@eager_only
def ot_distances(a: Model | Sequence[Model], b: Model | Sequence[Model]) -> Tensor:
    """Return :func:`ot_distance` from each of ``M`` models to each of ``N``, ``(M, N)``.

    Models are compared a few at a time, so working memory does not grow with their number unless
    gradients are recorded.

    Args:
        a: A batch of ``M`` models, or a list of single models that :func:`stack` accepts.
        b: A batch or list of ``N`` models of the same class.

    Example:
        >>> models = dt.ARTexture.fit(torch.rand(5, 8, 3, 16, 16))
        >>> dt.ot_distances(models, models[:2]).shape
        torch.Size([5, 2])

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """
    first, second = _as_batch(a, "a"), _as_batch(b, "b")
    check_mixable([first[0], second[0]])
    largest = max(math.prod(model[0]._kernel.shape) for model in (first, second))
    length = max(1, TILE_VALUES // largest)

    def tiles(models: Model) -> list[slice]:
        return [slice(start, start + length) for start in range(0, models.batch_shape[0], length)]

    def distances(rows: slice, columns: slice) -> Tensor:
        blend = Blend([first[rows], second[columns]], paired=False)
        return torch.stack([blend.distance(row) for row in range(len(blend.means[0]))])

    return torch.cat(
        [torch.cat([distances(rows, part) for part in tiles(second)], 1) for rows in tiles(first)]
    )


@eager_only
def cluster(
    models: Model | Sequence[Model], k: int, *, generator: Generator | None = None
) -> tuple[Tensor, Model]:
    """Group models by k-means under :func:`ot_distance`, with k-means++ initialisation.

    Args:
        models: A batch of ``N`` Gaussian models, or a list of single ones.
        k: The number of clusters, at most ``N``. No cluster is left empty.
        generator: The source of randomness.

    Returns:
        Each model's cluster index, ``(N,)``, and the clusters' barycenters as a batch of models.
        The barycenters are differentiable in the models.

    Example:
        >>> clips = [make(8, (16, 16)) for make in (dt.examples.water, dt.examples.fire) * 2]
        >>> labels, centres = dt.cluster(dt.ARTexture.fit(torch.stack(clips)), 2)
        >>> (labels == labels[0]).tolist()
        [True, False, True, False]

    References:
        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """
    batch = _as_batch(models, "models")
    if check_count(k, "k") > batch.batch_shape[0]:
        raise ValueError(f"k must be at most {batch.batch_shape[0]}, the number of models; got {k}")
    with torch.no_grad():
        labels = _assign(_seed_distances(batch, k, generator))
    for _ in range(MAX_ITERATIONS):
        centres = _barycenters(batch, labels, k)
        with torch.no_grad():
            previous, labels = labels, _assign(ot_distances(centres, batch))
        if torch.equal(previous, labels):
            return labels, centres
    warnings.warn(
        f"k-means did not converge in {MAX_ITERATIONS} iterations", RuntimeWarning, stacklevel=2
    )
    return labels, _barycenters(batch, labels, k)


def _as_batch(models: Any, name: str) -> Any:
    is_list = isinstance(models, Sequence)
    batch = stack(list(map(as_gaussian, models))) if is_list else as_gaussian(models)
    if not isinstance(batch, GaussianTexture) or not batch.batch_shape:
        raise TypeError(
            f"{name} must be a batch or a list of ARTexture or SpotNoise; for one, pass [model]"
        )
    return batch


def _seed_distances(models: Model, k: int, generator: Generator | None) -> Tensor:
    """Draw ``k`` centres by k-means++, and return their distances to all models, ``(k, N)``."""
    weights, rows = models.mean.new_ones(models.batch_shape), []
    for _ in range(k):
        rows.append(ot_distances([models[int(draw_index(weights, generator))]], models)[0])
        weights = torch.stack(rows).amin(0).square()
    return torch.stack(rows)


def _assign(distances: Tensor) -> Tensor:
    """Assign each model to its nearest centre.

    An empty cluster gets the model that is farthest from its centre, among clusters of two or more.
    """
    nearest, labels = distances.min(0)
    for label in range(len(distances)):
        sizes = labels.bincount(minlength=len(distances))
        if sizes[label] == 0:
            labels[nearest.where(sizes[labels] > 1, -1).argmax()] = label
    return labels


def _barycenters(models: Model, labels: Tensor, k: int) -> Model:
    centres = []
    for label in range(k):
        members = [models[index] for index in (labels == label).nonzero()[:, 0].tolist()]
        # The centres need equal shapes to be stacked, but a mix of spot noises has full rank only
        # with three or more inputs. Repeating the members does not change their barycenter.
        if len(members) < 3:
            members *= 3
        centres.append(Blend(members).at(check_weights([1] * len(members), len(members), labels)))
    return stack(centres)

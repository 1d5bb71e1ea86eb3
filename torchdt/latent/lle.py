"""Locally linear embedding (Roweis and Saul, 2000), decoded from neighbours (Guo et al., 2015)."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchdt._core.fitted import Fitted
from torchdt._core.request import Request
from torchdt._core.tracing import uncompiled
from torchdt.checks import check_count, choose_count
from torchdt.latent.parts import Embedding, check_sequence, combine
from torchdt.linalg.eigen import eigh
from torchdt.linalg.matrices import identity_like, trace
from torchdt.linalg.neighbours import (
    affine_weights,
    centred,
    convex_weights,
    distances_to,
    fading_weights,
    gram_of,
    squared_distances,
)
from torchdt.ops.blending import contrast_gain
from torchdt.tensors import (
    MAX_BLOCK,
    as_float,
    divide,
    full_precision,
    grouped,
    safe_sqrt,
    widened,
)

# Defaults, within the ranges that Guo et al. (2015) use.
DIMENSIONS = 20
NEIGHBOURS = 15
DECODING_NEIGHBOURS = 8

# Blending frames lowers their contrast. A gain restores it, but a large one amplifies ghosting.
MAX_GAIN = 1.5
MAX_GAIN_WITH_BLEND = 1.8  # with `blend` > 1, since averaging over time loses more contrast


def default_dimensions(frames: int) -> int:
    """Return the default state size, which is at most a third of the frame count.

    With nearly one dimension per frame, all embedded frames would be equally far apart.
    """
    return min(DIMENSIONS, frames // 3)


def embedding_cost(gram: Tensor, neighbours: int | None) -> Tensor:
    """Return ``(I − W)ᵀ(I − W)``, where ``W`` rebuilds each frame from its neighbours.

    ``W`` holds the weights of equation 1 in Guo et al. (2015).
    """
    frames = gram.shape[-1]
    identity = identity_like(gram)
    count = choose_count(
        neighbours, "neighbours", NEIGHBOURS, frames - 1, "the frame count minus 1"
    )
    squared = squared_distances(gram)
    to_neighbours, index = squared.masked_fill(identity > 0, torch.inf).topk(count, largest=False)
    pairs = (index.unsqueeze(-1) * frames + index.unsqueeze(-2)).flatten(-3)
    among_neighbours = squared.flatten(-2).gather(-1, pairs).view(*index.shape, count)
    weights = affine_weights(
        (to_neighbours.unsqueeze(-1) + to_neighbours.unsqueeze(-2) - among_neighbours) / 2
    )
    residual = identity - torch.zeros_like(gram).scatter(-1, index, weights)
    return residual.mT @ residual


def smallest_eigenvectors(cost: Tensor, excluded: Tensor, count: int) -> Tensor:
    """Return the eigenvectors of smallest eigenvalue, skipping the range of ``excluded``.

    ``excluded`` is an orthogonal projection.
    """
    penalty = trace(cost).detach()[..., None, None] + 1
    _, vectors = eigh(-(cost + penalty * excluded))
    return vectors[..., :count]


def moving_means(blocks: Iterator[Tensor], length: int, loop: bool) -> Iterator[Tensor]:
    """Yield the moving average over ``length`` frames of a stream of blocks ``(..., t, D)``.

    With ``loop`` the window wraps around. Otherwise the start is padded with the first frame.
    """
    head = next(blocks)
    while head.shape[-2] < length and (more := next(blocks, None)) is not None:
        head = torch.cat([head, more], -2)
    indices = torch.arange(length - 1, device=head.device) % head.shape[-2]
    padding = head.index_select(-2, indices if loop else 0 * indices)
    buffer = head[..., :0, :]
    for block in chain([head], blocks, [padding]) if loop else chain([padding, head], blocks):
        buffer = torch.cat([buffer, block], -2)
        if (count := buffer.shape[-2] - length + 1) > 0:
            yield buffer.unfold(-2, length, 1).mean(-1)
            buffer = buffer[..., count:, :]


class LLE(Fitted, Embedding):
    """Locally linear embedding (LLE): coordinates that preserve how neighbours rebuild each frame.

    A state is decoded as a blend of the frames whose states are near it. ``mean`` and ``offsets``
    are trainable.

    Args:
        mean: The mean frame, ``([B,] D)``.
        offsets: The frames minus their mean, ``([B,] T, D)``.
        gram: The inner products of the offsets, ``([B,] T, T)``.
        states: The frames' coordinates, ``([B,] T, d)``, of unit covariance.
        neighbours: How many frames a decoded frame is blended from.
        affine: Blend with the paper's affine weights (equation 7) instead of convex ones.
        blend: The number of frames over which the weights are averaged when sampling, so that a
            change of neighbours becomes a cross-fade.

    Example:
        >>> frames = dt.examples.flag(60, (24, 32)).flatten(1)
        >>> dt.latent.LLE.fit(frames, dimensions=5).encode(frames).shape
        torch.Size([60, 5])

    References:
        Guo, You, Zhu, Mou and Zheng (2015), Chinese Conference on Computer Vision.
        https://doi.org/10.1007/978-3-662-48558-3_29

        Roweis and Saul (2000), Science.
    """

    axes: ClassVar = {"mean": "D", "offsets": "T D", "gram": "T T", "states": "T d"}
    learnable = ("mean", "offsets")

    mean: Tensor
    offsets: Tensor
    gram: Tensor
    states: Tensor
    neighbours: int
    affine: bool
    blend: int

    def __init__(
        self,
        mean: Tensor,
        offsets: Tensor,
        gram: Tensor,
        states: Tensor,
        neighbours: int,
        affine: bool,
        blend: int = 1,
    ) -> None:
        options = {"neighbours": check_count(neighbours, "neighbours"), "affine": bool(affine)}
        options["blend"] = choose_count(blend, "blend", 1, gram.shape[-1], "the frame count")
        super().__init__(mean=mean, offsets=offsets, gram=gram, states=states, **options)

    @classmethod
    @uncompiled
    @full_precision()
    def fit(
        cls,
        values: Tensor,
        *,
        dimensions: int | None = None,
        neighbours: int | None = None,
        decoding_neighbours: int | None = None,
        affine: bool = False,
        blend: int = 1,
    ) -> Self:
        """Embed ``([B,] T, D)``; ``LLETexture`` describes the options."""
        mean, offsets = centred(check_sequence(values))
        frames = offsets.shape[-2]
        limit = "the frame count minus 1"
        dimensions = choose_count(
            dimensions, "dimensions", default_dimensions(frames), frames - 1, limit
        )
        blended = choose_count(
            decoding_neighbours, "decoding_neighbours", DECODING_NEIGHBOURS, frames - 1, limit
        )
        gram = gram_of(offsets)
        constant = torch.ones_like(gram) / frames
        states = smallest_eigenvectors(embedding_cost(gram, neighbours), constant, dimensions)
        gram = divide(gram, trace(gram)[..., None, None] / frames)
        states = states * math.sqrt(frames)
        return cls(mean, offsets, gram.to(mean), states.to(mean), blended, affine, blend)

    def _fitted_states(self, values: Tensor) -> Tensor:
        return self.states

    def encode(self, values: Tensor) -> Tensor:
        queries = widened(as_float(values) - self.mean.unsqueeze(-2))
        known = widened(self.offsets)
        norms = queries.square().sum(-1, keepdim=True) + known.square().sum(-1).unsqueeze(-2)
        distances = safe_sqrt(norms - 2 * combine(queries, known.mT))
        return combine(fading_weights(distances, self.neighbours), self.states)

    def decode(self, states: Tensor) -> Tensor:
        return self._frames(self._weights(states))

    def _decoded_blocks(self, states: Iterator[Tensor], request: Request) -> Iterator[Tensor]:
        blocks = (self._weights(torch.stack(block, -2)) for block in grouped(states, MAX_BLOCK))
        return map(self._frames, moving_means(blocks, self.blend, request.loop))

    def _weights(self, states: Tensor) -> Tensor:
        """Return the weights ``(..., N, T)`` that rebuild each state from the frames' states."""
        known = as_float(self.states)
        if not self.affine:
            return convex_weights(states, known, self.neighbours)
        distances = distances_to(states, known)
        index = distances.topk(self.neighbours, largest=False).indices
        table = known.unsqueeze(-3).expand(*distances.shape, -1)
        differences = table.take_along_dim(index[..., None], -2) - states.unsqueeze(-2)
        weights = affine_weights(differences @ differences.mT)
        return torch.zeros_like(distances).scatter(-1, index, weights)

    def _frames(self, weights: Tensor) -> Tensor:
        weights = weights if self.affine else self._restore_contrast(weights)
        return combine(weights, self.offsets) + self.mean.unsqueeze(-2)

    def _restore_contrast(self, weights: Tensor) -> Tensor:
        """Scale the weights so that the blend has the mean contrast of the frames in it."""
        target_energy = combine(weights, self.gram.diagonal(0, -2, -1).unsqueeze(-1))
        blend_energy = (combine(weights, self.gram) * weights).sum(-1, keepdim=True)
        max_gain = MAX_GAIN if self.blend == 1 else MAX_GAIN_WITH_BLEND
        return weights * contrast_gain(
            divide(target_energy - blend_energy, target_energy), max_gain
        )

"""Linear embeddings: principal components, and their compact form by higher-order SVD."""

from collections.abc import Sequence
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchdt._core.fitted import Fitted
from torchdt._core.tracing import is_placeholder, uncompiled
from torchdt.checks import choose_count
from torchdt.latent.parts import Embedding, check_sequence, combine
from torchdt.linalg.eigen import eigh
from torchdt.linalg.neighbours import centred, gram_of
from torchdt.tensors import as_float, cumulative_sum, divide, full_precision, safe_sqrt

# The default number of dimensions meets both targets. The customary 20 lose half of the motion.
KEPT_VARIANCE = 0.95  # fraction of the variance
KEPT_MOTION = 0.9  # fraction of the energy of the differences between consecutive frames

AXIS_VARIANCE = 0.995  # fraction of the variance that each axis's default rank keeps in HOSVD


def principal_coordinates(gram: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the principal coordinates of centred frames, from their Gram matrix.

    Also return the weights that combine the frames into the principal axes. Both are
    ``(..., T, T)``, with one column per axis, which is zero if the axis has no variance. The
    ``D × D`` covariance of the pixels is never formed.
    """
    values, vectors = eigh(gram)
    tolerance = 10 * torch.finfo(dtype).eps * values[..., :1]
    lengths = safe_sqrt(values.masked_fill(values <= tolerance, 0))
    return vectors * lengths.unsqueeze(-2), divide(vectors, lengths.unsqueeze(-2))


def max_dimensions(values: Tensor) -> tuple[int, str]:
    """Return how many dimensions centred frames can span, and the reason for error messages."""
    frames, size = values.shape[-2:]
    return min(frames - 1, size), f"as there are {frames} frames of {size} values"


def count_for_fraction(energies: Tensor, fraction: float) -> int:
    """Return how many leading terms of ``(..., K)`` reach ``fraction`` of the sum in every row."""
    if is_placeholder(energies):
        return energies.shape[-1]
    falls_short = cumulative_sum(energies) < fraction * energies.sum(-1, keepdim=True)
    return int(falls_short.sum(-1).max()) + 1


def dimensions_for_motion(coordinates: Tensor) -> int:
    """Return how many coordinates ``(..., T, T)`` meet ``KEPT_VARIANCE`` and ``KEPT_MOTION``."""
    return max(
        count_for_fraction(coordinates.square().sum(-2), KEPT_VARIANCE),
        count_for_fraction(coordinates.diff(dim=-2).square().sum(-2), KEPT_MOTION),
    )


class PCA(Fitted, Embedding):
    """The principal components of the frames. ``mean`` and ``basis`` are trainable.

    Args:
        mean: The mean frame, ``([B,] D)``.
        basis: The components as orthonormal rows, ``([B,] d, D)``.

    Example:
        >>> frames = dt.examples.flag(60, (24, 32)).flatten(1)
        >>> pca = dt.latent.PCA.fit(frames, dimensions=5)
        >>> pca.decode(pca.encode(frames)).shape == frames.shape
        True
    """

    axes: ClassVar = {"mean": "D", "basis": "d D"}
    learnable = ("mean", "basis")

    mean: Tensor
    basis: Tensor

    def __init__(self, mean: Tensor, basis: Tensor) -> None:
        super().__init__(mean=mean, basis=basis)

    @classmethod
    @uncompiled
    @full_precision()
    def fit(cls, values: Tensor, *, dimensions: int | None = None) -> Self:
        """Fit ``([B,] T, D)``; by default keep 95% of the variance and 90% of the motion."""
        mean, offsets = centred(check_sequence(values))
        coordinates, frame_weights = principal_coordinates(gram_of(offsets), offsets.dtype)
        default = dimensions_for_motion(coordinates)
        dimensions = choose_count(dimensions, "dimensions", default, *max_dimensions(values))
        return cls(mean, combine(frame_weights[..., :dimensions].mT, offsets))

    def encode(self, values: Tensor) -> Tensor:
        return combine(as_float(values) - self.mean.unsqueeze(-2), self.basis.mT)

    def decode(self, states: Tensor) -> Tensor:
        return self._offsets(states) + self.mean.unsqueeze(-2)

    def _offsets(self, states: Tensor) -> Tensor:
        return combine(states, self.basis)


class HOSVD(Fitted, Embedding):
    """Higher-order SVD: principal components in low-rank bases of colour, height and width.

    All five tensors are trainable.

    Args:
        mean: The mean frame, ``([B,] C × H × W)``.
        core: The components, ``([B,] d, c × h × w)``.
        colours: An orthonormal basis of the colours, ``([B,] C, c)``.
        rows: An orthonormal basis along the height, ``([B,] H, h)``.
        columns: An orthonormal basis along the width, ``([B,] W, w)``.

    Example:
        >>> clip = dt.examples.flag(60, (24, 32))
        >>> model = dt.LDSTexture.fit(clip, basis="hosvd", ranks=(2, 12, 16))
        >>> model.embedding.rows.shape
        torch.Size([24, 12])

    References:
        Costantini, Sbaiz and Süsstrunk (2008), IEEE Transactions on Image Processing.
    """

    axes: ClassVar = {"mean": "D", "core": "d R", "colours": "C c", "rows": "H h", "columns": "W w"}
    learnable = tuple(axes)

    mean: Tensor
    core: Tensor
    colours: Tensor
    rows: Tensor
    columns: Tensor

    def __init__(
        self, mean: Tensor, core: Tensor, colours: Tensor, rows: Tensor, columns: Tensor
    ) -> None:
        super().__init__(mean=mean, core=core, colours=colours, rows=rows, columns=columns)

    @classmethod
    @uncompiled
    @full_precision()
    def fit(
        cls,
        values: Tensor,
        *,
        shape: Sequence[int],
        dimensions: int | None = None,
        ranks: Sequence[int] | None = None,
    ) -> Self:
        """Fit ``([B,] T, D)``: flattened frames of ``shape`` ``(C, H, W)``, one rank per axis."""
        axis_ranks = (None, None, None) if ranks is None else ranks
        if len(shape) != 3 or not isinstance(axis_ranks, Sequence) or len(axis_ranks) != 3:
            raise ValueError("HOSVD needs frames (C, H, W) and three ranks; otherwise use PCA")
        mean, offsets = centred(check_sequence(values))
        factors = []
        for dim, rank in zip((-3, -2, -1), axis_ranks, strict=True):
            unfolded = offsets.unflatten(-1, shape).movedim(dim, -4).flatten(-3)
            energies, vectors = eigh(gram_of(unfolded))
            default = count_for_fraction(energies, AXIS_VARIANCE)
            kept = choose_count(rank, "a rank", default, shape[dim], "the length of its axis")
            factors.append(vectors[..., :kept].to(offsets.dtype))
        core = PCA.fit(_along_axes(offsets, factors), dimensions=dimensions).basis
        return cls(mean, core, *factors)

    def encode(self, values: Tensor) -> Tensor:
        offsets = as_float(values) - self.mean.unsqueeze(-2)
        return combine(_along_axes(offsets, [self.colours, self.rows, self.columns]), self.core.mT)

    def decode(self, states: Tensor) -> Tensor:
        return self._offsets(states) + self.mean.unsqueeze(-2)

    def _offsets(self, states: Tensor) -> Tensor:
        factors = [self.colours.mT, self.rows.mT, self.columns.mT]
        return _along_axes(combine(states, self.core), factors)


def _along_axes(values: Tensor, factors: list[Tensor]) -> Tensor:
    """Multiply flat frames by a matrix along each of their three axes."""
    frames = values.unflatten(-1, [factor.shape[-2] for factor in factors])
    for factor in factors:  # each pass transforms the first axis and moves it to the end
        moved = frames.movedim(-3, -1)
        frames = combine(moved.flatten(-4, -2), factor).unflatten(-2, moved.shape[-4:-1])
    return frames.flatten(-3)

"""Entropic optimal transport between two sets of patches, by Sinkhorn's algorithm."""

from typing import NamedTuple

from torch import Tensor

STEPS = 8
# Epsilon, as a fraction of the mean squared distance from a target to its nearest source.
ENTROPIC_REGULARISER = 0.1
MAX_EXPONENT = 30  # beyond it, products of exponentials would be subnormal numbers, which are slow


class Potentials(NamedTuple):
    r"""Dual potentials :math:`f, g`, which are costs in the units of the squared distance.

    Target :math:`i` takes source :math:`j` in proportion to
    :math:`\exp(-(d_{ij} + f_i + g_j) / \epsilon)`, whose mean is 1.
    """

    targets: Tensor
    """Shape ``(..., N, 1)``."""
    sources: Tensor
    """Shape ``(..., 1, M)``."""
    epsilon: Tensor
    """Shape ``(..., 1, 1)``."""


def sinkhorn(distances: Tensor, max_use: float | None = None) -> Potentials:
    """Return the dual potentials with which the targets use all sources about equally often.

    Plain nearest-neighbour search mostly picks low-contrast patches, which are close to every
    target. Adding the sources' potentials to the distances removes that bias.

    Args:
        distances: Squared, ``(..., targets, sources)``.
        max_use: If given, a source may go unused, and is only kept from being used more than this
            many times as often as the average one. It must be at least 1.
    """
    nearest = distances.amin(-1, keepdim=True)
    epsilon = (ENTROPIC_REGULARISER * nearest.mean(-2, keepdim=True)).clamp_min(1e-12)
    # Each row, and each column that must be used, gets an entry of 1, so its sum cannot underflow.
    column_shift = distances.amin(-2, keepdim=True) * (max_use is None)
    kernel = column_shift - distances
    row_shift = -kernel.amax(-1, keepdim=True)
    kernel = kernel.add_(row_shift).div_(epsilon).clamp_min_(-MAX_EXPONENT).exp_()
    targets, sources = distances.shape[-2:]

    def column_scales(rows: Tensor) -> Tensor:
        scales = targets / (rows @ kernel)
        return scales if max_use is None else (max_use * scales).clamp_max(1)

    rows = (-row_shift.mT / epsilon).clamp_min(-MAX_EXPONENT).exp()  # potentials of zero
    for _ in range(STEPS):
        rows = sources / (column_scales(rows) @ kernel.mT)
    target_potentials = -row_shift - epsilon * rows.mT.log()
    source_potentials = -column_shift - epsilon * column_scales(rows).log()
    return Potentials(target_potentials, source_potentials, epsilon)

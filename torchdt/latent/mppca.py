"""Local subspaces aligned into one coordinate system (Liu et al., 2006, section 3.1)."""

import math
from itertools import islice
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt._core.fitted import Fitted
from torchdt._core.tracing import uncompiled
from torchdt.checks import check_count, choose_count
from torchdt.latent.lle import default_dimensions, embedding_cost, smallest_eigenvectors
from torchdt.latent.mixture import Mixture, em_steps
from torchdt.latent.parts import Embedding, check_sequence, combine
from torchdt.latent.pca import dimensions_for_motion, max_dimensions, principal_coordinates
from torchdt.linalg.eigen import leading_signs
from torchdt.linalg.matrices import regularise
from torchdt.linalg.neighbours import centred, convex_weights, gram_of
from torchdt.tensors import as_float, full_precision

COMPONENTS = 3  # the most that Liu et al. (2006) use
EM_ITERATIONS = 15  # Liu et al. (2006) report convergence within this number
# Penalty of the ridge regression that fits a chart, as a fraction of the Gram matrix's trace. It
# limits extrapolation far from the frames.
CHART_RIDGE = 2.5e-4
# Limits the default number of components, when a compact model chooses its own dimensions.
MIN_FRAMES_PER_COMPONENT = 16
# How many neighbouring frames are blended to decode a state.
COEFFICIENT_NEIGHBOURS = 3  # in a compact model
RESIDUAL_NEIGHBOURS = 8  # otherwise; residuals change abruptly between frames, so they need more


def stack_local(mixture: Mixture, memberships: Tensor, local: Tensor) -> Tensor:
    """Whiten local coordinates ``(..., K, T, q)``, append a 1, and weight them by membership.

    They are concatenated, to shape ``(..., T, K × (q + 1))``.
    """
    whitened = pad(local * mixture.variances.rsqrt().unsqueeze(-2), (0, 1), value=1)
    return (whitened.transpose(-3, -2) * memberships.unsqueeze(-1)).flatten(-2)


def align_subspaces(stacked: Tensor, cost: Tensor, dimensions: int) -> Tensor:
    """Return the linear map from stacked local to global coordinates (Teh and Roweis, 2002).

    The global coordinates minimise the LLE cost, subject to unit covariance. The generalised
    eigenproblem is singular when a component has few frames, so it is solved in the inputs' span.
    """
    offsets = stacked - stacked.mean(-2, keepdim=True)
    spans, whitening = principal_coordinates(offsets.mT @ offsets, torch.float32)
    basis = offsets @ whitening
    empty = (spans == 0).all(-2).to(cost).diag_embed()
    directions = smallest_eigenvectors(basis.mT @ cost @ basis, empty, dimensions)
    # The basis is arbitrary where eigenvalues repeat, so the signs are fixed on the result.
    return whitening @ directions * leading_signs(basis @ directions) * math.sqrt(stacked.shape[-2])


class MPPCA(Fitted, Embedding):
    """A mixture of probabilistic PCA whose components share one coordinate system.

    A state is decoded through the components of its nearest frames. Each component has a chart: an
    affine map from states to its local coordinates. The detail that the charts miss is blended from
    those frames: their subspace coefficients if the model is compact, and otherwise their pixel
    residuals. ``means``, ``bases`` and ``residuals`` are trainable.

    Example:
        >>> frames = dt.examples.flag(60, (24, 32)).flatten(1)
        >>> dt.latent.MPPCA.fit(frames, dimensions=5).encode(frames).shape
        torch.Size([60, 5])

    References:
        Liu, Lin, Ahuja and Yang (2006), British Machine Vision Conference.
    """

    axes: ClassVar = {
        "log_priors": "K",
        "means": "K D",
        "bases": "K q D",
        "variances": "K q",
        "noise": "K",
        "alignment": "U d",  # from stacked local coordinates to a state
        "origin": "d",
        "charts": "K d+1 q",  # affine maps from a state to each component's coordinates
        "states": "T d",
        "memberships": "T K",
        "coefficients": "T K q",  # each frame's local coordinates minus the charts' prediction
        "residuals": "T D",  # each frame's pixels minus the charts' prediction
    }
    learnable = ("means", "bases", "residuals")

    means: Tensor
    bases: Tensor
    variances: Tensor
    alignment: Tensor
    origin: Tensor
    charts: Tensor
    states: Tensor
    memberships: Tensor
    coefficients: Tensor | None
    residuals: Tensor | None
    rank: int

    def __init__(self, *, rank: int, **tensors: Any) -> None:
        optional = {"coefficients": None, "residuals": None}
        super().__init__(rank=check_count(rank, "rank"), **optional | tensors)

    @classmethod
    @uncompiled
    @full_precision()
    def fit(
        cls,
        values: Tensor,
        *,
        components: int | None = None,
        dimensions: int | None = None,
        neighbours: int | None = None,
        compact: bool = False,
    ) -> Self:
        """Embed ``([B,] T, D)``; ``MPPCATexture`` describes the options."""
        mean, offsets = centred(check_sequence(values))
        frames = offsets.shape[-2]
        rank, reason = max_dimensions(offsets)
        # Work in principal coordinates, which lose nothing and have fewer than T dimensions.
        gram = gram_of(offsets)
        points, frame_weights = (x[..., :rank] for x in principal_coordinates(gram, offsets.dtype))

        base_dimensions = choose_count(
            dimensions, "dimensions", default_dimensions(frames), rank, reason
        )
        adaptive = compact and dimensions is None
        default_components = min(
            COMPONENTS, frames // (MIN_FRAMES_PER_COMPONENT if adaptive else 2 * base_dimensions)
        )
        components = choose_count(
            components, "components", default_components, frames, "the frame count"
        )
        dimensions = base_dimensions
        if adaptive:
            needed = max(base_dimensions, math.ceil(dimensions_for_motion(points) / components))
            # To be smaller than the clip, store fewer means and basis vectors than frames.
            dimensions = max(1, min(needed, (frames - 1) // components - 1))

        iterations = EM_ITERATIONS if components > 1 else 1
        # All components have the same dimensions. On a fine texture, plain k-means puts most frames
        # in one cluster, whose subspace then cannot hold their motion.
        steps = em_steps(points, components, dimensions, balanced=adaptive)
        *_, mixture = islice(steps, iterations)
        densities, local = mixture.project(points, rank)
        memberships = densities.softmax(-1)
        stacked = stack_local(mixture, memberships, local)
        alignment = align_subspaces(stacked, embedding_cost(gram, neighbours), dimensions)
        origin, states = centred(stacked @ alignment)
        charts = _fit_charts(states, memberships, local)

        means = combine(mixture.means @ frame_weights.mT, offsets) + mean.unsqueeze(-2)
        bases = combine(mixture.bases.flatten(-3, -2) @ frame_weights.mT, offsets)
        state = mixture._asdict() | {"means": means, "bases": bases.unflatten(-2, (components, -1))}
        state |= {"alignment": alignment, "origin": origin, "charts": charts}
        state |= {"states": states, "memberships": memberships}
        model = cls(rank=rank, **{name: tensor.to(mean) for name, tensor in state.items()})
        inputs = model._chart_inputs()
        predicted = model._local(inputs)
        if compact:
            exact = local.transpose(-3, -2) * memberships.unsqueeze(-1)
            model.coefficients = (exact.to(mean) - predicted).contiguous()
        else:
            model.residuals = as_float(values) - model._frames(predicted, inputs[..., -1])
        return model

    def _fitted_states(self, values: Tensor) -> Tensor:
        return self.states

    def encode(self, values: Tensor) -> Tensor:
        mixture = Mixture(*(as_float(getattr(self, name)) for name in Mixture._fields))
        densities, local = mixture.project(as_float(values), self.rank)
        stacked = stack_local(mixture, densities.softmax(-1), local)
        return combine(stacked, self.alignment) - self.origin.unsqueeze(-2)

    def decode(self, states: Tensor) -> Tensor:
        known = as_float(self.states)
        neighbours = RESIDUAL_NEIGHBOURS if self.coefficients is None else COEFFICIENT_NEIGHBOURS
        weights = convex_weights(states, known, neighbours)
        # The blend of neighbours misses the state by `remainder`. Shift each neighbour by that
        # amount, within its own component.
        remainder = pad(states - combine(weights, known), (0, 1)).unsqueeze(-2)
        inputs = combine(weights, self._chart_inputs().flatten(-2))
        inputs = inputs.unflatten(-1, (-1, remainder.shape[-1]))
        local = self._local(inputs + inputs[..., -1:] * remainder)
        if self.coefficients is not None:
            local = local + combine(weights, self.coefficients.flatten(-2)).view(local.shape)
        frames = self._frames(local, inputs[..., -1])
        return frames if self.residuals is None else frames + combine(weights, self.residuals)

    def _chart_inputs(self) -> Tensor:
        """Return each frame's ``[state, 1]`` times its memberships, ``(..., T, K, d + 1)``."""
        return pad(self.states, (0, 1), value=1).unsqueeze(-2) * self.memberships.unsqueeze(-1)

    def _local(self, inputs: Tensor) -> Tensor:
        """Apply the charts to ``(..., T, K, d + 1)``, giving coordinates ``(..., T, K, q)``."""
        return (inputs.transpose(-3, -2) @ as_float(self.charts)).transpose(-3, -2)

    def _frames(self, local: Tensor, memberships: Tensor) -> Tensor:
        bases = self.bases.flatten(-3, -2)
        return combine(local.flatten(-2), bases) + combine(memberships, self.means)


def _fit_charts(states: Tensor, memberships: Tensor, local: Tensor) -> Tensor:
    """Regress each component's coordinates on the states of its frames."""
    inputs = pad(states, (0, 1), value=1).unsqueeze(-3)
    weighted = (inputs * memberships.mT.unsqueeze(-1)).mT
    return torch.linalg.solve_ex(
        regularise(weighted @ inputs, CHART_RIDGE), weighted @ local
    ).result

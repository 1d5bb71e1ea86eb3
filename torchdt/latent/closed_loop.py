"""An autoregressive (AR) model that feedback steers along the clip's states (Yuan et al., 2004)."""

from collections import deque
from collections.abc import Iterator
from itertools import chain, cycle, islice
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt._core.request import Request
from torchdt._core.tracing import uncompiled
from torchdt.checks import check_count, check_positive
from torchdt.latent.linear import fit_recurrence, matvec
from torchdt.latent.parts import Dynamics, check_sequence, gather_rows, prepare_states
from torchdt.linalg.matrices import identity_like, inverse, regularise
from torchdt.linalg.neighbours import centred
from torchdt.linalg.recurrence import contraction, regulariser_for, to_unconstrained
from torchdt.ops.jumps import check_blend, choose_blend
from torchdt.randomness import normal
from torchdt.replay.jump_schedule import play_blocks
from torchdt.tensors import as_float, full_precision, widened

# Weight of the squared deviation from the reference, relative to the AR model's squared error.
DEVIATION_WEIGHT = 1.0
SETTLING_STEPS = 16  # frames in which a deviation decays below 1e-6, with DEVIATION_WEIGHT = 1
MAX_LOOK_AHEAD = 256  # frames; the gains on later ones are negligible


class _Target(NamedTuple):
    """One frame's reference state, the disturbance caused by any cross-fade, and the noise."""

    reference: Tensor
    disturbance: Tensor
    noise: Tensor


def feedback_gains(transition: Tensor, horizon: int) -> Tensor:
    """Return the gains ``[G₀, G₁, ...]`` of the optimal correction, by the Riccati recursion.

    Over ``horizon`` steps with disturbances ``m``, the deviations ``δ`` from the reference minimise
    ``Σ |δ' − P δ − m|² + DEVIATION_WEIGHT |δ'|²``, where ``P`` is the transition and ``δ'`` follows
    ``δ``. The first deviation is ``Σ G_h m_h``, with the current ``P δ`` included in ``m₀``.
    """
    identity = identity_like(transition)
    cost_to_go = DEVIATION_WEIGHT * identity
    gains = torch.zeros_like(transition[..., :0])
    for _ in range(horizon):
        damping = inverse(identity + cost_to_go)
        # `gains` holds the effect of later disturbances on this step's deviation.
        row = torch.cat([damping.expand_as(transition), -damping @ gains], -1)
        gains = transition.mT @ (pad(identity, (0, gains.shape[-1])) - row)
        cost_to_go = DEVIATION_WEIGHT * identity + transition.mT @ (identity - damping) @ transition
    return row


class ClosedLoop(Dynamics):
    """An autoregressive (AR) model that feedback keeps close to a reference sequence of states.

    The reference replays the clip with cross-faded jumps, as a video texture does. Feedback damps
    the noise, and looks ahead to smooth each jump. The look-ahead is bounded, so samples can be
    streamed. The only trainable parameter is ``excitation``.

    Args:
        states: The clip's states, ``([B,] T, d)``.
        distances: The distances between the clip's frames, ``([B,] T, T)``.
        colouring: The matrix ``S`` that maps a whitened state to a state.
        dynamics: The unconstrained matrix that parametrises the whitened state's transition.
        excitation: The matrix that maps one frame's noise to a whitened state.
        blend: The length of a jump's cross-fade, in frames.
        look_ahead: How many frames of the reference the feedback sees.

    Example:
        >>> pair = {"embedding": dt.latent.PCA.fit, "dynamics": dt.latent.ClosedLoop.fit}
        >>> model = dt.LatentTexture.fit(dt.examples.flag(60, (24, 32)), **pair)
        >>> model.sample(100).shape
        torch.Size([100, 3, 24, 32])

    References:
        Yuan, Wen, Liu and Shum (2004), European Conference on Computer Vision.
    """

    axes: ClassVar = {
        "states": "T d",
        "distances": "T T",
        "colouring": "d d",
        "dynamics": "d d",
        "excitation": "d d",
    }
    learnable = ("excitation",)

    states: Tensor
    distances: Tensor
    colouring: Tensor
    dynamics: Tensor
    excitation: Tensor
    blend: int
    look_ahead: int

    def __init__(self, *, blend: int, look_ahead: int, **tensors: Tensor) -> None:
        frames = tensors["states"].shape[-2]
        if check_count(look_ahead, "look_ahead") > MAX_LOOK_AHEAD:
            raise ValueError(f"look_ahead must be at most {MAX_LOOK_AHEAD}, got {look_ahead}")
        blend = check_blend(blend, frames)
        super().__init__(blend=blend, look_ahead=look_ahead, **tensors)

    @classmethod
    @uncompiled
    @full_precision()
    def fit(
        cls,
        states: Tensor,
        frames: Tensor | None = None,
        *,
        noise_scale: float = 1,
        look_ahead: int = 4,
    ) -> Self:
        """Fit states ``([B,] T, d)``.

        Args:
            states: The clip's states, two or more.
            frames: The flattened frames, ``([B,] T, D)``, which are compared to find jumps. By
                default the states are compared.
            noise_scale: A factor on the amplitude of the fitted AR model's noise.
            look_ahead: How many frames of the reference the feedback sees.
        """
        states, distances = prepare_states(check_sequence(states, "states"), frames)
        _, offsets = centred(widened(states))
        colouring, transition = fit_recurrence(offsets, order=1)
        unconstrained = to_unconstrained(transition)
        _, innovation = contraction(unconstrained)
        excitation = check_positive(noise_scale, "noise_scale", or_zero=True) * innovation
        return cls(
            states=states,
            distances=distances,
            colouring=colouring.to(states),
            dynamics=unconstrained.to(states),
            excitation=excitation.to(states),
            blend=choose_blend(distances),
            look_ahead=look_ahead,
        )

    def _feedback(self) -> tuple[Tensor, Tensor]:
        """Return the gains, and the matrix that maps a cross-fade's step to its disturbance.

        The gains multiply the concatenation of the previous deviation, the noise, and the next
        ``look_ahead`` disturbances.
        """
        states, colouring = as_float(self.states), widened(self.colouring)
        transition, _ = contraction(widened(self.dynamics))
        whitening = colouring.mT @ inverse(
            regularise(colouring @ colouring.mT, regulariser_for(colouring))
        )
        gains = feedback_gains(transition, self.look_ahead)
        current = gains[..., : transition.shape[-1]]
        gains = torch.cat([current @ transition, current, gains], -1)
        return gains.to(states), (transition @ whitening).to(states)

    def _targets(
        self, states: Tensor, to_disturbance: Tensor, request: Request
    ) -> Iterator[_Target]:
        """Replay the states with cross-faded jumps, as a video texture does."""
        for leaving, entering, weight in play_blocks(self.distances, self.blend, request):
            start = gather_rows(states, leaving)  # (t, *lead, d)
            weight = weight.to(states).unsqueeze(-1)
            gap = gather_rows(states, entering.clamp_max(states.shape[-2] - 1)) - start
            fade_step = gap.where(weight > 0, 0) / (self.blend + 1)
            noise = matvec(self.excitation, normal(gap.shape, states, request.generator))
            yield from map(_Target, start + weight * gap, -matvec(to_disturbance, fade_step), noise)

    def _states(self, request: Request) -> Iterator[Tensor]:
        states = as_float(self.states)
        gains, to_disturbance = self._cached(self.look_ahead, self._feedback)
        plan = self._targets(states, to_disturbance, request)
        skip = 0
        if request.loop and request.frames:
            # Discard the first outputs as a warm-up, so that the deviation becomes periodic.
            # Their targets are repeated at the end, which completes the loop.
            first = list(islice(plan, SETTLING_STEPS + self.look_ahead))
            skip = SETTLING_STEPS
            plan = chain(first, plan, cycle(first))
        ahead = deque(islice(plan, self.look_ahead - 1), self.look_ahead)
        deviation = states.new_zeros(*request.lead, states.shape[-1])
        for time, item in enumerate(plan):
            ahead.append(item)
            inputs = [deviation, ahead[0].noise, *(target.disturbance for target in ahead)]
            deviation = matvec(gains, torch.cat(inputs, -1))
            if time >= skip:
                yield ahead[0].reference + matvec(self.colouring, deviation)

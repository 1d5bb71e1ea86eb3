"""The latent models of the papers, each a choice of embedding and dynamics."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from torch import Generator, Tensor

from torchdt._core.properties import Properties
from torchdt._core.request import Request, noise_or_draw, with_remainder
from torchdt._core.tracing import is_placeholder
from torchdt.analysis.correlation import decorrelation_time
from torchdt.checks import check_choice, check_state
from torchdt.latent.closed_loop import ClosedLoop
from torchdt.latent.linear import LinearDynamics
from torchdt.latent.lle import LLE
from torchdt.latent.model import LatentTexture
from torchdt.latent.mppca import MPPCA
from torchdt.latent.parts import MAX_COMPARED_ELEMENTS
from torchdt.latent.pca import HOSVD, PCA
from torchdt.latent.traversal import Traversal
from torchdt.tensors import as_float, full_precision
from torchdt.texture import keywords_of

# Defaults of `LLETexture` without feedback (open loop). Its state is usually far from every frame,
# and a second-order model with few neighbours keeps the video sharp and moving.
OPEN_LOOP_ORDER = 2
OPEN_LOOP_NEIGHBOURS = 3
# An open-loop state can switch abruptly to unrelated neighbours. The default `blend` spreads the
# switch over enough frames to give about this speed.
FADE_RATE = 1.4  # typical steps per frame

# Default widths of the traversal in `MPPCATexture`, as fractions of the distance between unrelated
# frames. Measured in typical steps, that distance is the decorrelation time.
NOISE_WIDTH_FRACTION = 0.115
WINDOW_WIDTH_FRACTION = 0.07
# Cap on the distance between unrelated frames, or the walk would stray over a step from the clip.
MAX_UNRELATED_DISTANCE = 3.3  # steps
# A longer decorrelation time means smooth motion, as in motion capture, where noise would show as
# jitter. The widths then use a distance of one step.
SMOOTH_DECORRELATION_TIME = 8  # frames


class System(NamedTuple):
    """The state-space form ``x' = A x + v`` and ``y = C x + mean``; ``v`` has covariance ``Q``."""

    A: Tensor
    C: Tensor
    Q: Tensor
    mean: Tensor


class LDSTexture(LatentTexture):
    """A linear dynamical system (LDS): an autoregressive (AR) model of the principal components.

    Its frames are new, but they are linear combinations of the clip's, so moving shapes show
    ghosting. The mean, the basis and the AR model are trainable.

    ``noise=`` has shape ``([n,] [B,] frames, order × dimensions)``, with twice the frames for a
    loop. If only some dimensions have the full order, its last columns are unused.

    Options of fit:
        dimensions: The size of the state; by default enough for 95% of the variance and 90% of
            the motion.
        order: The order of the AR model; by default selected by Schwarz's criterion (BIC), for as
            many leading dimensions as the clip's length allows.
        basis: The kind of basis: ``"pca"``, or the compact ``"hosvd"`` of Costantini et al. (2008).
        ranks: The ranks of the ``"hosvd"`` basis along ``(C, H, W)``.
        closed_loop: Steer the state along the clip by feedback (Yuan et al., 2004). The order is 1.

    Example:
        >>> model = dt.LDSTexture.fit(dt.examples.flag(60, (24, 32)), dimensions=8)
        >>> model.sample_states(100).shape
        torch.Size([100, 8])

    References:
        Doretto, Chiuso, Wu and Soatto (2003), International Journal of Computer Vision.
    """

    @staticmethod
    def _parts(  # type: ignore[override]
        shape: Sequence[int],
        *,
        dimensions: int | None = None,
        order: int | None = None,
        basis: str = "pca",
        ranks: Sequence[int] | None = None,
        closed_loop: bool = False,
    ) -> tuple[Any, Any]:
        check_choice(basis, "basis", ("pca", "hosvd"))
        if ranks is not None and basis != "hosvd":
            raise ValueError('ranks requires basis="hosvd"; with PCA, pass only dimensions')
        if closed_loop and order not in (None, 1):
            raise ValueError(f"order must be 1 with closed_loop=True, got {order}")
        fit = partial(HOSVD.fit, shape=shape, ranks=ranks) if basis == "hosvd" else partial(PCA.fit)
        dynamics = ClosedLoop.fit if closed_loop else partial(LinearDynamics.fit, order=order)
        return partial(fit, dimensions=dimensions), dynamics

    @full_precision()
    def initial_state(
        self,
        size: tuple[int, int] | None = None,
        *,
        n: int | None = None,
        generator: Generator | None = None,
        noise: Tensor | None = None,
    ) -> Tensor:
        """Return a first state for :meth:`step`: white noise ``([n,] [B,] Z)``.

        To reproduce a sample, pass the first frame of its ``noise``.
        """
        linear, lead = self._linear, self._request(None, size, n, False, generator, None).lead
        whitened = noise_or_draw(
            noise, (*lead, linear._noise_size), as_float(linear.mean), generator
        )
        return whitened[..., : linear.dynamics.shape[-1]]

    @full_precision()
    def step(
        self, state: Tensor, noise: Tensor | None = None, *, generator: Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return a state's frame and the next state.

        It is a pure function, compiles without graph breaks, and can be exported.

        Args:
            state: Real values ``(..., [B,] Z)``.
            noise: The next frame of a sample's ``noise``.
            generator: The source of randomness, if ``noise`` is not given.
        """
        linear, like = self._linear, as_float(self._linear.mean)
        check_state(state, (*self.batch_shape, linear.dynamics.shape[-1]))
        noise = noise_or_draw(noise, (*state.shape[:-1], linear._noise_size), like, generator)
        return self._frame_of(state.to(like)), linear._step()(state.to(like), noise)

    def _real_step(self, state: Tensor) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
        """Return :meth:`step` with its matrices factorised beforehand, which ONNX cannot do."""
        advance = self._linear._step()
        return lambda state, noise: (self._frame_of(state), advance(state, noise))

    @full_precision()
    def system(self) -> System:
        """Return the matrices of ``x' = A x + v`` and ``y = C x + mean`` (Doretto et al., 2003).

        ``x`` is the state of :meth:`step`, which has identity covariance and includes any lags, and
        ``y`` is a flattened frame. Differentiable in the model.

        Returns:
            A named tuple of ``A`` ``([B,] Z, Z)``, ``C`` ``([B,] D, Z)``, the covariance ``Q`` of
            ``v`` ``([B,] Z, Z)``, and ``mean`` ``([B,] D)``.
        """
        linear, embedding = self._linear, self.embedding
        assert isinstance(embedding, PCA | HOSVD)
        transition, innovation = linear._matrices()
        output = embedding._offsets(linear.colouring.mT).mT
        mean = embedding.decode(linear.mean.unsqueeze(-2)).squeeze(-2)
        return System(transition.clone(), output, innovation @ innovation.mT, mean)

    def _get_properties(self) -> Properties:
        return replace(
            super()._get_properties(), continues=isinstance(self.dynamics, LinearDynamics)
        )

    @property
    def _linear(self) -> LinearDynamics:
        if not isinstance(self.dynamics, LinearDynamics):
            raise TypeError("a closed loop has no explicit state; fit with closed_loop=False")
        return self.dynamics

    def _frame_of(self, whitened: Tensor) -> Tensor:
        flat = self.embedding.decode(self._linear._coloured(whitened).unsqueeze(-2))
        return flat.squeeze(-2).unflatten(-1, self.shape)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        if request.start is None:
            yield from super()._blocks(request)
            return
        time, start = len(request.lead), request.start.to(as_float(self._linear.mean))
        whitened = self._linear._estimate(self.embedding.encode(start.flatten(time + 1)))
        remainder = (start.select(time, -1) - self._frame_of(whitened)).unsqueeze(time)
        blocks = self.embedding._decoded_blocks(self._linear._states(request, whitened), request)
        yield from with_remainder(
            (block.unflatten(-1, self.shape) for block in blocks), remainder, time
        )


class LLETexture(LatentTexture):
    """An autoregressive (AR) model in a locally linear embedding, decoded from nearby frames.

    The stored frames and the AR model are trainable; in a closed loop, the stored frames and the
    AR model's noise matrix.

    Options of fit:
        dimensions: The size of the state; by default up to 20.
        neighbours: How many neighbours rebuild each frame in the embedding; by default 15.
        decoding_neighbours: How many frames a state is decoded from; by default 3, and 8 in a
            closed loop.
        affine: Decode with the paper's affine weights, which cause ringing, instead of convex ones.
        blend: The number of frames over which a change of neighbours is cross-faded; by default
            chosen from the clip, and 1 in a closed loop. The paper uses 1, which flickers on a clip
            that changes slowly.
        closed_loop: Steer the state along the clip by feedback. The result is sharper and smoother,
            but nearly a replay.

    Example:
        >>> dt.LLETexture.fit(dt.examples.flag(60, (24, 32))).sample(100).shape
        torch.Size([100, 3, 24, 32])

    References:
        Guo, You, Zhu, Mou and Zheng (2015), Chinese Conference on Computer Vision.
        https://doi.org/10.1007/978-3-662-48558-3_29
    """

    _option_sources = (LLE.fit,)

    @staticmethod
    def _parts(
        shape: Sequence[int], *, closed_loop: bool = False, **options: Any
    ) -> tuple[Any, Any]:
        if closed_loop:
            return partial(LLE.fit, **options), ClosedLoop.fit

        def embedding(values: Tensor) -> LLE:
            frames = values.shape[-2]
            defaults: dict[str, Any] = {
                "decoding_neighbours": min(OPEN_LOOP_NEIGHBOURS, frames - 1),
                "blend": max(1, min(round(_decorrelation_time(values) / FADE_RATE), frames // 5)),
            }
            given = {name: value for name, value in options.items() if value is not None}
            return LLE.fit(values, **defaults | given)

        def dynamics(states: Tensor, frames: Tensor) -> LinearDynamics:
            return LinearDynamics.fit(states, order=min(OPEN_LOOP_ORDER, states.shape[-2] - 1))

        return embedding, dynamics


class MPPCATexture(LatentTexture):
    """A random walk near the clip's trajectory, in a mixture of probabilistic PCA (MPPCA).

    It suits scenes and motion capture. The subspaces and any residuals are trainable; the
    trajectory is not.

    Options of fit:
        components: How many subspaces the mixture has; by default 3, or fewer for a short clip.
        dimensions: The size of each subspace and of their common coordinates; by default enough
            for 95% of the variance and 90% of the motion, or up to 20 if not compact.
        neighbours: How many neighbours rebuild each frame in the alignment; by default 15.
        compact: Store no frames, as in the paper; on by default. If false, the model also stores
            each frame's residual outside the subspaces, and is larger than the clip.
        neighbour_width, noise_width, window_width, smoothness, bridges: Passed to
            ``Traversal.fit``, which describes them. By default, ``noise_width`` and
            ``window_width`` are chosen from the clip.

    Example:
        >>> dt.MPPCATexture.fit(dt.examples.flag(60, (24, 32))).sample(100).shape
        torch.Size([100, 3, 24, 32])

    References:
        Liu, Lin, Ahuja and Yang (2006), British Machine Vision Conference.
    """

    _option_sources = (MPPCA.fit, Traversal.fit)

    @staticmethod
    def _parts(shape: Sequence[int], **options: Any) -> tuple[Any, Any]:
        traversal_options = {
            name: options.pop(name) for name in keywords_of(Traversal.fit) if name in options
        }

        def dynamics(states: Tensor, frames: Tensor) -> Traversal:
            time = _decorrelation_time(frames)
            is_smooth = time > SMOOTH_DECORRELATION_TIME
            steps = 1 if is_smooth else min(max(1, time), MAX_UNRELATED_DISTANCE)
            widths: dict[str, Any] = {
                "noise_width": round(NOISE_WIDTH_FRACTION * steps, 2),
                "window_width": round(WINDOW_WIDTH_FRACTION * steps, 2),
            }
            given = {name: value for name, value in traversal_options.items() if value is not None}
            return Traversal.fit(states, frames, **widths | given)

        options.setdefault("compact", True)
        return partial(MPPCA.fit, **options), dynamics


def _decorrelation_time(frames: Tensor) -> float:
    """Return the decorrelation time, in frames, of any sequence ``([B,] T, D)``."""
    if is_placeholder(frames):
        return 1
    subsampled = frames.detach()[..., :: math.ceil(frames.shape[-1] / MAX_COMPARED_ELEMENTS)]
    return decorrelation_time(subsampled[..., :-1, :], subsampled[..., 1:, :])

"""The latent models of the papers, each a choice of embedding and dynamics."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torchdt.checks import check_choice
from torchdt.latent.closed_loop import ClosedLoop
from torchdt.latent.linear import LinearDynamics
from torchdt.latent.lle import LLE
from torchdt.latent.model import LatentTexture
from torchdt.latent.mppca import MPPCA
from torchdt.latent.pca import HOSVD, PCA
from torchdt.latent.traversal import Traversal
from torchdt.texture import keywords_of


class LDSTexture(LatentTexture):
    """A linear dynamical system (Doretto et al., 2003): principal components under an AR model.

    Its frames are new, but superpose the clip's, so moving shapes show as ghosts. ``noise=`` has
    shape ``([n,] [B,] frames, order × dimensions)``, with twice the frames for a loop.
    The parameters are the mean, the basis and the AR model.

    Options of ``fit``:
        dimensions: The size of the state; by default enough for 95% of the variance and 90% of
            the motion.
        order: The order of the AR model; by default the best by Schwarz's criterion.
        basis: The kind of basis: ``"pca"``, or the compact ``"hosvd"`` of Costantini et al. (2008).
        ranks: The ranks of the ``"hosvd"`` basis along ``(C, H, W)``.
        closed_loop: Steer the state along the clip (Yuan et al., 2004), with order 1.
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
            raise ValueError('ranks belong to basis="hosvd"; PCA takes dimensions alone')
        if closed_loop and order not in (None, 1):
            raise ValueError(f"order must be 1 with closed_loop=True, got {order}")
        fit = partial(HOSVD.fit, shape=shape, ranks=ranks) if basis == "hosvd" else partial(PCA.fit)
        dynamics = ClosedLoop.fit if closed_loop else partial(LinearDynamics.fit, order=order)
        return partial(fit, dimensions=dimensions), dynamics


class LLETexture(LatentTexture):
    """Locally linear embedding under an AR model, decoded from neighbours (Guo et al., 2015).

    The parameters are the frames and the AR model's noise, or all of it in an open loop.

    Options of ``fit``:
        dimensions: The size of the state; by default up to 20.
        neighbours: How many neighbours rebuild each frame in the embedding; by default 15.
        decoding_neighbours: How many frames a state is decoded from; by default 8.
        affine: Decode with the paper's affine weights, which ring, and not with convex ones.
        closed_loop: Steer the state along the clip; on by default. Without it, as in the paper,
            most states are far from any frame, and decode to ghosts.
    """

    _configured = (LLE.fit,)

    @staticmethod
    def _parts(
        shape: Sequence[int], *, closed_loop: bool = True, **options: Any
    ) -> tuple[Any, Any]:
        dynamics = ClosedLoop.fit if closed_loop else partial(LinearDynamics.fit, order=1)
        return partial(LLE.fit, **options), dynamics


class MPPCATexture(LatentTexture):
    """Aligned local subspaces, traversed along the clip's own path (Liu et al., 2006).

    It suits scenes and motion capture. The parameters are the subspaces and the frames' residuals;
    the path stays as fitted.

    Options of ``fit``:
        components: How many subspaces the mixture has; by default 3, or fewer for a short clip.
        dimensions: The size of each subspace and of their common coordinates; by default up to 20.
        neighbours: How many neighbours rebuild each frame in the alignment; by default 15.
        compact: Store no frames, as in the paper. Detail outside the subspaces is then lost.
        neighbour_width, noise_width, window_width, smoothness, bridges: These go to
            ``Traversal.fit``, which describes them.
    """

    _configured = (MPPCA.fit, Traversal.fit)

    @staticmethod
    def _parts(shape: Sequence[int], **options: Any) -> tuple[Any, Any]:
        walking = {
            name: options.pop(name) for name in keywords_of(Traversal.fit) if name in options
        }
        return partial(MPPCA.fit, **options), partial(Traversal.fit, **walking)

"""The parts of latent models: embeddings, and dynamics to move through them.

``torchdt.LatentTexture`` pairs any embedding with any dynamics.
"""

from torchdt.latent.closed_loop import ClosedLoop
from torchdt.latent.linear import LinearDynamics
from torchdt.latent.lle import LLE
from torchdt.latent.mppca import MPPCA
from torchdt.latent.pca import HOSVD, PCA
from torchdt.latent.traversal import Traversal

__all__ = ["HOSVD", "LLE", "MPPCA", "PCA", "ClosedLoop", "LinearDynamics", "Traversal"]

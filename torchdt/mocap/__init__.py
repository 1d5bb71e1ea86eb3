"""Motion capture (Liu et al., 2006, section 4.2).

``to_features`` turns a take into a sequence that the latent models can fit, and ``from_features``
turns their samples back into a take.
"""

from torchdt.mocap.drawing import stick_figure
from torchdt.mocap.features import from_features, to_features
from torchdt.mocap.skeleton import Joint, Motion

__all__ = ["Joint", "Motion", "from_features", "stick_figure", "to_features"]

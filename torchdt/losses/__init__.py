"""Losses that compare the texture of two videos, which may differ in size and length.

Each accepts ``input`` and ``target`` of shape ``([B,] T, C, H, W)``, as pixels or as a network's
feature maps, and is differentiable in both. A single target is broadcast over a batch. Each
distinguishes a texture from the same texture played backwards.

``reduction`` is ``"mean"``, ``"sum"`` or ``"none"``, over the batch. With ``layout="CTHW"`` the
shape is ``([B,] C, T, H, W)``, as 3-D convolutions return it.

If ``input`` is not finite, the loss and its gradient are NaN, so that ``GradScaler`` skips the
step. If ``target`` is not finite, the loss raises an error.
"""

from torchdt.losses.features import FeatureLoss
from torchdt.losses.patches import PatchLoss
from torchdt.losses.statistics import BuresLoss, LBPTopLoss, SlicedWassersteinLoss

__all__ = ["BuresLoss", "FeatureLoss", "LBPTopLoss", "PatchLoss", "SlicedWassersteinLoss"]

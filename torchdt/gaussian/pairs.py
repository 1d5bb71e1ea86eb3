"""The covariance of two consecutive frames, from a clip or from an AR model.

At each spatial frequency an AR(1) model is equivalent to ``Γ = [[G₀, C*], [C, G₁]]``, the
joint covariance of a frame and the next (Xia et al., 2014, proposition 6.4). Fitting, resizing and
mixing each produce a positive semi-definite ``Γ``, and ``ar_from_covariance`` turns any such matrix
into a stable model.
"""

import math

import torch
from torch import Tensor

from torchdt.linalg.planes import cat, matmul
from torchdt.ops.periodic import PeriodicTransform
from torchdt.ops.spectra import as_matrices
from torchdt.tensors import add_product, as_float, block_length, widened


def pair_covariance(video: Tensor, mean: Tensor) -> Tensor:
    """Return ``Γ``, ``([B,] H, W // 2 + 1, 2C, 2C)``, of the frames' periodic components.

    It is the mean outer product over all consecutive pairs, so it is positive semi-definite, and
    the model changes as much per frame as the clip does. Yule-Walker estimates would add 2/T of the
    variance to each frame difference. Working memory does not depend on the clip's length.
    """
    *batch, frames, channels, height, width = video.shape
    length = block_length(math.prod((*batch, channels, height, width)), video.device)
    periodic = PeriodicTransform((height, width), (-2, -1), mean)
    spectra = (
        widened(spectrum)
        for block in video.split(length, -4)
        for spectrum in periodic(as_float(block) - mean[..., None, :, None, None]).unbind(-4)
    )
    first = next(spectra).unsqueeze(-3)
    column, row = first, first.transpose(-3, -4).conj_physical()
    after = first.new_zeros(*batch, channels, channels, *first.shape[-2:])
    cross = torch.zeros_like(after)
    for spectrum in spectra:
        column = spectrum.unsqueeze(-3)
        cross = add_product(cross, column, row)
        row = spectrum.unsqueeze(-4).conj_physical()
        after = add_product(after, column, row)
    before = after + first * first.transpose(-3, -4).conj() - column * row
    before, cross, after = (as_matrices(total / (frames - 1)) for total in (before, cross, after))
    return cat([cat([before, cross.mH], -1), cat([cross, after], -1)], -2)


def pair_factor(colouring: Tensor, transition: Tensor, innovation: Tensor) -> Tensor:
    """Return a factor ``K`` with ``K K* = Γ``. It maps a state and a noise frame to two frames."""
    first = cat([colouring, torch.zeros_like(colouring)], -1)
    return cat([first, matmul(colouring, cat([transition, innovation], -1))], -2)

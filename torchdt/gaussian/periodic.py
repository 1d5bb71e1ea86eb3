"""The periodic component of an image or video (Moisan, 2011)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdt.checks import check_tensor
from torchdt.tensors import as_float, divide


def periodic_component(x: Tensor, dims: Sequence[int] = (-2, -1)) -> Tensor:
    r"""Remove the smooth part of ``x`` that makes its opposite borders differ.

    The result :math:`p` has the mean of :math:`x` and solves :math:`\Delta p = \Delta_i x`, where
    :math:`\Delta` wraps around and :math:`\Delta_i` stops at the borders (Xia et al., 2014, 3.1).
    Differentiable in ``x``.

    Args:
        x: Any shape.
        dims: The axes to make periodic: ``(-2, -1)`` for frames, ``(-4, -2, -1)`` for a video.
    """
    check_tensor(x, "x", "H, W")
    axes = [dim % x.ndim for dim in dims if -x.ndim <= dim < x.ndim]
    if not axes or len(set(axes)) != len(dims):
        raise ValueError(f"dims must be distinct axes of x, of shape {tuple(x.shape)}; got {dims}")
    spectrum = periodic_spectrum(as_float(x), axes)
    return torch.fft.irfftn(spectrum, [x.shape[dim] for dim in axes], axes, norm="ortho")


def periodic_spectrum(x: Tensor, dims: Sequence[int] = (-2, -1)) -> Tensor:
    """Return the orthonormal ``rfftn`` of the periodic component, for one full-size FFT.

    The two Laplacians differ only on the borders, by the jump across them. That term's transform is
    the transform of one border times a phase ramp.
    """
    spectrum = torch.fft.rfftn(x, dim=dims, norm="ortho")
    angles = []
    for dim in dims:
        shape = [-1 if axis == dim % x.ndim else 1 for axis in range(x.ndim)]
        index = torch.arange(spectrum.shape[dim], dtype=torch.float64, device=x.device)
        angles.append(index.view(shape) * (2 * math.pi / x.shape[dim]))
    laplacian = sum((2 * (angle / 2).sin().to(x.dtype)) ** 2 for angle in angles)
    gain = divide(1, torch.as_tensor(laplacian, device=x.device))

    for dim, angle in zip(dims, angles, strict=True):
        jump = x.narrow(dim, -1, 1) - x.narrow(dim, 0, 1)
        if dim == dims[-1]:
            border = torch.fft.fftn(jump, dim=dims, norm="ortho")
        else:
            border = torch.fft.rfftn(jump, dim=dims, norm="ortho")
        ramp = ((1 - (1j * angle).exp()) / x.shape[dim] ** 0.5).to(spectrum.dtype)
        spectrum.addcmul_(border, ramp * gain)
    return spectrum

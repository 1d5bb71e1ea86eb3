"""The periodic component of an image or video (Moisan, 2011)."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchdt.checks import check_tensor
from torchdt.ops.spectra import with_dense_gradient
from torchdt.tensors import add_product, as_float


def periodic_component(x: Tensor, dims: Sequence[int] = (-2, -1)) -> Tensor:
    r"""Remove the smooth part of ``x`` that makes its opposite borders differ.

    The result :math:`p` has the mean of :math:`x` and solves :math:`\Delta p = \Delta_i x`, where
    :math:`\Delta` wraps around and :math:`\Delta_i` stops at the borders (Xia et al., 2014, 3.1).
    Differentiable in ``x``.

    Args:
        x: An image, a video or any other tensor of two axes or more.
        dims: The axes to make periodic: ``(-2, -1)`` for frames, ``(-4, -2, -1)`` for a video.

    Example:
        >>> ramp = torch.arange(4.0).expand(2, 4)
        >>> dt.functional.periodic_component(ramp)[0]
        tensor([1.1250, 1.3750, 1.6250, 1.8750])

    References:
        Moisan (2011), Journal of Mathematical Imaging and Vision.

        Xia, Ferradans, Peyré and Aujol (2014), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/130918010
    """
    check_tensor(x, "x", "H, W")
    if not isinstance(dims, Sequence):
        raise TypeError(f"dims must be a sequence of axes, such as (-2, -1); got {dims!r}")
    axes = [dim % x.ndim for dim in dims if -x.ndim <= dim < x.ndim]
    if not axes or len(set(axes)) != len(dims):
        raise ValueError(f"dims must be distinct axes of x, of shape {tuple(x.shape)}; got {dims}")
    x = as_float(x)
    size = [x.shape[dim] for dim in axes]
    transform = PeriodicTransform(size, [dim - x.ndim for dim in axes], x)
    return with_dense_gradient(torch.fft.irfftn(transform(x), size, axes, norm="ortho"))


class PeriodicTransform:
    """The orthonormal ``rfftn`` of the periodic component, at the cost of one full-size FFT.

    The two Laplacians differ only on the borders, by the jump between opposite borders. So the
    smooth component's transform is a sum of each jump's transform times a fixed frequency response.

    Args:
        size: The lengths of the axes to transform.
        dims: The axes to transform, counted from the end.
        like: A real tensor that gives the dtype and the device.
    """

    def __init__(self, size: Sequence[int], dims: Sequence[int], like: Tensor) -> None:
        self.dims = tuple(dims)
        steps = []  # the frequency response of a difference along each axis
        for dim, length in zip(dims, size, strict=True):
            frequencies = torch.fft.rfftfreq if dim == dims[-1] else torch.fft.fftfreq
            cycles = frequencies(length, dtype=like.dtype, device=like.device)
            steps.append((1j * math.tau * cycles).expm1().view(-1, *[1] * (-dim - 1)))
        laplacian = reduce(torch.add, (step.real for step in steps))  # half of it
        laplacian = laplacian.masked_fill(laplacian == 0, torch.inf)
        self.responses = [
            step / (-2 * math.sqrt(length) * laplacian)
            for step, length in zip(steps, size, strict=True)
        ]

    def __call__(self, x: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(x, dim=self.dims, norm="ortho")
        for dim, response in zip(self.dims, self.responses, strict=True):
            transform = torch.fft.fftn if dim == self.dims[-1] else torch.fft.rfftn
            jump = x.narrow(dim, 0, 1) - x.narrow(dim, -1, 1)
            spectrum = add_product(spectrum, transform(jump, dim=self.dims, norm="ortho"), response)
        return spectrum

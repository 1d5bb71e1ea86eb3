"""Matrix-valued filters and white noise in the Fourier domain.

A filter has three forms. Its *kernel* ``(..., rows, columns, H, W)`` is real, has its origin at
index 0, and is what a model stores. Its *planes* ``(..., rows, columns, H, W // 2 + 1)`` are the
kernel's orthonormal transform, laid out for fast sampling. Its *matrices*
``(..., H, W // 2 + 1, rows, columns)`` are the same elements, laid out for linear algebra.
A filter in space and time has a time axis before ``H``.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Generator, Tensor

from torchdt.randomness import complex_normal, items_of
from torchdt.tensors import add_product, block_length, constant, divide, safe_sqrt

# In PyTorch 2.6, the CPU's FFT fails on a stride of zero. By 2.13 it does not.
MKL_NEEDS_DENSE_INPUT = torch.__version__ < "2.13"


def as_matrices(planes: Tensor, dims: int = 2) -> Tensor:
    """View planes over ``dims`` frequency axes as matrices."""
    return planes.movedim((-dims - 2, -dims - 1), (-2, -1))


def as_planes(matrices: Tensor, dims: int = 2) -> Tensor:
    """View matrices over ``dims`` frequency axes as planes."""
    return matrices.movedim((-2, -1), (-dims - 2, -dims - 1))


def to_matrices(kernel: Tensor, dims: int = 2) -> Tensor:
    """Transform the last ``dims`` axes of a kernel, and view the result as matrices."""
    return as_matrices(torch.fft.rfftn(kernel, kernel.shape[-dims:], norm="ortho"), dims)


def to_kernel(matrices: Tensor, size: Sequence[int]) -> Tensor:
    """Transform matrices back to a kernel of ``size``."""
    return real_inverse(as_planes(matrices, len(size)), size, norm="ortho")


def real_inverse(spectrum: Tensor, size: Sequence[int], norm: str = "backward") -> Tensor:
    """Return ``irfftn`` of a half spectrum that need not be that of a real signal.

    In each row, the terms at frequency zero and at the Nyquist frequency must be real. The CPU
    ignores their imaginary parts, but cuFFT's result is then undefined, so those are removed.
    """
    if spectrum.is_cpu:
        return with_dense_gradient(torch.fft.irfftn(spectrum, size, norm=norm))
    *others, width = size
    rows = torch.view_as_real(torch.fft.ifftn(spectrum, others, [*range(-len(size), -1)], norm))
    kept = [x for column in range(width // 2 + 1) for x in (1, 2 * column % width != 0)]
    rows = torch.view_as_complex(rows * constant(kept, rows).view(-1, 2))
    return torch.fft.irfft(rows, width, norm=norm)


def with_dense_gradient(signal: Tensor) -> Tensor:
    """Return the result of an inverse FFT, made safe for the broadcast gradient of a ``sum``."""
    return signal * 1 if MKL_NEEDS_DENSE_INPUT and signal.requires_grad else signal


def to_texton(matrices: Tensor, size: Sequence[int]) -> Tensor:
    """Transform matrices to the taps of their convolution, with the origin in the middle."""
    taps = to_kernel(matrices, size) / math.sqrt(math.prod(size))
    return torch.fft.fftshift(taps, tuple(range(-len(size), 0)))


def rfft_multiplicity(width: int, like: Tensor) -> Tensor:
    """Return how often each column of an ``rfft`` occurs in the full spectrum.

    That is twice, or once for the zero and Nyquist frequencies, which are their own conjugates.
    """
    return constant([2 if 2 * k % width else 1 for k in range(width // 2 + 1)], like)


def apply_filter(planes: Tensor, x: Tensor, onto: Tensor | None = None) -> Tensor:
    """Multiply spectra ``(..., columns, H, F)`` by a matrix at each frequency.

    If ``onto`` is given, the product is added to it in place.
    """
    for column, entry in zip(planes.unbind(-3), x.split(1, -3), strict=True):
        onto = column * entry if onto is None else add_product(onto, column, entry)
    assert onto is not None
    return onto


def resize_kernel(kernel: Tensor, size: Sequence[int]) -> Tensor:
    """Zero-pad or crop a kernel's last axes about its origin (Xia et al., 2014, 3.9).

    Each row is scaled to keep the variance of its output, which cropping would lower.

    Args:
        kernel: The filter, ``(..., rows, columns, *old_size)``.
        size: The new lengths of its last axes.
    """
    if kernel.shape[-len(size) :] == tuple(size):
        return kernel
    row = tuple(range(-len(size) - 1, 0))
    variance = kernel.square().mean(row, keepdim=True)
    for dim, new in enumerate(size, -len(size)):
        kernel = crop_or_pad_kernel(kernel, dim, min(new, kernel.shape[dim]))
    padded = kernel.square().sum(row, keepdim=True) / (kernel.shape[row[0]] * math.prod(size))
    kernel = kernel * safe_sqrt(divide(variance, padded))
    for dim, new in enumerate(size, -len(size)):
        kernel = crop_or_pad_kernel(kernel, dim, new)
    return kernel


def crop_or_pad_kernel(kernel: Tensor, dim: int, length: int) -> Tensor:
    """Crop or zero-pad one axis of a kernel to ``length``, keeping the taps nearest the origin."""
    old = kernel.shape[dim]
    if old == length:
        return kernel
    kept = min(old, length)
    gap = list(kernel.shape)
    gap[dim] = length - kept
    head = kernel.narrow(dim, 0, kept - kept // 2)
    tail = kernel.narrow(dim, old - kept // 2, kept // 2)
    return torch.cat([head, kernel.new_zeros(()).expand(gap), tail], dim)


def white_spectrum(
    lead: Sequence[int], size: Sequence[int], like: Tensor, generator: Generator | None
) -> Tensor:
    """Draw the orthonormal ``rfftn`` of real white noise ``(*lead, *size)``, with no FFT.

    Args:
        lead: The lengths of the axes that are not transformed. The last is that of the channels.
        size: The lengths of the axes that are transformed.
        like: A real tensor that gives the dtype and the device.
        generator: The source of randomness.
    """
    *others, width = size
    spectrum = complex_normal((*lead, *others, width // 2 + 1), like, generator, 1 + len(size))
    # The zero-frequency column, and the Nyquist column at an even width, have Hermitian symmetry.
    edges = spectrum[..., :: width // 2] if width % 2 == 0 else spectrum[..., :1]
    _make_hermitian(edges, len(size))
    return spectrum


def white_strips(
    lead: Sequence[int],
    size: Sequence[int],
    columns: int,
    like: Tensor,
    generator: Generator | None,
) -> Iterator[Tensor]:
    """Draw a :func:`white_spectrum` in strips of ``columns`` columns."""
    *others, width = size
    for start in range(0, width // 2 + 1, columns):
        stop = min(start + columns, width // 2 + 1)
        strip = complex_normal((*lead, *others, stop - start), like, generator)
        for column in range(start, stop):
            if 2 * column % width == 0:
                _make_hermitian(strip.narrow(-1, column - start, 1), len(size))
        yield strip


def _make_hermitian(columns: Tensor, axes: int) -> None:
    dims = list(range(-axes, -1))
    mirrored = columns.flip(dims).roll([1] * len(dims), dims).conj()
    columns.add_(mirrored).mul_(math.sqrt(0.5))


def white_frames(
    lead: Sequence[int], size: Sequence[int], like: Tensor, generator: Generator | None
) -> Iterator[Tensor]:
    """Yield :func:`white_spectrum` endlessly, drawing several frames at a time."""
    # With a CPU generator, the blocks are the CPU's, so that every device gives the same video.
    source = generator.device if generator else like.device
    length = block_length(math.prod((*lead, *size)) // items_of(generator), source)
    while True:
        yield from white_spectrum((length, *lead), size, like, generator).unbind()

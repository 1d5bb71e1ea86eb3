"""Template matching by FFT: comparing a block with every position in an image."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchdt.tensors import chunk_length

FEW_PLANES = 4  # up to this count, accumulating products in place is faster than a batched sum


class TemplateMatcher:
    r"""Weighted squared distances from a block to every position in a stack of image planes.

    The distance at a position is :math:`\sum w x^2 - 2 \sum w b x + \sum w b^2`, whose first two
    terms are cross-correlations. Results have shape ``(..., H - h + 1, W - w + 1)``: the positions
    where the block lies wholly inside the image. Leading axes broadcast.

    Args:
        planes: The planes to search, ``(..., F, H, W)``. Subtract their mean first, or small
            distances are lost to rounding error.
    """

    def __init__(self, planes: Tensor) -> None:
        self.size = planes.shape[-2:]
        self.spectra = torch.fft.rfft2(planes)
        self.energy_spectrum = torch.fft.rfft2(planes.square().sum(-3))

    def __call__(self, block: Tensor, weight: Tensor) -> Tensor:
        """Return distances to a block ``(..., F, h, w)``, with pixel weights ``(..., h, w)``."""
        weighted = block * weight.unsqueeze(-3)
        spectrum = self.energy_spectrum * self._template(weight) - 2 * self._cross(weighted)
        constant = (weighted * block).sum((-3, -2, -1))[..., None, None]
        return (self._valid_positions(spectrum, block.shape) + constant).clamp_min(0)

    def products(self, block: Tensor) -> Tensor:
        """Return the planes' inner product with a block ``(..., F, h, w)``, at each position."""
        return self._valid_positions(self._cross(block), block.shape)

    def _template(self, block: Tensor) -> Tensor:
        """Return the conjugate ``rfft2`` of a padded block, skipping the rows of zeros."""
        height, width = self.size
        return torch.fft.fft(torch.fft.rfft(block, width), height, -2).conj_physical()

    def _cross(self, block: Tensor) -> Tensor:
        """Return the spectrum of the cross-correlation, summed over the planes."""
        if block.shape[-3] <= FEW_PLANES:
            pairs = zip(self.spectra.unbind(-3), self._template(block).unbind(-3), strict=True)
            total = torch.mul(*next(pairs))
            for spectrum, template in pairs:
                total.addcmul_(spectrum, template)
            return total
        count = chunk_length(block[..., 0, 0, 0].numel() * self.size.numel(), block.device)
        chunks = zip(self.spectra.split(count, -3), block.split(count, -3), strict=True)
        sums = ((spectra * self._template(part)).sum(-3) for spectra, part in chunks)
        return reduce(torch.add, sums)

    def _valid_positions(self, spectrum: Tensor, block_shape: Sequence[int]) -> Tensor:
        rows, columns = self.size[0] - block_shape[-2] + 1, self.size[1] - block_shape[-1] + 1
        return torch.fft.irfft2(spectrum, self.size)[..., :rows, :columns]

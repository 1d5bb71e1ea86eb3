"""Template matching by FFT: comparing a template with every position in an image or a video."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchdt.tensors import chunk_length

FEW_PLANES = 4  # up to this count, accumulating products in place is faster than a batched sum


class TemplateMatcher:
    r"""Weighted squared distances from a template to every position in a stack of planes.

    The distance at a position is :math:`\sum w x^2 - 2 \sum w b x + \sum w b^2`, whose first two
    terms are cross-correlations. Results have shape ``(..., H - h + 1, W - w + 1)``: the positions
    where the template lies wholly inside. Leading axes broadcast.

    Args:
        planes: The planes to search, ``(..., F, H, W)``. Subtract their mean first, or small
            distances are lost to rounding error.
        dims: The number of axes after ``F``, along which the template slides. The shapes given
            here are for two.
    """

    def __init__(self, planes: Tensor, dims: int = 2) -> None:
        self.planes, self.size = planes, planes.shape[-dims:]
        self._plane_axis = -dims - 1
        self._strip_spectra: dict[int, Tensor] = {}

    def distances(self, template: Tensor, weight: Tensor) -> Tensor:
        """Return distances to ``(..., F, h, w)``, with pixel weights ``(..., h, w)``."""
        weighted = template * weight.unsqueeze(self._plane_axis)
        spectrum = self._energy_spectrum * self._conjugate(weight) - 2 * self._cross(weighted)
        constant = (weighted * template).sum(list(range(self._plane_axis, 0)), keepdim=True)
        varying = self._valid_positions(spectrum, template.shape)
        return (varying + constant.squeeze(self._plane_axis)).clamp_min(0)

    def products(self, template: Tensor) -> Tensor:
        """Return the planes' inner product with ``(..., F, h, w)``, at each position."""
        return self._valid_positions(self._cross(template), template.shape)

    def energies(self, weight: Tensor) -> Tensor:
        """Return the planes' sum of squares under weights ``(..., h, w)``, at each position."""
        return self._valid_positions(self._energy_spectrum * self._conjugate(weight), weight.shape)

    def strip_products(self, strips: Tensor, dim: int, start: int, count: int) -> Tensor:
        """Return ``products(strips).narrow(dim, start, count)``, faster for many thin templates.

        Only the strips' long axis is transformed. The sum over planes and over the thin axis is
        then one matrix product per frequency for all strips. It is not differentiable.

        Args:
            strips: Shape ``(n, B, F, h, w)``, for planes ``(B, F, H, W)``. It is fastest if ``F``
                is contiguous.
            dim: The thin axis, -2 or -1.
            start, count: The positions wanted along it.
        """
        planes, strips = self.planes.transpose(dim, -1), strips.transpose(dim, -1)
        n, batch, _, length, thickness = strips.shape
        height, device = planes.shape[-2], planes.device
        if dim not in self._strip_spectra:  # (B × frequencies, F, 2 W)
            spectra = torch.view_as_real(torch.fft.rfft(planes, dim=-2)).transpose(1, 2)
            self._strip_spectra[dim] = spectra.flatten(0, 1).flatten(-2).contiguous()
        # Each of a strip's columns meets the planes shifted by that column.
        shifted = self._strip_spectra[dim][..., 2 * start :].unfold(2, 2 * count, 2)
        shifted = shifted[:, :, :thickness].transpose(1, 2)

        frequencies, rows = (torch.arange(k, device=device) for k in (height // 2 + 1, length))
        angles = (frequencies.outer(rows) % height).to(planes) * (math.tau / height)
        conjugate_dft = torch.stack([angles.cos(), angles.sin()], 1).flatten(0, 1)
        templates = conjugate_dft @ strips.permute(1, 3, 0, 4, 2).flatten(2)
        templates = templates.view(len(shifted), 2 * n, -1)

        total = strips.new_empty(len(shifted), 2 * n, 2 * count)
        chunks = (
            x.split(chunk_length(shifted[0].numel(), device)) for x in (total, templates, shifted)
        )
        for out, left, right in zip(*chunks, strict=True):
            torch.bmm(left, right.flatten(1, 2), out=out)
        real, imaginary = torch.view_as_complex(total.view(batch, -1, 2, n, count, 2)).unbind(2)
        products = torch.fft.irfft(real.add(imaginary, alpha=1j), height, 1)
        return products[:, : height - length + 1].movedim(2, 0).transpose(dim, -1)

    @cached_property
    def _spectra(self) -> Tensor:
        return torch.fft.rfftn(self.planes, self.size)

    @cached_property
    def _energy_spectrum(self) -> Tensor:
        return torch.fft.rfftn(self.planes.square().sum(self._plane_axis), self.size)

    def _conjugate(self, template: Tensor) -> Tensor:
        """Return the conjugate ``rfftn`` of a padded template, skipping the lines of zeros."""
        spectrum = torch.fft.rfft(template, self.size[-1])
        for dim in range(-2, self._plane_axis, -1):
            spectrum = torch.fft.fft(spectrum, self.size[dim], dim)
        return spectrum.conj_physical()

    def _cross(self, template: Tensor) -> Tensor:
        """Return the spectrum of the cross-correlation, summed over the planes."""
        axis = self._plane_axis
        if template.shape[axis] <= FEW_PLANES:
            pairs = zip(
                self._spectra.unbind(axis), self._conjugate(template).unbind(axis), strict=True
            )
            total = torch.mul(*next(pairs))
            for spectrum, conjugate in pairs:
                total.addcmul_(spectrum, conjugate)
            return total
        count = chunk_length(template.shape[:axis].numel() * self.size.numel(), template.device)
        chunks = zip(self._spectra.split(count, axis), template.split(count, axis), strict=True)
        sums = ((spectra * self._conjugate(part)).sum(axis) for spectra, part in chunks)
        return reduce(torch.add, sums)

    def _valid_positions(self, spectrum: Tensor, shape: Sequence[int]) -> Tensor:
        sides = zip(self.size, shape[-len(self.size) :], strict=True)
        inside = [slice(length - side + 1) for length, side in sides]
        return torch.fft.irfftn(spectrum, self.size)[..., *inside]

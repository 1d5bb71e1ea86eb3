"""The base class of ``ARTexture`` and ``SpotNoise``, and their map to output colours."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

from torch import Tensor

from torchdt._core.controls import NEUTRAL, Controls
from torchdt._core.limits import check_elements
from torchdt._core.properties import Properties
from torchdt._core.tracing import is_plain
from torchdt.gaussian.palette import apply_palette, undo_palette, with_contrast
from torchdt.ops.spectra import with_dense_gradient
from torchdt.tensors import as_float
from torchdt.texture import Texture


class ColourTransform(NamedTuple):
    """The map from filtered noise to colours: apply the palette, if any, then add the mean."""

    mean: Tensor
    covariance: Tensor | None = None
    palette: Tensor | None = None

    def apply(self, centred: Tensor) -> Tensor:
        """Map zero-mean frames ``(..., T, C, H, W)`` to colours. May overwrite its input."""
        if self.covariance is not None and self.palette is not None:
            centred = apply_palette(centred, self.covariance, self.palette)
        centred, mean = with_dense_gradient(centred), self.mean[..., None, :, None, None]
        return centred.add_(mean) if is_plain(mean) else centred + mean

    def undo(self, frames: Tensor) -> Tensor:
        """Approximately invert :meth:`apply`."""
        centred = frames - self.mean[..., None, :, None, None]
        if self.covariance is None or self.palette is None:
            return centred
        return undo_palette(centred, self.covariance, self.palette)

    def lerp(self, other: "ColourTransform", fraction: float) -> "ColourTransform":
        """Interpolate toward a transform that has a palette if this one does."""
        pairs = zip(self, other, strict=True)
        present = [a.lerp(b, fraction) for a, b in pairs if a is not None and b is not None]
        return ColourTransform(*present)


def pixel_covariance(kernel: Tensor, dims: int) -> Tensor:
    """Return the covariance ``([B,] C, C)`` of a pixel's channels in filtered white noise."""
    rows = as_float(kernel).flatten(-dims - 1)
    return rows @ rows.mT * (kernel.shape[-dims - 1] / rows.shape[-1])


class GaussianTexture(Texture):
    """A mean colour, plus filtered white noise that may pass through a palette.

    Mixing treats a model as one Gaussian per frequency, represented by a factor ``K`` of its
    covariance ``K K*``. A model's *extent* is the size of its kernel: ``(H, W)`` for AR, and
    ``(T, H, W)`` for spot noise.
    """

    resizable = True
    _dims: ClassVar[int]
    """The number of frequency axes."""

    mean: Tensor
    palette: Tensor | None

    @property
    @abstractmethod
    def _kernel(self) -> Tensor:
        """The filter from white noise to a frame, ``([B,] C, columns, *extent)``."""

    @abstractmethod
    def _factor(self, extent: tuple[int, ...]) -> Tensor:
        """Return the factors ``([B,] *frequencies, rows, columns)``, resized to ``extent``."""

    @classmethod
    @abstractmethod
    def _from_factor(
        cls, mean: Tensor, palette: Tensor | None, factor: Tensor, extent: tuple[int, ...]
    ) -> Self:
        """Build a model from factors ``K``. The result depends only on ``K K*``."""

    @abstractmethod
    def _steered_kernels(self, controls: Controls) -> list[Tensor]:
        """Return the constructor's kernels, with all controls except contrast applied.

        The caller applies contrast by scaling the first kernel.
        """

    def _steered_exactly(self, controls: Controls) -> Self:
        """Transform the filters. Only ``contrast`` changes the variance."""
        mean = as_float(self.mean)
        batch, batch_dims = controls.batch_shape, len(self.batch_shape)
        count = 40 * batch.numel() * self._kernel.shape[batch_dims:].numel()
        check_elements(count // (self._dims - 1) ** 2, "steering", "steer a smaller model or batch")
        first, *others = self._steered_kernels(controls)
        palette = self.palette
        if controls.contrast is not None:
            first, palette = with_contrast(first, palette, controls.contrast.to(mean), self._dims)
        kernels = [
            x.to(mean).expand(*batch, *x.shape[-self._dims - 2 :]).clone() for x in (first, *others)
        ]
        palette = None if palette is None else palette.expand(*batch, -1, -1).clone()
        return type(self)(mean.expand(*batch, -1).clone(), *kernels, palette)  # type: ignore[call-arg]

    def _get_properties(self) -> Properties:
        return replace(super()._get_properties(), border="wrap", exact_controls=frozenset(NEUTRAL))

    @property
    def _extent(self) -> tuple[int, ...]:
        return tuple(self._kernel.shape[-self._dims :])

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return (self.mean.shape[-1], *self._extent[-2:])

    def _covariance(self) -> Tensor:
        return pixel_covariance(self._kernel, self._dims)

    def _colour_transform(self, kernel: Tensor | None = None) -> ColourTransform:
        """Return the map to colours for noise filtered by ``kernel``, by default the model's."""
        if self.palette is None:
            return ColourTransform(as_float(self.mean))
        covariance = pixel_covariance(self._kernel if kernel is None else kernel, self._dims)
        return ColourTransform(as_float(self.mean), covariance, as_float(self.palette))

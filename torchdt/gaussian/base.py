"""What the two Gaussian models share."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, Self

from torch import Tensor

from torchdt.gaussian.colours import apply_palette
from torchdt.tensors import as_float
from torchdt.texture import Texture
from torchdt.tracing import is_plain


class ColourTransform(NamedTuple):
    """The map from filtered noise to colours: through a palette, if any, and plus the mean."""

    mean: Tensor
    covariance: Tensor | None = None
    palette: Tensor | None = None

    def apply(self, centred: Tensor) -> Tensor:
        """Colour zero-mean frames ``(..., T, C, H, W)``, which it may overwrite."""
        if self.covariance is not None and self.palette is not None:
            centred = apply_palette(centred, self.covariance, self.palette)
        mean = self.mean[..., None, :, None, None]
        return centred.add_(mean) if is_plain(mean) else centred + mean


class GaussianTexture(Texture):
    """A mean colour, plus filtered white noise that may pass through a palette.

    For mixing, a model is a Gaussian at each frequency, given by a factor of its covariance.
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
        """Return the factors ``([B,] *frequencies, rows, columns)`` of the model at an extent."""

    @classmethod
    @abstractmethod
    def _from_factor(
        cls, mean: Tensor, palette: Tensor | None, factor: Tensor, extent: tuple[int, ...]
    ) -> Self:
        """Build a model that depends on the factors' covariances alone."""

    @property
    def _extent(self) -> tuple[int, ...]:
        return tuple(self._kernel.shape[-self._dims :])

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return (self.mean.shape[-1], *self._extent[-2:])

    def _covariance(self) -> Tensor:
        """Return the covariance ``([B,] C, C)`` of a pixel's channels."""
        rows = as_float(self._kernel).flatten(-self._dims - 1)
        return rows @ rows.mT * (self._kernel.shape[-self._dims - 1] / rows.shape[-1])

    def _colour_transform(self) -> ColourTransform:
        if self.palette is None:
            return ColourTransform(as_float(self.mean))
        return ColourTransform(as_float(self.mean), self._covariance(), as_float(self.palette))

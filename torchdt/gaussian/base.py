"""What the two Gaussian models share."""

from torch import Tensor

from torchdt.gaussian.colours import apply_palette
from torchdt.tensors import as_float
from torchdt.texture import Texture


class GaussianTexture(Texture):
    """A mean colour, plus filtered white noise that may pass through a palette."""

    resizable = True

    mean: Tensor
    palette: Tensor | None

    def _finish(self, centred: Tensor, covariance: Tensor) -> Tensor:
        """Turn zero-mean frames ``(..., T, C, H, W)``, which it may overwrite, into colours."""
        if self.palette is not None:
            centred = apply_palette(centred, covariance, as_float(self.palette))
        return centred.add_(as_float(self.mean)[..., None, :, None, None])


def colour_covariance(kernel: Tensor, dims: int) -> Tensor:
    """Return the covariance ``([B,] C, C)`` of a pixel of white noise after a ``dims``-D kernel."""
    rows = as_float(kernel).flatten(-dims - 1)
    return rows @ rows.mT * (kernel.shape[-dims - 1] / rows.shape[-1])

"""Splitting a picture into what moves and what stays, using only the pixels inside a mask.

*Grain* is the finest detail, at full resolution. *Shapes*, such as waves and clouds, are coarser,
and lie on a reduced grid. What remains is shading, which stays in place with the reflections.
"""

from torch import Tensor

from torchdt._core.tracing import on_host
from torchdt.ops.blur import blurred
from torchdt.ops.enlarging import enlarged
from torchdt.ops.mirroring import Mirror
from torchdt.ops.smooth_fill import pull_push
from torchdt.ops.thumbnails import area_means, reduced_size
from torchdt.tensors import divide

GRID_SIDE = 256  # pixels along the shorter side of the reduced grid, at most
# Deviations of the blurs that separate the layers, in pixels of that grid.
GRAIN_SIGMA = 1.2
RIPPLE_SIGMA = 5
CLOUD_SIGMA = 24
# Where the grain has under this fraction of the energy of the shapes, they are clouds.
CLOUD_GRAIN = 0.15
REFLECTIONS = 3  # how often the mask's content is mirrored outward


def on_grid(values: Tensor, weight: Tensor) -> Tensor:
    """Reduce ``(B, C, H, W)`` where ``weight`` is positive, and continue it smoothly elsewhere."""
    size = reduced_size(values.shape[-2:], GRID_SIDE)
    return pull_push(area_means(values * weight, size), area_means(weight, size))


def split(picture: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Return the grain and the shapes of ``(B, C, H, W)``, each of zero mean.

    It is read only where ``known`` ``(B, 1, H, W)`` is true, and the layers continue beyond that.
    """
    weight = known.to(picture)
    small = on_grid(picture, weight)
    support = area_means(weight, (small.shape[-2], small.shape[-1]))

    def local_mean(values: Tensor, sigma: float) -> Tensor:
        weights = support + 1e-4
        return blurred(values * weights, sigma) / blurred(weights, sigma)

    smooth, calm, shading = (local_mean(small, s) for s in (GRAIN_SIGMA, RIPPLE_SIGMA, CLOUD_SIGMA))
    grain = (picture - enlarged(smooth, picture.shape[-2:])) * weight
    # Water has fine ripples over a reflection that must stay. A cloud has none, and must move.
    fine, coarse = (
        local_mean(energy.mean(1, keepdim=True), CLOUD_SIGMA / 2)
        for energy in (on_grid(grain.square(), weight), (smooth - shading).square())
    )
    cloudiness = divide(
        (CLOUD_GRAIN * coarse).square(), (CLOUD_GRAIN * coarse).square() + fine.square()
    )
    shapes = smooth - calm.lerp(shading, cloudiness)
    return _mirrored_outward(grain, known), _mirrored_outward(shapes, support > 0)


def _mirrored_outward(layer: Tensor, known: Tensor) -> Tensor:
    """Continue a layer beyond the known pixels, by mirroring it at their nearest edge."""
    layer = layer * known
    for _ in range(REFLECTIONS):
        if on_host(known) and known.all():
            break
        mirror = Mirror.of(known)
        layer, known = mirror(layer), mirror.exists
    return layer

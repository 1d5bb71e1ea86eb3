"""Aligning grey frames by robust inverse-compositional Gauss-Newton, from coarse to fine.

A *warp* ``(..., 2, 3)`` is a similarity transform (translation, rotation and zoom) that maps a
point of the reference image to the matching point of a frame. Points are ``(x, y)`` from the
centre, in units of half the frame's height, so the same warp is valid at every resolution. Warps
stay inside this module: :func:`align` returns homographies in pixels.

Each frame's warp minimises a robust sum, over points ``p``, of the squared residuals
``frame(warp(p)) - reference(p)``. :class:`Reference` solves that problem at one resolution, and
:func:`align` chooses the references, the resolutions and the initial warps.

References:
    Lucas and Kanade (1981), International Joint Conference on Artificial Intelligence.

    Baker and Matthews (2004), International Journal of Computer Vision.
"""

import torch
from kornia.filters import box_blur
from kornia.geometry import remap
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchdt.ops.blur import blurred
from torchdt.ops.thumbnails import TYPICAL_FRAMES, grey_thumbnails
from torchdt.tensors import divide

# Gauss-Newton only converges from within a few pixels, so large motions need a coarse level.
COARSE_HEIGHTS = 18, 36, 72  # pixels
CHUNK_FRAMES = 8  # consecutive frames that are solved together, from the same initial warp
ITERATIONS = 3  # Gauss-Newton steps at each level
MAX_POINTS = 3000  # reference pixels that enter the cost
DAMPING = 1e-4  # added to the Hessian's diagonal, as a fraction of its trace
BAND_PASS_SIGMAS = 0.8, 3  # pixels, of the two Gaussians
LOCAL_NOISE = 0.1  # expected squared residual, as a fraction of the local contrast energy
GLOBAL_NOISE = 0.02  # a floor for flat regions, as a fraction of the frame's mean contrast energy
VARIANCE_WEIGHT = 3  # how much a pixel's variance over time counts, relative to that noise
OUTLIER_SCALE = 4  # times the noise; a squared residual of this size has a quarter of the weight


class Reference:
    """A reference image, with everything that Gauss-Newton can precompute from it.

    The inverse-compositional method linearises the reference instead of the warped frame. So the
    Jacobian is computed once, here, and serves every frame and iteration.

    Args:
        image: Band-passed, ``(B, 1, H, W)``.
        prior: A factor on each pixel's weight, at any resolution, ``(B, 1, h, w)``.
        variance: Each pixel's variance over the aligned frames, if known. Pixels that vary even
            after alignment belong to the moving texture, and get less weight.
    """

    def __init__(self, image: Tensor, prior: Tensor, variance: Tensor | None = None) -> None:
        height, width = image.shape[-2:]
        # Image gradients per unit of the warp's coordinates, rather than per pixel.
        dy, dx = (slope * height / 2 for slope in torch.gradient(image, dim=(2, 3)))
        contrast = box_blur(image.square(), 5, "replicate")
        # The squared residual expected of a well-aligned pixel. It grows with the local contrast,
        # and weighting by its inverse stops a few strong edges from dominating the cost.
        noise = LOCAL_NOISE * contrast + GLOBAL_NOISE * contrast.mean((2, 3), keepdim=True) + 1e-12
        # The weight is 1 / noise where the pixel is static, and falls with its variance squared.
        weight = (
            1 / noise if variance is None else noise / (noise + VARIANCE_WEIGHT * variance).square()
        )
        weight = weight * interpolate(prior, (height, width), mode="bilinear")

        # Keep the N pixels that constrain the warp most: those with the largest weighted gradient.
        information = ((dy.square() + dx.square()) * weight).flatten(1)
        index = information.topk(min(MAX_POINTS, information.shape[1])).indices
        self.values, self.weight, self.noise, dy, dx = (  # each (B, 1, N)
            x.flatten(1).gather(1, index).unsqueeze(1) for x in (image, weight, noise, dy, dx)
        )
        points = _points(height, width, image).index_select(0, index.flatten())
        self.points = points.view(len(index), 1, -1, 3)  # (B, 1, N, 3)
        x, y, _ = self.points.unbind(-1)
        # The derivative of each pixel's value in the warp's four parameters, at the identity:
        # x shift, y shift, zoom and rotation. Shape (B, 1, N, 4).
        self.jacobian = torch.stack([dx, dy, dx * x + dy * y, dy * x - dx * y], -1)
        # Each pixel's term of the Hessian JᵀWJ before weighting, flattened to (B, N, 16).
        outer = self.jacobian.unsqueeze(-1) * self.jacobian.unsqueeze(-2)
        self.outer_products = outer.flatten(-2)[:, 0]

    def refine(self, frames: Tensor, warps: Tensor) -> Tensor:
        """Improve the warps ``(B, T, 2, 3)`` of frames ``(B, T, 1, H, W)`` by Gauss-Newton.

        The cost is made robust by iteratively reweighted least squares: a pixel whose residual is
        large for its contrast, as on moving water, is an outlier and gets little weight.
        """
        for _ in range(ITERATIONS):
            values, inside = _sample(frames, self.points @ warps.mT)
            residual = values - self.values  # (B, T, N)
            # Geman-McClure weights. Points that fall outside the frame get none.
            misfit = residual.square() / (OUTLIER_SCALE * self.noise)
            weight = inside * self.weight / (1 + misfit).square()

            # The normal equations JᵀWJ δ = JᵀWr give the small warp δ of the reference that best
            # explains the residual. Damping keeps them solvable for a featureless image.
            hessian = (weight @ self.outer_products).unflatten(-1, (4, 4))
            damping = DAMPING * hessian.diagonal(0, -2, -1).sum(-1, keepdim=True) + 1e-12
            hessian = hessian + damping.expand(-1, -1, 4).diag_embed()
            gradient = ((weight * residual) @ self.jacobian[:, 0]).unsqueeze(-1)

            # The update is warp ← warp ∘ δ⁻¹. To first order, δ⁻¹ has the parameters -δ.
            inverse = -torch.linalg.solve_ex(hessian, gradient).result
            shift_x, shift_y, zoom, angle = inverse.squeeze(-1).unbind(-1)
            step = torch.stack([1 + zoom, -angle, shift_x, angle, 1 + zoom, shift_y], -1)
            warps = warps[..., :2] @ step.unflatten(-1, (2, 3)) + pad(warps[..., 2:], (2, 0))
        return warps


def align(grey: Tensor, edges_only: Tensor, size: torch.Size) -> Tensor:
    """Return the homographies ``(B, T, 3, 3)`` from each of ``(B, T, 1, H, W)`` to the middle one.

    1. Align every frame to the middle frame, from coarse to fine. Chaining frame-to-frame warps
       instead would follow slowly moving content, such as clouds.
    2. Refine at the resolution of ``grey`` against the mean of the aligned frames. Moving content
       is blurred out of that mean, so the static background determines the result.

    For the clips where ``edges_only`` ``(B,)`` is true, the middle of the frame is ignored. The
    homographies are in the pixels of frames of ``size``.
    """
    (batch, frames), middle, height = grey.shape[:2], grey.shape[1] // 2, grey.shape[-2]
    levels = [_band_pass(grey_thumbnails(grey, h / height)) for h in COARSE_HEIGHTS if h < height]
    fine = _band_pass(grey)
    prior = pad((~edges_only).to(grey).view(-1, 1, 1, 1).expand(-1, 1, 8, 8), [1] * 4, value=1)
    references = [(Reference(level[:, middle], prior), level) for level in levels or [fine]]
    warps = torch.eye(2, 3, dtype=grey.dtype, device=grey.device).repeat(batch, frames, 1, 1)
    # Work outward from the middle, starting each chunk from the warp of its solved neighbour.
    later = [(slice(t, t + CHUNK_FRAMES), t - 1) for t in range(middle + 1, frames, CHUNK_FRAMES)]
    earlier = [(slice(max(0, t - CHUNK_FRAMES), t), t) for t in range(middle, 0, -CHUNK_FRAMES)]
    for chunk, neighbour in later + earlier:
        estimate = warps[:, neighbour : neighbour + 1].expand_as(warps[:, chunk])
        for reference, level in references:
            estimate = reference.refine(level[:, chunk], estimate)
        warps[:, chunk] = estimate

    sampled = torch.linspace(0, frames - 1, min(frames, TYPICAL_FRAMES), device=grey.device).long()
    for _ in range(2):  # better warps give a sharper mean for the second pass
        aligned, inside = _aligned_frames(fine[:, sampled], warps[:, sampled])
        mean = divide((aligned * inside).sum(1), inside.sum(1))
        variance = divide(((aligned - mean.unsqueeze(1)).square() * inside).sum(1), inside.sum(1))
        reference = Reference(mean, prior, box_blur(variance, 5, "replicate"))
        chunks = zip(fine.split(4 * CHUNK_FRAMES, 1), warps.split(4 * CHUNK_FRAMES, 1), strict=True)
        warps = torch.cat([reference.refine(*chunk) for chunk in chunks], 1)
    return _to_homographies(warps, size)


def _to_homographies(warps: Tensor, size: torch.Size) -> Tensor:
    """Invert warps, and express them in the pixels of frames of ``size``."""
    height, width = size
    to_points = warps.new_tensor([[2, 0, 1 - width], [0, 2, 1 - height], [0, 0, height]]) / height
    square = pad(warps, (0, 0, 0, 1))
    square[..., 2, 2] = 1
    return to_points.inverse() @ torch.linalg.inv_ex(square).inverse @ to_points


def _aligned_frames(frames: Tensor, warps: Tensor) -> tuple[Tensor, Tensor]:
    """Resample frames ``(B, T, 1, H, W)`` onto the reference's grid, with a validity mask."""
    values, inside = _sample(frames, _points(frames.shape[-2], frames.shape[-1], frames) @ warps.mT)
    return values.view_as(frames), inside.view_as(frames)


def _sample(frames: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Interpolate frames at points ``(B, T, N, 2)``, with a mask of the points that lie inside."""
    height, width = frames.shape[-2:]
    x, y = points.flatten(0, 1).unsqueeze(1).unbind(-1)
    x = x * (height / width)
    values = remap(frames.flatten(0, 1), x, y, "bicubic", "border", False, True)
    inside = (x.abs() < 1 - 2 / width) & (y.abs() < 1 - 2 / height)
    return values.view(points.shape[:-1]), inside.view(points.shape[:-1]).to(values)


def _points(height: int, width: int, like: Tensor) -> Tensor:
    """Return each pixel's homogeneous coordinates ``(x, y, 1)``, as ``(H × W, 3)``."""
    ys, xs = (
        (2 * torch.arange(n, device=like.device).to(like) + 1 - n) / height for n in (height, width)
    )
    planes = torch.broadcast_tensors(xs, ys.unsqueeze(1), xs.new_ones(()))
    return torch.stack(planes, -1).flatten(0, 1)


def _band_pass(grey: Tensor) -> Tensor:
    """Apply a difference of Gaussians: finer detail aliases, and coarser varies with lighting."""
    fine, coarse = (blurred(grey, sigma) for sigma in BAND_PASS_SIGMAS)
    return fine.sub_(coarse)

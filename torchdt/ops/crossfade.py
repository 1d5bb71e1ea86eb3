"""A cross-fade that aligns two frames by optical flow, and preserves their contrast.

Shapes that move too far for the flow to track, such as a flag's folds, still show ghosting.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchdt._core.tracing import on_host
from torchdt.ops.blending import contrast_gain
from torchdt.ops.enlarging import enlarged
from torchdt.ops.flow import COARSEST_SIDE, warp_between, window_mean
from torchdt.tensors import divide, safe_sqrt

BAND_SCALES = 2, 8  # pixels; contrast is restored in two frequency bands, each finer than its scale
ENERGY_CELL = 1 / 16  # fraction of the shorter side, over which a band's energy is averaged
MAX_GAIN = 2**0.5  # factor on a band's amplitude; what an even blend of unrelated frames needs


def crossfade(a: Tensor, b: Tensor, progress: Tensor, flow: Tensor | None = None) -> Tensor:
    """Interpolate between frames ``a`` and ``b``, both ``(N, C, H, W)``.

    Content that the flow tracks is aligned first. The rest is uncorrelated detail, which
    loses contrast when averaged, so it is amplified.

    Args:
        a: The frames at ``progress`` 0.
        b: The frames at ``progress`` 1.
        progress: Shape ``(N,)``, or ``(N, 1, H, W)`` without a flow.
        flow: That of ``trusted_flow``. Without it, only the contrast is restored.
    """
    per_pixel = progress.ndim == 4
    progress = progress if per_pixel else progress.view(-1, 1, 1, 1)
    if min(a.shape[-2:]) < COARSEST_SIDE:
        return a.lerp(b, progress)
    detail = _detail(a).lerp(
        _detail(b), _cell_means(progress[..., 1:, 1:]) if per_pixel else progress
    )
    restored = _restore_contrast(*_aligned_mean(a, b, progress, flow), detail)
    low = a.amin((2, 3), keepdim=True).minimum(b.amin((2, 3), keepdim=True))
    high = a.amax((2, 3), keepdim=True).maximum(b.amax((2, 3), keepdim=True))
    return restored.clamp(low, high)


def _aligned_mean(
    a: Tensor, b: Tensor, progress: Tensor, flow: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the weighted mean of the aligned frames, and the grey signal that it loses."""
    weight = progress
    # Zero flow is skipped only on a CPU, where the check needs no synchronisation.
    if flow is not None and (not on_host(flow) or flow.any()):
        a, b, weight = warp_between(a, b, flow, progress)
    return a.lerp(b, weight), (a - b).mean(1, keepdim=True) * safe_sqrt(weight * (1 - weight))


def _restore_contrast(blend: Tensor, lost_signal: Tensor, detail: Tensor) -> Tensor:
    """Amplify each band of a blend, to add the energy that the grey ``lost_signal`` has in it.

    The finest band is raised to the energy ``detail`` instead, since warping has also blurred it.
    """
    size, restored = blend.shape[-2:], blend
    # Subtracting one pixel first makes the blur exact on a constant frame.
    finer = torch.cat([blend - blend[..., :1, :1], lost_signal], 1)
    small, reduced = finer, 1
    for pixels in BAND_SCALES:
        small, reduced = avg_pool2d(small, pixels // reduced, ceil_mode=True), pixels
        coarser = enlarged(small, [pixels * n for n in small.shape[-2:]])
        coarser = coarser.narrow(2, 0, size[0]).narrow(3, 0, size[1])
        band, lost_band = (finer - coarser).split([blend.shape[1], 1], 1)
        finer = coarser
        if pixels == BAND_SCALES[0]:
            kept = _detail(blend)
            lost = (detail - kept).relu()
        else:
            kept = _cell_means(band.mean(1, keepdim=True).square())
            lost = _cell_means(lost_band.square())
        gain = contrast_gain(divide(lost, kept + lost), MAX_GAIN)
        restored = restored.addcmul(band, enlarged(gain - 1, size))
        del band, lost_band  # before the next are made
    return restored


def _detail(frames: Tensor) -> Tensor:
    """Return the mean squared difference of neighbouring grey pixels, around each cell."""
    grey = frames.mean(1, keepdim=True)
    corner = grey[..., 1:, 1:]
    down, across = corner - grey[..., :-1, 1:], corner - grey[..., 1:, :-1]
    return _cell_means(down.square().addcmul(across, across))


def _cell_means(maps: Tensor) -> Tensor:
    cell = max(round(ENERGY_CELL * min(maps.shape[-2:])), BAND_SCALES[-1])
    return window_mean(avg_pool2d(maps, cell, ceil_mode=True), 3)

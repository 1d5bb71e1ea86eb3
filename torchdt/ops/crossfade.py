"""A fade between two frames that moves them into line, and keeps up their contrast.

What lies too far apart for the flow to follow, as a flag's folds may, still shows double.
"""

import torch
from kornia.geometry import remap
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from torchdt.ops.enlarging import enlarged
from torchdt.ops.thumbnails import grey_thumbnails
from torchdt.tensors import divide, safe_sqrt
from torchdt.tracing import on_host

# Flow is found at this many pixels along the shorter side, on a pyramid from about so many.
SIDE, COARSEST = 96, 12
# Steps on the two finest levels and on the others, and the side of the window that shares a shift.
# More steps or a smaller window follow more, but then the flow flips from one frame to the next.
FINE_STEPS, COARSE_STEPS, WINDOW = 2, 3, 13
# Flow is followed from where it explains the first share of the difference, and fully from the
# second. Water's does not, and warping it would only make it shiver.
DOUBTED, TRUSTED = 0.2, 0.7
# Contrast is restored in two bands: finer than so many pixels, and then finer than so many.
BANDS = 2, 8
# Bands' energies are averaged over cells of about this share of the shorter side.
CELL = 1 / 16


def crossfade(a: Tensor, b: Tensor, share: Tensor, *, follow: bool = True) -> Tensor:
    """Return frames a ``share`` ``(N,)`` of the way from ``a`` to ``b``, both ``(N, C, H, W)``.

    What can be followed from one to the other is moved into line first. What cannot is unrelated
    detail, whose mean is fainter than either, and so it is amplified. Without ``follow``
    nothing is moved.
    """
    share = share.view(-1, 1, 1, 1)
    if min(a.shape[-2:]) < COARSEST:
        return a.lerp(b, share)
    flow = _flow(a, b) if follow else None
    moved_a, moved_b, weight = a, b, share
    # A CPU can tell, without waiting, that nothing is to be moved.
    if flow is not None and (not on_host(flow) or flow.any()):
        # Where one frame would be read from beyond its border, the other stands in for it.
        late = share * _inside((1 - share) * flow)
        weight = enlarged(late / (late + (1 - share) * _inside(-share * flow)), a.shape[-2:])
        flow = enlarged(flow, a.shape[-2:])
        moved_a = _shifted(a, -share * flow, "bicubic")
        moved_b = _shifted(b, (1 - share) * flow, "bicubic")
    lacking = (moved_a - moved_b).mean(1, keepdim=True) * safe_sqrt(weight * (1 - weight))
    detail = _detail(a).lerp(_detail(b), share)
    restored = _restore_contrast(moved_a.lerp(moved_b, weight), lacking, detail)
    least = a.amin((2, 3), keepdim=True).minimum(b.amin((2, 3), keepdim=True))
    most = a.amax((2, 3), keepdim=True).maximum(b.amax((2, 3), keepdim=True))
    return restored.clamp(least, most)


def _flow(a: Tensor, b: Tensor) -> Tensor:
    """Return the trusted way ``(N, 2, h, w)`` from ``a`` to ``b`` (Lucas and Kanade, 1981).

    It is right and down, in the units of ``grid_sample``, and seen from halfway.
    """
    levels = [grey_thumbnails(torch.stack([a, b]), min(1, SIDE / min(a.shape[-2:])))]
    while min(levels[-1].shape[-2:]) >= 2 * COARSEST:
        levels.append(grey_thumbnails(levels[-1], 0.5))
    flow = levels[-1].new_zeros(len(a), 2, *levels[-1].shape[-2:])
    for early, late in (level.unbind() for level in reversed(levels)):
        flow = interpolate(flow, early.shape[-2:], mode="bilinear")
        for _ in range(COARSE_STEPS if 3 * early.shape[-1] < levels[0].shape[-1] else FINE_STEPS):
            step = _flow_step(_shifted(early, -flow / 2), _shifted(late, flow / 2))
            flow = _window_mean(flow + step, 5)
    before = _window_mean((early - late).square())
    after = _window_mean((_shifted(early, -flow / 2) - _shifted(late, flow / 2)).square())
    explained = divide(before - after, before + 0.1 * before.mean((2, 3), keepdim=True))
    trust = _window_mean(((explained - DOUBTED) / (TRUSTED - DOUBTED)).clamp(0, 1))
    return flow * (2 * trust).clamp_max(1)


def _flow_step(early: Tensor, late: Tensor) -> Tensor:
    """Solve for the shift of each window, under a ridge that holds it to about a pixel."""
    height, width = early.shape[-2:]
    (down, across), change = torch.gradient((early + late) / 2, dim=(2, 3)), early - late
    pairs = (
        (across, across),
        (across, down),
        (down, down),
        (across, change),
        (down, change),
        (change, change),
    )
    xx, xy, yy, xt, yt, tt = _window_mean(torch.cat([p * q for p, q in pairs], 1)).unbind(1)
    ridge = 0.25 * tt + 0.02 * (xx + yy).mean((1, 2), keepdim=True)
    xx, yy = xx + ridge, yy + ridge
    step = torch.stack([(yy * xt - xy * yt) * (2 / width), (xx * yt - xy * xt) * (2 / height)], 1)
    return divide(step, (xx * yy - xy.square()).unsqueeze(1))


def _inside(flow: Tensor) -> Tensor:
    """Return about 1 where the flow points into the frame, falling to nearly 0 a pixel beyond."""
    height, width = flow.shape[-2:]
    (xs, ys), (right, down) = pixel_centres(flow.shape[-2:], flow), flow.unbind(1)
    beyond = (((xs + right).abs() - 1) * width / 2).maximum(((ys + down).abs() - 1) * height / 2)
    return (0.5 - beyond).clamp(1e-3, 1).unsqueeze(1)


def pixel_centres(size: torch.Size, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the pixels' x ``(W,)`` and y ``(H, 1)``, in the units of ``grid_sample``."""
    ys, xs = ((2 * torch.arange(n, device=like.device).to(like) + 1) / n - 1 for n in size)
    return xs, ys.unsqueeze(1)


def _shifted(images: Tensor, flow: Tensor, mode: str = "bilinear") -> Tensor:
    """Read each pixel from where the flow points."""
    (xs, ys), (right, down) = pixel_centres(flow.shape[-2:], flow), flow.unbind(1)
    return remap(images, xs + right, ys + down, mode, "border", False, True)


def _restore_contrast(blend: Tensor, lacking: Tensor, detail: Tensor) -> Tensor:
    """Amplify each band of a blend by the energy that the grey ``lacking`` has in that band.

    The finest is raised to ``detail`` instead, since moving the frames has softened it too.
    """
    size, restored = blend.shape[-2:], blend
    # Offsets from one pixel blur without rounding where the frame is constant.
    whole = torch.cat([blend - blend[..., :1, :1], lacking], 1)
    finer, small, reduced = whole, whole, 1
    for pixels in BANDS:
        small, reduced = avg_pool2d(small, pixels // reduced, ceil_mode=True), pixels
        coarser = enlarged(small, [pixels * n for n in small.shape[-2:]])
        coarser = coarser.narrow(2, 0, size[0]).narrow(3, 0, size[1])
        band, differing = (finer - coarser).split([blend.shape[1], 1], 1)
        if pixels == BANDS[0]:
            kept = _detail(blend)
            lost = (detail - kept).relu()
        else:
            kept = _cell_means(band.mean(1, keepdim=True).square())
            lost = _cell_means(differing.square())
        gain = (1 + divide(lost, kept.maximum(lost))).sqrt()
        restored = restored.addcmul(band, enlarged(gain - 1, size))
        finer = coarser
    return restored


def _detail(frames: Tensor) -> Tensor:
    """Return the mean squared difference of neighbouring grey pixels, around each cell."""
    grey = frames.mean(1, keepdim=True)
    corner = grey[..., 1:, 1:]
    down, across = corner - grey[..., :-1, 1:], corner - grey[..., 1:, :-1]
    return _cell_means(down.square().addcmul(across, across))


def _cell_means(maps: Tensor) -> Tensor:
    cell = max(round(CELL * min(maps.shape[-2:])), BANDS[-1])
    return _window_mean(avg_pool2d(maps, cell, ceil_mode=True), 3)


def _window_mean(maps: Tensor, side: int = WINDOW) -> Tensor:
    for window in ((side, 1), (1, side)):
        maps = avg_pool2d(
            maps, window, 1, (window[0] // 2, window[1] // 2), count_include_pad=False
        )
    return maps

"""Per-patch optical flow by block matching, and motion-compensated interpolation along it."""

import torch
from kornia.filters import box_blur
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchdt.between.grid import PatchGrid
from torchdt.ops.flow import inside_frame, warp_between
from torchdt.ops.morphology import dilate
from torchdt.ops.smooth_fill import extrapolate
from torchdt.ops.template_matching import TemplateMatcher
from torchdt.tensors import divide

MAX_DISPLACEMENT = 24  # pixels along each axis; the search radius
BLOCK_MARGIN = 4  # pixels added on each side of a patch to form the block that is matched

# A match must be both close and unique, so that unrelated images give no flow.
MAX_MATCH_ERROR = 0.25  # mean squared error, as a fraction of the block's variance
MAX_ERROR_RATIO = 0.6  # the best error, over the best that is more than two pixels from it

# A patch counts as sliding only if the flow explains its change and is not near zero: a still
# background matches well too, but says nothing about the water beside it.
MAX_RESIDUAL = 0.25  # fraction of the squared change that remains after motion compensation
MIN_DISPLACEMENT = 0.75  # pixels


@torch.no_grad()
def estimate_flow(first: Tensor, last: Tensor, grid: PatchGrid) -> tuple[Tensor, Tensor]:
    """Return the flow from ``first`` to ``last``, and whether each patch slides.

    Content that enters or leaves the frame matches in one direction only, so both are tried. A
    patch without a trusted match gets its flow from nearby patches that have one.

    Returns:
        The flow ``(B, 2, H, W)``, and a mask ``(B, rows, columns)`` of the moving patches whose
        change it explains.
    """
    forward, forward_trusted = _match(first, last, grid)
    backward, backward_trusted = _match(last, first, grid)
    flow = forward.where(forward_trusted.unsqueeze(1), -backward)
    matched = forward_trusted | backward_trusted
    # An isolated match is probably chance, so over 40% of its 5×5 neighbourhood must match.
    support = avg_pool2d(matched.float(), 5, 1, 2, count_include_pad=False)
    trusted = matched & (support > 0.4)
    flow = extrapolate(flow, trusted.unsqueeze(1))

    dense = _dense_flow(flow, grid)
    early, late, _ = warp_between(first, last, dense, 0.5)
    visible = inside_frame(dense / 2) * inside_frame(-dense / 2) == 1
    residual, change = (
        grid.windows(difference.square() * visible).sum((-3, -2, -1))
        for difference in (early - late, first - last)
    )
    moving = dilate(trusted & (flow.norm(dim=1) >= MIN_DISPLACEMENT), 2)
    return dense, moving & (residual <= MAX_RESIDUAL * change)


def interpolate_along_flow(first: Tensor, last: Tensor, flow: Tensor, frames: int) -> Tensor:
    """Return the inner frames ``(B, T - 2, C, H, W)``: both images warped by the flow, blended."""
    times = (index / (frames - 1) for index in range(1, frames - 1))
    return torch.stack([torch.lerp(*warp_between(first, last, flow, time)) for time in times], 1)


def _dense_flow(flow: Tensor, grid: PatchGrid) -> Tensor:
    """Interpolate the vectors at the patches' centres, ``(B, 2, rows, columns)``, to all pixels."""

    def linear_weights(length: int, count: int) -> Tensor:
        pixels, cells = (torch.arange(n, device=flow.device).to(flow) for n in (length, count))
        positions = ((pixels - (grid.patch - 1) / 2) / grid.step).clamp(0, count - 1)
        return (1 - (positions.unsqueeze(1) - cells).abs()).relu()

    rows, columns = map(linear_weights, grid.size, grid.shape)
    return rows @ flow @ columns.T


def _match(source: Tensor, target: Tensor, grid: PatchGrid) -> tuple[Tensor, Tensor]:
    """Return each patch's displacement from ``source`` to ``target``, and whether to trust it."""
    # Smoothed, so that a fine texture still matches half a pixel off.
    source, target = (box_blur(x.mean(1, keepdim=True), 3, "replicate") for x in (source, target))
    blocks = grid.windows(source, BLOCK_MARGIN)
    regions = grid.windows(target, BLOCK_MARGIN + MAX_DISPLACEMENT)
    rows = [_match_row(*pair) for pair in zip(blocks.unbind(1), regions.unbind(1), strict=True)]
    displacement, trusted = zip(*rows, strict=True)
    return torch.stack(displacement, 2), torch.stack(trusted, 1)


def _match_row(blocks: Tensor, regions: Tensor) -> tuple[Tensor, Tensor]:
    mean = blocks.mean((-2, -1), keepdim=True)
    blocks = blocks - mean
    side = 2 * MAX_DISPLACEMENT + 1
    extra = -regions.shape[-1] % 8  # an FFT is slow at a length with a large prime factor
    matcher = TemplateMatcher(pad(regions - mean, (0, extra, 0, extra)))
    errors = matcher.distances(blocks, blocks.new_ones(blocks.shape[-2:]))[..., :side, :side]
    min_error, best = errors.flatten(-2).min(-1, keepdim=True)
    ys, xs = best // side, best % side
    index = torch.arange(side, device=blocks.device)
    near_best = ((index - ys).abs() <= 2).unsqueeze(-1) & ((index - xs).abs() <= 2).unsqueeze(-2)
    second_best = errors.masked_fill(near_best, torch.inf).amin((-2, -1))
    energy = blocks.square().sum((-3, -2, -1))

    # Sub-pixel refinement: along each axis, find the minimum of a parabola through three errors.
    padded = pad(errors, (1, 1, 1, 1), "replicate").flatten(-2)
    centre = (ys + 1) * (side + 2) + xs + 1
    refined_error = min_error
    displacement = []
    for position, stride in ((xs, 1), (ys, side + 2)):
        before, after = padded.gather(-1, centre - stride), padded.gather(-1, centre + stride)
        fraction = divide(before - after, 2 * (before + after - 2 * min_error)).clamp(-0.5, 0.5)
        refined_error = refined_error - (before - after) * fraction / 4
        displacement.append(position - MAX_DISPLACEMENT + fraction)
    is_close = refined_error[..., 0] < MAX_MATCH_ERROR * energy
    is_unique = min_error[..., 0] < MAX_ERROR_RATIO * second_best
    return torch.cat(displacement, -1).mT, is_close & is_unique

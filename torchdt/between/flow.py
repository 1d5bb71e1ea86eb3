"""Optical flow between the two images at each patch, by block matching, and patches along it."""

import torch
from kornia.filters import box_blur
from kornia.geometry import remap
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchdt.between.grid import Grid
from torchdt.ops.morphology import dilate
from torchdt.ops.search import Search
from torchdt.ops.smooth_fill import spread
from torchdt.tensors import divide

# How many pixels a block may travel.
MAX_TRAVEL = 24
# How many pixels a block has around its patch.
MARGIN = 4
# A match is trusted if its error is under MAX_ERROR of the block's variance, and under MAX_RATIO of
# the error at every place more than two pixels away. Between frames that share no content, none is.
MAX_ERROR = 0.25
MAX_RATIO = 0.6


@torch.no_grad()
def estimate_flow(first: Tensor, last: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Return each patch's travel ``(B, rows, columns, 2)``, down and right, and if it is trusted.

    Content that enters or leaves the frame matches in one direction only, so both are tried, and
    gaps next to trusted patches are filled from them.
    """
    forward, forward_trusted = _match(first, last, grid)
    backward, backward_trusted = _match(last, first, grid)
    flow = forward.where(forward_trusted.unsqueeze(-1), -backward)
    trusted = forward_trusted | backward_trusted
    # One chance match in a field of failures is no motion.
    support = avg_pool2d(trusted.float(), 5, 1, 2, count_include_pad=False)
    trusted = trusted & (support > 0.4)
    flow = spread(flow.movedim(-1, 1), trusted.unsqueeze(1)).movedim(1, -1)
    return flow, dilate(trusted, 2)


def along_flow(first: Tensor, last: Tensor, flow: Tensor, frames: int, grid: Grid) -> Tensor:
    """Return the inner frames ``(B, T - 2, C, H, W)``, read from both ends of each flow line."""
    height, width = grid.size
    size = flow.new_tensor(grid.size)
    places = torch.cartesian_prod(torch.arange(height).to(flow), torch.arange(width).to(flow))
    places = places.view(height, width, 2)

    def read(images: Tensor, at: Tensor, mode: str) -> Tensor:
        return remap(images, at[..., 1], at[..., 0], mode, "border", align_corners=True)

    cells = (places - (grid.patch - 1) / 2) / grid.step
    dense = read(flow.movedim(-1, 1), cells[None], "bilinear").movedim(1, -1)
    result = []
    for share in (t / (frames - 1) for t in range(1, frames - 1)):
        sources = places - share * dense, places + (1 - share) * dense
        inside = [((at >= 0) & (at <= size - 1)).all(-1).unsqueeze(1) + 1e-3 for at in sources]
        weight = share * inside[1] / (share * inside[1] + (1 - share) * inside[0])
        early, late = (read(x, at, "bicubic") for x, at in zip((first, last), sources, strict=True))
        result.append(early.lerp(late, weight.to(early)))
    return torch.stack(result, 1)


def _match(source: Tensor, target: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    # Smoothed, so that a fine texture still matches half a pixel off.
    source, target = (box_blur(x.mean(1, keepdim=True), 3, "replicate") for x in (source, target))
    blocks, regions = grid.windows(source, MARGIN), grid.windows(target, MARGIN + MAX_TRAVEL)
    rows = [_match_row(*pair) for pair in zip(blocks.unbind(1), regions.unbind(1), strict=True)]
    travel, trusted = zip(*rows, strict=True)
    return torch.stack(travel, 1), torch.stack(trusted, 1)


def _match_row(blocks: Tensor, regions: Tensor) -> tuple[Tensor, Tensor]:
    mean = blocks.mean((-2, -1), keepdim=True)
    blocks = blocks - mean
    side = 2 * MAX_TRAVEL + 1
    errors = Search(regions - mean)(blocks, blocks.new_ones(blocks.shape[-2:]))
    least, best = errors.flatten(-2).min(-1, keepdim=True)
    ys, xs = best // side, best % side
    index = torch.arange(side, device=blocks.device)
    beside = ((index - ys).abs() <= 2).unsqueeze(-1) & ((index - xs).abs() <= 2).unsqueeze(-2)
    rival = errors.masked_fill(beside, torch.inf).amin((-2, -1))
    energy = blocks.square().sum((-3, -2, -1))

    # A parabola through the errors on either side gives the fraction of a pixel and its error.
    padded = pad(errors, (1, 1, 1, 1), "replicate").flatten(-2)
    centre = (ys + 1) * (side + 2) + xs + 1
    floor = least
    travel = []
    for place, stride in ((ys, side + 2), (xs, 1)):
        before, after = padded.gather(-1, centre - stride), padded.gather(-1, centre + stride)
        fraction = divide(before - after, 2 * (before + after - 2 * least)).clamp(-0.5, 0.5)
        floor = floor - (before - after) * fraction / 4
        travel.append(place - MAX_TRAVEL + fraction)
    trusted = (floor[..., 0] < MAX_ERROR * energy) & (least[..., 0] < MAX_RATIO * rival)
    return torch.cat(travel, -1), trusted

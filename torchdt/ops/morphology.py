"""Morphology of boolean masks."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from torchdt.ops.thumbnails import area_means, reduced_size

INSCRIBED_CELLS = 48  # along the shorter side, at least


def dilate(mask: Tensor, radius: int) -> Tensor:
    """Grow a boolean mask ``(..., H, W)`` by ``radius`` pixels in each direction."""
    # Each pass doubles the radius. kornia's dilation would copy the mask for every kernel element.
    for dim in (-2, -1):
        length, reach = mask.shape[dim], 0
        while (step := min(reach + 1, min(radius, length - 1) - reach)) > 0:
            grown, rest = mask.clone(), length - step
            grown.narrow(dim, step, rest).logical_or_(mask.narrow(dim, 0, rest))
            grown.narrow(dim, 0, rest).logical_or_(mask.narrow(dim, step, rest))
            mask, reach = grown, reach + step
    return mask


def erode(mask: Tensor, radius: int) -> Tensor:
    """Shrink a boolean mask ``(..., H, W)``, except along the frame's border."""
    return ~dilate(~mask, radius)


def opened(mask: Tensor, radius: int) -> Tensor:
    """Remove the parts of a mask that are at most ``2 * radius`` pixels wide."""
    return dilate(erode(mask, radius), radius)


def closed(mask: Tensor, radius: int) -> Tensor:
    """Fill the gaps in a mask that are at most ``2 * radius`` pixels wide."""
    height, width = mask.shape[-2:]
    grown = dilate(pad(mask, [radius] * 4), radius)
    return erode(grown, radius)[..., radius : radius + height, radius : radius + width]


def orthogonal_hull(mask: Tensor) -> Tensor:
    """Mark every pixel of ``(H, W)`` that lies between two of the mask's, in a row or a column."""
    rows, columns = (mask.cummax(d).values & mask.flip(d).cummax(d).values.flip(d) for d in (0, 1))
    return rows | columns


def feathered(mask: Tensor, width: int) -> Tensor:
    """Return weights that are 0 outside a mask, and rise smoothly to 1 within ``width`` pixels."""
    depth = mask.float()
    for _ in range(width):
        mask = erode(mask, 1)
        depth += mask
    ramp = depth / depth.max().clamp_min(1)  # a thin mask also reaches 1
    return ramp.square() * (3 - 2 * ramp)


def resized(masks: Tensor, size: tuple[int, ...]) -> Tensor:
    """Resize masks ``(..., H, W)`` so that they cover every pixel that they touched."""
    if masks.shape[-2:] == size:
        return masks
    planes = masks.reshape(-1, 1, *masks.shape[-2:]).split(1)
    parts = [area_means(plane.float(), (size[0], size[1])) > 0 for plane in planes]
    return torch.cat(parts).view(*masks.shape[:-2], *size)


def reduced(masks: Tensor, side: int) -> Tensor:
    """Shrink ``(..., H, W)`` by :func:`resized` to a shorter side of at most ``side``."""
    return resized(masks, reduced_size(masks.shape[-2:], side))


def bounding_box(mask: Tensor) -> tuple[slice, slice]:
    """Return the rows and the columns that hold all of a mask ``(..., H, W)``, if not empty."""
    plane = mask.reshape(-1, *mask.shape[-2:]).any(0).cpu()
    rows, columns = (plane.any(dim).nonzero().flatten().tolist() for dim in (1, 0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def inscribed_box(mask: Tensor) -> tuple[slice, slice]:
    """Return the largest rectangle of a coarse grid that lies inside a mask ``(H, W)``."""
    step = max(1, min(mask.shape) // INSCRIBED_CELLS)
    outside = max_pool2d((~mask).cpu().float()[None], step)[0].long()
    rows, columns = (torch.arange(n + 1, device="cpu") for n in outside.shape)
    above = pad(outside.cumsum(0), (0, 0, 1, 0))
    # For each top and bottom row, and each right edge: the last column that leaves the mask.
    blocked = above.unsqueeze(0) > above.unsqueeze(1)
    left = (blocked * columns[1:]).cummax(-1).values
    areas = (rows - rows.unsqueeze(1)).unsqueeze(2) * (columns[1:] - left)
    top, bottom, last = map(int, torch.unravel_index(areas.argmax(), areas.shape))
    return slice(top * step, bottom * step), slice(
        int(left[top, bottom, last]) * step, (last + 1) * step
    )


def connected_components(mask: Tensor) -> Tensor:
    """Number the components of a mask of any dimension from 1. Neighbours share a face.

    Each round joins every tree to its lowest neighbour, and then flattens the trees (Shiloach and
    Vishkin, 1982). kornia's version is for images, and needs a round for each pixel of a path.
    """
    count = int(mask.sum())
    labels = torch.zeros_like(mask, dtype=torch.int32)
    labels[mask] = torch.arange(1, count + 1, dtype=torch.int32, device=mask.device)
    pairs = []
    for dim, length in enumerate(mask.shape):
        both = mask.narrow(dim, 0, length - 1) & mask.narrow(dim, 1, length - 1)
        pairs.append(torch.stack([labels.narrow(dim, k, length - 1)[both] for k in (0, 1)]))
    edges, roots = torch.cat(pairs, 1).long(), torch.arange(count + 1, device=mask.device)
    while edges.numel():
        roots.scatter_reduce_(0, edges.amax(0), edges.amin(0), "amin")
        while not (higher := roots[roots]).equal(roots):
            roots = higher
        edges = roots[edges]
        edges = edges[:, edges[0] != edges[1]]
    labels[mask] = roots.unique(return_inverse=True)[1][1:].int()
    return labels

"""Fast bilinear upsampling of smooth maps to the size of a frame."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, interpolate

WHOLE = slice(None), slice(None)


def enlarged(maps: Tensor, size: Sequence[int], box: tuple[slice, slice] = WHOLE) -> Tensor:
    """Resize ``(N, C, h, w)`` as bilinear ``interpolate`` does, several times faster on a CPU.

    The width is interpolated first. Each output row is then a weighted sum of two of those rows.
    Only the rows and columns in ``box`` are returned. At the same size, it may be no copy.
    """
    if maps.shape[-2:] == tuple(size):
        return maps[..., *box].contiguous()
    if not maps.is_cpu:  # CUDA's 1-D kernel would loop over all the rows in each thread
        return interpolate(maps, tuple(size), mode="bilinear")[..., *box]
    (height, width), rows = size, maps.shape[-2]
    wide = interpolate(maps.reshape(1, -1, maps.shape[-1]), width, mode="linear")[0, :, box[1]]
    positions = torch.arange(height, dtype=maps.dtype, device=maps.device)[box[0]]
    positions = ((positions + 0.5) * (rows / height) - 0.5).clamp(0, rows - 1)
    above = positions.floor()
    pairs = torch.stack([above, (above + 1).clamp_max(rows - 1)], 1).long()
    weights = torch.stack([1 - (positions - above), positions - above], 1)
    planes = torch.arange(0, len(wide), rows, device=maps.device).view(-1, 1, 1)
    weights = weights.repeat(len(planes), 1)
    result = embedding_bag(
        (planes + pairs).flatten(0, 1), wide.contiguous(), per_sample_weights=weights, mode="sum"
    )
    return result.view(*maps.shape[:2], len(positions), -1)

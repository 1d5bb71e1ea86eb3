"""The features on which blocks are compared, and the random choice among the best matches.

A quilt's *cues* are its feature maps: a few image planes that summarise all frames of the clip.
"""

import math
from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt._core.tracing import is_placeholder
from torchdt.analysis.stats import ClipStats
from torchdt.checks import check_count
from torchdt.lbp.hard import lbp_top
from torchdt.randomness import index_at, normal
from torchdt.tensors import as_float, divide, safe_sqrt

CRITERIA = ("both", "pixels", "lbp", "codes")
PLANES = 48  # feature planes per criterion; projecting to 48 keeps distances within a few per cent
CODED_FRAMES = 16  # maximum number of frames whose LBP-TOP codes are computed
SAMPLED_PIXELS = 8192  # approximate number from which the codes' principal directions are estimated
FRAMES_AT_ONCE = 16  # chunk length, to bound memory on long clips
TOLERANCE = 0.02  # default; a block may exceed the best distance by this fraction and be chosen
CORRELATION_LENGTHS = 8  # default side of a block
MAX_STRIP_BLOCKS = 32  # along a frame, before its blocks grow beyond half of the shorter side

# See `equalise_spread`.
TARGET_SPREAD = 0.35  # standard deviation of the distances, as a fraction of their mean
MAX_POWER = 40  # largest exponent that is used to reach that spread


def block_size(video: Tensor, block: int | None) -> int:
    """Return ``block`` after checking that it fits the frame, or a default if it is ``None``.

    The default is a multiple of the clip's correlation length, so that a block holds whole shapes.
    It is kept between a third and a half of the shorter side, to leave many blocks to choose from.
    """
    side = min(video.shape[-2:])
    if block is not None:
        if check_count(block, "block") > side:
            raise ValueError(f"block must be at most {side}, the frame's shorter side; got {block}")
        return block
    length = side if is_placeholder(video) else ClipStats(video).correlation_length
    # Every block searches the whole frame, so a thin strip must not have thousands.
    for_strip = min(side, max(video.shape[-2:]) // MAX_STRIP_BLOCKS)
    return max(1, min(max(round(CORRELATION_LENGTHS * length), side // 3), side // 2), for_strip)


def cues_of(video: Tensor, match: str) -> Tensor:
    """Return feature planes ``([B,] F, H, W)``, on which blocks are compared over all frames.

    Args:
        video: The clip, in floating point, ``([B,] T, C, H, W)``.
        match: What the squared distance between features approximates. ``"pixels"``: that between
            pixels. ``"lbp"``: the Hamming distance between LBP-TOP bits. ``"both"``: the planes of
            ``"pixels"``, followed by those of ``"lbp"``. ``"codes"``: equation (3) of
            Lizarraga-Morales et al. (2014), which treats LBP-TOP codes as integers.
    """
    parts = []
    if match in ("pixels", "both"):
        few = video.shape[-4] * video.shape[-3] <= PLANES
        parts.append(
            video.flatten(-4, -3) if few else _random_projection(video.split(FRAMES_AT_ONCE, -4))
        )
    if match != "pixels":
        times = range(0, video.shape[-4], math.ceil(video.shape[-4] / CODED_FRAMES))
        codes = [frame_codes(video, time) for time in times]
        parts.append(_principal_planes(codes, bits=match != "codes").to(video))
    centred = [part - part.mean((-2, -1), keepdim=True) for part in parts]
    spreads = [
        safe_sqrt(part.square().sum(-3, keepdim=True).mean((-2, -1), True)) for part in centred
    ]
    return torch.cat(
        [divide(part, spread) for part, spread in zip(centred, spreads, strict=True)], -3
    )


def lbp_features(video: Tensor, match: str, times: Iterable[int], count: int) -> Tensor:
    """Project the LBP-TOP codes of each frame in ``times`` onto ``count`` random directions."""
    codes = torch.stack([frame_codes(video, time) for time in times])
    return _random_projection([codes if match == "codes" else to_bits(codes)], count).to(video)


def activity_of(video: Tensor) -> Tensor:
    """Return each pixel's squared differences in space and in time, ``([B,] 2, H, W)``.

    They measure detail and motion. Each map is normalised to a mean of 1.
    """
    total = video.new_zeros(*video.shape[:-4], 2, *video.shape[-2:])
    for start in range(0, video.shape[-4], FRAMES_AT_ONCE):
        chunk = video[..., max(0, start - 1) : start + FRAMES_AT_ONCE, :, :, :]
        total[..., 0, 1:, :] += chunk.diff(dim=-2).square().sum((-4, -3))
        total[..., 0, :, 1:] += chunk.diff(dim=-1).square().sum((-4, -3))
        total[..., 1, :, :] += chunk.diff(dim=-4).square().sum((-4, -3))
    mean = total.mean((-2, -1), keepdim=True)
    return divide(total, mean).masked_fill(mean == 0, 1)


def block_means(planes: Tensor, height: int, width: int) -> Tensor:
    """Return the mean of ``(..., H, W)`` over a sliding block, without padding."""
    return planes.unfold(-2, height, 1).mean(-1).unfold(-1, width, 1).mean(-1)


def frame_codes(video: Tensor, time: int) -> Tensor:
    """Return the LBP-TOP codes of one frame, ``([B,] 3, C, H, W)``."""
    first = max(0, time - 1)
    return lbp_top(video[..., first : time + 2, :, :, :])[..., time - first, :, :, :]


def to_bits(codes: Tensor) -> Tensor:
    """Unpack codes ``(..., 3, C, H, W)`` to booleans ``(..., 24, C, H, W)``."""
    return torch.cat([codes & (1 << bit) for bit in range(8)], -4).bool()


def _principal_planes(codes: list[Tensor], bits: bool) -> Tensor:
    """Project frames' codes ``(..., 3, C, H, W)``, or their bits, onto principal directions.

    The codes are noisy, and a random projection would keep the noise along with the pattern. The
    directions come from one step of subspace iteration, on a sample of the pixels.
    """

    def planes_of(frame: Tensor) -> Tensor:
        return (to_bits(frame) if bits else frame).flatten(-4, -3).flatten(-2).float()

    size = codes[0].shape[-2:]
    stride = math.ceil(math.sqrt(size.numel() / SAMPLED_PIXELS))
    sample = torch.cat([planes_of(frame[..., ::stride, ::stride]) for frame in codes], -2)
    sample = sample - sample.mean(-1, keepdim=True)
    start = normal((sample.shape[-2], PLANES), sample, torch.Generator().manual_seed(0))
    directions = torch.linalg.qr(sample @ (sample.mT @ start)).Q
    directions = pad(directions, (0, PLANES - directions.shape[-1])).mT.chunk(len(codes), -1)
    parts = (rows @ planes_of(frame) for rows, frame in zip(directions, codes, strict=True))
    return reduce(torch.Tensor.add_, parts).unflatten(-1, size)


def _random_projection(groups: Iterable[Tensor], count: int = PLANES) -> Tensor:
    """Project groups of planes ``(..., K, C, H, W)`` onto fixed random directions."""
    generator = torch.Generator().manual_seed(0)
    total = None
    for group in groups:
        planes = as_float(group.float() if group.dtype == torch.bool else group).flatten(-4, -3)
        directions = normal((count, planes.shape[-3]), planes.new_empty(0).float(), generator)
        part = (directions.to(planes) @ planes.flatten(-2)).unflatten(-1, planes.shape[-2:])
        total = part if total is None else total.add_(part)
    assert total is not None
    return total


def equalise_spread(distances: Tensor) -> Tensor:
    """Raise distances ``(..., N)`` to a power that brings their spread up to ``TARGET_SPREAD``.

    Most LBP bits differ between any two blocks, so LBP distances lie within a few per cent of each
    other, and a tolerance or a penalty would outweigh them. The transform preserves their order,
    and leaves a distance of zero or of the mean unchanged.
    """
    mean = distances.mean(-1, keepdim=True)
    ratios = divide(distances, mean)
    spread = safe_sqrt((ratios - 1).square().mean(-1, keepdim=True))
    power = (TARGET_SPREAD / spread.clamp_min(TARGET_SPREAD / MAX_POWER)).clamp_min(1)
    return mean * ratios.clamp_min(1e-6) ** power


def choose(distances: Tensor, tolerance: float, level: Tensor) -> Tensor:
    """Pick an index along the last axis, among distances within ``tolerance`` of the minimum.

    ``level`` is a uniform draw of shape ``(..., 1)``, which decides among them.

    The tolerance is relative. The absolute one of Lizarraga-Morales et al. (2014) grows with the
    overlap while their distance does not, so every block would pass it.
    """
    return index_at(distances <= distances.amin(-1, keepdim=True) * (1 + tolerance), level)

"""Low-resolution copies of a video, for analysis and planning."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, embedding_bag

from torchdt._core.tracing import is_plain
from torchdt.tensors import as_float, chunk_length

PIXELS_AVERAGED = 3  # per side of an output pixel, roughly; a larger frame is subsampled first
ANALYSIS_SIDE = 144  # pixels along the shorter side, at which motion and objects are measured
TYPICAL_FRAMES = 32  # evenly spaced frames that stand for a whole clip
MIN_WHITE = 1 / 16  # in a darker clip, the steps between 8-bit levels would pass for contrast


def thumbnails(
    video: Tensor, size: tuple[int, int], *, grey: bool = False, exact: bool = False
) -> Tensor:
    """Downsample ``(..., C, H, W)`` to floats of ``size`` by area averaging, in chunks of frames.

    Unless ``exact``, large frames are subsampled first, so the cost does not grow with their size.
    """
    frames = video.flatten(0, -4) if video.ndim > 3 else video.unsqueeze(0)
    if not exact:
        down, across = (
            max(1, n // (PIXELS_AVERAGED * m)) for n, m in zip(video.shape[-2:], size, strict=True)
        )
        if down * across > 1:
            frames = frames[..., down // 2 :: down, across // 2 :: across]
    parts = []
    for part in frames.split(chunk_length(frames.shape[1:].numel(), video.device)):
        parts.append(area_means(_grey(part) if grey else as_float(part), size))
    return torch.cat(parts).view(*video.shape[:-3], -1, *size)


def area_means(images: Tensor, size: tuple[int, int]) -> Tensor:
    """Return ``adaptive_avg_pool2d`` of ``(N, C, H, W)``, on any device.

    MPS has it only for sizes that divide, and its gradient on CUDA is not deterministic.
    """
    if images.shape[-2:] == size:
        return images
    if images.is_cpu and is_plain(images) and not images.requires_grad and images.numel() > 2**15:
        return _row_means(_row_means(images, size[0]).mT, size[1]).mT.contiguous()
    if images.is_cpu:
        return adaptive_avg_pool2d(images, size)

    def averaging(old: int, new: int) -> Tensor:
        cells, pixels = (torch.arange(n, device=images.device) for n in (new, old))
        offsets = pixels * new - cells.unsqueeze(1) * old
        covered = ((offsets > -new) & (offsets < old)).to(images.dtype)
        return covered / covered.sum(1, keepdim=True)

    return averaging(images.shape[-2], size[0]) @ images @ averaging(images.shape[-1], size[1]).T


def _row_means(images: Tensor, count: int) -> Tensor:
    """Pool the rows into ``count``. Whole rows are summed several times faster than pixels."""
    height, width = images.shape[-2:]
    rows, lengths = _pooled_rows(height, count)
    planes = torch.arange(images.shape[:-2].numel(), device="cpu").unsqueeze(1)
    offsets = (planes * len(rows) + lengths.cumsum(0) - lengths).flatten()
    table = images.contiguous().view(-1, width)
    sums = embedding_bag((planes * height + rows).flatten(), table, offsets, mode="sum")
    return sums.view(*images.shape[:-2], count, width).div_(lengths.unsqueeze(1).to(sums))


@lru_cache
def _pooled_rows(old: int, new: int) -> tuple[Tensor, Tensor]:
    """Return the rows of all cells, one cell after another, and how many each has."""
    cells = [range(k * old // new, -(-(k + 1) * old // new)) for k in range(new)]
    rows, lengths = [row for cell in cells for row in cell], [len(cell) for cell in cells]
    return torch.tensor(rows, device="cpu"), torch.tensor(lengths, device="cpu")


def reduced_size(size: Sequence[int], side: int) -> tuple[int, int]:
    """Return ``(H, W)``, scaled down to a shorter side of at most ``side``."""
    return _scaled_size(size, min(1, side / min(size)))


def _scaled_size(size: Sequence[int], factor: float) -> tuple[int, int]:
    return max(1, round(size[0] * factor)), max(1, round(size[1] * factor))


def grey_thumbnails(video: Tensor, factor: float, *, exact: bool = False) -> Tensor:
    """Scale ``(..., C, H, W)`` by ``factor``, and average its channels into one."""
    return thumbnails(video, _scaled_size(video.shape[-2:], factor), grey=True, exact=exact)


def evenly_spaced(video: Tensor, most: int) -> Tensor:
    """Return up to ``most`` evenly spaced frames of ``(..., T, C, H, W)``, from first to last."""
    count = video.shape[-4]
    if count <= most:
        return video
    times = torch.linspace(0, count - 1, most, device=video.device)
    return video.index_select(-4, times.round().long())


def white_level(video: Tensor) -> Tensor:
    """Return about the highest value of each clip of ``([B,] T, C, H, W)``, as ``([B])``.

    Thresholds on brightness and contrast are fractions of it, so that exposure does not matter.
    """
    frames = evenly_spaced(video.detach(), 16)
    small = thumbnails(frames, reduced_size(video.shape[-2:], 64))
    return small.flatten(-4).abs().amax(-1).clamp_min(MIN_WHITE)


def _grey(frames: Tensor) -> Tensor:
    if frames.dtype != torch.uint8:
        return as_float(frames).mean(1, keepdim=True)
    # Summing uint8 channels as integers is several times faster than converting them to floats.
    first, *others = frames.split(1, 1)
    return reduce(torch.Tensor.add_, others, first.int()).float().div_(255 * frames.shape[1])

"""In-betweening: find each patch's frames by a shortest path, then stitch the patches."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchdt._core.limits import check_elements
from torchdt._core.tracing import eager_only
from torchdt.between.candidates import centres_of, samples_at, select_candidates
from torchdt.between.grid import PatchGrid
from torchdt.between.regions import linear_fade, regulate_motion, seed_patches
from torchdt.between.tangents import edge_costs
from torchdt.checks import (
    check_amount,
    check_channels_first,
    check_count,
    check_finite,
    check_positive,
    check_tensor,
    choose_count,
)
from torchdt.linalg.paths import shortest_path
from torchdt.tensors import as_float, chunk_length, divide, full_precision, magnitude, safe_sqrt

# The search runs hundreds of small operations, so its batches are larger than the usual chunk.
CHUNKS_PER_BATCH = 16
# Peak memory of the overlapping patches and their stitching, in multiples of the result's size.
WORKING_COPIES = 14
# The fraction of a colour gap that is cross-faded is COLOUR_FADE_SLOPE × (1 - std / gap), clamped
# to [0, 1]; see `_colour_offsets`.
COLOUR_FADE_SLOPE = 3


@dataclass(frozen=True)
class Options:
    """The options of :func:`inbetween`."""

    patch: int
    step: int
    search: int
    candidates: int = 5
    beta: float | Tensor = 1
    dimensions: int = 3
    pull: float = 4
    pace: float = 0.4
    flow: bool = True
    temperature: float = 0

    @classmethod
    def of(cls, patch: int = 13, **options: Any) -> Self:
        """Build the options. ``step`` and ``search`` default to the paper's ratios to ``patch``."""
        known = [field.name for field in fields(cls)]
        unknown = options.keys() - known
        if unknown:
            raise TypeError(f"there is no option {min(unknown)}; choose from {', '.join(known)}")
        check_count(patch, "patch", least=2)
        options.setdefault("step", round(patch * 8 / 13))
        options.setdefault("search", 2 * patch + patch % 2)
        return cls(patch, **options)

    def __post_init__(self) -> None:
        if not self.patch / 2 <= check_count(self.step, "step") < self.patch:
            raise ValueError(
                f"step must be at least half of patch and less than patch ({self.patch}), "
                f"got {self.step}"
            )
        if (check_count(self.search, "search", least=self.patch + 2) - self.patch) % 2:
            raise ValueError(f"search must exceed patch by an even number, got {self.search}")
        samples = 2 * (self.search - self.patch + 1) ** 2 - 2
        candidates = check_count(self.candidates, "candidates")
        choose_count(candidates, "candidates", 5, samples, "the number of samples")
        check_count(self.dimensions, "dimensions")
        check_amount(self.beta, "beta")
        for name in ("pull", "pace", "temperature"):
            check_positive(getattr(self, name), name, or_zero=True)


@eager_only
@full_precision()
def inbetween(first: Tensor, last: Tensor, frames: int, **options: Any) -> Tensor:
    """Synthesise the frames between two images of a texture, keeping it sharp and in motion.

    Differentiable in both images, through the copied pixels. Above temperature 0 it is also
    differentiable in ``beta``, and the images get gradients through the path lengths too.

    Args:
        first: The first image, ``(..., C, H, W)``.
        last: The last image, of the same shape.
        frames: How many frames to return, both ends included.

    Options:
        patch, step, search: The side of a patch (13), the distance between patches (8), and the
            side of the region that samples come from (27), in pixels. By default the last two scale
            with ``patch``.
        candidates: How many samples are considered for each frame of a patch (5).
        beta: How strongly a curved path through the candidates is favoured over a short one (1).
        dimensions: The dimension of the tangent spaces from which curvature is measured (3).
        pull: How strongly candidates are pulled toward a cross-fade (4); 0 is the paper's method.
        pace: The target step between frames, as a fraction of the distance between the two images
            (0.4). Shorter steps are penalised, and the coarse part of the motion is scaled toward
            it; 0 is the paper's method.
        flow: Follow optical flow where it is reliable (true).
        temperature: Above 0, blend paths by a soft minimum (0). In units of the mean edge cost.

    Returns:
        Shape ``(..., frames, C, H, W)``.

    Example:
        >>> first, *_, last = dt.examples.fire(10, (32, 32))
        >>> dt.inbetween(first, last, 10).shape
        torch.Size([10, 3, 32, 32])

    References:
        Xu, Zha and Davenport (2014), IEEE Conference on Computer Vision and Pattern Recognition.
    """
    settings = Options.of(**options)
    first, last = _check_images(first, last)
    video = torch.stack([first, last], -4).reshape(-1, 2, *first.shape[-3:])
    count = WORKING_COPIES * check_count(frames, "frames", least=2) * first.numel()
    check_elements(count, "in-betweening", "ask for fewer or smaller frames")
    if frames > 2:
        inner = _inner_frames(video[:, 0], video[:, 1], frames, settings)
        video = torch.cat([video[:, :1], inner, video[:, 1:]], 1)
    return video.view(*first.shape[:-3], *video.shape[1:])


class Inbetweener(nn.Module):
    """:func:`inbetween` as a module, with the same options. ``beta`` trains if temperature > 0.

    Example:
        >>> first, *_, last = dt.examples.fire(6, (32, 32))
        >>> dt.Inbetweener(pace=0.2)(first, last, 6).shape
        torch.Size([6, 3, 32, 32])

    References:
        Xu, Zha and Davenport (2014), IEEE Conference on Computer Vision and Pattern Recognition.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        settings = Options.of(**options)
        self.options = {name: value for name, value in options.items() if name != "beta"}
        self.beta = nn.Parameter(
            torch.tensor(float(settings.beta)), requires_grad=settings.temperature > 0
        )

    def forward(self, first: Tensor, last: Tensor, frames: int) -> Tensor:
        video = inbetween(first, last, frames, beta=magnitude(self.beta), **self.options)
        # DistributedDataParallel needs a gradient for beta even when no patch was searched.
        return video + 0 * self.beta if self.beta.requires_grad else video


def _inner_frames(first: Tensor, last: Tensor, frames: int, options: Options) -> Tensor:
    grid = PatchGrid((first.shape[-2], first.shape[-1]), options.patch, options.step)
    seeds, sliding, seed_frames = seed_patches(first, last, frames, grid, options.flow)
    table = first.new_empty(*seeds.shape, *seed_frames.shape[1:])
    finished = []
    # The pixels of the finished patches, which later patches must match where they overlap.
    canvas = first.new_zeros(len(first) * math.prod(grid.extent), frames - 2, first.shape[1])
    known = canvas.new_zeros(len(canvas), 1)

    def record(cells: Tensor, patches: Tensor) -> None:
        pixels = grid.pixels(cells)
        canvas[pixels] = patches.detach().flatten(-2).movedim(-1, 1)
        known[pixels] = 1
        if patches.requires_grad:  # each write would have a gradient of the table's size
            finished.append((cells, patches))
        else:
            table.index_put_(cells.unbind(1), patches)

    # Where patches of one call overlap, a GPU would keep the pixels of any of them.
    cells = seeds.nonzero()
    for members in grid.disjoint(cells):
        record(cells[members], seed_frames[members])
    square = (grid.patch, grid.patch)
    regions = [grid.windows(image, (options.search - grid.patch) // 2) for image in (first, last)]
    elements = frames * options.candidates * first.shape[1] * grid.patch**2
    for group in grid.growth(seeds):
        for part in group.split(chunk_length(elements // CHUNKS_PER_BATCH, first.device)):
            pixels = grid.pixels(part)
            around = torch.stack([region[part.unbind(1)] for region in regions], 1)
            target = canvas[pixels].movedim(1, -1).unflatten(-1, square)
            overlap = known[pixels].movedim(1, -1).unflatten(-1, square)
            record(part, _synthesise_patches(around, target, overlap[:, 0], options))

    if finished:
        cells, patches = (torch.cat(parts) for parts in zip(*finished, strict=True))
        table.index_put_(cells.unbind(1), patches)
    inner = grid.stitch(table)
    ends = torch.stack([first, last], 1)
    return regulate_motion(inner, ends, grid.covered(sliding), options.pace)


def _synthesise_patches(regions: Tensor, target: Tensor, known: Tensor, options: Options) -> Tensor:
    """Return patches' inner frames, from their regions in the images, ``(P, 2, C, side, side)``."""
    offsets = _colour_offsets(regions)
    regions = regions - offsets
    colour = linear_fade(offsets, target.shape[1])
    chosen = select_candidates(regions, target - colour, known, options.candidates, options.pull)
    ends = centres_of(regions, options.patch).unsqueeze(2).expand(-1, -1, options.candidates)
    index = torch.cat([ends[:, :1], chosen, ends[:, 1:]], 1)
    layers = samples_at(regions, options.patch, index).flatten(3)
    with torch.set_grad_enabled(torch.is_grad_enabled() and options.temperature > 0):
        min_length = options.pace * safe_sqrt((layers[:, 0, 0] - layers[:, -1, 0]).square().sum(-1))
        costs = edge_costs(layers, options.beta, options.dimensions, min_length, exact=False)
        _, path = shortest_path(divide(costs, costs.mean((1, 2, 3), True)), options.temperature)
    return (path[:, 1:-1, None] @ layers[:, 1:-1]).view(target.shape) + colour


def _colour_offsets(regions: Tensor) -> Tensor:
    """Return colour offsets ``(P, 2, C, 1, 1)`` to subtract from the regions and cross-fade.

    The gap is the distance from each region's mean colour to the midpoint of the two. If it exceeds
    the regions' standard deviation, no sample has an intermediate colour, and the colour would jump
    in one frame. Smaller gaps are left to the samples, since cross-fading them would dim flames.
    """
    means = regions.mean((-2, -1), keepdim=True)
    centre = means.mean(1, keepdim=True)
    std = safe_sqrt((regions - means).square().mean((1, 2, 3, 4), keepdim=True))
    gap = safe_sqrt((means - centre).square().mean((1, 2, 3, 4), keepdim=True))
    return centre.lerp(means, divide(COLOUR_FADE_SLOPE * (gap - std), gap).clamp(0, 1))


def _check_images(first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    for name, image in (("first", first), ("last", last)):
        check_tensor(image, name, "C, H, W")
        check_channels_first(image, name)
        check_finite(image, name)
    if first.shape != last.shape or first.numel() == 0:
        raise ValueError(
            f"first and last must have the same non-empty shape; got {tuple(first.shape)} and "
            f"{tuple(last.shape)}. Crop or rescale one of them"
        )
    dtype = torch.promote_types(as_float(first).dtype, as_float(last).dtype)
    return as_float(first).to(dtype), as_float(last).to(dtype)

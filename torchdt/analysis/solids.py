"""The regions of a clip in which solid objects move, so that patches would tear them.

Three independent signs are combined, since each misses some objects:

* a track of unusual colour, as of a boat that passes (:mod:`torchdt.analysis.tracks`);
* a shape that is found again, displaced, much later, as of a flag or a buoy;
* a moving texture that is hidden for a while, as by a grey bird on grey water.

A false alarm costs little, since a region is only replayed. What they miss, ``auto/check.py`` may
find in a trial.

All lengths are in pixels of a copy whose shorter side is at most ``ANALYSIS_SIDE``.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from torchdt.analysis.tracks import BLACK, NOISE, Tracks, find_tracks, has_static_background
from torchdt.linalg.neighbours import centred, gram_of, squared_distances
from torchdt.ops.blur import blurred
from torchdt.ops.jumps import DEFAULT_BLEND, IDLE_COST, distances_in_steps, jump_costs
from torchdt.ops.morphology import (
    closed,
    connected_components,
    dilate,
    opened,
    orthogonal_hull,
    resized,
)
from torchdt.ops.template_matching import TemplateMatcher
from torchdt.ops.thumbnails import (
    ANALYSIS_SIDE,
    evenly_spaced,
    reduced_size,
    thumbnails,
    white_level,
)
from torchdt.tensors import as_float, divide, kth_smallest, stored_as

MARGIN = 6  # around a region, which holds its blend into the rest
MAX_REGIONS = 4  # the smaller ones share the last
COMPARED_PIXELS = 2048  # of a region, roughly, for the distances between frames
PERIODS = 8  # equal parts of the clip, which are compared with each other
BLOCK = 12  # side of the blocks that are searched for; they overlap by half
SEARCH = 10  # how far each is searched for

MIN_MATCHES = 0.2  # fraction of the pairs of frames in which a block must be found displaced
MIN_MATCHES_ON_BLACK = 0.6  # the same, where what moves is probably light, whose shapes recur
MIN_MATCH_RATIO = 3  # a rigid block's squared error in place or elsewhere, over that at its match
MIN_CALM_RATIO = 3  # motion around a pixel over its own, if something always hides it
MIN_LINGERING = 1 / 3  # fraction of the frames; an object that stays longer passes for background

MIN_TEXTURE_AREA = 0.05  # fraction of the frame that must move outside the regions
MAX_RIM_ENERGY = 1 / 9  # fraction of an object's mean; a place with more joins its region
TEXTURE_WEIGHT = 1 / 3  # of the pixels beside an object, in the distances between frames


class Region(NamedTuple):
    """A part of the frame that must show one time of the clip."""

    mask: Tensor
    """Shape ``(h, w)``."""
    costs: Tensor
    """The mismatch at the join of the best loop of each length, ``(T,)``, in steps."""
    starts: Tensor
    """The first frame of each of those loops."""
    returns: bool
    """Whether its objects return to an earlier pose, so that a jump is hidden."""


def small_copy(clip: Tensor, side: int = ANALYSIS_SIDE) -> Tensor:
    """Return ``(T, C, H, W)`` as bytes on the CPU, at up to ``side`` pixels."""
    size = reduced_size(clip.shape[-2:], side)
    if (size, clip.dtype) == (clip.shape[-2:], torch.uint8):
        return clip.cpu()
    parts = (thumbnails(part, size) for part in clip.detach().split(16))
    return torch.cat([stored_as(part, torch.uint8).cpu() for part in parts])


class Solids:
    """The solid objects of one clip ``(T, C, H, W)``. They are found on the CPU."""

    def __init__(self, clip: Tensor, fps: float = 25) -> None:
        small, self.fps = small_copy(clip), fps
        self.white, self.size = float(white_level(small)), small.shape[-2:]
        levels = stored_as(torch.arange(256, device="cpu") / (255 * self.white), torch.uint8)
        self.clip = torch.from_numpy(levels.numpy()[small.numpy()])
        """The reduced clip, brightened so that its white is 1."""
        self.measurable = len(small) >= 2 * PERIODS and min(self.size) >= 2 * BLOCK

    @cached_property
    def regions(self) -> list[Region]:
        """The regions around the objects, the largest first."""
        return self.regions_with(torch.zeros_like(self._seeds)) if self.measurable else []

    def regions_with(self, ghosts: Tensor) -> list[Region]:
        """Return the regions around the objects and around further places, of any resolution."""
        ghosts = resized(ghosts[None], self.size)[0]
        if not (seeds := self._seeds | ghosts).any():
            return []
        # An outline must not cut motion as strong as the object's, such as the rest of a flag.
        moving = self._tracks.solid.any(0) | self._recurring | ghosts
        as_strong = self._energy > MAX_RIM_ENERGY * self._energy[moving].mean()
        parts = connected_components(closed(moving | as_strong, MARGIN // 2))
        joined = seeds | torch.isin(parts, parts[moving].unique())
        parts = connected_components(closed(joined, BLOCK))
        # Where an object always is, it is the background, so only its outskirts were found.
        found = torch.zeros_like(seeds)
        for part in range(1, int(parts.max()) + 1):
            found |= orthogonal_hull(parts == part)
        labels = connected_components(dilate(found, MARGIN))
        order = labels.flatten().bincount()[1:].argsort(descending=True, stable=True) + 1
        groups = [*order[: MAX_REGIONS - 1].split(1), order[MAX_REGIONS - 1 :]]
        return [self._region(torch.isin(labels, group), seeds) for group in groups if len(group)]

    def stand_out(self, is_long: bool) -> bool:
        """Tell whether there is an object that no uniform texture would give by chance.

        Args:
            is_long: Whether the texture itself changes completely between the frames compared.
        """
        if not self.measurable:
            return False
        signs = [*self._hiding, self._recurring & is_long]
        return self._tracks.has_distinct_colour or any(sign.any() for sign in signs)

    def leaves_texture(self, regions: Sequence[Region]) -> bool:
        """Tell whether enough of the frame moves outside the regions to be worth new footage."""
        if not regions:
            return True
        outside = ~torch.stack([region.mask for region in regions]).any(0)
        moves = as_float(evenly_spaced(self.clip, 2 * PERIODS)).std(0).amax(0) > NOISE
        return bool(
            outside.float().mean() > 1 / 2 and (moves & outside).float().mean() > MIN_TEXTURE_AREA
        )

    def transients(self) -> Tensor:
        """Return the mask ``(T, h, w)`` of the objects that pass through."""
        if not self.measurable:
            return torch.zeros_like(self.clip[:, 0], dtype=torch.bool)
        solid, _, strong, faint = self._tracks
        # A wake is broken foam, which lies where the object has been, and stays attached to it.
        behind = dilate(solid.cummax(0).values, 2)
        parts = connected_components(solid | (closed(strong, 2) & behind))
        mask = torch.isin(parts, parts[solid].unique()) | (faint & dilate(solid, MARGIN // 2))
        traffic = torch.zeros_like(mask)
        for region in self.regions:
            if (solid & region.mask).any() and has_static_background(self.clip, faint, region.mask):
                # All that differs from it passes through. Gaps are left, in which it can be seen.
                traffic |= (solid | strong | faint) & region.mask
                mask &= ~region.mask
            elif not region.returns:
                mask |= region.mask & self._lingering
        return dilate(closed(mask, MARGIN) | traffic, 2)

    def _region(self, mask: Tensor, seeds: Tensor) -> Region:
        """Find the best loop of each length for a region."""
        chosen = mask.flatten().nonzero()[:: max(1, int(mask.sum()) // COMPARED_PIXELS), 0]
        pixels = as_float(self.clip.flatten(-2)[..., chosen])
        residual = pixels - pixels.median(0).values
        # Squaring lets an object outweigh the texture around it, which needs no match.
        features = (residual * residual.abs()).double()
        on_object = dilate(seeds, 1).flatten()[chosen]
        features = features.where(on_object, TEXTURE_WEIGHT * features).flatten(1)
        distances = distances_in_steps(squared_distances(gram_of(centred(features)[1]))).float()
        jumps = jump_costs(distances, blend_length(len(pixels), self.fps))
        costs, starts = zip(*(jumps.diagonal(-n).min(0) for n in range(len(jumps))), strict=True)
        mismatches = torch.stack(costs).clamp_max(2 * IDLE_COST)
        # A jump is hidden if it differs no more than ordinary motion, or much less than most do.
        limit = max(distances.diagonal(2).median(), distances.square().mean().sqrt() / 2)
        returns = bool(mismatches[len(pixels) // 4 :].min() <= limit)
        return Region(mask, mismatches, torch.stack(starts), returns)

    @cached_property
    def _seeds(self) -> Tensor:
        """Where an object was seen."""
        return self._tracks.solid.any(0) | self._recurring | self._hiding[0]

    @cached_property
    def _lingering(self) -> Tensor:
        """The objects ``(T, h, w)``, and in all frames the places whose background they hide."""
        certain, stays = self._tracks.solid.any(0) | self._recurring, self._recurring
        faint = self._tracks.faint & dilate(certain, 2 * BLOCK)
        parts = connected_components(faint)
        attached = torch.isin(parts, parts[faint & certain].unique())  # such as a dark neck
        fraction = attached.float().mean(0)
        lingers = (
            stays
            | (fraction > MIN_LINGERING)
            | (dilate(stays, 2 * BLOCK) & (PERIODS * fraction > 1))
        )
        return dilate(attached | closed(lingers, 2 * BLOCK), 1)

    @cached_property
    def _energy(self) -> Tensor:
        """Each pixel's fourth moment in time, in which an object outweighs a texture."""
        frames = as_float(evenly_spaced(self.clip, PERIODS**2))
        return blurred((frames - frames.mean(0)).square_().square_().mean((0, 1)), 1)

    @cached_property
    def _tracks(self) -> Tracks:
        return find_tracks(self.clip, self.fps)

    @cached_property
    def _on_black(self) -> bool:
        """Whether what moves is probably light, such as a fire at night."""
        return bool(as_float(evenly_spaced(self.clip, PERIODS)).mean(1).amin(0).median() < BLACK)

    @cached_property
    def _recurring(self) -> Tensor:
        """Where detail reappears much later, displaced but with the same shape."""
        frames = as_float(self.clip[:: len(self.clip) // PERIODS][:PERIODS])
        detail = blurred(frames, 0.6) - blurred(frames, 2)
        matches = [_displaced(x, detail.roll(-2 - time, 0)[:3]) for time, x in enumerate(detail)]
        fractions = interpolate(torch.cat(matches).float().mean(0)[None, None], self.size)[0, 0]
        return fractions > (MIN_MATCHES_ON_BLACK if self._on_black else MIN_MATCHES)

    @cached_property
    def _hiding(self) -> tuple[Tensor, Tensor]:
        """Where a pixel is far calmer than its surroundings: in some periods, and in all."""
        lag = max(1, min(round(self.fps / 30), len(self.clip) // PERIODS - 1))
        periods = [as_float(part).mean(1) for part in self.clip.tensor_split(PERIODS)]
        steps = torch.stack([(x[lag:] - x[:-lag]).square().mean(0) for x in periods])
        steps, means = blurred(steps, 0.8).sqrt(), torch.stack([x.mean(0) for x in periods])
        (least, when), most = steps.min(0), steps.amax(0)
        # The gaps between flames are calm too, but dark.
        is_lit = means.gather(0, when[None])[0] > 2 * BLACK
        usual = _local_quantile(least, 0.3)
        calm = (4 * least < usual) & (usual > 1 / 255) & is_lit & (not self._on_black)
        return opened(calm & (most > usual), 1), opened(calm & (MIN_CALM_RATIO * most < usual), 1)


def blend_length(frames: int, fps: float = 25) -> int:
    """Return the length of a region's cross-fades."""
    return max(1, min(round(DEFAULT_BLEND * fps / 25), frames // 5))


def _displaced(frame: Tensor, others: Tensor) -> Tensor:
    """Tell which blocks of ``(C, H, W)`` match in ``(N, C, H, W)``, but not within a pixel.

    A match must be close at one place only, which that of a straight wave front is not.

    Returns:
        Shape ``(N, h, w)``.
    """
    step, window, shifts = BLOCK // 2, BLOCK + 2 * SEARCH, 2 * SEARCH + 1
    others = pad(others, [SEARCH + step // 2] * 4)
    blocks = pad(frame, [step // 2] * 4).unfold(1, BLOCK, step).unfold(2, BLOCK, step)
    windows = others.unfold(2, window, step).unfold(3, window, step)
    blocks, windows, noise = blocks.movedim(0, 2), windows.movedim(1, 3), len(frame) * NOISE**2
    # Most of a scene has not changed, and need not be searched.
    in_place = windows[..., SEARCH : SEARCH + BLOCK, SEARCH : SEARCH + BLOCK]
    energy = blocks.square().mean((-2, -1)).sum(-1).expand(windows.shape[:3])
    changed = (in_place - blocks).square().mean((-2, -1)).sum(-1).minimum(energy) > noise / 2
    if not changed.any():
        return changed
    energies = avg_pool2d(avg_pool2d(others.square().sum(1), (BLOCK, 1), 1), (1, BLOCK), 1)
    energies = energies.unfold(1, shifts, step).unfold(2, shifts, step)[changed]
    blocks, energy = blocks.expand_as(in_place)[changed], energy[changed]
    products = TemplateMatcher(windows[changed]).products(blocks) / BLOCK**2
    errors = energy[:, None, None] + energies - 2 * products
    # An edge that stays in place may change its contrast, as a rock's does against foam.
    near = slice(SEARCH - 1, SEARCH + 2)
    explained = divide(products[:, near, near].relu().square(), energies[:, near, near])
    unmatched = energy - explained.amax((1, 2))
    best, elsewhere = (kth_smallest(errors.flatten(1), k, -1) for k in (1, BLOCK))
    rigid = unmatched.minimum(elsewhere) > MIN_MATCH_RATIO * best + noise / 2
    return changed.masked_scatter(changed, rigid)


def _local_quantile(image: Tensor, fraction: float) -> Tensor:
    """Return a quantile of ``(H, W)`` over the three blocks around each pixel."""
    reach = min(3 * BLOCK // 2, min(image.shape) - 1)
    padded = pad(image[None], [reach] * 4, "reflect")[0, ::2, ::2]
    windows = padded.unfold(0, reach, 3).unfold(1, reach, 3).flatten(2)
    levels = kth_smallest(windows, max(1, round(fraction * windows.shape[-1])), -1)
    return interpolate(levels[None, None], image.shape, mode="bilinear")[0, 0]

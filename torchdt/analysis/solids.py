"""The regions of a clip in which solid objects move, so that patches would tear them.

Four independent signs are combined, since each misses some objects:

* a track of unusual colour, as of a boat that passes (:mod:`torchdt.analysis.tracks`);
* a shape that is found again, displaced, much later, as of a flag or a buoy;
* a lasting change of outline in one small place, as of a bird that preens;
* a moving texture that is hidden for a while, as by a grey bird on grey water.

The last two need neither a distinct colour nor a rigid shape. A false alarm costs little, since a
region is replayed, and is held still only on strong evidence.

All lengths are in pixels of a copy whose shorter side is at most ``SIDE``.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from torchdt.analysis.tracks import BLACK, NOISE, Tracks, find_tracks
from torchdt.linalg.neighbours import centred, gram_of, squared_distances
from torchdt.ops.blur import blurred
from torchdt.ops.jumps import DEFAULT_BLEND, IDLE_COST, distances_in_steps, jump_costs
from torchdt.ops.morphology import (
    closed,
    connected_components,
    dilate,
    erode,
    opened,
    orthogonal_hull,
)
from torchdt.ops.template_matching import TemplateMatcher
from torchdt.ops.thumbnails import evenly_spaced, reduced_size, thumbnails
from torchdt.tensors import as_float, divide, kth_smallest, stored_as

SIDE = 144
MARGIN = 6  # around a region, which holds its blend into the rest
MAX_REGIONS = 4  # the smaller ones share the last
COMPARED_PIXELS = 2048  # of a region, roughly, for the distances between frames
PERIODS = 8  # equal parts of the clip, which are compared with each other
BLOCK = 12  # side of the blocks that are searched for; they overlap by half
SEARCH = 10  # how far each is searched for

MIN_MATCHES = 0.2  # fraction of the pairs of frames in which a block must be found displaced
MIN_MATCHES_ON_BLACK = 0.6  # the same, where what moves is probably light, whose shapes recur
MIN_MATCH_RATIO = 3  # a rigid block's squared error in place or elsewhere, over that at its match
MIN_MISMATCH = 3  # times the noise's variance; a smaller error in place shows no displacement
MIN_RESHAPING_RATIO = 3  # change of outline over that around it, which the texture explains
MIN_CALM_RATIO = 3  # motion around a pixel over its own, if something always hides it
MIN_LINGERING = 1 / 3  # fraction of the frames; an object that stays longer passes for background

TEXTURE_WEIGHT = 1 / 3  # of the pixels beside an object, in the distances between frames
MAX_RIM_ENERGY = 1 / 9  # fraction of the object's mean; with more, it goes on past its region
MIN_OBJECT_ENERGY = 1 / 3  # fraction of the region's total; with less, a jump hardly shows


class Region(NamedTuple):
    """A part of the frame that must show one time of the clip."""

    mask: Tensor
    """Shape ``(h, w)``."""
    costs: Tensor
    """The mismatch at the join of the best loop of each length, ``(T,)``, in steps."""
    starts: Tensor
    """The first frame of each of those loops."""
    loops: bool
    """Whether it can be replayed. If not, its objects never return to an earlier pose."""


class Solids:
    """The solid objects of one clip ``(T, C, H, W)``. They are found on the CPU."""

    def __init__(self, clip: Tensor) -> None:
        self.size = reduced_size(clip.shape[-2:], SIDE)
        parts = (thumbnails(part, self.size) for part in clip.detach().split(16))
        self.clip = torch.cat([stored_as(part, torch.uint8).cpu() for part in parts])
        self.measurable = len(clip) >= 2 * PERIODS and min(self.size) >= 2 * BLOCK

    @cached_property
    def regions(self) -> list[Region]:
        """The regions, the largest first."""
        if not self.measurable:
            return []
        suspected = dilate(self._seeds, BLOCK) & self._tracks.outlined.any(0)
        suspected |= self._hiding[0] | self._attached.any(0)
        parts = connected_components(closed(self._seeds | suspected, BLOCK))
        # Where an object always is, it is the background, so only its outskirts were found.
        found = torch.zeros_like(suspected)
        for part in range(1, int(parts.max()) + 1):
            found |= orthogonal_hull(parts == part)
        labels = connected_components(dilate(found, MARGIN))
        order = labels.flatten().bincount()[1:].argsort(descending=True, stable=True) + 1
        groups = [*order[: MAX_REGIONS - 1].split(1), order[MAX_REGIONS - 1 :]]
        regions = (self._region(torch.isin(labels, group)) for group in groups if len(group))
        return [region for region in regions if region is not None]

    def stand_out(self, is_long: bool) -> bool:
        """Tell whether there is an object that no uniform texture would give by chance.

        Args:
            is_long: Whether the texture itself changes completely between the frames compared.
        """
        if not self.measurable:
            return False
        signs = [*self._hiding, self._reshaping, self._recurring[0] & is_long]
        return self._tracks.has_distinct_colour or any(sign.any() for sign in signs)

    def texture_area(self) -> float:
        """Return the fraction of the frame outside the regions that is worth new footage.

        That is what moves there; or all of it, if replaying the regions would show ghosts.
        """
        moves = as_float(evenly_spaced(self.clip, 2 * PERIODS)).std(0).amax(0) > NOISE
        moves |= not all(region.loops for region in self.regions)
        for region in self.regions:
            moves &= ~region.mask
        return float(moves.float().mean())

    def transients(self) -> Tensor:
        """Return the mask ``(T, h, w)`` of the objects that pass through."""
        if not self.measurable:
            return torch.zeros_like(self.clip[:, 0], dtype=torch.bool)
        solid, _, _, strong, faint = self._tracks
        # A wake is broken foam, which lies where the object has been, and stays attached to it.
        behind = dilate(solid.cummax(0).values, 2)
        parts = connected_components(solid | (closed(strong, 2) & behind))
        mask = torch.isin(parts, parts[solid].unique()) | (faint & dilate(solid, MARGIN // 2))
        for region in self.regions:
            if not region.loops:
                # Where an object lingers, it is the background, and the true one is unknown.
                stays = self._recurring[0] | self._reshaping
                fraction = self._attached.float().mean(0)
                lingers = stays | (fraction > MIN_LINGERING)
                lingers |= dilate(stays, 2 * BLOCK) & (PERIODS * fraction > 1)
                lingers = dilate(closed(lingers & region.mask, 2 * BLOCK), 1)
                mask |= region.mask & (dilate(self._attached, 1) | lingers)
        return dilate(closed(mask, MARGIN), 2)

    def _region(self, mask: Tensor) -> Region | None:
        """Find how a region can loop. Return ``None`` if patches would serve it better."""
        chosen = mask.flatten().nonzero()[:: max(1, int(mask.sum()) // COMPARED_PIXELS), 0]
        pixels = as_float(self.clip.flatten(-2)[..., chosen])
        residual = pixels - pixels.median(0).values
        # Squaring lets an object outweigh the texture around it, which needs no match.
        features = (residual * residual.abs()).double()
        energy, seen = features.square().sum((0, 1)), dilate(self._seeds | self._hiding[0], 1)
        on_object = seen.flatten()[chosen]
        features = features.where(on_object, TEXTURE_WEIGHT * features).flatten(1)
        distances = distances_in_steps(squared_distances(gram_of(centred(features)[1]))).float()
        jumps = jump_costs(distances, blend_length(len(pixels)))
        costs, starts = zip(*(jumps.diagonal(-n).min(0) for n in range(len(jumps))), strict=True)
        region = Region(
            mask, torch.stack(costs).clamp_max(2 * IDLE_COST), torch.stack(starts), True
        )

        if not self._certain[mask].any():
            # A wave front only looks like a solid. It goes on past the edge, which would cut it.
            rim = (mask & ~erode(mask, 2)).flatten()[chosen]
            is_cut = energy[rim].mean() > MAX_RIM_ENERGY * energy[on_object].mean()
            return None if is_cut and not self._hiding[0][mask].any() else region
        # A jump is hidden if it differs no more than ordinary motion, or much less than most do.
        limit = max(distances.diagonal(2).median(), distances.square().mean().sqrt() / 2)
        is_hidden = region.costs[len(pixels) // 4 :].min() <= limit
        is_mostly_texture = energy[on_object].sum() < MIN_OBJECT_ENERGY * energy.sum()
        return region._replace(loops=bool(is_hidden or is_mostly_texture))

    @cached_property
    def _certain(self) -> Tensor:
        return self._tracks.solid.any(0) | self._recurring[0] | self._reshaping

    @cached_property
    def _attached(self) -> Tensor:
        """The faint outliers ``(T, h, w)`` that are joined to an object, such as a dark neck."""
        faint = self._tracks.faint & dilate(self._certain, 2 * BLOCK)
        parts = connected_components(faint)
        return torch.isin(parts, parts[faint & self._certain].unique())

    @cached_property
    def _seeds(self) -> Tensor:
        """Where an object was seen, as opposed to suspected."""
        return self._certain | self._recurring[1]

    @cached_property
    def _tracks(self) -> Tracks:
        return find_tracks(self.clip)

    @cached_property
    def _on_black(self) -> bool:
        """Whether what moves is probably light, such as a fire at night."""
        return bool(as_float(evenly_spaced(self.clip, PERIODS)).mean(1).amin(0).median() < BLACK)

    @cached_property
    def _recurring(self) -> tuple[Tensor, Tensor]:
        """Where detail reappears, displaced, much later: as a rigid shape, and as a similar one."""
        frames = as_float(self.clip[:: len(self.clip) // PERIODS][:PERIODS])
        detail = _band_pass(frames)
        matches = [_displaced(x, detail.roll(-2 - time, 0)[:3]) for time, x in enumerate(detail)]
        fractions = interpolate(torch.cat(matches).float().mean(0, keepdim=True), self.size)[0]
        rigid, similar = fractions > (MIN_MATCHES_ON_BLACK if self._on_black else MIN_MATCHES)
        return rigid, dilate(similar, 2 * BLOCK) & (fractions[1] > MIN_MATCHES / 2)

    @cached_property
    def _means(self) -> Tensor:
        """Each period's mean frame, in grey."""
        return torch.stack([as_float(x).mean((0, 1)) for x in self.clip.tensor_split(PERIODS)])

    @cached_property
    def _reshaping(self) -> Tensor:
        """Where the periods' mean frames disagree, far more than they do in the surroundings."""
        detail = _band_pass(self._means)
        # A shift of one pixel leaves no ghost, so each value is compared with a range.
        changes = (x.amax(0) - max_pool2d(x, 3, 1, 1).amin(0) for x in (detail, -detail))
        change = blurred(torch.stack(list(changes)).relu().square().sum(0), 2).sqrt()
        found = change > MIN_RESHAPING_RATIO * _local_quantile(change, 0.7) + NOISE
        return found & (not self._on_black)

    @cached_property
    def _hiding(self) -> tuple[Tensor, Tensor]:
        """Where a pixel is far calmer than its surroundings: in some periods, and in all."""
        periods = (as_float(part).mean(1) for part in self.clip.tensor_split(PERIODS))
        steps = torch.stack([blurred(x.diff(dim=0).square().mean(0), 0.8) for x in periods]).sqrt()
        (least, when), most = steps.min(0), steps.amax(0)
        # The gaps between flames are calm too, but dark.
        is_lit = self._means.gather(0, when[None])[0] > 2 * BLACK
        usual = _local_quantile(least, 0.3)
        calm = (4 * least < usual) & (usual > 1 / 255) & is_lit & (not self._on_black)
        return opened(calm & (most > usual), 1), opened(calm & (MIN_CALM_RATIO * most < usual), 1)


def blend_length(frames: int) -> int:
    """Return the length of a region's cross-fades."""
    return max(1, min(DEFAULT_BLEND, frames // 5))


def _band_pass(images: Tensor) -> Tensor:
    return blurred(images, 0.6) - blurred(images, 2)


def _displaced(frame: Tensor, others: Tensor) -> Tensor:
    """Tell which blocks of ``(C, H, W)`` match in ``(N, C, H, W)``, but not within a pixel.

    Returns:
        Shape ``(N, 2, h, w)``. First, close matches at one place only, which a straight wave front
        does not give. Second, looser matches of strong detail, as on cloth.
    """
    step, window, shifts = BLOCK // 2, BLOCK + 2 * SEARCH, 2 * SEARCH + 1
    others = pad(others, [SEARCH + step // 2] * 4)
    blocks = pad(frame, [step // 2] * 4).unfold(1, BLOCK, step).unfold(2, BLOCK, step)
    windows = others.unfold(2, window, step).unfold(3, window, step)
    products = TemplateMatcher(windows.movedim(1, 3)).products(blocks.movedim(0, 2)) / BLOCK**2
    energies = avg_pool2d(avg_pool2d(others.square().sum(1), (BLOCK, 1), 1), (1, BLOCK), 1)
    energy = blocks.square().mean((-2, -1)).sum(0)
    energies = energies.unfold(1, shifts, step).unfold(2, shifts, step)
    errors = energy[..., None, None] + energies - 2 * products
    # An edge that stays in place may change its contrast, as a rock's does against foam.
    near = slice(SEARCH - 1, SEARCH + 2)
    explained = divide(products[..., near, near].relu().square(), energies[..., near, near])
    unmatched = energy - explained.amax((-2, -1))
    best, elsewhere = (kth_smallest(errors.flatten(-2), k, -1) for k in (1, BLOCK))
    noise = len(frame) * NOISE**2
    rigid = unmatched.minimum(elsewhere) > MIN_MATCH_RATIO * best + noise / 2
    return torch.stack([rigid, unmatched > 2 * best + MIN_MISMATCH * noise], 1)


def _local_quantile(image: Tensor, fraction: float) -> Tensor:
    """Return a quantile of ``(H, W)`` over the three blocks around each pixel."""
    reach = min(3 * BLOCK // 2, min(image.shape) - 1)
    padded = pad(image[None], [reach] * 4, "reflect")[0, ::2, ::2]
    windows = padded.unfold(0, reach, 3).unfold(1, reach, 3).flatten(2)
    levels = kth_smallest(windows, max(1, round(fraction * windows.shape[-1])), -1)
    return interpolate(levels[None, None], image.shape, mode="bilinear")[0, 0]

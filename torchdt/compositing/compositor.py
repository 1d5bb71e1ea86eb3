"""``Compositor``: fire and smoke over a batch of videos, with a label for every pixel."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import interpolate

from torchdt._core.limits import check_elements
from torchdt._core.stacking import single_models
from torchdt.checks import (
    check_count,
    check_fraction,
    check_range,
    check_unit_range,
    check_video,
)
from torchdt.compositing.sprites import LOOP_FRAMES, Sprites
from torchdt.ops.compositing import box_weights, glow_of
from torchdt.ops.srgb import linear_to_srgb, srgb_to_linear
from torchdt.randomness import uniform
from torchdt.tensors import as_float, full_precision, stored_as
from torchdt.texture import Texture

Range = tuple[float, float]

MIN_LABELLED_ALPHA = 0.1  # a fainter pixel is labelled as background
FULL_LIGHT = 0.8  # linear; light this strong has an alpha of 1
DISTRACTOR_SLOTS = 2  # each is filled in half of the clips
WORKING_COPIES = 8  # of a batch, in RGBA, at its own size and at the sprites'
HOLE_CELLS = 5  # along each side of an object, of the noise that makes its holes
# The ranges of each object's look. Those of factors are drawn log-uniformly.
STRETCH = 0.6, 1.6  # factor on the aspect ratio
GREEN, BLUE = (0.07, 0.6), (0.04, 0.6)  # a flame's green over its red, and blue over green
SOOT = 0.2, 1.0  # how much of the background a flame hides
DENSITY = 1.0, 2.0  # factor on the alpha of smoke that was filmed on black
FIRELIGHT = 1.0, 0.45, 0.2  # the colour of smoke that a fire lights, in linear light


class Compositor(nn.Module):
    """Lay fire, smoke and the like over a batch of videos, on its device, and label every pixel.

    A coloured model on black is emitted light: it is added in linear light, clips to yellow and
    white, and lights its surroundings. Flames also vary in hue. A colourless model is smoke, which
    hides what is behind it. A coloured model with alpha is a cut-out, and keeps its colours.

    The objects come from a ``TextureBank``, so they repeat until :meth:`refresh`. Each range is
    ``(low, high)``; ``scale``, ``speed`` and ``exposure`` are drawn log-uniformly.

    Args:
        models: The models of the classes 1, 2 and so on, of any methods.
        objects: How many objects a clip has: a number, or a range.
        distractors: Models that are drawn behind the objects, up to two to a clip, and are not
            labelled. They never emit light.
        scale: The size of what shows of an object, as a fraction of the largest that fits.
        opacity: A factor on its alpha and its light.
        p: The probability that a clip has objects at all.
        speed: The factor on its own motion. A large fire changes slowly.
        drift: Each component of its velocity, in pixels per frame.
        exposure: The light of a flame's brightest part, where 1 is white.
        glow: The strength of its light on the surroundings.
        shade: The brightness of smoke, from black to white.
        occlusion: The probability that parts of an object are hidden.
        resolution: The side in pixels at which objects are stored. The time of a batch grows with
            it, as with the videos' size.
        generator: The source of randomness of the first loops.

    Example:
        >>> clips = dt.examples.fire(20, (32, 32)), dt.examples.smoke(20, (32, 32))
        >>> compositor = dt.transforms.Compositor([dt.fit(clip, "patch") for clip in clips])
        >>> videos, target = compositor(dt.examples.flag(6).expand(2, -1, -1, -1, -1))
        >>> target["mask"].shape, target["boxes"].shape
        (torch.Size([2, 6, 96, 128]), torch.Size([2, 6, 4, 4]))
    """

    def __init__(
        self,
        models: Sequence[Texture] | Texture,
        *,
        objects: int | tuple[int, int] = (0, 4),
        distractors: Sequence[Texture] = (),
        scale: Range = (0.08, 1.8),
        opacity: Range = (0.5, 1),
        p: float = 1,
        speed: Range = (0.04, 3),
        drift: Range = (-0.3, 0.3),
        exposure: Range = (2, 12),
        glow: Range = (0, 0.3),
        shade: Range = (0.05, 1),
        occlusion: float = 0.4,
        resolution: int = 96,
        generator: Generator | None = None,
    ) -> None:
        super().__init__()
        ends = objects if isinstance(objects, Sequence) else (objects, objects)
        self.objects = [
            check_count(end, "objects", least=0) for end in check_range(ends, "objects")
        ]
        check_count(self.objects[1], "the most objects")
        self.p, self.occlusion = check_fraction(p, "p"), check_fraction(occlusion, "occlusion")
        factors = {"scale": scale, "speed": speed, "exposure": exposure}
        self.factors = {name: check_range(x, name, positive=True) for name, x in factors.items()}
        self.factors |= {"stretch": STRETCH, "green": GREEN, "blue": BLUE, "density": DENSITY}
        amounts = {"opacity": opacity, "glow": glow, "shade": shade, "drift": drift}
        self.amounts = {name: check_range(x, name) for name, x in amounts.items()} | {"soot": SOOT}
        for name in ("opacity", "glow", "shade"):
            for end in self.amounts[name]:
                check_fraction(end, name)
        models = single_models(models)
        self.classes, others = len(models), single_models(distractors) if distractors else []
        self.bank = Sprites([*models, *others], check_count(resolution, "resolution"), generator)

    def refresh(self, generator: Generator | None = None) -> None:
        """Render new loops of the models."""
        self.bank.refresh(generator)

    @full_precision()
    def forward(
        self, videos: Tensor, *, generator: Generator | None = None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the videos with their objects, and a target of ``K`` slots, the most objects.

        Args:
            videos: Grey or RGB, ``(B, T, C, H, W)``, as bytes or in [0, 1]. Normalise afterwards.
            generator: The source of randomness.

        Returns:
            Videos of the same dtype, and a dict. ``alpha`` ``(B, T, H, W)`` tells how strongly
            objects show. From 0.1 on, ``mask`` has the class and ``instances`` the slot plus 1;
            elsewhere both are 0. ``boxes`` ``(B, T, K, 4)`` are XYXY around the instances,
            and ``labels`` ``(B, K)`` are their classes. Both are zero where nothing shows.
        """
        self._check(videos)
        background = as_float(videos.as_subclass(Tensor)).clamp(0, 1)
        linear, count = srgb_to_linear(background), len(videos)
        picture, light = linear, torch.zeros_like(linear)
        alpha = strongest = torch.zeros_like(background[:, :, :1])
        instances, classes = torch.zeros_like(alpha, dtype=torch.long), []
        low, high = self.objects
        chance, fraction = uniform((2, count, 1, 1, 1, 1), linear, generator)
        number = (low + fraction * (high - low + 1)).floor() * (chance < self.p)
        for slot in range(-DISTRACTOR_SLOTS if len(self.bank) > self.classes else 0, high):
            draws = self._draws(linear, generator)
            first, last = (self.classes, len(self.bank)) if slot < 0 else (0, self.classes)
            index = first + (draws["model"].flatten() * (last - first)).long()
            draws["opacity"] = draws["opacity"] * (
                draws["fills"] < 0.5 if slot < 0 else slot < number
            )
            layer = self._placed(index, draws, videos.shape, generator)
            emitted, reflected, cover, shown = self._looks(layer, index, draws, may_emit=slot >= 0)
            if videos.shape[2] == 1:
                emitted, reflected = emitted.mean(2, True), reflected.mean(2, True)
            picture = picture.lerp(reflected, cover) + emitted
            if slot >= 0:
                light = light.addcmul(emitted, draws["glow"])
                alpha, strongest = alpha + shown - alpha * shown, strongest * (1 - shown)
                instances = instances.masked_fill(shown > strongest, slot + 1)
                strongest = strongest.maximum(shown)
                classes.append(index + 1)
        lit = picture + glow_of(light, linear)
        result = linear_to_srgb(lit).where(lit != linear, background)
        instances = (instances * (alpha >= MIN_LABELLED_ALPHA)).squeeze(2)
        target = target_of(instances, torch.stack(classes, 1), linear.dtype)
        return stored_as(result, videos.dtype), target | {"alpha": alpha.squeeze(2)}

    def _check(self, videos: Tensor) -> None:
        check_video(videos, "videos", finite=False)
        if videos.ndim != 5 or videos.shape[2] not in (1, 3):
            raise ValueError(
                f"videos must be a batch (B, T, C, H, W) of grey or RGB, got "
                f"{tuple(videos.shape)}; for one clip, pass clip[None]"
            )
        if videos.device != (own := self.bank.loops.device):
            raise ValueError(
                f"videos are on {videos.device}; move them or the compositor, on {own}"
            )
        pixels = (WORKING_COPIES * 4 + self.objects[1]) * videos[0, 0, 0].numel()
        count = videos.shape[:2].numel() * (pixels + self.bank.loops[0, 0].numel())
        check_elements(count, "the composites", "pass fewer or smaller videos, or lower objects")
        check_unit_range(videos, "videos")

    def _draws(self, like: Tensor, generator: Generator | None) -> dict[str, Tensor]:
        """Draw one object for each clip. Any name without a range gets a value in [0, 1)."""
        draw = partial(uniform, (len(like), 1, 1, 1, 1), like, generator)
        draws: dict[str, Tensor] = defaultdict(draw)
        for name, (low, high) in self.factors.items():
            draws[name] = low * (high / low) ** draw()
        for name, (low, high) in (*self.amounts.items(), ("fall", self.amounts["drift"])):
            draws[name] = low + (high - low) * draw()
        return draws

    def _placed(
        self,
        index: Tensor,
        draws: dict[str, Tensor],
        shape: torch.Size,
        generator: Generator | None,
    ) -> Tensor:
        """Return the sprites ``(B, T, 4, H, W)`` in their places, with any holes."""
        count, frames, _, height, width = shape
        like, side = draws["scale"], self.bank.size[0]
        times = torch.arange(frames, dtype=like.dtype, device=like.device).view(-1, 1, 1, 1)
        start = (draws["start"] * LOOP_FRAMES).floor()
        sprites = self.bank.frames(index, (start + draws["speed"] * times).flatten(1)).to(like)
        noise = uniform((count, 1, HOLE_CELLS, HOLE_CELLS), like, generator)
        kept = (8 * interpolate(noise, (side, side), mode="bicubic") - 2.5).clamp(0, 1).unsqueeze(1)
        sprites = sprites * kept.where(draws["hidden"] < self.occlusion, 1)

        aspect = self.bank.kinds[:, 0].index_select(0, index).view_as(like).to(like)
        aspect = aspect * draws["stretch"]
        tall = draws["scale"] * (width / aspect).clamp_max(height)
        wide = tall * aspect
        left = draws["left"] * (width - wide) + draws["drift"] * (times - (frames - 1) / 2)
        top = draws["top"] * (height - tall) + draws["fall"] * (times - (frames - 1) / 2)
        rows = box_weights(height, top, top + tall, side)
        columns = box_weights(width, left, left + wide, side)
        columns = columns.where(draws["flip"] < 0.5, columns.flip(-1))
        narrow = sprites.flatten(2, 3) @ columns.squeeze(2).mT
        return (rows @ narrow.unflatten(2, (4, side))).clamp(0, 1)

    def _looks(
        self, layer: Tensor, index: Tensor, draws: dict[str, Tensor], may_emit: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return a layer's own light, its colour, how much it hides, and how strongly it shows."""
        kinds = self.bank.kinds.index_select(0, index)[..., None, None, None, None] > 0
        _, is_coloured, is_keyed, is_warm = kinds.unbind(1)
        emits, level, opacity = is_coloured & is_keyed & may_emit, layer[:, :, 3:], draws["opacity"]
        colour = (layer[:, :, :3] / level.clamp_min(1e-4)).clamp_max(1).square()  # about linear

        # Light of one hue clips from red through yellow to white, as a flame does.
        green = draws["green"]
        hue = torch.cat([torch.ones_like(green), green, green * draws["blue"]], 2)
        strength = level.square() * (draws["exposure"] * opacity * emits)
        emitted = strength * colour.lerp(hue, is_warm * (0.6 + 0.4 * draws["hue"]))

        shading = (0.15 + 0.85 * level).where(is_keyed, 1) * draws["shade"].square()
        reflected = colour * shading.where(~is_coloured, 1) * ~emits
        if not may_emit:  # a third of the distractors are lit by a fire
            firelight = torch.cat([torch.full_like(green, x) for x in FIRELIGHT], 2)
            reflected = reflected * firelight.where(draws["firelight"] < 1 / 3, 1)
        density = (level * draws["density"].where(is_keyed, 1)).clamp_max(1) * opacity
        # In linear light, dark smoke must hide more than white smoke, to show as much.
        hidden = density * (1 + (1 - density) * (1 - draws["shade"]) * ~is_coloured)
        cover = (draws["soot"] * (2 * strength).clamp_max(1)).where(emits, hidden)
        shown = (strength / FULL_LIGHT).clamp_max(1).square().where(emits, density)
        return emitted, reflected, cover, shown


def target_of(instances: Tensor, classes: Tensor, dtype: torch.dtype) -> dict[str, Tensor]:
    """Return the labels that instances ``(B, T, H, W)`` give, if their slots have ``classes``."""
    slots = torch.arange(1, classes.shape[1] + 1, device=instances.device).view(-1, 1, 1)
    own = instances.unsqueeze(2) == slots
    columns, rows = own.any(-2).int(), own.any(-1).int()
    starts = [lines.argmax(-1) for lines in (columns, rows)]
    stops = [lines.shape[-1] - lines.flip(-1).argmax(-1) for lines in (columns, rows)]
    shows = rows.amax(-1)
    table = torch.nn.functional.pad(classes, (1, 0))
    return {
        "mask": table.gather(1, instances.flatten(1)).view_as(instances),
        "instances": instances,
        "boxes": (torch.stack(starts + stops, -1) * shows.unsqueeze(-1)).to(dtype),
        "labels": classes * shows.amax(1),
    }

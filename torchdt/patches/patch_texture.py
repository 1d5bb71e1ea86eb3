"""The patch model: optimal transport from a Gaussian guide to the clip's space-time patches.

Its terms (cell, block, layer, guide and so on) are defined in :mod:`torchdt.patches.transport`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import ClassVar, Self

import torch
from torch import Generator, Tensor

from torchdt._core.clip_texture import ClipTexture
from torchdt._core.limits import check_elements
from torchdt._core.properties import Properties
from torchdt._core.request import Request
from torchdt._core.tracing import eager_only
from torchdt.analysis.clip import Clip
from torchdt.analysis.kinds import layout_of
from torchdt.checks import check_choice, check_count, check_positive, check_switch, check_video
from torchdt.gaussian.ar import ARTexture
from torchdt.patches.transport import descriptors
from torchdt.patches.transport.assignment import Planner
from torchdt.patches.transport.catalogue import SHORTLIST_SIZE, Catalogue
from torchdt.patches.transport.grid import LAYOUTS, Geometry, Grid, Sources
from torchdt.patches.transport.guides import ar_guide, scene_guide, user_guide
from torchdt.patches.transport.patch_size import choose_grain, choose_period, choose_stride
from torchdt.patches.transport.potentials import fit_potentials
from torchdt.patches.transport.render import PatchPlan, Renderer
from torchdt.tensors import as_float, full_precision

# The sample of the guide that the dual potentials are fitted to.
TRANSPORT_PATCHES = {"free": 1024, "rows": 256, "fixed": 128}  # minimum per group; see `Catalogue`
TRANSPORT_LAYERS = 4  # consecutive layers that those patches come from

# The guide's weight in a target, where an overlapping patch of the same layer has weight 1.
# It is higher in a fixed layout, where only the guide keeps the output from replaying the clip.
GAUSSIAN_GUIDE_WEIGHT = {"free": 1.0, "rows": 1.0, "fixed": 2.0}
USER_GUIDE_WEIGHT = 6.0
# The Gaussian guide is added to a user's guide with this weight, so that a still drawing moves.
GAUSSIAN_GUIDE_MIX = 0.5


class PatchTexture(ClipTexture):
    """New footage that looks like the clip, made of small space-time patches of it.

    A sample of a Gaussian model, the *guide*, says roughly what to show. Optimal transport (Galerne
    et al., 2018) then picks patches that follow the guide, match their neighbours, and use all
    parts of the clip equally. It suits water, fire and smoke, as textures or as scenes, and still
    images. :meth:`trainable` makes ``clip`` a parameter; the patch descriptors stay as fitted.

    Example:
        >>> model = dt.PatchTexture.fit(dt.examples.fire(40, (48, 48)), layout="free")
        >>> model.sample(30, (64, 96), loop=True).shape
        torch.Size([30, 3, 64, 96])

    References:
        Galerne, Leclaire and Rabin (2018), SIAM Journal on Imaging Sciences.
        https://doi.org/10.1137/18M1175781
    """

    axes: ClassVar = {
        "clip": "T C H W",
        "basis": "D C+1 V 4 4",  # principal components of the reduced clip's blocks
        "blocks": "U Y X D",  # each block's descriptor
        "prices": "U Y X",  # each patch's dual potential
        "colouring": "C+1 C+1 h w",  # with `dynamics`, the guide's AR model; None in a fixed layout
        "dynamics": "C+1 C+1 h w",
    }
    resizable = True

    basis: Tensor
    blocks: Tensor
    prices: Tensor
    colouring: Tensor | None
    dynamics: Tensor | None
    layout: str
    stride: int
    period: int
    temperature: float
    grain: int = 0

    def __init__(
        self,
        clip: Tensor,
        basis: Tensor,
        blocks: Tensor,
        prices: Tensor,
        colouring: Tensor | None = None,
        dynamics: Tensor | None = None,
        *,
        layout: str,
        stride: int,
        period: int,
        temperature: float,
        grain: int = 0,
    ) -> None:
        check_choice(layout, "layout", LAYOUTS)
        super().__init__(
            clip=clip,
            basis=basis,
            blocks=blocks,
            prices=prices,
            colouring=colouring,
            dynamics=dynamics,
            layout=layout,
            stride=check_count(stride, "stride"),
            period=check_count(period, "period"),
            temperature=check_positive(temperature, "temperature", or_zero=True),
            grain=check_count(grain, "grain", least=0),
        )
        self.resizable = layout == "free"
        has_guide = colouring is not None and dynamics is not None
        if prices.shape[-3:] != self._geometry.descriptor_shape or has_guide == (layout == "fixed"):
            raise ValueError("the tensors do not match this layout, stride and period")

    @classmethod
    @eager_only
    @full_precision()
    def fit(
        cls,
        video: Tensor | Clip,
        *,
        layout: str = "auto",
        patch_size: int | None = None,
        patch_frames: int | None = None,
        temperature: float = 0,
    ) -> Self:
        """Fit the patch model to a clip or a still image.

        Computes a descriptor and a dual potential for every patch. Samples are differentiable in
        the clip's pixels.

        Args:
            video: Shape ``([B,] T, C, H, W)``.
            layout: Where patches may move. ``"free"``: anywhere; the output can have any size, and
                its frames tile. ``"rows"``: within their row, as for a sea under a horizon; the
                output can have any width. ``"fixed"``: in time only. ``"auto"`` measures which
                layout suits the clip.
            patch_size: The side of a patch in pixels. The default depends on the size of the
                shapes in the clip.
            patch_frames: The approximate duration of a patch in frames. The default depends on how
                fast the clip changes.
            temperature: Above 0, each patch is blended with the best alternatives by a softmax of
                their relative costs, which makes :meth:`project` differentiable in its guide.
        """
        clip = Clip.of(video)
        check_video(video := clip.video)
        check_choice(layout, "layout", ["auto", *LAYOUTS])
        clip.check_storable()
        clips = video.detach().reshape(-1, *video.shape[-4:])
        stats = clip.stats
        if layout == "auto":
            layout = layout_of(stats)
        stride = choose_stride(stats, layout, patch_size)
        period = choose_period(stats, patch_frames)
        frames, _, height, width = clips.shape[1:]
        geometry = Geometry((frames, height, width), layout, stride, period)

        reduced = descriptors.reduce_clip(clips, geometry)
        residual = reduced - descriptors.mean_within_layout(reduced, geometry)
        basis = descriptors.fit_basis(residual, geometry)
        blocks = descriptors.describe_clip(residual, basis, geometry)
        state = [basis, blocks, blocks.new_zeros(blocks.shape[:-1])]
        if layout != "fixed":
            # An AR fit needs two frames, so a still image is repeated.
            moving = residual.expand(-1, max(2, residual.shape[1]), -1, -1, -1)
            guide = ARTexture.fit(moving, match_colours=False)
            state += [guide.colouring, guide.dynamics]
        model = cls(
            clip.to_store(),
            *(tensor if video.ndim == 5 else tensor[0] for tensor in state),
            layout=layout,
            stride=stride,
            period=period,
            temperature=temperature,
            grain=choose_grain(stride),
        )
        model.prices = model._fit_potentials().view_as(model.prices)
        return model

    @eager_only
    @full_precision()
    def plan(
        self,
        size: tuple[int, int] | None = None,
        *,
        frames: int | None = None,
        n: int | None = None,
        generator: Generator | None = None,
    ) -> PatchPlan:
        """Choose the patches that ``sample`` would from the same seed, without rendering them.

        ``plan(clip)`` then renders the exemplar, or any video aligned with it, such as its mask.
        ``frames`` defaults to the length of the clip.
        """
        frames = self._geometry.extent[0] if frames is None else frames
        request = self._request(frames, size, n, False, generator, None)
        count = frames * math.prod(request.lead + request.shape)
        check_elements(
            count, "the planned video", "use stream(), which holds a few frames at a time"
        )
        grid, layers = self._layers(request)
        needed = list(islice(layers, math.ceil(frames / self.period) + 2))
        return PatchPlan(needed, self._geometry, grid, request.lead, frames, bool(self.batch_shape))

    @eager_only
    @full_precision()
    def project(
        self, guide: Tensor, *, generator: Generator | None = None, straight_through: bool = False
    ) -> Tensor:
        """Rebuild any video, such as a drawing or a network's output, from the clip's patches.

        The guide's colours are first mapped into the clip's range, so a white drawing on black gets
        the clip's brightest and darkest patches. Differentiable in the clip and, at a temperature
        above 0, in the guide.

        Args:
            guide: Shape ``([B,] T, C, H, W)``, with the clip's channels and a size that the layout
                can make. To animate an image, repeat it along the time axis.
            generator: The source of randomness, for the detail that the guide does not specify.
            straight_through: Return the same values, but pass their gradient to ``guide``
                unchanged, so that a network can be trained through the model at any temperature.

        Returns:
            A video of the guide's shape, with the model's batch axis if it has one.
        """
        check_video(guide, "guide")
        frames, _, height, width = guide.shape[-4:]
        check_elements(2 * guide.numel(), "the projection", "pass a shorter or smaller guide")
        check_switch(straight_through, "straight_through")
        given = guide.detach() if straight_through else guide
        video = torch.cat(
            list(self._projected(given, frames, (height, width), False, generator)), -4
        )
        return video + (guide - given).to(video) if straight_through else video

    def _projected(
        self,
        guide: Tensor,
        frames: int,
        size: tuple[int, int],
        loop: bool,
        generator: Generator | None,
    ) -> Iterator[Tensor]:
        """Return chunks of frames that follow a guide.

        The guide is resized to ``size``. After its end it restarts if ``loop``, and otherwise its
        last frame is held.
        """
        (height, width), channels = size, guide.shape[-3]
        lead = guide.shape[:-4] or self.batch_shape
        if channels != self.frame_shape[0] or (self.batch_shape and lead != self.batch_shape):
            raise ValueError(
                f"guide must have the clip's {self.frame_shape[0]} channel(s), and the batch size "
                f"of a batch of models; got shape {tuple(guide.shape)}"
            )
        self._request(frames, size, None, loop, generator, None)
        geometry, clips = self._geometry, self._clips()
        # Unpinned axes wrap around, so the guide gets a border that keeps its opposite sides apart.
        top, left = (0 if pinned else self.stride for pinned in geometry.pinned)
        grid = Grid.cover(geometry, (height + 2 * top, width + 2 * left), frames if loop else None)
        videos = guide.expand(*lead, -1, -1, -1, -1).reshape(-1, len(clips), *guide.shape[-4:])
        reduced = descriptors.reduce_clip(clips.detach(), geometry)
        given = user_guide(
            videos, (top, left), reduced, self._batched(self.basis), geometry, grid, loop
        )
        own = self._guide(grid, len(videos), loop, generator)
        blocks = (a + GAUSSIAN_GUIDE_MIX * b for a, b in zip(given, own, strict=False))
        planner = Planner(self._catalogue(grid), USER_GUIDE_WEIGHT, self.temperature)
        layers = planner.layers(blocks, loop)

        def chunks() -> Iterator[Tensor]:
            done = 0
            for chunk in self._renderer(grid)(layers, grid.time, loop):
                chunk = chunk[:, :, : frames - done, :, top : top + height, left : left + width]
                yield chunk.reshape(*lead, *chunk.shape[2:])
                done += chunk.shape[2]
                if done == frames:
                    return

        return chunks()

    def _get_properties(self) -> Properties:
        _, height, width = self.frame_shape
        sizes = f"{height} pixels high" if self.layout == "rows" else f"of {width}x{height}"
        return replace(
            super()._get_properties(),
            any_width=self.layout != "fixed",
            size_rule=(
                f'the layout "{self.layout}" makes frames {sizes} only; the layout "free" makes '
                "any size, and torchdt.Rescaled scales to one"
            ),
            border="wrap" if self.layout == "free" else "mirror",
        )

    def _working_elements(self, request: Request) -> int:
        cells = math.prod(request.lead) * math.prod(Grid.cover(self._geometry, request.size).shape)
        return 2 * SHORTLIST_SIZE * cells + super()._working_elements(request)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        grid, layers = self._layers(request)
        still = self._geometry.frames == 1
        chunks = self._renderer(grid)(layers, grid.time, request.loop or still)
        for chunk in chunks:
            chunk = chunk.reshape(*request.lead, *chunk.shape[2:])
            while still:  # it has no motion, so all frames are the same
                yield chunk.clone()
            yield chunk

    def _companion_frames(
        self, views: Sequence[tuple[Tensor, Tensor]], frames: int, loop: bool, generator: Generator
    ) -> Iterator[tuple[Tensor, ...]]:
        """Return a sample's frames in other colour spaces; see ``Renderer.companions``.

        The clip is read only during this call, and ``views`` only after it.
        """
        grid, layers = self._layers(self._request(frames, None, None, loop, generator, None))
        return islice(self._renderer(grid).companions(views, layers, grid.time, loop), frames)

    def _renderer(self, grid: Grid) -> Renderer:
        key = "renderer", self._geometry, grid.down, grid.across
        return self._cached(key, lambda: Renderer(self._clips(), self._geometry, grid))

    def _layers(self, request: Request) -> tuple[Grid, Iterator[Sources]]:
        """Return the output's grid, and an iterator that plans its layers: only one for a still."""
        still = self._geometry.frames == 1
        loop = request.frames if request.loop and not still else None
        grid = Grid.cover(self._geometry, request.size, loop)
        n = math.prod(request.lead) // self.batch_shape.numel()
        guide = self._guide(grid, n, loop is not None, request.generator)
        planner = Planner(
            self._catalogue(grid), GAUSSIAN_GUIDE_WEIGHT[self.layout], self.temperature
        )
        layers = planner.layers(guide, loop is not None)
        return grid, islice(layers, 1 if still else None)

    def _guide(
        self, grid: Grid, n: int, loop: bool, generator: Generator | None
    ) -> Iterator[Tensor]:
        """Yield the Gaussian guide's block descriptors for each period, ``n`` samples per clip."""
        geometry, blocks = self._geometry, self._batched(self.blocks)
        if self.colouring is None or self.dynamics is None:
            return scene_guide(blocks, geometry, grid, n, loop, generator)
        colouring, dynamics = self._batched(self.colouring), self._batched(self.dynamics)
        mean = colouring.new_zeros(colouring.shape[:2])
        model = self._cached("guide", lambda: ARTexture(mean.clone(), colouring, dynamics))
        return ar_guide(
            model, self._batched(self.basis), blocks, geometry, grid, n, loop, generator
        )

    def _fit_potentials(self) -> Tensor:
        geometry = self._geometry
        grid = Grid.cover(geometry, geometry.extent[1:])
        cells_per_group = math.prod(
            axis.cells for axis in (grid.down, grid.across) if not axis.pinned
        )
        n = math.ceil(TRANSPORT_PATCHES[self.layout] / (cells_per_group * TRANSPORT_LAYERS))
        guide = self._guide(grid, n, False, torch.Generator().manual_seed(0))
        layers = islice(pairwise(guide), TRANSPORT_LAYERS)
        targets = [descriptors.as_patches(*pair, grid).flatten(-4) for pair in layers]
        return fit_potentials(self._catalogue(grid), torch.stack(targets, -2))

    def _catalogue(self, grid: Grid) -> Catalogue:
        def build() -> Catalogue:
            blocks, potentials = self._batched(self.blocks), self._batched(self.prices)
            return Catalogue(blocks, potentials, self._geometry, grid)

        return self._cached(("catalogue", self._geometry, grid), build)

    def _batched(self, tensor: Tensor) -> Tensor:
        """Give one of the model's tensors a batch axis, and convert half precision to float32."""
        return as_float(tensor if self.batch_shape else tensor.unsqueeze(0))

    def _clips(self) -> Tensor:
        """Return the clip to render from, with a batch axis."""
        clip = self._clip_to_render()
        return clip if self.batch_shape else clip.unsqueeze(0)

    @property
    def _geometry(self) -> Geometry:
        frames, _, height, width = self._stored.shape[-4:]
        return Geometry((frames, height, width), self.layout, self.stride, self.period, self.grain)

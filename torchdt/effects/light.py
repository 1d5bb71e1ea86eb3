"""Playing a clip's changes of light over a model that was fitted without them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from torchdt._core.properties import Properties
from torchdt._core.request import Request
from torchdt.analysis.light import Light
from torchdt.analysis.tracks import NOISE
from torchdt.effects.effect import Effect, Stage
from torchdt.randomness import uniform
from torchdt.tensors import as_float


class Relight(Effect):
    """Show flashes and flicker whole, at most as often as in the clip; see :class:`Light`.

    Example:
        >>> model = dt.VideoTexture.fit(dt.examples.flag(60, (24, 32)))
        >>> flash, glow = torch.eye(20)[5] / 4, torch.ones(model.frame_shape[0], 1, 1)
        >>> model = with_effect(model, Relight(flash, torch.tensor(0.5), glow))
    """

    stage = Stage.LIGHT
    axes: ClassVar = {"levels": "T", "contrast": "", "glow": "C h w"}

    levels: Tensor
    contrast: Tensor
    glow: Tensor

    def __init__(self, levels: Tensor, contrast: Tensor, glow: Tensor) -> None:
        super().__init__(levels=levels, contrast=contrast, glow=glow)

    @property
    def changes_look(self) -> bool:
        return False

    def properties(self, inner: Properties) -> Properties:
        if self.glow.shape[-3] != inner.frame_shape[0]:
            raise ValueError("glow must have the model's channels")
        return replace(inner, continues=False)

    def edit(
        self, blocks: Iterator[Tensor], request: Request, inner: Properties
    ) -> Iterator[Tensor]:
        light = Light(self._cycle(request), as_float(self.contrast), as_float(self.glow))
        light, done = light.resized(request.size), 0
        for block in blocks:
            times = torch.arange(done, done + block.shape[-4], device=block.device)
            yield light.applied(block, times % light.levels.shape[-1])
            done += block.shape[-4]

    def _cycle(self, request: Request) -> Tensor:
        """Return levels ``(*lead, t)`` to repeat."""
        levels = as_float(self.levels).expand(*request.lead, -1)
        frames, wanted = levels.shape[-1], request.frames if request.loop else None
        length = min(frames, wanted or frames)
        windows = torch.cat([levels, levels], -1).unfold(-1, length + 1, 1)
        # Begin anywhere that closes smoothly, and that holds no more than its part of the changes.
        activity = windows[..., 1:].square().mean(-1)
        costs = (windows[..., 0] - windows[..., -1]).abs()
        costs = costs + (activity > 1.01 * activity.mean(-1, keepdim=True))
        if request.noise is None:  # otherwise the noise alone decides the frames
            costs = costs + NOISE * uniform(costs.shape, costs, request.generator)
        start = costs.argmin(-1, True)
        times = torch.arange(wanted or frames, device=levels.device)
        if wanted and wanted > frames:  # a whole number of cycles, slowed to fill the loop
            times = times * (wanted // frames * frames) // wanted
        return levels.gather(-1, (start + times) % frames)

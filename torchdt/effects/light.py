"""Taking a change of light out of a clip, and showing it whole over a model's frames."""

from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdt._core.clip_texture import edited_frames
from torchdt._core.request import Request
from torchdt._core.wrapper import Repair
from torchdt.analysis.light import MIN_GAIN, Light
from torchdt.analysis.tracks import MIN_FRAMES, NOISE
from torchdt.randomness import uniform
from torchdt.tensors import as_float, stored_as
from torchdt.texture import Texture

ENVELOPE_FRAMES = 32  # in the usual light, which give each pixel's range
FLASH_RATIO = 3  # a level this many times the median one is a flash or a fade, not flicker


class Relit(Repair):
    """A model of a clip in steady light, under the clip's own changes of light; see ``Light``."""

    axes: ClassVar = {"levels": "T", "contrast": "", "glow": "C h w"}

    levels: Tensor
    contrast: Tensor
    glow: Tensor

    def __init__(self, model: Texture, levels: Tensor, contrast: Tensor, glow: Tensor) -> None:
        super().__init__(model, levels=levels, contrast=contrast, glow=glow)
        if glow.shape[-3] != model.frame_shape[0]:
            raise ValueError("glow must have the model's channels")

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        light = Light(self._cycle(request), as_float(self.contrast), as_float(self.glow))
        light, done = light.resized(request.size), 0
        for block in self.model._blocks(request):
            times = torch.arange(done, done + block.shape[-4], device=block.device)
            yield light.applied(block, times % light.levels.shape[-1])
            done += block.shape[-4]

    def _cycle(self, request: Request) -> Tensor:
        """Return levels ``(*lead, t)`` to repeat, in which nothing is more frequent than it was."""
        levels = as_float(self.levels).expand(*request.lead, -1)
        frames, wanted = levels.shape[-1], request.frames if request.loop else None
        length = min(frames, wanted or frames)
        windows = torch.cat([levels, levels], -1).unfold(-1, length + 1, 1)
        # Begin anywhere that closes smoothly, and that holds no more than its part of the changes.
        activity = windows[..., 1:].square().mean(-1)
        costs = (windows[..., 0] - windows[..., -1]).abs()
        costs = costs + (activity > 1.01 * activity.mean(-1, keepdim=True))
        start = (costs + NOISE * uniform(costs.shape, costs, request.generator)).argmin(-1, True)
        times = torch.arange(wanted or frames, device=levels.device)
        if wanted and wanted > frames:  # a whole number of cycles, slowed to fill the loop
            times = times * (wanted // frames * frames) // wanted
        return levels.gather(-1, (start + times) % frames)


def in_steady_light(video: Tensor, light: Light) -> tuple[Tensor, Light]:
    """Return a clip without its changes of light, and those of the changes that can recur.

    A fade at either end is not one of them, and its darkest frames are dropped.
    """
    gains = light.gains()
    visible = (gains > MIN_GAIN).reshape(-1, gains.shape[-1]).all(0).nonzero().flatten().tolist()
    kept = slice(visible[0], visible[-1] + 1) if len(visible) > 1 else slice(None)
    strength = light.levels.abs().reshape(-1, gains.shape[-1]).amax(0).cpu()
    usual = (strength <= strength.median()).nonzero().flatten()
    examples = video[..., usual[:: -(-len(usual) // ENVELOPE_FRAMES)].tolist(), :, :, :].detach()
    low, high = (as_float(x) for x in examples.aminmax(dim=-4))
    resized = light.resized(video.shape[-2:])
    with edited_frames(video) as edit:
        # The usual frames come first, since the others borrow from them.
        for time in strength.argsort().tolist():
            frame = as_float(edit.frames[time])
            steady = resized.removed(frame, time)
            if strength[time] > max(NOISE, FLASH_RATIO * float(strength.median())):
                # Where a flash has clipped, or the frame is nearly black, nothing is left of it.
                nearest = as_float(edit.frames[int(usual[(usual - time).abs().argmin()])])
                lost = (frame > 1 - NOISE) | (gains[..., time, None, None, None] <= MIN_GAIN)
                steady = nearest.where(lost, steady.clamp(low, high))
            edit.replace(time, stored_as(steady, edit.frames[time].dtype))
    return edit.video[..., kept, :, :, :], light._replace(levels=_without_fades(light.levels))


def _without_fades(levels: Tensor) -> Tensor:
    """Set the levels to 0 before they first cross it, and after they last do, unless briefly."""
    crossed = pad(levels[..., 1:] * levels[..., :-1] <= 0, (1, 0)).cumsum(-1)
    for end in (crossed == 0, crossed == crossed[..., -1:]):
        levels = levels.masked_fill(end & (end.sum(-1, keepdim=True) >= MIN_FRAMES), 0)
    return levels

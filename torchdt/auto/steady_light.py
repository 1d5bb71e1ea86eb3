"""Taking the changes of light out of a clip, so that a method is fitted to a steady one."""

from torch import Tensor
from torch.nn.functional import pad

from torchdt.analysis.clip import Clip, FrameEditor
from torchdt.analysis.light import MIN_GAIN, Light
from torchdt.analysis.tracks import MIN_SECONDS, NOISE
from torchdt.ops.thumbnails import TYPICAL_FRAMES
from torchdt.tensors import as_float, stored_as

FLASH_RATIO = 3  # a level this many times the median one is a flash or a fade, not flicker


def in_steady_light(clip: Clip, light: Light) -> tuple[Clip, Light]:
    """Return a clip without its changes of light, and those of the changes that can recur.

    A fade at either end is not one of them, and its darkest frames are dropped.
    """
    video = clip.video
    gains = light.gains()
    visible = (gains > MIN_GAIN).reshape(-1, gains.shape[-1]).all(0).nonzero().flatten().tolist()
    kept = slice(visible[0], visible[-1] + 1) if len(visible) > 1 else slice(None)
    strength = light.levels.abs().reshape(-1, gains.shape[-1]).amax(0).cpu()
    usual = (strength <= strength.median()).nonzero().flatten()
    examples = video[..., usual[:: -(-len(usual) // TYPICAL_FRAMES)].tolist(), :, :, :].detach()
    low, high = (as_float(x) for x in examples.aminmax(dim=-4))
    resized = light.resized(video.shape[-2:])
    edit = FrameEditor(clip)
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
    steady_clip = clip.edited(edit.result().video[..., kept, :, :, :].contiguous())
    return steady_clip, light._replace(levels=_without_fades(light.levels, clip.stats.fps))


def _without_fades(levels: Tensor, fps: float) -> Tensor:
    """Set the levels to 0 before they first cross it, and after they last do, unless briefly."""
    crossed = pad(levels[..., 1:] * levels[..., :-1] <= 0, (1, 0)).cumsum(-1)
    for end in (crossed == 0, crossed == crossed[..., -1:]):
        levels = levels.masked_fill(end & (end.sum(-1, keepdim=True) >= MIN_SECONDS * fps), 0)
    return levels

"""Spreading known values smoothly into their surroundings."""

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from torchdt.tensors import divide


def spread(values: Tensor, known: Tensor, reach: int | None = None) -> Tensor:
    """Extend a video from its known pixels, by averaging down a pyramid and blending back up.

    Each frame is extended on its own; a frame with nothing known draws on its neighbours in time.

    Args:
        values: Shape ``(T, C, H, W)``.
        known: Boolean ``(T, 1, H, W)``.
        reach: Fade to zero about this many pixels, or frames, from what is known; by default never.
    """
    weight = known.to(values.dtype)
    frames = _pull_push(values * weight, weight, reach)
    seen = weight.amax((1, 2, 3))
    if seen.all():
        return frames
    # The same pyramid, with time in the place of the rows and every pixel as a channel.
    columns = frames.flatten(1).T[None, :, :, None]
    return _pull_push(columns, seen.view(1, 1, -1, 1), reach)[0, :, :, 0].T.reshape(frames.shape)


def _pull_push(weighted: Tensor, weight: Tensor, reach: int | None) -> Tensor:
    mean = divide(weighted, weight)
    if max(weight.shape[-2:]) == 1:
        return mean
    if reach is not None and reach <= 1:
        return weighted
    halves = (avg_pool2d(x, 2, ceil_mode=True) for x in (weighted, weight))
    coarse, support = halves
    # A coarse pixel is as good as known once a quarter of it is.
    trust = (4 * support).clamp_max(1)
    filled = _pull_push(divide(coarse, support) * trust, trust, reach and reach // 2)
    size = weight.shape[-2:]
    filled = interpolate(filled, scale_factor=2, mode="bilinear")[..., : size[0], : size[1]]
    return filled.lerp(mean, weight)

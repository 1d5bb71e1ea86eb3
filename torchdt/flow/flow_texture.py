"""Flow maps: a picture that moves along a steady flow (Neyret, 2003; Vlachos, 2010)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchdt._core.controls import Controls
from torchdt._core.limits import check_elements, check_frames
from torchdt._core.properties import Properties
from torchdt._core.request import Request
from torchdt._core.tracing import eager_only
from torchdt.checks import check_count, check_finite, check_mask, check_video
from torchdt.flow.advection import WAVES, Advection
from torchdt.flow.layers import GRID_SIDE
from torchdt.ops.flow import optical_flow, resized_flow
from torchdt.ops.sharpness import sharpest_frame
from torchdt.ops.thumbnails import reduced_size, thumbnails
from torchdt.randomness import uniform
from torchdt.tensors import as_float, full_precision
from torchdt.texture import Texture

MEASURED_PAIRS = 12  # of consecutive frames, evenly spaced, whose flows are averaged
# The default period grows with the picture, so that a cycle covers a similar part of it.
PIXELS_PER_FRAME = 20  # of the shorter side, for each frame of the period
MIN_PERIOD, MAX_PERIOD = 16, 60  # frames
WORKING_COPIES = 12  # of the picture, roughly, while it is split into layers
NO_DIRECTION = (
    "a still shows no motion, so it needs a direction: `arrow` or `drift` in synth, `arrow` in the "
    "fit command, or flow= in Python"
)


class FlowTexture(Texture):
    """One picture, whose detail moves along a steady flow while its shading stays in place.

    It brings water and clouds in a photograph to life, and makes an exact loop of a few frames of a
    river. :meth:`trainable` makes ``picture`` and ``flow`` parameters. Steering its speed or its
    drift changes the flow itself; the other controls need a model without a mask.

    Args:
        picture: Shape ``([B,] C, H, W)``.
        flow: The motion ``(x, y)`` of each pixel per frame, ``([B,] 2, H, W)``.
        mask: Where the picture moves, ``([B,] H, W)``, in [0, 1].
        period: The length of a cycle in frames. A loop rounds it, to hold whole cycles.
        lifetime: The periods for which each of the two copies travels, 1 or 2. They swap places
            halfway, so :meth:`fit` gives 2; with 1 the video repeats within a period.

    Example:
        >>> picture = dt.examples.water(1)
        >>> dt.FlowTexture.fit(picture, flow=(1.5, 0)).sample(32, loop=True).shape
        torch.Size([32, 3, 96, 128])

    References:
        Neyret (2003), Symposium on Computer Animation.

        Holynski, Curless, Seitz and Szeliski (2021), IEEE Conference on Computer Vision and Pattern
        Recognition. https://arxiv.org/abs/2011.15128
    """

    axes: ClassVar = {"picture": "C H W", "flow": "2 H W", "mask": "H W"}
    learnable = ("picture", "flow")

    picture: Tensor
    flow: Tensor
    mask: Tensor
    period: int
    lifetime: int = 1

    def __init__(
        self, picture: Tensor, flow: Tensor, mask: Tensor, period: int, lifetime: int = 1
    ) -> None:
        period = check_frames(check_count(period, "period", least=2))
        if check_count(lifetime, "lifetime") > 2:
            raise ValueError(f"lifetime must be 1 or 2, got {lifetime}")
        super().__init__(picture=picture, flow=flow, mask=mask, period=period, lifetime=lifetime)

    @classmethod
    @eager_only
    @full_precision()
    def fit(
        cls,
        video: Tensor,
        *,
        mask: Tensor | None = None,
        flow: Tensor | Sequence[float] | None = None,
        period: int | None = None,
    ) -> Self:
        """Animate a still, or the sharpest frame of a clip. Differentiable in it and in ``flow``.

        Args:
            video: Shape ``([B,] T, C, H, W)``.
            mask: Where to move, ``(H, W)``, boolean or in [0, 1]; by default everywhere.
            flow: In pixels per frame: ``(2, H, W)``, or one ``(x, y)`` pair. For a clip, the
                default is its mean optical flow.
            period: The length of a cycle in frames. A longer one repeats less often, but shows two
                copies further apart. The default grows with the picture, from 16 to 60.
        """
        check_video(video, finite=False)
        size, batch = video.shape[-2:], video.shape[:-4]
        copies = WORKING_COPIES * video[..., 0, :, :, :].numel()
        check_elements(copies, "the fit", "fit smaller frames")
        check_finite(video, "video")
        mask = torch.ones(size, device=video.device) if mask is None else check_mask(mask, video)
        picture = as_float(sharpest_frame(video, mask > 0))
        field = _measured_flow(video) if flow is None else _checked_flow(flow, picture)
        if period is None:
            period = min(max(min(size) // PIXELS_PER_FRAME, MIN_PERIOD), MAX_PERIOD)
        field, mask = field.expand(*batch, 2, *size), mask.to(picture).expand(*batch, *size)
        return cls(picture, field.clone(), mask.clone(), period, lifetime=2)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(self.picture.shape[-3:])

    def _get_properties(self) -> Properties:
        exact = frozenset({"speed", "drift"})
        return replace(super()._get_properties(), exact_controls=exact, mask=self.mask)

    def _steered_exactly(self, controls: Controls) -> "FlowTexture":
        batch = controls.batch_shape
        flow = self.flow
        if controls.speed is not None:
            flow = flow * controls.speed.to(flow)[..., None, None, None]
        if controls.drift is not None:
            flow = flow + controls.drift.to(flow)[..., None, None]
        picture, mask = self.picture.expand(*batch, -1, -1, -1), self.mask.expand(*batch, -1, -1)
        flow = flow.expand(*batch, -1, -1, -1)
        return FlowTexture(picture.clone(), flow.clone(), mask.clone(), self.period, self.lifetime)

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        frames, cycles = self.period, 1
        if request.loop and request.frames:
            frames, cycles = request.frames, max(1, round(request.frames / self.period))
        tensors = self.picture, self.flow, self.mask.unsqueeze(-3)
        picture, flow, mask = (as_float(x).reshape(-1, *x.shape[-3:]) for x in tensors)
        travel = self.lifetime * frames / cycles
        advection = self._cached(travel, lambda: Advection(picture, flow, mask, travel))
        draws = uniform((*request.lead, 2 * WAVES + 1), picture, request.generator)
        phases = advection.phases(draws.view(-1, len(picture), 2 * WAVES + 1))
        for time in count():
            frame = advection.frame(phases + time * cycles % frames / (self.lifetime * frames))
            yield frame.view(*request.lead, 1, *request.shape)


def _measured_flow(video: Tensor) -> Tensor:
    frames, size = video.shape[-4], video.shape[-2:]
    if frames == 1:
        raise ValueError(NO_DIRECTION)
    small = reduced_size(size, GRID_SIDE)
    if min(small) < 3:
        return as_float(video[..., 0, :1, :, :]) * 0
    starts = range(0, frames - 1, -(-(frames - 1) // MEASURED_PAIRS))
    pairs = [
        thumbnails(video[..., t : t + 2, :, :, :], small, grey=True, exact=True) for t in starts
    ]
    flows = optical_flow(torch.stack(pairs).flatten(0, -5)).view(len(pairs), -1, 2, *small)
    return resized_flow(flows.mean(0), size).view(*video.shape[:-4], 2, *size)


def _checked_flow(flow: Tensor | Sequence[float], picture: Tensor) -> Tensor:
    field = (2, *picture.shape[-2:])
    form = f"flow must be one (x, y) pair, or have shape {field}"
    try:
        if not isinstance(flow, Tensor):  # the pair may hold tensors that need gradients
            flow = torch.stack(
                [torch.as_tensor(x, dtype=picture.dtype, device=picture.device) for x in flow]
            )
    except (RuntimeError, TypeError, ValueError):
        raise TypeError(f"{form}; got {flow!r:.80}") from None
    if flow.shape not in ((2,), field, (*picture.shape[:-3], *field)):
        raise ValueError(f"{form}; got shape {tuple(flow.shape)}")
    flow = flow.to(picture)
    check_finite(flow, "flow")
    return flow.view(2, 1, 1) if flow.ndim == 1 else flow

"""The plain background of a moving hole, and the check of a collage against it."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchdt.metrics import foreign_colour
from torchdt.ops.flow import window_mean
from torchdt.ops.morphology import dilate
from torchdt.patches.fill.rim import RING
from torchdt.tensors import as_float, divide

FRINGE_WEIGHT = 0.01  # of a pixel beside the hole, which may still show the object
MAX_DEVIATION = 0.03  # of a static background in time, on values in [0, 1]
MAX_WRONG = 0.2  # fraction of a collage that may be foreign, or contradict the plate


class Plate:
    """Each pixel's mean over all the frames that show it: a clean plate.

    Args:
        frames: Each frame ``(C, H, W)`` with its hole ``(H, W)``.
        wanted: The pixels to measure, ``(H, W)``.
    """

    def __init__(self, frames: Iterable[tuple[Tensor, Tensor]], wanted: Tensor) -> None:
        sums = torch.zeros(())
        for frame, hole in frames:
            where = wanted.to(hole.device)
            weight = torch.where(dilate(hole, RING)[where], FRINGE_WEIGHT, 1) * ~hole[where]
            values = as_float(frame[:, where]).where(weight > 0, 0)
            sums = sums + weight * torch.stack([torch.ones_like(values), values, values.square()])
        moments = sums.new_zeros(3, *frame.shape).masked_scatter(where, sums)
        self.image = divide(moments[1], moments[0])
        """Shape ``(C, H, W)``."""
        weight, total, squares = moments.detach().cpu()
        self.seen = weight[0] > 0
        # A pixel that is seen briefly cannot show its variance, so that is pooled.
        scatter = (squares - divide(total.square(), weight)).amax(0, keepdim=True)
        pooled = (window_mean(x, 2 * RING + 1)[0] for x in (scatter, weight[:1]))
        self.deviation = divide(*pooled).clamp_min(0).sqrt()
        self.used = self.seen & (self.deviation < MAX_DEVIATION)
        """Where it fills the hole: at first, where the background is static."""

    def contradicts(self, fill: Tensor) -> Tensor:
        """Tell where a frame ``(C, H, W)`` is further from the plate than the background goes."""
        error = (fill - self.image.detach().cpu()).abs().amax(0)
        return self.seen & (error > 3 * self.deviation)


def fault_of(fill: Tensor, hole: Tensor, around: Tensor, plate: Plate | None) -> str | None:
    """Say what is wrong with a filled frame, given the pixels ``(N, C, M)`` around its hole."""
    if plate and plate.contradicts(fill)[hole].float().mean() > MAX_WRONG:
        return "differ from what other frames show there"
    if foreign_colour(fill[None, :, None, hole], around.unsqueeze(2)) > 10_000 * MAX_WRONG:
        return "have colours that its surroundings lack"
    return None

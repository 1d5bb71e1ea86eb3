"""A take as video of a stick figure."""

from collections.abc import Iterator

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from torchdt.checks import check_size
from torchdt.mocap.skeleton import Motion, check_motion

# The camera looks from this far around the vertical, and this far above the ground, in radians.
AROUND, ABOVE = 0.9, 0.25


def stick_figure(motion: Motion, size: tuple[int, int] = (256, 256)) -> Iterator[Tensor]:
    """Draw a take as grey frames ``(1, H, W)``, one by one, as ``write_video`` takes them.

    The camera follows the hips over a dotted ground.
    """
    check_motion(motion)
    return _draw(motion, check_size(size))


def _draw(motion: Motion, size: tuple[int, int]) -> Iterator[Tensor]:
    up = motion.up_axis()
    places = motion.positions().detach().float().cpu().roll(1 - up, -1)  # Y is up from here on
    figure = motion._figure()
    bones = [(motion.joints[k].parent, k) for k in set(figure) - set(motion._hips())]
    floor, top = places[:, figure, 1].min(), places[:, figure, 1].max()
    tall = float(top - floor) or 1
    around, above = torch.tensor([AROUND, ABOVE])
    right = torch.stack([around.cos(), torch.tensor(0.0), -around.sin()])
    down = torch.stack([around.sin() * above.sin(), -above.cos(), around.cos() * above.sin()])
    camera = torch.stack([right, down], 1) * (1.4 * min(size) / tall)
    middle = torch.tensor(size[::-1])
    spacing, dots = tall / 2, torch.cartesian_prod(*[torch.arange(-2.0, 3)] * 2)

    for pose in places:
        focus = torch.stack([pose[figure[0], 0], (floor + top) / 2, pose[figure[0], 2]])
        ground = (dots + (focus[::2] / spacing).round()) * spacing
        ground = torch.stack([ground[:, 0], floor.expand(len(dots)), ground[:, 1]], 1)
        image = Image.new("L", (2 * size[1], 2 * size[0]), 255)  # doubled, for smooth lines
        pen, joints = ImageDraw.Draw(image), ((pose - focus) @ camera + middle).tolist()
        for x, y in ((ground - focus) @ camera + middle).tolist():
            pen.ellipse((x - 3, y - 3, x + 3, y + 3), fill=160)
        for parent, child in bones:
            pen.line([*joints[parent], *joints[child]], fill=20, width=1 + min(size) // 64)
        yield torch.from_numpy(np.array(image.reduce(2))).unsqueeze(0) / 255

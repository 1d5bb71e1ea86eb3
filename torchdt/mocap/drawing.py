"""Rendering motion capture as a video of a stick figure."""

from collections.abc import Iterator

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from torchdt.checks import check_size
from torchdt.mocap.rotations import from_euler
from torchdt.mocap.skeleton import Motion, check_motion

CAMERA_AZIMUTH = 0.9  # radians about the vertical axis
CAMERA_ELEVATION = 0.25  # radians above the horizontal


def stick_figure(motion: Motion, size: tuple[int, int] = (256, 256)) -> Iterator[Tensor]:
    """Render a motion as an iterator of grey frames ``(1, H, W)``, which ``write_video`` accepts.

    The camera follows the hips over a dotted ground.
    """
    check_motion(motion)
    return _draw(motion, check_size(size))


def _draw(motion: Motion, size: tuple[int, int]) -> Iterator[Tensor]:
    up = motion.up_axis()
    positions = motion.positions().detach().float().cpu().roll(1 - up, -1)  # Y is up from here on
    body = motion._body_joints()
    bones = [(motion.joints[k].parent, k) for k in set(body) - set(motion._hips())]
    floor, top = positions[:, body, 1].min(), positions[:, body, 1].max()
    height = float(top - floor) or 1
    right, upward, _ = from_euler(torch.tensor([CAMERA_AZIMUTH, -CAMERA_ELEVATION]), (1, 0)).T
    camera = torch.stack([right, -upward], 1) * (1.4 * min(size) / height)
    middle = torch.tensor(size[::-1])
    spacing, dots = height / 2, torch.cartesian_prod(*[torch.arange(-2.0, 3)] * 2)

    for pose in positions:
        focus = torch.stack([pose[body[0], 0], (floor + top) / 2, pose[body[0], 2]])
        ground = (dots + (focus[::2] / spacing).round()) * spacing
        ground = torch.stack([ground[:, 0], floor.expand(len(dots)), ground[:, 1]], 1)
        image = Image.new("L", (2 * size[1], 2 * size[0]), 255)  # 2× size, for antialiasing
        pen, joints = ImageDraw.Draw(image), ((pose - focus) @ camera + middle).tolist()
        for x, y in ((ground - focus) @ camera + middle).tolist():
            pen.ellipse((x - 3, y - 3, x + 3, y + 3), fill=160)
        for parent, child in bones:
            pen.line([*joints[parent], *joints[child]], fill=20, width=1 + min(size) // 64)
        yield torch.from_numpy(np.array(image.reduce(2))).unsqueeze(0) / 255

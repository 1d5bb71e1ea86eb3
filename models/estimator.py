"""Train a network on a bank's clips, to tell the speed, the angle and the zoom of a texture.

The bank holds a patch model of each clip's first half. The network is evaluated on the second
halves, transformed in plain PyTorch, beside the answer that nothing has changed.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import affine_grid, grid_sample, smooth_l1_loss

import torchdt as dt
from models.data import load_clips
from models.training import parser_for, random_crop, report, session, train

FRAMES, SIDE = 4, 28  # of what the network sees
MAX_SPEED, MAX_ZOOM = 2.0, 1.5  # and their reciprocals are the least
SOURCE = 8, 60  # frames and side that hold any such view
BATCH_SIZE = 32
TEST_CLIPS = 60  # of each texture


class Estimator(nn.Module):
    """A small CNN on the differences of a clip in space and in time."""

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, stride in ((3 * (2 * FRAMES - 1), 1), (width, 2), (width, 2), (width, 1)):
            layers += [nn.Conv2d(inputs, width, 3, stride), nn.BatchNorm2d(width), nn.ReLU()]
        self.features = nn.Sequential(*layers)
        self.head = nn.Sequential(nn.Linear(width, 2 * width), nn.ReLU(), nn.Linear(2 * width, 4))

    def forward(self, videos: Tensor) -> Tensor:
        """Map ``(B, 4, 3, H, W)`` to ``(B, 4)``, in the form of :func:`encoded`."""
        deviation, mean = torch.std_mean(videos, (1, 3, 4), keepdim=True)
        videos = (videos - mean) / (deviation + 0.01)
        maps = self.features(torch.cat([videos, 2 * videos.diff(dim=1)], 1).flatten(1, 2))
        return self.head(maps.mean((2, 3)))


def drawn(count: int) -> dict[str, Tensor]:
    speed, angle, zoom = 2 * torch.rand(3, count) - 1
    return {"speed": MAX_SPEED**speed, "angle": 180 * angle, "zoom": MAX_ZOOM**zoom}


def encoded(speed: Tensor, angle: Tensor, zoom: Tensor) -> Tensor:
    """Return the factors' logarithms, and the doubled angle, since a half turn may not show."""
    turn = 2 * angle.deg2rad()
    return torch.stack([2 * speed.log(), 4 * zoom.log(), turn.cos(), turn.sin()], -1)


def transformed(videos: Tensor, speed: Tensor, angle: Tensor, zoom: Tensor) -> Tensor:
    """Resample ``(B, T, C, H, W)`` of the size ``SOURCE`` about its centre, without the library."""
    scale, maps = SIDE / SOURCE[1] / zoom, videos.new_zeros(len(videos), 3, 4)
    cos, sin = angle.deg2rad().cos() * scale, angle.deg2rad().sin() * scale
    maps[:, :2, :2] = torch.stack([cos, -sin, sin, cos], 1).view(-1, 2, 2)
    maps[:, 2, 2] = speed * FRAMES / SOURCE[0]
    grid = affine_grid(maps, [len(videos), 3, FRAMES, SIDE, SIDE], False)
    return grid_sample(videos.transpose(1, 2), grid, "bilinear", "border", False).transpose(1, 2)


def errors(found: Tensor, truth: Tensor) -> dict[str, Tensor]:
    """Return the median error of each control."""
    speed, zoom = ((found - truth)[:, :2] / found.new_tensor([2, 4])).abs().expm1().unbind(1)
    turn = torch.atan2(found[:, 3], found[:, 2]) - torch.atan2(truth[:, 3], truth[:, 2])
    angle = ((turn + math.pi) % math.tau - math.pi).abs().rad2deg() / 2
    return {"speed": speed.median(), "angle": angle.median(), "zoom": zoom.median()}


def main(flags: Sequence[str] | None = None) -> nn.Module:
    parser = parser_for(__doc__, steps=1500)
    parser.add_argument("clips", type=Path, nargs="*", help="textures; by default generated")
    arguments = parser.parse_args(flags)
    with session(arguments) as device:
        clips = load_clips(arguments.clips, (2 * SOURCE[0], SOURCE[1]))
        # Every third generated clip, since the others are those turned or reversed.
        halves = [x.tensor_split(2) for x in (clips if arguments.clips else clips[::3])]
        models = [dt.fit(first, "patch", layout="free") for first, _ in halves]
        bank = dt.TextureBank(models, 48, (64, 64)).to(device)

        def loss(network: nn.Module, step: int) -> Tensor:
            controls = {name: x.to(device) for name, x in drawn(BATCH_SIZE).items()}
            index = torch.randint(len(bank), (BATCH_SIZE,), device=device)
            videos = bank(index, FRAMES, (SIDE, SIDE), **controls)
            # Any resampling softens, so sharpness must not give the zoom away.
            soft = nn.functional.avg_pool3d(
                videos, (1, 3, 3), 1, (0, 1, 1), count_include_pad=False
            )
            videos = videos.lerp(soft, 0.7 * torch.rand_like(videos[:, :1, :1, :1, :1]))
            return smooth_l1_loss(network(videos), encoded(**controls), beta=0.2)

        network = Estimator().to(device)
        is_done = train(network, loss, arguments, "estimator", rate=5e-3)
        network.eval()
        if is_done:
            crops = [random_crop(x, *SOURCE) for _, x in halves for _ in range(TEST_CLIPS)]
            controls = drawn(len(crops))
            with torch.no_grad():
                found = network(transformed(torch.stack(crops), **controls).to(device)).cpu()
            truth, unchanged = encoded(**controls), torch.tensor([[0.0, 0, 1, 0]])
            report({"estimator": errors(found, truth), "no change": errors(unchanged, truth)})
    return network


if __name__ == "__main__":
    main()

"""Train a network that turns an AR sample, of any size, into a texture with the clip's shapes.

It is trained on the first two thirds of the clip, and evaluated on the last third.
"""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

import torchdt as dt
from models.training import parser_for, random_crop, report, session, train
from torchdt import metrics
from torchdt.io.networks import resnet_features
from torchdt.losses import FeatureLoss, PatchLoss

POOL_FRAMES = 96  # length of the AR sample that training crops are cut from
BATCH_SIZE = 4
CROP_FRAMES = 2
MAX_CROP_SIDE = 112  # pixels
STEP_WEIGHT = 3.0  # of the loss term that matches sharpness and motion


class Refiner(nn.Module):
    """A small residual U-Net, applied per frame. It pads circularly, since AR samples tile."""

    def __init__(self, widths: Sequence[int] = (24, 40, 56)) -> None:
        super().__init__()
        inputs = [3, *widths[:-1]]
        self.down = nn.ModuleList(_block(i, w, 2) for i, w in zip(inputs, widths, strict=True))
        self.up = nn.ModuleList(_block(w + i, i, 1) for i, w in pairwise(widths))
        self.out = nn.Conv2d(widths[0], 3 * 4, 3, padding=1, padding_mode="circular")
        nn.init.zeros_(self.out.weight)

    def forward(self, video: Tensor) -> Tensor:
        """Map ``(..., 3, H, W)`` to the same shape."""
        frames, (height, width) = video.flatten(0, -4), video.shape[-2:]
        levels = [(4 * frames - 2).contiguous(memory_format=torch.channels_last)]
        for block in self.down:
            levels.append(block(levels[-1]))
        x = levels.pop()
        for block in reversed(self.up):
            skip = levels.pop()
            x = block(torch.cat([interpolate(x, skip.shape[-2:], mode="bilinear"), skip], 1))
        change = nn.functional.pixel_shuffle(self.out(x), 2)[..., :height, :width]
        return (frames + change / 4).reshape(video.shape)


def _block(inputs: int, outputs: int, stride: int) -> nn.Module:
    def layer(inputs: int, stride: int) -> list[nn.Module]:
        convolution = nn.Conv2d(inputs, outputs, 3, stride, 1, padding_mode="circular")
        nn.init.kaiming_normal_(convolution.weight)
        return [convolution, nn.LeakyReLU(0.1)]

    return nn.Sequential(*layer(inputs, stride), *layer(outputs, 1))


def main(flags: Sequence[str] | None = None) -> nn.Module:
    parser = parser_for(__doc__, steps=1000)
    parser.add_argument("clip", type=Path, nargs="?", help="by default generated fire")
    parser.add_argument("--pixels-only", action="store_true", help="use no downloaded network")
    arguments = parser.parse_args(flags)
    with session(arguments) as device:
        clip = dt.read_video(arguments.clip, frames=250) if arguments.clip else dt.examples.fire()
        clip = clip.expand(-1, 3, -1, -1).to(device)
        if len(clip) < 6 or min(clip.shape[-2:]) < 48:
            raise ValueError(f"{arguments.clip} needs at least 6 frames, and 48 pixels per side")
        seen, unseen = clip.tensor_split([2 * len(clip) // 3])
        model, network = dt.ARTexture.fit(seen), Refiner().to(device)
        objective = Objective(model, seen, not arguments.pixels_only)
        if train(network, objective, arguments, "refiner", rate=1.5e-3):
            evaluate(network, model, seen, unseen, arguments.out, not arguments.pixels_only)
    return network


class Objective:
    """The distance of refined AR frames from the clip: in features, patches, detail and motion."""

    def __init__(self, model: dt.Texture, clip: Tensor, with_features: bool) -> None:
        self.clip, self.pool = clip, model.sample(POOL_FRAMES)
        self.side = min(MAX_CROP_SIDE, *clip.shape[-2:])
        self.log_steps, self.variance = _log_steps(clip), clip.var()
        self.terms: list[nn.Module] = [PatchLoss(samples=512)]
        if with_features:
            self.terms.append(FeatureLoss(directions=48, samples=1024))

    def __call__(self, refiner: nn.Module, step: int) -> Tensor:
        crops = refiner(
            torch.stack([random_crop(self.pool, CROP_FRAMES, self.side) for _ in range(BATCH_SIZE)])
        )
        excess = crops - crops.clamp(0, 1)
        crops = crops - excess.detach()  # clamp, with a straight-through gradient
        start = int(torch.randint(len(self.clip) - CROP_FRAMES + 1, ()))
        loss = excess.square().mean() / self.variance
        for term in self.terms:
            loss = loss + term(crops, self.clip[start : start + CROP_FRAMES])
        return loss + STEP_WEIGHT * (_log_steps(crops) - self.log_steps).square().sum()


def _log_steps(video: Tensor) -> Tensor:
    """Return the log RMS of the finite differences along time, height and width."""
    energies = torch.stack([video.diff(dim=dim).square().mean() for dim in (-4, -2, -1)])
    return (energies + 1e-8).log() / 2


@torch.no_grad()
def evaluate(
    network: nn.Module, model: dt.Texture, seen: Tensor, unseen: Tensor, out: Path, features: bool
) -> None:
    """Compare new samples, at a size not used in training, with the held-out frames."""
    height, width = unseen.shape[-2:]
    sample = model.sample(48, (height * 5 // 4, width * 5 // 4))
    refined = torch.cat([network(frames) for frames in sample.split(4)])
    names = ("resnet18", "resnet50") if features else ()
    networks = {name: resnet_features(name, str(sample.device)) for name in names}
    report(
        {
            label: {
                "sharpness": metrics.sharpness(video, unseen),
                "motion": metrics.motion(video, unseen),
                "patch": metrics.patch_distance(video, unseen),
                **{k: metrics.feature_distance(video, unseen, f) for k, f in networks.items()},
            }
            for label, video in (("AR", sample), ("refined", refined), ("training frames", seen))
        }
    )
    pair = torch.cat([sample, refined], -1)
    dt.write_video(out / "refined.mp4", pad(pair, (0, 0, 0, pair.shape[-2] % 2)), overwrite=True)


if __name__ == "__main__":
    main()

"""Train a network on synthetic composites alone, to segment fire or smoke in real clips.

It is evaluated on composites of clips that it never saw: every third foreground and background.
The baseline is frame differencing, with the threshold that is best on those same composites.
"""

from collections.abc import Sequence
from itertools import islice, pairwise
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits, interpolate
from torch.utils.data import default_collate

import torchdt as dt
from models.data import load_clips
from models.training import parser_for, random_crop, report, session, train
from torchdt.datasets import SyntheticComposites

FRAMES = 3  # that the network sees; it labels the middle one
SIDE = 64  # pixels; of a composite
BATCH_SIZE = 8
TEST_CLIPS = 200
THRESHOLDS = torch.logspace(-2.5, -0.5, 21)  # tried for frame differencing


class Segmenter(nn.Module):
    """A small U-Net on a frame and on its absolute differences from both neighbours."""

    def __init__(self, widths: Sequence[int] = (16, 24, 32, 48)) -> None:
        super().__init__()
        inputs = [3 * FRAMES, *widths[:-1]]
        strides = [1] + [2] * (len(widths) - 1)
        self.down = nn.ModuleList(map(_layer, inputs, widths, strides))
        self.up = nn.ModuleList(_layer(a + b, a, 1) for a, b in pairwise(widths))
        self.out = nn.Conv2d(widths[0], 1, 1)

    def forward(self, videos: Tensor) -> Tensor:
        """Map ``(B, 3, 3, H, W)`` to the logits ``(B, H, W)`` of the middle frame."""
        x = torch.cat([4 * videos[:, 1] - 2, 8 * videos.diff(dim=1).abs().flatten(1, 2)], 1)
        levels = [x := block(x) for block in self.down][:-1]
        for block, skip in zip(reversed(self.up), reversed(levels), strict=True):
            x = block(torch.cat([interpolate(x, skip.shape[-2:]), skip], 1))
        return self.out(x).squeeze(1)


def _layer(inputs: int, outputs: int, stride: int) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, 1, padding_mode="replicate")
    nn.init.kaiming_normal_(convolution.weight)
    return nn.Sequential(convolution, nn.LeakyReLU(0.1))


class Varied(Sequence[Tensor]):
    """Random crops of clips, at random brightness, so that neither gives the label away."""

    def __init__(self, clips: Sequence[Tensor]) -> None:
        self.clips = clips

    def __len__(self) -> int:
        return len(self.clips)

    def __getitem__(self, index: int) -> Tensor:  # type: ignore[override]
        return random_crop(self.clips[index], FRAMES, SIDE) * (1.2 * torch.rand(()) ** 0.5)


def composites(
    foregrounds: Sequence[Tensor], backgrounds: Sequence[Tensor], seed: int
) -> SyntheticComposites:
    """Lay new samples of the foregrounds over the backgrounds; one clip in five has none."""
    models = [dt.fit(clip, "videotexture") for clip in foregrounds]
    return SyntheticComposites(
        Varied(backgrounds), models, FRAMES, (SIDE, SIDE), scale=(0.4, 1.3), p=0.8, seed=seed
    )


def batch_of(dataset: SyntheticComposites, count: int) -> tuple[Tensor, Tensor]:
    videos, targets = default_collate(list(islice(dataset, count)))
    return videos, targets["mask"][:, 1] > 0


def iou(predicted: Tensor, truth: Tensor) -> Tensor:
    """Return the intersection over the union, pooled over all pixels."""
    return (predicted & truth).sum() / (predicted | truth).sum().clamp_min(1)


@torch.no_grad()
def evaluate(network: nn.Module, dataset: SyntheticComposites) -> dict[str, Tensor]:
    """Return the IoU of the network, and of frame differencing at its best threshold."""
    dataset.set_epoch(0)
    videos, truth = batch_of(dataset, TEST_CLIPS)
    device = next(network.parameters()).device
    predicted = torch.cat([network(part.to(device)).cpu() > 0 for part in videos.split(BATCH_SIZE)])
    change = avg_pool2d(videos.diff(dim=1).abs().mean((1, 2)), 5, 1, 2)
    baseline = torch.stack([iou(change > level, truth) for level in THRESHOLDS]).max()
    return {"segmenter": iou(predicted, truth), "frame differencing": baseline}


@torch.no_grad()
def outlined(network: nn.Module, clip: Tensor) -> Tensor:
    """Return the clip beside a copy that is tinted green where the network finds its class."""
    windows = clip.unfold(0, FRAMES, 1).movedim(-1, 1).to(next(network.parameters()).device)
    found = torch.cat([network(part).sigmoid().cpu() for part in windows.split(BATCH_SIZE)])
    frames, green = clip[1:-1], torch.tensor([0.0, 1, 0]).view(3, 1, 1)
    return torch.cat([frames, frames.lerp(green, 0.6 * found.unsqueeze(1))], -1)


def split(clips: list[Tensor], name: str) -> tuple[list[Tensor], list[Tensor]]:
    """Return the clips to train on, and every third one to test on."""
    if len(clips) < 3:
        raise ValueError(f"--{name} needs at least 3 clips, since every third is held out")
    return [clip for index, clip in enumerate(clips) if index % 3 != 2], clips[2::3]


def main(flags: Sequence[str] | None = None) -> nn.Module:
    parser = parser_for(__doc__, steps=800)
    for name, meaning in (
        ("foregrounds", "fire or smoke on black; by default generated fire"),
        ("backgrounds", "clips with neither; by default generated"),
        ("apply", "real clips to segment afterwards, into --out"),
    ):
        parser.add_argument(f"--{name}", type=Path, nargs="+", default=[], help=meaning)
    arguments = parser.parse_args(flags)
    with session(arguments) as device:
        given = arguments.foregrounds, arguments.backgrounds
        foregrounds, backgrounds = (load_clips(paths, (FRAMES, SIDE)) for paths in given)
        if not arguments.foregrounds:  # the generated clips are water, fire and flags, in threes
            foregrounds = foregrounds[3:6]
        if not arguments.backgrounds:
            backgrounds = backgrounds[:3] + backgrounds[6:]
        real = load_clips(arguments.apply, (FRAMES, 1)) if arguments.apply else []
        parts = split(foregrounds, "foregrounds"), split(backgrounds, "backgrounds")
        seen, unseen = (composites(*clips, arguments.seed) for clips in zip(*parts, strict=True))

        def loss(network: nn.Module, step: int) -> Tensor:
            seen.set_epoch(step)
            videos, truth = (x.to(device) for x in batch_of(seen, BATCH_SIZE))
            return binary_cross_entropy_with_logits(network(videos), truth.float())

        network = Segmenter().to(device)
        if train(network, loss, arguments, "segmenter", rate=4e-3):
            report({name: {"IoU": value} for name, value in evaluate(network, unseen).items()})
            for index, clip in enumerate(real):
                path = arguments.out / f"{index + 1}-{arguments.apply[index].stem}.webp"
                dt.write_video(path, outlined(network, clip), overwrite=True)
    return network


if __name__ == "__main__":
    main()

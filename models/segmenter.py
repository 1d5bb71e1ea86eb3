"""Train a network on synthetic composites alone, to segment fire or smoke in real clips.

It is evaluated on composites of generated clips that it never saw, beside frame differencing at the
threshold that is best on those. `benchmarks/fire.py` evaluates it on real fires.
"""

from argparse import Namespace
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits, interpolate

import torchdt as dt
from models.data import generated_clips, load_clips
from models.filming import filmed, varied_crops
from models.training import parser_for, report, session, train
from torchdt.ops.morphology import closed
from torchdt.transforms import Compositor

STEPS = 2500
FRAMES = 3  # that the network sees; it labels the middle one
SIDE = 64  # pixels; of a composite
BATCH_SIZE = 8
TEST_BATCHES = 25
THRESHOLDS = torch.logspace(-2.5, -0.5, 21)  # tried for frame differencing
CLOSING = 2  # pixels; people draw a line around a fire, with its gaps

# Returns a batch of videos, and the mask of their middle frames.
Batches = Callable[[], tuple[Tensor, Tensor]]


class Segmenter(nn.Module):
    """A small U-Net on a frame and on its larger absolute difference from a neighbour."""

    def __init__(self, widths: Sequence[int] = (16, 24, 32, 48)) -> None:
        super().__init__()
        inputs = [6, *widths[:-1]]
        strides = [1] + [2] * (len(widths) - 1)
        self.down = nn.ModuleList(map(_layer, inputs, widths, strides))
        self.up = nn.ModuleList(_layer(a + b, a, 1) for a, b in pairwise(widths))
        self.out = nn.Conv2d(widths[0], 1, 1)

    def forward(self, videos: Tensor) -> Tensor:
        """Map ``(B, 3, 3, H, W)`` to the logits ``(B, H, W)`` of the middle frame."""
        # Footage whose rate was converted repeats frames, so either difference may be zero.
        changes = videos.diff(dim=1).abs().amax(1) + 1e-4
        x = torch.cat([4 * videos[:, 1] - 2, 4 * changes.sqrt()], 1)
        x = x.contiguous(memory_format=torch.channels_last)
        levels = [x := block(x) for block in self.down][:-1]
        for block, skip in zip(reversed(self.up), reversed(levels), strict=True):
            x = block(torch.cat([interpolate(x, skip.shape[-2:]), skip], 1))
        return self.out(x).squeeze(1)


def _layer(inputs: int, outputs: int, stride: int) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
    layer = nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU())
    return layer if stride == 1 else layer.append(_layer(outputs, outputs, 1))


def composites(
    foregrounds: Sequence[Tensor],
    backgrounds: Sequence[Tensor],
    distractors: Sequence[Tensor],
    device: torch.device,
) -> Batches:
    """Lay the foregrounds over varied crops of the backgrounds, and film the result."""
    models, others = (
        [dt.fit(clip, "videotexture") for clip in clips] for clips in (foregrounds, distractors)
    )
    compositor = Compositor(models, objects=(0, 3), distractors=others, resolution=SIDE).to(device)

    def batch() -> tuple[Tensor, Tensor]:
        videos, target = compositor(varied_crops(backgrounds, BATCH_SIZE, FRAMES, SIDE).to(device))
        return filmed(videos), closed(target["mask"][:, 1] > 0, CLOSING)

    return batch


def loss_of(logits: Tensor, truth: Tensor) -> Tensor:
    """Return the cross-entropy plus each clip's Dice loss, in which a small flame counts fully."""
    found, truth = logits.sigmoid(), truth.float()
    dice = (2 * (found * truth).sum((1, 2)) + 4) / ((found + truth).sum((1, 2)) + 4)
    return 2 * binary_cross_entropy_with_logits(logits, truth) + 1 - dice.mean()


def learn(network: nn.Module, batches: Batches, arguments: Namespace) -> bool:
    """Train the network, leave it in eval mode, and tell whether to report its results."""

    def loss(network: nn.Module, step: int) -> Tensor:
        videos, truth = batches()
        return loss_of(network(videos), truth)

    is_done = train(network, loss, arguments, "segmenter", rate=6e-3)
    network.eval()
    return is_done


def iou(predicted: Tensor, truth: Tensor) -> Tensor:
    """Return the intersection over the union, pooled over all pixels."""
    return (predicted & truth).sum() / (predicted | truth).sum().clamp_min(1)


@torch.no_grad()
def evaluate(network: nn.Module, batches: Batches) -> dict[str, Tensor]:
    """Return the IoU of the network, and of frame differencing at its best threshold."""
    videos, truth = map(torch.cat, zip(*(batches() for _ in range(TEST_BATCHES)), strict=True))
    predicted = torch.cat([network(part) > 0 for part in videos.split(BATCH_SIZE)])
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


def generated(seed: int) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    """Return generated foregrounds, backgrounds and distractors."""
    clips = generated_clips(seed)  # water, fire and flags, in threes
    smoke = dt.examples.smoke(48, (96, 96), generator=torch.Generator().manual_seed(seed))
    return clips[3:6], clips[:3] + clips[6:], [smoke]


def main(flags: Sequence[str] | None = None) -> nn.Module:
    parser = parser_for(__doc__, steps=STEPS)
    for name, meaning in (
        ("foregrounds", "fire or smoke on black; by default generated fire"),
        ("backgrounds", "clips with neither; by default generated"),
        ("distractors", "clips on black that must not be marked; by default smoke, beside fire"),
        ("apply", "real clips to segment afterwards, into --out"),
    ):
        parser.add_argument(f"--{name}", type=Path, nargs="+", default=[], help=meaning)
    arguments = parser.parse_args(flags)
    with session(arguments) as device:
        given = arguments.foregrounds, arguments.backgrounds, arguments.distractors
        foregrounds, backgrounds, distractors = (
            load_clips(paths, (FRAMES, SIDE // 2)) if paths else default
            for paths, default in zip(given, generated(0), strict=True)
        )
        is_grey = [float(clip.std(1).mean()) < 0.02 * float(clip.mean()) for clip in foregrounds]
        if any(is_grey) and not arguments.distractors:
            distractors = []  # smoke is what it must mark
        real = load_clips(arguments.apply, (FRAMES, 1)) if arguments.apply else []
        batches = composites(foregrounds, backgrounds, distractors, device)
        network = Segmenter().to(device)
        if learn(network, batches, arguments):
            scores = evaluate(network, composites(*generated(1), device))
            report({name: {"IoU": value} for name, value in scores.items()})
            for index, clip in enumerate(real):
                path = arguments.out / f"{index + 1}-{arguments.apply[index].stem}.webp"
                dt.write_video(path, outlined(network, clip), overwrite=True)
    return network


if __name__ == "__main__":
    main()

"""Train a recogniser on soft LBP-TOP from a few grey crops, with and without synthetic clips.

Each clip is a class. The network is trained on crops from the first half of each clip, and tested
on the second half. The baseline is a nearest-neighbour classifier on hard LBP-TOP.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torchdt as dt
from models.data import load_clips
from models.training import parser_for, random_crop, report, session, train
from torchdt.datasets import SyntheticClips
from torchdt.functional import chi_square, lbp_top_histogram

CROP_FRAMES = 6
CROP_SIDE = 24  # pixels
BATCH_SIZE = 12
TRAIN_CROPS = 8  # per class
TEST_CROPS = 40  # per class
UNIFORM_BINS = 59  # in a histogram of uniform LBP codes with 8 neighbours


class Recogniser(nn.Module):
    """Learned filters, their soft LBP-TOP histograms, and a linear classifier."""

    def __init__(self, classes: int, filters: int = 3) -> None:
        super().__init__()
        self.filters = nn.Sequential(nn.Conv3d(1, 8, 3), nn.GELU(), nn.Conv3d(8, filters, 1))
        self.patterns = dt.SoftLBPTop(mapping="uniform")
        self.classifier = nn.Linear(3 * (filters + 1) * UNIFORM_BINS, classes)

    def forward(self, videos: Tensor) -> Tensor:
        """Map grey ``(B, T, 1, H, W)`` to logits."""
        maps = self.filters(4 * videos.transpose(1, 2) - 2).transpose(1, 2)
        histograms = self.patterns(torch.cat([videos[:, 1:-1, :, 1:-1, 1:-1], maps], 2))
        return self.classifier((UNIFORM_BINS * histograms.flatten(1) + 1e-4).sqrt() - 1)


def crops_of(clips: Sequence[Tensor], count: int) -> tuple[Tensor, Tensor]:
    crops = torch.stack(
        [random_crop(clip, CROP_FRAMES, CROP_SIDE) for clip in clips for _ in range(count)]
    )
    return crops, torch.arange(len(clips), device=crops.device).repeat_interleave(count)


def nearest_neighbour(known: Tensor, labels: Tensor, queries: Tensor) -> Tensor:
    """Classify by the χ² distance between hard uniform LBP-TOP histograms."""
    a, b = (lbp_top_histogram(x, mapping="uniform").flatten(1) for x in (queries, known))
    return labels[torch.stack([chi_square(histogram, b).argmin() for histogram in a])]


def main(flags: Sequence[str] | None = None) -> nn.Module:
    parser = parser_for(__doc__, steps=400)
    parser.add_argument("clips", type=Path, nargs="*", help="one per class; by default generated")
    arguments = parser.parse_args(flags)
    with session(arguments) as device:
        clips = load_clips(arguments.clips, (2 * CROP_FRAMES, CROP_SIDE))
        halves = [clip.mean(1, keepdim=True).to(device).tensor_split(2) for clip in clips]
        known, labels = crops_of([half[0] for half in halves], TRAIN_CROPS)
        queries, truth = crops_of([half[1] for half in halves], TEST_CROPS)
        models = [dt.ARTexture.fit(crop) for crop in known]
        synthetic = SyntheticClips(
            models, CROP_FRAMES, labels=labels.tolist(), length=BATCH_SIZE // 2
        )

        def loss(network: nn.Module, step: int, augment: bool) -> Tensor:
            synthetic.set_epoch(step)
            pairs = list(synthetic) if augment else []
            pairs += [
                (known[i], labels[i]) for i in torch.randperm(len(known))[len(pairs) : BATCH_SIZE]
            ]
            videos, classes = zip(*pairs, strict=True)
            targets = torch.tensor(classes, device=device)
            return cross_entropy(network(torch.stack(videos)), targets, label_smoothing=0.1)

        networks, predictions = nn.ModuleDict(), {}
        for name, augment in (("real", False), ("real_and_synthetic", True)):
            torch.manual_seed(arguments.seed)
            networks[name] = network = Recogniser(len(clips)).to(device)
            if train(network, partial(loss, augment=augment), arguments, name, rate=1e-2):
                with torch.no_grad():
                    predictions[f"soft LBP-TOP, {name.replace('_', ' ')}"] = network(
                        queries
                    ).argmax(1)
        if len(predictions) == 2:
            predictions["hard LBP-TOP, nearest neighbour"] = nearest_neighbour(
                known, labels, queries
            )
            report(
                {
                    k: {"accuracy": (predicted == truth).float().mean()}
                    for k, predicted in predictions.items()
                }
            )
    return networks


if __name__ == "__main__":
    main()

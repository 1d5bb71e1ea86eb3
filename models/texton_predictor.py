"""Train a network that gives an AR model from four frames, through the Bures loss.

It reports on every third clip, which it does not train on, beside a direct fit to those frames.
"""

from collections.abc import Callable, Sequence
from copy import deepcopy
from pathlib import Path

import torch
from torch import Tensor, nn

import torchdt as dt
from models.data import load_clips
from models.training import parser_for, random_crop, report, session, train
from torchdt import metrics
from torchdt.functional import periodic_component, sqrtm
from torchdt.losses import BuresLoss

# The network sees FEW frames, and its model is held to the LONG run that begins with them.
FEW, LONG, SIDE, BATCH = 4, 24, 32, 4
# The widths of the blurs over frequency that it chooses among, in bins.
WIDTHS = (0.3, 0.8, 2.0, 5.0)
TINY = 1e-10


class TextonPredictor(nn.Module):
    """A few frames give a noisy spectrum. This learns how to smooth and correct it, bin by bin."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        count = len(WIDTHS)
        self.layers = nn.Sequential(
            nn.Conv2d(2 * count + 2, width, 3, padding=1, padding_mode="circular"),
            nn.GELU(),
            nn.Conv2d(width, width, 3, padding=1, padding_mode="circular"),
            nn.GELU(),
            last := nn.Conv2d(width, 2 * count + 2, 1, bias=False),
        )
        nn.init.zeros_(last.weight)

    def forward(self, frames: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Map ``(B, T, C, H, W)`` to the arguments of a batch of ``ARTexture``."""
        mean, size = frames.mean((1, 3, 4)), frames.shape[-2:]
        x = torch.fft.fft2(periodic_component(frames - mean[:, None, :, None, None]), norm="ortho")
        covariances = _blurs((x.unsqueeze(3) * x.unsqueeze(2).conj()).mean(1))  # (B, K, C, C, H, W)
        powers = covariances.diagonal(0, 2, 3).real.sum(-1).clamp_min(TINY)
        pairs = (x[:, 1:].abs().square() + x[:, :-1].abs().square()).sum(2).mean(1) / 2
        cross = (x[:, 1:] * x[:, :-1].conj()).sum(2).mean(1)
        coherences = _blurs(cross) / (_blurs(pairs) + TINY)

        down, across = (torch.fft.fftfreq(n, device=x.device).abs() for n in size)
        places = torch.stack(torch.meshgrid(down, across, indexing="ij")).expand(len(x), -1, -1, -1)
        levels = (powers / powers.mean((1, 2, 3), keepdim=True)).log() / 4
        outputs = self.layers(torch.cat([levels, coherences.abs(), 4 * places], 1))
        of_power, of_motion, gain, memory = outputs.split([len(WIDTHS)] * 2 + [1, 1], 1)

        covariance = (covariances * (of_power.softmax(1) * gain.exp())[:, :, None, None]).sum(1)
        colouring = sqrtm(covariance.permute(0, 3, 4, 1, 2)).permute(0, 3, 4, 1, 2)
        coherence = (coherences * of_motion.softmax(1)).sum(1, keepdim=True)
        # The free form whose transition is that coherence, for all channels alike.
        free = coherence * (1.001 - coherence.abs().square().clamp_max(1)).rsqrt() * memory.exp()
        dynamics = free.unsqueeze(1) * torch.eye(mean.shape[1], device=x.device)[..., None, None]
        kernels = [torch.fft.ifft2(part, norm="ortho").real for part in (colouring, dynamics)]
        return mean, kernels[0], kernels[1]


def _blurs(spectra: Tensor) -> Tensor:
    """Blur ``(B, ..., H, W)`` by each of the widths, on a new second axis."""

    def circulants(length: int) -> Tensor:
        index = torch.arange(length, device=spectra.device)
        gaps = (index.unsqueeze(1) - index + length // 2) % length - length // 2
        return torch.stack([(-((gaps / w) ** 2) / 2).softmax(1) for w in WIDTHS]).to(spectra.dtype)

    down, across = map(circulants, spectra.shape[-2:])
    return (down @ spectra.unsqueeze(-3) @ across).movedim(-3, 1)


def runs_from(clips: Sequence[Tensor], count: int) -> Tensor:
    chosen = torch.randint(len(clips), (count,)).tolist()
    return torch.stack([random_crop(clips[index], LONG, SIDE) for index in chosen])


def relative_loss(model: dt.Texture, runs: Tensor) -> Tensor:
    """Return the Bures loss of samples, over the variance of the runs that they stand for."""
    losses = BuresLoss((8, 8, 8), reduction="none")(model.sample(LONG), runs)
    return losses / (runs.var((1, 3, 4)).mean(1) + 1e-4)


def main(flags: Sequence[str] | None = None) -> nn.Module:
    parser = parser_for(__doc__, steps=400)
    parser.add_argument("clips", type=Path, nargs="*", help="three or more; by default generated")
    arguments = parser.parse_args(flags)
    with session(arguments) as device:
        clips = [clip.to(device) for clip in load_clips(arguments.clips, (LONG, SIDE))]
        if len(clips) < 3:
            raise ValueError("give three or more clips, so that one can be left out")
        seen, unseen = [c for index, c in enumerate(clips) if index % 3 != 2], clips[2::3]
        network = TextonPredictor().to(device)
        untrained = deepcopy(network)

        def loss(network: nn.Module, step: int) -> Tensor:
            runs = runs_from(seen, BATCH)
            return relative_loss(dt.ARTexture(*network(runs[:, :FEW])), runs).mean()

        if train(network, loss, arguments, "texton_predictor", rate=3e-3):
            runs = runs_from(unseen, min(96, arguments.steps))
            rivals: dict[str, Callable[[Tensor], dt.Texture]] = {
                "direct fit": dt.ARTexture.fit,
                "untrained: an even mix of the blurs": lambda few: dt.ARTexture(*untrained(few)),
                "predictor": lambda few: dt.ARTexture(*network(few)),
                "direct fit to the whole run": lambda few: dt.ARTexture.fit(runs),
            }
            with torch.no_grad():
                report({name: scores(fit(runs[:, :FEW]), runs) for name, fit in rivals.items()})
    return network


def scores(model: dt.Texture, runs: Tensor) -> dict[str, Tensor]:
    video = model.sample(LONG)
    return {
        "mean Bures loss": relative_loss(model, runs).mean(),
        "median sharpness": metrics.sharpness(video, runs).median(),
        "median motion": metrics.motion(video, runs).median(),
    }


if __name__ == "__main__":
    main()

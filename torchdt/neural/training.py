"""Training a decoder, on pairs of frames, with the public losses."""

from collections.abc import Callable
from itertools import cycle
from typing import Any

import torch
from torch import Generator, Tensor

from torchdt.losses import FeatureLoss, PatchLoss

STEPS = 1200
SIDE = 112  # pixels; of the frames that are trained on, and the most of the texton's kernels
MIN_SIDE = 32  # pixels of a clip; the features of a smaller one see mostly its border
RATE = 0.1  # of Adam at its peak, on weights of unit variance
WARM_UP = 0.05  # fraction of the steps
COVARIANCE_WEIGHT, GRAIN_WEIGHT, PATCH_WEIGHT = 5.0, 2.0, 0.3
# A crop may hold more or less detail than the clip does, but that detail must move as fast.
DETAIL_WEIGHT, MOTION_WEIGHT = 12.0, 50.0
MOMENTUM = 0.7  # with which errors are averaged over steps, since one sample is only a small crop
SEGMENT_FRAMES = 8  # of the clip, whose patches one step compares

Loss = Callable[[Tensor, Tensor], Tensor]


def default_loss(clip: Tensor, generator: Generator | None) -> Loss:
    """Compare two networks' features, patches, and the strength of detail and motion."""
    options: dict[str, Any] = {"directions": 32, "layout": "TCHW"}
    options |= {"covariance": COVARIANCE_WEIGHT, "momentum": MOMENTUM}
    shapes = FeatureLoss("vgg16", samples=1024, **options)
    grain = FeatureLoss("resnet18", samples=512, **options)  # which VGG-16 hardly notices
    patches = PatchLoss(samples=384, layout="TCHW")
    colours, steps = clip[:, :3], _log_steps(clip)  # the networks take no alpha
    segments = cycle(clip.tensor_split(max(1, len(clip) // SEGMENT_FRAMES)))

    def loss(sample: Tensor, _: Tensor) -> Tensor:
        errors = _log_steps(sample) - steps
        return (
            shapes(sample[:, :3], colours, generator=generator)
            + GRAIN_WEIGHT * grain(sample[:, :3], colours, generator=generator)
            + PATCH_WEIGHT * patches(sample, next(segments), generator=generator)
            + DETAIL_WEIGHT * errors[1:].square().sum()
            + MOTION_WEIGHT * (errors[0] - errors[1:].mean()).square()
        )

    return loss


def _log_steps(video: Tensor) -> Tensor:
    """Return the log RMS of the differences along time, height and width."""
    energies = torch.stack([video.diff(dim=dim).square().mean() for dim in (0, 2, 3)])
    return (energies + 1e-8).log() / 2


def trained(
    weights: Tensor,
    objective: Callable[[Tensor], Tensor],
    steps: int,
    report: Callable[[int], object],
) -> Tensor:
    """Return weights that minimise an objective, which draws new noise in each call."""
    weights = weights.clone().requires_grad_()
    optimiser = torch.optim.Adam([weights], betas=(0.9, 0.98))
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = RATE * min((step + 1) / steps / WARM_UP, 1 - step / steps)
        (gradient,) = torch.autograd.grad(objective(weights), weights)
        weights.grad = gradient / (gradient.norm() + 1e-30)  # so that no outlier dominates
        optimiser.step()
        report(step + 1)
    if not weights.isfinite().all():
        raise ValueError("loss, or its gradient, is NaN or infinite")
    return weights.detach()

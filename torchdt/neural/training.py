"""Training a decoder, on pairs of frames, with the public losses."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchdt.losses import FeatureLoss, PatchLoss

STEPS = 1500
SIDE = 112  # pixels; of the frames that are trained on, and the most of the texton's kernels
MIN_SIDE = 32  # pixels of a clip; the features of a smaller one see mostly its border
RATE = 0.1  # of Adam at its peak, on weights of unit variance
WARM_UP = 0.05  # fraction of the steps
COVARIANCE_WEIGHT, PATCH_WEIGHT, STEP_WEIGHT = 5.0, 0.3, 3.0

Loss = Callable[[Tensor, Tensor], Tensor]


def default_loss(clip: Tensor, generator: Generator | None) -> Loss:
    """Compare VGG-16's features, patches, and the strength of detail and motion with a clip's."""
    features = FeatureLoss(
        "vgg16", directions=48, samples=1536, covariance=COVARIANCE_WEIGHT, layout="TCHW"
    )
    patches, wanted = PatchLoss(samples=384, layout="TCHW"), _log_steps(clip)
    colours = clip[:, :3]  # without any alpha

    def loss(sample: Tensor, target: Tensor) -> Tensor:
        return (
            features(sample[:, :3], colours, generator=generator)
            + PATCH_WEIGHT * patches(sample, target, generator=generator)
            + STEP_WEIGHT * (_log_steps(sample) - wanted).square().sum()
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

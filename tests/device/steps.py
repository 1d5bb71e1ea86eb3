"""What a training step may hold. Each entry makes a function of one tensor, and gives its shape."""

from functools import partial

import torch

import torchdt as dt
from tests.support import METHODS, water
from tests.test_bank import all_controls
from torchdt import losses


def clip(device, seed=0):
    return water(40, (24, 32), seed).to(device)


def of_bank(device):
    bank = dt.TextureBank([dt.ARTexture.fit(clip(device, k)) for k in (0, 1)], 8)
    controls = {name: x.to(device) for name, x in all_controls().items()}
    batch = partial(bank, torch.arange(2).to(device), 4, (16, 20), **controls)
    return lambda offset: batch(offset=offset), (2, 3)


def of_sample(method, device):
    model = dt.fit(clip(device), method)
    if not model._properties.accepts_noise:
        return lambda gain: gain * model.sample(20, n=2), ()
    return lambda noise: model.sample(4, noise=noise), model.noise_shape(4)


def of_loss(name, device):
    networks = [torch.nn.Conv2d(3, 4, 3).to(device)] * (name == "FeatureLoss")
    loss, target = getattr(losses, name)(*networks), clip(device)[:8]

    def gradient(video):
        video = video.detach().requires_grad_()
        return torch.autograd.grad(loss(video, target), video)[0] * video.numel()

    return gradient, target.shape


STEPS = {
    "bank": of_bank,
    **{method: partial(of_sample, method) for method in METHODS},
    **{name: partial(of_loss, name) for name in losses.__all__},
}

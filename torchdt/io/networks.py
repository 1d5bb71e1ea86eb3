"""Pretrained features, for the feature distance and the feature loss."""

from collections.abc import Callable
from functools import cache

import torch
from safetensors import safe_open
from safetensors.torch import load_file
from torch import Tensor
from torch.nn.functional import conv2d, max_pool2d

from torchdt.checks import check_choice

IMAGENET_MEAN = [0.485, 0.456, 0.406]
IMAGENET_STD = [0.229, 0.224, 0.225]


@cache
def resnet_features(name: str = "resnet18", device: str = "cpu") -> Callable[[Tensor], Tensor]:
    """Return a pretrained ResNet up to ``layer2``, for use with ``metrics.feature_distance``.

    It maps grey or RGB images in [0, 1] to feature maps. It needs the ``features`` extra, and
    downloads the weights ``timm/NAME.a1_in1k`` from Hugging Face once.

    Args:
        name: A torchvision ResNet, such as ``"resnet18"`` or ``"resnet50"``.
        device: Where the network runs.
    """
    layers = resnet_layers(name, device)
    return lambda images: layers(images)[-1]


@cache
def resnet_layers(name: str, device: str) -> Callable[[Tensor], list[Tensor]]:
    """Like :func:`resnet_features`, but give the maps after both ``layer1`` and ``layer2``."""
    check_choice(name, "name", ("resnet18", "resnet34", "resnet50", "resnet101", "resnet152"))
    from torchvision.models import get_model  # slow to import
    from torchvision.transforms.v2.functional import normalize

    with torch.inference_mode(False), torch.random.fork_rng([]):
        network = get_model(name)
        network.load_state_dict(load_file(downloaded_weights(name)))
        trunk = torch.nn.Sequential(*list(network.children())[:6]).eval().requires_grad_(False)
        trunk.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    first, second = trunk[:5], trunk[5]

    def layers(images: Tensor) -> list[Tensor]:
        maps = first(normalize(images.float().expand(-1, 3, -1, -1), IMAGENET_MEAN, IMAGENET_STD))
        return [maps, second(maps)]

    return layers


@cache
def vgg_layers(name: str, device: str) -> Callable[[Tensor], list[Tensor]]:
    """Return the pixels, and the first ReLU of each of VGG-16's first three blocks."""
    from torchvision.transforms.v2.functional import normalize  # slow to import

    with torch.inference_mode(False), safe_open(downloaded_weights(name), "pt") as file:
        weights = [
            [file.get_tensor(f"features.{index}.{part}").to(device) for part in ("weight", "bias")]
            for index in (0, 2, 5, 7, 10)
        ]

    def layers(images: Tensor) -> list[Tensor]:
        x = normalize(images.float().expand(-1, 3, -1, -1), IMAGENET_MEAN, IMAGENET_STD)
        maps, x = [x], x.contiguous(memory_format=torch.channels_last)
        for index, (weight, bias) in enumerate(weights):
            x = conv2d(x, weight, bias, padding=1).relu_()
            if index % 2:
                x = max_pool2d(x, 2, ceil_mode=True)
            else:
                maps.append(x)
        return maps

    return layers


def downloaded_weights(name: str) -> str:
    """Return the path of the weights of a ResNet, or of VGG-16."""
    try:
        from huggingface_hub import hf_hub_download
    except ImportError as error:
        raise ValueError(
            'pretrained features need the `features` extra: run `pip install ".[features]"` in '
            "the clone"
        ) from error
    recipe = "tv" if name == "vgg16" else "a1"
    try:
        return hf_hub_download(f"timm/{name}.{recipe}_in1k", "model.safetensors")
    except Exception as error:  # its HTTP library varies, and has errors of its own for a proxy
        raise OSError(f"cannot download the weights of {name}: {error}") from error

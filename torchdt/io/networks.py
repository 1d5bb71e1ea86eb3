"""Pretrained features, for the feature distance."""

from collections.abc import Callable
from functools import cache

import torch
from safetensors.torch import load_file
from torch import Tensor
from torchvision.models import get_model
from torchvision.transforms.v2.functional import normalize

IMAGENET = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]


@cache
def resnet_features(name: str = "resnet18", device: str = "cpu") -> Callable[[Tensor], Tensor]:
    """Return a ResNet up to ``layer2``, on images in [0, 1]. Its weights come from Hugging Face."""
    try:
        from huggingface_hub import hf_hub_download
    except ImportError as error:
        raise ValueError('the feature distance needs `pip install ".[features]"`') from error
    network = get_model(name)
    network.load_state_dict(load_file(hf_hub_download(f"timm/{name}.a1_in1k", "model.safetensors")))
    trunk = torch.nn.Sequential(*list(network.children())[:6]).eval().requires_grad_(False)
    trunk.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    return lambda images: trunk(normalize(images.expand(-1, 3, -1, -1), *IMAGENET))

"""Dynamic textures in PyTorch: video of any length and size from a short clip."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdt import examples as examples
    from torchdt import functional as functional
    from torchdt import metrics as metrics
    from torchdt.gaussian.ar import ARTexture as ARTexture
    from torchdt.io.models import load as load
    from torchdt.io.models import save as save
    from torchdt.io.read import read_video as read_video
    from torchdt.io.write import write_video as write_video
    from torchdt.methods import fit as fit
    from torchdt.texture import Texture as Texture

# Names load on first use, so that `torchdt --help` answers without importing PyTorch.
_MODULES = ("examples", "functional", "metrics")
_HOMES = {
    "ARTexture": "gaussian.ar",
    "Texture": "texture",
    "fit": "methods",
    "load": "io.models",
    "read_video": "io.read",
    "save": "io.models",
    "write_video": "io.write",
}

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"torchdt.{name}")
    if name in _HOMES:
        return getattr(import_module(f"torchdt.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchdt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

"""Dynamic textures in PyTorch: video of any length and size from a short clip."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdt import datasets as datasets
    from torchdt import examples as examples
    from torchdt import functional as functional
    from torchdt import latent as latent
    from torchdt import losses as losses
    from torchdt import metrics as metrics
    from torchdt import mocap as mocap
    from torchdt import plot as plot
    from torchdt import transforms as transforms
    from torchdt.between.synthesis import Inbetweener as Inbetweener
    from torchdt.between.synthesis import inbetween as inbetween
    from torchdt.gaussian.ar import ARTexture as ARTexture
    from torchdt.gaussian.mixing import mix as mix
    from torchdt.gaussian.mixing import ot_distance as ot_distance
    from torchdt.gaussian.morphing import morph as morph
    from torchdt.gaussian.spot import SpotNoise as SpotNoise
    from torchdt.io.bvh import read_bvh as read_bvh
    from torchdt.io.bvh import write_bvh as write_bvh
    from torchdt.io.models import load as load
    from torchdt.io.models import save as save
    from torchdt.io.read import read_video as read_video
    from torchdt.io.write import write_video as write_video
    from torchdt.latent.model import LatentTexture as LatentTexture
    from torchdt.latent.textures import LDSTexture as LDSTexture
    from torchdt.latent.textures import LLETexture as LLETexture
    from torchdt.latent.textures import MPPCATexture as MPPCATexture
    from torchdt.lbp.soft import SoftLBP as SoftLBP
    from torchdt.lbp.soft import SoftLBPTop as SoftLBPTop
    from torchdt.methods import fit as fit
    from torchdt.patches.completion import complete as complete
    from torchdt.patches.quilt import Quilt as Quilt
    from torchdt.patches.video_texture import VideoTexture as VideoTexture
    from torchdt.scaling import Rescaled as Rescaled
    from torchdt.texture import Texture as Texture

# Names load on first use, so that `torchdt --help` answers without importing PyTorch.
_MODULES = (
    "datasets",
    "examples",
    "functional",
    "latent",
    "losses",
    "metrics",
    "mocap",
    "plot",
    "transforms",
)
_HOMES = {
    "ARTexture": "gaussian.ar",
    "Inbetweener": "between.synthesis",
    "LDSTexture": "latent.textures",
    "LLETexture": "latent.textures",
    "LatentTexture": "latent.model",
    "MPPCATexture": "latent.textures",
    "Quilt": "patches.quilt",
    "Rescaled": "scaling",
    "SoftLBP": "lbp.soft",
    "SoftLBPTop": "lbp.soft",
    "SpotNoise": "gaussian.spot",
    "Texture": "texture",
    "VideoTexture": "patches.video_texture",
    "complete": "patches.completion",
    "fit": "methods",
    "inbetween": "between.synthesis",
    "load": "io.models",
    "mix": "gaussian.mixing",
    "morph": "gaussian.morphing",
    "ot_distance": "gaussian.mixing",
    "read_bvh": "io.bvh",
    "read_video": "io.read",
    "save": "io.models",
    "write_bvh": "io.bvh",
    "write_video": "io.write",
}

# `plot` needs an extra, so a star import leaves it out.
__all__ = [name for name in (*_HOMES, *_MODULES) if name != "plot"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"torchdt.{name}")
    if name in _HOMES:
        return getattr(import_module(f"torchdt.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchdt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

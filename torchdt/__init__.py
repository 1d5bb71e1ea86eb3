"""Dynamic textures in PyTorch: video of any length and size from a short clip."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchdt.registry import REGISTRY as _REGISTRY

if TYPE_CHECKING:
    from torchdt import datasets as datasets
    from torchdt import examples as examples
    from torchdt import functional as functional
    from torchdt import latent as latent
    from torchdt import losses as losses
    from torchdt import metrics as metrics
    from torchdt import migrations as migrations
    from torchdt import mocap as mocap
    from torchdt import plot as plot
    from torchdt import transforms as transforms
    from torchdt import workflows as workflows
    from torchdt._core.stacking import stack as stack
    from torchdt.analysis.camera import stabilise as stabilise
    from torchdt.auto.fitting import fit as fit
    from torchdt.bank import TextureBank as TextureBank
    from torchdt.between.synthesis import Inbetweener as Inbetweener
    from torchdt.between.synthesis import inbetween as inbetween
    from torchdt.exporting import export_onnx as export_onnx
    from torchdt.gaussian.clustering import cluster as cluster
    from torchdt.gaussian.clustering import ot_distances as ot_distances
    from torchdt.gaussian.mixing import ot_distance as ot_distance
    from torchdt.io.bvh import read_bvh as read_bvh
    from torchdt.io.bvh import write_bvh as write_bvh
    from torchdt.io.model_files import load as load
    from torchdt.io.model_files import save as save
    from torchdt.io.networks import resnet_features as resnet_features
    from torchdt.io.read import probe as probe
    from torchdt.io.read import read_video as read_video
    from torchdt.io.write import write_video as write_video
    from torchdt.latent.martin import martin_distances as martin_distances
    from torchdt.latent.model import LatentTexture as LatentTexture
    from torchdt.lbp.soft import SoftLBP as SoftLBP
    from torchdt.lbp.soft import SoftLBPTop as SoftLBPTop
    from torchdt.mixing.functions import mix as mix
    from torchdt.mixing.functions import morph as morph
    from torchdt.mixing.functions import mosaic as mosaic
    from torchdt.patches.completion import complete as complete
    from torchdt.registry import *  # noqa: F403
    from torchdt.rescaled import Rescaled as Rescaled
    from torchdt.texture import Texture as Texture
    from torchdt.tuning.tune import tune as tune

__version__ = "0.5.0"

# Names load on first use, so that `torchdt --help` answers without importing PyTorch.
_MODULES = (
    "datasets",
    "examples",
    "functional",
    "latent",
    "losses",
    "metrics",
    "migrations",
    "mocap",
    "plot",
    "transforms",
    "workflows",
)
_HOMES = {
    **{method.class_name: method.module for method in _REGISTRY.values()},
    "Inbetweener": "between.synthesis",
    "LatentTexture": "latent.model",
    "Rescaled": "rescaled",
    "SoftLBP": "lbp.soft",
    "SoftLBPTop": "lbp.soft",
    "Texture": "texture",
    "TextureBank": "bank",
    "cluster": "gaussian.clustering",
    "complete": "patches.completion",
    "export_onnx": "exporting",
    "fit": "auto.fitting",
    "inbetween": "between.synthesis",
    "load": "io.model_files",
    "martin_distances": "latent.martin",
    "mix": "mixing.functions",
    "morph": "mixing.functions",
    "mosaic": "mixing.functions",
    "ot_distance": "gaussian.mixing",
    "ot_distances": "gaussian.clustering",
    "probe": "io.read",
    "read_bvh": "io.bvh",
    "read_video": "io.read",
    "resnet_features": "io.networks",
    "save": "io.model_files",
    "stabilise": "analysis.camera",
    "stack": "_core.stacking",
    "tune": "tuning.tune",
    "write_bvh": "io.bvh",
    "write_video": "io.write",
}

# A star import leaves out `plot`, which needs an extra, and `migrations`, which is for old data.
__all__ = [name for name in (*sorted(_HOMES), *_MODULES) if name not in ("migrations", "plot")]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"torchdt.{name}")
    if name in _HOMES:
        return getattr(import_module(f"torchdt.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchdt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
